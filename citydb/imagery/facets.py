"""The surface between the nodes of a height field. Cells are cut in two from north-west to south-east.

Plain triangles would turn a wall into a ramp. Its top would lie half a cell within the roof, so that it hid too little,
and pixels on it would hang in the air. So an edge whose ends differ by more than a `jump` is level to its middle from
either end, and steps there. A triangle with such an edge is cut into three corners and a middle, with upright walls
between them, as in marching squares. Neighbours agree on the edge that they share, so the surface has no cracks.

A node without a height counts as far below. Otherwise one could look in under a roof that has a void beside it.
"""

import math
from typing import TypeAlias

import numpy as np

from citydb.geometry.compiled import kernel, step
from citydb.imagery.zbuffer import Eye
from citydb.model import Floats

NEVER_M = 1e6
"""A jump that only a void makes."""
_VOID_M = -1e9
_ON_WALL = 1e-6
"""A place within this share of a cell from a wall is on top of it."""

_Point: TypeAlias = tuple[float, float, float]


def heights_between(nodes: Floats, across: Floats, down: Floats, jump: float) -> Floats:
    """(rows, columns) heights at these columns and rows of the nodes, which need not be whole; NaN in a void."""
    heights = np.empty((len(down), len(across)))
    _interpolate(nodes, across, down, float(jump), heights)
    return heights


def turned_away(nodes: Floats, corner: tuple[float, float], cell: float, jump: float, eye: Eye, floor: float) -> Floats:
    """The triangles (t, 3, 3) whose backs the eye sees. Walls beside voids reach down to the height `floor`.

    `corner` is the place of the first node.
    """
    x, y, z = (-eye.axes[2] if eye.parallel else eye.origin).tolist()
    given = (float(corner[0]), float(corner[1]), float(cell), float(jump), float(floor))
    seer, triangles = (x, y, z, 0.0 if eye.parallel else 1.0), np.empty((nodes.size // 4, 3, 3))
    while (count := _gather(nodes, given, seer, triangles)) > len(triangles):
        triangles = np.empty((count, 3, 3))
    return triangles[:count]


@step
def _level(height: float) -> float:
    return height if height > _VOID_M else _VOID_M


@step
def _near(own: float, other: float, jump: float) -> float:
    """The height at the middle of an edge, for the corner at its `own` end."""
    return (own + other) / 2 if abs(own - other) <= jump else own


@step
def _inner(a: float, b: float, third: float, jump: float) -> float:
    """The same for the middle of the triangle, which goes with the third corner."""
    if abs(a - b) <= jump:
        return (a + b) / 2
    with_a, with_b = abs(a - third) <= jump, abs(b - third) <= jump
    if with_a != with_b:
        return a if with_a else b
    return max(min(a, b), min(max(a, b), third))


@step
def _in_corner(own: float, b: float, c: float, share_b: float, share_c: float, jump: float) -> float:
    if share_b + share_c > 0.5 + _ON_WALL:
        return _VOID_M
    return own + 2 * share_b * (_near(own, b, jump) - own) + 2 * share_c * (_near(own, c, jump) - own)


@kernel
def _interpolate(nodes: Floats, across: Floats, down: Floats, jump: float, heights: Floats) -> None:
    for i in range(len(down)):
        row = max(0, min(int(down[i]), nodes.shape[0] - 2))
        for j in range(len(across)):
            column = max(0, min(int(across[j]), nodes.shape[1] - 2))
            right, lower = across[j] - column, down[i] - row
            a, c = _level(nodes[row, column]), _level(nodes[row + 1, column + 1])
            b = _level(nodes[row, column + 1] if right >= lower else nodes[row + 1, column])
            u, v, w = 1 - max(right, lower), abs(right - lower), min(right, lower)
            if max(a, b, c) - min(a, b, c) <= jump:
                height = a + v * (b - a) + w * (c - a)
            else:
                height = max(_in_corner(a, b, c, v, w, jump), _in_corner(b, c, a, w, u, jump))
                height = max(height, _in_corner(c, a, b, u, v, jump))
                if max(u, v, w) < 0.5 + _ON_WALL:
                    middle = _inner(a, b, c, jump) * (1 - 2 * w) + _inner(b, c, a, jump) * (1 - 2 * u)
                    height = max(height, middle + _inner(c, a, b, jump) * (1 - 2 * v))
            heights[i, j] = height if height > _VOID_M / 2 else math.nan


@step
def _keep(a: _Point, b: _Point, c: _Point, seer: tuple[float, ...], triangles: Floats, count: int) -> int:
    """Count a triangle, and store it if there is room, unless it is void or runs anticlockwise for the eye."""
    ux, uy, uz, vx, vy, vz = b[0] - a[0], b[1] - a[1], b[2] - a[2], c[0] - a[0], c[1] - a[1], c[2] - a[2]
    x, y, z = seer[0] - seer[3] * a[0], seer[1] - seer[3] * a[1], seer[2] - seer[3] * a[2]
    if a[2] < _VOID_M / 2 or (uy * vz - uz * vy) * x + (uz * vx - ux * vz) * y + (ux * vy - uy * vx) * z >= 0:
        return count
    if count < len(triangles):
        for axis in range(3):
            triangles[count, 0, axis], triangles[count, 1, axis], triangles[count, 2, axis] = a[axis], b[axis], c[axis]
    return count + 1


@step
def _between(a: _Point, b: _Point, height: float) -> _Point:
    return (a[0] + b[0]) / 2, (a[1] + b[1]) / 2, height


@step
def _footed(end: _Point, other: _Point, floor: float) -> _Point:
    """The end of a wall's upright edge, brought up from a void."""
    return end[0], end[1], end[2] if end[2] > _VOID_M / 2 else min(floor, other[2])


@step
def _keep_corner(
    a: _Point, b: _Point, c: _Point, given: tuple[float, ...], seer: tuple[float, ...], triangles: Floats, count: int
) -> int:
    """The corner at `a`, and the wall between it and the middle."""
    jump, floor = given[3], given[4]
    p, q = _between(a, b, _near(a[2], b[2], jump)), _between(a, c, _near(a[2], c[2], jump))
    r, s = _between(a, b, _inner(a[2], b[2], c[2], jump)), _between(a, c, _inner(a[2], c[2], b[2], jump))
    count = _keep(a, p, q, seer, triangles, count)
    p, q, r, s = _footed(p, r, floor), _footed(q, s, floor), _footed(r, p, floor), _footed(s, q, floor)
    return _keep(q, r, s, seer, triangles, _keep(q, p, r, seer, triangles, count))


@kernel
def _gather(nodes: Floats, given: tuple[float, ...], seer: tuple[float, ...], triangles: Floats) -> int:
    """`given` has the corner, the cell, the jump and the floor; `seer` is the eye in homogeneous coordinates."""
    count, cell, jump = 0, given[2], given[3]
    for row in range(nodes.shape[0] - 1):
        north, south = given[1] - row * cell, given[1] - (row + 1) * cell
        for column in range(nodes.shape[1] - 1):
            west, east = given[0] + column * cell, given[0] + (column + 1) * cell
            first, last = (west, north, _level(nodes[row, column])), (east, south, _level(nodes[row + 1, column + 1]))
            for half in range(2):
                a, b, c = first, last, (east, north, _level(nodes[row, column + 1]))
                if half:
                    a, b, c = last, first, (west, south, _level(nodes[row + 1, column]))
                if max(a[2], b[2], c[2]) - min(a[2], b[2], c[2]) <= jump:
                    count = _keep(a, b, c, seer, triangles, count)
                    continue
                count = _keep_corner(a, b, c, given, seer, triangles, count)
                count = _keep_corner(b, c, a, given, seer, triangles, count)
                count = _keep_corner(c, a, b, given, seer, triangles, count)
                p, q = _between(a, b, _inner(a[2], b[2], c[2], jump)), _between(b, c, _inner(b[2], c[2], a[2], jump))
                count = _keep(p, q, _between(c, a, _inner(c[2], a[2], b[2], jump)), seer, triangles, count)
    return count
