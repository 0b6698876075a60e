"""From triangles back to polygons, without what is too small to survive rounding.

A face is kept as the sum of its triangles' directed edges, in which inner edges cancel. When near points are made one,
and edges are led through the points that they pass, the two sides of a sliver cancel too, and the whole stays closed.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely
from scipy import sparse

from citydb.csg.booleans import Skin
from citydb.csg.snapping import points_on_edges, representatives
from citydb.model import Floats, Ints, Ring, Rings

COPLANAR_M = 0.004
"""Neighbouring sides are one face if the smaller lies this near to the plane of the larger."""
_PARALLEL = math.cos(math.radians(8))

_Edge = tuple[int, int]


@dataclass(frozen=True, slots=True, eq=False)
class Polygon:
    """A planar face, as rings of numbers into the points of a skin."""

    rings: Rings
    normal: Floats
    primitive: int
    """The one that gives most of it."""


def polygons_of(skin: Skin, reach: float) -> list[Polygon]:
    """The faces of a surface in which all that is within `reach` metres has been drawn together."""
    edges = np.stack([skin.triangles, np.roll(skin.triangles, -1, axis=1)], axis=2).reshape(-1, 2)
    twins = _twins(edges)
    face_of = _coplanar(skin, twins)
    outer = face_of.repeat(3) != face_of[twins // 3]
    chains: dict[int, list[_Edge]] = defaultdict(list)
    for face, (a, b) in zip(face_of.repeat(3)[outer].tolist(), edges[outer].tolist(), strict=True):
        chains[face].append((a, b))
    corners = np.unique(edges[outer])
    # Where a corner of the plan and a point beside it become one, walls stay upright only if the corner stands.
    _, place, stacked = np.unique(skin.points[corners, :2].round(7), axis=0, return_inverse=True, return_counts=True)
    x, y, z = skin.points[corners].round(7).T
    corners = corners[np.lexsort((z, y, x, -np.bincount(edges[outer, 0])[corners], stacked[place.ravel()] < 2))]
    same = np.arange(len(skin.points))
    same[corners] = corners[representatives(skin.points[corners], reach)]
    to, between = same.tolist(), points_on_edges(skin.points, same[edges[outer]], reach)
    polygons = []
    for face, chain in chains.items():
        paths = ([to[a], *between.get((to[a], to[b]), ()), to[b]] for a, b in chain)
        counts = Counter(edge for path in paths for edge in pairwise(path))
        kept = [(a, b) for (a, b), count in counts.items() for _ in range(count - counts.get((b, a), 0))]
        for rings in faces_within(kept, skin.points, skin.normals[face]) if kept else ():
            polygons.append(Polygon(rings, skin.normals[face], int(skin.primitives[face])))
    return _straightened(polygons, skin.points, reach)


def _twins(edges: Ints) -> Ints:
    size = edges.max() + 1
    keys = edges[:, 0] * size + edges[:, 1]
    order = np.argsort(keys)
    return np.asarray(order[np.searchsorted(keys[order], edges[:, 1] * size + edges[:, 0])])


def _coplanar(skin: Skin, twins: Ints) -> Ints:
    """(t,): for each triangle the one that stands for its face. Faces grow from the largest piece of a side."""
    count = len(skin.triangles)
    one, other = np.arange(3 * count) // 3, twins // 3
    within = skin.sides[one] == skin.sides[other]
    graph = sparse.coo_array((np.ones(within.sum(), bool), (one[within], other[within])), (count, count))
    pieces, piece_of = sparse.csgraph.connected_components(graph, directed=False)
    corners = skin.points[skin.triangles]
    areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
    members = np.split(np.argsort(piece_of, kind="stable"), np.cumsum(np.bincount(piece_of))[:-1])
    leaders = np.array([each[0] for each in members])
    alike = ~within & ((skin.normals[one] * skin.normals[other]).sum(axis=1) > _PARALLEL)
    neighbours: dict[int, list[int]] = defaultdict(list)
    for a, b in sorted(set(zip(piece_of[one[alike]].tolist(), piece_of[other[alike]].tolist(), strict=True))):
        neighbours[a].append(b)
    face_of, taken = np.arange(pieces), set()
    sizes = np.bincount(piece_of, areas).round(6)
    for seed in np.lexsort((skin.sides[leaders], -sizes)).tolist():
        if seed in neighbours and seed not in taken:
            taken.add(seed)
            grown, normal, origin = [seed], skin.normals[leaders[seed]], corners[leaders[seed], 0]
            for piece in (each for reached in grown for each in neighbours[reached]):
                if piece not in taken and np.abs((corners[members[piece]] - origin) @ normal).max() < COPLANAR_M:
                    taken.add(piece)
                    grown.append(piece)
            face_of[grown] = seed
    return np.asarray(leaders[face_of[piece_of]])


def faces_within(edges: list[_Edge], points: Floats, normal: Floats) -> Iterator[Rings]:
    """The polygons that directed edges in one plane bound."""
    axis = int(np.abs(normal).argmax())
    axes = [(axis + 1) % 3, (axis + 2) % 3][:: 1 if normal[axis] > 0 else -1]
    loops = list(_loops(edges, points, axes))
    if len(loops) == 1:
        yield (loops[0],)
        return
    flat = [shapely.polygons(points[list(loop)][:, axes]) for loop in loops]
    outers = sorted((n for n, each in enumerate(flat) if each.exterior.is_ccw), key=lambda n: flat[n].area)
    faces = {n: [loops[n]] for n in outers}
    for n in sorted(set(range(len(loops))) - set(outers)):
        x, y = (points[list(loops[n][:2])][:, axes]).mean(axis=0)
        around = next((outer for outer in outers if shapely.contains_xy(flat[outer], x, y)), n)
        faces.setdefault(around, []).append(loops[n])
    yield from map(tuple, faces.values())


def _loops(edges: list[_Edge], points: Floats, axes: list[int]) -> Iterator[Ring]:
    """Rings that pass no point twice. Where there is a choice, the sharpest left turn keeps to one face."""
    leaving: dict[int, list[int]] = defaultdict(list)
    for a, b in edges:
        leaving[a].append(b)

    def bearing(a: int, b: int) -> float:
        x, y = (points[b] - points[a])[axes]
        return math.atan2(y, x)

    for start in sorted(leaving, key=lambda point: len(leaving[point])):
        path, places = [start], {start: 0}
        while choices := leaving[here := path[-1]]:
            if len(choices) > 1 and len(path) > 1:
                back = bearing(here, path[-2])
                choices.sort(key=lambda to: -((back - bearing(here, to)) % math.tau))
            following = choices.pop()
            at = places.get(following, len(path))
            if at < len(path) and path[at] == following:
                yield tuple(path[at:])
                del path[at:]
            places[following] = len(path)
            path.append(following)


def _straightened(polygons: list[Polygon], points: Floats, reach: float) -> list[Polygon]:
    """Without the points in the middle of a straight edge between two faces."""
    around: dict[int, set[int]] = defaultdict(set)
    for ring in (ring for polygon in polygons for ring in polygon.rings):
        for a, b in zip(ring, (*ring[1:], ring[0]), strict=True):
            around[a].add(b)
            around[b].add(a)
    dropped = set()
    for point in [point for point, others in around.items() if len(others) == 2]:
        a, b = around[point]
        along, offset = points[b] - points[a], points[point] - points[a]
        length, share = along @ along, along @ offset
        if b not in around[a] and 0 < share < length and offset @ offset - share**2 / length < (2 * reach) ** 2:
            dropped.add(point)
            around[a], around[b] = around[a] - {point} | {b}, around[b] - {point} | {a}
    return [
        Polygon(tuple(tuple(p for p in ring if p not in dropped) for ring in each.rings), each.normal, each.primitive)
        for each in polygons
    ]
