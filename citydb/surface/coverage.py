"""Where a surface has heights: near its points, and in gaps that points enclose. Elsewhere it has none.

A gap can be wider than a window. So each block of cells is represented by one of its points, a landmark, and the
landmarks around a window are triangulated. A triangle that fits in a circle as wide as the widest gap is bridged, and
gives made-up points to the windows in it, so that they agree where they overlap.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import Delaunay, QhullError

from citydb.model import Floats
from citydb.surface.model import Key, Mask, Settings
from citydb.surface.normals import on_one_thread

BLOCKS_IN_GAP = 8
FREE_CELLS = 3
"""So far into a gap the bridging alone decides. Any farther, a plate would carry the slope of a bank on into a pit."""
GAP_SLOPE = 0.01
"""What a height in a gap is uncertain by, at the least, for each metre from the points."""


class Coverage(NamedTuple):
    """Of one window."""

    covered: Mask
    """(size, size), rows from the south."""
    distances: Floats
    """From each cell of the window and its margin to the nearest cell with a point."""
    fillers: Floats
    """(n, 4) made-up points."""
    has_gaps: bool
    """Whether points beyond its margin have a bearing on it."""


def landmarks(settings: Settings, points: Floats) -> Floats:
    """(m, 3): the point of median height in each block."""
    if not len(points):
        return points[:, :3]
    blocks = _blocks(settings, points)
    rise = points[:, 2] - points[:, 2].min()
    order = np.argsort(blocks + rise / (2 * rise.max() + 1))
    starts = np.flatnonzero(np.diff(blocks[order], prepend=-1))
    return points[order[(starts + np.append(starts[1:], len(points)) - 1) // 2], :3]


def oldest(settings: Settings, marks: Floats) -> Floats:
    """The first landmark of each block, so that a point that joins a block changes nothing far away."""
    return marks[np.unique(_blocks(settings, marks), return_index=True)[1]] if len(marks) else marks


def cover(settings: Settings, key: Key, points: Floats, marks: Floats) -> Coverage:
    """From the points within a window's margin, and the landmarks within a gap's width of that."""
    margin, side = settings.margin, settings.size + 2 * settings.margin
    corner = np.array(key) * settings.size - margin
    empty = np.ones((side, side), bool)
    column, row = (settings.cells(points) - corner).astype(np.int64).clip(0, side - 1).T
    empty[row, column] = False
    distances = np.full(empty.shape, settings.gap / 2)
    if len(points):
        distances = ndimage.distance_transform_edt(empty, sampling=settings.step[::-1])
    covered = (distances <= settings.near) & bool(len(points))

    core = np.s_[margin:-margin, margin:-margin]
    filled = np.zeros_like(covered)
    filled[margin % 2 :: 2, margin % 2 :: 2] = True
    filled &= (distances > max(settings.near, FREE_CELLS * max(settings.step))) | (not len(points))
    wanted = filled.copy()
    wanted[core] = ~covered[core]
    rows, columns = np.nonzero(wanted)
    places = settings.metres(np.column_stack([columns, rows]) + corner + 0.5)
    heights, sigmas = _bridged(settings, key, marks, places).T
    covered[rows, columns] |= np.isfinite(heights)
    fillers = np.column_stack([places, heights, sigmas])[filled[rows, columns] & np.isfinite(heights)]
    return Coverage(covered[core] & bool(len(points) or len(fillers)), distances, fillers, bool(len(places)))


def _block(settings: Settings) -> int:
    """Cells along a block."""
    wanted = settings.gap / BLOCKS_IN_GAP / max(settings.step)
    return min(settings.size // 2, 1 << max(0, math.floor(math.log2(wanted))))


def _blocks(settings: Settings, points: Floats) -> Floats:
    column, row = np.floor(settings.cells(points) / _block(settings)).T
    numbers: Floats = (row - row.min()) * (np.ptp(column) + 1) + column - column.min()
    return numbers


@on_one_thread
def _bridged(settings: Settings, key: Key, marks: Floats, places: Floats) -> Floats:
    """(n, 2): heights and standard deviations in the triangles that are small enough; elsewhere NaN."""
    found: Floats = np.full((len(places), 2), np.nan)
    marks = _bordering(settings, key, marks) if len(places) else marks[:0]
    if len(marks) < 3:
        return found
    centre = np.array(settings.box(key)[:2])
    try:
        mesh = Delaunay(marks[:, :2] - centre)
    except QhullError:  # They lie in a line.
        return found
    corners = marks[mesh.simplices]
    (ax, ay), (bx, by) = ((corners[:, k, :2] - corners[:, 2, :2]).T for k in (0, 1))
    sides = np.hypot(ax, ay) * np.hypot(bx, by) * np.hypot(ax - bx, ay - by)
    small = np.append(sides <= settings.gap * np.abs(ax * by - ay * bx), False)
    triangles = mesh.find_simplex(places - centre)
    chosen = small[triangles]
    triangles, offsets = triangles[chosen], places[chosen, None] - corners[triangles[chosen], :, :2]
    a, b = np.einsum("nij,nj->in", mesh.transform[triangles, :2], offsets[:, 2])
    shares, heights = np.column_stack([a, b, 1 - a - b]), corners[triangles, :, 2]
    found[chosen, 0] = (shares * heights).sum(axis=1)
    found[chosen, 1] = settings.sigma + GAP_SLOPE * (shares * np.hypot(*offsets.T).T).sum(axis=1)
    return found


def _bordering(settings: Settings, key: Key, marks: Floats) -> Floats:
    """The landmarks that can be corners of triangles in the window's gaps."""
    low, high = np.reshape(settings.box(key, settings.margin), (2, 2))
    away = np.hypot(*np.maximum(0, np.maximum(low - marks[:, :2], marks[:, :2] - high)).T)
    marks = marks.compress(away <= settings.gap, axis=0)
    if not len(marks):
        return marks
    blocks = np.floor(settings.cells(marks) / _block(settings)).astype(np.int64)
    column, row = (blocks - blocks.min(axis=0)).T
    taken = np.zeros((row.max() + 1, column.max() + 1), bool)
    taken[row, column] = True
    beside = 2 * _block(settings) * np.array(settings.step)
    within = ((marks[:, :2] > low - beside) & (marks[:, :2] < high + beside)).all(axis=1)
    # The edge of what was looked at is no edge of a gap.
    grid = settings.metres((np.moveaxis(np.indices(taken.shape)[::-1], 0, -1) + blocks.min(axis=0)) * _block(settings))
    unseen = np.linalg.norm(np.maximum(0, np.maximum(low - grid, grid + beside / 2 - high)), axis=2) > settings.gap
    inner = ndimage.binary_erosion(taken | unseen, border_value=1)
    chosen: Floats = marks[within | ~inner[row, column]]
    return chosen
