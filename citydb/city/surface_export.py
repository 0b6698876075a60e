"""Any box of a surface, at any resolution, as a GeoTIFF, a mesh or a picture."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from citydb.city.report import Progress
from citydb.errors import InputError, LimitError, NotFoundError
from citydb.formats.cog import Grid, writing_cog
from citydb.formats.output import replacing
from citydb.model import Box, Floats
from citydb.store import surface_windows
from citydb.store.database import Connection, Database
from citydb.store.selection import in_batches
from citydb.store.surface_heights import checked_box, heights_at, heights_on, level_for
from citydb.store.surfaces import EVERY_WINDOW, Span, Surface, named_surface
from citydb.surface.wavelets import wavelet

FORMATS = {".tif": "tif", ".tiff": "tif", ".glb": "glb", ".png": "png"}
MOST_CELLS = {"tif": 4_000_000_000, "glb": 4_200_000, "png": 16_800_000}
USUAL_CELLS = {"tif": 1_000_000_000, "glb": 1_100_000, "png": 2_000_000}
"""Without a resolution, an export takes the finest level that has no more cells than this."""
LONGEST_SIDE = 1_000_000
PICTURE_PIXELS = 1000
"""A picture's longer side is enlarged to about this."""
MOST_RESIDUALS, MOST_RINGS = 3_000_000, 2000


@dataclass(slots=True)
class SurfaceExport:
    """What was written. The `bbox` is in the project's CRS, and the `resolution` in metres."""

    format: str
    bbox: Box
    resolution: float
    level: int
    """Of the wavelet decomposition; 0 is the surface itself."""
    columns: int
    rows: int
    notes: list[str] = field(default_factory=list)


def export_surface(
    database: Database,
    name: str,
    path: Path,
    *,
    bbox: Box | None = None,
    resolution: float | None = None,
    residuals: bool = True,
    most_cells: int | None = None,
    progress: Progress | None = None,
) -> SurfaceExport:
    """Write the file, in the format that its name ends in, as of one moment. `most_cells` lowers the limit on size."""
    kind = FORMATS.get(path.suffix.lower())
    if kind is None:
        raise InputError(f"{path}: a surface is written as .tif, .glb, .png or DIR/tileset.json")
    if resolution is not None and not 0.001 <= resolution <= 100_000:
        raise InputError(f"the resolution must be from 0.001 to 100,000 metres, not {resolution:g}")
    with database.read() as connection:
        surface = named_surface(connection, database.project, name)
        box = _box(connection, surface, bbox)
        grid, report = _plan(surface, kind, box, resolution, min(MOST_CELLS[kind], most_cells or MOST_CELLS[kind]))
        if kind == "tif":
            _write_raster(connection, surface, grid, report, path, progress)
        elif kind == "glb":
            _write_mesh(connection, surface, box, report, path, progress)
        else:
            _write_picture(connection, surface, grid, report, path, residuals, progress)
    return report


def extent_of(connection: Connection, surface: Surface) -> Box | None:
    """Just around the cells that have a height, in the project's CRS."""
    whole = surface_windows.read_whole(connection, surface, EVERY_WINDOW)
    if whole is None:
        return None
    west, south, east, north = whole.span
    sides = [
        (west, south, west, north),
        (east, south, east, north),
        (west, south, east, south),
        (west, north, east, north),
    ]
    keys = {key for side in sides for key in surface_windows.read_blocks(connection, surface, side, 0)}
    corners = []
    for window in surface_windows.read_windows(connection, surface, sorted(keys)):
        cells = np.argwhere(window.covered)[:, ::-1] + np.array(window.key) * surface.settings.size
        corners += [cells.min(axis=0), cells.max(axis=0) + 1]
    low, high = surface.settings.metres(np.array([np.min(corners, axis=0), np.max(corners, axis=0)])).tolist()
    return surface.in_crs((low[0], low[1], high[0], high[1]))


def _box(connection: Connection, surface: Surface, bbox: Box | None) -> Box:
    if bbox is not None:
        west, south, east, north = checked_box(bbox)
        if west == east or south == north:
            raise InputError("the box has no area")
        if surface_windows.read_whole(connection, surface, _span(surface, bbox)):
            return bbox
    extent = extent_of(connection, surface)
    if extent is None:
        raise NotFoundError(f"the surface {surface.name} has no points")
    if bbox is not None:
        sides = ",".join(f"{side:.10g}" for side in extent)
        raise NotFoundError(f"the surface {surface.name} has no heights in that box; it lies within {sides}")
    settings = surface.settings
    # A surface from a raster is given back on that raster's own cells.
    if math.log2(settings.step[0] / settings.spacing).is_integer():
        shift = (wavelet(settings.wavelet).centre - 0.5) % 1 * settings.spacing / surface.project.frame.plan_unit
        return extent[0] + shift, extent[1] + shift, extent[2] + shift, extent[3] + shift
    return extent


def _span(surface: Surface, box: Box, level: int = -1) -> Span:
    return surface.settings.span(surface.in_metres(box), 2**level if level >= 0 else 0)


def _plan(surface: Surface, kind: str, box: Box, resolution: float | None, most: int) -> tuple[Grid, SurfaceExport]:
    unit, notes = surface.project.frame.plan_unit, []

    def grid_at(metres: float) -> Grid:
        step = metres / unit
        columns, rows = (max(1, math.ceil((box[k + 2] - box[k]) / step - 1e-6)) for k in (0, 1))
        return Grid(box[0], box[3], step, columns, rows)

    def fits(grid: Grid, cells: int) -> bool:
        return (grid.columns + 1) * (grid.rows + 1) <= cells and max(grid.columns, grid.rows) <= LONGEST_SIDE

    if resolution is None:
        resolution = own = min(surface.settings.step)
        while kind == "png" and 2 * max(box[2] - box[0], box[3] - box[1]) * unit / resolution <= 1.4 * PICTURE_PIXELS:
            resolution /= 2
        while not fits(grid_at(resolution), min(most, USUAL_CELLS[kind])):
            resolution *= 2
        if resolution > own:
            notes.append(f"the box is large, so its cells are {resolution:g} m and not the surface's {own:g} m")
    grid = grid_at(resolution)
    if not fits(grid, most):
        raise LimitError(
            f"that would be {grid.columns:,} by {grid.rows:,} cells, and the limit for .{kind} here is {most:,}:"
            " give a smaller box or a coarser resolution"
        )
    covered = box if kind == "glb" else grid.box
    return grid, SurfaceExport(
        kind, covered, resolution, level_for(surface, resolution), grid.columns, grid.rows, notes
    )


def _blocks(
    connection: Connection, surface: Surface, grid: Grid, report: SurfaceExport, progress: Progress | None
) -> Iterator[tuple[int, int, Floats]]:
    """The row, the column and the (2, rows, columns) heights and sigmas of each block that is near any window."""
    done, is_empty = 0, True
    for row, column, rows, columns in grid.blocks():
        part = grid.part(row, column, rows, columns)
        if surface_windows.read_whole(connection, surface, _span(surface, part.box, report.level)):
            found = heights_on(connection, surface, *part.centres(), report.level)
            is_empty = is_empty and bool(np.isnan(found[0]).all())
            yield row, column, found
        done += rows * columns
        if progress:
            progress(done, grid.rows * grid.columns)
    if is_empty:
        report.notes.append("no cell has a height: the surface has none in that box, or too few for this resolution")


def _write_raster(
    connection: Connection, surface: Surface, grid: Grid, report: SurfaceExport, path: Path, progress: Progress | None
) -> None:
    frame = surface.project.frame
    unit = "metre" if frame.height_unit == 1 else "foot" if round(frame.height_unit, 4) == 0.3048 else None
    tags = {"SURFACE": surface.name, "WAVELET": surface.settings.wavelet, "LEVEL": str(report.level)}
    names = ("height", "sigma")
    with writing_cog(
        path, grid, frame.crs, "f4", bands=2, nodata=math.nan, names=names, unit=unit, tags=tags
    ) as raster:
        for block in _blocks(connection, surface, grid, report, progress):
            raster.write(*block)


def _write_mesh(
    connection: Connection, surface: Surface, box: Box, report: SurfaceExport, path: Path, progress: Progress | None
) -> None:
    """Its vertices span the box exactly, so that the meshes of boxes that adjoin do too."""
    from citydb.formats.glb.relief import relief_document, relief_of, relief_primitive
    from citydb.geometry.earth import is_mirrored

    frame = surface.project.frame
    xs, ys = (
        box[k] + (box[k + 2] - box[k]) * np.arange(-1, count + 2) / count
        for k, count in enumerate((report.columns, report.rows))
    )
    parts, strips = np.array_split(ys, min(len(ys), 1 + len(xs) * len(ys) // 250_000)), []
    for part in parts:
        strips.append(heights_on(connection, surface, xs, part, report.level)[0])
        if progress:
            progress(len(strips), len(parts))
    relief, mirrored = relief_of(xs, ys, np.vstack(strips), frame.scale), is_mirrored(frame)
    if not len(relief.triangles):
        raise NotFoundError(f"the surface {surface.name} has no heights in that box, or too few for this resolution")
    origin = [float(round((box[0] + box[2]) / 2)), float(round((box[1] + box[3]) / 2)), 0.0]
    local = (relief.points - origin) * frame.scale * (1, -1 if mirrored else 1, 1)
    with replacing(path) as draft, draft.open("wb") as file:
        document = relief_document(surface.name, relief_primitive(relief, local, mirrored))
        document.write(file, {"crs": frame.crs, "origin": origin})


def _write_picture(
    connection: Connection,
    surface: Surface,
    grid: Grid,
    report: SurfaceExport,
    path: Path,
    residuals: bool,
    progress: Progress | None,
) -> None:
    from citydb.formats.shaded_relief import Marks, shaded

    frame = surface.project.frame
    heights = np.full((grid.rows, grid.columns), np.nan)
    for row, column, (found, _) in _blocks(connection, surface, grid, report, progress):
        heights[row : row + found.shape[0], column : column + found.shape[1]] = found
    marks = None
    if residuals and (worst := _worst_residuals(connection, surface, grid, report)) is not None:
        blunders = surface_windows.read_blunders(connection, surface, _span(surface, grid.box))[:MOST_RINGS]
        marks = Marks(worst, (blunders[:, :2] - (grid.west, grid.north)) / (grid.step, -grid.step))
    west, south, east, north = surface.in_metres(grid.box)
    cell = " by ".join(f"{side:g}" for side in dict.fromkeys(surface.settings.step))
    caption = f"{surface.name}: {surface.settings.wavelet} at {cell} m"
    caption += f"; {east - west:.0f} by {north - south:.0f} m"
    if np.isfinite(heights).any():
        caption += f"; heights {np.nanmin(heights):.1f} to {np.nanmax(heights):.1f}"
    with replacing(path) as draft:
        shaded(heights, report.resolution / frame.height_unit, caption, marks).save(draft, "PNG")


def _worst_residuals(connection: Connection, surface: Surface, grid: Grid, report: SurfaceExport) -> Floats | None:
    from citydb.store.surface_points import count_points, read_bundles

    counts = count_points(connection, surface, _span(surface, grid.box))
    if sum(counts.values()) > MOST_RESIDUALS:
        report.notes.append(f"residuals are drawn for up to {MOST_RESIDUALS:,} points: give a smaller box to see them")
        return None
    above, below = (np.full(grid.rows * grid.columns, np.nan) for _ in range(2))
    for keys in in_batches(list(counts), 16):
        points = np.concatenate([bundle.points for bundle in read_bundles(connection, surface, keys)])
        column, row = np.floor((points[:, :2] - (grid.west, grid.north)) / (grid.step, -grid.step)).T
        inside = (column >= 0) & (column < grid.columns) & (row >= 0) & (row < grid.rows)
        points, pixels = points[inside], (row * grid.columns + column)[inside].astype(np.int64)
        off = (points[:, 2] - heights_at(connection, surface, points[:, :2])[:, 0]) * surface.project.frame.height_unit
        np.fmax.at(above, pixels, off / points[:, 3])
        np.fmin.at(below, pixels, off / points[:, 3])
    worst: Floats = np.where(above > -below, above, below).reshape(grid.rows, grid.columns)
    return worst
