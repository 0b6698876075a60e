"""Roofs whose faces are known from their construction, and noisy surveys of them."""

import numpy as np
from scipy.spatial import HalfspaceIntersection

from citydb.demo import roofs
from citydb.reconstruct.auto import structure
from citydb.reconstruct.contacts import chains, free_edges, signed_area
from citydb.reconstruct.preprocessing import prepare
from citydb.reconstruct.roof import Roof, UnitInput
from citydb.reconstruct.unit import build_units

NOISE = np.array([0.05, 0.05, 0.08])
HOUSES = {
    "flat": roofs.flat(10, 6),
    "lean-to": roofs.flat(10, 6, 2),
    "gable": roofs.gable(12, 8, 3),
    "hip": roofs.hip(14, 8, 3),
    "half hip": roofs.half_hip(14, 9, 4),
    "mansard": roofs.mansard(16, 10, 5),
    "L": roofs.l_plan(18, 15, 3),
    "T": roofs.t_plan(20, 14, 3),
    "saw tooth": roofs.saw_tooth(30, 12, 2),
    "pyramid": roofs.spire(6, 4, 4),
    "spire": roofs.spire(4, 9, 8),
}


def roof_of(*faces):
    """Each face is a ring of x, y, z, or a list of rings. Equal points are shared."""
    numbers = {}
    faces = [face if isinstance(face[0][0], tuple) else [face] for face in faces]
    rings = [[[numbers.setdefault(point, len(numbers)) for point in ring] for ring in face] for face in faces]
    return Roof(np.array(list(numbers), float), tuple(tuple(map(tuple, face)) for face in rings))


def level(plan, z=0.0):
    return [(x, y, z) for x, y in plan]


def box(x0, y0, x1, y1, z):
    return level([(x0, y0), (x1, y0), (x1, y1), (x0, y1)], z)


def comb(rng, wings):
    """A hipped range with lower wings to the south, hipped or gabled, of any width and length."""
    eave, faces, x = [(0.0, 0.0, 0.0)], [], 5.0
    for _ in range(wings):
        half, length = rng.uniform(1.5, 3.5), rng.uniform(4.5, 9)
        left, top = x + rng.uniform(1, 4), 0.7 * half
        right = x = left + 2 * half
        inset = half * rng.integers(2)
        a, b, c, d = (left, 0.0, 0.0), (left, -length, 0.0), (right, -length, 0.0), (right, 0.0, 0.0)
        joint, end = (left + half, half, top), (left + half, inset - length, top)
        faces += [[a, b, end, joint], [c, d, joint, end]] + ([[b, c, end]] if inset else [])
        eave += [a, joint, d]
    a, b, c, d = box(0.0, 0.0, x + 6, 10.0, 0.0)
    west, east = (5.0, 5.0, 3.5), (x + 1, 5.0, 3.5)
    return roof_of([*eave, b, east, west], [b, c, east], [c, d, west, east], [d, a, west], *faces)


def convex_hip(rng, sides):
    """A plane rises from each side of a convex plan, at a pitch of its own; None if that leaves a tiny edge."""
    angles = (np.arange(sides) + rng.uniform(-0.2, 0.2, sides)) * 2 * np.pi / sides
    normals, pitches = np.column_stack([np.cos(angles), np.sin(angles)]), rng.uniform(0.5, 1.0, sides)
    reach = np.hypot(*(normals * (13, 8)).T)
    planes = np.column_stack([normals * pitches[:, None], np.ones(sides), -reach * pitches])
    points = HalfspaceIntersection(np.vstack([planes, (0, 0, -1, 0)]), np.array([0, 0, 0.1])).intersections
    apart = np.linalg.norm(points[:, None, :2] - points[:, :2], axis=2) + np.eye(len(points))
    faces = []
    for plane in planes:
        corners = points[np.abs(points @ plane[:3] + plane[3]) < 1e-9]
        east, north, _ = (corners - corners.mean(axis=0)).T
        faces.append([tuple(corner) for corner in corners[np.argsort(np.arctan2(north, east))]])
    return roof_of(*faces) if apart.min() > 0.9 else None


def battlements(rng, bays):
    """The plan of a long block with bays on both sides: 8 corners for each bay."""
    south, north, x = [(0.0, 0.0)], [(0.0, 18.0)], 0.0
    for _ in range(bays):
        for side, y, out in ((south, 0.0, -1), (north, 18.0, 1)):
            left, width, depth = x + rng.uniform(2, 4), rng.uniform(2, 4), out * rng.uniform(1, 3)
            side += [(left, y), (left, y + depth), (left + width, y + depth), (left + width, y)]
        x += 9
    return [*south, (x + 2, 0.0), (x + 2, 18.0), *north[::-1]]


def circle(radius, count, start=0.0, end=2 * np.pi):
    return [(radius * np.cos(a), radius * np.sin(a)) for a in np.linspace(start, end, count, endpoint=False)]


def survey(roof, seed=None, *, coded=True, boundary=None, **changes):
    """The unit, and for each of its points the roof's number. A seed turns the roof, adds noise and shuffles."""
    points, rng = roof.points, np.random.default_rng(seed or 0)
    if seed is not None:
        points = roofs.moved(roof, 0, 0, angle=rng.uniform(0, 7)).points + rng.normal(0, NOISE, points.shape)
    order, codes = [], []
    if coded:
        following = dict(list(free_edges(roof.faces)))
        rings = boundary or sorted(chains(following, following), key=lambda ring: -signed_area(roof.points, ring))
        for k, ring in enumerate(rings):
            order += ring
            codes += [f"BP{k + 1}" if k else "BP"] * len(ring)
    others = [point for point in range(len(points)) if point not in order]
    order += others if seed is None else rng.permutation(others).tolist()
    codes += ["IP" if coded else ""] * len(others)
    for name in ("forced", "forbidden"):
        changes[name] = tuple((order.index(a), order.index(b)) for a, b in changes.get(name, ()))
    labels = tuple(f"P{point}." for point in order)
    return UnitInput((points[order] + (85_000, 446_000, 6)).round(3), tuple(codes), labels, 0.0, **changes), order


def face_set(faces, order=None):
    """Faces as sets of directed edges, in the roof's numbers."""
    number = order.__getitem__ if order else int
    return {frozenset((number(r[k - 1]), number(p)) for r in rings for k, p in enumerate(r)) for rings in faces}


def edge_set(faces):
    return {frozenset(edge) for face in faces for edge in face}


def build_unit(unit):
    [result] = build_units([unit])
    return result


def solve(roof, seed=None, engine="auto", **options):
    """The best faces as a `face_set`, and the whole answer."""
    unit, order = survey(roof, seed, **options)
    found = structure(prepare(unit), engine)
    return face_set(found.alternatives[0].faces, order), found
