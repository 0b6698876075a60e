"""Made-up ground, and points on it."""

import json

import numpy as np
import shapely
from scipy import ndimage

X, Y = 85_000.0, 447_000.0


def hills(xy):
    x, y = xy[:, 0], xy[:, 1]
    return 50 + 3 * np.sin(x / 17) * np.cos(y / 23) + 0.05 * x


def slope(xy):
    return 10 + 0.1 * xy[:, 0] - 0.04 * xy[:, 1]


def fractal(hurst, seed=0):
    """Ground of 128 by 128 m that is rough down to a quarter of a metre, and rises or falls 0.1 m in 1 m."""
    frequencies = np.hypot(np.fft.fftfreq(512)[:, None], np.fft.rfftfreq(512))
    frequencies[0, 0] = np.inf
    white = np.fft.rfft2(np.random.default_rng(seed).normal(size=(512, 512)))
    grid = np.fft.irfft2(white * frequencies ** -(hurst + 1))
    grid *= 0.1 / np.std(grid[4:] - grid[:-4])
    return lambda xy: 50 + ndimage.map_coordinates(grid, 4 * xy[:, :2].T, order=1)


def scatter(count, low, high, seed=0):
    return np.random.default_rng(seed).uniform(low, high, (count, 2))


def measured(ground, xy, noise=0.0, seed=1):
    """(n, 4) for the engine, with the true standard deviation if there is noise."""
    heights = ground(xy) + np.random.default_rng(seed).normal(0, noise, len(xy))
    return np.column_stack([xy, heights, np.full(len(xy), noise or 0.08)])


def placed(points):
    """Local coordinates in the test project's CRS."""
    return np.column_stack([points[:, 0] + X, points[:, 1] + Y, points[:, 2:3]])


def write_table(path, points):
    """Local points or places as a CSV file in the test project's CRS."""
    rows = placed(np.asarray(points, float))
    np.savetxt(path, rows, "%.4f", ",", header=",".join("xyz"[: rows.shape[1]]), comments="")
    return path


def sampled(cli, name, places, folder, **options):
    """(n, 2) z and sigma at local places, through the command."""
    lines = cli("surface", "sample", name, write_table(folder / "places.csv", places), **options).stdout.splitlines()
    assert lines[0] == "x,y,z,sigma"
    rows = np.array([[float(cell or "nan") for cell in line.split(",")] for line in lines[1:]])
    assert np.abs(rows[:, :2] - placed(np.asarray(places, float))[:, :2]).max() < 1e-4
    return rows[:, 2:]


def write_features(path, *geometries, **properties):
    """Local geometries as GeoJSON in the test project's CRS."""
    shapes = shapely.transform(geometries, lambda xy: xy + np.array([X, Y]))
    features = [{"type": "Feature", "geometry": each.__geo_interface__, "properties": properties} for each in shapes]
    crs = {"type": "name", "properties": {"name": "EPSG:28992"}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    return path
