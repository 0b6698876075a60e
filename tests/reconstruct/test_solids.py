from collections import Counter

import numpy as np
import pytest
import shapely

from citydb.errors import ReconstructionError
from citydb.geometry.packed import pack
from citydb.geometry.validity import find_defects
from citydb.reconstruct.finishing import Job, finish_all
from citydb.reconstruct.roof import Roof
from citydb.reconstruct.solid import GroundError, build_solid
from citydb.survey import Sigma
from tests.bodies import volumes

FAR = np.array([2_683_000.0, 1_248_000.0, 0.0])


def roof_of(*faces):
    """Each face is a list of rings of coordinates; equal coordinates are one point."""
    numbers = {}
    rings = tuple(tuple(tuple(numbers.setdefault(tuple(p), len(numbers)) for p in ring) for ring in f) for f in faces)
    return Roof(np.array(list(numbers), float), rings)


def box(x0, y0, x1, y1, z):
    height = z if callable(z) else lambda x, y: z
    return [(x, y, height(x, y)) for x, y in ((x0, y0), (x1, y0), (x1, y1), (x0, y1))]


def turned(roof, angle):
    c, s = np.cos(angle), np.sin(angle)
    return Roof(roof.points @ np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]]) + FAR, roof.faces)


def close(roof, ground):
    shape = build_solid(roof, ground)
    assert find_defects(pack([shape])) == [None]
    return shape


def volume(shape):
    return float(volumes(pack([shape]))[0])


def corner_counts(shape, kind):
    return sorted(sum(map(len, face.rings)) for face in shape.faces if face.kind == kind)


def assert_closed(shape):
    """Checked here without the product's own validity code."""
    for solid in {face.solid for face in shape.faces}:
        rings = [ring for face in shape.faces if face.solid == solid for ring in face.rings]
        walked = Counter(
            (tuple(shape.points[r[k - 1]]), tuple(shape.points[r[k]])) for r in rings for k in range(len(r))
        )
        assert all(a != b and count == 1 and walked[b, a] == 1 for (a, b), count in walked.items())
    for face in shape.faces:
        corners = shape.points[[point for ring in face.rings for point in ring]]
        corners = corners - corners.mean(axis=0)
        assert np.abs(corners @ np.linalg.svd(corners, full_matrices=False)[2][-1]).max() < 0.006
    assert np.array_equal(shape.points, shape.points.round(3))


GABLE = roof_of([[(0, 0, 5), (10, 0, 5), (10, 4, 8), (0, 4, 8)]], [[(0, 4, 8), (10, 4, 8), (10, 8, 5), (0, 8, 5)]])


def test_a_gable_end_is_one_pentagon_and_points_are_shared():
    shape = close(turned(GABLE, 0.4), 1.0)
    assert (shape.type, shape.lod, len(shape.points)) == ("Solid", "2.2", 10)
    assert corner_counts(shape, "wall") == [4, 4, 5, 5]
    assert corner_counts(shape, "ground") == [4]
    assert volume(shape) == pytest.approx(80 * 4 + 80 * 1.5, rel=1e-3)
    assert_closed(shape)


def test_a_courtyard_is_a_hole_in_roof_and_ground():
    shape = close(roof_of([box(0, 0, 20, 20, 6), box(5, 5, 15, 15, 6)[::-1]]), 0.0)
    assert [len(face.rings) for face in shape.faces if face.kind != "wall"] == [2, 2]
    assert volume(shape) == pytest.approx(300 * 6)
    assert_closed(shape)


@pytest.mark.parametrize(("inner", "expected"), [(9, 400 * 6 + 100 * 3), (2, 400 * 6 - 100 * 4)])
def test_a_tower_or_a_well_in_a_roof_gets_walls(inner, expected):
    shape = close(roof_of([box(0, 0, 20, 20, 6), box(5, 5, 15, 15, 6)[::-1]], [box(5, 5, 15, 15, inner)]), 0.0)
    assert (shape.type, corner_counts(shape, "wall")) == ("Solid", [4] * 8)
    assert volume(shape) == pytest.approx(expected)


def test_an_annex_against_the_middle_of_a_wall_makes_one_solid():
    shape = close(turned(roof_of([box(0, 0, 10, 10, 9)], [box(10, 3, 14, 7, 3)]), 1.1), 0.0)
    assert shape.type == "Solid"
    assert corner_counts(shape, "wall") == [4, 4, 4, 4, 4, 4, 10]
    assert volume(shape) == pytest.approx(900 + 48, rel=1e-3)
    assert_closed(shape)


def test_edges_that_cross_in_height_get_two_triangles():
    roof = roof_of([box(0, 0, 10, 5, lambda x, y: 4 + 0.2 * x)], [box(0, 5, 10, 10, lambda x, y: 6 - 0.2 * x)])
    shape = close(roof, 0.0)
    assert corner_counts(shape, "wall").count(3) == 2
    assert [5, 5, 5] in shape.points.tolist()
    assert volume(shape) == pytest.approx(500)
    assert_closed(shape)


@pytest.mark.parametrize("low", [None, 2])
def test_faces_that_meet_at_one_corner_become_separate_solids(low):
    faces = [[box(0, 0, 5, 5, 8)], [box(5, 5, 10, 10, 7)]]
    if low:
        faces += [box(5, 0, 10, 5, low)], [box(0, 5, 5, 10, low + 1)]
    shape = close(roof_of(*faces), 0.0)
    assert (shape.type, shape.faces[-1].solid) == ("MultiSolid", 1)
    assert volume(shape) == pytest.approx(25 * (15 + (5 if low else 0)))
    assert_closed(shape)


def test_a_hole_that_reaches_the_outline_is_drawn_back():
    shape = close(roof_of([box(0, 0, 10, 10, 4), [(5, 0, 4), (3, 4, 4), (7, 4, 4)]]), 0.0)
    assert volume(shape) == pytest.approx(92 * 4, abs=0.2)
    assert_closed(shape)


def random_block(rng, size):
    """Cells of uneven rows, some missing, each under a plane of its own; with their volume."""
    faces, total = [], 0.0
    for row in range(size):
        cuts = np.cumsum(rng.choice([3, 3, 6], size)).tolist()
        for x0, x1 in zip([0, *cuts], cuts, strict=False):
            if rng.random() < 0.8:
                z, a, b = rng.choice([6, 7, 9]), rng.choice([0, 0, 0.5, -0.5]), rng.choice([0, 0, 0.5])
                x, y = (x0 + x1) / 2, 4 * row + 2
                corners = box(x0, y - 2, x1, y + 2, 0)
                faces.append([[(u, v, z + a * (u - x) + b * (v - y)) for u, v, _ in corners]])
                total += (x1 - x0) * 4 * z
    return roof_of(*faces), total


@pytest.mark.parametrize("seed", range(40))
def test_any_block_of_steps_holes_and_corner_contacts_closes(seed):
    rng = np.random.default_rng(seed)
    roof, expected = random_block(rng, 4)
    shape = close(turned(roof, rng.uniform(0, 6)), 0.0)
    assert volume(shape) == pytest.approx(expected, rel=1e-3)
    assert_closed(shape)


@pytest.mark.parametrize(("seed", "size"), [*((seed, 3) for seed in range(20)), (20, 12)])
def test_a_noisy_block_is_adjusted_into_touching_solids(seed, size):
    rng = np.random.default_rng(seed)
    roof, expected = random_block(rng, size)
    true = turned(roof, rng.uniform(0, 6))
    noise = rng.normal(0, [0.05, 0.05, 0.08], true.points.shape)
    [result] = finish_all([Job(Roof(true.points + noise, true.faces), Sigma(), 0.0)])
    assert volume(result.shape) == pytest.approx(expected, rel=0.03)
    assert np.linalg.norm(result.adjusted.roof.points - true.points) < np.linalg.norm(noise)
    assert_closed(result.shape)
    plans = [shapely.Polygon(result.adjusted.roof.points[list(face[0]), :2] - FAR[:2]) for face in roof.faces]
    assert sum(shapely.area(plans)) - shapely.union_all(plans).area < 0.002 * len(plans)


def test_ground_at_or_above_the_roof_is_named():
    [error] = finish_all([Job(GABLE, Sigma(), 5.0)])
    assert isinstance(error, GroundError)
    assert "ground (5.00 m) is not below the lowest point of the roof (5.00 m)" in str(error)


def test_an_invalid_solid_is_never_returned_and_does_not_stop_the_batch():
    bow_tie = roof_of([[(0, 0, 5), (10, 8, 5), (10, 0, 5), (0, 6, 5)]])
    inside_out = roof_of([box(0, 0, 5, 5, 4)[::-1]])
    results = finish_all([Job(roof, Sigma(), 0.0) for roof in (bow_tie, GABLE, inside_out, Roof(GABLE.points, ()))])
    assert [isinstance(result, ReconstructionError) for result in results] == [True, False, True, True]
    assert "no valid solid" in str(results[0])
