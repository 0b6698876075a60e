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
KEPT_SQUARES = 128


@dataclass(frozen=True, slots=True, eq=False)
class _Square:
    nodes: facets.Nodes
    """CELLS + 1 each way, north first."""
    top: float
    steepest: float


class Relief:
    """Heights at the nodes of a grid. Threads may share one."""

    def __init__(self, heights: Heights, box: Box, step: float, *, walled: bool = False) -> None:
        """The first node is at the box's north-west corner, and none that lies well outside the box is asked for.

        A surface model is `walled`: it has upright walls where it jumps, and round its voids.
        """
        self._heights, self.box, self.step, self._walled = heights, box, step, walled
        self._counts = [max(1, math.ceil((box[k + 2] - box[k]) / step / CELLS)) for k in (1, 0)]
        self._square = lru_cache(KEPT_SQUARES)(self._fetch)
        self._tops: dict[tuple[int, int], float] = {}

    def surface(self, x: Floats, y: Floats) -> Floats:
        """(rows, columns) heights at a rising `x` and a falling `y`."""
        across, down = (x - self.box[0]) / self.step, (self.box[3] - y) / self.step
        top, left = math.floor(down[0]), math.floor(across[0])
        nodes = self._window(top, left, math.floor(down[-1]) + 2, math.floor(across[-1]) + 2)
        return facets.heights_between(nodes, across - left, down - top)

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
        return facets.turned_away(square.nodes, (west, north), self.step, eye, floor)

    def _span(self, start: float, end: float, axis: int) -> range:
        return range(max(0, math.floor(start)), min(self._counts[axis], math.floor(end) + 1))

    def _window(self, top: int, left: int, bottom: int, right: int) -> facets.Nodes:
        nodes = np.full((bottom - top, right - left, 2), np.nan)
        for row in self._span(top / CELLS, (bottom - 2) / CELLS, 0):
            for column in self._span(left / CELLS, (right - 2) / CELLS, 1):
                down, across = row * CELLS - top, column * CELLS - left
                target = nodes[max(down, 0) : down + CELLS + 1, max(across, 0) : across + CELLS + 1]
                source = self._square((row, column)).nodes[max(-down, 0) :, max(-across, 0) :]
                target[:] = source[: target.shape[0], : target.shape[1]]
        return nodes

    def _fetch(self, key: tuple[int, int]) -> _Square:
        west, south, east, north = self.box
        # With one more all round, so that two squares find the same jumps along their border.
        x = west + (key[1] * CELLS + np.arange(-1, CELLS + 2)) * self.step
        y = north - (key[0] * CELLS + np.arange(-1, CELLS + 2)) * self.step
        columns, rows = (x >= west) & (x < east + self.step), (y <= north) & (y > south - self.step)
        heights = np.full((len(y), len(x)), np.nan)
        heights[rows[:, None] & columns] = self._heights(
            np.stack(np.meshgrid(x[columns], y[rows]), axis=2).reshape(-1, 2)
        )
        nodes = facets.nodes_of(heights, self.step, walled=self._walled)
        self._tops[key] = top = float(np.fmax.reduce(nodes[..., 0], axis=None, initial=-np.inf))
        return _Square(nodes, top, facets.steepest(nodes, self.step, walled=self._walled))
