"""Triangles through the points of a surface that is not plane, such as a road over a hill."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
import shapely

from citydb.errors import ReconstructionError
from citydb.model import Floats, Rings
from citydb.reconstruct.contacts import EXACT, along_and_off, signed_area
from citydb.reconstruct.mesh import Triangles


def triangulated(points: Floats, boundary: Rings, interior: Sequence[int]) -> tuple[Rings, ...]:
    """The constrained Delaunay triangulation in plan: GEOS's of the outline, with the interior points put in."""
    numbers = {tuple(points[point, :2].tolist()): point for ring in boundary for point in ring}
    outer, *holes = (points[list(ring), :2] for ring in boundary)
    area = shapely.remove_repeated_points(shapely.Polygon(outer, holes))
    if not area.is_valid:
        raise ReconstructionError("the outline touches or crosses itself")
    corners = shapely.get_coordinates(shapely.constrained_delaunay_triangles(area)).reshape(-1, 4, 2)[:, :3].tolist()
    mesh = _Patch(points, ([numbers[x, y] for x, y in triangle] for triangle in corners))
    # In a scattered order each insertion flips only a few edges.
    for point in np.random.default_rng(0).permutation(list(interior)).tolist():
        mesh.insert(point)
    return tuple(((a, b, c),) for (a, b), c in mesh.apex.items() if a < b and a < c)


class _Patch(Triangles):
    """The triangles within an outline, which take further points. Unlike in a `Mesh`, points may be in line."""

    def __init__(self, points: Floats, triangles: Iterable[Sequence[int]]) -> None:
        super().__init__(points.tolist())
        self._plan, self._present = points[:, :2], np.zeros(len(points), bool)
        for a, b, c in triangles:
            self._add(*((a, b, c) if signed_area(self.xy, (a, b, c)) > 0 else (a, c, b)))
            self._present[[a, b, c]] = True

    def insert(self, point: int) -> None:
        """Bowyer and Watson: open every triangle whose circle holds the point, and join the rim to it."""
        distances = np.where(self._present, np.hypot(*(self._plan - self._plan[point]).T), np.inf)
        if distances.min() < EXACT:
            return
        near = int(distances.argmin())
        around = [(near, other) for other in sorted(self._leaving[near])]
        wider = ((other, third) for _, other in around for third in sorted(self._leaving[other]))
        edge = next((edge for edge in chain(around, wider, self.apex) if self._holds(*edge, point)), None)
        if edge is None:
            return
        a, b = edge
        c = self._remove(a, b)
        rim = [(a, b), (b, c), (c, a)]
        while rim:
            a, b = rim.pop()
            if (b, a) in self.apex and self._in_circle(b, a, self.apex[b, a], point):
                c = self._remove(b, a)
                rim += (a, c), (c, b)
            else:
                self._add(a, b, point)
        self._present[point] = True

    def _holds(self, a: int, b: int, point: int) -> bool:
        xyz, c = self.xy, self.apex[a, b]
        return all(along_and_off(xyz[point], xyz[p], xyz[q])[1] >= -1e-9 for p, q in ((a, b), (b, c), (c, a)))
