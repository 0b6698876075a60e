"""The part of a surface's input that needs no transaction: from files to points on disk, in the project's system."""

import hashlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import shapely

from citydb.city.report import Progress
from citydb.errors import CRSError, InputError
from citydb.formats.guides import Role, read_guides
from citydb.formats.height_files import open_heights
from citydb.formats.point_tables import SIGMA_RANGE
from citydb.geometry.crs import Reprojection
from citydb.geometry.placement import placement_warnings
from citydb.model import Box, Floats, Frame
from citydb.surface.model import CONDITIONS, Guide
from citydb.survey import Sigma

CHUNK_POINTS = 250_000
SAME_UNIT = 1e-5
"""A file that says `ft` means whichever foot its CRS has."""
HEIGHT_RANGE_M = (-12_000.0, 12_000.0)
FARTHEST_M = 1e8
_NO_HEIGHT = (-9999.0, -999.0, 9999.0)
_LEAST_POINTS = {"height": 2, "line": 3, "plane": 4}


@dataclass(frozen=True, slots=True)
class Inputs:
    """The files of one command, and how to read them."""

    files: Sequence[Path] = ()
    footprints: Sequence[Path] = ()
    break_lines: Sequence[Path] = ()
    conditions: Sequence[Path] = ()
    classes: Collection[int] | None = None
    sigma: float | None = None
    """Of heights for which the files give none, in metres."""
    crs: str | None = None
    columns: str | None = None
    encoding: str | None = None


@dataclass(slots=True)
class Delivery:
    """What one file holds."""

    name: str
    spool: Path
    count: int = 0
    guides: list[Guide] = field(default_factory=list)
    """In metres."""
    digest: bytes | None = None

    def write(self, chunks: Iterable[Floats]) -> None:
        """Put the points, (n, 4) in the project's CRS, on disk, and take the digest of them and of the guides."""
        digest = hashlib.sha256()
        try:
            with self.spool.open("wb") as file:
                for chunk in map(np.ascontiguousarray, chunks):
                    file.write(chunk.data)
                    digest.update(chunk.data)
                    self.count += len(chunk)
        except OSError as error:
            raise InputError(f"cannot keep {self.name} in {self.spool.parent}: {error.strerror}; see TMPDIR") from error
        digest.update(repr([(guide.kind, guide.geometry.wkb) for guide in self.guides]).encode())
        self.digest = digest.digest()

    def chunks(self) -> Iterator[Floats]:
        with self.spool.open("rb") as file:
            while len(chunk := np.fromfile(file, count=4 * CHUNK_POINTS)):
                yield chunk.reshape(-1, 4)


class Intake:
    """Reads files into a folder. `notes` and `faults` gather what there is to say about them."""

    def __init__(
        self, inputs: Inputs, frame: Frame, extent: Box | None, folder: Path, progress: Progress | None = None
    ) -> None:
        if inputs.sigma is not None and not SIGMA_RANGE[0] <= inputs.sigma <= SIGMA_RANGE[1]:
            raise InputError(
                f"sigma must be from {SIGMA_RANGE[0]:g} to {SIGMA_RANGE[1]:g} metres, not {inputs.sigma:g}"
            )
        self._inputs, self._frame, self._extent, self._folder = inputs, frame, extent, folder
        self._progress, self._read = progress, 0
        self.notes: list[str] = []
        self.faults: list[str] = []

    def deliveries(self) -> Iterator[Delivery]:
        """One for each file; of files with the same content, for the first."""
        inputs, seen = self._inputs, set()
        jobs: list[tuple[Path, Role | None]] = [(path, None) for path in inputs.files]
        jobs += [(path, "footprints") for path in inputs.footprints]
        jobs += [(path, "break lines") for path in inputs.break_lines]
        jobs += [(path, "conditions") for path in inputs.conditions]
        for number, (path, role) in enumerate(jobs):
            spool = self._folder / str(number)
            delivery = self._guides(path, role, spool) if role else self._points(path, spool)
            if not (delivery.count or delivery.guides):
                classes = f" of class {', '.join(map(str, sorted(inputs.classes)))}" if inputs.classes else ""
                self.notes.append(f"{delivery.name} holds no points{classes}")
            elif delivery.digest in seen:
                self.notes.append(f"{delivery.name} holds the same as an earlier file, and is passed over")
            else:
                seen.add(delivery.digest)
                yield delivery

    def _points(self, path: Path, spool: Path) -> Delivery:
        inputs, frame = self._inputs, self._frame
        with open_heights(path, inputs.classes, inputs.columns, inputs.encoding) as file:
            way = Way(file.name, inputs.crs or file.crs, file.metres_per_unit, frame)
            delivery, odd = Delivery(file.name, spool), []

            def placed() -> Iterator[Floats]:
                for chunk in file.chunks:
                    if not delivery.count:
                        self.notes += way.warnings(chunk[:: 1 + len(chunk) // 500, :3], self._extent)
                    self._read += len(chunk)
                    if self._progress:
                        self._progress(self._read, None)
                    xyz = way(chunk[:, :3])
                    height = xyz[:, 2] * frame.height_unit
                    real = (
                        (height > HEIGHT_RANGE_M[0]) & (height < HEIGHT_RANGE_M[1]) & ~np.isin(chunk[:, 2], _NO_HEIGHT)
                    )
                    odd.append(int((~real).sum()))
                    sigmas = np.nan_to_num(chunk[:, 3], nan=inputs.sigma or Sigma().height)
                    yield np.column_stack([xyz, sigmas])[real]
                for (kind, name), points in file.conditions.items():
                    places = way(np.array(points))[:, :2] * frame.plan_unit
                    if len(places) < _LEAST_POINTS[kind]:
                        self.notes.append(f"{file.name}: {kind}:{name} has too few points to say anything")
                    else:
                        delivery.guides.append(Guide(CONDITIONS[CONDITIONS.index(kind)], shapely.multipoints(places)))

            delivery.write(placed())
        if sum(odd):
            self.notes.append(
                f"{file.name}: {sum(odd):,} point(s) with a mark for no height, such as -9999, are left out"
            )
        self.notes += [*file.notes, *way.notes]
        self.faults += file.faults
        return delivery

    def _guides(self, path: Path, role: Role, spool: Path) -> Delivery:
        file = read_guides(path, role, self._inputs.encoding)
        way = Way(file.name, file.crs or self._inputs.crs, (None, None), self._frame)
        shapes = shapely.force_3d([guide.geometry for guide in file.guides])
        self.notes += way.warnings(shapely.get_coordinates(shapes[:100], include_z=True), self._extent)
        shapes = shapely.transform(shapes, lambda xyz: way(xyz) * self._frame.scale, include_z=True)
        guides = [replace(guide, geometry=shape) for guide, shape in zip(file.guides, shapes, strict=True)]
        self.notes += way.notes
        self.faults += file.faults
        delivery = Delivery(file.name, spool, guides=guides)
        delivery.write(())
        return delivery


class Way:
    """From a file's coordinates, in its CRS or else the project's, to the project's."""

    def __init__(self, name: str, crs: str | None, units: tuple[float | None, float | None], frame: Frame) -> None:
        self._name, self._crs, self._frame = name, crs or frame.crs, frame
        try:
            self._move = Reprojection(self._crs, frame.crs)
        except CRSError as error:
            raise CRSError(f"{name}: {error}") from None
        own = self._move.source
        self._factors = np.array([units[0] or own.plan_unit] * 2 + [units[1] or own.height_unit]) / own.scale
        self._factors[abs(self._factors - 1) < SAME_UNIT] = 1

    @property
    def notes(self) -> list[str]:
        notes = list(self._move.notes)
        if not self._move.is_identity:
            notes.append(f"reprojected from {self._move.source.name} to {self._frame.name}")
        if (self._factors != 1).any():
            notes.append(f"converted from the unit that it states to that of {self._move.source.name}")
        return [f"{self._name}: {note}" for note in notes]

    def warnings(self, sample: Floats, extent: Box | None) -> list[str]:
        found = placement_warnings(sample * self._factors, self._crs, self._frame, extent)
        return [f"{self._name}: {warning}" for warning in found]

    def moved(self, xyz: Floats) -> Floats:
        """(n, 3); what has no place in the project is not finite."""
        return self._move(xyz * self._factors)

    def __call__(self, xyz: Floats) -> Floats:
        """The same, but every point must have one."""
        moved = self.moved(xyz)
        if len(moved) and not np.abs(moved[:, :2]).max() * self._frame.plan_unit < FARTHEST_M:
            x, y, _ = xyz[np.nan_to_num(np.abs(moved[:, :2]), nan=np.inf).max(axis=1).argmax()]
            raise CRSError(
                f"{self._name}: ({x:.10g}, {y:.10g}) in {self._move.source.name} has no place in {self._frame.name};"
                " correct it, or name the file's coordinate system with --crs"
            )
        return moved
