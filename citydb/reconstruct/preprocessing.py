"""The first step of every engine for points: check a unit's measurements and put them in order.

1. Sort the points by their codes.
2. Merge redundant points: a closing point, or a corner measured twice.
3. Check that each boundary is a simple ring, and turn it so that the roof is on its left.
4. Check that the interior points are inside. One that lies on the boundary, such as a gable top, joins it.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import hypot, sqrt

import numpy as np
import shapely

from citydb.errors import ReconstructionError
from citydb.model import Floats, Rings
from citydb.reconstruct.contacts import Coordinates, along_and_off, signed_area
from citydb.reconstruct.roof import Edge, UnitInput
from citydb.survey import BOUNDARY, INTERIOR, UNCODED, Sigma

MAX_POINTS = 5000
"""In one unit."""

MAX_EXTENT = 20_000.0
"""Metres that the points of one unit may lie apart on any axis."""

SAME = 3.5 * sqrt(2)
"""Standard deviations that may lie between two measurements of one coordinate."""

_DETAIL = 0.3  # m: corners further apart in plan are never one, however coarse the survey
_BOUNDARY_CODE = re.compile(rf"{BOUNDARY}(\d{{0,6}})")
_THINNEST = 0.05  # m, root mean square: points no further from one line span no area
_NAMED = 3  # points in one message
_FEW = 16  # points, which are compared without a grid


@dataclass(frozen=True, slots=True, eq=False)
class Prepared:
    """A unit as the engines take it. Numbers of points are those of `UnitInput.points`."""

    points: Floats
    """(n, 3), less `origin`. A corner that was measured twice has the mean."""
    origin: Floats
    boundary: Rings
    """The outline counter-clockwise, then the courtyards clockwise. Empty for points in no order."""
    free: tuple[int, ...]
    """The interior points, or all that are in no order. Redundant points are neither here nor in `boundary`."""
    sigma: Sigma
    labels: tuple[str, ...]
    forced: tuple[Edge, ...] = ()
    forbidden: tuple[Edge, ...] = ()
    doubts: tuple[str, ...] = ()
    redundant: tuple[tuple[int, int], ...] = ()
    """Each redundant point with the one that stands for it."""


def label(unit: UnitInput | Prepared, point: int) -> str:
    """What to call a point in a message."""
    return unit.labels[point] if point < len(unit.labels) else f"point {point + 1}"


def listed(unit: UnitInput | Prepared, points: Sequence[int]) -> str:
    """What to call several points in a message."""
    return ", ".join(label(unit, point) for point in points[:_NAMED]) + (" and others" if len(points) > _NAMED else "")


def one_place(sigma: Sigma) -> tuple[float, float]:
    """The metres, in plan and in height, within which two points are one. Within the first alone they are a step."""
    return min(SAME * sigma.plan, _DETAIL), min(SAME * sigma.height, 2 * _DETAIL)


def check_points(unit: UnitInput) -> None:
    """Refuse what no class of object can be made of."""
    count = len(unit.points)
    if count > MAX_POINTS:
        raise ReconstructionError(
            f"{count:,} points are too many for one unit (the limit is {MAX_POINTS:,}): divide it"
        )
    if not count:
        raise ReconstructionError("the unit has no points other than ground points")
    if not np.abs(unit.points - unit.points[0]).max() <= MAX_EXTENT:
        finite = np.isfinite(unit.points).all(axis=1)
        if not finite.all():
            raise ReconstructionError(f"{label(unit, int(finite.argmin()))} has a coordinate that is not a number")
        away = np.abs(unit.points - np.median(unit.points, axis=0)).max(axis=1)
        raise ReconstructionError(
            f"{label(unit, int(away.argmax()))} is {away.max() / 1000:,.6g} km from the others: check its coordinates"
        )


def prepare(unit: UnitInput) -> Prepared:
    """Raises ReconstructionError, naming the points, where they cannot be the corners of a roof."""
    check_points(unit)
    origin = unit.points[0].round()
    points = unit.points - origin
    xyz = points.tolist()
    rings, free = _by_code(unit)

    twins = _Twins(xyz, unit.sigma)
    rings = [twins.ring(ring) for ring in rings]
    free = twins.unique(free, [point for ring in rings for point in ring])
    if twins.kept:
        points = twins.means(points)
        xyz = points.tolist()

    doubts: list[str] = []
    if rings:
        outlines = [_checked_ring(unit, points, xyz, ring, k > 0, twins.plan) for k, ring in enumerate(rings)]
        if len(rings) > 1 or free:
            area = shapely.Polygon(outlines[0], outlines[1:]) if len(rings) > 1 else shapely.polygons(outlines[0])
            if len(rings) > 1 and not area.is_valid:
                raise ReconstructionError("a courtyard is not wholly inside the boundary, or overlaps another")
            free = _inside(unit, points, xyz, area, rings, free, doubts)
    elif len(free) < 3:
        raise ReconstructionError(f"a roof needs at least 3 different points, and this has {len(free)}")

    forced, forbidden = (twins.edges(edges) for edges in (unit.forced, unit.forbidden))
    boundary, redundant = tuple(map(tuple, rings)), tuple(twins.kept.items())
    labels = unit.labels if len(unit.labels) == len(xyz) else tuple(label(unit, k) for k in range(len(xyz)))
    return Prepared(
        points, origin, boundary, tuple(free), unit.sigma, labels, forced, forbidden, tuple(doubts), redundant
    )


def _by_code(unit: UnitInput) -> tuple[list[list[int]], list[int]]:
    rings: dict[int, list[int]] = defaultdict(list)
    free = []
    for point, code in enumerate(unit.codes or (UNCODED,) * len(unit.points)):
        if code == BOUNDARY:
            rings[1].append(point)
        elif code in (INTERIOR, UNCODED):
            free.append(point)
        elif match := _BOUNDARY_CODE.fullmatch(code):
            rings[int(match[1])].append(point)
        else:
            raise ReconstructionError(f"{label(unit, point)} has the code {code!r}: use BP, BP2, ..., IP or GP")
    if rings and 1 not in rings:
        raise ReconstructionError(f"there is a courtyard (BP{min(rings)}) but no outer boundary (BP)")
    return [rings[k] for k in sorted(rings, key=lambda k: (k != 1, k))], free


class _Twins:
    """Finds the points that repeat an earlier one."""

    def __init__(self, xyz: Coordinates, sigma: Sigma) -> None:
        self.xyz = xyz
        self.plan, self.height = one_place(sigma)
        self.kept: dict[int, int] = {}

    def same(self, a: int, b: int) -> bool:
        p, q = self.xyz[a], self.xyz[b]
        return hypot(p[0] - q[0], p[1] - q[1]) <= self.plan and abs(p[2] - q[2]) <= self.height

    def ring(self, measured: list[int]) -> list[int]:
        """Without immediate repeats, and without the points that go on round past the start."""
        ring = measured[:1]
        for point in measured[1:]:
            if self.same(point, ring[-1]):
                self.kept[point] = ring[-1]
            else:
                ring.append(point)
        for start in range(max(2, len(ring) // 2), len(ring)):
            if self.same(ring[start], ring[0]) and all(map(self.same, ring[start:], ring)):
                again = dict(zip(ring[start:], ring[:start], strict=False))
                self.kept = {point: again.get(kept, kept) for point, kept in self.kept.items()} | again
                return ring[:start]
        return ring

    def unique(self, free: list[int], others: list[int]) -> list[int]:
        """Those of the free points that repeat neither another nor one of the others."""
        if not free:
            return free
        size = self.plan if len(free) + len(others) > _FEW else 0.0
        shifts = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)] if size else [(0, 0)]
        cells: dict[tuple[float, float], list[int]] = defaultdict(list)
        for k, point in enumerate(others + free):
            x, y = (self.xyz[point][0] // size, self.xyz[point][1] // size) if size else (0, 0)
            near = (q for i, j in shifts for q in cells.get((x + i, y + j), ()))
            twin = None if k < len(others) else next((q for q in near if self.same(point, q)), None)
            if twin is None:
                cells[x, y].append(point)
            else:
                self.kept[point] = twin
        return [point for point in free if point not in self.kept]

    def means(self, points: Floats) -> Floats:
        owners = np.arange(len(points))
        owners[list(self.kept)] = list(self.kept.values())
        sums = np.zeros_like(points)
        np.add.at(sums, owners, points)
        return np.asarray(sums[owners] / np.bincount(owners)[owners, None])

    def edges(self, edges: tuple[Edge, ...]) -> tuple[Edge, ...]:
        moved = ((self.kept.get(a, a), self.kept.get(b, b)) for a, b in edges)
        return tuple((a, b) for a, b in moved if a != b)


def _checked_ring(
    unit: UnitInput, points: Floats, xyz: Coordinates, ring: list[int], courtyard: bool, reach: float
) -> shapely.LinearRing:
    """Turns `ring` in place to have the roof on its left, and returns it in plan."""
    name = f"the courtyard {unit.codes[ring[0]]}" if courtyard else "the boundary"
    # At a height step two points in a row share a position, and noise may put either first.
    plan = [
        p for k, p in enumerate(ring) if hypot(xyz[p][0] - xyz[ring[k - 1]][0], xyz[p][1] - xyz[ring[k - 1]][1]) > reach
    ]
    if len(plan) < 3:
        raise ReconstructionError(f"{name} needs at least 3 points that differ in plan, and has {max(len(plan), 1)}")
    outline = shapely.linearrings(points[plan, :2])
    area = signed_area(xyz, plan)
    if not shapely.is_simple(outline):
        check_spread(points[plan], name)
        raise ReconstructionError(
            f"{name} crosses itself: {_crossing(unit, points, plan)}; check the order of its points"
        )
    if abs(area) < unit.sigma.plan * shapely.length(outline) / 2:
        raise ReconstructionError(f"the points of {name} lie on one line in plan")
    if (area < 0) != courtyard:
        ring[1:] = ring[:0:-1]
    return outline


def check_spread(points: Floats, name: str) -> None:
    """Refuse points (n, 3) that span no area in plan."""
    plan = points[:, :2] - points[:, :2].mean(axis=0)
    if np.linalg.eigvalsh(plan.T @ plan / len(plan))[0] < _THINNEST**2:
        raise ReconstructionError(f"the points of {name} lie on one line in plan")


def _crossing(unit: UnitInput, points: Floats, ring: list[int]) -> str:
    edges = np.column_stack([ring, np.roll(ring, -1)])
    lines = shapely.linestrings(points[edges, :2])
    tree = shapely.STRtree(lines)
    for k, line in enumerate(lines):
        for j in sorted(tree.query(line, "intersects").tolist()):
            if j > k and (1 < j - k < len(ring) - 1 or shapely.intersection(line, lines[j]).length > 0):
                a, b, c, d = (label(unit, point) for point in (*edges[k], *edges[j]))
                return f"the edge from {a} to {b} meets the edge from {c} to {d}"
    return "two of its edges meet"


def _inside(
    unit: UnitInput,
    points: Floats,
    xyz: Coordinates,
    area: shapely.Polygon,
    rings: list[list[int]],
    free: list[int],
    doubts: list[str],
) -> list[int]:
    """The free points that are inside. Those on a boundary are put into its ring; those outside raise a doubt."""
    if not free:
        return free
    places = shapely.points(points[free, :2])
    inside, distances = shapely.contains(area, places).tolist(), shapely.distance(area.boundary, places).tolist()
    on_line = SAME * unit.sigma.plan
    kept, outside = list[int](), list[int]()
    for point, within, distance in zip(free, inside, distances, strict=True):
        if distance > (min(0.75 * on_line, _DETAIL / 2) if within else on_line):
            (kept if within else outside).append(point)
        elif not _join_boundary(xyz, rings, point, on_line):
            kept.append(point)
    if outside:
        doubts.append(f"left out for lying outside the boundary: interior {listed(unit, outside)}")
    return kept


def _join_boundary(xyz: Coordinates, rings: list[list[int]], point: int, reach: float) -> bool:
    """Not if it is above or below a boundary point: that is a height step, and for the engine to place."""
    best = []
    for r, ring in enumerate(rings):
        for k, corner in enumerate(ring):
            if hypot(xyz[point][0] - xyz[corner][0], xyz[point][1] - xyz[corner][1]) <= reach:
                return False
            along, off = along_and_off(xyz[point], xyz[ring[k - 1]], xyz[corner])
            if 0 < along < 1:
                best.append((abs(off), r, k))
    if not best:
        return False
    _, r, k = min(best)
    rings[r].insert(k or len(rings[r]), point)
    return True
