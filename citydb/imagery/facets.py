"""The surface between the nodes of a height field. Cells are cut in two from north-west to south-east.

Plain triangles would turn a wall into a ramp. Its top would lie half a cell within the roof, so that it hid too little,
and pixels on it would hang in the air. So an edge that jumps is level to its middle from either end, and steps there. A
triangle with such an edge is cut into three corners and a middle, with upright walls between them, as in marching
squares. Neighbours agree on the edge that they share, so the surface has no cracks.

A node without a height counts as far below. Otherwise one could look in under a roof that has a void beside it.
"""

import math
from typing import TypeAlias

import numpy as np

from citydb.geometry.compiled import kernel, step
from citydb.imagery.zbuffer import Eye
from citydb.model import Floats

Nodes: TypeAlias = Floats
"""(rows, columns, 2): a height or NaN, and the most by which an edge from there can rise without jumping."""

WALL_SLOPE = 3.0
"""A jump rises by more than so many cells' widths: 72 degrees is steeper than nearly all roofs and ground."""
SUDDEN = 3.0
"""And so many times as much as the surface beside it. A wall that is blurred over several cells stays a ramp."""

_NEVER_M, _VOID_M = 1e6, -1e9
_ON_WALL = 1e-6
"""A place within this share of a cell from a wall is on top of it."""

_Point: TypeAlias = tuple[float, float, float]
_Node: TypeAlias = tuple[float, float, float, float]
"""A point, and its second value in `Nodes`."""


def nodes_of(heights: Floats, cell: float, *, walled: bool) -> Nodes:
    """Of all but the outermost heights. Unless they are `walled`, only a void makes a jump."""
    inner = heights[1:-1, 1:-1]
    if not walled:
        return np.dstack([inner, np.full(inner.shape, _NEVER_M)])
    limits = np.full(inner.shape, WALL_SLOPE * cell)
    for before, after in ((heights[:-2, 1:-1], heights[2:, 1:-1]), (heights[1:-1, :-2], heights[1:-1, 2:])):
        # What it rises by on both sides of a node; nothing at the top of a wall, or at its foot.
        one, other = inner - before, after - inner
        limits = np.fmax(limits, SUDDEN * np.maximum(np.minimum(one, other), -np.maximum(one, other)))
    return np.dstack([inner, limits])


def steepest(nodes: Nodes, cell: float, *, walled: bool) -> float:
    """No slope is greater than this, which is above 0; infinite if there may be walls."""
    heights = nodes[..., 0]
    rises = [float(np.fmax.reduce(np.abs(np.diff(heights, axis=axis)), axis=None, initial=1e-9)) for axis in (0, 1)]
    has_walls = walled and (sum(rises) > WALL_SLOPE * cell or bool(np.isnan(heights).any()))
    return math.inf if has_walls else math.hypot(*rises) / cell


def heights_between(nodes: Nodes, across: Floats, down: Floats) -> Floats:
    """(rows, columns) heights at these columns and rows of the nodes, which need not be whole; NaN in a void."""
    heights = np.empty((len(down), len(across)))
    _interpolate(nodes, across, down, heights)
    return heights


def turned_away(nodes: Nodes, corner: tuple[float, float], cell: float, eye: Eye, floor: float) -> Floats:
    """The triangles (t, 3, 3) whose backs the eye sees. Walls beside voids reach down to the height `floor`.

    `corner` is the place of the first node.
    """
    x, y, z = (-eye.axes[2] if eye.parallel else eye.origin).tolist()
    place, seer = (float(corner[0]), float(corner[1]), float(cell)), (x, y, z, 0.0 if eye.parallel else 1.0)
    triangles = np.empty((nodes.size // 8, 3, 3))
    while (count := _gather(nodes, place, float(floor), seer, triangles)) > len(triangles):
        triangles = np.empty((count, 3, 3))
    return triangles[:count]


@step
def _node(nodes: Nodes, row: int, column: int, place: _Point) -> _Node:
    """`place` has the x and y of the first node, and the width of a cell."""
    x, y, height = place[0] + column * place[2], place[1] - row * place[2], nodes[row, column, 0]
    return (x, y, height, nodes[row, column, 1]) if height > _VOID_M else (x, y, _VOID_M, 0.0)


@step
def _joined(a: _Node, b: _Node) -> bool:
    return abs(a[2] - b[2]) <= max(a[3], b[3])


@step
def _between(a: _Node, b: _Node, height: float) -> _Point:
    return (a[0] + b[0]) / 2, (a[1] + b[1]) / 2, height


@step
def _near(own: _Node, other: _Node) -> _Point:
    """The middle of an edge, for the corner at its `own` end."""
    return _between(own, other, (own[2] + other[2]) / 2 if _joined(own, other) else own[2])


@step
def _inner(a: _Node, b: _Node, third: _Node) -> _Point:
    """The same for the middle of the triangle, which goes with the third corner."""
    if _joined(a, b):
        return _near(a, b)
    if _joined(a, third) != _joined(b, third):
        return _between(a, b, a[2] if _joined(a, third) else b[2])
    return _between(a, b, max(min(a[2], b[2]), min(max(a[2], b[2]), third[2])))


@step
def _in_corner(own: _Node, b: _Node, c: _Node, share_b: float, share_c: float) -> float:
    if share_b + share_c > 0.5 + _ON_WALL:
        return _VOID_M
    return own[2] + 2 * share_b * (_near(own, b)[2] - own[2]) + 2 * share_c * (_near(own, c)[2] - own[2])


@kernel
def _interpolate(nodes: Nodes, across: Floats, down: Floats, heights: Floats) -> None:
    place = (0.0, 0.0, 1.0)
    for i in range(len(down)):
        row = max(0, min(int(down[i]), nodes.shape[0] - 2))
        for j in range(len(across)):
            column = max(0, min(int(across[j]), nodes.shape[1] - 2))
            right, lower = across[j] - column, down[i] - row
            a, c = _node(nodes, row, column, place), _node(nodes, row + 1, column + 1, place)
            b = _node(nodes, row, column + 1, place) if right >= lower else _node(nodes, row + 1, column, place)
            u, v, w = 1 - max(right, lower), abs(right - lower), min(right, lower)
            if _joined(a, b) and _joined(b, c) and _joined(c, a):
                height = a[2] + v * (b[2] - a[2]) + w * (c[2] - a[2])
            else:
                height = max(_in_corner(a, b, c, v, w), _in_corner(b, c, a, w, u), _in_corner(c, a, b, u, v))
                if max(u, v, w) < 0.5 + _ON_WALL:
                    middle = _inner(a, b, c)[2] * (1 - 2 * w) + _inner(b, c, a)[2] * (1 - 2 * u)
                    height = max(height, middle + _inner(c, a, b)[2] * (1 - 2 * v))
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
def _footed(end: _Point, other: _Point, floor: float) -> _Point:
    """The end of a wall's upright edge, brought up from a void."""
    return end[0], end[1], end[2] if end[2] > _VOID_M / 2 else min(floor, other[2])


@step
def _keep_corner(
    a: _Node, b: _Node, c: _Node, floor: float, seer: tuple[float, ...], triangles: Floats, count: int
) -> int:
    """The corner at `a`, and the wall between it and the middle."""
    p, q, r, s = _near(a, b), _near(a, c), _inner(a, b, c), _inner(a, c, b)
    count = _keep(a[:3], p, q, seer, triangles, count)
    p, q, r, s = _footed(p, r, floor), _footed(q, s, floor), _footed(r, p, floor), _footed(s, q, floor)
    return _keep(q, r, s, seer, triangles, _keep(q, p, r, seer, triangles, count))


@kernel
def _gather(nodes: Nodes, place: _Point, floor: float, seer: tuple[float, ...], triangles: Floats) -> int:
    """`seer` is the eye in homogeneous coordinates."""
    count = 0
    for row in range(nodes.shape[0] - 1):
        for column in range(nodes.shape[1] - 1):
            for half in range(2):
                a, b = (
                    _node(nodes, row + half, column + half, place),
                    _node(nodes, row + 1 - half, column + 1 - half, place),
                )
                c = _node(nodes, row + half, column + 1 - half, place)
                if _joined(a, b) and _joined(b, c) and _joined(c, a):
                    count = _keep(a[:3], b[:3], c[:3], seer, triangles, count)
                    continue
                count = _keep_corner(a, b, c, floor, seer, triangles, count)
                count = _keep_corner(b, c, a, floor, seer, triangles, count)
                count = _keep_corner(c, a, b, floor, seer, triangles, count)
                count = _keep(_inner(a, b, c), _inner(b, c, a), _inner(c, a, b), seer, triangles, count)
    return count
