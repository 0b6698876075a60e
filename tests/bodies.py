"""Shapes whose measures are known, for the tests of geometry and of formats."""

from dataclasses import replace

import numpy as np

from citydb.geometry.measures import enclosed, integrate
from citydb.model import Face, Frame, Shape

GRID = np.array([2_683_000.0, 5_248_000.0, 400.0])
METRES = Frame("EPSG:7415", "Amersfoort / RD New + NAP height")


def volumes(packed):
    """The volume that each shape encloses, whatever its type; NaN if it encloses none."""
    return np.abs(enclosed(integrate(packed).moments))


def surface(*faces, type="MultiSurface"):
    """Each face is a list of rings of coordinates; no point is shared."""
    points, made = [], []
    for rings in faces:
        numbers = []
        for ring in rings:
            numbers.append(tuple(range(len(points), len(points) + len(ring))))
            points += [(*point, 0)[:3] for point in ring]
        made.append(Face(tuple(numbers)))
    return Shape(type, "2", np.array(points, float).reshape(-1, 3), tuple(made))


def prism(outline, bottom=0.0, top=3.0, holes=()):
    """`outline` is counter-clockwise and the holes clockwise. Faces: ground, roof, then the walls."""
    plan = [point for ring in (outline, *holes) for point in ring]
    count, rings = len(plan), []
    for ring in (outline, *holes):
        start = sum(map(len, rings))
        rings.append(tuple(range(start, start + len(ring))))
    faces = [
        Face(tuple(ring[::-1] for ring in rings), "ground"),
        Face(tuple(tuple(number + count for number in ring) for ring in rings), "roof"),
    ]
    for ring in rings:
        faces += [Face(((a, b, b + count, a + count),), "wall") for a, b in zip(ring, ring[1:] + ring[:1], strict=True)]
    return Shape("Solid", "2", np.array([(x, y, z) for z in (bottom, top) for x, y in plan], float), tuple(faces))


def rectangle(west, south, east, north):
    return [(west, south), (east, south), (east, north), (west, north)]


def box(west=0, south=0, east=4, north=5, bottom=0, top=3):
    return prism(rectangle(west, south, east, north), bottom, top)


def house():
    """10 by 8, eaves at 3 and a ridge along x at 6: 360 m3 under two roofs of 50 m2."""
    points = [(x, y, z) for z in (0, 3) for x, y in rectangle(0, 0, 10, 8)] + [(0, 4, 6), (10, 4, 6)]
    kinds = {
        "ground": [(3, 2, 1, 0)],
        "roof": [(4, 5, 9, 8), (6, 7, 8, 9)],
        "wall": [(0, 1, 5, 4), (1, 2, 6, 9, 5), (2, 3, 7, 6), (3, 0, 4, 8, 7)],
    }
    faces = tuple(Face((ring,), kind) for kind, rings in kinds.items() for ring in rings)
    return Shape("Solid", "2", np.array(points, float), faces)


def star(rng, corners, centre=(0, 0), radii=(4, 10)):
    """A simple, concave, counter-clockwise ring round the centre."""
    angles = (np.arange(corners) + rng.uniform(0.1, 0.9, corners)) * 2 * np.pi / corners
    return (centre + rng.uniform(*radii, (corners, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()


def turned(shape):
    faces = (face._replace(rings=tuple(ring[::-1] for ring in face.rings)) for face in shape.faces)
    return replace(shape, faces=tuple(faces))


def placed(shape, degrees=0.0, at=GRID):
    """Turned counter-clockwise about the vertical, then moved."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return replace(shape, points=shape.points @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) + at)


def combined(shape_type, *parts):
    """One shape of several (shape, solid, shell)."""
    faces, start = [], 0
    for shape, solid, shell in parts:
        for face in shape.faces:
            rings = tuple(tuple(number + start for number in ring) for ring in face.rings)
            faces.append(face._replace(rings=rings, solid=solid, shell=shell))
        start += len(shape.points)
    return Shape(shape_type, "2", np.concatenate([shape.points for shape, _, _ in parts]), tuple(faces))


def terrain(side):
    """A square of side by side cells, two triangles each."""
    x, y = np.meshgrid(np.arange(side + 1.0), np.arange(side + 1.0))
    corners = [row * (side + 1) + column for row in range(side) for column in range(side)]
    rings = [ring for a in corners for ring in ((a, a + 1, a + side + 2), (a, a + side + 2, a + side + 1))]
    points = np.column_stack([x.ravel(), y.ravel(), np.sin(x + 2 * y).ravel().round(3)])
    return Shape("CompositeSurface", "1", points, tuple(Face((ring,)) for ring in rings))
