"""Roofs whose faces are too narrow to show as planes still show their ridges, eaves and gutters: straight level lines.

A crown's lines of equal height are ragged or round, so hardly any straight line on it stays level for long.
"""

import math

import numpy as np
from scipy import ndimage

from citydb.csg.extraction.cells import Mask
from citydb.model import Floats

_LENGTH_M = 5.0
"""About the shortest ridge of a house."""
_LEVEL_M = 0.1
"""The standard deviation of the heights along a line that is level, unless their noise is more."""
_HEIGHTS, _DIRECTIONS = 5, 16
_AROUND_M = 2.0
_LINED_SHARE = 0.1


def lined(heights: Floats, judged: Mask, cell: float, noise: float) -> Mask:
    """Those `judged` cells around which many such cells are the middle of a level line.

    `heights` (rows, columns) are NaN where no line may run.
    """
    middles = judged & (_least_spread(heights, cell) < max(_LEVEL_M, noise))
    some, all_ = (ndimage.gaussian_filter(each.astype(float), _AROUND_M / cell) for each in (middles, judged))
    return np.asarray(judged & (some > _LINED_SHARE * all_))


def _least_spread(heights: Floats, cell: float) -> Floats:
    """(rows, columns): the standard deviation along the most level line through each cell; NaN if there is none."""
    # In coarse cells, heights that are nearer than a cell are the same few heights.
    reach = max(_LENGTH_M / cell, _HEIGHTS - 1) / 2
    margin, (rows, columns) = math.ceil(reach) + 1, heights.shape
    padded = np.pad(heights.astype(np.float32), margin, constant_values=np.nan)

    def shifted(north: float, east: float) -> Floats:
        (row, up), (column, right) = divmod(margin + north, 1), divmod(margin + east, 1)
        window = padded[int(row) : int(row) + rows + 1, int(column) : int(column) + columns + 1]
        between = window[:-1] * (1 - up) + window[1:] * up if up else window[:-1]
        return np.asarray(between[:, :-1] * (1 - right) + between[:, 1:] * right if right else between[:, :-1])

    least = np.full(heights.shape, np.nan)
    for angle in np.linspace(0, math.pi, _DIRECTIONS, endpoint=False):
        offsets = np.outer(np.linspace(-reach, reach, _HEIGHTS), (math.sin(angle), math.cos(angle))).round(6)
        least = np.fmin(least, np.std([shifted(north, east) for north, east in offsets.tolist()], axis=0))
    return least
