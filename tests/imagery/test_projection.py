"""Cameras, the z-buffer and the sun, against geometry that is worked out in other ways."""

from datetime import datetime

import numpy as np
import pytest
from pytest import approx

from benchmarks import ray_casting as scene
from citydb.imagery.camera import Camera, View, rotation_of_angles
from citydb.imagery.ortho import box_sums
from citydb.imagery.packing import lay_out
from citydb.imagery.relief import Relief
from citydb.imagery.scene import Features, Scene
from citydb.imagery.sun import Sun
from citydb.imagery.zbuffer import Eye, ZBuffer, seen_from_above


def view_of(shot):
    (width, height), (x, y) = shot.size, shot.offset
    lens = (shot.focal, shot.focal, (width - 1) / 2 + x, (height - 1) / 2 + y)
    camera = Camera("c", width, height, *lens, k1=shot.k1, p1=shot.p1)
    return View(camera, np.array(shot.position, float), rotation_of_angles(*np.radians(shot.angles)))


def first_hits(starts, rays, triangles):
    """Moeller and Trumbore's test of each ray with each triangle: the least parameter above 0."""
    a, u, v = triangles[:, 0], triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]
    away, across = starts[:, None] - a, np.cross(rays[:, None], v)
    turned, volume = np.cross(away, u), (across * u).sum(axis=2)
    s, t, along = ((p * q).sum(axis=2) / volume for p, q in ((away, across), (rays[:, None], turned), (turned, v)))
    return np.where((s >= 0) & (t >= 0) & (s + t <= 1) & (along > 1e-6), along, np.inf).min(axis=1)


@pytest.mark.parametrize("shot", scene.SHOTS, ids=lambda shot: shot.name)
def test_a_point_on_a_pixels_ray_is_projected_to_that_pixel(shot):
    pixels = np.random.default_rng(1).uniform((0, 0), np.array(shot.size) - 1, (300, 2))
    view, rays = view_of(shot), shot.rays(pixels)
    assert view.project(view.position + 400 * rays)[:, :2] == approx(pixels, abs=1e-4)
    assert np.abs(np.cross(view.rays(pixels), rays)).max() < 1e-5
    assert np.isnan(view.project(view.position - 400 * rays)).all()


def test_far_points_do_not_fold_back_into_the_frame():
    view = View(Camera("wide", 1000, 800, 700, 700, 499.5, 399.5, k1=-0.2), np.zeros(3), np.eye(3))
    # At a tangent of the root of 5, this lens's polynomial is 0 again.
    found = view.project(np.array([(0.5, 0, 1), (5**0.5, 0, 1)]))
    assert found[0, 0] == approx(499.5 + 700 * 0.5 * 0.95) and np.isnan(found[1]).all()


@pytest.mark.parametrize("parallel", [False, True])
def test_the_z_buffer_finds_what_rays_do_also_with_triangles_behind_the_eye(parallel):
    rng = np.random.default_rng(2)
    triangles = rng.uniform(-30, 30, (150, 1, 3)) + rng.normal(0, 7, (150, 3, 3))
    points = rng.uniform((-25, -25, 10), (25, 25, 40), (1500, 3))
    buffer = ZBuffer(Eye(np.zeros(3), np.eye(3), parallel), points).draw(triangles[:70]).draw(triangles[70:])
    if parallel:
        depths = first_hits(points * (1, 1, 0) - (0, 0, 100), np.tile([0.0, 0, 1], (1500, 1)), triangles) - 100
    else:
        depths = first_hits(np.zeros((1500, 3)), points / points[:, 2:], triangles)
    assert 0.3 < np.isfinite(depths).mean() < 0.99
    assert buffer.gaps() == approx(points[:, 2] - depths)


def test_no_sample_falls_between_two_triangles():
    corners = np.array([(0.1, 0.2, 1), (9.7, 0.3, 2), (9.9, 8.3, 5), (0.3, 8.1, 3)]) + np.array([85000, 447000, 0])
    diagonal = corners[0] + np.linspace(0.01, 0.99, 5000)[:, None] * (corners[2] - corners[0])
    heights, _ = seen_from_above(diagonal[:, 0], diagonal[:, 1], corners[[[0, 1, 2], [0, 2, 3]]])
    assert heights == approx(diagonal[:, 2])


@pytest.mark.parametrize("parallel", [False, True])
def test_a_ridge_in_another_square_of_the_relief_hides_what_lies_behind_it(parallel):
    """A ridge along x = 250, 60 high and 20 wide, seen from the west down a slope of 1 in 2."""
    relief = Relief(lambda places: (60 - 6 * np.abs(places[:, 0] - 250)).clip(min=0), (0, 0, 600, 40), 1.0)
    points = Scene(relief).top(np.arange(300.25, 590), np.array([20.5]))
    eye = Eye(np.array([10.0, 20.5, 180]), np.array([(0, -1.0, 0), (0, 0, -1), (1, 0, 0)]))
    eye = Eye.towards(np.array([-2, 0, 1]) / 5**0.5, points[0]) if parallel else eye
    assert (Scene(relief).hidden(points, eye, on_top=True) == (points[:, 0] < 370)).all()


@pytest.mark.parametrize("void", [False, True])
def test_a_wall_of_a_surface_model_stands_between_its_cells_also_beside_a_void(void):
    """The last cell of a roof at 20 is centred on x = 10, so its edge is at 10.5. The sun is in the west, at 45°."""

    def heights(places):
        return np.where(places[:, 0] < 10.1, 20, np.where(void & (places[:, 0] < 13.1), np.nan, 0))

    model, x = Scene(Relief(heights, (0, 0, 40, 9), 1.0, walled=True)), np.arange(9.1, 39, 0.2) + 0.05
    points = model.top(x, np.array([4.3]))
    expected = np.where(x < 10.5, 20, np.where(void & (x < 13.5), np.nan, 0))
    assert points[:, 2] == approx(expected, nan_ok=True)
    points = points[np.isfinite(expected)]
    hidden = model.hidden(points, Eye.towards(np.array([-1, 0, 1]) / 2**0.5, points[0]), on_top=True)
    assert (hidden == ((points[:, 0] > 10.5) & (points[:, 0] < 30.5))).all()


def test_a_wall_that_is_blurred_over_several_cells_stays_a_ramp_that_hides_nothing_of_itself():
    """It rises by 2 to 4 cells' widths to the east and north, and lies across the border of two squares."""
    model = Scene(Relief(lambda places: (places @ (2, 2) - 530).clip(0, 30), (0, 0, 300, 40), 1.0, walled=True))
    points = model.top(np.arange(250.1, 262, 0.13), np.arange(20.1, 14, -0.13))
    points = points[np.abs(points[:, :2].sum(axis=1) - 272.5) < 4]
    assert points[:, 2] == approx(points[:, :2] @ (2, 2) - 530)
    assert not model.hidden(points, Eye.towards(np.array([-0.6, 0, 0.8]), points[0]), on_top=True).any()


def test_no_line_of_sight_slips_through_a_rough_surface_model():
    """Against stepping along each line, which can miss a thin corner but finds nothing that is not there."""
    rng, direction = np.random.default_rng(6), np.array([0.6, 0.2, 0.6**0.5])
    cells = np.where(rng.random((30, 30)) < 0.03, np.nan, rng.uniform(0, 8, (30, 30)))
    relief = Relief(lambda places: cells[*np.rint(places).astype(int).T], (0, 0, 29, 29), 1.0, walled=True)
    x = np.arange(1.03, 20, 0.217)
    points = Scene(relief).top(x, x[::-1])
    blocked = np.zeros(len(points), bool)
    for east, north, up in np.arange(0.02, 11, 0.02)[:, None] * direction:
        blocked |= relief.surface(x + east, x[::-1] + north).ravel() > points[:, 2] + 0.01 + up
    known = np.isfinite(points[:, 2])
    hidden = Scene(relief).hidden(points[known], Eye.towards(direction, points[known][0]), on_top=True)
    assert 0.3 < hidden.mean() < 0.7 and not (blocked[known] & ~hidden).any()
    assert (hidden & ~blocked[known]).mean() < 0.015


def test_features_are_found_without_looking_at_each():
    corners = np.arange(100_000.0)[:, None] * (10, 0, 0)
    features, tested = Features(np.hstack([corners, corners + 5]), lambda numbers: np.empty((0, 3, 3))), []

    def between(boxes):
        tested.append(len(boxes))
        return (boxes[:, 3] > 2546) & (boxes[:, 0] < 2584)

    assert features.where(between).tolist() == [255, 256, 257, 258] and sum(tested) < 1000
    assert features.where(lambda boxes: boxes[:, 3] > 999_990).tolist() == [99_999]


def test_the_sun_stands_where_nrels_algorithm_puts_it():
    """The worked example of Reda and Andreas's Solar Position Algorithm."""
    sun = Sun.at(datetime.fromisoformat("2003-10-17T12:30:30-07:00"), -105.1786, 39.742476)
    assert (sun.azimuth, 90 - sun.elevation) == approx((194.34024, 50.11162), abs=0.02)


@pytest.mark.parametrize("radius", [0, 1, 4, 6, 40])
def test_box_sums_count_the_neighbours(radius):
    mask = np.random.default_rng(radius).random((23, 31)) < 0.4
    boxes = np.lib.stride_tricks.sliding_window_view(np.pad(mask, radius), (2 * radius + 1,) * 2)
    assert (box_sums(mask, radius) == boxes.sum(axis=(2, 3))).all()


def test_rectangles_are_laid_out_within_their_pages_without_overlap():
    sizes = np.random.default_rng(3).integers(1, 60, (400, 2))
    layout = lay_out(sizes, 256)
    pages = [np.zeros(size[::-1], int) for size in layout.sizes]
    for page, (x, y), (width, height) in zip(layout.pages, layout.corners, sizes, strict=True):
        pages[page][y : y + height, x : x + width] += 1
    assert max(map(np.max, pages)) == 1 and sum(map(np.sum, pages)) == sizes.prod(axis=1).sum()
    assert np.max(layout.sizes) <= 256 and len(pages) <= 1.4 * sizes.prod(axis=1).sum() / 256**2 + 1
