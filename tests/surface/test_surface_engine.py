from dataclasses import replace

import numpy as np
import pytest
import pywt
import shapely
from pytest import approx
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import spsolve

from citydb.errors import InputError
from citydb.surface.areas import Area
from citydb.surface.choice import Wishes, choose
from citydb.surface.coverage import landmarks
from citydb.surface.in_memory import fit
from citydb.surface.model import Bridging, Guide, Settings
from citydb.surface.wavelets import NAMES, STEPS, wavelet, wavelet_name
from citydb.surface.window import covariance_of
from tests.surface.grounds import fractal, hills, measured, scatter, slope


def small(name="linear", step=1.0, smoothing=0.1, stiffness=0.0, **more):
    """Windows of 16 cells, so that a small area has many seams."""
    return Settings(name, (step, step), Bridging(smoothing, stiffness), **{"size": 16, "spacing": 0.5, **more})


def blunders_of(surface):
    return np.concatenate([window.blunders for window in surface.windows.values()])


def linear_design(places, nodes):
    """The observation equations of a linear spline with a node at each whole number, from SciPy's B-splines."""
    across, along = (BSpline.design_matrix(places[:, k], np.arange(-1.0, nodes + 1), 1) for k in (0, 1))
    ones = np.ones((1, nodes))
    return sparse.csr_array(sparse.kron(along, ones).multiply(sparse.kron(ones, across)))


@pytest.mark.parametrize("name", ["db3", "sym4", "coif2"])
def test_the_father_wavelets_are_those_of_pywavelets(name):
    father = wavelet(name)
    phi, _, xs = pywt.Wavelet(name).wavefun(12)
    ours = father.table[:-1, ::-1].T.ravel()
    assert ours == approx(np.interp(np.arange(len(ours)) / STEPS, xs, phi), abs=0.005)


def test_every_wavelet_has_the_moments_of_its_order():
    """Strang and Fix: the translates reproduce a degree exactly if its moment does not depend on the place."""
    for father in map(wavelet, NAMES):
        offsets = np.arange(father.support) + father.centre - np.linspace(0, 1, STEPS + 1)[:, None]
        moments = [(father.table * (offsets / father.support) ** d).sum(axis=1) for d in range(father.order)]
        assert moments[0] == approx(1) and np.ptp(moments, axis=1).max() < 1e-8, father.name
        assert father.order == 1 or moments[1] == approx(0, abs=1e-8)


def test_wavelets_go_by_their_usual_names():
    assert list(map(wavelet_name, ["DB1", "Daubechies 4", "b-spline3", "Coiflet2"])) == [
        "haar",
        "db4",
        "cubic",
        "coif2",
    ]
    with pytest.raises(InputError, match="choose from haar"):
        wavelet_name("morlet")


@pytest.mark.parametrize(
    ("name", "degree"),
    [("haar", 0), ("linear", 1), ("quadratic", 2), ("cubic", 3), ("db2", 1), ("db3", 2), ("coif1", 1), ("sym4", 3)],
)
def test_polynomials_are_reproduced_up_to_the_order_and_no_further(name, degree):
    def worst(top):
        def ground(xy):
            u, v = (xy / 10 - 3).T
            return 20 + sum(u**i * v**j / (1 + i) for i in range(top + 1) for j in range(top + 1 - i))

        surface = fit(measured(ground, scatter(1500, 0, 60)), small(name, 6, 1e-9, 16, spacing=1.5))
        places = scatter(500, 3, 57, seed=2)
        return np.abs(surface.at(places)[:, 0] - ground(places)).max()

    assert worst(degree) < 2e-4 < worst(degree + 1) / 5


def test_windows_give_what_one_global_adjustment_gives():
    nodes, smoothing, points = 49, 0.3, measured(hills, scatter(9000, 0, 48), 0.05)
    surface = fit(points, small(smoothing=smoothing, sigma=0.05))
    steps, same = sparse.diags([-1.0, 1.0], [0, 1], (nodes - 1, nodes)), sparse.eye(nodes)
    bridging, design = sparse.vstack([sparse.kron(steps, same), sparse.kron(same, steps)]), linear_design(points, nodes)
    coefficients = spsolve((design.T @ design + smoothing * bridging.T @ bridging).tocsc(), design.T @ points[:, 2])
    places = scatter(5000, 3, 45, seed=2)
    assert len(surface.windows) >= 9
    assert surface.at(places)[:, 0] == approx(linear_design(places, nodes) @ coefficients, abs=0.002)


def test_there_is_no_seam_between_windows_even_in_a_gap():
    places = scatter(9000, 0, 48)
    surface = fit(measured(hills, places[np.hypot(*(places - 30).T) > 9], 0.1), small(sigma=0.1))
    for line in (np.linspace((5, 30.3), (44, 30.3), 8000), np.linspace((31.9, 5), (32.1, 44), 8000)):
        found = surface.at(line)[:, 0]
        assert np.abs(np.diff(found)).max() < 0.005
        assert found == approx(hills(line), abs=0.7)


@pytest.mark.parametrize("wishes", [Wishes(), Wishes("db2", (4, 4)), Wishes("cubic", (5, 5))], ids=str)
def test_errors_lie_within_their_standard_deviations(wishes):
    surface = fit(measured(hills, scatter(20_000, 0, 150), 0.1), wishes)
    places = scatter(8000, 3, 147, seed=2)
    heights, sigmas = surface.at(places).T
    errors = heights - hills(places)
    assert 0.93 <= np.mean(np.abs(errors) < 1.96 * sigmas) <= 0.97
    assert np.sqrt(np.mean(errors**2)) < 0.03
    [quality] = [window.quality for window in surface.windows.values() if window.key == (0, 0)]
    assert (quality.variance_factor, quality.rmse, quality.blunders) == (approx(1, abs=0.06), approx(0.1, rel=0.1), 0)


@pytest.mark.parametrize(
    ("places", "step"),
    [(scatter(10_000, 0, 100), 1), (scatter(1500, 0, 100), 2), (np.indices((100, 100)).reshape(2, -1).T + 0.5, 1)],
    ids=["dense", "sparse", "a raster"],
)
def test_errors_lie_within_their_standard_deviations_on_ground_that_is_rough_at_every_scale(places, step):
    ground, checks = fractal(0.5), scatter(5000, 3, 97, seed=2)
    heights, sigmas = fit(measured(ground, places, 0.05), Wishes("linear", (step, step))).at(checks).T
    assert 0.93 <= np.mean(np.abs(heights - ground(checks)) < 1.96 * sigmas) <= 0.97


def test_the_longest_wavelet_fits_as_the_short_ones_do():
    surface = fit(measured(hills, scatter(400, 8, 56), 0.05), small("db10", 8, 0.01, 16, spacing=2.4, sigma=0.05))
    places = scatter(500, 10, 54, seed=2)
    heights, sigmas = surface.at(places).T
    assert np.sqrt(np.mean((heights - hills(places)) ** 2)) == approx(np.sqrt(np.mean(sigmas**2)), rel=0.4)
    assert np.sqrt(np.mean((heights - hills(places)) ** 2)) < 0.05 / 2


def test_the_covariance_is_that_of_the_normal_equations():
    def ground(xy):
        return linear_design(xy, 17) @ np.random.default_rng(4).normal(0, 3, 17 * 17)

    settings = small(smoothing=1e-5, sigma=0.05, keep_blunders=True)
    points = measured(ground, scatter(4000, 0, 16), 0.05)
    points[:2000, 3], points[:2000, 2] = 0.1, 2 * points[:2000, 2] - ground(points[:2000])
    task = Area(settings, {(0, 0): points}, {(0, 0): landmarks(settings, points)}).task((0, 0))
    found = covariance_of(task, (3.5, 3.5, 9.5, 7.5), 100)
    design = linear_design(points, 17).toarray() / points[:, 3:]
    numbers = (found.places[:, 1] * 17 + found.places[:, 0]).round().astype(int)
    expected = np.linalg.inv(design.T @ design)[np.ix_(numbers, numbers)]
    assert len(numbers) == 24
    assert found.matrix == approx(expected, rel=0.06, abs=1e-6)
    assert fit(points, settings).at(found.places)[:, 1] == approx(np.sqrt(np.diag(expected)), rel=0.2)


def test_cross_validation_takes_steps_for_terraces_and_finer_cells_for_finer_relief():
    def terraces(xy):
        return np.random.default_rng(3).uniform(0, 9, (16, 16))[tuple((xy // 4).astype(int).T)]

    places = scatter(4000, 0, 64)
    chosen = fit(measured(terraces, places, 0.03), Wishes()).settings
    assert (chosen.wavelet, chosen.step) == ("haar", (4, 4))
    gentle, rough = (fit(measured(lambda xy, k=k: hills(k * xy), places, 0.05), Wishes("linear")) for k in (0.5, 6))
    assert gentle.settings.step[0] >= 4 * rough.settings.step[0]


def test_a_point_that_comes_twice_counts_once():
    points, places = measured(hills, scatter(1000, 0, 60), 0.1), scatter(500, 3, 57, seed=2)
    points[7, 2] += 3
    twice = fit(np.vstack([points, points[::-1]]), Wishes("linear"))
    assert twice.at(places)[:, 0] == approx(hills(places), abs=0.1)
    assert twice.at(places) == approx(fit(points, twice.settings).at(places))
    assert blunders_of(twice)[:, :3].tolist() == [points[7, :3].tolist()]


def test_a_raster_of_feet_is_known_for_one_over_kilometres():
    foot, cells = 1200 / 3937, np.indices((12, 12)).reshape(2, -1).T + 0.5
    plots = [measured(slope, (cells + 985_000.3 + far) * foot) for far in (0, 30_000)]
    settings = choose(plots, 10**9, Wishes("haar")).settings
    assert settings.cells(np.vstack(plots)) * settings.step[0] / foot % 1 == approx(0.5, abs=0.01)


LAYOUTS = {
    "one point": np.array([[5.0, 5]]),
    "one spot": np.full((30, 2), 5.0),
    "a row": np.linspace((0, 0), (80, 40), 60),
    "clusters": np.concatenate([scatter(40, 0, 0.5, seed) + scatter(1, 0, 50, seed) for seed in range(6)]),
    "sparse": scatter(12, 0, 100),
    "twins": np.repeat(scatter(100, 0, 50), 2, axis=0) + scatter(200, 0, 0.01),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_few_or_clustered_points_give_no_wild_heights(layout):
    points = measured(hills, LAYOUTS[layout], 0.3)
    for wishes in (Wishes(), Wishes("db2", (4, 4)), Wishes("linear", (2, 2), smoothing=1e-6)):
        surface = fit(points, wishes)
        assert surface.at(points)[:, 0] == approx(points[:, 2], abs=5)
        heights, sigmas = surface.at(scatter(4000, -30, 130)).T
        known, allowed = np.isfinite(heights), np.ptp(points[:, 2]) + 0.5
        assert (np.abs(heights[known] - points[:, 2].mean()) < 2 * allowed).all(), wishes
        assert (sigmas[known] > 0).all()


def test_gaps_are_bridged_less_surely_and_far_from_the_points_there_is_nothing():
    places = scatter(20_000, 0, 160)
    hall, lake = (np.abs(places - (40, 80)).max(axis=1) < 22), (np.abs(places - (115, 80)) < (36, 60)).all(axis=1)
    surface = fit(measured(slope, places[~hall & ~lake], 0.03), small(spacing=1.1))
    (z_hall, in_hall), (_, on_ground), *far = surface.at(np.array([(40, 80), (8, 8), (115, 80), (-8, 80), (1e6, 0)]))
    assert z_hall == approx(slope(np.array([(40, 80)]))[0], abs=0.1)
    assert in_hall > 5 * on_ground
    assert np.isnan(far).all()


def test_a_canal_is_no_deeper_than_its_banks_and_as_unsure_as_they_are_rough():
    def quays(xy):
        return rough(xy) - np.clip(10 - np.abs(xy[:, 1] - 32), 0, 1)

    rough, places = fractal(0.8), scatter(12_000, 0, 64)
    points = measured(quays, places[np.abs(places[:, 1] - 32) > 9], 0.02)
    water = scatter(2000, (3, 24), (61, 40), seed=2)
    plate = small(stiffness=16, size=64, spacing=0.6, sigma=0.02)
    assert (fit(points, plate).at(water)[:, 0] - quays(water)).min() > -1
    heights, sigmas = fit(measured(rough, points[:, :2], 0.02), plate).at(water).T
    assert 0.85 < np.mean(np.abs(heights - rough(water)) < 1.96 * sigmas) < 1


def test_a_surface_through_every_cell_of_a_raster_has_a_sensible_sigma_in_its_holes_and_at_its_rim():
    ground, cells = fractal(0.8), np.indices((40, 40)).reshape(2, -1).T + 10.0
    hole = np.abs(cells - 25).max(axis=1) < 3
    surface = fit(measured(ground, cells[~hole]), small(smoothing=1e-7, stiffness=16, size=64, spacing=1))
    assert surface.at(cells[~hole])[:, 1] == approx(0.08, rel=0.15)
    places = np.vstack([cells[hole], [(9.2, 30)]])
    heights, sigmas = surface.at(places).T
    assert (np.abs(heights - ground(places)) < 3 * sigmas).all() and sigmas.max() < 0.5


@pytest.mark.parametrize("count", [300, 6000])
def test_blunders_are_listed_and_do_no_harm(count):
    points, rng = measured(slope, scatter(count, 0, 60), 0.05), np.random.default_rng(5)
    wrong = np.arange(0, count, 50)
    points[wrong, 2] += rng.choice([-1, 1], len(wrong)) * rng.choice([1, 5, 80], len(wrong))
    surface, places = fit(points, Wishes("linear", (2, 2))), scatter(3000, 3, 57, seed=2)
    assert surface.at(places)[:, 0] == approx(slope(places), abs=0.2)
    listed = blunders_of(surface)
    assert sorted(listed[:, 0]) == sorted(points[wrong, 0])
    assert listed[:, 3] == approx(listed[:, 2] - slope(listed), abs=0.2)
    trusting = fit(points, replace(surface.settings, keep_blunders=True))
    assert not len(blunders_of(trusting))
    assert np.abs(trusting.at(places)[:, 0] - slope(places)).max() > 1


HOUSE = shapely.Polygon([(12.3, 8.1), (33.2, 14.4), (29.6, 26.4), (8.7, 20.1)])


def house(xy):
    return np.where(shapely.contains_xy(HOUSE, *xy[:, :2].T), 25 - 0.2 * xy[:, 1], slope(xy))


@pytest.mark.parametrize("name", ["linear", "db2"])
def test_a_footprint_keeps_a_wall_sharp_where_the_wavelets_alone_ring(name):
    points, settings = measured(house, scatter(7000, 0, 40), 0.02), small(name, smoothing=0.3, sigma=0.02)
    places = shapely.get_coordinates([HOUSE.buffer(by).segmentize(0.1) for by in (-1, -0.3, -0.02, 0.02, 0.3, 1)])
    with_it, without = fit(points, settings, [Guide("wall", HOUSE)]), fit(points, settings)
    assert with_it.at(places)[:, 0] == approx(house(places), abs=0.1)
    assert np.abs(without.at(places)[:, 0] - house(places)).max() > 3
    assert len(blunders_of(with_it)) == 0
    assert len(blunders_of(without)) < 5


def test_a_wall_with_loose_ends_is_sharp_and_the_ground_beyond_them_is_whole():
    def ground(xy):
        return np.where(xy[:, 1] > 20.4, 3 * np.cos(np.clip((xy[:, 0] - 20) / 20, -0.5, 0.5) * np.pi) ** 2, 0)

    wall = Guide("wall", shapely.LineString([(10, 20.4), (30, 20.4)]))
    surface = fit(measured(ground, scatter(7000, 0, 40), 0.03), small(sigma=0.03), [wall])
    xs = np.arange(2, 38, 0.25)
    south, north = (surface.at(np.column_stack([xs, np.full(len(xs), y)]))[:, 0] for y in (20.398, 20.402))
    assert north - south == approx(ground(np.column_stack([xs, 0 * xs + 21])), abs=0.2)
    assert (north - south)[np.abs(xs - 20) > 13] == approx(0, abs=0.002)


def test_a_3d_break_line_keeps_a_ridge():
    def dyke(xy):
        return 8 - 0.6 * np.abs(xy[:, 1] - 0.2 * xy[:, 0] - 15)

    crest = Guide("crease", shapely.LineString([(-1, 14.8, 8), (41, 23.2, 8)]))
    points, settings = measured(dyke, scatter(500, 0, 40), 0.02), small(step=4, stiffness=16, spacing=1.8)
    along = np.linspace((3, 15.6), (37, 22.4), 50)
    places = np.concatenate([along + np.array([0, by]) for by in (-1, -0.01, 0.01, 1)])
    assert fit(points, settings, [crest]).at(places)[:, 0] == approx(dyke(places), abs=0.04)
    assert np.abs(fit(points, settings).at(places)[:, 0] - dyke(places)).max() > 0.3


@pytest.mark.parametrize(
    ("kind", "geometry"),
    [
        ("height", shapely.box(7, 7, 12, 12)),
        ("height", shapely.multipoints([(7.5, 7.2), (12.4, 8.1), (9.3, 12.9), (13.7, 13.1)])),
        ("plane", shapely.box(7, 7, 12, 12)),
        ("line", shapely.LineString([(7, 7.5), (13, 10.5)])),
    ],
    ids=lambda value: getattr(value, "geom_type", value),
)
def test_a_condition_holds_and_makes_the_heights_surer(kind, geometry):
    def ground(xy):
        return slope(xy) if kind != "height" else 0 * xy[:, 0] + 4

    def misfit(surface):
        terms = np.column_stack([np.ones(len(places)), places])[:, : 1 if kind == "height" else 3]
        heights = surface.at(places)[:, 0]
        return np.abs(heights - terms @ np.linalg.lstsq(terms, heights)[0]).max()

    places = shapely.get_coordinates(shapely.segmentize(geometry, 0.4))
    points, settings = measured(ground, scatter(900, 0, 20), 0.2), small(sigma=0.2, size=32)
    free, bound = fit(points, settings), fit(points, settings, [Guide(kind, geometry)])
    assert misfit(bound) < 0.002 and misfit(free) > 0.01
    assert bound.at(places)[:, 0] == approx(ground(places), abs=0.12)
    assert bound.at(places)[:, 1].mean() < 0.7 * free.at(places)[:, 1].mean()
