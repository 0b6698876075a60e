"""Bringing rasters and point clouds onto one grid in the project's CRS, a chunk at a time."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import numpy as np

from citydb.city.height_grid import BLOCK, HeightGrid, Key, Window
from citydb.city.height_ground import enter_ground
from citydb.city.height_sources import Source, open_source
from citydb.city.point_density import Density
from citydb.city.report import Progress
from citydb.errors import InputError, LimitError
from citydb.formats.point_clouds import BUILDING, GROUND, CloudChunk, PointCloud
from citydb.formats.rasters import Raster
from citydb.model import Box, Floats, Frame

FINEST_M, COARSEST_M = 0.4, 5.0
"""Finer heights are thinned; in coarser ones no house can be told."""
POINTS_PER_CELL = 2.0
MAX_BLOCKS = 200_000

_NOT_BUILDINGS = (GROUND, 3, 4, 5, 9, 10, 11, 13, 14, 15, 16, 17)
"""ASPRS classes: ground, vegetation, water, rail, road, wires and pylons, bridges."""
_SPOOLED = np.dtype([("xyz", "f8", 3), ("class", "u1")])
_CHUNK = 1 << 17
_THIN_PER_CELL = 0.7
"""With fewer points than this, half of the cells are empty and roofs fall apart."""
_VEGETATION = [3, 4, 5]


@dataclass
class Heights:
    """What has been put on the grid."""

    grid: HeightGrid
    blocks: dict[Key, Window] = field(default_factory=dict)
    """Those that exist, with the part of each that has heights."""
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, points: Floats, classes: np.ndarray | None = None, *, classified: bool = False) -> None:
        """Enter points in metres. With `classified`, only those of the building class can be roofs."""
        classes = np.zeros(len(points), np.uint8) if classes is None else classes
        roofs = classes == BUILDING if classified else ~np.isin(classes, _NOT_BUILDINGS[1:])
        blocks = self.grid.cells_at(points[:, :2]) // BLOCK
        blocks = blocks[np.unique((blocks[:, 0] << 32) + blocks[:, 1], return_index=True)[1]]
        if len(blocks) > 100 + len(points) / 20:
            raise LimitError(
                f"{name}: its heights are scattered over too large an area; check its coordinate system, or split it"
            )
        if len(self.blocks) + sum(tuple(key) not in self.blocks for key in blocks.tolist()) > MAX_BLOCKS:
            raise LimitError(
                f"{name}: with it the heights fill more than {MAX_BLOCKS:,} blocks of {BLOCK} by {BLOCK} cells,"
                " which is the limit; extract them in parts"
            )
        for key, window in self.grid.add(points, roofs, classes == GROUND, classified=classified).items():
            self.blocks[key] = window.joined(self.blocks.get(key, window))


def grid_heights(
    paths: Sequence[Path],
    folder: Path,
    frame: Frame,
    *,
    dtm: Sequence[Path] = (),
    crs: str | None = None,
    ignore_classes: bool = False,
    extent: Box | None = None,
    progress: Progress = lambda done, total: None,
) -> Heights:
    """Grid the files in `folder`. `crs` is theirs, whatever they say; `extent` is what the project holds."""
    with ExitStack() as stack:
        notes: list[str] = []
        sources, grounds = (
            [open_source(path, stack, frame, crs, extent, notes) for path in each] for each in (paths, dtm)
        )
        rasters = [(source, source.file) for source in sources if isinstance(source.file, Raster)]
        clouds = [(source, source.file) for source in sources if isinstance(source.file, PointCloud)]
        total, done = (
            sum(each.rows * each.columns for _, each in rasters) + 2 * sum(each.count for _, each in clouds),
            0,
        )
        spool = stack.enter_context((folder / "points").open("w+b"))
        density, counts = Density(), []
        for source, cloud in clouds:
            counts.append(np.zeros(256, np.int64))
            for chunk in cloud.chunks(size=_CHUNK):
                counts[-1] += _spool(spool, source, chunk, density)
                progress(done + chunk.done, total)
            done += cloud.count
        heights = Heights(_grid(folder, rasters, density, ", ".join(source.name for source, _ in clouds)), notes=notes)
        notes += _too_thin(density, heights.grid.cell)
        spool.seek(0)
        any_buildings = any(each[BUILDING] for each in counts) and not ignore_classes
        for (source, _), count in zip(clouds, counts, strict=True):
            classified = any_buildings and bool(count[BUILDING] or count[GROUND])
            if not classified and not ignore_classes:
                notes.append(_by_shape(source.name, count))
            for start in range(0, count.sum(), _CHUNK):
                records = np.fromfile(spool, _SPOOLED, min(_CHUNK, count.sum() - start))
                heights.add(
                    source.name, records["xyz"], None if ignore_classes else records["class"], classified=classified
                )
                progress(done := done + len(records), total)
        spool.truncate(0)
        for source, raster in rasters:
            for points in _cell_centres(raster):
                points = source.placed(points)
                heights.add(source.name, points[np.isfinite(points).all(axis=1)])
                progress(done := done + len(points), total)
        if not heights.blocks:
            raise InputError(f"{', '.join(source.name for source in sources)}: there is not one height, only no-data")
        if grounds:
            notes += enter_ground(grounds, heights.grid, heights.blocks)
        notes += [f"{source.name}: {note}" for source in (*sources, *grounds) for note in source.to_project.notes]
        return heights


def _by_shape(name: str, count: np.ndarray) -> str:
    """Some programs class all that is above the ground as vegetation, by its height."""
    note = f"{name} has no points of the building class (6), so buildings are told by their shape"
    hint = "; its vegetation classes are left out: if roofs are among them, use --ignore-classes"
    return note + hint * bool(count[_VEGETATION].any())


def _too_thin(density: Density, cell: float) -> list[str]:
    return [
        f"{name}: {own:.2g} points a square metre are too few for the cells of {cell:.2g} m that suit the other"
        " files, and its buildings will be missed; extract it by itself"
        for name, own in density.by_file().items()
        if own * cell**2 < _THIN_PER_CELL
    ]


def _spool(spool: IO[bytes], source: Source, chunk: CloudChunk, density: Density) -> np.ndarray:
    """Set points aside until their density says how large a cell is to be; give their number by class."""
    points = source.placed(chunk.points)
    kept = (np.abs(points) < 1e8).all(axis=1)
    records = np.empty(kept.sum(), _SPOOLED)
    records["xyz"], records["class"] = points[kept], chunk.classes[kept]
    spool.write(records.tobytes())
    density.count(source.name, records["xyz"][:, :2])
    return np.bincount(records["class"], minlength=256)


def _grid(folder: Path, rasters: Sequence[tuple[Source, Raster]], density: Density, clouds: str) -> HeightGrid:
    """Cells as fine as the clouds and the coarsest raster fill; a raster's own, where they lie square."""
    grids = []
    if usual := density.usual:
        cell = max(FINEST_M, round(math.sqrt(POINTS_PER_CELL / usual) * 20) / 20)
        if cell > COARSEST_M:
            raise InputError(f"{clouds}: {usual:.2g} points a square metre are too few to find buildings in")
        grids.append(HeightGrid(str(folder), cell))
    for source, raster in rasters:
        corners = np.pad(raster.places(np.array([0.0, 1, 0]), np.array([0.0, 0, 1])), ((0, 0), (0, 1)))
        first, *others = source.placed(corners)[:, :2]
        steps = np.abs(np.array(others) - first)
        cell = float(steps.sum(axis=0).max())
        if not cell <= COARSEST_M * 1.05:
            raise InputError(f"{source.name} has cells of {cell:.3g} m, and buildings need {COARSEST_M:g} m or finer")
        times = math.ceil(FINEST_M / cell - 1e-6)
        single = times == 1 and np.allclose(steps, np.eye(2) * cell, atol=1e-6) and len(rasters) + bool(usual) == 1
        grids.append(HeightGrid(str(folder), cell * times, (float(first[0]), float(first[1])), 2 - single))
    return max(grids, key=lambda grid: round(grid.cell, 4), default=HeightGrid(str(folder), 1.0))


def _cell_centres(raster: Raster) -> Iterator[Floats]:
    for row in range(0, raster.rows, BLOCK):
        for column in range(0, raster.columns, 2 * BLOCK):
            cells = raster.read(row, column, BLOCK, 2 * BLOCK)
            down, across = np.nonzero(np.isfinite(cells))
            yield np.column_stack([raster.places(across + column + 0.5, down + row + 0.5), cells[down, across]])
