"""True orthoimages of a ray-cast scene with a tower of 125 m."""

import json
import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rasterio.vrt
from PIL import Image
from pytest import approx

from benchmarks import ray_casting as scene
from benchmarks.ray_casting import Judged, overlap
from tests.imagery.conftest import SUN

GRID = ("--bbox", scene.bbox_text(), "--resolution", 0.5)
SUNNY = ("--sun", ",".join(map(str, SUN)))


@pytest.fixture
def database(flown):
    return flown


def brightness(found):
    """Of the ground, over what it truly is in full light; and where that is clear of any edge."""
    true = scene.colours(found.points, found.normals, found.on_roof)
    shaded = scene.blocked(found.points, scene.sun_direction(*SUN))
    kinds = (found.on_roof * 2 + shaded + 4 * ~found.has_data).reshape(found.shape)
    near = np.lib.stride_tricks.sliding_window_view(np.pad(kinds, 3, "edge"), (7, 7))
    clear = (near.min(axis=(2, 3)) == near.max(axis=(2, 3))).ravel() & ~found.on_roof & found.has_data
    return found.pixels[:, 1] / true[:, 1], clear & ~shaded, clear & shaded


@pytest.mark.parametrize("model", ["stored", "dsm"])
def test_roofs_stand_in_their_place_once_and_the_masks_are_true(cli, tmp_path, model):
    options = ["--dsm", scene.write_dsm(tmp_path / "dsm.tif", 0.5)] if model == "dsm" else []
    report = json.loads(cli("ortho", tmp_path / "o.tif", *GRID, *SUNNY, *options, "--json").stdout)
    found = Judged(tmp_path / "o.tif")
    # A surface model knows its walls only to a cell, and most of what the best image misses is a strip of a few.
    strays, agreement = (3, 0.97) if model == "stored" else (30, 0.88)
    assert found.corner_errors().max() <= 1 and found.target_errors().max() <= 0.25
    assert found.double_mapped() == 0
    assert overlap(found.layer("shadow") == 1, scene.blocked(found.points, scene.sun_direction(*SUN))) >= 0.97

    hidden = np.array([found.hidden_from(shot) for shot in scene.SHOTS])
    off_nadir = [np.hypot(*(found.points - shot.position)[:, :2].T) for shot in scene.SHOTS]
    in_best = np.choose(np.argmin(off_nadir, axis=0), hidden)
    assert overlap(found.layer("occlusion") > 0, in_best) >= agreement
    assert report["refilled"] + report["hidden"] == approx(in_best.sum(), rel=1 - agreement) and in_best.sum() > 1500
    assert (found.has_data == (found.layer("occlusion") < 2)).all()
    with rasterio.open(tmp_path / "o.source.tif") as file:
        names = json.loads(file.tags()["IMAGES"])
    for shot, unseen in zip(scene.SHOTS, hidden, strict=True):
        (fid,) = (int(fid) for fid, name in names.items() if name == shot.name)
        own = found.layer("source") == fid
        assert own.mean() > 0.15 and (own & unseen).sum() <= strays


def test_what_one_image_does_not_see_has_no_data_where_an_ordinary_orthoimage_has_ghosts(cli, tmp_path):
    shot = scene.SHOTS[0]
    cli("ortho", tmp_path / "o.tif", *GRID, "--image", shot.name)
    found = Judged(tmp_path / "o.tif")
    assert overlap(found.layer("occlusion") == 2, found.hidden_from(shot)) >= 0.99
    assert overlap(~found.has_data, found.hidden_from(shot)) >= 0.99
    assert not (tmp_path / "o.shadow.tif").exists()

    cli("ortho", tmp_path / "o.tif", *GRID, "--dsm", scene.write_dsm(tmp_path / "dtm.tif", 4, houses=False))
    ordinary = Judged(tmp_path / "o.tif")
    assert ordinary.double_mapped() > 300 and ordinary.corner_errors().max() > 10


def test_brightness_is_balanced_seams_are_feathered_and_shadows_lightened(cli, tmp_path):
    """The exposures run from 0.82 to 1.12."""
    cli("ortho", tmp_path / "even.tif", *GRID, *SUNNY, "--lighten")
    ratios, lit, shaded = brightness(Judged(tmp_path / "even.tif"))
    low, high = np.percentile(ratios[lit], [1, 99])
    assert high / low < 1.1
    assert np.median(ratios[shaded]) == approx(np.median(ratios[lit]), rel=0.05)

    steps = {}
    for feather in (0, 6):
        cli("ortho", tmp_path / "raw.tif", *GRID, "--no-balance", "--feather", feather)
        found = Judged(tmp_path / "raw.tif")
        ratios, lit, shaded = brightness(found)
        assert np.percentile(ratios[lit], [5, 95]) == approx([0.82, 1.12], abs=0.02)
        steps[feather] = np.nanmax(np.abs(np.diff(np.where(lit, ratios, np.nan).reshape(found.shape)[-40:])))
    assert steps[6] < 0.05 < 0.15 < steps[0]


def test_blocks_and_sheets_join_without_a_trace(cli, tmp_path):
    x, y, _ = scene.ORIGIN
    for name, west in (("whole", -80), ("sheet", 20)):
        box = f"{x + west},{y - 10},{x + 80},{y + 40}"
        cli("ortho", tmp_path / f"{name}.tif", "--bbox", box, "--resolution", 0.25, *SUNNY)
    with rasterio.open(tmp_path / "whole.tif") as whole, rasterio.open(tmp_path / "sheet.tif") as sheet:
        assert whole.width > 512 and whole.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (whole.crs.to_epsg(), whole.nodata, whole.colorinterp[0].name) == (7415, 0, "red")
        assert np.abs(whole.read()[..., 400:].astype(int) - sheet.read()).max() <= 1


def test_the_defaults_follow_the_images_and_the_time_in_their_table(cli, flight, tmp_path):
    header, *rows = (flight / "flight.csv").read_text().splitlines()
    (tmp_path / "t.csv").write_text("\n".join([f"{header},time", *(f"{row},2024-06-20T13:40+02:00" for row in rows)]))
    cli("images", "add", tmp_path / "t.csv", flight, flight / "cameras.json")
    report = json.loads(cli("ortho", tmp_path / "o.tif", "--json").stdout)
    # Noon of the solstice in Amersfoort, at 52.16 degrees north.
    assert report["sun"] == approx({"azimuth": 180, "elevation": 90 - 52.16 + 23.44}, abs=0.4)
    assert report["resolution"] == approx(580 / 900, abs=0.03)
    assert Judged(tmp_path / "o.tif").target_errors().max() < 0.5

    (tmp_path / "t.csv").write_text((tmp_path / "t.csv").read_text().replace("T13:40", "T01:40"))
    cli("images", "add", tmp_path / "t.csv", flight, flight / "cameras.json")
    assert "no shadow mask: by the images' times" in cli("ortho", tmp_path / "o.tif", "--resolution", 4).stderr


@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_a_project_in_feet_with_a_terrain_and_sixteen_bits(cli, new_database, flight, tmp_path):
    """The same flight, where the system has another unit and another north."""
    database = new_database("+proj=sterea +lat_0=52 +lon_0=9 +ellps=GRS80 +towgs84=0,0,0 +units=ft +type=crs")
    for shot in scene.SHOTS[:2]:
        pixels = np.asarray(Image.open(flight / f"{shot.name}.png")).transpose(2, 0, 1).astype(np.uint16) * 16
        with rasterio.open(tmp_path / f"{shot.name}.tif", "w", "GTiff", *shot.size, 3, dtype="uint16") as file:
            file.write(pixels)
    cli("import", flight / "houses.city.json", "--crs", scene.CRS, db=database)
    fit = ("surface", "fit", "land", flight / "ground.csv", "--terrain", "--crs", scene.CRS)
    cli(*fit, "--wavelet", "linear", "--resolution", 8, db=database)
    cli("images", "add", flight / "flight.csv", *tmp_path.glob("*.tif"), "--crs", scene.CRS, db=database)
    assert "no terrain" not in cli("ortho", tmp_path / "feet.tif", db=database).stderr
    with rasterio.open(tmp_path / "feet.tif") as file:
        assert file.dtypes[0] == "uint16" and file.res[0] == approx(0.64 / 0.3048, rel=0.1)
        place = rasterio.Affine(0.5, 0, scene.ORIGIN[0] - 110, 0, -0.5, scene.ORIGIN[1] + 90)
        with rasterio.vrt.WarpedVRT(file, crs="EPSG:28992", transform=place, width=440, height=360) as warped:
            rasterio.shutil.copy(warped, tmp_path / "back.tif")
    assert Judged(tmp_path / "back.tif").target_errors().max() < 1


def test_an_image_that_is_gone_or_damaged_blocks_no_other(cli, flight, tmp_path):
    own = shutil.copytree(flight, tmp_path / "own")
    cli("images", "add", own / "flight.csv")
    (own / "south-west.png").unlink()
    (own / "north-east.png").write_bytes((own / "north-east.png").read_bytes()[:20_000])
    said = cli("ortho", tmp_path / "o.tif", *GRID, status=3).stderr
    assert "south-west.png is gone" in said and "north-east.png is a damaged" in said and "from 2 images" in said
    assert Judged(tmp_path / "o.tif").has_data.mean() > 0.97

    before = (tmp_path / "o.tif").read_bytes()
    assert "damaged" in cli("ortho", tmp_path / "o.tif", "--image", "north-east", status=1).stderr
    assert (tmp_path / "o.tif").read_bytes() == before


def test_what_cannot_be_done_is_refused_and_writes_nothing(cli, new_database, flight, tmp_path):
    for options, words in {
        ("--time", "2024-06-01T10:30"): "needs its zone",
        ("--time", "2024-06-01T23:30Z"): "the sun stands at -",
        ("--lighten",): "--time or --sun",
        ("--resolution", "0.001"): "the limit is",
        ("--resolution", "nan"): "resolution must be",
        ("--bbox", "0,0,10,10"): "no image shows any of the box",
        ("--image", "nowhere*"): "no image 'nowhere*'",
        ("--dsm", str(flight / "flight.csv")): "not a GeoTIFF",
    }.items():
        assert words in cli("ortho", tmp_path / "o.tif", *options, status=1).stderr
    assert "end in .tif" in cli("ortho", tmp_path / "o.png", status=1).stderr
    empty = new_database()
    assert "citydb images add" in cli("ortho", tmp_path / "o.tif", db=empty, status=1).stderr
    cli("images", "add", flight / "flight.csv", db=empty)
    assert "--dsm" in cli("ortho", tmp_path / "o.tif", db=empty, status=1).stderr
    assert list(tmp_path.iterdir()) == []


def test_a_surface_model_in_another_system_is_taken_into_the_projects(cli, tmp_path):
    with (
        rasterio.open(scene.write_dsm(tmp_path / "dsm.tif", 1)) as file,
        rasterio.vrt.WarpedVRT(file, crs="EPSG:32631", nodata=-9999) as warped,
    ):
        rasterio.shutil.copy(warped, tmp_path / "utm.tif")
    cli("ortho", tmp_path / "o.tif", *GRID, "--dsm", tmp_path / "utm.tif")
    assert np.median(Judged(tmp_path / "o.tif").target_errors()) < 0.25
