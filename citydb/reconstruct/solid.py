"""Walls and ground for a roof.

1. Split free edges where they touch or cross, so that each has either a partner or open air beside it.
2. Divide the faces into solids: pieces that share no edge in plan, and faces that would pinch a solid.
3. Hang a wall from each free edge, down to its partner or to the ground, and join walls that are in line.
4. Close each solid with a ground face, which has a hole for each courtyard.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from math import hypot

import numpy as np

from citydb.errors import ReconstructionError
from citydb.model import Face, Ring, Rings, Shape
from citydb.reconstruct.contacts import EXACT, Coordinates, along_and_off, chains, signed_area, straight_runs
from citydb.reconstruct.roof import Roof
from citydb.reconstruct.steps import GROUND, SteppedRoof, Wall

LOD = "2.2"

LOWEST_WALL = 0.01
"""Metres that every roof point must be above the ground."""

_PARTING = 0.01  # m: how far a face is drawn back from a corner at which it touches itself


class GroundError(ReconstructionError):
    """The ground is not below the roof."""


def build_solid(roof: Roof, ground: float) -> Shape:
    """A Solid, or a MultiSolid, in whole millimetres. The faces must be plane, and touch exactly or not at all."""
    roof = roof.trimmed()
    if not len(roof.points):
        raise ReconstructionError("the roof has no faces")
    xyz = roof.points.round(3).tolist()
    ground, lowest = round(ground, 3), min(point[2] for point in xyz)
    if lowest < ground + LOWEST_WALL:
        raise GroundError(
            f"the ground ({ground:.2f} m) is not below the lowest point of the roof ({lowest:.2f} m): "
            "check the heights, or measure a ground point for this building"
        )

    stepped = SteppedRoof(xyz, roof.faces)
    built: list[Face] = []
    for solid, (members, walls) in enumerate(_solids(stepped)):
        built += [Face(stepped.faces[number], "roof", solid) for number in members]
        built += _Shell(stepped, members, walls, ground).faces(solid)
    if stepped.stepped or built[-1].solid:
        return _compact(stepped.xyz, built)
    return Shape("Solid", LOD, np.array(stepped.xyz), tuple(built))


def _compact(xyz: Coordinates, faces: list[Face]) -> Shape:
    """The shape with one point for each position in use."""
    numbers: dict[tuple[float, ...], int] = {}

    def renumber(ring: Ring) -> Ring:
        return tuple(numbers.setdefault(tuple(xyz[point]), len(numbers)) for point in ring)

    renumbered = tuple(face._replace(rings=tuple(map(renumber, face.rings))) for face in faces)
    return Shape("MultiSolid" if faces[-1].solid else "Solid", LOD, np.array(list(numbers)), renumbered)


def _solids(roof: SteppedRoof) -> Iterator[tuple[list[int], list[Wall]]]:
    """The faces and walls of each solid."""
    todo = _pieces(roof, list(range(len(roof.faces))))[::-1]
    while todo:
        members = todo.pop()
        walls = roof.walls(members)
        pinching = _pinching_faces(roof, walls)
        if pinching and len(members) == 1:
            _part_corners(roof, members[0])
            yield members, roof.walls(members)
        elif pinching:
            if len(pinching) == len(members):
                pinching = set(members[::2])
            todo += _pieces(roof, sorted(pinching)) + _pieces(roof, [k for k in members if k not in pinching])
        else:
            yield members, walls


def _pieces(roof: SteppedRoof, members: list[int]) -> list[list[int]]:
    """Groups of these faces that hang together by edges in plan."""
    if len(members) == 1:
        return [members]
    node, owners = roof.node, {}
    neighbours = defaultdict(list)
    for face in members:
        for ring in roof.faces[face]:
            for k, point in enumerate(ring):
                a, b = node[ring[k - 1]], node[point]
                owners[a, b] = face
                if (other := owners.get((b, a))) is not None:
                    neighbours[face].append(other)
                    neighbours[other].append(face)
    pieces, seen = [], set()
    for first in members:
        if first not in seen:
            seen.add(first)
            piece = [first]
            for face in piece:
                for other in neighbours[face]:
                    if other not in seen:
                        seen.add(other)
                        piece.append(other)
            pieces.append(sorted(piece))
    return pieces


def _pinching_faces(roof: SteppedRoof, walls: list[Wall]) -> set[int]:
    """One face from each place where two high corners meet diagonally, so that four walls would share an edge."""
    spans = defaultdict(list)
    for wall in walls:
        if wall.top_a != wall.foot_a:
            foot = -float("inf") if wall.foot_a == GROUND else roof.xyz[wall.foot_a][2]
            spans[roof.node[wall.top_a]].append((foot, roof.xyz[wall.top_a][2], wall.face))
    found: set[int] = set()
    for column in spans.values():
        for low, high in pairwise(sorted(column)) if len(column) > 1 else ():
            if high[0] < low[1] and not {low[2], high[2]} & found:
                found.add(min(low[2], high[2], key=lambda face: (sum(map(len, roof.faces[face])), face)))
    return found


def _part_corners(roof: SteppedRoof, face: int) -> None:
    """Where one face touches itself, as when a hole reaches its outline, draw the sharper corner back a little."""
    xyz, rings = roof.xyz, [list(ring) for ring in roof.faces[face]]
    corners = defaultdict(list)
    for r, ring in enumerate(rings):
        for k, point in enumerate(ring):
            arms = np.array([xyz[ring[k - 1]], xyz[ring[(k + 1) % len(ring)]]]) - xyz[point]
            inward = (arms / np.linalg.norm(arms[:, :2], axis=1, keepdims=True)).sum(axis=0)
            corners[roof.node[point]].append((hypot(inward[0], inward[1]), r, k, inward.tolist()))
    for meeting in corners.values():
        for sharpness, r, k, inward in sorted(meeting)[1:]:
            moved = (p + _PARTING * d / (sharpness or 1) for p, d in zip(xyz[rings[r][k]], inward, strict=True))
            x, y, z = moved
            rings[r][k] = roof.add_point(x, y, z)
    roof.faces[face] = tuple(map(tuple, rings))


class _Shell:
    """The walls and the ground face of one solid."""

    def __init__(self, roof: SteppedRoof, members: list[int], walls: list[Wall], ground: float) -> None:
        self.roof, self.walls, self.ground = roof, walls, ground
        self.feet: dict[int, int] = {}
        self.columns: dict[int, set[int]] = defaultdict(set)
        if roof.stepped:
            for point in (point for face in members for ring in roof.faces[face] for point in ring):
                self.columns[roof.node[point]].add(point)

    def faces(self, solid: int) -> list[Face]:
        following: dict[int, int] = {}
        faces = [Face((self._ring(run, following),), "wall", solid) for run in self._runs()]
        return [*faces, Face(self._ground_rings(following), "ground", solid)]

    def _height(self, point: int) -> float:
        return self.ground if point == GROUND else self.roof.xyz[point][2]

    def _runs(self) -> Iterator[list[Wall]]:
        """The walls, in runs that make one plane polygon each."""
        walls, node, xyz, height = self.walls, self.roof.node, self.roof.xyz, self._height
        leaving = defaultdict(list)
        for k, wall in enumerate(walls):
            leaving[node[wall.top_a]].append(k)
        following: dict[int, int] = {}
        for k, wall in enumerate(walls):
            for j in leaving[node[wall.top_b]]:
                after = walls[j]
                along, off = along_and_off(xyz[wall.top_b], xyz[wall.top_a], xyz[after.top_b])
                if abs(off) <= EXACT and 0 < along < 1:
                    top = min(height(wall.top_b), height(after.top_a))
                    if max(height(wall.foot_b), height(after.foot_a)) < top:
                        following[k] = j
        if not following:
            yield from ([wall] for wall in walls)
            return
        for chain in chains(following, range(len(walls))):
            path = [walls[chain[0]].top_a, *(walls[k].top_b for k in chain)]
            for first, last in straight_runs(xyz, path, 2 * EXACT):
                yield [walls[k] for k in chain[first:last]]

    def _foot(self, top: int, foot: int) -> int:
        if foot != GROUND:
            return foot
        roof, node = self.roof, self.roof.node[top]
        if node not in self.feet:
            self.feet[node] = len(roof.xyz)
            roof.xyz.append([roof.xyz[top][0], roof.xyz[top][1], self.ground])
            roof.node.append(node)
        return self.feet[node]

    def _ring(self, run: list[Wall], following: dict[int, int]) -> Ring:
        """Along the foot, up, and back along the top. Notes in `following` how the ground face goes on from there."""
        path: list[int] = []
        start = 0
        for k, wall in enumerate(run):
            grounded = wall.foot_a == GROUND
            if not (grounded and k and run[k - 1].foot_a == GROUND):
                path.append(start := self._foot(wall.top_a, wall.foot_a))
            if not (grounded and k + 1 < len(run) and run[k + 1].foot_a == GROUND):
                path.append(self._foot(wall.top_b, wall.foot_b))
                if grounded:
                    following[path[-1]] = start
        for wall in reversed(run):
            path += wall.top_b, wall.top_a

        ring, node, xyz = [], self.roof.node, self.roof.xyz
        for k, point in enumerate(path):
            before = path[k - 1]
            if before == point:
                continue
            if self.columns and node[before] == node[point]:
                low, high = sorted((xyz[before][2], xyz[point][2]))
                passed = (p for p in self.columns[node[point]] if low < xyz[p][2] < high)
                ring += sorted(passed, key=lambda p: xyz[p][2], reverse=xyz[point][2] == low)
            ring.append(point)
        return tuple(ring)

    def _ground_rings(self, following: dict[int, int]) -> Rings:
        rings = [tuple(chain) for chain in chains(following, following)]
        if not rings:
            raise ReconstructionError("the roof faces overlap and have no outline")
        if len(rings) > 1:
            rings.sort(key=lambda ring: signed_area(self.roof.xyz, ring))
        return tuple(rings)
