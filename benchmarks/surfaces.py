"""Wavelet surfaces: accuracy and speed on real LiDAR, honest standard deviations, growth, and the paper's picture.

python -m benchmarks.surfaces [delft] [theory] [rough] [growth] [--picture docs/surfaces.png]
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import shapely
from PIL import Image
from scipy import ndimage
from scipy.interpolate import griddata

from benchmarks.harness import DATA, Bench
from citydb.city.surface_export import export_surface
from citydb.city.surface_intake import Inputs
from citydb.city.surfaces import add_to_surface, fit_surface
from citydb.formats.point_clouds import BUILDING, GROUND, open_cloud
from citydb.model import Floats
from citydb.store.database import Database
from citydb.surface.choice import Wishes
from citydb.surface.in_memory import fit
from citydb.surface.normals import on_one_thread
from citydb.surface.wavelets import wavelet

PARTS = ("delft", "theory", "rough", "growth")
HELD_OUT, SEEDS = 20_000, 3
HOME = np.array([85_000.0, 447_000.0, 0.0])
SMALL_SIDE_M, POINTS_PER_M2 = 192, 4


@on_one_thread
def delft() -> None:
    """Both methods get the same points, one after the other. A second thread would only spin, and be counted."""
    clouds = [open_cloud(path) for path in sorted((DATA / "heights" / "delft").glob("*.laz"))]
    points = np.concatenate([chunk.points for cloud in clouds for chunk in cloud.chunks({GROUND, BUILDING})])
    fit(with_sigma(points[:500]), Wishes())
    print("| held out | method | RMSE m | median error m | without height | CPU seconds |\n|---|---|---|---|---|---|")
    for seed in range(SEEDS):
        held = np.zeros(len(points), bool)
        held[np.random.default_rng(seed).choice(len(points), HELD_OUT, replace=False)] = True
        known, checks = with_sigma(points[~held]), points[held]
        start = time.process_time()
        surface = fit(known, Wishes())
        ours, middle = surface.at(checks)[:, 0], time.process_time()
        theirs, end = griddata(known[:, :2], known[:, 2], checks[:, :2]), time.process_time()
        chosen = f"citydb ({surface.settings.wavelet}, {surface.settings.step[0]:g} m)"
        for name, found, seconds in ((chosen, ours, middle - start), ("griddata", theirs, end - middle)):
            errors = np.abs(found - checks[:, 2])
            figures = f"{np.sqrt(np.nanmean(errors**2)):.3f} | {np.nanmedian(errors):.4f} | {np.isnan(errors).sum()}"
            print(f"| seed {seed} | {name} | {figures} | {seconds:.1f} |", flush=True)


def theory() -> None:
    """On generated hills, whose true heights are known."""
    rng = np.random.default_rng(0)
    places, checks = rng.uniform(0, 150, (20_000, 2)), rng.uniform(3, 147, (20_000, 2))
    noisy = with_sigma(np.column_stack([places, hills(places) + rng.normal(0, 0.1, len(places))]))
    print("| wavelet | within 1.96 sigma | windows less one solve, mm | polynomial, mm |\n|---|---|---|---|")
    short = [(None, 0), ("haar", 2), ("linear", 4), ("cubic", 5), ("db2", 4), ("db3", 4), ("sym4", 6)]
    for name, step in [*short, ("coif3", 8), ("db10", 8)]:
        surface = fit(noisy, Wishes(name, (step, step) if name else None))
        settings, (heights, sigmas) = surface.settings, surface.at(checks).T
        within = np.mean(np.abs(heights - hills(checks)) < 1.96 * sigmas)
        # One window holds all the points of the second fit.
        windows, whole = (fit(noisy, replace(settings, size=size)) for size in (16, 128 if step == 2 else 64))
        apart = np.abs(windows.at(checks)[:, 0] - whole.at(checks)[:, 0]).max()
        degree = wavelet(settings.wavelet).order - 1
        exact = fit(
            with_sigma(np.column_stack([places, polynomial(places, degree)])), Wishes(settings.wavelet, (10, 10))
        )
        missed = np.abs(exact.at(checks)[:, 0] - polynomial(checks, degree)).max()
        label = f"{settings.wavelet}, {settings.step[0]:g} m{'' if name else ' (chosen)'}"
        print(f"| {label} | {within:.1%} | {1000 * apart:.1f} | {1000 * missed:.3f} (degree {degree}) |", flush=True)


def rough() -> None:
    """The share of errors within 1.96 sigma, with everything chosen: the least and the most of several grounds."""
    lattice = np.indices((100, 100), np.float64).reshape(2, -1).T + 0.5
    print(
        "| Hurst exponent | 10,000 points | 1,500 points | a raster of 1 m | in a gap of 20 m |\n|---|---|---|---|---|"
    )
    for hurst in (0.3, 0.5, 0.8):
        shares = []
        for seed in range(SEEDS):
            rng = np.random.default_rng([seed, 1])
            ground = fractal(hurst, rng)
            dense, sparse, checks = (rng.uniform(0, 100, (count, 2)) for count in (10_000, 1500, 20_000))
            around, in_gap = dense[np.abs(dense[:, 0] - 50) > 10], checks[np.abs(checks[:, 0] - 50) < 10]
            for places, at in ((dense, checks), (sparse, checks), (lattice, checks), (around, in_gap)):
                noisy = np.column_stack([places, ground(places) + rng.normal(0, 0.05, len(places))])
                heights, sigmas = fit(with_sigma(noisy), Wishes()).at(at).T
                shares.append(np.mean((np.abs(heights - ground(at)) < 1.96 * sigmas)[np.isfinite(heights)]))
        spreads = (f"{100 * each.min():.0f} to {each.max():.0%}" for each in np.reshape(shares, (SEEDS, -1)).T)
        print(f"| {hurst} | {' | '.join(spreads)} |", flush=True)


def growth(bench: Bench) -> None:
    """The whole command on one process, from a LAS file into the database; then one more point."""
    import laspy

    database, rng, rows = Database(bench.url), np.random.default_rng(0), []
    for times in (1, 10):
        sides = np.array([2, 5] if times > 1 else [1, 1]) * SMALL_SIDE_M
        places = rng.uniform(0, sides, (POINTS_PER_M2 * sides.prod(), 2))
        header = laspy.LasHeader(point_format=0)
        header.scales, header.offsets = np.full(3, 0.001), HOME
        cloud = laspy.LasData(header)
        cloud.xyz = np.column_stack([places, hills(places) + rng.normal(0, 0.05, len(places))]) + HOME
        cloud.write(file := bench.folder / "cloud.las")
        fitting = ["surface", "fit", f"s{times}", str(file), "--wavelet", "linear", "--resolution", "1"]
        cost = bench.run([sys.executable, "-m", "citydb", "--db", bench.url, *fitting], CITYDB_PROCESSES="1")
        added = []
        for x in range(76, 83):
            place = np.array([[x, 72.0]])
            one = write_points(bench.folder / "one.csv", np.column_stack([place, hills(place)]))
            added.append(timed(partial(add_to_surface, database, f"s{times}", Inputs([one]))))
        rows.append((len(places), cost.wall_s, cost.resident_mb, statistics.median(added)))
    database.close()
    print("| points | fit, s | memory, MB | one more point, s |\n|---|---|---|---|")
    for count, seconds, memory, adding in rows:
        print(f"| {count:,} | {seconds:.1f} | {memory:.0f} | {adding:.3f} |")
    print("| ratio " + " | ".join(f"{large / small:.2f}" for small, large in zip(*rows, strict=True)) + " |")


def picture(bench: Bench, path: Path) -> None:
    """The paper's figure 10: 2,032 points of roofs and streets on 200 by 150 m, with Haar's wavelet."""
    database, parts = Database(bench.url), []
    points, footprints = town()
    inputs = Inputs([write_points(bench.folder / "town.csv", points)], sigma=0.15)
    shapes = shapely.transform(footprints, lambda xy: xy + HOME[:2])
    features = [{"type": "Feature", "geometry": shape.__geo_interface__, "properties": {}} for shape in shapes]
    crs = {"type": "name", "properties": {"name": "EPSG:28992"}}
    outlines = bench.folder / "footprints.json"
    outlines.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    with_walls = replace(inputs, footprints=[outlines])
    box = (HOME[0], HOME[1], HOME[0] + 200, HOME[1] + 150)
    for name, step, given in [("points", 3.2, inputs), ("points", 1.6, inputs)] + [
        ("with-footprints", step, with_walls) for step in (3.2, 1.6)
    ]:
        fit_surface(database, name, given, Wishes("haar", (step, step), smoothing=0.01))
        export_surface(database, name, bench.folder / "part.png", bbox=box, resolution=0.4, residuals=False)
        with Image.open(bench.folder / "part.png") as part:
            parts.append(part.crop((0, 0, 510, 405)))
    database.close()
    whole = Image.new("RGB", (1010, 810), "white")
    for number, each in enumerate(parts):
        whole.paste(each, (number % 2 * 510, number // 2 * 405))
    whole.quantize(128).save(path, optimize=True)


def town() -> tuple[Floats, list[shapely.Geometry]]:
    """Blocks of flat roofs between streets, measured along their eaves and along the foot of their walls."""
    rng, boxes, heights = np.random.default_rng(4), [], []
    for west in range(6, 190, 49):
        for south in range(6, 140, 49):
            xs = west + np.array([0, rng.uniform(14, 26), 40])
            for left, right in pairwise(xs):
                for low, high in pairwise(south + np.array([0, rng.uniform(14, 26), 40])):
                    if rng.random() < 0.88:
                        boxes.append(shapely.box(left, low, right, high))
                        heights.append(10 + 3.2 * min(22, rng.geometric(0.2) + 1))
    eaves = shapely.boundary(shapely.buffer(boxes, -1, join_style="mitre"))
    feet = shapely.union_all(shapely.buffer(boxes, 2, join_style="mitre")).boundary
    course = shapely.multilinestrings([*eaves, *shapely.get_parts(feet)])
    places = shapely.get_coordinates(shapely.line_interpolate_point(course, np.linspace(0, 1, 2032), normalized=True))
    z = 9.4 + places[:, 0] / 160
    for box, height in zip(boxes, heights, strict=True):
        z[shapely.contains_xy(box, *places.T)] = height
    return np.column_stack([places, z + rng.normal(0, 0.15, len(z))]), boxes


def hills(places: Floats) -> Floats:
    heights: Floats = 50 + 3 * np.sin(places[:, 0] / 17) * np.cos(places[:, 1] / 23) + 0.05 * places[:, 0]
    return heights


def fractal(hurst: float, rng: np.random.Generator) -> Callable[[Floats], Floats]:
    """Ground of 128 by 128 m that is rough down to an eighth of a metre, and rises or falls 0.1 m in 1 m."""
    white = np.fft.fft2(rng.normal(size=(1024, 1024)))
    waves = np.hypot(*np.meshgrid(*[np.fft.fftfreq(1024, 1 / 1024)] * 2)).clip(1)
    grid = np.fft.ifft2(white / waves ** (hurst + 1)).real
    grid = 50 + 0.1 * (grid - grid.mean()) / np.std(grid[8:] - grid[:-8])
    return lambda places: np.asarray(ndimage.map_coordinates(grid, 8 * places.T, order=1))


def polynomial(places: Floats, degree: int) -> Floats:
    u, v = (places / 50 - 1).T
    return np.asarray(sum(u**i * v**j for i in range(degree + 1) for j in range(degree + 1 - i)))


def with_sigma(points: Floats) -> Floats:
    return np.column_stack([points, np.full(len(points), 0.08)])


def write_points(path: Path, points: Floats) -> Path:
    np.savetxt(path, points + HOME, "%.3f", ",", header="x,y,z", comments="")
    return path


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"{', '.join(PARTS)}; by default all")
    parser.add_argument("--picture", type=Path, help="write the paper's case here")
    options = parser.parse_args()
    parts = options.parts or ([] if options.picture else PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    for name, part in (("delft", delft), ("theory", theory), ("rough", rough)):
        if name in parts:
            part()
    if "growth" in parts or options.picture:
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(Path(folder))
            try:
                bench.new_project()
                if options.picture:
                    picture(bench, options.picture)
                if "growth" in parts:
                    growth(bench)
            finally:
                bench.cluster.stop()


if __name__ == "__main__":
    main()
