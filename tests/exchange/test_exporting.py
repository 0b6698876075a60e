import json
import sqlite3
from contextlib import closing
from random import Random

import pytest

from citydb.geometry.packed import pack
from citydb.geometry.validity import find_defects
from citydb.store.features import read_features
from tests.exchange.documents import Model, everything, load, resolved


def test_box_filter_and_level_choose_what_is_written(cli, tmp_path):
    model, out = Model().houses("a", "b", "c"), tmp_path / "out.json"
    model.objects["b"]["geometry"] += [model.solid(20, lod="1.2"), model.solid(20, lod="1.3")]
    cli("import", model.save(tmp_path / "in.json"))

    def exported(*options):
        cli("export", out, *options)
        return {id_: [each["lod"] for each in members["geometry"]] for id_, members in resolved(out).items()}

    assert exported("--bbox", "85025,447005,85045,447006").keys() == {"b", "c"}
    assert exported("--where", "name=c").keys() == {"c"}
    assert exported("--lod", "1") == {"b": ["1.3"]}
    assert exported("--lod", "1.2") == {"b": ["1.2"]}
    assert exported("--lod", "2.0") == {"a": ["2"], "b": ["2"], "c": ["2"]}
    assert "1.2, 1.3, 2" in cli("export", out, "--lod", "3", status=1).output
    assert "no features" in cli("export", out, "--bbox", "0,0,1,1").output
    assert resolved(out) == {}


def test_a_box_finds_points_and_lines_too(cli, tmp_path):
    cli("import", everything(tmp_path / "in"))
    cli("export", tmp_path / "out.json", "--bbox", "85000,447015,85020,447045")
    assert resolved(tmp_path / "out.json").keys() == {"lane", "posts"}


def test_a_file_is_replaced_whole_or_not_at_all(cli, tmp_path):
    folder = tmp_path / "out"
    folder.mkdir()
    out = folder / "model.city.json"
    cli("import", Model().houses("a").save(tmp_path / "in.json"))
    out.write_text("the old one")
    cli("export", out, "--where", "nonsense(", status=1)
    cli("export", out, "--no-overwrite", status=1)
    assert ".gpkg" in cli("export", folder / "model.docx", status=1).output
    assert "cannot write" in cli("export", folder / "absent" / "model.json", status=1).output
    assert (out.read_text(), list(folder.iterdir())) == ("the old one", [out])
    assert json.loads(cli("export", out, "--json").stdout)["features"] == 1
    assert resolved(out).keys() == {"a"}


def test_parts_get_ids_of_their_own(cli, tmp_path):
    for id_, part in (("a", "b"), ("b", "roof"), ("c", "roof"), ("b-part1", "d")):
        model = Model()
        model.add(id_, children=[part])
        model.add(part, "BuildingPart", model.solid(), parents=[id_], attributes={"of": id_})
        model.save(tmp_path / "in" / f"{id_}.json")
    cli("import", tmp_path / "in")
    cli("export", tmp_path / "out.jsonl")
    objects = resolved(tmp_path / "out.jsonl")
    assert len(objects) == 8
    for id_ in ("a", "b", "c", "b-part1"):
        (part,) = objects[id_]["children"]
        assert (objects[part]["parents"], objects[part]["attributes"]) == ([id_], {"of": id_})


def test_the_grid_is_made_finer_if_a_solid_needs_it(cli, new_database, sql, tmp_path):
    # Each roof is twisted to just within the planarity of 0.01 m: any rounding to millimetres spoils one of them.
    model, random = Model(scale=0.0001), Random(1)
    boxes = [[model.shell(20 * number)] for number in range(60)]
    model.add("twisted", "PlantCover", {"type": "MultiSolid", "lod": "1", "boundaries": boxes})
    for first in range(4, len(model.document["vertices"]), 8):
        a, b, c = (random.randrange(10) for _ in range(3))
        for vertex, rise in zip(model.document["vertices"][first:], (a, b, c, a - b + c + 398), strict=False):
            vertex[2] += rise
    cli("import", model.houses("plain").save(tmp_path / "in.json"))
    assert sql("select defect from city.feature") == [(None,), (None,)]
    assert "0.0001" in cli("export", tmp_path / "out.json").output
    second = new_database()
    cli("import", tmp_path / "out.json", db=second)
    with second.read() as connection:
        shapes = [shape for feature in read_features(connection, [1, 2]).values() for shape in feature.shapes]
    assert find_defects(pack(shapes)) == [None, None]


def test_degrees_keep_millimetres(cli, new_database, tmp_path):
    source = Model().houses("a").save(tmp_path / "in.json")
    cli("import", source)
    cli("export", tmp_path / "degrees.json", "--crs", "EPSG:4326")
    assert load(tmp_path / "degrees.json")[0]["metadata"]["geographicalExtent"][:2] == pytest.approx(
        [4.37, 52.01], abs=0.01
    )
    second = new_database()
    cli("import", tmp_path / "degrees.json", db=second)
    cli("export", tmp_path / "back.json", db=second)
    there, back = (load(path)[0] for path in (source, tmp_path / "back.json"))
    assert back["metadata"]["geographicalExtent"] == pytest.approx([85000, 447000, 0, 85010, 447010, 10], abs=0.002)
    assert len(back["vertices"]) == len(there["vertices"])
    assert "degrees" in cli("export", tmp_path / "a.obj", "--crs", "EPSG:4326", status=1).output


@pytest.mark.parametrize(
    ("name", "mark"),
    [
        ("m.gml", b"CityModel"),
        ("m.GLB", b"glTF"),
        ("m.obj", b"\nv "),
        ("m.dxf", b"ENTITIES"),
        ("m.gpkg", b"SQLite format 3"),
        ("tiles/tileset.json", b"geometricError"),
    ],
)
def test_the_name_chooses_the_format(cli, tmp_path, name, mark):
    cli("import", everything(tmp_path / "in"))
    cli("export", tmp_path / name)
    assert mark in (tmp_path / name).read_bytes()
    assert not list(tmp_path.glob(".citydb-*"))


def test_an_address_that_gives_its_place_in_a_way_of_its_own_is_kept_as_it_is(cli, tmp_path):
    places = [{"type": "Point", "coordinates": [4.3, 52.1]}, {"coordinates": "52N 4E"}, {"boundaries": []}]
    places.append({"type": "MultiPoint", "coordinates": [[4.3, 52.1]]})
    model = Model().houses("a")
    model.objects["a"]["address"] = addresses = [{"locality": "Delft", "location": place} for place in places]
    cli("import", model.save(tmp_path / "in.json"), "--crs", "EPSG:28991")
    cli("export", tmp_path / "out.json")
    assert json.loads((tmp_path / "out.json").read_text())["CityObjects"]["a"]["address"] == addresses
    assert "4 addresses lose their location" in cli("export", tmp_path / "out.gml").output


def test_a_value_that_sql_has_nested_too_deeply_is_named(cli, sql, tmp_path):
    cli("import", Model().houses("a").save(tmp_path / "in.json"))
    sql("update city.building set attributes = %s", '{"a":' * 300 + "1" + "}" * 300)
    assert "'a' holds a value that cannot be written" in cli("export", tmp_path / "out.json", status=1).output


def test_a_geopackage_that_a_gis_has_open_is_replaced_whole(cli, tmp_path):
    cli("import", Model().houses("a", "b").save(tmp_path / "in.json"))
    cli("export", out := tmp_path / "out.gpkg", "--where", "id=a")
    with closing(sqlite3.connect(out, isolation_level=None)) as gis:
        gis.executescript("pragma journal_mode = wal; create table notes (text); delete from building")
        cli("export", out)
        with closing(sqlite3.connect(out)) as other:
            assert other.execute("select id from building order by id").fetchall() == [("a",), ("b",)]


def test_indices_that_are_spelled_as_fractions(cli, tmp_path):
    model = Model().textured("a", "absent.png")
    (solid,) = model.objects["a"]["geometry"]
    solid["semantics"]["values"] = [[0.0, 1.0, 2.0, 2.0, 2.0, 2.0]]
    solid["texture"]["photo"]["values"][0][0] = [[0, 1e300, 1, 2, 3]]
    assert "textures that do not fit their face (1)" in cli("import", model.save(tmp_path / "in.json")).output
    cli("export", tmp_path / "out.gml")
    assert (tmp_path / "out.gml").read_text().count("<bldg:RoofSurface>") == 1
