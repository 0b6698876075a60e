import gzip
import json
import zipfile

import pytest

from citydb.city import exporting, importing
from citydb.formats import archives
from citydb.formats.cityjson import reader
from tests.exchange.documents import Model, everything, picture, resolved, sequence


def ids(sql):
    return [id_ for (id_,) in sql("select id from city.feature order by id")]


def test_the_same_id_replaces_and_keeps_its_fid(cli, sql, tmp_path):
    first = Model().houses("a", "b")
    first.add("a-1", "BuildingPart", first.solid(100), parents=["a"])
    cli("import", first.save(tmp_path / "first.json"))
    fids = dict(sql("select id, fid from city.building"))
    second = Model().houses("c")
    second.add("a", "Building", second.solid(50, size=2), attributes={"storeys": 1})
    report = json.loads(cli("import", second.save(tmp_path / "second.json"), "--json").stdout)
    assert (report["added"], report["replaced"]) == (1, 1)
    assert sql("select fid, attributes, volume from city.building where id = 'a'") == [
        (fids["a"], {"storeys": 1}, pytest.approx(8))
    ]
    assert ids(sql) == ["a", "b", "c"]
    assert sql("select count(*) from v3d.face") == [(18,)]


def test_an_id_that_comes_twice_is_stored_once_and_reported(cli, sql, tmp_path):
    (tmp_path / "twice.jsonl").write_text("\n".join(sequence("a", "b", "a")))
    result = cli("import", tmp_path / "twice.jsonl", Model().houses("b").save(tmp_path / "b.json"))
    assert sql("select id, st_xmin(footprint) from city.building order by id") == [("a", 85040), ("b", 85000)]
    assert "more than once" in result.output
    assert "2 new, 0 replaced" in result.output


def test_invalid_geometry_is_stored_as_it_is_with_its_reason(cli, sql, tmp_path):
    model = Model().houses("sound")
    model.add("open", "Building", {"type": "Solid", "lod": "2", "boundaries": [model.shell(50)[1:]]})
    model.add("thin", "Building", {"type": "MultiSurface", "lod": "2", "boundaries": [[[0, 1]], [[0, 0, 1, 2]]]})
    result = cli("import", model.save(tmp_path / "in.json"))
    defects = dict(sql("select id, defect from city.building"))
    assert defects["sound"] is None
    assert "not closed" in defects["open"]
    assert "fewer than 3" in defects["thin"]
    assert "2 features" in result.output
    cli("export", tmp_path / "out.json")
    assert resolved(tmp_path / "out.json") == resolved(tmp_path / "in.json")


def test_faces_that_meet_share_points_even_if_the_file_repeats_them(cli, sql, tmp_path):
    model = Model()
    corners = [[model.document["vertices"][n] for n in face[0]] for face in model.shell()]
    faces = [[model.vertices(*([value / 1000 for value in corner] for corner in face))] for face in corners]
    model.add("a", "Building", {"type": "MultiSurface", "lod": "2", "boundaries": faces})
    cli("import", model.save(tmp_path / "in.json"))
    assert sql("select count(*), count(right_face) from city.edge") == [(12, 12)]


def test_each_bad_feature_fails_alone_with_its_cause(cli, sql, tmp_path):
    model = Model().houses("good")

    def surfaces(boundaries):
        return {"type": "MultiSurface", "lod": "2", "boundaries": boundaries}

    model.add("past the end", "Building", surfaces([[[0, 1, 999]]]))
    model.add("negative", "Building", surfaces([[[0, 1, -1]]]))
    model.add("shallow", "Building", surfaces([[0, 1, 2]]))
    model.add("deep", "Building", surfaces([[[[0, 1, 2]]]]))
    model.add("fraction", "Building", surfaces([[[0, 1, 2.5]]]))
    model.add("sphere", "Building", {"type": "Sphere"})
    model.add("no template", "CityFurniture", {"type": "GeometryInstance", "template": 0})
    model.add("far", "Building", surfaces([[model.vertices((0, 0, 0), (1, 0, 0), (0, 1e12, 0))]]))
    model.add("nul", attributes={"name": "a\0b"})
    model.add("x" * 1001)
    model.add("hen", parents=["egg"])
    model.add("egg", "BuildingPart", parents=["hen"])
    model.add("whole", children=["broken part"])
    model.add("broken part", "BuildingPart", surfaces([[[0, 1, 999]]]))
    model.add("address", address={"location": {"boundaries": [[0], 1]}})
    model.objects["number"] = 7
    report = json.loads(cli("import", model.save(tmp_path / "in.json"), "--json", status=3).stdout)
    reasons = {failure["id"][:12]: failure["reason"] for failure in report["failures"]}
    expected = {"past the end": "vertex 999", "negative": "vertex -1", "shallow": "not nested", "deep": "not nested"}
    expected |= {"fraction": "not the index", "sphere": "Sphere", "no template": "template", "far": "no place"}
    expected |= {"nul": "NUL", "x" * 12: "longer than", "hen": "circle", "whole": "broken part", "number": "not a city"}
    expected |= {"address": "not the index"}
    assert reasons.keys() == expected.keys()
    assert {id_: reasons[id_] for id_, words in expected.items() if words not in reasons[id_]} == {}
    assert ids(sql) == ["good"]


def test_a_bad_line_of_a_sequence_fails_alone(cli, sql, tmp_path):
    lines = [line.encode("latin-1") for line in sequence("a", "b", "é", "c", "d")]
    lines[2], lines[5] = b"{oops}", lines[5][:-20]
    (tmp_path / "in.jsonl").write_bytes(b"\n".join(lines))
    output = cli("import", tmp_path / "in.jsonl", status=3).output
    assert "line 3: not valid JSON" in output
    assert "not UTF-8" in output
    assert "line 6: the line ends" in output
    assert ids(sql) == ["a", "c"]


def test_appearance_that_does_not_fit_is_counted_and_the_geometry_kept(cli, sql, tmp_path):
    model = Model().textured("a", "skin.png")
    geometry = model.objects["a"]["geometry"][0]
    geometry["texture"]["photo"]["values"][0][0] = [[0, 1, 2]]
    geometry["material"] = {"": {"value": 3}}
    geometry["semantics"]["values"] = [[0, 1]]
    report = json.loads(cli("import", model.save(tmp_path / "in.json"), "--json").stdout)
    assert sorted(name.split()[0] for name in report["skipped"]) == ["materials", "semantics", "textures"]
    assert sql("select volume from city.building") == [(pytest.approx(1000),)]


def test_a_file_that_cannot_be_used_is_named_and_nothing_changes(cli, sql, tmp_path):
    good = Model().houses("a").save(tmp_path / "good.json")
    text = json.dumps(Model().houses("b").document, indent=1)
    files = {
        "it is empty": b"",
        "its CityObjects are empty": json.dumps(Model().document).encode(),
        "FeatureCollection": b'{"type": "FeatureCollection", "features": []}',
        "citydb add": b"unit,x,y,z\n",
        "ends in the middle": text[:-300].encode(),
        "line 3: not valid JSON": text.replace('"2.0"', "two").encode(),
        "version 0.6": text.replace('"2.0"', '"0.6"').encode(),
        "first line of a CityJSONSeq": sequence("b")[1].encode(),
        "not a list of 3 numbers": json.dumps(Model().houses("b").document | {"vertices": [[1, 2]]}).encode(),
        "nested too deeply": b'{"a":' + b"[" * 100_000,
        "cut short": gzip.compress(text.encode())[:-30],
        "unknown coordinate system": json.dumps(Model("local").houses("b").document).encode(),
    }
    for cause, data in files.items():
        (tmp_path / "bad.json").write_bytes(data)
        output = cli("import", good, tmp_path / "bad.json", status=1).output
        assert cause in output
        assert "bad.json" in output
    assert "no such file" in cli("import", good, tmp_path / "absent.json", status=1).output
    assert sql("select (select count(*) from v3d.entity), (select count(*) from v3d.revision)") == [(0, 0)]


def test_folders_and_archives_give_their_models_and_images(cli, sql, tmp_path):
    folder = tmp_path / "delivery"
    Model().houses("plain").save(folder / "tiles" / "1.city.json")
    (folder / "2.city.jsonl.gz").write_bytes(gzip.compress("\n".join(sequence("gzipped")).encode()))
    (folder / "about.json").write_text('{"licence": "CC0"}')
    (folder / "readme.txt").write_text("hello")
    with zipfile.ZipFile(tmp_path / "inner.zip", "w") as archive:
        archive.writestr("deep.json", json.dumps(Model().houses("nested").document))
    with zipfile.ZipFile(folder / "3.ZIP", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model/a.json", json.dumps(Model().textured("zipped", "Skins\\a%20b.PNG").document))
        archive.writestr("model/skins/a b.png", picture("red"))
        archive.writestr("__MACOSX/model/._a.json", b"\0\5")
        archive.write(tmp_path / "inner.zip", "inner.zip")
    output = cli("import", folder).output
    assert ids(sql) == ["gzipped", "nested", "plain", "zipped"]
    assert sql("select data from v3d.image") == [(picture("red"),)]
    assert "passed over" in output
    assert "about.json" in output


def test_what_unpacks_without_end_is_refused(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "FREE_EXPANSION_BYTES", 1 << 20)
    (tmp_path / "spaces.json.gz").write_bytes(gzip.compress(b"{" + b" " * (8 << 20)))
    assert "times its size" in cli("import", tmp_path / "spaces.json.gz", status=1).output


def test_textures_come_only_from_the_models_folder_and_only_if_they_are_images(cli, sql, tmp_path):
    folder, outside = tmp_path / "model", tmp_path / "outside.png"
    outside.write_bytes(picture("red"))
    names = ["../outside.png", str(outside), "..%2Foutside.png", "..\\outside.png", outside.as_uri(), "link.png"]
    model = Model()
    for name in [*names, "notes.txt", "absent.png"]:
        model.textured(name, name)
    model.save(folder / "in.json")
    (folder / "link.png").symlink_to(outside)
    (folder / "notes.txt").write_text("not for the city")
    output = cli("import", folder / "in.json").output
    assert sql("select count(*) from v3d.image") == [(0,)]
    assert len(ids(sql)) == 8
    assert "outside the model's folder: 6" in output
    assert "not images: 1" in output
    assert "missing: 1" in output


def test_an_image_goes_with_the_last_feature_that_uses_it(cli, sql, tmp_path):
    (tmp_path / "skin.png").write_bytes(picture("red"))
    cli("import", Model().textured("a", "skin.png").textured("b", "skin.png").save(tmp_path / "in.json"))
    cli("import", Model().houses("a").save(tmp_path / "bare.json"))
    assert sql("select count(*) from v3d.image") == [(1,)]
    cli("remove", "b")
    assert sql("select count(*) from v3d.image") == [(0,)]


def test_workers_give_the_same_model_as_one_process(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("CITYDB_PROCESSES", "2")
    monkeypatch.setattr(reader, "CHUNK_CHARACTERS", 1)
    monkeypatch.setattr(importing, "LEAST_PARALLEL_CHUNKS", 2)
    monkeypatch.setattr(exporting, "LEAST_PARALLEL_BATCHES", 2)
    monkeypatch.setattr(exporting, "BATCH_FEATURES", 1)
    source = everything(tmp_path / "in")
    cli("import", source)
    cli("export", tmp_path / "out.json")
    assert resolved(tmp_path / "out.json") == resolved(source)


def test_a_bulk_import_is_complete_for_a_role_that_may_not_skip_triggers(cli, database, sql, tmp_path):
    path = Model().houses(*map(str, range(200))).save(tmp_path / "in.json")
    role = f"importer_{sql('select current_database()')[0][0]}"
    sql(f"create role {role} in role pg_read_all_data, pg_write_all_data")
    for target in (database.url, f"{database.url}&options=-crole%3D{role}"):
        cli("import", path, db=target)
        assert sql("select count(*), sum(area) from city.face") == [(1200, pytest.approx(120_000))]
        assert sql("select count(*) from v3d.tile_member") == [(200,)]
