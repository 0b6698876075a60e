"""CSG buildings among the other commands, in SQL, and from files as people write them."""

import json

import psycopg
import pytest
from pytest import approx

import citydb
from citydb.csg.notation import changed, parse_tree
from citydb.csg.tree import MAX_DEPTH
from citydb.errors import InputError
from citydb.formats.csg_json import read_drawing
from tests import houses
from tests.csg.scenes import X, Y, tan

NAVE = {"name": "nave", "type": "gable", "length": 20, "width": 10, "height": 6, "slope": 45}
TOWER = {"name": "tower", "type": "box", "length": 4, "width": 4, "height": 20, "at": [-12, 0]}
CHURCH_VOLUME = 20 * 10 * 6 + 20 * 25 + 16 * 20


def building(id_, tree, x=0, **more):
    return {"id": id_, "at": [X + x, Y, 2], "tree": tree, **more}


def church(id_="church", **more):
    return building(id_, {"type": "union", "of": [NAVE, TOWER]}, **more)


def write(path, value):
    path.write_text(json.dumps(value))
    return path


def nested(levels):
    return TOWER if levels == 1 else {"type": "union", "of": [nested(levels - 1)]}


def volume(sql, id_="church"):
    return sql("select volume from city.building where id = %s", id_)[0][0]


def test_trees_are_rows(cli, sql, tmp_path):
    low = building("low", {"type": "gable", "length": 8, "width": 6, "height": 3, "rise": 2}, 50)
    steep = building("steep", {"type": "gable", "length": 8, "width": 6, "height": 3, "rise": 3.5}, 80)
    cli("csg", "add", write(tmp_path / "a.json", [church(rotation=30, attributes={"use": "church"}), low, steep]))
    found = sql("select building_id from city.csg_node where type = 'gable' and slope > 40 order by 1")
    assert found == [("church",), ("steep",)]
    assert sql("select volume, attributes, measured, defect from city.building where id = 'church'") == [
        (approx(CHURCH_VOLUME, rel=1e-3), {"use": "church"}, False, None)
    ]
    assert sql(
        "select name, round(sum(area)) from city.csg_face where name !~ '1' and kind = 'roof' group by 1 order by 1"
    ) == [("nave", 283), ("tower", 16)]
    [(x, y)] = sql("select st_x(st_centroid(geom)), st_y(st_centroid(geom)) from city.csg_node where name = 'tower'")
    assert (x - X, y - Y) == approx((-12 * 3**0.5 / 2, -6))
    assert sql("select primitives from city.csg_building order by id") == [(2,), (1,), (1,)]
    assert "├─ nave: gable on rectangle length=20 width=10 height=6 slope=45" in cli("csg", "show", "church").stdout
    cli("export", tmp_path / "out.city.json")
    [geometry] = json.loads((tmp_path / "out.city.json").read_text())["CityObjects"]["church"]["geometry"]
    assert {"type": "RoofSurface", "primitive": "tower"} in geometry["semantics"]["surfaces"]


def test_a_parameter_changes_that_building_only_and_can_be_taken_back(cli, sql, tmp_path):
    cli("csg", "add", write(tmp_path / "a.json", [church(), church("other", x=60)]))
    sql("""update city.building set attributes = '{"note": "kept"}' where id = 'church'""")
    others = sql("select fid from city.face where building_id = 'other'")
    cli("csg", "set", "church", "slope=30", "tower.height=25", "--operator", "ann")
    assert volume(sql) == approx(1200 + 500 * tan(30) + 400, rel=1e-3)
    assert sql("select attributes, changed_by from city.building where id = 'church'") == [({"note": "kept"}, "ann")]
    assert sql("select fid from city.face where building_id = 'other'") == others
    assert "set slope=30, tower.height=25" in cli("history", "church").stdout
    cli("csg", "set", "church", "nave.type=hip", "nave.rise=5", f"x={X + 7}")
    assert volume(sql) == approx(1200 + 10 * 5 * 50 / 6 + 400, rel=1e-3)
    assert sql("select st_xmax(footprint) from city.building where id = 'church'") == [(X + 17,)]
    for change, message in [
        ("nave.slop=3", "is 'slope' meant"),
        ("nav.slope=3", "is 'nave' meant"),
        ("height=3", "say whose"),
        ("nave.width=-1", "must be from"),
        ("nave.width=4,5", "not a number"),
        ("union1.type=intersection", "empty"),
        ("tower.x=", "not a number"),
    ]:
        assert message in cli("csg", "set", "church", change, status=1).stderr
    assert "nothing changed" in cli("csg", "set", "church", "tower.height=25").stderr
    cli("revert", "church", "--to", 1)
    assert volume(sql) == approx(CHURCH_VOLUME)
    assert sql("select slope from city.csg_node where building_id = 'church' and name = 'nave'") == [(45,)]
    assert "nothing changed" in cli("rebuild").stderr
    cli("check")


def test_a_place_can_be_given_whole_and_then_in_part():
    tree = parse_tree(church())
    assert changed(tree, {"tower.at": [1, 2], "tower.z": 3}).root.children[1].at == (1, 2, 3)
    assert changed(tree, {"tower.at": None, "tower.y": 3}).root.children[1].at == (0, 3, 0)
    with pytest.raises(InputError, match="at is 5"):
        changed(tree, {"tower.at": 5, "tower.x": 3})


def test_what_is_shown_can_be_added_and_a_removal_reverted(cli, sql, tmp_path):
    cli("csg", "add", write(tmp_path / "a.json", church(rotation=12.5, attributes={"a": 1})))
    (tmp_path / "b.json").write_text(cli("csg", "show", "church", "--json").stdout)
    assert "nothing changed" in cli("csg", "add", tmp_path / "b.json").stderr
    with pytest.raises(psycopg.Error, match="CSG tree"):
        sql("delete from city.building")
    with pytest.raises(psycopg.Error, match="is a CSG building"):
        sql("insert into city.measurement (unit, code, geom) values ('church', 'BP', st_pointz(1, 2, 3, 7415))")
    assert "csg set" in cli("edit", "church", "--drop", 1, status=1).stderr
    before = sql("select fid, volume from city.building")
    cli("remove", "church")
    assert sql("select count(*) from city.csg_node") == [(0,)]
    assert "revert" in cli("csg", "show", "church", status=1).stderr
    cli("revert", "church")
    assert sql("select fid, volume from city.building") == before


def test_measurements_and_imports_take_the_place_of_a_tree(cli, sql, tmp_path):
    trees = write(tmp_path / "a.json", [church(name) for name in ("church", "whole", "imported", "spoilt")])
    cli("csg", "add", trees)
    cli("export", tmp_path / "one.city.json", "--where", "id = 'imported'")
    cli("import", tmp_path / "one.city.json")
    cli("add", houses.write(tmp_path / "a.csv", houses.gable("church"), houses.bowtie("spoilt", 40)), status=3)
    header, *rows = houses.write(tmp_path / "b.csv", houses.gable("part", 80)).read_text().splitlines()
    (tmp_path / "b.csv").write_text("\n".join([header + ",building", *(row + ",whole" for row in rows)]))
    cli("add", tmp_path / "b.csv")
    assert dict(sql("select id, volume from city.building")) == approx(
        {
            "church": houses.GABLE_VOLUME,
            "whole": houses.GABLE_VOLUME,
            "imported": CHURCH_VOLUME,
            "spoilt": CHURCH_VOLUME,
        }
    )
    assert sql("select id from city.csg_building") == [("spoilt",)]
    cli("check")
    assert cli("csg", "add", trees, status=3).stderr.count("a measured building or unit has this id") == 3
    assert sql("select id from city.csg_building order by 1") == [("imported",), ("spoilt",)]
    cli("revert", "--survey", "a.csv")
    assert volume(sql) == approx(CHURCH_VOLUME)


def test_a_bad_building_fails_alone(cli, sql, tmp_path):
    nothing = building("nothing", {"type": "difference", "of": [TOWER, TOWER | {"name": "same"}]})
    deep = building("deep", nested(MAX_DEPTH + 1))
    assert "the result is empty" in cli("csg", "add", write(tmp_path / "a.json", nothing), status=1).stderr
    assert f"depth is {MAX_DEPTH}" in cli("csg", "add", write(tmp_path / "a.json", deep), status=1).stderr
    assert sql("select count(*) from v3d.revision") == [(0,)]
    odd = "'; drop table x; -- <b>"
    all_ = [nothing, deep, building(odd, nested(MAX_DEPTH)), church(attributes={"a": "\0"}), 7]
    all_.append(church("lost", crs="EPSG:1"))
    assert "1 ok, 5 failed" in cli("csg", "add", write(tmp_path / "a.json", all_), status=3).stderr
    assert sql("select id from city.building") == [(odd,)]


def test_parameters_are_metres_in_any_system(cli, new_database, tmp_path):
    feet = new_database("EPSG:2263")
    given = {"crs": "EPSG:4326", "buildings": [church(at=[-73, 40.8, 10])]}
    with citydb.connect(feet.url) as city:
        city.csg_add(write(tmp_path / "a.json", given))
        assert (city.building("church").volume, city.building("church").height) == approx((CHURCH_VOLUME, 20), 1e-3)
        # One degree east of the central meridian of a cone whose constant is 0.654, true north is west of grid north.
        assert city.csg_show("church")["rotation"] == approx(0.654, abs=0.005)
        assert city.csg_set("church", {"tower.height": 30}).complete
        assert city.csg_add(city.csg_show("church")).revision is None


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        (NAVE | {"type": "dome"}, "type is 'dome'; choose from"),
        (NAVE | {"rise": 3}, "either slope"),
        (NAVE | {"width": None}, "needs 'width'"),
        (NAVE | {"width": float("nan")}, "must be from"),
        (NAVE | {"width": 10**400}, "must be from"),
        (NAVE | {"ridge_offset": 6}, "outside the width"),
        (TOWER | {"radius": 3}, "has no 'radius'"),
        (TOWER | {"shape": "circle"}, "choose from rectangle"),
        ({"type": "prism", "height": 3, "points": [[0, 0], [4, 4], [4, 0], [0, 4]]}, "self-intersection"),
        ({"type": "prism", "height": 3, "points": [[X, Y], [4, 4], [4, 0]]}, "not map coordinates"),
        ({"type": "barrel", "length": 9, "width": 4, "height": 1, "rise": 3}, "half circle"),
        ({"type": "union", "of": []}, "needs 'of'"),
        ({"type": "union", "of": [NAVE, NAVE]}, "2 of its nodes have the name 'nave'"),
        ({"type": "union", "of": [NAVE, TOWER | {"at": 3}]}, "tree.of[1] ('tower'): at is 3"),
        ({"type": "union", "of": [TOWER | {"name": None}] * 5000}, "more than 5,000 nodes"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, tree, message):
    [(id_, reason)] = read_drawing(write(tmp_path / "a.json", building("a", tree))).faults
    assert id_ == "a"
    assert message in reason


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"id": "a",\n}', "line 2 column 1|line 1 column 11"),
        ('{"id": "a", "id": "b"}', "'id' is given twice"),
        ("[" * 100_000, "nested too deeply"),
        ('{"type": "CityJSON"}', "citydb import"),
        ("[]", "holds no building"),
    ],
    ids=range(5),
)
def test_a_file_that_is_wrong_as_a_whole(tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=f"a.json.*({message})"):
        read_drawing(tmp_path / "a.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_people_save_them(tmp_path, encoding):
    tree = {"Type": "Half-Hip", "Length": 9, "Width": 6, "Height": 3, "Slope": 45, "hip height": 1}
    text = json.dumps({"ID": "Mühle", "At": [X, Y, 0], "Tree": tree}, indent=1, ensure_ascii=False)
    (tmp_path / "a.txt").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    [found] = read_drawing(tmp_path / "a.txt").buildings
    assert (found.id, found.tree.root.type, found.tree.root.parameters["hip_height"]) == ("Mühle", "half_hip", 1)
