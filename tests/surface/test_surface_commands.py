import json

import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image
from pyproj import Transformer
from pytest import approx

import citydb
from citydb.city import surface_change, surface_intake
from citydb.city.surface_export import export_surface
from citydb.city.surface_intake import Inputs
from citydb.city.surfaces import fit_surface
from citydb.city.terrain_tiles import TerrainTiles
from citydb.city.tiling import Tiles
from citydb.surface.choice import Wishes
from tests.clouds import write_cloud
from tests.surface.grounds import X, Y, hills, measured, placed, sampled, scatter, slope, write_features, write_table
from tests.tiles.tile_reading import Glb

LINEAR = ("--wavelet", "linear", "--resolution", "1")
EVERYTHING = "select col, row, fid, revision from city.surface_window"


@pytest.fixture
def land(cli, tmp_path):
    """130 by 70 m of hills, which lie in the windows 1328 to 1330 and 6984 to 6985."""
    cli("surface", "fit", "land", write_table(tmp_path / "land.csv", measured(hills, LAND, 0.03)), *LINEAR)


LAND = scatter(9000, (0, 0), (130, 70))


def box(*sides):
    return ",".join(str(side + origin) for side, origin in zip(sides, (X, Y, X, Y), strict=True))


def test_a_cloud_is_fitted_with_defaults_and_sampled_in_order(cli, sql, tmp_path, monkeypatch):
    monkeypatch.setattr(surface_intake, "CHUNK_POINTS", 1000)
    points, classes = measured(hills, scatter(6000, 0, 80), 0.05), np.resize([2, 6, 5], 6000)
    points[classes == 5, 2] += 15
    points[300, 2] -= 4
    cloud = write_cloud(tmp_path / "a.laz", placed(points), classes)
    result = cli("surface", "fit", "dtm", cloud, "--classes", "2,6", "--sigma", "0.025", "--json")
    report = json.loads(result.stdout)["surface"]
    assert f"wavelet {report['wavelet']}, resolution {report['resolution'][0]:g} m, chosen by" in result.stderr
    assert (report["points"], report["variance_factor"]) == (4000, approx(4, rel=0.1))
    assert report["trials"][0]["rmse"] == approx(0.05, rel=0.15) and len(report["trials"]) > 2

    places = np.insert(scatter(200, 2, 78, seed=3), 50, (500, 500), axis=0)
    heights, sigmas = sampled(cli, "dtm", places, tmp_path).T
    assert np.isnan([heights[50], sigmas[50]]).all()
    assert np.delete(heights - hills(places), 50) == approx(0, abs=0.06)
    assert 0.003 < np.nanmedian(sigmas) < 0.03
    [_, blunder] = cli("surface", "blunders", "dtm").stdout.splitlines()
    assert list(map(float, blunder.split(","))) == approx([*placed(points)[300], -4], abs=0.15)
    assert sql("select round(residual), round(st_x(geom)) from city.surface_blunder") == [
        (-4, round(X + points[300, 0]))
    ]
    assert sql("select count(*) from city.surface_points, st_dumppoints(geom)") == [(4000,)]
    assert "dtm" in cli("surface", "list").stdout and "a.laz" in cli("surface", "show", "dtm").stdout


def test_a_change_refits_only_the_windows_that_it_touches(cli, sql, land, tmp_path):
    before, places = set(sql(EVERYTHING)), scatter(300, (1, 1), (129, 69), seed=4)
    heights = sampled(cli, "land", places, tmp_path)
    mound = measured(lambda xy: hills(xy) + 2, scatter(300, (86, 16), (92, 22)))
    cli("surface", "add", "land", write_table(tmp_path / "mound.csv", mound))
    [changed] = set(sql(EVERYTHING)) - before
    assert changed[:3] in {row[:3] for row in before} and changed[:2] == (1329, 6984)
    assert sampled(cli, "land", [(89, 19)], tmp_path)[0, 0] - hills(np.array([(89, 19)]))[0] > 1.5
    assert "already" in cli("surface", "add", "land", tmp_path / "mound.csv").stderr

    cli("surface", "remove", "land", "--source", "mound.csv")
    assert np.array_equal(sampled(cli, "land", places, tmp_path), heights)
    cli("surface", "remove", "land", "--bbox", box(95, -1, 140, 80))
    assert sql("select points from city.surface") == [((LAND[:, 0] < 95).sum(),)]
    assert sql("select count(*) from city.surface_window where col = 1330") == [(0,)]
    assert np.isnan(sampled(cli, "land", [(110, 30)], tmp_path)).all()


def test_points_beyond_a_gap_close_it_as_if_they_had_come_together(cli, tmp_path):
    near, far = (measured(slope, scatter(700, (x, 0), (x + 12, 50), x), 0.02) for x in (0, 55))
    options = ("--wavelet", "linear", "--resolution", "0.5", "--smoothing", "0.3")
    cli("surface", "fit", "s", write_table(tmp_path / "near.csv", near), *options)
    middle = np.linspace((14, 25), (53, 25), 20)
    assert np.isnan(sampled(cli, "s", middle[3:], tmp_path)).all()
    cli("surface", "add", "s", write_table(tmp_path / "far.csv", far))
    assert sampled(cli, "s", middle, tmp_path)[:, 0] == approx(slope(middle), abs=0.08)


def test_a_failure_after_the_points_are_stored_leaves_nothing(cli, sql, land, tmp_path, monkeypatch):
    before = sql(EVERYTHING), sql("select sum(count) from city.surface_points")
    monkeypatch.setattr(surface_change, "reground", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli("surface", "fit", "land", write_table(tmp_path / "b.csv", measured(slope, LAND[:9])), "--terrain")
    assert (sql(EVERYTHING), sql("select sum(count) from city.surface_points")) == before


def test_sql_gives_the_same_heights_across_wavelets_walls_and_windows(cli, sql, land, tmp_path):
    cli("surface", "refit", "land", "--window", "1330,6985", "--wavelet", "db2")
    cli("surface", "refit", "land", "--bbox", box(60, 45, 70, 50), "--wavelet", "haar")
    cli("surface", "add", "land", "--footprints", write_features(tmp_path / "f.json", shapely.box(50, 30, 70, 46)))
    own = sql("select col, row, wavelet from city.surface_window where wavelet <> 'linear' order by 1")
    assert own == [(1329, 6985, "haar"), (1330, 6985, "db2")]
    places = np.concatenate([scatter(150, (45, 25), (135, 75)), scatter(50, (116, 36), (124, 44)), [(1e9, 0)]]).round(3)
    statement = "select city.surface_height('land', x, y) from unnest(%s::float8[], %s::float8[]) p (x, y)"
    found = np.array(sql(statement, *placed(places).T.tolist()), float)[:, 0]
    assert found == approx(sampled(cli, "land", places, tmp_path)[:, 0], abs=2e-6, nan_ok=True)
    assert np.nanmax(np.abs(found - hills(places))) < 0.2 and 1 < np.isnan(found).sum() < 30

    cli("surface", "covariance", "land", tmp_path / "q.npz", "--bbox", box(10, 10, 14, 14))
    archive = np.load(tmp_path / "q.npz")
    assert archive["coefficients"] == approx(hills(archive["places"] - (X, Y)), abs=0.08)
    assert archive["covariance"].shape == (25, 25) and np.linalg.eigvalsh(archive["covariance"]).min() > 0
    cli("surface", "refit", "land", "--resolution", "4")
    assert sql("select wavelet, dx, points from city.surface") == [("linear", 4, len(LAND))]


def test_conditions_hold_across_windows(cli, tmp_path):
    lake = shapely.box(20, 4, 100, 16)
    points = measured(lambda xy: 5 + 0.002 * xy[:, 0], scatter(2500, (0, 0), (125, 26)), 0.05)
    quay = np.array([(10.2, 21), (60.4, 22), (118.6, 21.5)])
    rows = [f"{x},{y},{z}," for x, y, z in placed(points)] + [f"{X + x},{Y + y},5.1,Height:quay" for x, y in quay]
    (tmp_path / "a.csv").write_text("\n".join(["x,y,z,condition", *rows]))
    conditions = write_features(tmp_path / "lake.json", lake, condition="height")
    cli(
        "surface",
        "fit",
        "s",
        tmp_path / "a.csv",
        "--conditions",
        conditions,
        "--wavelet",
        "linear",
        "--resolution",
        "1",
    )
    assert sampled(cli, "s", scatter(200, (21, 5), (99, 15)), tmp_path)[:, 0] == approx(5.12, abs=0.03)
    assert np.ptp(sampled(cli, "s", scatter(200, (21, 5), (99, 15)), tmp_path)[:, 0]) < 0.001
    assert np.ptp(sampled(cli, "s", quay, tmp_path)[:, 0]) < 0.002


def test_a_long_and_narrow_canal_has_one_height(cli, tmp_path):
    def falling(xy):
        return 5 + 0.0002 * xy[:, 0]

    canal = write_features(tmp_path / "canal.json", shapely.box(0, 3.9, 4000, 5.4), condition="height")
    table = write_table(tmp_path / "a.csv", measured(falling, scatter(300, (0, 0), (400, 9))))
    cli("surface", "fit", "s", table, "--conditions", canal, "--wavelet", "linear", "--resolution", "2")
    assert np.ptp(sampled(cli, "s", np.linspace((5, 4.5), (395, 4.5), 30), tmp_path)[:, 0]) < 0.001


def test_a_condition_follows_its_points_after_the_wall_across_it_is_gone(cli, tmp_path):
    pond = write_features(tmp_path / "pond.json", shapely.box(14, 10, 20, 16), condition="height")
    weir = write_features(tmp_path / "weir.json", shapely.box(17, 8, 22, 18))
    low, high = (measured(lambda xy, z=z: 0 * xy[:, 0] + z, scatter(300, (9, 5), (25, 21))) for z in (1, 2))
    guides = ("--conditions", pond, "--footprints", weir)
    cli("surface", "fit", "s", write_table(tmp_path / "low.csv", low), *guides, *LINEAR)
    cli("surface", "remove", "s", "--source", "weir.json", "--source", "low.csv")
    cli("surface", "add", "s", write_table(tmp_path / "high.csv", high))
    assert sampled(cli, "s", [(16, 13)], tmp_path)[0, 0] == approx(2, abs=0.001)


def test_a_refit_keeps_what_it_is_not_given(cli, sql, tmp_path):
    table = write_table(tmp_path / "a.csv", measured(slope, scatter(100, 0, 0.5), 0.01))
    cli("surface", "fit", "s", table, *LINEAR, "--smoothing", "0.7")
    cli("surface", "refit", "s", "--gap", "30")
    assert sql("select wavelet, dx, smoothing, gap from v3d.surface") == [("linear", 1, 0.7, 30)]
    cli("surface", "refit", "s", "--resolution", "0.025")
    assert sql("select dx, gap from v3d.surface") == [(0.025, approx(1024 * 0.025))]


def test_what_is_left_empty_is_said_to_be(cli, tmp_path):
    cli("surface", "fit", "s", write_table(tmp_path / "a.csv", measured(slope, scatter(50, 0, 9))), *LINEAR)
    (tmp_path / "q.csv").write_text(f"id,x,y\nManholes of the north\nM1,,\nM2,{X + 5},{Y + 5}\n")
    result = cli("surface", "sample", "s", tmp_path / "q.csv", status=3)
    assert [line[:7] for line in result.stdout.splitlines()] == ["x,y,z,s", ",,,", "85005.0"]
    assert "q.csv line 3" in result.stderr
    assert "no cell has a height" in cli("surface", "export", "s", tmp_path / "a.tif", "--resolution", "64").stderr
    cli("surface", "remove", "s", "--bbox", box(-1, -1, 10, 10))
    assert "revision 3" in cli("surface", "remove", "s", "--source", "a.csv").stderr


def test_a_raster_comes_back_on_its_own_cells_and_coarser_levels_are_its_means(cli, tmp_path):
    xs, ys = np.meshgrid(np.arange(96) + 0.5, np.arange(80)[::-1] + 0.5)
    source = hills(np.column_stack([xs.ravel(), ys.ravel()])).reshape(xs.shape) + 0.5 * np.sin(xs * 2 * np.pi / 8)
    grid = {"width": 96, "height": 80, "transform": rasterio.Affine(1, 0, X, 0, -1, Y + 80), "crs": "EPSG:28992"}
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", count=1, dtype="float32", **grid) as file:
        file.write(source, 1)
    cli("surface", "fit", "s", tmp_path / "in.tif", "--wavelet", "linear")

    def exported(*options):
        cli("surface", "export", "s", tmp_path / "out.tif", *options)
        with rasterio.open(tmp_path / "out.tif") as file:
            assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and file.crs.to_epsg() == 7415
            assert file.descriptions == ("height", "sigma")
            return file.read(), file.index(X + 0.5, Y + 79.5), file.bounds

    (heights, sigmas), (row, column), bounds = exported()
    assert bounds.left % 1 == 0 and bounds.right - bounds.left < 104
    assert heights[row : row + 80, column : column + 96] == approx(source, abs=0.02)
    assert np.array_equal(np.isnan(heights), np.isnan(sigmas))
    # The ripple is 8 m long: samples 8 m apart would all meet it in one phase.
    (coarse, _), _, bounds = exported("--resolution", "8", "--bbox", box(8, 8, 88, 72))
    assert tuple(bounds) == (X + 8, Y + 8, X + 88, Y + 72)
    assert coarse == approx(source[8:72, 8:88].reshape(8, 8, 10, 8).mean(axis=(1, 3)), abs=0.08)
    (widest, _), _, _ = exported("--resolution", "128", "--bbox", box(-8, -24, 120, 104))
    assert widest[0, 0] == approx(source.mean(), abs=0.3)


def test_a_mesh_and_a_picture(cli, land, tmp_path):
    cli("surface", "export", "land", tmp_path / "a.glb", "--bbox", box(20, 10, 100, 50))
    glb = Glb((tmp_path / "a.glb").read_bytes())
    corners = glb.triangles() + glb.json["asset"]["extras"]["origin"] - (X, Y, 0)
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2] / 2
    assert areas.min() > 0 and areas.sum() == approx(80 * 40)
    assert corners[..., 2].ravel() == approx(hills(corners.reshape(-1, 3)), abs=0.08)

    cli("surface", "add", "land", write_table(tmp_path / "b.csv", [(40, 30, 70)]))
    for options, ringed in (((), True), (("--no-residuals",), False)):
        view = ("--bbox", box(20, 10, 100, 50), "--resolution", "0.2", *options)
        cli("surface", "export", "land", tmp_path / "a.png", *view)
        pixels, scale = np.asarray(Image.open(tmp_path / "a.png")), 5
        ring = np.argwhere((pixels[: round(40 * scale)] == (150, 0, 170)).all(axis=2))
        assert ring.mean(axis=0) / scale == approx([20, 20], abs=0.3) if ringed else not len(ring)


def test_a_project_in_feet_and_a_file_in_degrees(cli, new_database, tmp_path):
    feet, foot = new_database("EPSG:2263+6360"), 1200 / 3937
    local = measured(slope, scatter(500, 0, 60))
    x, y = (local[:, :2] / foot + (985_000, 200_000)).T
    degrees = np.column_stack([*Transformer.from_crs(2263, 4326, always_xy=True).transform(x, y), local[:, 2]])
    np.savetxt(tmp_path / "a.csv", degrees, "%.10f", ",", header="lon,lat,h", comments="")
    cli("surface", "fit", "s", tmp_path / "a.csv", "--crs", "EPSG:4326", "--resolution", "4", db=feet)
    (tmp_path / "q.csv").write_text("x,y\n985100,200050\n")
    z = float(cli("surface", "sample", "s", tmp_path / "q.csv", db=feet).stdout.split(",")[-2])
    assert z == approx(slope(np.array([(100, 50)]) * foot)[0] / foot, abs=0.01)
    with feet.read() as connection:
        assert connection.execute("select city.surface_height('s', 985100, 200050)").fetchone()[0] == approx(z)
    cli("surface", "export", "s", tmp_path / "a.tif", db=feet)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.res[0], next(file.sample([(985100, 200050)]))[0]) == (approx(4 / foot), approx(z, abs=1))


def test_each_stage_of_long_work_tells_its_progress(database, tmp_path):
    table, told = write_table(tmp_path / "a.csv", measured(slope, scatter(80, 0, 30))), []
    fit_surface(database, "s", Inputs([table]), Wishes("haar", (4, 4)), progress=lambda *state: told.append(state))
    assert told[:2] == [(80, None), (80, 80)] and told[-1][0] == told[-1][1]
    TerrainTiles(Tiles(database, 0)).export("s", tmp_path / "t" / "tileset.json", lambda *state: told.append(state))
    assert told[-1] == (len(list((tmp_path / "t").rglob("*.glb"))) + 1,) * 2
    told.clear()
    export_surface(database, "s", tmp_path / "s.glb", resolution=0.05, progress=lambda *state: told.append(state))
    assert len(told) > 1 and told == [(done + 1, len(told)) for done in range(len(told))]


def test_the_python_api(database, tmp_path):
    first, second = (write_table(tmp_path / f"{k}.csv", measured(slope, scatter(80, 0, 30, k))) for k in (1, 2))
    with citydb.connect(database.url) as city:
        assert city.surface_fit("s", first, wavelet="linear", resolution=4).points_added == 80
        assert city.surface_add("s", second).windows == 1
        found = city.surface_sample("s", [(X + 10, Y + 20), (0, 0)])[:, 0]
        assert found == approx([10.2, np.nan], abs=0.001, nan_ok=True)
        assert city.surface_export("s", tmp_path / "a.tif", bbox=(X, Y, X + 20, Y + 8)).columns == 5
        with pytest.raises(citydb.InputError, match="pairs"):
            city.surface_sample("s", [1, 2, 3])


def test_bad_input_is_named_and_changes_nothing(cli, sql, tmp_path):
    good = write_table(tmp_path / "good.csv", measured(slope, scatter(50, 0, 30)))
    (tmp_path / "flat.csv").write_text("x,y\n1,2\n")
    for arguments, message in [
        (("fit", "a/b", good), "cannot name a surface"),
        (("fit", "s", good, tmp_path / "flat.csv"), "flat.csv line 1: the header has no column for z"),
        (("fit", "s", tmp_path / "none.laz"), "none.laz"),
        (("fit", "s", write_cloud(tmp_path / "c.las", placed(measured(slope, LAND[:5]))), "--classes", "9"), "class 9"),
        (("fit", "s", good, "--wavelet", "morlet"), "no wavelet 'morlet'"),
        (("fit", "s", good, "--resolution", "0"), "resolution must be from"),
        (("fit", "s", good, "--resolution", "0.01"), "far too fine"),
        (("sample", "s", good), "there is no surface 's'"),
    ]:
        assert message in cli("surface", *arguments, status=1).stderr
    assert sql("select count(*) from v3d.revision") == [(0,)]

    good.write_text(good.read_text() + f"{X},{Y},n/a\n{X},{Y},-9999\n")
    messages = cli("surface", "fit", "s", good, status=3).stderr
    assert "good.csv line 52: 'z' is not a number" in messages and "50 points in" in messages
    (tmp_path / "q.csv").write_text(f"x,y\n{X + 9},?\n{X + 9},{Y + 9}\n")
    assert cli("surface", "sample", "s", tmp_path / "q.csv", status=3).stdout.splitlines()[1] == ",,,"
    for options, message in [
        (("a.tif", "--bbox", "0,0,9,9"), "no heights in that box"),
        (("a.glb", "--resolution", "0.001"), "the limit for .glb"),
        (("a.jpg",), "written as .tif"),
    ]:
        assert message in cli("surface", "export", "s", tmp_path / options[0], *options[1:], status=1).stderr
        assert not (tmp_path / options[0]).exists()
