"""A height field of any size, fetched a square at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from citydb.imagery import facets
from citydb.imagery.zbuffer import Eye
from citydb.model import Box, Floats

Heights: TypeAlias = Callable[[Floats], Floats]
"""Gives the heights (n,) at places (n, 2), and NaN where it knows none."""

CELLS = 256
"""Along each side of a square."""
KEPT_SQUARES = 160
WALL_SLOPE = 3.0
"""A rise of more than so many cells' widths is a wall: 72 degrees is steeper than nearly all roofs and ground."""


@dataclass(frozen=True, slots=True, eq=False)
class _Square:
    heights: Floats
    """(CELLS + 1, CELLS + 1), north first."""
    top: float
    steepest: float
    """No slope is greater; infinite if there are walls."""


class Relief:
    """Heights at the nodes of a grid. Threads may share one."""

    def __init__(self, heights: Heights, box: Box, step: float, *, walled: bool = False) -> None:
        """The first node is at the box's north-west corner, and none that lies well outside the box is asked for.

        A surface model is `walled`: it has upright walls where it jumps, and round its voids.
        """
        self._heights, self.box, self.step = heights, box, step
        self._walled, self._jump = walled, WALL_SLOPE * step if walled else facets.NEVER_M
        self._counts = [max(1, math.ceil((box[k + 2] - box[k]) / step / CELLS)) for k in (1, 0)]
        self._square = lru_cache(KEPT_SQUARES)(self._fetch)
        self._tops: dict[tuple[int, int], float] = {}

    def surface(self, x: Floats, y: Floats) -> Floats:
        """(rows, columns) heights at a rising `x` and a falling `y`."""
        across, down = (x - self.box[0]) / self.step, (self.box[3] - y) / self.step
        top, left = math.floor(down[0]), math.floor(across[0])
        nodes = self._window(top, left, math.floor(down[-1]) + 2, math.floor(across[-1]) + 2)
        return facets.heights_between(nodes, across - left, down - top, self._jump)

    def squares_in(self, box: Box) -> tuple[list[tuple[int, int]], Floats]:
        """The squares that touch a box, and their own boxes (n, 4)."""
        side, (west, _, _, north) = CELLS * self.step, self.box
        rows = self._span((north - box[3]) / side, (north - box[1]) / side, 0)
        columns = self._span((box[0] - west) / side, (box[2] - west) / side, 1)
        keys = [(row, column) for row in rows for column in columns]
        down, across = np.array(keys, float).reshape(-1, 2).T * side
        return keys, np.column_stack([west + across, north - down - side, west + across + side, north - down])

    def top(self, key: tuple[int, int]) -> float:
        """The greatest height in a square."""
        return self._tops[key] if key in self._tops else self._square(key).top

    def turned_away(self, key: tuple[int, int], eye: Eye, floor: float) -> Floats:
        """The square's triangles (t, 3, 3) whose backs the eye sees. Walls round voids reach down to the `floor`.

        A line of sight that runs into a height field from above enters by one of these, and most relief has few.
        """
        square, side = self._square(key), CELLS * self.step
        west, north = self.box[0] + key[1] * side, self.box[3] - key[0] * side
        ends = eye.sight_lines(
            np.array([(x, y, square.top) for x in (west, west + side) for y in (north, north - side)])
        )
        if (ends[:, 2] / square.steepest > np.hypot(ends[:, 0], ends[:, 1])).all():
            return np.empty((0, 3, 3))
        floor = floor if self._walled else math.inf
        return facets.turned_away(square.heights, (west, north), self.step, self._jump, eye, floor)

    def _span(self, start: float, end: float, axis: int) -> range:
        return range(max(0, math.floor(start)), min(self._counts[axis], math.floor(end) + 1))

    def _window(self, top: int, left: int, bottom: int, right: int) -> Floats:
        nodes = np.full((bottom - top, right - left), np.nan)
        for row in self._span(top / CELLS, (bottom - 2) / CELLS, 0):
            for column in self._span(left / CELLS, (right - 2) / CELLS, 1):
                down, across = row * CELLS - top, column * CELLS - left
                target = nodes[max(down, 0) : down + CELLS + 1, max(across, 0) : across + CELLS + 1]
                source = self._square((row, column)).heights[max(-down, 0) :, max(-across, 0) :]
                target[:] = source[: target.shape[0], : target.shape[1]]
        return nodes

    def _fetch(self, key: tuple[int, int]) -> _Square:
        west, south, east, north = self.box
        x = west + (key[1] * CELLS + np.arange(CELLS + 1)) * self.step
        y = north - (key[0] * CELLS + np.arange(CELLS + 1)) * self.step
        x, y = x[x < east + self.step], y[y > south - self.step]
        nodes = np.full((CELLS + 1, CELLS + 1), np.nan)
        places = np.stack(np.meshgrid(x, y), axis=2).reshape(-1, 2)
        nodes[: len(y), : len(x)] = self._heights(places).reshape(len(y), -1)
        self._tops[key] = top = float(np.fmax.reduce(nodes, axis=None, initial=-np.inf))
        # Along the rows and along the columns: no edge rises by more than their sum.
        rises = [float(np.fmax.reduce(np.abs(np.diff(nodes, axis=axis)), axis=None, initial=1e-9)) for axis in (0, 1)]
        has_walls = self._walled and (sum(rises) > self._jump or bool(np.isnan(nodes).any()))
        return _Square(nodes, top, math.inf if has_walls else math.hypot(*rises) / self.step)
