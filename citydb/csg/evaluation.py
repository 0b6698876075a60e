"""From a tree to a solid that is valid as it is stored, in the project's coordinates and rounded to its grid.

Primitives are snapped together, combined about the building's origin, and the triangles merged into polygons. Some
exact results are no valid solid: blocks that touch along an edge only, a corner that just reaches a face. Then the
primitives at the defect are made about a centimetre larger, each by another amount, and all is done again. The amounts
are drawn from a fixed seed, so a tree always gives the same solid.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely
from scipy import sparse

from citydb.csg.booleans import combine
from citydb.csg.boundary import Polygon, faces_within, polygons_of
from citydb.csg.crowding import refuse_crowded
from citydb.csg.primitives import Block
from citydb.csg.snapping import SNAP_M, snapped
from citydb.csg.tree import Tree
from citydb.errors import ReconstructionError
from citydb.geometry import shells
from citydb.geometry.meshes import shell_spans, welded_mesh
from citydb.geometry.packed import pack
from citydb.geometry.polygons import FOLD_DEGREES, FOLDED, SOUND
from citydb.geometry.validity import PLANARITY_M, find_defects
from citydb.model import SURFACE_TYPES, Face, Floats, Frame, Ints, Ring, Shape

LOD = "2"
ATTEMPTS = 40
MOST_TRIANGLES = 1_000_000
"""Of all attempts together, so that a very large solid gets fewer."""
GROWTH_M = (0.004, 0.02)
"""The least and the most by which a primitive at a defect is widened and heightened."""

_WELD_M = 0.002
_UPRIGHT = 1e-3
_PAIRS_AT_ONCE = 200_000
_INTERIOR = {"roof": "floor", "wall": "interior_wall", "ground": "ceiling", "outer_ceiling": "ceiling"}


def evaluate(tree: Tree, frame: Frame) -> Shape:
    """The building's solid, or solids. Each face's semantic object names its `primitive`.

    Raises ReconstructionError if it is too crowded, if nothing is left of it, or if no attempt gives a valid solid.
    """
    exact = tree.blocks()
    names, blocks = list(exact), list(exact.values())
    refuse_crowded(blocks)
    random, triangles = np.random.default_rng(0), 0
    for attempt in range(ATTEMPTS):
        skin = combine(tree.root, dict(zip(names, snapped(blocks), strict=True)))
        polygons = polygons_of(skin, _WELD_M) if len(skin.triangles) else []
        if not polygons:
            raise ReconstructionError(
                "the result is empty: a difference takes all away, an intersection has nothing in common,"
                " or what is left is too thin"
            )
        shape = _shape(polygons, skin.points, names, tree, frame)
        [defect] = find_defects(pack([shape], frame.scale))
        if defect is not None and (unfolded := _unfolded(shape, frame)):
            shape, [defect] = unfolded, find_defects(pack([unfolded], frame.scale))
        if defect is None:
            return shape
        culprits = _culprits(shape, frame)
        if (triangles := triangles + len(skin.triangles)) > MOST_TRIANGLES:
            break
        least, most = GROWTH_M
        by_size = sorted(
            (n for n, name in enumerate(names) if name in culprits), key=lambda n: np.ptp(blocks[n].ring, axis=0).prod()
        )
        # At first the largest is left as it is, which is mostly enough.
        for number in by_size if attempt > 1 else by_size[:-1] or by_size:
            amounts = random.uniform(least, min(most, least * (attempt + 2)), 2)
            blocks[number] = _grown(exact[names[number]], *amounts)
    raise ReconstructionError(f"it gives no valid solid where {', '.join(sorted(culprits)[:5])} meet: {defect}")


def face_primitives(shape: Shape) -> list[str]:
    """The name of the primitive of each face of an evaluated tree."""
    return [shape.surfaces[face.surface or 0]["primitive"] for face in shape.faces]


def _shape(polygons: Sequence[Polygon], local: Floats, names: Sequence[str], tree: Tree, frame: Frame) -> Shape:
    """Points and faces are put in an order that depends on nothing but the geometry."""
    used = np.unique([point for polygon in polygons for ring in polygon.rings for point in ring])
    # Two roundings, so that the ends of an upright edge do not go different ways from the middle between two marks.
    placed = (local[used].round(7) / frame.scale + tree.at).round(frame.decimals)
    order = np.lexsort(placed.T[::-1])
    numbers = dict(zip(used[order].tolist(), range(len(used)), strict=True))
    points, local = placed[order], local[used[order]]
    rings = [[_from_least([numbers[point] for point in ring]) for ring in polygon.rings] for polygon in polygons]
    faces = []
    for polygon, (outer, *holes), (solid, shell, floor) in zip(
        polygons, rings, _shells(rings, polygons, local), strict=True
    ):
        up = polygon.normal[2]
        low = up < _UPRIGHT - 1 and local[outer[0], 2] < max(floor, 0.0) + SNAP_M
        kind = "roof" if up > _UPRIGHT else "wall" if up > -_UPRIGHT else "ground" if low else "outer_ceiling"
        faces.append((solid, shell, (outer, *sorted(holes)), _INTERIOR[kind] if shell else kind, polygon.primitive))
    faces.sort()
    surfaces = {key: number for number, key in enumerate(dict.fromkeys(face[3:] for face in faces))}
    return Shape(
        "MultiSolid" if faces[-1][0] else "Solid",
        LOD,
        points,
        tuple(Face(own, kind, solid, shell, surfaces[kind, owner]) for solid, shell, own, kind, owner in faces),
        tuple({"type": SURFACE_TYPES[kind], "primitive": names[owner]} for kind, owner in surfaces),
    )


def _from_least(ring: list[int]) -> Ring:
    start = ring.index(min(ring))
    return (*ring[start:], *ring[:start])


def _shells(
    rings: Sequence[Sequence[Ring]], polygons: Sequence[Polygon], points: Floats
) -> list[tuple[int, int, float]]:
    """For each face its solid, its shell, and the height of that shell's lowest point."""
    owners, starts, ends = _edges(rings)
    graph = sparse.coo_array(
        (np.ones(len(starts), bool), (starts, np.array([own[0][0] for own in rings])[owners])), (len(points),) * 2
    )
    count, shell_of = sparse.csgraph.connected_components(graph, directed=False)
    firsts = np.array([own[0][0] for own in rings])
    moments = (np.cross(points[starts], points[ends]) * points[firsts[owners]]).sum(axis=1)
    volumes = np.bincount(shell_of[starts], moments, count)
    boxes = np.array([(points[shell_of == n].min(axis=0), points[shell_of == n].max(axis=0)) for n in range(count)])
    outers = [n for n in range(count) if volumes[n] > 0] or [0]
    places, cavities = {n: (solid, 0) for solid, n in enumerate(outers)}, Counter[int]()
    for n in sorted(set(range(count)) - set(outers)):
        around = [o for o in outers if (boxes[o, 0] <= boxes[n, 0]).all() and (boxes[n, 1] <= boxes[o, 1]).all()]
        solid = places[min(around or outers, key=lambda o: volumes[o])][0]
        cavities[solid] += 1
        places[n] = solid, cavities[solid]
    return [(*places[n], float(boxes[n, 0, 2])) for n in shell_of[firsts].tolist()]


def _edges(faces: Sequence[Sequence[Ring]]) -> tuple[Ints, Ints, Ints]:
    """The face, start and end of every edge."""
    edges = [(n, ring[i - 1], ring[i]) for n, rings in enumerate(faces) for ring in rings for i in range(len(ring))]
    owners, starts, ends = np.array(edges, np.int64).T
    return owners, starts, ends


def _unfolded(shape: Shape, frame: Frame) -> Shape | None:
    """Rounding tilts a sliver at the edge of an upright face, which then counts as folded: it becomes a face itself."""
    packed = pack([shape], frame.scale)
    mesh = welded_mesh(packed)
    if set(mesh.cut.flaws.tolist()) - {SOUND} != {FOLDED}:
        return None
    points, faces = packed.points - packed.points[0], list[Face]()
    for face, flaw, triangles in zip(
        shape.faces, mesh.cut.flaws, np.split(mesh.triangles, mesh.cut.triangle_starts[1:-1]), strict=True
    ):
        if flaw == SOUND or not len(triangles):
            faces.append(face)
            continue
        a, b, c = points[triangles].transpose(1, 0, 2)
        normals = np.cross(b - a, c - a)
        normal = normals.sum(axis=0) / np.linalg.norm(normals.sum(axis=0))
        tilted = normals @ normal < np.linalg.norm(normals, axis=1) * np.cos(np.radians(FOLD_DEGREES / 2))
        edges = {(t[i - 1], t[i]) for t in triangles[~tilted].tolist() for i in range(3)}
        rest = faces_within(sorted(edge for edge in edges if edge[::-1] not in edges), points, normal)
        faces += [face._replace(rings=rings) for rings in (*rest, *((tuple(t),) for t in triangles[tilted].tolist()))]
    return replace(shape, faces=tuple(faces))


def _culprits(shape: Shape, frame: Frame) -> set[str]:
    """The primitives at the defects, of which as many as possible are found at once."""
    packed = pack([shape], frame.scale)
    mesh = welded_mesh(packed)
    owners, starts, ends = _edges([face.rings for face in shape.faces])
    _, same, uses = np.unique(starts * len(shape.points) + ends, return_inverse=True, return_counts=True)
    faces = set(owners[uses[same] > 1].tolist())
    flawed = np.flatnonzero((mesh.cut.flaws != SOUND) | (mesh.cut.warps > PLANARITY_M))
    if not faces and not len(flawed):
        firsts = mesh.cut.triangle_starts
        of = np.arange(len(shape.faces)).repeat(np.diff(firsts))
        findings = shells.check_shells(
            mesh.points, mesh.triangles, of, firsts[np.array(shell_spans(packed, 0))]
        ).findings
        flawed = of[findings[findings[:, 0] != shells.SOUND, 1:]].ravel()
    # A face is spoilt where it has a corner close to another of its edges, and those belong to its neighbours.
    for face in flawed.tolist():
        own = owners == face
        gaps = _gaps(shape.points, starts[own], ends[own], frame)
        tight = starts[own][gaps <= max(gaps.min(), 2 * SNAP_M)]
        faces |= {face, *owners[np.isin(starts, tight)].tolist()}
    primitives = face_primitives(shape)
    return {primitives[face] for face in faces} or set(primitives)


def _gaps(points: Floats, starts: Ints, ends: Ints, frame: Frame) -> Floats:
    """For the start of each edge, the metres to the nearest edge that does not end there."""
    corners, along = points[starts] * frame.scale, (points[ends] - points[starts]) * frame.scale
    squares, nearest = np.maximum((along * along).sum(axis=1), 1e-12), []
    for some in np.array_split(np.arange(len(starts)), 1 + len(starts) ** 2 // _PAIRS_AT_ONCE):
        offsets = corners[some, None] - corners
        shares = ((offsets * along).sum(axis=2) / squares).clip(0, 1)
        gaps = np.linalg.norm(offsets - shares[..., None] * along, axis=2)
        gaps[(starts[some, None] == starts) | (starts[some, None] == ends)] = np.inf
        nearest.append(gaps.min(axis=1))
    return np.concatenate(nearest)


def _grown(block: Block, wider: float, higher: float) -> Block:
    grown = shapely.polygons(block.ring).buffer(wider, join_style="mitre", mitre_limit=3)
    if grown.geom_type != "Polygon" or grown.interiors:
        grown = shapely.polygons(block.ring)
    ring = shapely.get_coordinates(shapely.orient_polygons(grown))[:-1]
    lift = np.array([0, 0, higher])
    return replace(block, ring=ring, planes=block.planes + lift, apex=None if block.apex is None else block.apex + lift)
