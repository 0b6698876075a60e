"""Textures from the ray-cast images and from imports: on the faces, in exports and in tiles."""

import gzip
import io
import json
import re

import numpy as np
import pytest
from PIL import Image as Pillow
from pytest import approx

from benchmarks import ray_casting as scene
from citydb.city.terrain_tiles import TerrainTiles
from citydb.city.tiling import Tiles, feature_glb
from citydb.formats.glb.mesh import mesh_of
from citydb.model import Entity, Face, Finish, Image, Shape
from citydb.tiles import content, quadtree
from citydb.tiles.atlas import with_atlas
from tests import houses
from tests.imagery.conftest import SUN
from tests.tiles.tile_reading import Glb, etags, live, read_tiles, run_node
from tests.tiles.tile_towns import house, store

SPOTS = np.random.default_rng(4).dirichlet((3, 3, 3), 40)
"""Places within a triangle."""


@pytest.fixture
def database(flown):
    return flown


def looked_up(picture, uv):
    pixels = np.asarray(picture.convert("RGB"), float)
    columns, rows = (uv % 1 * picture.size).astype(int).T
    return pixels[rows, columns]


def painted(model):
    """Points on a model's textured triangles, with their normals, ids and colours."""
    found = []
    for drawn in model.drawn():
        if drawn.picture:
            points, uv = ((SPOTS @ values).reshape(-1, values.shape[2]) for values in (drawn.corners, drawn.uv))
            each = (np.repeat(values, len(SPOTS), axis=0) for values in (drawn.normals, drawn.ids))
            found.append((points, *each, looked_up(drawn.picture, uv)))
    return [np.concatenate(values) for values in zip(*found, strict=True)]


def true_colours(points, normals, built=True):
    shade = scene.blocked(points + 0.01 * normals, scene.sun_direction(*SUN))
    return scene.colours(points, normals, np.full(len(points), built)) * np.where(shade, scene.SHADE, 1)[:, None]


def misfits(colours, true):
    """Balancing leaves the level of the whole open."""
    return np.abs(colours / np.median(colours / true) - true).max(axis=1)


def assert_valid(folder, models):
    for number, model in enumerate(models):
        (folder / f"{number}.glb").write_bytes(model.data)
    assert not any(run_node("validate_gltf.mjs", *(folder / f"{k}.glb" for k in range(len(models)))).values())


def test_faces_show_what_is_truly_on_them_in_every_format(cli, sql, tmp_path):
    cli("texture", "--no-drape")
    cli("export", tmp_path / "all.glb")
    model = Glb((tmp_path / "all.glb").read_bytes())
    points, normals, ids, colours = painted(model)
    points += np.array(model.json["asset"]["extras"]["origin"]) - scene.ORIGIN
    errors = misfits(colours, true_colours(points, normals))
    roof = normals[:, 2] > 0.1
    assert np.percentile(errors[roof], 75) < 10 and np.percentile(errors[~roof], 75) < 15
    # The tower hides much of the annex's roof from the west, and its own wall must not be painted there.
    annex = roof & (ids == "annex")
    assert scene.blocked(points[annex], scene.SHOTS[0].position - points[annex]).mean() > 0.2
    assert (colours[annex, 0] >= 0.9 * colours[annex, 2]).mean() > 0.97
    assert len(model.triangles(material="ground")) == 10 and not len(model.triangles(material="roof"))

    best = dict(sql("select feature_id, image from city.texture where kind = 'roof' and seen > 0.99"))
    assert (len(best), best["slab"], best["block"], best["annex"]) == (5, "south-east", "north-west", "north-east")
    ((count,),) = sql("select count(*) from city.texture join city.face using (fid)")
    cli("export", tmp_path / "all.city.json")
    city = json.loads((tmp_path / "all.city.json").read_text())
    (shell,) = city["CityObjects"]["slab"]["geometry"][0]["texture"]["photo-texture"]["values"]
    number, *corners = shell[-1][0]
    uv = np.array(city["appearance"]["vertices-texture"])[corners].mean(axis=0, keepdims=True) * (1, -1)
    red, green, _ = looked_up(Pillow.open(tmp_path / city["appearance"]["textures"][number]["image"]), uv)[0]
    assert shell[0] == [[None]] and red > 2.5 * green
    cli("export", tmp_path / "all.gml")
    assert len(re.findall("<app:textureCoordinates", (tmp_path / "all.gml").read_text())) == count > 15
    assert_valid(tmp_path, [model])


def test_a_face_that_no_image_sees_keeps_its_colour(cli, sql, database):
    cli("texture", "tower", "--image", "south-west")
    azimuths = sql("select round(azimuth) from city.texture join city.face using (fid) order by 1")
    assert azimuths == [(250,), (None,)]
    assert len(Glb(feature_glb(database, "tower")).triangles(material="wall")) == 6


def test_a_rebuilt_building_loses_only_its_own_textures(cli, sql, tmp_path):
    def survey(name, east, shift=0):
        x, y = scene.ORIGIN[:2] + np.array([east + shift - houses.X, -80 - houses.Y])
        return houses.write(tmp_path / f"{name}.csv", houses.gable(name, x, y))

    def state():
        return dict(sql("select e.id, o.images from v3d.object o join v3d.entity e on e.fid = o.feature"))

    cli("add", survey("a", -10), survey("b", 15))
    cli("texture", "--no-drape")
    before = state()
    assert all(before.values()) and len(before) == 7
    cli("rebuild")
    assert state() == before
    cli("add", survey("a", -10, shift=1))
    assert state() == before | {"a": None}
    assert sql("select count(*) from v3d.image") == [(6,)]

    report = json.loads(cli("texture", "--no-drape", "--json").stdout)
    assert (report["features"], report["unchanged"]) == (1, 6)
    cli("texture", "--clear")
    assert not any(state().values()) and sql("select count(*) from v3d.image") == [(0,)]
    assert sql("select count(*) from city.texture") == [(0,)]


def test_clearing_finds_the_textures_of_a_part_whose_neighbour_was_rebuilt(cli, sql, tmp_path):
    def survey(name, east):
        x, y = scene.ORIGIN[:2] + np.array([east - houses.X, -80 - houses.Y])
        return houses.write(tmp_path / f"{name}.csv", houses.gable(name, x, y, extra=["pair"]), columns=["building"])

    cli("add", survey("a", -10), survey("b", 15))
    cli("texture", "pair")
    cli("add", survey("a", -11))
    assert sql("select count(*) from v3d.image") == [(1,)]
    assert "all images" in cli("texture", "--clear", "--image", "south-west", status=2).stderr
    cli("texture", "--clear")
    assert sql("select count(*) from v3d.image") == [(0,)]


def test_textures_that_another_project_made_count_as_imported(cli, sql, tmp_path):
    cli("texture", "tower", "--image", "south-west")
    cli("export", tmp_path / "tower.city.json", "--where", "id=tower")
    cli("remove", "tower")
    cli("import", tmp_path / "tower.city.json")
    brought = sql("select digest from v3d.image")
    for _ in range(2):
        report = json.loads(cli("texture", "tower", "--force", "--json").stdout)
        assert report["imported"] == 2 and report["faces"] > 0
    cli("texture", "--clear")
    assert sql("select digest from v3d.image") == brought
    assert json.loads(cli("texture", "tower", "--replace-imported", "--json").stdout)["faces"] == report["faces"] + 2


def test_features_without_a_surface_block_no_others(cli, database):
    points = scene.ORIGIN + np.array([(-100, 80, 0), (-90, 80, 0), (-80, 80, 0)])
    shapes = {
        "mast": Shape("MultiPoint", "0", points[:1], (Face(((0,),)),)),
        "fence": Shape("MultiLineString", "0", points, (Face(((0, 1, 2),)),)),
        "sliver": Shape("MultiSurface", "1", points, (Face(((0, 1, 2),)),)),
    }
    store(database, [*(Entity(id_, "CityFurniture", shapes=(shape,)) for id_, shape in shapes.items()), Entity("none")])
    for ids in (["mast"], ["fence"], ["sliver"], ["none"], [*shapes, "block"]):
        assert json.loads(cli("texture", *ids, "--force", "--json").stdout)["features"] == ("block" in ids)


def test_the_ground_is_draped_and_only_tiles_that_change_get_new_etags(cli, database, flight, tmp_path):
    cli("surface", "fit", "land", flight / "ground.csv", "--terrain", "--wavelet", "linear", "--resolution", 3)
    city = Tiles(database, geoid_offset=0)
    terrain, tags = TerrainTiles(city), {}

    def leaves():
        def fetch(path):
            tags[path] = (tile := terrain.get(None, path)).etag
            return gzip.decompress(tile.body)

        tops = json.loads(fetch("tileset.json"))["root"]["children"]
        return [leaf.model for top in tops for leaf in read_tiles(fetch, entry=top).leaves()]

    assert not any("images" in model.json for model in leaves())
    assert json.loads(cli("texture", "--json").stdout)["draped_area"] > 300 * 240
    models = leaves()
    points, _, _, colours = map(np.concatenate, zip(*(painted(m) for m in models if "images" in m.json), strict=True))
    origin = city.earth().ecef(scene.ORIGIN[None])
    points = (points - origin) @ city.earth().tangent(scene.ORIGIN)[1].T
    chosen = (np.abs(points[:, :2]) < (140, 110)).all(axis=1) & (
        np.abs(points[:, 2] - points[:, :2] @ scene.SLOPE) < 0.1
    )
    points = points[chosen][::20]
    errors = misfits(colours[chosen][::20], true_colours(points, np.tile([0, 0, 1.0], (len(points), 1)), built=False))
    assert len(errors) > 5000 and np.percentile(errors, 90) < 10
    assert_valid(tmp_path, models[:3])

    before, (x, y, _) = dict(tags), scene.ORIGIN
    assert json.loads(cli("texture", "--json").stdout)["draped_area"] == 0
    cli("ortho", tmp_path / "o.tif", "--bbox", f"{x + 100},{y + 90},{x + 110},{y + 100}", "--no-balance", "--drape")
    leaves()
    assert 0 < sum(before[path] != tags[path] for path in tags) < len(tags)


def dressed(plain, image, boxes):
    """Each face with a box of the image: left, bottom, right and top, as shares."""
    (shape,) = plain.shapes
    faces = []
    for face, (a, b, c, d) in zip(shape.faces, boxes, strict=False):
        uv = ((a, b), (c, b), (c, d), (a, d), (a, (b + d) / 2))[: len(face.rings[0])]
        faces.append(face._replace(finishes=(Finish("own", None, image, (uv,)),)))
    return Entity(plain.id, shapes=(Shape("Solid", "2", shape.points, (*faces, *shape.faces[len(faces) :])),))


def image_of(pixels, kind="PNG", **properties):
    file = io.BytesIO()
    Pillow.fromarray(np.asarray(pixels, np.uint8)).save(file, kind)
    return Image(f"picture.{kind.lower()}", file.getvalue(), properties)


def test_tiles_hold_only_their_own_part_of_a_shared_image_and_parents_hold_less(new_database, monkeypatch, tmp_path):
    """A chequered image of 8 by 8 squares, one for each house, whose red and green tell which it is."""
    monkeypatch.setattr(quadtree, "TILE_WEIGHT", 40_000)
    monkeypatch.setattr(content, "LEAF_ATLAS", (256, 1))
    row, column = np.mgrid[:1024, :1024] // 128
    blue = np.random.default_rng(5).integers(100, 140, row.shape)
    image, database = image_of(np.dstack([column * 32, (7 - row) * 32, blue]), "JPEG"), new_database()
    places = [(i, j) for i in range(8) for j in range(8)]
    boxes = {(i, j): (np.array([i + 0.2, j + 0.2, i + 0.8, j + 0.8]) / 8).tolist() for i, j in places}
    store(
        database,
        [dressed(house(f"{i}{j}", 84_900 + 30 * i, 447_500 + 30 * j), image, [boxes[i, j]] * 7) for i, j in places],
    )
    tiles = Tiles(database, geoid_offset=43.5)
    root = live(tiles)
    sizes = {}
    for tile in root.walk():
        _, _, ids, colours = painted(tile.model)
        assert np.abs(colours[:, :2] - [(int(id_[0]) * 32, int(id_[1]) * 32) for id_ in ids]).max() <= 16
        (picture,) = {drawn.picture.size for drawn in tile.model.drawn()}
        sizes[tile.path] = picture[0] * picture[1] / len(tile.model.rows)
        assert tile.children or (max(picture) <= 256 and sizes[tile.path] < 1.6 * 82**2)
    assert len(root.model.triangles()) == 64 * 10
    for parent in (tile for tile in root.walk() if tile.children):
        assert sizes[parent.path] < min(sizes[leaf.path] for leaf in parent.leaves())
    assert any(tile.children and len(tile.model.triangles()) == 16 * len(tile.model.rows) for tile in root.walk())
    assert_valid(tmp_path, [tile.model for tile in root.walk()])

    before = etags(tiles)
    store(database, [house("77", 84_900 + 210, 447_500 + 210)])
    after = etags(tiles)
    assert 0 < sum(before.get(path) != etag for path, etag in after.items()) <= len(after) / 2


@pytest.mark.parametrize(
    ("mode", "expected"), [("wrap", [0, 250, 0, 250]), ("mirror", [0, 250, 250, 0]), ("clamp", [0, 250, 250, 250])]
)
def test_an_atlas_repeats_an_image_as_its_model_says(mode, expected):
    halves = image_of(np.repeat([[0, 250]], 32, axis=1).repeat(64, axis=0), wrapMode=mode)
    skin = with_atlas(mesh_of([dressed(house("h"), halves, [(0, 0, 2, 1)])]), np.ones(3), None, 64, 1).skin
    page, (left, right) = Pillow.open(io.BytesIO(skin.images[0].data)), skin.uv[[3, 2]] - (0, 0.1)
    uv = (left + np.array([[1], [3], [5], [7]]) / 8 * (right - left)) * (1, -1)
    assert max(page.size) <= 64 and looked_up(page, uv)[:, 0] == approx(expected, abs=12)


def test_odd_images_are_converted_or_passed_over(cli, new_database, tmp_path):
    database, whole = new_database(), [(0, 0, 1, 1)] * 7
    images = {
        "tiff": image_of(np.full((16, 16, 3), (10, 200, 30)), "TIFF"),
        "glass": image_of(np.dstack([np.full((16, 16, 3), 90), np.tri(16) * 255])),
        "cut": Image("cut.jpg", image_of(np.arange(64 * 64).reshape(64, 64) % 251, "JPEG").data[:500]),
        "missing": Image("missing.png", None),
    }
    store(database, [dressed(house(name, 84_900 + 20 * k), images[name], whole) for k, name in enumerate(images)])
    assert "images that cannot be read, and were left out: 1" in cli("export", tmp_path / "a.glb", db=database).stderr
    models = [Glb((tmp_path / "a.glb").read_bytes()), live(Tiles(database, geoid_offset=43.5)).model]
    for model in models:
        _, _, ids, colours = painted(model)
        assert set(ids) == {"tiff", "glass"} and np.abs(colours[ids == "tiff"] - (10, 200, 30)).max() < 6
        assert len(model.triangles(material="roof")) == 8
        assert "MASK" in [material.get("alphaMode") for material in model.json["materials"]]
    assert_valid(tmp_path, models)
