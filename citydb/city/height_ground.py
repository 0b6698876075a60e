"""Bringing given terrain models onto a grid of heights."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from citydb.city.height_grid import BLOCK, HeightGrid, Key, Window
from citydb.city.height_sources import Source
from citydb.errors import InputError
from citydb.formats.point_clouds import GROUND, PointCloud
from citydb.geometry.crs import Reprojection

_OFF_GROUND_M, _OPEN_SHARE = 2.0, 0.01
"""Even in the densest town, this share of the heights is this near to the ground."""


def enter_ground(sources: Sequence[Source], grid: HeightGrid, blocks: Mapping[Key, Window]) -> list[str]:
    """Put them in place of any ground that classes gave, the first foremost; give notes on what is in doubt."""
    names = ", ".join(source.name for source in sources)
    if not sum(_enter(source, grid, blocks) for source in reversed(sources)):
        raise InputError(f"{names}: the ground lies nowhere under the heights")
    return _level_notes(names, grid, blocks)


def _enter(source: Source, grid: HeightGrid, blocks: Mapping[Key, Window]) -> int:
    """Gives the number of cells that it reached."""
    reached = 0
    if isinstance(source.file, PointCloud):
        has_class = any(len(chunk.points) for chunk in source.file.chunks([GROUND]))
        for chunk in source.file.chunks([GROUND] if has_class else None):
            points = source.placed(chunk.points)
            points = points[(np.abs(points) < 1e8).all(axis=1)]
            cells = grid.cells_at(points[:, :2])
            keys, which = np.unique(cells // BLOCK, axis=0, return_inverse=True)
            for number, (row, column) in enumerate(keys.tolist()):
                if (row, column) in blocks:
                    own = which.ravel() == number
                    grid.opened((row, column))["ground"][tuple((cells[own] % BLOCK).T)] = points[own, 2]
                    reached += int(own.sum())
        return reached
    back = Reprojection(source.frame.crs, source.to_project.source.crs)
    for key, window in blocks.items():
        rows, columns = np.indices((window.rows, window.columns)).reshape(2, -1) + 0.5
        places = np.column_stack([grid.corner(window) + np.column_stack([columns, rows]) * grid.cell, 0 * rows])
        places = back(places / source.frame.scale)
        places[:, 2] = source.file.sample(places[:, :2], smooth=True)
        known = np.isfinite(places).all(axis=1)
        cells = grid.opened(key)["ground"][window.slices_in(Window.of_block(key))]
        cells[known.reshape(cells.shape)] = source.placed(places[known])[:, 2]
        reached += int(known.sum())
    return reached


def _level_notes(names: str, grid: HeightGrid, blocks: Iterable[Key]) -> list[str]:
    """A ground in another height system would bury every building, or make one of the whole area."""
    below = near = known = 0
    for key in blocks:
        cells = grid.opened(key)
        above = cells["floor"] - cells["ground"]
        below += int((above < -_OFF_GROUND_M).sum())
        near += int((np.abs(above) <= _OFF_GROUND_M).sum())
        known += int(np.isfinite(above).sum())
    check = "check that both are in one height system"
    if below > known / 2:
        raise InputError(f"{names}: the ground lies over {_OFF_GROUND_M:g} m above most of the heights; {check}")
    far = f"{names}: hardly any height is within {_OFF_GROUND_M:g} m of the ground, so all passes for roof; {check}"
    return [far] if near < _OPEN_SHARE * known else []
