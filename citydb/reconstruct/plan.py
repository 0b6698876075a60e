"""A unit seen from above, in a form that does not depend on the order in which its points were measured.

Points are sorted by their coordinates. Those above one another share a *node*: engines tile the plan over nodes, and
each face takes one of a node's points.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import hypot

import numpy as np

from citydb.model import Floats, Ints, Ring, Rings
from citydb.reconstruct.contacts import along_and_off, chains, signed_area
from citydb.reconstruct.preprocessing import MAX_POINTS, SAME, Prepared, one_place
from citydb.reconstruct.roof import Edge
from citydb.survey import Sigma

IMPLIED = -1
"""In `Plan.numbers`: a point that was not measured, where the edge of a height step passes over or under a node."""

_FEW_STEPS = 16  # nodes: with more steps, no point is implied between them

# Moves each node by micrometres, so that no three are in line and no test of sides is ever a tie.
_NUDGE = np.random.default_rng(0).uniform(-2e-5, 2e-5, (MAX_POINTS, 2))


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    """Rings and edges here are of nodes; faces are of points."""

    xyz: Floats
    """(n, 3), the points, each at its node's position. The first m are the lowest of each node, in node order."""
    numbers: tuple[int, ...]
    """For each point its number in the unit, or IMPLIED."""
    node: Ints
    """(n,)."""
    xy: Floats
    """(m, 2), the nodes."""
    boundary: Rings
    """Empty for points in no order."""
    sigma: Sigma
    forced: tuple[Edge, ...] = ()
    forbidden: tuple[Edge, ...] = ()
    cuts: frozenset[int] = frozenset()
    """For a part of a roof: the nodes from which the boundary goes on through the roof, not along its outline."""
    step_width: float = 0.0
    """The least distance in plan between points that were taken to be above one another."""
    climbs: tuple[Edge, ...] = ()
    """Where a coded boundary climbs at a node: the point at which it arrives, and that from which it leaves."""

    @property
    def stepped(self) -> bool:
        return len(self.xyz) > len(self.xy)

    def measured(self, faces: Iterable[Rings]) -> tuple[Rings, ...]:
        """The faces in the unit's own numbers."""
        numbers = self.numbers
        return tuple(
            tuple(tuple(numbers[p] for p in ring if numbers[p] != IMPLIED) for ring in rings) for rings in faces
        )


def lay_out(unit: Prepared, *, steps: bool = True) -> Plan:
    """Without `steps`, points above one another stay nodes of their own."""
    used = [point for ring in unit.boundary for point in ring] + list(unit.free)
    points = unit.points[used]
    points = (points - points.min(axis=0)).round(6)
    order = np.lexsort(points.T[::-1])
    points, numbers = points[order], [used[k] for k in order.tolist()]
    node = list(range(len(numbers)))
    count, width = len(node), 0.0
    if steps and (columns := _columns(unit, points.tolist(), numbers)):
        upper = sorted(p for column in columns for p in column[1:])
        width = min(hypot(*(points[column[0], :2] - points[column[-1], :2])) for column in columns)
        for column in columns:
            points[column, :2] = points[column, :2].mean(axis=0)
        lowest = {p: column[0] for column in columns for p in column}
        kept = sorted(set(node) - set(upper))
        place = {p: k for k, p in enumerate(kept)}
        node, count = [place[lowest.get(p, p)] for p in kept + upper], len(kept)
        points, numbers = points[kept + upper], [numbers[p] for p in kept + upper]
        implied = _implied(points.tolist(), node, count, unit.sigma)
        node += [k for k, _ in implied]
        numbers += [IMPLIED] * len(implied)
        points = np.vstack([points, *([*points[k, :2], z] for k, z in implied)])

    nodes = np.array(node, np.int64)
    points[:, :2] += _NUDGE[nodes]
    node_of = dict(zip(numbers, node, strict=True))
    boundary = tuple(_without_repeats([node_of[p] for p in ring]) for ring in unit.boundary)
    forced, forbidden = (_node_edges(edges, node_of) for edges in (unit.forced, unit.forbidden))
    xy = points[:count, :2].copy()
    point_of = {number: point for point, number in enumerate(numbers)}
    climbs = tuple(sorted((point_of[a], point_of[b]) for a, b in edges_of(unit.boundary) if node_of[a] == node_of[b]))
    return Plan(
        points, tuple(numbers), nodes, xy, boundary, unit.sigma, forced, forbidden, step_width=width, climbs=climbs
    )


def edges_of(rings: Iterable[Sequence[int]]) -> list[Edge]:
    """The directed edges of the rings."""
    return [(ring[k - 1], point) for ring in rings for k, point in enumerate(ring)]


def rings_of(xyz: Floats, following: dict[int, int]) -> Rings:
    """A face from each corner's successor: the outer ring first, each ring from its lowest number."""
    rings = [tuple(chain) for chain in chains(following, sorted(following))]
    if len(rings) > 1:
        coordinates = xyz.tolist()
        rings.sort(key=lambda ring: -signed_area(coordinates, ring))
    return tuple(rings)


def _without_repeats(ring: list[int]) -> Ring:
    ring = [node for k, node in enumerate(ring) if node != ring[k - 1]] or ring[:1]
    start = ring.index(min(ring))
    return (*ring[start:], *ring[:start])


def _node_edges(edges: tuple[Edge, ...], node_of: dict[int, int]) -> tuple[Edge, ...]:
    pairs = ((node_of[a], node_of[b]) for a, b in edges if a in node_of and b in node_of)
    return tuple(sorted({(min(a, b), max(a, b)) for a, b in pairs if a != b}))


def _columns(unit: Prepared, xyz: list[list[float]], numbers: list[int]) -> list[list[int]]:
    """The groups of points above one another, each from the lowest up. `xyz` is sorted by x."""
    reach, rise = one_place(unit.sigma)
    pairs = []
    for p, (x, y, z) in enumerate(xyz):
        for q in range(p + 1, len(xyz)):
            other = xyz[q]
            if other[0] - x > reach:
                break
            if (distance := hypot(other[0] - x, other[1] - y)) <= reach and (
                abs(other[2] - z) > rise or distance < unit.sigma.plan
            ):
                pairs.append((distance, p, q))
    if not pairs:
        return []
    following = dict(edges_of(unit.boundary))
    columns: dict[int, list[int]] = {}
    for _, p, q in sorted(pairs):
        column = sorted({*columns.get(p, [p]), *columns.get(q, [q])}, key=lambda k: (xyz[k][2], k))
        on_boundary = {numbers[k] for k in column} & following.keys()
        # A boundary may climb at a node, but not come back to it.
        if len(column) <= 4 and sum(following[k] not in on_boundary for k in on_boundary) <= 1:
            columns.update(dict.fromkeys(column, column))
    return [column for p, column in sorted(columns.items()) if p == column[0]]


def _implied(xyz: list[list[float]], node: list[int], count: int, sigma: Sigma) -> list[tuple[int, float]]:
    """Node and height of each place where an edge between two steps would pass a node, as under a gable top."""
    heights: dict[int, list[float]] = {}
    for p in range(count, len(xyz)):
        heights.setdefault(node[p], [xyz[node[p]][2]]).append(xyz[p][2])
    if len(heights) > _FEW_STEPS:
        return []
    reach, _ = one_place(sigma)
    found: dict[int, list[float]] = {}
    for a, b in ((a, b) for a in heights for b in heights if a < b):
        for k in range(count):
            along, off = along_and_off(xyz[k], xyz[a], xyz[b])
            if k not in heights and 0 < along < 1 and abs(off) <= reach:
                for pick in (min, max):
                    z = pick(heights[a]) * (1 - along) + pick(heights[b]) * along
                    if all(abs(z - known) > SAME * sigma.height for known in (xyz[k][2], *found.get(k, ()))):
                        found.setdefault(k, []).append(z)
    return [(k, z) for k in sorted(found) for z in found[k]]
