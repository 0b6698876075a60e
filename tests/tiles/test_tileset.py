import gzip
import json
import os

import numpy as np
import pyproj
import pytest
import shapely
from jsonschema import Draft202012Validator
from referencing import Registry, Resource

from citydb.city import tile_export
from citydb.city.parallel import map_batches
from citydb.city.tile_export import export_tiles
from citydb.city.tiling import Tiles
from citydb.errors import NotFoundError, OutputError
from citydb.store.selection import Selection
from tests.tiles.tile_reading import Glb, area, etags, live, run_node, static, volume
from tests.tiles.tile_towns import HOUSE_VOLUME, X, Y, house, oddities, store, terrain, town


def ecef(x, y, z):
    """With the offset of the `tiles` fixture, to within the metre that the datum shifts differ by."""
    longitude, latitude = pyproj.Transformer.from_crs(28992, 4326, always_xy=True).transform(x, y)
    to_ecef = pyproj.Transformer.from_crs(4979, 4978, always_xy=True)
    return np.transpose(to_ecef.transform(longitude, latitude, np.zeros_like(x) + z + 43.5))


def in_box(tile, points):
    """The points in halves of the box's sides: within ±1 if they are inside."""
    centre, *axes = np.reshape(tile.entry["boundingVolume"]["box"], (4, 3))
    return (points - centre) @ np.linalg.inv(axes)


def schema_errors(shared, name, document):
    folder = shared / "data" / "schemas" / "3d-tiles"
    schemas = {file.as_uri(): json.loads(file.read_text()) | {"$id": file.as_uri()} for file in folder.rglob("*.json")}
    registry = Registry().with_resources((uri, Resource.from_contents(schema)) for uri, schema in schemas.items())
    validator = Draft202012Validator({"$ref": (folder / name).as_uri()}, registry=registry)
    return [error.message for error in validator.iter_errors(document)]


def test_an_empty_city_and_a_city_of_one_tile(database, tiles):
    empty = json.loads(gzip.decompress(tiles.get("tileset.json").body))
    assert "content" not in empty["root"] and empty["geometricError"] > 0
    store(database, [house("a")])
    assert json.loads(gzip.decompress(tiles.get("tileset.json").body))["geometricError"] > 0
    (leaf,) = live(tiles).walk()
    assert volume(leaf.model.triangles()) == pytest.approx(HOUSE_VOLUME, rel=1e-3)
    corner = ecef(X + 10, Y + 4, 8)
    assert np.linalg.norm(leaf.model.points() - corner, axis=1).min() < 0.002
    assert leaf.model.rows["a"]["roof_slope"] == pytest.approx(36.87, abs=0.01)


def test_each_feature_is_in_one_small_leaf_inside_tight_bounds(database, tiles, small_tiles):
    features = town(16, 60) + oddities() + [house(f"stacked{n}", X - 200) for n in range(50)]
    store(database, features)
    root = live(tiles)
    assert root.ids() == sorted(feature.id for feature in features if feature.id != "ghost")
    assert max(len(leaf.model.data) for leaf in root.leaves()) < 1.25 * small_tiles
    assert any(path.endswith(".json") for path in etags(tiles) if path != "tileset.json")
    for tile in root.walk():
        below = in_box(tile, np.concatenate([leaf.model.points() for leaf in tile.leaves()]))
        assert np.abs(in_box(tile, tile.model.points())).max() <= 1
        assert np.abs(below).max() <= 1 and np.ptp(below, axis=0)[:2].min() > 1.98
        assert (tile.entry["geometricError"] > 0) == bool(tile.children)
        assert all(child.entry["geometricError"] <= tile.entry["geometricError"] for child in tile.children)
        assert "?" not in tile.path and "contents" not in tile.entry
    (pond,) = [leaf for leaf in root.leaves() if "pond" in leaf.model.rows]
    assert area(pond.model.triangles("pond")) == pytest.approx(96, rel=1e-3)


@pytest.mark.parametrize(("across", "step"), [(36, 15), (36, 70)])
def test_parents_are_small_and_cover_every_building(database, across, step):
    store(database, town(across, step))
    root = live(Tiles(database, 43.5))
    assert root.children and len(root.model.rows) < across**2
    assert len(root.model.triangles()) < sum(len(leaf.model.triangles()) for leaf in root.leaves()) / 2
    roofs = shapely.polygons(in_box(root, root.model.triangles(material="roof"))[..., :2])
    i, j = np.divmod(np.arange(across**2), across)
    middles = shapely.points(in_box(root, ecef(X + 5 + step * i, Y + 4 + step * j, 8))[:, :2])
    assert len(set(shapely.STRtree(roofs).query(middles, "dwithin", 1e-6)[0])) == across**2
    assert all(row["height"] == 8 and "street" in row for row in root.model.rows.values())


def test_a_parent_turns_boxes_to_fit_thins_a_terrain_and_keeps_lines(database, tiles):
    turned = [house(f"t{n}", X + 25 * (n % 8), Y + 25 * (n // 8), turn=n / 10) for n in range(64)]
    store(database, [*turned, terrain("land", 70, 10), *oddities()])
    root = live(tiles)
    assert area(root.model.triangles("t7", "roof")) == pytest.approx(80, rel=0.08)
    assert len(root.model.triangles("land")) < 2 * 70 * 70 / 3
    assert area(root.model.triangles("land")) == pytest.approx(700 * 700, rel=0.1)
    assert {drawn.mode for drawn in root.model.drawn()} == {0, 1, 4}


@pytest.mark.parametrize(
    ("crs", "x", "y", "unit"), [("EPSG:2065", 1_043_000, 743_000, 1), ("EPSG:2263", 990_000, 200_000, 1200 / 3937)]
)
def test_mirrored_systems_and_feet_give_upright_outward_solids(new_database, crs, x, y, unit):
    database = new_database(crs)
    store(database, [house("a", x, y)])
    model = live(Tiles(database, 0)).model
    assert volume(model.triangles()) == pytest.approx(HOUSE_VOLUME * unit**3, rel=2e-3)
    (roof,) = [drawn for drawn in model.drawn() if drawn.material == "roof"]
    up = roof.corners[0, 0] / np.linalg.norm(roof.corners[0, 0])
    assert roof.normals @ up == pytest.approx(0.8, abs=0.01)


def test_a_feature_far_astray_spoils_nothing(database, tiles, village):
    store(database, [house("at zero", 0, 0), house("off the map", 9e8, -9e8)])
    root = live(tiles)
    assert len(root.ids()) == 102
    assert all(np.isfinite(tile.model.points()).all() for tile in root.walk())
    (leaf,) = [leaf for leaf in root.leaves() if "h0-0" in leaf.model.rows]
    assert np.linalg.norm(leaf.model.points() - ecef(X, Y, 0), axis=1).min() < 0.002


def test_addresses_of_no_tile(tiles, village):
    for path in ("", "content/0-0.json", "content/1-4.glb", "content/31-0.glb", "content/5-0.glb", "0-0.glb", "../x"):
        with pytest.raises(NotFoundError):
            tiles.get(path)


def test_static_export_is_the_live_tiles_and_rewrites_only_what_changed(database, tiles, village, sql, tmp_path):
    def export(selection=None):
        for file in tmp_path.rglob("*"):
            before[file] = file.stat().st_ino
        done = export_tiles(database, tmp_path / "tileset.json", selection, 43.5)
        files = [file for file in tmp_path.rglob("[!.]*.*") if before.get(file) != file.stat().st_ino]
        assert len(files) == done.written
        return done, {file.relative_to(tmp_path).as_posix() for file in files}

    before = {}
    _, first = export()
    assert first == set(etags(tiles))
    assert all((tmp_path / path).read_bytes() == gzip.decompress(tiles.get(path).body) for path in first)
    store(database, town(10, 40))
    assert export()[1] == set()

    sql("""update city.building set attributes = '{"street": "new"}' where id = 'h9-9'""")
    assert export()[1] == {tile.path for tile in static(tmp_path).walk() if "h9-9" in tile.ids()}

    damaged = static(tmp_path).leaves()[0].path
    os.truncate(tmp_path / damaged, 10)
    assert export()[1] == {damaged}

    (tmp_path / "content" / "notes.txt").write_text("mine")
    done, _ = export(Selection(bbox=(X - 1, Y - 1, X + 100, Y + 400)))
    assert static(tmp_path).ids() == sorted(f"h{i}-{j}" for i in range(3) for j in range(10))
    left = {f"content/{file.name}" for file in (tmp_path / "content").glob("*.glb")}
    assert left == {tile.path for tile in static(tmp_path).walk()}
    assert done.removed > 0 and done.features == 30 and (tmp_path / "content" / "notes.txt").exists()

    with pytest.raises(OutputError, match="cannot make the folder"):
        export_tiles(database, tmp_path / "content" / "notes.txt" / "tileset.json")


def test_processes_that_share_an_export_see_one_moment(database, small_tiles, village, sql, tmp_path, monkeypatch):
    def export(folder, progress=None):
        export_tiles(database, folder / "tileset.json", Selection(where="street < 's8'"), 43.5, progress)
        return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("[!.]*.*")}

    def edit_then_map(*arguments, least):
        sql("""update city.building set attributes = '{"street": "s0 renamed"}'""")
        return map_batches(*arguments, least=1)

    alone, told = export(tmp_path / "alone"), []
    monkeypatch.setenv("CITYDB_PROCESSES", "2")
    monkeypatch.setattr(tile_export, "BATCH_TILES", 1)
    monkeypatch.setattr(tile_export, "map_batches", edit_then_map)
    assert export(tmp_path / "shared", lambda *step: told.append(step)) == alone
    models = sum(file.suffix == ".glb" for file in alone)
    assert models > 4 and told == [(done + 1, models) for done in range(models)]


def test_other_programs_accept_the_tiles(database, small_tiles, tmp_path):
    store(database, town(12, 90) + oddities() + [terrain("land", 70, 10)])
    export_tiles(database, tmp_path / "tileset.json", geoid_offset=43.5)
    assert not any(run_node("validate_gltf.mjs", *tmp_path.rglob("*.glb")).values())
    middles = run_node("load_tiles.mjs", tmp_path / "tileset.json")
    assert sorted(middles) == static(tmp_path).ids()
    assert middles["h3-7"] == pytest.approx(ecef(X + 275, Y + 634, 4), abs=1.5)


def test_real_cities_pass_the_schemas(shared, new_database, cli, small_tiles, tmp_path):
    database = new_database("EPSG:2056+5728")
    cli("export", tmp_path / "empty" / "tileset.json", db=database)
    cli("import", shared / "data" / "cityjson" / "zurich_subset_lod2.json", db=database, status=None)
    cli("export", tmp_path / "zurich" / "tileset.json", db=database)
    assert len(static(tmp_path / "zurich").ids()) == 49
    for file in tmp_path.rglob("[!.]*.json"):
        assert schema_errors(shared, "tileset.schema.json", json.loads(file.read_text())) == []
    models = list(tmp_path.rglob("*.glb"))
    assert schema_errors(shared, "Schema/schema.schema.json", Glb(models[0].read_bytes()).metadata["schema"]) == []
    assert schema_errors(shared, "tileset.schema.json", {"asset": {"version": "1.1"}, "geometricError": 1, "root": {}})
    assert not any(run_node("validate_gltf.mjs", *models).values())
