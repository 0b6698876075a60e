import json

import jsonschema
import numpy as np
import pytest
from pyproj import Transformer

from tests.exchange.documents import Model, everything, load, picture, resolved


def assert_schema_valid(path, shared):
    schemas = shared / "data" / "schemas" / "cityjson"
    header, *features = load(path)
    for name, documents in (("cityjson", [header]), ("cityjsonfeature", features)):
        validator = jsonschema.Draft7Validator(json.loads((schemas / f"{name}.min.schema.json").read_text()))
        for document in documents:
            validator.validate(document)


@pytest.mark.parametrize("name", ["out.city.json", "out.city.jsonl"])
def test_all_that_cityjson_has_comes_back(cli, new_database, sql, tmp_path, name):
    source = everything(tmp_path / "in")
    assert "warning" not in cli("import", source).output
    cli("export", tmp_path / name)
    assert resolved(tmp_path / name) == resolved(source)
    header = load(tmp_path / name)[0]
    assert header["extensions"] == load(source)[0]["extensions"]
    assert header["+census"] == {"people": 12}
    assert header["metadata"]["title"] == "100% Délft"
    assert header["metadata"]["geographicalExtent"] == [85000, 446999, 0, 85100, 447070, 10]
    assert header["appearance"]["default-theme-texture"] == "summer"
    assert len(header["geometry-templates"]["templates"]) == 1
    assert sql("select id from city.building order by id") == [("annex",), ("hall",)]

    second, again = new_database(), tmp_path / "again" / "out.city.json"
    again.parent.mkdir()
    cli("import", tmp_path / name, db=second)
    cli("export", again, db=second)
    assert resolved(again) == resolved(source)


def test_exports_pass_the_schema(cli, shared, tmp_path):
    odd = Model()
    odd.add("pair", "Building", {"type": "MultiSolid", "lod": "4", "boundaries": [[odd.shell(0)], [odd.shell(30)]]})
    odd.add("slab", "Road", odd.solid(60))
    cli("import", everything(tmp_path / "in"), odd.save(tmp_path / "odd.json"))
    for name in ("out.city.json", "out.city.jsonl"):
        output = cli("export", tmp_path / name).output
        assert_schema_valid(tmp_path / name, shared)
    objects = resolved(tmp_path / name)
    assert [(each["type"], each["lod"]) for each in objects["pair"]["geometry"]] == [("Solid", "3")] * 2
    assert objects["slab"]["geometry"][0]["type"] == "MultiSurface"
    assert "level of detail 4" in output


@pytest.mark.parametrize("name", ["out.city.json", "out.city.jsonl", "out.gml"])
def test_each_solid_of_a_building_keeps_its_place_and_size(cli, sql, tmp_path, name):
    model = Model()
    shells = [[model.shell(0)], [model.shell(30, size=4)]]
    model.add("pair", "Building", {"type": "MultiSolid", "lod": "2", "boundaries": shells})
    cli("import", model.save(tmp_path / "in.json"))
    cli("export", tmp_path / name)
    cli("remove", "pair")
    cli("import", tmp_path / name)
    figures = "select volume, st_xmin(footprint), st_xmax(footprint) from city.building"
    assert sql(figures) == [(pytest.approx(10**3 + 4**3), 85000, 85034)]


def test_each_solid_of_a_building_is_exported_with_its_own_semantics(cli, tmp_path):
    model = Model()
    shells = [[model.shell(0)], [model.shell(30)]]
    others = [None] * (len(shells[0][0]) - 1)
    surfaces = [
        {"type": "RoofSurface"},
        {"type": "Window", "parent": 2},
        {"type": "WallSurface", "children": [1]},
        {"type": "ClosureSurface"},
    ]
    semantics = {"surfaces": surfaces, "values": [[[0, *others]], [[1, *others]]]}
    model.add("pair", "Building", {"type": "MultiSolid", "lod": "2", "boundaries": shells, "semantics": semantics})
    cli("import", model.save(tmp_path / "in.json"))
    cli("export", tmp_path / "out.city.json")
    first, second = json.loads((tmp_path / "out.city.json").read_text())["CityObjects"]["pair"]["geometry"]
    assert first["semantics"]["surfaces"][0] == surfaces[0] and surfaces[3] in first["semantics"]["surfaces"]
    assert second["semantics"] == {
        "surfaces": [{"type": "Window", "parent": 1}, {"type": "WallSurface", "children": [0]}],
        "values": [[0, *others]],
    }


def test_a_group_is_one_line_of_a_sequence_with_all_its_members(cli, tmp_path):
    cli("import", everything(tmp_path / "in"))
    cli("export", tmp_path / "out.jsonl")
    (line,) = (line for line in load(tmp_path / "out.jsonl") if "hall" in line["CityObjects"])
    assert line["id"] == "town"
    assert set(line["CityObjects"]) == {"town", "street", "hall", "annex", "wing", "door", "shared"}


def test_links_to_what_is_not_exported_are_left_out(cli, tmp_path):
    cli("import", everything(tmp_path / "in"))
    result = cli("export", tmp_path / "out.json", "--where", "id in ('street', 'hall')")
    objects = resolved(tmp_path / "out.json")
    assert (objects["street"]["children"], objects["street"]["children_roles"]) == (["hall"], [None])
    assert "parents" not in objects["street"]
    assert objects["shared"]["parents"] == ["hall"]
    assert "left out" in result.output


def test_a_template_stands_in_its_place_and_follows_a_reprojection(cli, new_database, sql, tmp_path):
    cli("import", everything(tmp_path / "in"))
    # The matrix takes (0, 1, 2) to (-2 + 0.5, 0, 6), and the anchor is at (20, 70, 1).
    ((corner,),) = sql(
        "select st_astext(st_pointn(st_exteriorring(st_geometryn(geom, 1)), 3)) from city.feature where id = 'tree2'"
    )
    assert corner == "POINT Z (85018.5 447070 7)"
    cli("export", tmp_path / "utm.json", "--crs", "EPSG:32631")
    tree = resolved(tmp_path / "utm.json")["tree2"]["geometry"][0]
    placed = (
        np.reshape(tree["transformationMatrix"], (4, 4))[:3] @ [0, 1, 2, 1] + np.array(tree["boundaries"][0]) / 1000
    )
    assert placed == pytest.approx([*Transformer.from_crs(28992, 32631).transform(85018.5, 447070), 7], abs=0.001)


def test_version_1_0_is_brought_up_to_date(cli, tmp_path):
    model = Model()
    model.add("house", "Building", model.solid(lod=2), address={"CountryName": "NL"})
    model.add("pier", "BridgeConstructionElement", parents=["bridge"])
    model.add("bridge", "Bridge")
    model.add("all", "CityObjectGroup", members=["house"])
    del model.document["transform"]
    model.document["vertices"] = [
        [x / 1000 + 85000.25, y / 1000 + 447000, z / 1000] for x, y, z in model.document["vertices"]
    ]
    model.document |= {"version": "1.0", "metadata": {"referenceSystem": "urn:ogc:def:crs:EPSG::7415"}}
    cli("import", model.save(tmp_path / "old.json"))
    cli("export", tmp_path / "new.json")
    objects = resolved(tmp_path / "new.json")
    assert objects["house"]["address"] == [{"CountryName": "NL"}]
    assert objects["house"]["geometry"][0]["lod"] == "2"
    assert objects["house"]["geometry"][0]["boundaries"][0][0][0][0] == (85000250, 447000000, 0)
    assert (objects["house"]["parents"], objects["all"]["children"]) == (["all"], ["house"])
    assert (objects["pier"]["type"], objects["bridge"]["children"]) == ("BridgeConstructiveElement", ["pier"])


def test_two_images_of_one_name_stay_apart_and_no_file_is_overwritten(cli, tmp_path):
    for colour in ("red", "blue"):
        Model().textured(colour, "skin.png").save(tmp_path / colour / "model.json")
        (tmp_path / colour / "skin.png").write_bytes(picture(colour))
    (tmp_path / "skin.png").write_bytes(b"somebody's own")
    cli("import", tmp_path / "red", tmp_path / "blue")
    for _ in range(2):
        cli("export", tmp_path / "out.json")
    images = [
        (tmp_path / each["image"]).read_bytes() for each in load(tmp_path / "out.json")[0]["appearance"]["textures"]
    ]
    assert images == [picture("red"), picture("blue")]
    assert (tmp_path / "skin.png").read_bytes() == b"somebody's own"
    assert len(list(tmp_path.glob("*.png"))) == 3


@pytest.mark.parametrize(
    ("name", "crs", "features"),
    [
        ("3dbag_delft.city.json", "EPSG:7415", 159),
        ("3dbag_tile_901_trimmed.jsonl", "EPSG:7415", 52),
        ("DenHaag_01.city.json", "EPSG:7415", 845),
        ("rotterdam_3-20-DELFSHAVEN.city.json", "EPSG:7415", 853),
        ("montreal_b4.city.jsonl", "EPSG:26918", 4),
        ("swiss_building_with_innerring.city.json", "EPSG:2056", 1),
        ("zurich_subset_lod2.json", "EPSG:2056", 49),
    ],
)
def test_real_models_come_back_whole(cli, new_database, shared, tmp_path, name, crs, features):
    source, database = shared / "data" / "cityjson" / name, new_database(crs)
    out = tmp_path / f"out{source.suffix}"
    report = json.loads(cli("import", source, "--json", db=database).stdout)
    assert (report["added"], report["skipped"]) == (features, {})
    cli("export", out, db=database)
    assert resolved(out) == resolved(source)
