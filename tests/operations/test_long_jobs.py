"""Each long command gives through the workers just what it gives by itself."""

import shutil

import numpy as np
import pytest
import rasterio

from citydb.city import album, queued_surfaces, tiling
from tests.csg import scenes
from tests.houses import X, Y, box, gable, write
from tests.operations.projects import as_json, model_of, write_flight, write_heights, write_points

WINDOWS = """select col, row, digest, coefficients
    from v3d.surface_window w join v3d.surface_patch p on p.surface_window = w.fid order by 1, 2, rank"""
LINEAR = ("--wavelet", "linear", "--resolution", 2, "--smoothing", 0.01)


def rows(database, query):
    with database.read() as connection:
        return connection.execute(query).fetchall()


def test_a_surface_replaces_the_old_one_only_when_it_is_whole(cli, sql, database, new_database, tmp_path, monkeypatch):
    monkeypatch.setattr(queued_surfaces, "PIECE_SQUARES", 1)
    direct, points = new_database(), write_points(tmp_path / "new.csv", 100)
    for each in (database, direct):
        cli("surface", "fit", "land", write_points(tmp_path / "old.csv", 30, 0), *LINEAR, "--terrain", db=each)
        cli("add", write(tmp_path / "a.csv", box("a", 10, ground=None)), db=each)
    cli("surface", "fit", "land", points, *LINEAR, db=direct)
    cli("surface", "fit", "land", points, *LINEAR, "--queue")
    cli("jobs", "cancel", 1)
    assert sql("select name from v3d.surface") == [("land",)]
    assert as_json(cli("surface", "fit", "land", points, *LINEAR, "--queue", "--json"))["job"] == 2
    cli("worker", "--drain", "--only", "units")
    assert sql("select height from city.building") == [(pytest.approx(5),)]
    cli("check")

    cli("worker", "--drain")
    assert sql("select name, is_terrain from v3d.surface") == [("land", True)]
    assert sql("select height from city.building") == [(pytest.approx(4.8, abs=0.01),)]
    assert sql(WINDOWS) == rows(direct, WINDOWS)
    assert sql("select pieces > 2 from city.job where fid = 2") == [(True,)]
    sql("update v3d.surface_points set sigmas = '{9}' where fid = (select max(fid) from v3d.surface_points)")
    assert "of land is not what its points give" in cli("check", status=1).stdout


def test_a_queued_surface_does_not_undo_what_came_after_it(cli, sql, tmp_path):
    for name, tilt in ("first", 0), ("second", 0.01):
        cli("surface", "fit", "land", write_points(tmp_path / f"{name}.csv", 10, tilt), *LINEAR, "--queue")
    cli("worker", "--drain")
    cli("surface", "fit", "land", write_points(tmp_path / "third.csv", 10, 0.02), *LINEAR, "--queue")
    cli("surface", "add", "land", write_points(tmp_path / "late.csv", 15, 0.01))
    assert "was given late.csv after this job was queued" in cli("worker", "--drain", status=3).stderr
    cli("jobs", "cancel", 3)
    assert sql("select name from v3d.surface_source order by fid") == [("second.csv",), ("late.csv",)]


@pytest.mark.parametrize("by_footprint", [False, True])
def test_extraction(cli, sql, database, new_database, tmp_path, by_footprint):
    (scratch := tmp_path / "shared").mkdir()
    given = [write_heights(tmp_path / "dsm.tif")]
    if by_footprint:
        given += ["--footprints", scenes.write_footprints(tmp_path / "plots.geojson", shed=(250, 16, 262, 24))]
    cli("csg", "extract", *given, db=(direct := new_database()))
    cli("csg", "extract", *given, "--queue", "--scratch", scratch)
    given[0].unlink()
    if by_footprint:
        shutil.move(scratch, tmp_path / "unmounted")
        assert "does not see the folder" in cli("worker", "--drain", status=3).stderr
        shutil.move(tmp_path / "unmounted", scratch)
        cli("jobs", "retry", 1)
    cli("worker", "--drain")
    assert sql("select status, counts ->> 'ok' from city.job") == [("done", "1" if by_footprint else "2")]
    assert model_of(database) == model_of(direct)
    trees = "select to_jsonb(t) - 'fid' from v3d.csg_tree t order by fid"
    assert sql(trees) == rows(direct, trees)
    assert list(scratch.iterdir()) == []
    cli("check")


def test_orthoimage(cli, sql, tmp_path, monkeypatch):
    cli("add", write(tmp_path / "a.csv", gable("a"), box("b", 30)))
    cli("images", "add", *write_flight(tmp_path / "flight", second=True))
    settings = ("--bbox", f"{X - 10},{Y - 5},{X + 50},{Y + 15}", "--resolution", 0.1, "--sun", "180,40")
    cli("ortho", tmp_path / "direct.tif", *settings)
    cli("ortho", tmp_path / "queued.tif", *settings, "--queue")
    (tmp_path / "flight").rename(tmp_path / "unmounted")
    cli("worker", "--drain", status=3)
    assert not (tmp_path / "queued.tif").exists()
    (tmp_path / "unmounted").rename(tmp_path / "flight")
    cli("jobs", "retry", 1)
    with monkeypatch.context() as patched:
        patched.delattr(album, "gains")  # The command has balanced the images, once for all pieces.
        cli("worker", "--drain")
    for layer in ("", ".source", ".occlusion", ".shadow"):
        with rasterio.open(tmp_path / f"direct{layer}.tif") as a, rasterio.open(tmp_path / f"queued{layer}.tif") as b:
            assert (a.profile, a.tags()) == (b.profile, b.tags()) and np.array_equal(a.read(), b.read())
    assert sql("select counts from city.job") == [({"blocks": 2, "files": 4},)]
    cli("ortho", tmp_path / "unwanted.tif", *settings, "--queue")
    cli("jobs", "cancel", 2)
    assert list(tmp_path.glob(".*")) == []


def test_warmed_tiles_are_served_without_being_built_and_check_finds_a_stale_one(
    cli, sql, database, tmp_path, monkeypatch
):
    cli("add", write(tmp_path / "a.csv", gable("a"), box("b", 3000)))
    assert as_json(cli("warm", "--json"))["tiles"] >= 2
    assert as_json(cli("warm", "--json")) == {"tiles": 0}
    old = dict(sql("select path, body from v3d.tile_cache"))
    cli("add", write(tmp_path / "a.csv", gable("a", ridge=9.0)), "--queue")
    cli("worker", "--drain", "--warm")
    with monkeypatch.context() as patched:
        patched.delattr(tiling, "build_content")
        patched.delattr(tiling, "build_tileset")
        new = {path: tiling.Tiles(database).get(path).body for path in old}
    cli("check")

    path = next(path for path in old if path.endswith(".glb") and old[path] != new[path])
    sql("update v3d.tile_cache set body = %s where path = %s", old[path], path)
    assert f"the cached tile {path} is not" in cli("check", status=1).stdout
    # As if the triggers had been off.
    sql("update v3d.tile_member set z1 = z1 + 1, stamp = 1 where fid = (select fid from city.building where id = 'b')")
    found = cli("check", "--quick", status=1).stdout
    assert "do not have b as it is" in found and "not the sum of its parts" in found
    cli("warm", "--afresh", "--queue")
    cli("worker", "--drain")
    assert sql("select count(*) from v3d.tile_cache") == [(len(old),)]
    cli("check")
