"""A true orthoimage as files, made block by block."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import orjson
from numpy.typing import NDArray

from citydb.city.album import Album, choose_photos
from citydb.city.draping import drape_file
from citydb.city.parallel import map_in_threads
from citydb.city.rectifier import Rectifier, plan_grid
from citydb.city.report import Progress
from citydb.city.scenery import open_model
from citydb.errors import InputError, OutputError
from citydb.formats.cog import TILE_PIXELS, Grid, writing_cog
from citydb.imagery import sun as sunlight
from citydb.imagery.ortho import FEATHER_PIXELS, HIDDEN, OUTSIDE, REFILLED, SEEN
from citydb.imagery.photo import Colours
from citydb.imagery.sun import Sun
from citydb.model import Box, Frame
from citydb.store.database import Database
from citydb.store.selection import Selection

MAX_FEATHER_PIXELS = 64
LOWEST_SUN_DEGREES = 1.0
ONE_SUN = timedelta(minutes=30)
"""Images that were taken within this time share their shadows."""
SHADE_BLOCKS = 12
"""So many blocks at most tell how dark the shadows are."""
NEIGHBOURHOOD = 4
"""Blocks are made in squares of so many each way, which need the same few images."""


@dataclass(slots=True)
class OrthoReport:
    """What `write_ortho` made."""

    files: dict[str, str]
    """`image`, `source`, `occlusion` and, with a sun, `shadow`."""
    columns: int
    rows: int
    resolution: float
    """In metres."""
    bbox: Box
    images: int = 0
    """How many gave pixels."""
    seen: int = 0
    refilled: int = 0
    hidden: int = 0
    outside: int = 0
    shadowed: int = 0
    """With the four before it: counts of pixels."""
    sun: Sun | None = None
    """With its azimuth from grid north."""
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


Place: TypeAlias = tuple[int, int, int, int]
"""The row and column of a block, and its rows and columns."""
Layers: TypeAlias = dict[str, NDArray[Any]]


@dataclass(frozen=True, slots=True, eq=False)
class Ortho:
    """An orthoimage that is planned, so that its blocks can be made in any order."""

    grid: Grid
    rectifier: Rectifier
    factors: Colours | None
    """By which shadows are lightened."""
    report: OrthoReport

    @property
    def fids(self) -> NDArray[Any]:
        """The key of each image, and 0 for none."""
        fids = np.array([*(photo.fid for photo in self.rectifier.album.stored), 0])
        return fids.astype(np.promote_types(np.min_scalar_type(fids.max()), np.uint16))

    def block(self, place: Place) -> tuple[Place, Layers]:
        """The pixels of each file at one place."""
        dtype, sun = np.dtype(f"uint{self.rectifier.album.bits}"), self.report.sun
        block = self.rectifier.block(self.grid.part(*place), margin=1)
        values, made = block.colours, {"source": self.fids[block.sources], "occlusion": block.occlusion}
        if sun:
            shaded = sunlight.shadows(self.rectifier.scene, block, sun)
            made["shadow"] = np.where(np.isnan(block.points[..., 2]), np.uint8(OUTSIDE), shaded)
            values = values if self.factors is None else sunlight.lightened(values, shaded, self.factors)
        # 0 is kept for no data.
        values = (values.transpose(2, 0, 1) + 0.5).clip(1, np.iinfo(dtype).max).astype(dtype)
        made["image"] = values * (block.sources >= 0)
        return place, {name: pixels[..., 1:-1, 1:-1] for name, pixels in made.items()}


def write_ortho(
    database: Database,
    out: Path,
    *,
    drape: bool = False,
    operator: str | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> OrthoReport:
    """Write the orthoimage and its masks, with the `settings` of `planned_ortho`."""
    with planned_ortho(database, out, **settings) as ortho:
        write_files(out, database.project.frame, ortho, map_in_threads(ortho.block, blocks_of(ortho.grid)), progress)
    if drape:
        drape_file(database, out, ortho.rectifier.album.white, operator, progress)
    return ortho.report


@contextmanager
def planned_ortho(
    database: Database,
    out: Path,
    *,
    dsm: Sequence[str | os.PathLike[str]] = (),
    images: Sequence[str] = (),
    bbox: Box | None = None,
    resolution: float | None = None,
    time: datetime | None = None,
    sun: tuple[float, float] | None = None,
    lighten: bool = False,
    balance: bool = True,
    feather: int = FEATHER_PIXELS,
) -> Iterator[Ortho]:
    """On one snapshot. `resolution` is in metres; `sun` is its true azimuth and its elevation."""
    project = database.project
    frame = project.frame
    _check(out, dsm, bbox, resolution, feather)
    with database.read() as connection, open_model(connection, project, dsm) as model:
        stored = choose_photos(connection, frame, images)
        if any(out.resolve() == Path(photo.path).resolve() for photo in stored):
            raise OutputError(f"{out} is one of the images; write the orthoimage to another file")
        album = Album(connection, stored, model, balance=balance)
        grid = plan_grid(album, model, frame, bbox, resolution)
        step = grid.step * frame.plan_unit
        report = OrthoReport({}, grid.columns, grid.rows, step, grid.box)
        report.sun = _sun(album, frame, grid, time, sun, report)
        if lighten and report.sun is None:
            raise InputError("shadows cannot be lightened without the sun: give --time or --sun")
        if not model.has_terrain:
            report.notes.append("there is no terrain: the ground is taken from ground points and the feet of buildings")
        rectifier = Rectifier(album, model.scene(step), frame.plan_unit, feather)
        factors = _lightening(rectifier, grid, report.sun, report) if lighten and report.sun else None
        yield Ortho(grid, rectifier, factors, report)
        report.notes += model.notes
        report.failures = [f"image {name}: {reason}" for name, reason in album.failures.items()]


def _check(
    out: Path, dsm: Sequence[str | os.PathLike[str]], bbox: Box | None, resolution: float | None, feather: int
) -> None:
    Selection(bbox)
    if out.suffix.lower() not in (".tif", ".tiff"):
        raise OutputError(f"{out}: an orthoimage is a GeoTIFF, and its name must end in .tif")
    if out.is_dir() or not out.parent.is_dir():
        raise OutputError(f"cannot write {out}: {'it is a folder' if out.is_dir() else 'there is no such folder'}")
    if any(out.resolve() == Path(path).resolve() for path in dsm):
        raise OutputError(f"{out} is the surface model; write the orthoimage to another file")
    if resolution is not None and not 0.001 <= resolution <= 1000:
        raise InputError("the resolution must be from 0.001 to 1000 metres")
    if not 0 <= feather <= MAX_FEATHER_PIXELS:
        raise InputError(f"seams can be feathered over 0 to {MAX_FEATHER_PIXELS} pixels")


def _sun(
    album: Album,
    frame: Frame,
    grid: Grid,
    time: datetime | None,
    given: tuple[float, float] | None,
    report: OrthoReport,
) -> Sun | None:
    """With its azimuth from grid north."""
    if time and given:
        raise InputError("give the time or the sun's place, not both")
    if time and time.tzinfo is None:
        raise InputError(f"the time needs its zone, as in {time.isoformat()}+02:00 or {time.isoformat()}Z")
    if not (asked := bool(time or given)):
        times = [photo.time for photo in album.stored if photo.time]
        if len(times) < len(album.stored) or max(times) - min(times) > ONE_SUN:
            report.notes.append("no shadow mask: give --time or --sun for one")
            return None
        time = min(times) + (max(times) - min(times)) / 2
    from citydb.geometry.crs import Reprojection

    west, south, east, north = grid.box
    middle = np.array([[(west + east) / 2, (south + north) / 2, 0]])
    degrees = Reprojection(frame.crs, "EPSG:4326")(middle)
    here, ahead = Reprojection("EPSG:4326", frame.crs)(degrees + np.array([(0, 0, 0), (0, 1e-4, 0)]))
    sun = Sun.at(time, *degrees[0, :2].tolist()) if time else Sun(*given or ())
    if not (LOWEST_SUN_DEGREES <= sun.elevation <= 90 and abs(sun.azimuth) <= 360):
        if time:
            reason = f"at {time.isoformat()} the sun stands at {sun.elevation:.1f} degrees: check the zone"
            if asked:
                raise InputError(reason)
            report.notes.append(f"no shadow mask: by the images' times, {reason}")
            return None
        raise InputError(f"the sun needs an azimuth of 0 to 360 and an elevation of {LOWEST_SUN_DEGREES:g} to 90")
    return Sun((sun.azimuth + math.degrees(math.atan2(*(ahead - here)[:2]))) % 360, sun.elevation)


def _lightening(rectifier: Rectifier, grid: Grid, sun: Sun, report: OrthoReport) -> Colours | None:
    blocks = list(grid.blocks())
    spread = np.argsort(np.arange(len(blocks)) * 0.618034 % 1)

    def contrasts(number: int) -> Colours:
        block = rectifier.block(grid.part(*blocks[number]))
        return sunlight.contrasts(block, sunlight.shadows(rectifier.scene, block, sun), report.resolution)

    for start in range(0, len(blocks), SHADE_BLOCKS):
        factors = sunlight.lightening(list(map_in_threads(contrasts, spread[start : start + SHADE_BLOCKS].tolist())))
        if factors is not None:
            report.notes.append(f"shadows were lightened {' '.join(f'{each:.2f}' for each in factors)} times, by band")
            return factors
    report.notes.append("shadows were not lightened: too few of their edges lie on level ground to compare")
    return None


def write_files(
    out: Path, frame: Frame, ortho: Ortho, blocks: Iterable[tuple[Place, Layers]], progress: Progress | None = None
) -> None:
    """Put the blocks together as the image and its masks, and complete the report."""
    album, grid, report, fids = ortho.rectifier.album, ortho.grid, ortho.report, ortho.fids
    dtype, sun = np.dtype(f"uint{album.bits}"), report.sun
    colours = ["red", "green", "blue"] if album.bands >= 3 else ["gray"]
    names = orjson.dumps({str(photo.fid): photo.name for photo in album.stored}).decode()
    layers: dict[str, dict[str, Any]] = {
        "image": {"dtype": dtype, "bands": album.bands, "nodata": 0},
        "source": {"dtype": fids.dtype, "nodata": 0, "names": ["fid in city.image"], "tags": {"IMAGES": names}},
        "occlusion": {"dtype": "uint8", "nodata": OUTSIDE, "names": ["0 seen, 1 refilled, 2 hidden in all images"]},
    }
    layers["image"]["colours"] = (colours + ["undefined"] * album.bands)[: album.bands]
    if sun:
        place = {"SUN_GRID_AZIMUTH": f"{sun.azimuth:.3f}", "SUN_ELEVATION": f"{sun.elevation:.3f}"}
        layers["shadow"] = {"dtype": "uint8", "nodata": OUTSIDE, "names": ["0 sunlit, 1 shadow"], "tags": place}
    paths = {name: out if name == "image" else _beside(out, name) for name in layers}

    total = math.ceil(grid.rows / TILE_PIXELS) * math.ceil(grid.columns / TILE_PIXELS)
    counts, used = np.zeros(256, np.int64), np.zeros(int(fids.max()) + 1, bool)
    with ExitStack() as stack:
        files = {
            name: stack.enter_context(
                writing_cog(
                    paths[name], grid, frame.crs, resampling="average" if name == "image" else "nearest", **form
                )
            )
            for name, form in reversed(layers.items())
        }
        for done, ((row, column, _, _), made) in enumerate(blocks, 1):
            for name, pixels in made.items():
                files[name].write(row, column, pixels)
            counts += np.bincount(made["occlusion"].ravel(), minlength=256)
            used[made["source"]] = True
            report.shadowed += int(np.count_nonzero(made["shadow"] == 1)) if sun else 0
            if progress:
                progress(done, total)
        if not used[1:].any():
            reason = next(iter(album.failures.values()), "check the orientations with: citydb images overlay")
            raise InputError(f"no image sees any of the model here, and nothing was written; {reason}")
    if not sun:
        _beside(out, "shadow").unlink(missing_ok=True)  # It would belong to an earlier image of this name.
    report.files, report.images = {name: str(path) for name, path in paths.items()}, int(used[1:].sum())
    report.seen, report.refilled, report.hidden, report.outside = counts[[SEEN, REFILLED, HIDDEN, OUTSIDE]].tolist()


def _beside(out: Path, name: str) -> Path:
    return out.with_name(f"{out.stem}.{name}{out.suffix}")


def blocks_of(grid: Grid) -> Iterator[Place]:
    for top, left, rows, columns in grid.blocks(NEIGHBOURHOOD * TILE_PIXELS):
        for row, column, *size in grid.part(top, left, rows, columns).blocks():
            yield top + row, left + column, size[0], size[1]
