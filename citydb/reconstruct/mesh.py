"""Delaunay triangulation in plan, with edges embedded by Anglada's method (1997). No three points may be in line."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from citydb.model import Ring
from citydb.reconstruct.contacts import Coordinates
from citydb.reconstruct.roof import Edge


def turn(xy: Coordinates, a: int, b: int, c: int) -> float:
    """Positive if c is to the left of a->b."""
    p, q, r = xy[a], xy[b], xy[c]
    return (q[0] - p[0]) * (r[1] - p[1]) - (q[1] - p[1]) * (r[0] - p[0])


def cross(xy: Coordinates, a: int, b: int, c: int, d: int) -> bool:
    """Whether a-b and c-d meet other than at their ends."""
    if a in (c, d) or b in (c, d):
        return False
    return turn(xy, a, b, c) * turn(xy, a, b, d) < 0 and turn(xy, c, d, a) * turn(xy, c, d, b) < 0


def convex_hull(xy: Coordinates) -> Ring:
    """Counter-clockwise."""
    order = sorted(range(len(xy)), key=lambda p: (xy[p][0], xy[p][1]))
    hull: list[int] = []
    for points in (order, order[::-1]):
        chain: list[int] = []
        for point in points:
            while len(chain) > 1 and turn(xy, chain[-2], chain[-1], point) <= 0:
                chain.pop()
            chain.append(point)
        hull += chain[:-1]
    return tuple(hull)


class Triangles:
    """Counter-clockwise triangles, as the third corner for each directed edge."""

    def __init__(self, xy: Coordinates) -> None:
        self.xy = xy
        self.apex: dict[Edge, int] = {}
        self._leaving: list[set[int]] = [set() for _ in xy]

    def _add(self, a: int, b: int, c: int) -> None:
        self.apex[a, b], self.apex[b, c], self.apex[c, a] = c, a, b
        self._leaving[a].add(b)
        self._leaving[b].add(c)
        self._leaving[c].add(a)

    def _remove(self, a: int, b: int) -> int:
        """Take out the triangle to the left of a->b, and return its third corner."""
        c = self.apex[a, b]
        for p, q in ((a, b), (b, c), (c, a)):
            del self.apex[p, q]
            self._leaving[p].discard(q)
        return c

    def _in_circle(self, a: int, b: int, c: int, d: int) -> bool:
        """Whether d is inside the circle round the triangle a, b, c, by more than rounding could put it."""
        x, y = self.xy[d][0], self.xy[d][1]
        p, q, r = self.xy[a], self.xy[b], self.xy[c]
        ax, ay, bx, by, cx, cy = p[0] - x, p[1] - y, q[0] - x, q[1] - y, r[0] - x, r[1] - y
        u, v, w = ax * ax + ay * ay, bx * bx + by * by, cx * cx + cy * cy
        return u * (bx * cy - by * cx) + v * (cx * ay - cy * ax) + w * (ax * by - ay * bx) > 1e-14 * (u + v + w) ** 2


class Mesh(Triangles):
    """The Delaunay triangles over the convex hull."""

    def __init__(self, xy: Coordinates) -> None:
        super().__init__(xy)
        self.fixed: set[Edge] = set()
        first, *others = sorted(range(len(xy)), key=lambda p: (xy[p][0], xy[p][1]))
        lower, upper = [first], [first]
        for point in others:
            rim = []
            for chain, side in ((lower, 1), (upper, -1)):
                while len(chain) > 1 and side * turn(xy, chain[-2], chain[-1], point) < 0:
                    a, b = (chain.pop(), chain[-1])[::side]
                    self._add(a, b, point)
                    rim.append((a, b))
                chain.append(point)
            self._legalise(rim)

    def embed(self, a: int, b: int) -> bool:
        """Make a-b an edge for good, unless it would cross one that is."""
        if (a, b) not in self.apex and (b, a) not in self.apex:
            xy = self.xy
            fan = ((p, self.apex[a, p]) for p in self._leaving[a])
            edge = next(((p, q) for p, q in fan if turn(xy, a, b, p) < 0 < turn(xy, a, b, q)), None)
            if edge is None:
                return False
            crossed = [edge]
            while (point := self.apex.get(crossed[-1][::-1], b)) != b:
                right, left = crossed[-1]
                crossed.append((right, point) if turn(xy, a, b, point) > 0 else (point, left))
            if not self.fixed.isdisjoint(crossed) or crossed[-1][::-1] not in self.apex:
                return False
            self._remove(*edge)
            for right, left in crossed:
                self._remove(left, right)
            rights, lefts = ([p for p, q in pairwise([*side, -1]) if p != q] for side in zip(*crossed, strict=True))
            self._fill(a, b, lefts)
            self._fill(b, a, rights[::-1])
        self.fixed |= {(a, b), (b, a)}
        return True

    def flip(self, a: int, b: int) -> bool:
        """Exchange an edge for the other diagonal of its two triangles, if they make a convex quadrilateral."""
        c, d = self.apex.get((a, b)), self.apex.get((b, a))
        if c is None or d is None or (a, b) in self.fixed or not cross(self.xy, a, b, c, d):
            return False
        self._remove(a, b)
        self._remove(b, a)
        self._add(a, d, c)
        self._add(b, c, d)
        return True

    def within(self, outline: Sequence[Edge]) -> list[Ring]:
        """The triangles to the left of an embedded outline."""
        walls = set(outline)
        found: set[Ring] = set()
        todo = [edge for edge in outline if edge in self.apex]
        while todo:
            a, b = todo.pop()
            c = self.apex[a, b]
            triangle = min((a, b, c), (b, c, a), (c, a, b))
            if triangle not in found:
                found.add(triangle)
                todo += [(q, p) for p, q in ((b, c), (c, a), (a, b)) if (p, q) not in walls and (q, p) in self.apex]
        return sorted(found)

    def _legalise(self, edges: Iterable[Edge]) -> None:
        """Lawson's flips, from edges that have the newest point on their left."""
        todo = list(edges)
        while todo:
            a, b = todo.pop()
            c, d = self.apex.get((a, b)), self.apex.get((b, a))
            if c is not None and d is not None and self._in_circle(a, b, c, d) and self.flip(a, b):
                todo += (a, d), (d, b)

    def _fill(self, first: int, last: int, points: list[int]) -> None:
        """Triangulate the pseudo-polygon to the left of first->last, whose other points run from first to last."""
        todo = [(first, last, points)]
        while todo:
            a, b, chain = todo.pop()
            if chain:
                best = 0
                for k in range(1, len(chain)):
                    if self._in_circle(a, b, chain[best], chain[k]):
                        best = k
                self._add(a, b, chain[best])
                todo += (a, chain[best], chain[:best]), (chain[best], b, chain[best + 1 :])
