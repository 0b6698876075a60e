"""Where a roof's faces end, and where they touch in plan without sharing points.

The functions here take points as plain lists: an ordinary roof has six, too few for NumPy to pay.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import hypot
from typing import TypeAlias

import numpy as np

from citydb.model import Rings
from citydb.reconstruct.roof import Edge

Coordinates: TypeAlias = Sequence[Sequence[float]]

EXACT = 0.002
"""Metres in plan within which two things coincide: what rounding to millimetres can leave between them."""

_NOTCH = 0.3  # m: the narrowest gap between two faces at one height that is taken to be real
_FEW_EDGES = 24


@dataclass(frozen=True, slots=True)
class Contacts:
    """The places where faces touch in plan."""

    above: dict[int, int] = field(default_factory=dict)
    """For a point that shares its plan position with a point of a lower number, the lowest such number."""
    on_edges: list[tuple[int, int, int]] = field(default_factory=list)
    """T-junctions: a point, and the two ends of the free edge that it lies on."""


def free_edges(faces: Iterable[Rings]) -> dict[Edge, int]:
    """The directed edges that no other face walks back along, each with the number of its face."""
    edges: dict[Edge, int] = {}
    for number, rings in enumerate(faces):
        for ring in rings:
            a = ring[-1]
            for b in ring:
                if edges.pop((b, a), None) is None:
                    edges[a, b] = number
                a = b
    return edges


def faces_at_points(faces: Iterable[Rings]) -> dict[int, set[int]]:
    """For each point in use, the numbers of its faces."""
    found: dict[int, set[int]] = defaultdict(set)
    for number, rings in enumerate(faces):
        for ring in rings:
            for point in ring:
                found[point].add(number)
    return dict(found)


def along_and_off(p: Sequence[float], a: Sequence[float], b: Sequence[float]) -> tuple[float, float]:
    """In plan: p's foot on the line a-b as a fraction of a-b, and its distance to the left of that line."""
    dx, dy, px, py = b[0] - a[0], b[1] - a[1], p[0] - a[0], p[1] - a[1]
    length = hypot(dx, dy)
    if length < 1e-9:
        return 0.0, hypot(px, py)
    return (px * dx + py * dy) / length**2, (dx * py - dy * px) / length


def signed_area(xyz: Coordinates, ring: Sequence[int]) -> float:
    """In plan; positive for a counter-clockwise ring."""
    x0, y0 = xyz[ring[0]][0], xyz[ring[0]][1]
    total = x = y = 0.0
    for point in ring:
        next_x, next_y = xyz[point][0] - x0, xyz[point][1] - y0
        total += x * next_y - y * next_x
        x, y = next_x, next_y
    return total / 2


def straight_runs(xyz: Coordinates, path: Sequence[int], tolerance: float) -> list[tuple[int, int]]:
    """Split a path of points into runs that are straight in plan (Douglas-Peucker): first and last position of each."""
    runs, todo = [], [(0, len(path) - 1)]
    while todo:
        first, last = todo.pop()
        a, b, worst, split = xyz[path[first]], xyz[path[last]], tolerance, 0
        for k in range(first + 1, last):
            off = abs(along_and_off(xyz[path[k]], a, b)[1])
            if off > worst:
                worst, split = off, k
        if split:
            todo += (split, last), (first, split)
        else:
            runs.append((first, last))
    return runs


def chains(following: dict[int, int], items: Iterable[int]) -> list[list[int]]:
    """String the items into chains by their one-to-one links. A closed chain is cut before its first item."""
    linked, seen, found = set(following.values()), set(), []
    for start in sorted(items, key=linked.__contains__):
        chain, item = [], start
        while item not in seen:
            seen.add(item)
            chain.append(item)
            item = following.get(item, item)
        if chain:
            found.append(chain)
    return found


def find_contacts(
    xyz: Coordinates, faces: Sequence[Rings], free: dict[Edge, int], reach: float = EXACT, gap: float = 0.0
) -> Contacts:
    """Find the points of free edges that lie above one another, or above another face's free edge.

    What coincides exactly always counts. What is merely within `reach` in plan counts if it belongs to different
    faces, unless it could be a notch: wide enough, and less than `gap` apart in height.
    """
    near = _near_pairs(xyz, free, reach)
    if not near:
        return Contacts()
    corners, sides = set(), []
    for p, a, b in near:
        along, off = along_and_off(xyz[p], xyz[a], xyz[b])
        distances = [hypot(xyz[p][0] - xyz[q][0], xyz[p][1] - xyz[q][1]) for q in (a, b)]
        corners |= {(d, min(p, q), max(p, q)) for d, q in zip(distances, (a, b), strict=True) if d <= reach}
        if 0 < along < 1 and abs(off) <= reach and min(distances) > EXACT:
            sides.append((abs(off), p, a, b, xyz[a][2] + along * (xyz[b][2] - xyz[a][2])))
    # Where each of two edges runs on past the other's start, their faces overlap: that is one corner, badly measured.
    overrun = {(p, b) for _, p, _, b, _ in sides}
    for _, p, a, _, _ in sides:
        if (a, p) in overrun and EXACT < (d := hypot(xyz[p][0] - xyz[a][0], xyz[p][1] - xyz[a][1])) <= 2 * reach:
            corners.add((d, min(p, a), max(p, a)))

    settled = {p for d, *pair in corners if d <= EXACT for p in pair} | {side[1] for side in sides if side[0] <= EXACT}
    owners = faces_at_points(faces)
    columns: dict[int, list[int]] = {}

    def faces_at(point: int) -> set[int]:
        return {face for member in columns.get(point, [point]) for face in owners[member]}

    for distance, p, q in sorted(corners):
        if q in columns.get(p, ()):
            continue
        notch = distance > _NOTCH and abs(xyz[p][2] - xyz[q][2]) < gap
        apart = (notch or (p in settled and q in settled)) and overrun.isdisjoint([(p, q), (q, p)])
        if distance <= EXACT or not (apart or faces_at(p) & faces_at(q)):
            column = columns.get(p, [p]) + columns.get(q, [q])
            columns.update(dict.fromkeys(column, column))
    above = {p: min(column) for p, column in columns.items() if p != min(column)}

    on_edges, taken, placed = [], set(), set()
    for distance, p, a, b, height in sorted(sides):
        node, face = above.get(p, p), free[a, b]
        if (node, a, b) in taken or node in (above.get(a, a), above.get(b, b)):
            continue
        notch = distance > _NOTCH and abs(xyz[p][2] - height) < gap
        if distance <= EXACT or not (p in settled or node in placed or notch or face in faces_at(p)):
            taken.add((node, a, b))
            placed.add(node)
            on_edges.append((p, a, b))
    return Contacts(above, on_edges)


def _near_pairs(xyz: Coordinates, free: dict[Edge, int], reach: float) -> list[tuple[int, int, int]]:
    """Each point of a free edge with each other free edge within reach of it."""
    points = sorted({a for a, _ in free})
    if len(free) > _FEW_EDGES:
        import shapely

        plan, edges = np.array(xyz)[:, :2], list(free)
        tree = shapely.STRtree(shapely.linestrings(plan[np.array(edges)]))
        hits = tree.query(shapely.points(plan[points]), "dwithin", reach).T.tolist()
        return [(points[i], *edges[k]) for i, k in hits if points[i] not in edges[k]]
    near = []
    for a, b in free:
        ax, ay = xyz[a][0], xyz[a][1]
        dx, dy = xyz[b][0] - ax, xyz[b][1] - ay
        length = hypot(dx, dy)
        margin = reach * length
        for p in points:
            if p != a and p != b:
                px, py = xyz[p][0] - ax, xyz[p][1] - ay
                if abs(dx * py - dy * px) <= margin and -margin <= px * dx + py * dy <= length * length + margin:
                    near.append((p, a, b))
    return near
