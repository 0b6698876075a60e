from dataclasses import replace

import numpy as np
import pytest

from citydb.demo import roofs
from citydb.demo.fieldwork import in_order
from citydb.geometry.packed import pack
from citydb.geometry.validity import find_defects
from citydb.reconstruct import unit as unit_module
from citydb.reconstruct.preprocessing import MAX_POINTS, prepare
from citydb.reconstruct.roof import UnitInput
from citydb.reconstruct.unit import build_units
from citydb.survey import Sigma
from tests.bodies import volumes
from tests.known_roofs import build_unit

FAR = np.array([85_000.0, 446_000.0, 0.0])
GABLE = [(0, 0, 5), (10, 0, 5), (10, 4, 8), (10, 8, 5), (0, 8, 5), (0, 4, 8)]
GABLE_VOLUME = 80 * 5 + 80 * 1.5
SQUARE = [(0, 0, 5), (10, 0, 5), (10, 10, 5), (0, 10, 5)]


def unit(boundary, interior=(), court=(), **changes):
    points = np.array([*boundary, *interior, *court], float).reshape(-1, 3) + FAR
    codes = ("BP",) * len(boundary) + ("IP",) * len(interior) + ("BP2",) * len(court)
    labels = tuple(f"P{k}" for k in range(len(points)))
    return replace(UnitInput(points, codes, labels, 0.0, engine="relaxation"), **changes)


def volume(result):
    return float(volumes(pack([result.shape]))[0])


def corner_sets(faces):
    return {frozenset(point for ring in rings for point in ring) for rings in faces}


ROOFS = {
    "lean-to": roofs.flat(10, 6, 2),
    "gable": roofs.gable(12, 8, 3),
    "short gable": roofs.gable(5, 12, 5),
    "hip": roofs.hip(14, 8, 3),
    "half hip": roofs.half_hip(15, 10, 4),
    "mansard": roofs.mansard(20, 12, 5),
    "L": roofs.l_plan(16, 13, 3),
    "T, with a concave face": roofs.t_plan(16, 13, 4),
    "courtyard": roofs.courtyard(40, 36, 4),
    "saw-tooth": roofs.saw_tooth(40, 20, 3),
    "pyramid": roofs.spire(6, 4, 4),
    "spire": roofs.spire(3, 12, 8),
}


@pytest.mark.parametrize("name", ROOFS)
def test_relaxation_finds_the_faces_of_noisy_roofs(name):
    rng = np.random.default_rng(1)
    order, codes = in_order(ROOFS[name])
    true = roofs.moved(ROOFS[name], *FAR[:2], 6, 0.7).points[order]
    expected = {frozenset(map(order.index, corners)) for corners in corner_sets(ROOFS[name].faces)}
    surveys = [true + rng.normal(0, [0.05, 0.05, 0.08], true.shape) for _ in range(6)]
    results = build_units([UnitInput(points, tuple(codes), (), 0.0, engine="relaxation") for points in surveys])
    assert {(result.status, result.engine) for result in results} == {("ok", "relaxation")}
    assert [corner_sets(result.alternatives[0].faces) for result in results] == [expected] * 6


def test_a_face_may_consist_of_interior_points_only():
    top = [(2, 2, 8), (8, 8, 8), (8, 2, 8), (2, 8, 8)]
    result = build_unit(unit(SQUARE, top))
    assert frozenset({4, 5, 6, 7}) in corner_sets(result.alternatives[0].faces)
    assert volume(result) == pytest.approx(500 + (100 + 36 + 60))


def test_forced_and_forbidden_edges_steer_the_relaxation():
    warped = [(0, 0, 5), (10, 0, 7), (10, 10, 5), (0, 10, 7)]
    valley, ridge = {frozenset({0, 1, 2}), frozenset({0, 2, 3})}, {frozenset({0, 1, 3}), frozenset({1, 2, 3})}
    for changes, expected in (
        ({"forced": ((0, 2),)}, valley),
        ({"forced": ((3, 1),)}, ridge),
        ({"forbidden": ((0, 2),)}, ridge),
        ({"forbidden": ((1, 3),)}, valley),
    ):
        assert corner_sets(build_unit(unit(warped, **changes)).alternatives[0].faces) == expected
    assert "forced and forbidden" in build_unit(unit(warped, forbidden=((0, 2), (1, 3)))).reason
    assert "forced and forbidden" in build_unit(unit(warped, forced=((0, 2), (1, 3)))).reason


@pytest.mark.parametrize("engine", ["relaxation", "auto"])
@pytest.mark.parametrize(
    ("boundary", "interior"),
    [
        (GABLE[::-1], []),
        (GABLE[2:] + GABLE[:2], []),
        ([*GABLE, GABLE[0]], []),
        (GABLE + GABLE[:2], []),
        ([*GABLE[:2], (10.04, 0.03, 5.05), *GABLE[2:]], []),
        (GABLE, [GABLE[2], GABLE[2]]),
        ([GABLE[k] for k in (0, 1, 3, 4)], [(10.05, 4, 8), (0.05, 4, 8)]),
        (GABLE, [(5, 2, 6.5)]),
    ],
    ids=["clockwise", "other start", "closed", "overrun", "twice", "interior twice", "tops as IP", "check point"],
)
def test_every_way_of_measuring_a_gable_gives_that_gable(boundary, interior, engine):
    result = build_unit(unit(boundary, interior, engine=engine))
    assert (result.status, len(result.shape.faces), len(result.shape.points)) == ("ok", 7, 10)
    assert volume(result) == pytest.approx(GABLE_VOLUME, rel=0.005)
    assert result.residuals.shape == (len(boundary) + len(interior), 3)
    assert np.abs(result.residuals).max() < 0.06


def test_a_corner_measured_twice_takes_the_mean():
    prepared = prepare(unit([*SQUARE, (0.1, 0, 5.1)]))
    assert prepared.boundary == ((0, 1, 2, 3),)
    assert prepared.points[0] + prepared.origin - FAR == pytest.approx([0.05, 0, 5.05])


@pytest.mark.parametrize("turn", [1, -1])
def test_a_courtyard_may_be_measured_either_way(turn):
    court = [(3, 3, 5), (7, 3, 5), (7, 7, 5), (3, 7, 5)][::turn]
    assert volume(build_unit(unit(SQUARE, court=court))) == pytest.approx(84 * 5)


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        (
            unit([SQUARE[k] for k in (0, 1, 3, 2)]),
            "crosses itself: the edge from P1 to P2 meets the edge from P3 to P0",
        ),
        (unit(SQUARE[:2]), "at least 3 points"),
        (unit([SQUARE[0]] * 4), "at least 3 points"),
        (unit([]), "no points"),
        (unit([(k, k, 5) for k in range(5)]), "on one line"),
        (unit([*SQUARE, (np.nan, 5, 5)]), "P4 has a coordinate that is not a number"),
        (unit([*SQUARE, (800_000, 5, 5)]), "P4 is 799.99 km from the others"),
        (unit([(0, 0, 5)] * (MAX_POINTS + 1)), "the limit is 5,000"),
        (unit(SQUARE, codes=("BP", "BP", "XY", "BP")), "P2 has the code 'XY'"),
        (unit([], court=SQUARE), "no outer boundary"),
        (unit(SQUARE, court=[(8, 8, 5), (12, 8, 5), (12, 12, 5)]), "courtyard is not wholly inside"),
        (unit([], SQUARE), "needs boundary points"),
        (unit([*SQUARE[:2], (10, 0, 9), (10, 10, 9), (0, 10, 9), (0, 10, 5)]), "height step at P1 and P2"),
        (unit(GABLE, ground=6.0), "the ground (6.00 m) is not below the lowest point of the roof (5.00 m)"),
        (unit(SQUARE, chosen=(((0, 1, 9),),)), "choose again"),
        (unit(SQUARE, chosen=(((0, 2, 1, 3),),)), "no valid solid"),
    ],
)
def test_what_cannot_be_built_fails_with_its_cause(given, reason):
    result = build_unit(given)
    assert (result.status, result.shape) == ("failed", None)
    assert reason in result.reason


def test_an_interior_point_outside_is_left_out_and_named():
    result = build_unit(unit(GABLE, [(15, 4, 8)]))
    assert (result.status, volume(result)) == ("review", pytest.approx(GABLE_VOLUME))
    assert "outside the boundary: interior P6" in result.reason


def test_without_ground_a_unit_waits_with_its_structure():
    result = build_unit(unit(GABLE, ground=None))
    assert (result.status, result.shape, len(result.alternatives[0].faces)) == ("review", None, 2)
    assert result.reason.startswith("waiting for ground")


def test_chosen_faces_are_built_without_doubt():
    chosen = (((0, 1, 2),), ((0, 2, 3),))
    result = build_unit(unit(SQUARE, [(50, 50, 5)], chosen=chosen, engine="auto"))
    assert (result.status, result.alternatives[0].faces) == ("ok", chosen)
    assert sum(face.kind == "roof" for face in result.shape.faces) == 2


def test_a_blunder_is_named_once_and_the_house_is_built_true():
    result = build_unit(unit([(0, 0, 3.7), *GABLE[1:]], engine="auto"))
    assert (result.status, result.reason.count("P0")) == ("review", 1)
    assert "1.30 m too low" in result.reason
    assert volume(result) == pytest.approx(GABLE_VOLUME, rel=1e-3)


def test_an_accuracy_may_be_given_in_whole_numbers():
    tall = [(4 * x, 4 * y, 4 * z) for x, y, z in [(0, 0, 12), *GABLE[1:]]]
    faces = (((0, 1, 2, 5),), ((5, 2, 3, 4),))
    result = build_unit(unit(tall, chosen=faces, sigma=Sigma(1, 1)))
    assert result.status == "ok"
    assert volume(result) == pytest.approx(4**3 * GABLE_VOLUME, rel=1e-3)


def test_a_fault_in_an_engine_costs_only_its_unit(monkeypatch):
    monkeypatch.setattr(unit_module, "relax", lambda prepared: 1 / 0)
    broken, sound = build_units([unit(GABLE), unit(GABLE, engine="auto")])
    assert (broken.status, sound.status) == ("failed", "ok")
    assert "internal error (ZeroDivisionError" in broken.reason


@pytest.mark.parametrize("kind", ["building", "road", "bridge", "tree", "ship"])
def test_random_points_give_a_valid_shape_or_a_reason_whatever_the_batch(kind):
    rng, units = np.random.default_rng(2), []
    for _ in range(40):
        angles = np.sort(rng.uniform(0, 2 * np.pi, rng.integers(1, 9)))
        radii = rng.choice([0.3, 5, 8], len(angles))
        ring = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), rng.choice([5, 5, 9], len(angles))])
        inner = rng.uniform([-3, -3, 4], [3, 3, 12], (rng.integers(4), 3))
        units.append(unit(ring.round(rng.choice([0, 3])), inner.round(), kind=kind))
    results = build_units(units)
    assert not [result.reason for result in results if "internal" in (result.reason or "")]
    assert all((result.shape is None) == (result.status == "failed") for result in results)
    assert set(find_defects(pack([result.shape for result in results if result.shape]))) == {None}
    for given, result in list(zip(units, results, strict=True))[::4]:
        alone = build_unit(given)
        assert alone.reason == result.reason
        assert alone.shape is None or np.array_equal(alone.shape.points, result.shape.points)


def plan_area(shape):
    rings = [shape.points[list(ring)] - FAR for face in shape.faces for ring in face.rings]
    return sum(np.cross(ring, np.roll(ring, -1, axis=0))[:, 2].sum() for ring in rings) / 2


def test_a_road_over_a_hill_passes_through_its_points_and_needs_no_ground():
    side = [(x, 0, 3 * np.sin(x / 20)) for x in range(0, 61, 10)]
    crown = [(x, 4, z + 0.3) for x, _, z in side[1:-1]]
    given = unit(side + [(x, 8, z) for x, _, z in side[::-1]], crown, kind="Roads", ground=None)
    result = build_unit(given)
    assert (result.status, result.type, result.shape.type) == ("ok", "Road", "MultiSurface")
    assert {face.kind for face in result.shape.faces} == {"traffic"}
    assert result.shape.points == pytest.approx(given.points, abs=0.001)
    assert plan_area(result.shape) == pytest.approx(480)


@pytest.mark.parametrize(
    ("boundary", "interior", "lost"),
    [(SQUARE, [(0, 0, 7)], "P4"), ([*SQUARE[:2], (10, 0, 7), (20, 5, 7), *SQUARE[2:]], [], "P1")],
    ids=["interior", "step in the outline"],
)
def test_a_surface_names_the_point_that_it_cannot_pass_through(boundary, interior, lost):
    result = build_unit(unit(boundary, interior, kind="road"))
    assert (result.status, result.reason) == ("review", f"left out for lying above or below another point: {lost}")


def test_a_lake_is_one_level_face_round_its_island():
    shore = [(0, 0, 2.05), (30, 2, 1.95), (35, 20, 2.04), (3, 25, 1.96)]
    result = build_unit(unit(shore, court=[(10, 10, 2), (15, 10, 2), (12, 15, 2)], kind="lake"))
    assert (result.type, [(len(face.rings), face.kind) for face in result.shape.faces]) == ("WaterBody", [(2, "water")])
    assert set(result.shape.points[:, 2]) == {2.0}


def test_an_area_without_codes_is_outlined_in_its_order_or_else_doubted():
    in_turn, jumbled = (unit([SQUARE[k] for k in order], kind="parking") for order in ((0, 1, 2, 3), (0, 2, 1, 3)))
    results = build_units([replace(given, codes=("",) * 4) for given in (in_turn, jumbled)])
    assert [(r.status, plan_area(r.shape)) for r in results] == [("ok", 100), ("review", 100)]


def test_a_bridge_is_a_deck_above_the_ground():
    deck = [(0, 0, 5), (10, 0, 7), (20, 0, 5), (20, 6, 5), (10, 6, 7), (0, 6, 5)]
    result = build_unit(unit(deck, kind="bridge"))
    assert (result.type, result.shape.type, volume(result)) == ("Bridge", "Solid", pytest.approx(120))
    assert result.shape.points[:, 2].min() == 4


def test_a_tree_reaches_from_the_ground_to_its_top_and_out_to_its_rim():
    rim = [(4, 0, 8), (0, 4, 8), (-4, 0, 8), (0, -4, 8)]
    result = build_unit(unit(rim, [(0, 0, 14)], kind="tree", ground=2.0))
    assert result.type == "SolitaryVegetationObject"
    assert (result.shape.points.min(axis=0) - FAR).tolist() == [-4, -4, 2]
    assert (result.shape.points.max(axis=0) - FAR).tolist() == [4, 4, 14]
    assert build_unit(unit([(0, 0, 14)], kind="tree")).status == "ok"
    assert build_unit(unit([(0, 0, 14)], kind="tree", ground=None)).reason.startswith("waiting for ground")
    assert "measure its top" in build_unit(unit([(0, 0, 0)], kind="tree")).reason


def test_a_polyline_keeps_its_order_and_may_close_or_cross():
    path = [(0, 0, 1), (5, 5, 2), (5, 5, 2), (5, 0, 1), (0, 5, 1), (0, 0, 1)]
    result = build_unit(unit(path, kind="polyline", ground=None))
    assert (result.shape.type, result.shape.faces[0].rings) == ("MultiLineString", ((0, 1, 2, 3, 0),))


@pytest.mark.parametrize(
    ("points", "ground", "shape"),
    [
        (GABLE, 0.0, "Solid"),
        (SQUARE, 5.0, "MultiSurface"),
        (SQUARE[:2], 0.0, "MultiLineString"),
        (SQUARE[:1], 0.0, "MultiPoint"),
    ],
)
def test_any_other_word_makes_a_generic_object(points, ground, shape):
    result = build_unit(unit(points, kind="ship", ground=ground))
    assert (result.status, result.type, result.shape.type) == ("ok", "GenericCityObject", shape)
    assert {face.kind for face in result.shape.faces} == {"unknown"}
