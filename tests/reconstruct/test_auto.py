from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import shapely

from citydb.demo import roofs
from citydb.errors import ReconstructionError
from citydb.geometry.packed import pack
from citydb.reconstruct.auto import structure
from citydb.reconstruct.contacts import chains, free_edges, signed_area
from citydb.reconstruct.preprocessing import prepare
from citydb.reconstruct.roof import Roof, UnitInput
from tests.bodies import volumes
from tests.known_roofs import (
    HOUSES,
    battlements,
    box,
    build_unit,
    circle,
    comb,
    convex_hip,
    edge_set,
    face_set,
    level,
    roof_of,
    solve,
    survey,
)

both = pytest.mark.parametrize("coded", [True, False], ids=["coded", "unordered"])
engines = pytest.mark.parametrize("engine", ["auto", "select", "delaunay"])


@both
@pytest.mark.parametrize("name", HOUSES)
def test_common_roofs(name, coded):
    roof = HOUSES[name]
    for seed in (None, 1, 2, 3):
        assert solve(roof, seed, coded=coded)[0] == face_set(roof.faces), seed


@both
@pytest.mark.parametrize(("radius", "rise", "sides"), [(3.2, 8, 8), (6, 3, 12), (4.4, 5, 24), (15, 6, 72)])
def test_a_regular_spire_has_all_its_sides_and_no_doubt(radius, rise, sides, coded):
    roof = roofs.spire(radius, rise, sides)
    for seed in (None, 1, 2):
        faces, found = solve(roof, seed, coded=coded)
        assert (faces, found.doubts) == (face_set(roof.faces), ())


def test_a_spire_gives_way_to_a_forced_edge_and_a_wrong_point_is_doubted():
    roof = roofs.spire(4, 6, 8)
    assert solve(roof, 1, forced=[(0, 3)])[0] != face_set(roof.faces)
    roof.points[2, 2] += 1
    assert solve(roof, 1)[1].doubts


def fan(eaves, peak=(0.0, 0.0, 4.0)):
    return [[a, b, peak] for a, b in pairwise(eaves)]


@both
def test_other_roofs_with_their_eaves_on_a_circle_are_not_taken_for_spires(coded):
    apse = roof_of(*fan(level(circle(5, 6, 0, 1.2 * np.pi))))
    square = box(-4.0, -4.0, 4.0, 4.0, 0.0)
    flat_bay = [square[1], (5.5, -1.5, 0.0), (5.5, 1.5, 0.0), square[2]]
    for roof in (apse, roof_of(*fan([*square, square[0]]), flat_bay)):
        for seed in range(1, 5):
            faces, found = solve(roof, seed, coded=coded)
            assert faces == face_set(roof.faces) or found.doubts, seed


@both
def test_a_point_along_an_eave_starts_no_side_of_a_spire(coded):
    eaves = level(circle(4, 8))
    middle = tuple(np.mean([eaves[-1], eaves[0]], axis=0))
    roof = roof_of(*fan(eaves), [eaves[-1], middle, eaves[0], (0.0, 0.0, 4.0)])
    assert solve(roof, coded=coded)[0] == face_set(roof.faces)


@both
def test_a_cone_may_be_measured_at_uneven_steps(coded):
    angles = (np.arange(14) + np.random.default_rng(0).uniform(-0.3, 0.3, 14)) * 2 * np.pi / 14
    eaves = level(zip(6 * np.cos(angles), 6 * np.sin(angles), strict=True))
    roof = roof_of(*fan([*eaves, eaves[0]]))
    faces, found = solve(roof, 1, coded=coded)
    assert (faces, found.doubts) == (face_set(roof.faces), ())


@both
def test_generated_roofs_are_right_or_doubted(coded):
    rng = np.random.default_rng(5)
    made = [comb(rng, 1 + k % 4) for k in range(30)] + [convex_hip(rng, 4 + k % 4) for k in range(50)]
    results = [(*solve(roof, k, coded=coded), roof) for k, roof in enumerate(filter(None, made))]
    wrong = [found for faces, found, roof in results if faces != face_set(roof.faces)]
    assert len(results) > 50
    assert len(wrong) <= (0.02 if coded else 0.08) * len(results)
    assert sum(not found.doubts for found in wrong) <= 0.03 * len(results)
    assert sum(bool(found.doubts) for _, found, _ in results) <= 0.15 * len(results)


@both
@engines
def test_the_order_of_points_does_not_matter(coded, engine):
    rng = np.random.default_rng(2)
    # Exact symmetry makes ties, which an order could break.
    warped = Roof(np.array([(0, 0, 0), (8, 0, 2), (8, 8, 0), (0, 8, 2)], float), (((0, 1, 2, 3),),))
    for roof, seed in ((comb(rng, 3), 1), (HOUSES["mansard"], None), (warped, None)):
        unit, _ = survey(roof, seed, coded=coded)
        count, answers = unit.codes.count("BP"), []
        for turn in range(4):
            ring = np.roll(np.arange(count), turn)[:: (-1) ** turn].tolist()
            order = ring + rng.permutation(np.arange(count, len(unit.points))).tolist()
            found = structure(prepare(replace(unit, points=unit.points[order])), engine)
            answers.append([(face_set(known.faces, order), known.cost) for known in found.alternatives])
        assert all(answer == answers[0] for answer in answers)


def test_courtyards():
    pitched = roofs.courtyard(40, 32, 3)
    flat = roof_of([box(0, 0, 40, 20, 0), box(5, 5, 15, 15, 0)[::-1], box(22, 6, 33, 14, 0)[::-1]])
    for roof in (pitched, flat):
        for seed in (None, 1, 2):
            assert solve(roof, seed)[0] == face_set(roof.faces)
    assert volume(survey(flat)[0]) == pytest.approx(6 * (800 - 100 - 88))


@both
def test_an_uncoded_courtyard_is_left_open_and_doubted(coded):
    roof = roofs.courtyard(40, 32, 3)
    outer = max(chains(*[dict(list(free_edges(roof.faces)))] * 2), key=lambda ring: signed_area(roof.points, ring))
    faces, found = solve(roof, 1, coded=coded, boundary=[outer])
    assert faces == face_set(roof.faces)
    assert "courtyard" in found.doubts[0]
    assert len(found.alternatives[1].faces) == len(roof.faces) + 1


def test_a_face_closes_round_a_lantern():
    a, b, c, d = base = box(6, 4, 12, 10, 0)
    top = (9, 7, 2.5)
    roof = roof_of([box(0, 0, 20, 14, 0), base[::-1]], [a, b, top], [b, c, top], [c, d, top], [d, a, top])
    assert solve(roof, 1)[0] == face_set(roof.faces)


def volume(unit):
    result = build_unit(unit)
    # In no order, the corners of two levels are also those of two saw teeth.
    assert result.status == "ok" or "BP" not in unit.codes, result.reason
    return float(volumes(pack([result.shape]))[0])


GABLED = [(0, 0, 3), (10, 0, 3), (10, 4, 6), (0, 4, 6)], [(10, 8, 3), (0, 8, 3), (0, 4, 6), (10, 4, 6)]
STEPS = {
    "two levels": (roof_of(box(0, 0, 10, 8, 0), box(10, 0, 16, 8, 3)), [0, 1, 4, 5, 6, 7, 2, 3], 480 + 48 * 9),
    "annex under a gable": (roof_of(*GABLED, box(10, 0, 15, 8, 0)), [0, 1, 6, 7, 8, 9, 4, 5, 3], 840 + 40 * 6),
    "tower": (
        roof_of([box(0, 0, 20, 14, 0), box(6, 4, 12, 10, 0)[::-1]], box(6, 4, 12, 10, 4)),
        [0, 1, 2, 3],
        280 * 6 + 36 * 4,
    ),
}


@both
@pytest.mark.parametrize("name", STEPS)
def test_height_steps(name, coded):
    roof, boundary, expected = STEPS[name]
    for seed in (None, 1, 2):
        assert solve(roof, seed, coded=coded, boundary=[boundary])[0] == face_set(roof.faces), seed
        assert volume(survey(roof, seed, coded=coded, boundary=[boundary])[0]) == pytest.approx(expected, rel=0.03)


@both
@pytest.mark.parametrize("shape", ["bays", "round", "apse"])
def test_large_flat_roofs(shape, coded):
    plan = {
        "bays": battlements(np.random.default_rng(1), 15),
        "round": circle(30, 150),
        "apse": [*circle(15, 40, 0, np.pi), (-15, 0), (-15, -40), (15, -40)],
    }[shape]
    roof = roof_of(level(plan))
    assert solve(roof, 3, coded=coded)[0] == face_set(roof.faces)


def test_a_roof_too_large_for_one_search_is_mostly_right_and_doubted():
    roof = comb(np.random.default_rng(4), 14)
    assert len(roof.points) > 62
    (faces, found), truth = solve(roof, 1), face_set(roof.faces)
    assert len(faces & truth) > 0.85 * len(truth)
    assert found.doubts


def test_a_gable_with_many_coplanar_corners():
    plan = battlements(np.random.default_rng(3), 5)
    south, north = ([(x, y, 4.5 - abs(y - 9) / 2) for x, y in half] for half in (plan[:22], plan[22:]))
    west, east = (0.0, 9.0, 4.5), (plan[21][0], 9.0, 4.5)
    roof = roof_of([*south, east, west], [*north, west, east])
    assert solve(roof, 1)[0] == face_set(roof.faces)


@pytest.mark.parametrize("name", ["flat", "gable"])
def test_spot_heights_within_faces_are_no_corners(name):
    roof = HOUSES[name]
    spots = np.array(
        [(x, y, 0.75 * min(y, 8 - y) * (name == "gable")) for x in (2, 4.3, 6, 8.5) for y in (1.2, 2.7, 5)]
    )
    assert solve(Roof(np.vstack([roof.points, spots]), roof.faces), 1)[0] == face_set(roof.faces)


@both
@engines
def test_a_forced_edge_is_built(coded, engine):
    for name, edge in (("hip", (0, 5)), ("flat", (0, 2)), ("gable", (0, 2))):
        faces, _ = solve(HOUSES[name], 1, engine, coded=coded, forced=[edge])
        assert frozenset(edge) in edge_set(faces)


@both
@engines
def test_a_forbidden_edge_is_avoided(coded, engine):
    faces, _ = solve(HOUSES["gable"], 1, engine, coded=coded, forbidden=[(4, 5)])
    assert frozenset((4, 5)) not in edge_set(faces)


def test_orders_settle_an_outline():
    roof = roof_of(level([(0, 0), (12, 0), (12, 5), (6, 5), (6, 10), (0, 10)]))
    assert frozenset((2, 4)) in edge_set(solve(roof, 1, coded=False, forced=[(2, 4)])[0])
    assert frozenset((2, 3)) not in edge_set(solve(roof, 1, coded=False, forbidden=[(2, 3)])[0])


def test_orders_that_cannot_be_obeyed_are_named():
    (doubt, *_) = solve(HOUSES["flat"], 1, forced=[(0, 2), (1, 3)])[1].doubts
    assert "forced edge" in doubt
    (doubt, *_) = solve(HOUSES["gable"], 1, forbidden=[(0, 1)])[1].doubts
    assert all(word in doubt for word in ("forbidden edge", "P0.", "P1."))


def test_a_plain_roof_raises_no_doubt():
    assert not any(solve(HOUSES[name], coded=coded)[1].doubts for name in ("flat", "hip", "L") for coded in (0, 1))


def test_a_close_runner_up_is_kept_and_doubted():
    saddle = Roof(np.array([(0, 0, 0), (8, 0, 3), (8, 8, 0), (0, 8, 3)], float), (((0, 1, 2, 3),),))
    unit, order = survey(saddle)
    found = structure(prepare(unit))
    diagonals = [
        edge_set(face_set(known.faces, order)) - edge_set(face_set(saddle.faces)) for known in found.alternatives
    ]
    assert {frozenset((0, 2))} in diagonals
    assert {frozenset((1, 3))} in diagonals
    assert [known.cost for known in found.alternatives] == sorted(known.cost for known in found.alternatives)
    assert build_unit(unit).status == "review"


@pytest.mark.parametrize(
    ("name", "point", "error"), [("hip", 1, 1.5), ("L", 6, -1.5), ("mansard", 5, 1.2), ("T", 9, 2)]
)
def test_a_blunder_is_named_and_bends_nothing(name, point, error):
    roof = HOUSES[name]
    unit, order = survey(roof)
    points = unit.points.copy()
    points[order.index(point), 2] += error
    result = build_unit(replace(unit, points=points))
    assert result.status == "review"
    assert "blunder" in result.reason
    assert f"P{point}." in result.reason
    assert face_set(result.alternatives[0].faces, order) == face_set(roof.faces)
    assert np.abs(points + result.residuals - unit.points).max() < 0.05


def clouds():
    rng = np.random.default_rng(0)
    grid = np.mgrid[:5, :5].reshape(2, -1).T * 2.0
    yield np.column_stack([grid, np.zeros(25)])
    yield np.column_stack([grid, grid.sum(axis=1) % 4])
    yield np.column_stack([np.arange(30.0), np.arange(30) % 2 * 0.2, np.arange(30) % 3])
    yield np.array([(x, y, z) for x in (0, 5) for y in (0, 5) for z in (0, 2, 4, 6)], float)
    for count in (3, 4, 5, 9, 20, 40, 64):
        yield rng.uniform(0, (20, 20, 4), (count, 3))


@engines
def test_any_points_give_faces_that_tile_one_outline(engine):
    for points in clouds():
        faces = structure(prepare(UnitInput(points, (), (), -1.0)), engine).alternatives[0].faces
        areas = [
            shapely.Polygon(points[list(outer), :2], [points[list(h), :2] for h in holes]) for outer, *holes in faces
        ]
        whole = shapely.union_all(shapely.make_valid(areas))
        assert whole.area == pytest.approx(sum(area.area for area in areas), rel=0.01)
        assert shapely.dwithin(whole, shapely.points(points[:, :2]), 0.3).all()


def test_points_that_are_no_roof_are_refused():
    with pytest.raises(ReconstructionError, match="one line"):
        structure(prepare(UnitInput(np.array([(k, 2.0 * k, k % 2) for k in range(9)]), (), (), -1.0)))
    with pytest.raises(ReconstructionError, match="does not take points"):
        structure(prepare(survey(HOUSES["hip"])[0]), "split-merge-shape")
