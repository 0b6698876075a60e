"""The engine, on roofs whose faces and volumes follow from their geometry."""

import math

import numpy as np
import pytest
import shapely

from citydb.errors import LimitError
from citydb.geometry.packed import pack
from citydb.geometry.validity import find_defects
from citydb.reconstruct.split_merge_shape.alignment import align
from citydb.reconstruct.split_merge_shape.block import BlockInput, Choice
from citydb.reconstruct.split_merge_shape.engine import build_blocks
from citydb.reconstruct.split_merge_shape.regions import find_regions
from tests.bodies import volumes
from tests.roof_lines import ORIGIN, flat, gable, hipped, path, placed, ring, surveyed, warped


def build(lines, **options):
    [result] = build_blocks([BlockInput(placed(lines), **options)])
    assert result.error is None
    assert not any(find_defects(pack(solids(result))))
    return result


def solids(result):
    return [part.grounded(0) for building in result.buildings for part in building.parts]


def volume(result):
    return volumes(pack(solids(result))).sum()


def roof_faces(result):
    return [face for shape in solids(result) for face in shape.faces if face.kind == "roof"]


def used(result):
    return {line for building in result.buildings for part in building.parts for line in part.lines}


def plot(x, y, width, depth):
    return shapely.box(*(ORIGIN[:2] + np.array([x, y])), *(ORIGIN[:2] + np.array([x + width, y + depth])))


def square(half, z):
    return flat(-half, -half, 2 * half, 2 * half, z)


def spokes(outer, outer_z, inner, inner_z):
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    return [((x * outer, y * outer, outer_z), (x * inner, y * inner, inner_z)) for x, y in signs]


ANNEX = path((2, 0, 3), (2, -4, 3), (8, -4, 3), (8, 0, 3))
DORMER = [
    *path((4, 1, 8), (5, 1, 8.7), (6, 1, 8)),
    *path((4, 1, 8), (4, 8 / 3, 8), (5, 3.6, 8.7), (6, 8 / 3, 8), (6, 1, 8)),
    ((5, 1, 8.7), (5, 3.6, 8.7)),
]
CIRCLE = [(8 * math.cos(k * math.pi / 12), 8 * math.sin(k * math.pi / 12), 5) for k in range(24)]
ROOFS = {
    # name: lines, roof faces, volume above height 0
    "flat": (flat(0, 0, 10, 8, 5), 1, 400),
    "gable": (gable(), 2, 600),
    "hipped": (hipped(), 4, 688),
    "pyramid": (square(4, 6) + spokes(4, 6, 0, 9), 4, 64 * 7),
    "mansard with a flat top": (square(6, 6) + square(4, 9) + spokes(6, 6, 4, 9), 5, 864 + 144 + 64 + 96),
    "courtyard in a flat roof": (square(10, 6) + square(4, 6), 1, 336 * 6),
    "courtyard between ridges": (
        square(12, 6) + square(8, 9) + square(4, 6) + spokes(12, 6, 8, 9) + spokes(8, 9, 4, 6),
        8,
        512 * 7.5,
    ),
    "tower on a roof": (square(10, 6) + square(2, 15), 2, 384 * 6 + 16 * 15),
    "tower with its foot measured": (square(10, 6) + square(2, 15) + square(2, 6), 2, 384 * 6 + 16 * 15),
    "annex with a hidden edge": (gable() + ANNEX, 3, 672),
    "step with top and foot": (flat(0, 0, 10, 8, 9) + flat(10, 0, 6, 8, 4), 2, 912),
    "terrace": (gable(0, width=6) + gable(6, width=6) + gable(12, width=6), 6, 1080),
    "terrace at different heights": (gable(0, width=6) + gable(6, width=6, eave=7, ridge=10), 4, 768),
    "curved outline": (ring(*CIRCLE), 1, 5 * 12 * 64 * math.sin(math.pi / 12)),
    "edges measured twice": (hipped() + hipped(), 4, 688),
    "touching at a corner": (flat(0, 0, 6, 6, 5) + flat(6, 6, 6, 6, 5), 2, 360),
    "chequerboard": (flat(0, 0, 6, 6, 9) + flat(6, 6, 6, 6, 9) + flat(6, 0, 6, 6, 4) + flat(0, 6, 6, 6, 4), 4, 936),
    "ridge ending in the middle of a ridge": (
        [
            *ring((0, 0, 6), (6, 0, 6), (6, -8, 6), (10, -8, 9), (14, -8, 6), (14, 0, 6), (20, 0, 6), (20, 4, 9),
                  (20, 8, 6), (0, 8, 6), (0, 4, 9)),
            ((0, 4, 9), (20, 4, 9)),
            ((10, -8, 9), (10, 4, 9)),
            *path((6, 0, 6), (10, 4, 9), (14, 0, 6)),
        ],
        5,
        1200 + 480 + 16,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", ROOFS)
def test_exact_lines_give_the_exact_roof(name):
    lines, faces, expected = ROOFS[name]
    result = build(lines)
    assert len(roof_faces(result)) == faces
    assert volume(result) == pytest.approx(expected, rel=1e-3)
    assert used(result) == set(range(len(lines)))
    assert not result.faults
    assert not any(question.doubt for question in result.questions)


@pytest.mark.parametrize("name", ROOFS)
@pytest.mark.parametrize("seed", range(3))
def test_noisy_and_partial_lines_give_the_same_roof(name, seed):
    lines, faces, expected = ROOFS[name]
    result = build(surveyed(lines, seed))
    assert len(roof_faces(result)) == faces
    assert volume(result) == pytest.approx(expected, rel=0.04)
    assert 0.01 < result.rmse < 0.15


def test_a_dormer_shares_points_with_its_roof_and_gets_walls():
    result = build(gable() + DORMER)
    [shape] = solids(result)
    assert shape.type == "Solid"
    assert len(roof_faces(result)) == 4
    # Above a roof that rises by 0.75, a cross-section of height h(x) holds h * h / 1.5; h runs from 1.25 to 1.95.
    assert volume(result) == pytest.approx(600 + 2 * (1.95**3 - 1.25**3) / (3 * 0.7 * 1.5), rel=1e-3)


def test_faces_that_meet_share_their_points():
    result = build(surveyed(hipped(), 1))
    assert len({point for face in roof_faces(result) for point in face.rings[0]}) == 6


@pytest.mark.parametrize("seed", range(3))
def test_parts_stand_wall_to_wall(seed):
    [building] = build(surveyed(gable() + ANNEX, seed)).buildings
    house, annex = (
        shapely.Polygon(part.shape.points[list(part.shape.faces[-1].rings[0]), :2]) for part in building.parts
    )
    assert house.intersection(annex).area < 0.01
    assert annex.boundary.intersection(house.buffer(0.002)).length > 5.5


def test_neither_order_nor_direction_nor_other_blocks_change_the_result():
    lines = placed(surveyed(gable() + ANNEX + DORMER + hipped(10), 4))
    other = BlockInput(placed(surveyed(gable(1, 1) + ANNEX, 5)))
    [alone] = build_blocks([BlockInput(lines)])
    _, together = build_blocks([other, BlockInput(lines[::-1, ::-1])])
    assert len(solids(alone)) >= 2
    for one, same in zip(solids(alone), solids(together), strict=True):
        assert one.faces == same.faces
        assert np.array_equal(one.points, same.points)


@pytest.mark.parametrize("degrees", [86, 75])
def test_an_oblique_building_is_not_forced_square(degrees):
    dx, dy = 10 * math.cos(math.radians(degrees)), 10 * math.sin(math.radians(degrees))
    corners = [(0, 0, 5), (12, 0, 5), (12 + dx, dy, 5), (dx, dy, 5)]
    [shape] = solids(build(ring(*corners)))
    for corner in ORIGIN + corners:
        assert np.linalg.norm(shape.points - corner, axis=1).min() < 0.005


def test_collinear_lines_join_a_pipe_and_skewed_ones_are_squared():
    lines = np.array([[(0, 0.04, 9), (20, 0.04, 9)], [(0, -0.04, 4), (20, -0.04, 4)], [(0.03, 0, 9), (-0.03, 8, 9)]])
    aligned = align(lines, np.zeros(3, int), 0.05)
    assert aligned[0, :, 1] == pytest.approx(aligned[1, :, 1], abs=1e-6)
    assert np.diff(aligned[0, :, :2], axis=0) @ np.diff(aligned[2, :, :2], axis=0).T == pytest.approx(0, abs=1e-9)
    assert np.abs(aligned - lines).max() < 0.1
    assert np.array_equal(aligned[:, :, 2], lines[:, :, 2])


def test_lines_that_are_no_roof_leave_it_alone():
    cable, post, stray = ((-5, 2, 12), (15, 3, 12)), ((0, 0, 0), (0, 0, 6)), ((10, 8, 6), (16, 13, 5))
    result = build([*gable(), cable, post, stray])
    assert len(roof_faces(result)) == 2
    assert volume(result) == pytest.approx(600, rel=1e-3)
    assert used(result) == set(range(7))


def test_a_roof_with_one_visible_edge_is_inferred_from_its_higher_neighbours():
    around = ring(*[(x, y, 9) for x, y in [(0, 0), (4, 0), (4, 5), (10, 5), (10, 0), (14, 0), (14, 10), (0, 10)]])
    assert volume(build([*around, ((4, 0, 3), (10, 0, 3))])) == pytest.approx(110 * 9 + 30 * 3, rel=1e-3)


def test_lines_in_no_one_plane_raise_a_question_that_a_choice_settles():
    [question] = build(warped()).questions
    assert question.doubt == "its lines lie in no one plane"
    [level] = [plane for plane in question.planes if plane and abs(plane.east) + abs(plane.north) < 0.01]
    settled = build(warped(), choices=(Choice(question.x, question.y, level),))
    assert volume(settled) == pytest.approx(600, rel=1e-3)
    assert settled.questions[0].doubt is None


def test_a_courtyard_can_be_roofed_by_choice():
    lines = square(10, 6) + square(4, 6)
    [question] = build(lines).questions
    assert question.planes[0] is None
    roofed = build(lines, choices=(Choice(question.x, question.y, question.planes[1]),))
    assert volume(roofed) == pytest.approx(2400, rel=1e-3)


@pytest.mark.parametrize("lines", [gable(width=18), gable(0, width=6) + gable(6, width=6) + gable(12, width=6)])
def test_footprints_divide_a_terrace(lines):
    footprints = (plot(0.4, 0.4, 5.6, 7.2), plot(6, 0.4, 6, 7.2), plot(12, 0.4, 5.6, 7.2))
    result = build(surveyed(lines, 2), footprints=footprints)
    assert sorted(building.footprint for building in result.buildings) == [0, 1, 2]
    assert volumes(pack(solids(result))) == pytest.approx([360] * 3, rel=0.03)
    assert len(roof_faces(result)) == 6


def test_regions_join_what_touches_reaches_or_encloses():
    short_annex = path((2, -1, 3), (2, -5, 3), (8, -5, 3), (8, -1, 3))
    parts = [gable(), short_annex, flat(12, 0, 20, 20, 5), flat(20, 8, 4, 4, 12), flat(0, 11, 5, 5, 3)]
    lines = placed([line for part in parts for line in part])
    labels = np.split(find_regions(lines, np.full(len(lines), 0.05)), np.cumsum([len(part) for part in parts])[:-1])
    assert [set(each.tolist()) for each in labels] == [{0}, {0}, {1}, {1}, {2}]


@pytest.mark.parametrize("seed", range(12))
def test_scribbles_give_valid_solids_or_none(seed):
    rng = np.random.default_rng(seed)
    corners = rng.integers((0, 0, 3), (5, 5, 6), (14, 2, 3)) * (2.5, 2.5, 2)
    result = build(corners + rng.normal(0, 0.05 * (seed % 3), corners.shape))
    assert (volumes(pack([part.shape for b in result.buildings for part in b.parts])) > 0).all()


def test_a_tangle_is_refused_and_blocks_no_other_group():
    rng = np.random.default_rng(0)
    tangle, house = build_blocks([BlockInput(rng.uniform(0, 100, (150, 2, 3))), BlockInput(placed(gable()))])
    assert "cross each other" in tangle.error
    assert volume(house) == pytest.approx(600, rel=1e-3)
    with pytest.raises(LimitError, match="too crowded"):
        find_regions(rng.uniform(0, 30, (3000, 2, 3)), np.full(3000, 0.05))
