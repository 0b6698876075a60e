"""Trees as solids: volumes against closed forms, and validity where faces coincide or nearly do."""

import math
from collections import Counter

import numpy as np
import pytest
import shapely
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import ndimage
from scipy.spatial import ConvexHull, HalfspaceIntersection

from citydb.csg.crowding import refuse_crowded
from citydb.csg.evaluation import evaluate
from citydb.csg.notation import parse_tree
from citydb.errors import ReconstructionError
from citydb.geometry.packed import pack
from citydb.geometry.validity import find_defects
from citydb.model import Frame
from tests.csg.scenes import tan

METRES, FEET = Frame("EPSG:2056", "metres"), Frame("EPSG:2263", "feet", 1200 / 3937, 1200 / 3937)
ORIGIN = [2_683_456.7891, 1_248_123.4567, 412.3456]
CHORDS = 0.002
"""The share of a round area that chords of 5 degrees leave out, rounded up."""
ROUNDING_M = 0.0005 * 2**0.5
"""The most by which rounding to the millimetre moves a wall."""


def solid(tree, rotation=0.0, frame=METRES):
    """Checked as it would be stored: valid, and on the millimetre grid."""
    shape = evaluate(parse_tree({"at": ORIGIN, "rotation": rotation, "tree": tree}), frame)
    assert find_defects(pack([shape], frame.scale)) == [None]
    assert (shape.points == shape.points.round(3)).all()
    return shape


def volume(shape, frame=METRES):
    points = (shape.points - shape.points[0]) * frame.scale
    rings = [points[list(ring)] for face in shape.faces for ring in face.rings]
    return sum(np.cross(ring, np.roll(ring, -1, axis=0)).sum(axis=0) @ ring[0] for ring in rings) / 6


def kinds(shape):
    return Counter(face.kind for face in shape.faces)


def box(length, width, height, *at, **more):
    return {"type": "box", "length": length, "width": width, "height": height, "at": at or (0, 0), **more}


def op(name, *operands):
    return {"type": name, "of": operands}


def forms(long, w, h, s):
    """Each primitive's parameters beside `height`, and its volume."""
    t, r, walls, plan = tan(s), w / 2, long * w * h, {"length": long, "width": w}
    rise, knee = t * w / 2, w / 4
    gable = walls + long * w * rise / 2
    # A mansard is a frustum with a hip roof on it.
    run = knee / tan(70)
    a, b = long - 2 * run, w - 2 * run
    frustum = knee / 6 * (long * w + a * b + (long + a) * (w + b))
    arc = (knee**2 + r**2) / (2 * knee)
    angle = 2 * math.asin(r / arc)
    return {
        "box": (plan, walls),
        "flat": (plan, walls),
        "wedge": (plan, walls / 2),
        "pyramid": (plan, walls / 3),
        "prism": (plan | {"apex": s / 10}, walls / 2),
        "cylinder": ({"radius": r}, math.pi * r * r * h),
        "cone": ({"radius": r}, math.pi * r * r * h / 3),
        "pent": (plan | {"slope": s}, walls + long * w * t * w / 2),
        "gable": (plan | {"rise": rise, "ridge_offset": w / 5}, gable),
        "hip": (plan | {"slope": s}, walls + w * rise * (3 * long - w) / 6),
        "half_hip": (plan | {"slope": s, "hip_height": rise / 2}, gable - 2 * (w / 2 * rise / 4) * (w / 4) / 3),
        "mansard": (
            plan | {"slope": 70, "knee": knee, "upper_slope": s / 2},
            walls + frustum + b * tan(s / 2) * b / 2 * (3 * a - b) / 6,
        ),
        "barrel": (plan | {"rise": knee}, walls + long * arc**2 * (angle - math.sin(angle)) / 2),
    }


@pytest.mark.parametrize("kind", forms(2, 1, 1, 30))
@settings(max_examples=12)
@given(st.floats(3, 30), st.floats(1, 3), st.floats(2, 40), st.floats(10, 65), st.floats(-180, 180), st.booleans())
def test_primitives_have_their_volumes(kind, width, ratio, height, slope, rotation, in_feet):
    parameters, expected = forms(width * ratio, width, height, slope)[kind]
    frame = FEET if in_feet else METRES
    shape = solid({"type": kind, "height": height, **parameters}, rotation, frame)
    # Rounding moves each face by up to a millimetre.
    assert volume(shape, frame) == approx(expected, rel=0.001 + CHORDS * (kind in ("cylinder", "cone", "barrel")))


@pytest.mark.parametrize(
    ("plan", "area"),
    [
        ({"radius": 10, "sweep": 90, "start": 20}, 25 * math.pi),
        ({"radius": 10, "sweep": 270, "inner_radius": 6}, 48 * math.pi),
        ({"points": [[0, 0], [0, 9], [4, 9], [4, 3], [10, 3], [10, 0], [0, 0]]}, 54),
        ({"points": [[0, 0], [10, 0, 180], [10, 8], [0, 8, -90]]}, 80 + 8 * math.pi - 16 * (math.pi / 2 - 1)),
    ],
)
def test_shapes_have_their_areas(plan, area):
    assert volume(solid({"type": "prism", "height": 5, **plan}, 33)) == approx(5 * area, rel=CHORDS)


STEPS = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
CORNERS = st.tuples(*[st.integers(0, 3)] * 3, *[st.integers(1, 3)] * 3)
OPERATIONS = st.sampled_from(["union", "union", "difference", "intersection"])
LATTICE_TREES = st.recursive(
    CORNERS, lambda inner: st.tuples(OPERATIONS, st.lists(inner, min_size=2, max_size=3)), max_leaves=7
)


def on_lattice(tree, blur):
    """Boxes of whole cubes of 4 m, each off by up to `blur`; and the cubes that the result has."""
    if len(tree) == 2:
        nodes, cubes = zip(*(on_lattice(each, blur) for each in tree[1]), strict=True)
        combine = {"union": set.union, "difference": set.difference, "intersection": set.intersection}[tree[0]]
        return op(tree[0], *nodes), combine(*cubes)
    x, y, z, a, b, c = 4 * np.array(tree) + np.random.default_rng(tree).uniform(-blur, blur, 6)
    cubes = {tuple(np.add(cube, tree[:3])) for cube in np.ndindex(*tree[3:])}
    return box(a, b, c, x + a / 2, y + b / 2, z), cubes


def only_touch(cubes):
    """Whether, about any corner, the cubes or the spaces between them meet in less than a side."""
    filled = np.zeros((8, 8, 8), bool)
    filled[tuple(np.array(list(cubes)).T + 1)] = True
    corners = np.unique(np.lib.stride_tricks.sliding_window_view(filled, (2, 2, 2)).reshape(-1, 2, 2, 2), axis=0)
    return any(ndimage.label(each)[1] > 1 for corner in corners for each in (corner, ~corner))


@settings(max_examples=120)
@given(LATTICE_TREES, st.sampled_from([0, 1e-9, 0.0005]), st.sampled_from([0, 30, 17.123]))
def test_booleans_of_boxes_whose_faces_coincide(tree, blur, rotation):
    node, cubes = on_lattice(tree, blur)
    if cubes:
        sides = sum(tuple(np.add(cube, step)) not in cubes for cube in cubes for step in STEPS)
        # Faces move by rounding and by the blur, and by up to 20 mm more where cubes only touch.
        moved = ROUNDING_M + 2 * blur + 0.02 * only_touch(cubes)
        assert volume(solid(node, rotation)) == approx(64 * len(cubes), abs=min(16 * sides * moved, 0.64 * len(cubes)))
    else:
        with pytest.raises(ReconstructionError, match="empty"):
            solid(node, rotation)


@settings(max_examples=20)
@given(st.floats(4, 12), st.floats(-5, 5), st.floats(-180, 180))
def test_booleans_of_prisms_have_the_volumes_of_their_plans(radius, shift, turn):
    # Where the disc just touches a side of the bar, the exact result is no valid solid.
    aside = math.cos(math.radians(turn)) - shift * math.sin(math.radians(turn))
    assume(min(abs(radius - abs(aside + side)) for side in (-3, 3)) > 0.05)
    disc = shapely.Point(shift, 1).buffer(radius, 200)
    bar = shapely.affinity.rotate(shapely.box(-20, -3, 20, 3), turn, (0, 0))
    operands = box(40, 6, 10, rotation=turn), {"type": "cylinder", "radius": radius, "height": 10, "at": [shift, 1]}
    for name in ("union", "difference", "intersection"):
        assert volume(solid(op(name, *operands))) == approx(10 * getattr(bar, name)(disc).area, rel=2 * CHORDS)


class Micrometres(Frame):
    """Rounds so finely that nothing but the Boolean operation is measured."""

    decimals = 6


def hip_roof(random):
    """A hip-roofed house in any position that holds (0, 0, 3); and its sides, as Qhull takes half-spaces."""
    length, width, height, slope, rotation, *at = random.uniform(
        (14, 8, 4, 20, -180, -2, -2, -1), (25, 13, 7, 60, 180, 2, 2, 1)
    ).tolist()
    sides = [(0, 0, -1, at[2])]
    for quarter, half in enumerate((length / 2, width / 2) * 2):
        out = np.array([f(math.radians(rotation + 90 * quarter)) for f in (math.cos, math.sin)])
        wall = -half - out @ at[:2]
        sides += [(*out, 0, wall), (*out * tan(slope), 1, wall * tan(slope) - height - at[2])]
    return box(length, width, height, *at, type="hip", slope=slope, rotation=rotation), sides


@pytest.mark.parametrize("seed", range(10))
def test_booleans_of_pitched_roofs_have_the_volumes_that_qhull_gives(seed):
    def common(*sides):
        return ConvexHull(HalfspaceIntersection(np.vstack(sides), np.array([0.0, 0, 3])).intersections).volume

    random = np.random.default_rng(seed)
    (one, a), (other, b), (third, c) = (hip_roof(random) for _ in range(3))
    for tree, expected in (
        (op("intersection", one, other), common(a, b)),
        (op("union", one, other), common(a) + common(b) - common(a, b)),
        (op("difference", one, other, third), common(a) - common(a, b) - common(a, c) + common(a, b, c)),
    ):
        shape = evaluate(parse_tree({"at": ORIGIN, "rotation": 31, "tree": tree}), Micrometres(METRES.crs, ""))
        assert volume(shape) == approx(expected, abs=1e-6 * common(a))


def test_what_only_touches_is_joined_by_millimetres():
    at_an_edge = solid(op("union", box(10, 10, 10), box(4, 4, 10, 7, 7)), 20)
    assert (at_an_edge.type, volume(at_an_edge)) == ("Solid", approx(1160, abs=2))
    cut = {"type": "cylinder", "radius": 5, "height": 10}
    assert volume(solid(op("difference", box(20, 10, 10), cut))) == approx(2000 - 250 * math.pi, rel=0.005)


def test_crossing_gables_and_crossing_vaults():
    gable = {"type": "gable", "length": 20, "width": 8, "height": 0, "rise": 3}
    assert volume(solid(op("union", gable, gable | {"rotation": 90}), 12)) == approx(2 * 240 - 64, rel=1e-3)
    vault = {"type": "barrel", "length": 20, "width": 8, "height": 0, "rise": 4}
    half_steinmetz = 8 * 4**3 / 3
    assert volume(solid(op("intersection", vault, vault | {"rotation": 90}))) == approx(half_steinmetz, rel=2 * CHORDS)


@pytest.mark.parametrize("blur", [0, 0.0004, 0.002, 0.008])
@settings(max_examples=10)
@given(st.randoms(use_true_random=True))
def test_any_primitives_that_nearly_touch_give_a_valid_solid(blur, random):
    def near(*values):
        return random.choice(values) + random.uniform(-blur, blur)

    def primitive():
        kind, (parameters, _) = random.choice(list(forms(near(8, 12), near(4, 8), 1, near(45)).items()))
        at = [near(-4, 0, 4), near(-4, 0, 4), near(0, 0, 4)]
        return {"type": kind, "height": near(4, 8), "at": at, "rotation": near(0, 90, 45), **parameters}

    tree = op("difference", op("union", box(30, 4, 2), *(primitive() for _ in range(4))), primitive())
    assert volume(solid(tree, random.uniform(0, 90))) > 0


@pytest.mark.parametrize("gap", [0, 1e-7, 0.0004, -0.0004, 0.002])
def test_boxes_side_by_side_are_one_box(gap):
    shape = solid(op("union", box(10, 6, 5), box(4, 6, 5 + gap, 7 + gap, 0)), 27)
    assert (shape.type, len(shape.points), kinds(shape)) == ("Solid", 8, {"wall": 4, "roof": 1, "ground": 1})


def test_faces_have_their_kind_and_their_primitive():
    house = {"name": "house", "type": "gable", "length": 20, "width": 10, "height": 6, "slope": 40}
    cuts = (
        box(3, 12, 3, -6, 0, name="passage"),
        box(4, 2, 30, 4, 2.5, name="well"),
        box(2, 2, 2, 0, -2, 1, name="vault"),
    )
    shape = solid(op("difference", house, *cuts), 50)
    assert Counter((shape.surfaces[face.surface]["primitive"], face.kind) for face in shape.faces) == {
        ("house", "roof"): 2,
        ("house", "wall"): 4,
        ("house", "ground"): 2,
        ("passage", "wall"): 2,
        ("passage", "outer_ceiling"): 1,
        ("well", "wall"): 4,
        ("vault", "interior_wall"): 4,
        ("vault", "floor"): 1,
        ("vault", "ceiling"): 1,
    }
    assert sorted(face.kind for face in shape.faces if len(face.rings) == 2) == ["ground", "roof"]


def test_placements_add_up_down_the_tree():
    shape = solid(op("union", box(2, 2, 2, 10, 0, 1)) | {"at": [0, 5, 2], "rotation": 90}, 90)
    assert shape.points.mean(axis=0) - ORIGIN == approx([-15, 0, 4], abs=0.001)


def test_separate_bodies_are_separate_solids():
    assert solid(op("union", box(2, 2, 2), box(2, 2, 2, 5, 0))).type == "MultiSolid"


def many_boxes(*sizes):
    boxes = [{"type": "box", "length": a, "width": b, "height": 3, "at": at, "rotation": r} for a, b, at, r in sizes]
    return parse_tree({"at": [85_000, 447_000, 0], "tree": {"type": "union", "of": boxes}})


def test_a_tree_whose_solid_would_be_huge_fails_before_it_is_evaluated():
    def lattice(bars, second_floor=0):
        along = ((2 * bars, 1, [bars, 2 * n + 0.7, 0], 0) for n in range(bars))
        return many_boxes(*along, *((1, 2 * bars, [2 * n + 0.7, bars, second_floor], 0) for n in range(bars)))

    # Two bars cross in four places: 111 each way in 49,284, and 112 in 50,176.
    refuse_crowded(list(lattice(111).blocks().values()))
    refuse_crowded(list(lattice(112, second_floor=4).blocks().values()))
    for bars in 112, 2400:
        with pytest.raises(ReconstructionError, match="cross more than 50,000 times"):
            evaluate(lattice(bars), METRES)
    with pytest.raises(ReconstructionError, match="beside or over each other"):
        evaluate(many_boxes(*((n, n, [0, 0, 0], 45) for n in range(1, 4000))), METRES)
