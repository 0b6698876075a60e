import gzip
import http.client
import io
import json
from urllib.parse import urlsplit

import openpyxl
import psycopg
import pytest

from citydb.server.measurements import LARGEST_UPLOAD
from tests.server.serving import AUTHORISED, EAST, NORTH, TOKEN, detail_of, gable, gable_lines, rows, saddle, survey


def figure(site, building, name="height"):
    return site.json(f"collections/buildings/items/{building}")["properties"][name]


@pytest.mark.parametrize("path", ["measurements", "units/any/edit", "units/any/revert"])
@pytest.mark.parametrize("header", [None, "Bearer ", "Bearer wrong", f"Bearer {TOKEN}x", f"Basic {TOKEN}", "Bearer é"])
def test_no_write_without_the_token(site, path, header):
    headers = {"Authorization": header.strip().encode()} if header else {}
    response = site.client.post(path, content=survey("intruder", gable()), headers=headers)
    assert TOKEN not in detail_of(response, 401)
    assert response.headers["www-authenticate"].startswith("Bearer")
    assert site.get("units/intruder").status_code == 404


def test_a_posted_unit_is_built_announced_and_tiled(site):
    before = site.get("tiles/tileset.json").headers["etag"]
    with site.events() as changes:
        report = site.add(survey("posted", gable(), 0, 100), name="C:\\plots\\north.csv", operator="ada")
        change = next(change for change in changes if "posted" in change["ids"])
    assert report["complete"] and [(unit["id"], unit["status"]) for unit in report["units"]] == [("posted", "ok")]
    assert change["revision"] == report["revision"] and "tileset.json" in change["tiles"]
    assert site.get("tiles/tileset.json", headers={"If-None-Match": before}).status_code == 200
    assert any(b"posted" in site.get(f"tiles/{path}").content for path in change["tiles"] if path.endswith(".glb"))
    assert figure(site, "posted", "volume") == pytest.approx(450)
    (step,) = site.json("units/posted")["history"]
    assert step["operator"] == "ada" and "north.csv" in step["change"] and "plots" not in step["change"]
    assert site.add(survey("posted", gable(), 0, 100))["revision"] is None


def as_workbook(text):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for line in text.splitlines():
        book.active.append(line.split(","))
    book.save(file)
    return file.getvalue()


def as_geojson(text):
    features = [
        {
            "type": "Feature",
            "properties": {"unit": unit, "code": code},
            "geometry": {"type": "Point", "coordinates": list(map(float, xyz))},
        }
        for unit, code, *xyz in (line.split(",") for line in text.splitlines()[1:])
    ]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::7415"}}
    return json.dumps({"type": "FeatureCollection", "crs": crs, "features": features})


@pytest.mark.parametrize(
    ("number", "encode"),
    list(enumerate([str.encode, as_workbook, as_geojson, lambda text: gzip.compress(text.encode("utf-16"))])),
)
def test_a_file_needs_no_name_and_may_have_curl_s_content_type(site, number, encode):
    headers = AUTHORISED | {"Content-Type": "application/x-www-form-urlencoded"}
    body = encode(survey(f"kind{number}", gable(), 20 * number, 120))
    assert site.client.post("measurements", content=body, headers=headers).json()["counts"] == {"ok": 1}
    assert figure(site, f"kind{number}") == pytest.approx(9)


def test_options_reach_the_reader_and_the_engine(site):
    site.add(rows("bare", gable(), 0, 140), columns="unit,code,x,y,z", engine="relaxation", sigma="0.1,0.2")
    unit = site.json("units/bare")
    assert (unit["engine"], unit["sigma"]) == ("relaxation", {"plan": 0.1, "height": 0.2})


@pytest.mark.parametrize(
    ("query", "body", "status", "cause"),
    [
        ("name=roofs.csv", "", 400, "roofs.csv"),
        ("", survey("never", gable()).replace("\n", ""), 400, "--data-binary"),
        ("engine=magic", survey("never", gable()), 400, "engine must be one of"),
        ("sigma=0,1", survey("never", gable()), 400, "sigma must be above 0"),
        ("crs=nowhere", survey("never", gable()), 400, "unknown coordinate system"),
        ("enigne=auto", survey("never", gable()), 400, "unknown parameter 'enigne'"),
    ],
)
def test_a_bad_upload_is_refused_with_its_cause(site, query, body, status, cause):
    assert cause in detail_of(site.client.post(f"measurements?{query}", content=body, headers=AUTHORISED), status)
    assert site.get("units/never").status_code == 404


def test_a_form_is_refused_with_the_right_command(site):
    response = site.client.post("measurements", files={"file": survey("never", gable())}, headers=AUTHORISED)
    assert "--data-binary" in detail_of(response, 415)


def test_a_large_body_is_refused_before_it_is_sent(site):
    connection = http.client.HTTPConnection(urlsplit(site.url).netloc, timeout=60)
    connection.request("POST", "/measurements", headers=AUTHORISED | {"Content-Length": str(LARGEST_UPLOAD + 1)})
    assert connection.getresponse().status == 413
    connection.close()


def test_a_body_of_unknown_length_is_cut_off(site):
    response = site.client.post("units/any/edit", content=iter([b" " * 600_000] * 2), headers=AUTHORISED)
    assert "larger than 1 MiB" in detail_of(response, 413)


def test_a_failed_unit_joins_the_queue_and_an_edit_mends_it(site):
    twisted = [("BP", 0, 0, 8), ("BP", 10, 6, 8), ("BP", 10, 0, 8), ("BP", 0, 6, 8), ("GP", -1, -1, 2)]
    report = site.add(survey("twisted", twisted, 0, 160) + rows("sound", gable(), 20, 160))
    assert (report["complete"], report["counts"]) == (False, {"ok": 1, "failed": 1})
    assert "cross" in next(unit for unit in site.json("review")["units"] if unit["id"] == "twisted")["reason"]
    assert site.post("units/twisted/edit", {"swap": [[2, 3]]}).json()["counts"] == {"ok": 1}
    assert figure(site, "twisted", "volume") == pytest.approx(360)
    assert "twisted" not in [unit["id"] for unit in site.json("review")["units"]]


def test_an_edit_is_refused_if_stale_and_can_be_reverted(site):
    site.add(survey("a/b", gable(), 0, 180))
    version = site.json("units/a%2Fb")["version"]
    raised = [{"point": point, "x": EAST + x, "y": NORTH + 183, "z": 12} for point, x in ((3, 10), (6, 0))]
    assert site.post("units/a%2Fb/edit", {"move": raised, "version": version}).status_code == 200
    assert figure(site, "a%2Fb") == pytest.approx(10)
    assert "has changed" in detail_of(site.post("units/a%2Fb/edit", {"drop": [1], "version": version}), 409)
    assert "has changed" in detail_of(site.post("units/a%2Fb/revert", {"steps": 1}), 409)
    assert site.client.post("units/a%2Fb/revert", headers=AUTHORISED).status_code == 200
    assert figure(site, "a%2Fb") == pytest.approx(9)


def test_a_forced_edge_is_built(site):
    site.add(survey("saddle", saddle(), 0, 200))
    for edge, volume in (([1, 3], 64 * (6 + 2 / 3)), ([2, 4], 64 * (6 + 4 / 3))):
        assert site.post("units/saddle/edit", {"reset": True, "force": [edge]}).json()["complete"]
        assert figure(site, "saddle", "volume") == pytest.approx(volume, abs=0.5)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("{", "Invalid JSON"),
        ("{}", "the edit is empty"),
        ('{"dorp": [1]}', "dorp"),
        ('{"drop": [99]}', "no point 99"),
        ('{"force": [[1]]}', "force.0"),
        ('{"add": [{"x": NaN, "y": 0, "z": 0}]}', "add.0.x"),
        ('{"accept": true, "choose": 2}', "not both"),
    ],
)
def test_a_bad_edit_is_refused_with_its_cause(site, body, cause):
    site.add(survey("kept", gable(), 0, 220))
    assert cause in detail_of(site.client.post("units/kept/edit", content=body, headers=AUTHORISED), 400)
    assert len(site.json("units/kept")["history"]) == 1


def test_a_group_of_lines_is_shown_and_edited(site):
    site.add(f"code,x,y,z\nGP,{EAST - 1},{NORTH + 239},2\n")
    (group,) = site.add(gable_lines(0, 240))["units"]
    assert len(site.json(f"units/{group['id']}")["lines"]) == 7
    assert len(site.json("collections/roof_lines/items", unit=group["id"], used="true")["features"]) == 7
    assert site.post(f"units/{group['id']}/edit", {"drop": [7]}).status_code == 200
    assert len(site.json(f"units/{group['id']}")["lines"]) == 6


def test_a_stream_goes_on_where_it_broke_off(site):
    last = site.json("health")["change"]
    site.add(survey("missed1", gable(), 0, 260))
    site.add(survey("missed2", gable(), 20, 260))
    with site.events(**{"Last-Event-ID": str(last)}) as changes:
        assert [next(changes)["ids"], next(changes)["ids"]] == [["missed1"], ["missed2"]]


def test_what_is_written_in_sql_is_built_and_announced(site):
    with site.events() as changes, psycopg.connect(site.database_url) as connection:
        for code, x, y, z in gable():
            point = f"SRID=7415;POINT Z ({EAST + x} {NORTH + 280 + y} {z})"
            connection.execute("insert into city.measurement (unit, code, geom) values ('sql', %s, %s)", (code, point))
        connection.commit()
        assert any("sql" in change["ids"] for change in changes)
        connection.execute("""update city.building set attributes = '{"use": "shed"}' where id = 'sql'""")
        connection.commit()
        assert next(changes)["ids"] == ["sql"]
    assert figure(site, "sql", "use") == "shed"
