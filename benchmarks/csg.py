"""CSG extraction on real heights: fit against references and plain baselines, and growth with the area.

    python -m benchmarks.csg [fit|growth] [--pictures DIR] [--only SET]

Everything goes through the command with its defaults, and is scored from the roof faces in `city.face`.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import laspy
import numpy as np
import psycopg
import rasterio
import shapely
from PIL import Image
from scipy import ndimage

from benchmarks.harness import DATA, Bench, Cost
from citydb.csg.extraction.ground import lowest
from citydb.formats.areas import read_areas
from citydb.model import Floats

HEIGHTS = DATA / "heights"
GOTHENBURG = HEIGHTS / "gothenburg" / "DSM_KRbig.tif", HEIGHTS / "gothenburg" / "DEM_KRbig.tif"
ATHENS = HEIGHTS / "athens" / "DSM.tif", HEIGHTS / "athens" / "DEM.tif"
DELFT = HEIGHTS / "delft" / "ahn3_cropped_1.laz", HEIGHTS / "delft" / "ahn3_cropped_2.laz"
GROWN = ("Gothenburg", "EPSG:3007", GOTHENBURG[0]), ("Athens", "EPSG:2100", ATHENS[0]), ("Delft", "EPSG:7415", DELFT[0])
RAISED_M = 2.5
LIDAR_CELL_M = 0.5


@dataclass(frozen=True, slots=True)
class Extracted:
    """What one run stored."""

    roofs: list[shapely.Geometry]
    summary: str
    cost: Cost

    def heights(self, places: Floats) -> Floats:
        """Of the highest roof over (..., 2) places; NaN where there is none."""
        flat = places.reshape(-1, 2)
        index, heights = shapely.STRtree(shapely.points(flat)), np.full(len(flat), np.nan)
        for roof in self.roofs:
            corners = shapely.get_coordinates(roof.exterior, include_z=True)[:-1]
            middle, under = corners.mean(axis=0), index.query(roof, "intersects")
            normal = np.cross(corners - middle, np.roll(corners, -1, axis=0) - middle).sum(axis=0)
            heights[under] = np.fmax(heights[under], middle[2] - (flat[under] - middle[:2]) @ normal[:2] / normal[2])
        return heights.reshape(places.shape[:-1])


def extract(bench: Bench, crs: str, *arguments: str | Path) -> Extracted:
    bench.sql("drop schema if exists city, v3d cascade")
    bench.citydb("init", "--crs", crs)
    cost = bench.citydb("csg", "extract", *arguments)
    with psycopg.connect(bench.url) as connection:
        roofs = connection.execute("select st_asbinary(geom) from city.face where kind = 'roof'").fetchall()
        [(count, primitives, review, invalid)] = connection.execute(
            "select count(*), sum(primitives), count(*) filter (where status = 'review'), count(defect)"
            " from city.csg_building join city.building using (fid)"
        )
    summary = f"{count} buildings, {primitives} primitives, {review} to review, {invalid} invalid"
    return Extracted([shapely.from_wkb(wkb) for (wkb,) in roofs], summary, cost)


def cells_of(path: Path) -> tuple[Floats, Floats]:
    """A raster's heights, and the (rows, columns, 2) centres of its cells."""
    with rasterio.open(path) as file:
        rows, columns = np.indices(file.shape) + 0.5
        a, _, west, _, e, north = tuple(file.transform)[:6]
        return file.read(1).astype(float), np.stack([west + a * columns, north + e * rows], axis=-1)


def write_raster(path: Path, heights: Floats, crs: str, transform: rasterio.Affine) -> None:
    layout = {"height": len(heights), "width": heights.shape[1], "count": 1, "dtype": heights.dtype}
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=transform, **layout) as file:
        file.write(heights, 1)


def iou(one: np.ndarray, other: np.ndarray) -> float:
    return float((one & other).sum() / (one | other).sum())


def within(model: Floats, heights: Floats, distance: float) -> float:
    """The share of the heights that a model comes this near to; where it has no roof, it misses."""
    return float(np.mean(np.abs(model - heights) <= distance))


def flat_blocks(heights: Floats, blocks: np.ndarray) -> Floats:
    """Each numbered block at the median of its heights."""
    return np.asarray(np.array([np.nan, *ndimage.median(heights, blocks, range(1, blocks.max() + 1))])[blocks])


def numbered(polygons: tuple[shapely.Geometry, ...], places: Floats) -> np.ndarray:
    """The number, from 1, of the polygon at each of (..., 2) places."""
    numbers = np.zeros(places.shape[:-1], int)
    which, place = shapely.STRtree(shapely.points(places.reshape(-1, 2))).query(polygons, "intersects")
    numbers.flat[place] = which + 1
    return numbers


def draw(folder: Path | None, name: str, heights: Floats, model: Floats, cell: float) -> None:
    """The heights and the model side by side, shaded."""
    if folder is not None:
        low, high = np.nanpercentile(heights, [1, 99.5])
        both = np.nan_to_num(np.hstack([heights, model]), nan=low)
        south, east = np.gradient(both, cell)
        light = 0.3 + 0.7 * np.clip((1 + 0.6 * east + 0.6 * south) / np.sqrt(1.72 * (1 + east**2 + south**2)), 0, 1)
        level = np.clip((both - low) / (high - low), 0, 1)[..., None]
        colours = ((1 - level) * (120, 160, 220) + level * (255, 190, 110)) * light[..., None]
        picture, times = Image.fromarray(colours.astype(np.uint8)), max(1, round(1800 / both.shape[1]))
        folder.mkdir(parents=True, exist_ok=True)
        picture.resize((picture.width * times, picture.height * times), Image.Resampling.NEAREST).save(
            folder / f"{name}.png"
        )


def row(run: str, measure: str, value: float, baseline: float, found: Extracted) -> None:
    print(f"| {run} | {measure} | {value:.3f} | {baseline:.3f} | {found.summary} |", flush=True)


def rasters(bench: Bench, pictures: Path | None) -> None:
    for name, crs, (dsm, dtm), near in (
        ("Gothenburg", "EPSG:3007", GOTHENBURG, 1.0),
        ("Athens", "EPSG:2100", ATHENS, 0.5),
    ):
        heights, places = cells_of(dsm)
        raised = heights - cells_of(dtm)[0] > RAISED_M
        has_footprints = (footprints := dsm.with_name("buildings.shp")).exists()
        blocks = numbered(read_areas(footprints).polygons, places) if has_footprints else ndimage.label(raised)[0]
        cells = blocks > 0
        for run, options in ((name, ()), (f"{name}, `--dtm`", ("--dtm", str(dtm)))):
            found = extract(bench, crs, dsm, *options)
            model = found.heights(places)
            if has_footprints:
                row(run, "IoU with the footprints", iou(np.isfinite(model), cells), iou(raised, cells), found)
            baseline = within(flat_blocks(heights, blocks)[cells], heights[cells], near)
            row(run, f"building cells within {near:g} m", within(model[cells], heights[cells], near), baseline, found)
            draw(pictures, name.lower() + "-dtm" * bool(options), heights, model, 1.0)


def lidar(bench: Bench, pictures: Path | None) -> None:
    clouds = [laspy.read(path) for path in DELFT]
    points, classes = np.concatenate([c.xyz for c in clouds]), np.concatenate([c.classification for c in clouds])
    corner = np.array([points[:, 0].min(), points[:, 1].max()])
    columns, rows = (np.abs(points[:, :2] - corner) / LIDAR_CELL_M).astype(int).T
    heights = np.full((rows.max() + 1, columns.max() + 1), np.nan)
    np.fmax.at(heights, (rows, columns), points[:, 2])
    places = corner + (np.moveaxis(np.indices(heights.shape)[::-1], 0, -1) + 0.5) * (LIDAR_CELL_M, -LIDAR_CELL_M)
    built = np.zeros(heights.shape, bool)
    built[rows[classes == 6], columns[classes == 6]] = True
    ground = np.median(points[classes == 2, 2])
    threshold = iou(heights - ground > RAISED_M, built)
    for run, options in (("Delft, `--ignore-classes`", ("--ignore-classes",)), ("Delft", ())):
        found = extract(bench, "EPSG:7415", *DELFT, *options)
        model = found.heights(places)
        row(run, "IoU with the class 6 area", iou(np.isfinite(model), built), threshold, found)
        draw(pictures, "delft" + "-by-shape" * bool(options), heights, model, LIDAR_CELL_M)
    # As a surface model of 1 m cells: the highest point in each, trees and all.
    coarse = -lowest(-heights, 2)
    write_raster(bench.folder / "delft.tif", coarse, "EPSG:28992", rasterio.Affine(1, 0, corner[0], 0, -1, corner[1]))
    found = extract(bench, "EPSG:7415", bench.folder / "delft.tif")
    model = found.heights(places)
    raised = coarse[tuple(np.indices(built.shape) // 2)] - ground > RAISED_M
    row("Delft as a 1 m DSM", "IoU with the class 6 area", iou(np.isfinite(model), built), iou(raised, built), found)
    draw(pictures, "delft-raster", heights, model, LIDAR_CELL_M)
    footprints = HEIGHTS / "delft" / "footprints.geojson"
    found = extract(bench, "EPSG:7415", *DELFT, "--footprints", footprints)
    blocks = numbered(read_areas(footprints).polygons, points[classes == 6, :2])
    inside, blocks = points[classes == 6][blocks > 0], blocks[blocks > 0]
    shares = (
        within(model, inside[:, 2], 0.5) for model in (found.heights(inside[:, :2]), flat_blocks(inside[:, 2], blocks))
    )
    row("Delft, `--footprints`", "class 6 points within 0.5 m", next(shares), next(shares), found)
    draw(pictures, "delft-footprints", heights, found.heights(places), LIDAR_CELL_M)


def tenfold(path: Path, crs: str, folder: Path) -> list[Path]:
    """The heights mirrored, 5 times across and twice down, so that their ground has no seams."""
    if path.suffix == ".tif":
        with rasterio.open(path) as file:
            cells = np.pad(file.read(1), ((0, file.height), (0, 4 * file.width)), "symmetric")
            write_raster(folder / "ten.tif", cells, crs, file.transform)
        return [folder / "ten.tif"]
    cloud, sheets = laspy.read(path), []
    x, y = np.array(cloud.X), np.array(cloud.Y)
    for across, down in np.ndindex(5, 2):
        cloud.X = across * np.ptp(x) + (x.min() + x.max() - x if across % 2 else x)
        cloud.Y = 2 * y.min() - y if down else y
        sheets.append(folder / f"ten-{across}-{down}.laz")
        cloud.write(sheets[-1])
    return sheets


def growth(bench: Bench, only: str | None = None) -> None:
    print("\n| heights | buildings | wall s | CPU s | peak MB, all processes |\n|---|---|---|---|---|")
    for name, crs, path in GROWN:
        if only not in (None, name):
            continue
        runs = [extract(bench, crs, *each) for each in ([path], tenfold(path, crs, bench.folder))]
        figures = np.array(
            [(int(run.summary.split()[0]), run.cost.wall_s, run.cost.client_s, run.cost.shared_mb) for run in runs]
        )
        for label, (count, wall, cpu, memory) in zip((name, "10 times the area"), figures, strict=True):
            print(f"| {label} | {count:.0f} | {wall:.1f} | {cpu:.1f} | {memory:.0f} |")
        print("| ratio | " + " | ".join(f"{ratio:.2f}" for ratio in figures[1] / figures[0]) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("fit", "growth"))
    parser.add_argument("--pictures", type=Path, metavar="DIR", help="draw each model beside its heights")
    parser.add_argument("--only", choices=[name for name, _, _ in GROWN], help="measure the growth of one set")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        try:
            if options.part != "growth":
                print("| run | measure | citydb | baseline | stored |\n|---|---|---|---|---|")
                rasters(bench, options.pictures)
                lidar(bench, options.pictures)
            if options.part != "fit":
                growth(bench, options.only)
        finally:
            bench.cluster.stop()


if __name__ == "__main__":
    main()
