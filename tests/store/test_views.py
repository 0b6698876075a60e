import json
import re
from contextlib import closing
from pathlib import Path
from unittest.mock import ANY
from urllib.parse import urlsplit

import psycopg
import pytest
from pytest import approx

from citydb.store.database import Database
from tests.houses import GABLE_VOLUME, X, Y, box, gable, hip, place, write

INSERT = "insert into city.measurement (unit, code, geom) values (%s, %s, st_pointz(%s, %s, %s, 7415))"
PROMISED = {
    "building": "fid id attributes height volume roof_area footprint geom",
    "face": "fid building_id kind area slope azimuth geom",
    "edge": "fid building_id left_face right_face kind geom",
    "measurement": "fid unit code geom",
    "unit": "fid id engine status reason rmse geom",
}


def test_the_views_have_their_columns_unique_keys_and_typed_geometry(cli, sql, tmp_path):
    cli("add", write(tmp_path / "a.csv", gable("a"), hip("b", 20)))
    for view, columns in PROMISED.items():
        rows = sql(f"select {', '.join(columns.split())} from city.{view}")
        assert len({row[0] for row in rows}) == len(rows) > 1
    typed = sql("select f_table_name, srid, type from geometry_columns where f_table_schema in ('city', 'v3d')")
    assert {name for name, _, _ in typed} >= PROMISED.keys()
    assert [row for row in typed if row[1] != 7415 or row[2] == "GEOMETRY"] == []


def test_every_table_and_column_has_a_comment(sql):
    assert (
        sql("""
        select c.relname, a.attname from pg_class c join pg_attribute a on a.attrelid = c.oid and a.attnum > 0
        where c.relnamespace = 'v3d'::regnamespace and c.relkind = 'r' and c.relname <> 'alembic_version'
            and (col_description(c.oid, a.attnum) is null or obj_description(c.oid) is null)""")
        == []
    )


def test_edges_are_named_as_a_roofer_would(cli, sql, tmp_path):
    butterfly = [(0, 0, 7), (10, 0, 7), (10, 4, 5), (10, 8, 7), (0, 8, 7), (0, 4, 5)]
    yard = [("BP2", x, y, 6) for x, y in [(3, 3), (7, 3), (7, 7), (3, 7)]]
    units = gable("gable"), hip("hip", 20), box("yard", 60) + place("yard", yard, 60)
    cli("add", write(tmp_path / "a.csv", *units, place("v", [*(("BP", *p) for p in butterfly), ("GP", 0, 0, 0)], 40)))

    def kinds(building):
        return dict(sql("select kind, count(*) from city.edge where building_id = %s group by 1", building))

    assert kinds("gable") == {"ridge": 1, "eave": 2, "verge": 4, "corner": 4, "base": 4}
    assert kinds("hip") == {"ridge": 1, "hip": 4, "eave": 4, "corner": 4, "base": 4}
    assert kinds("v") == {"valley": 1, "top": 2, "verge": 4, "corner": 4, "base": 4}
    assert kinds("yard") == {"eave": 8, "corner": 8, "base": 8}
    assert sql("select count(*) from city.edge where right_face is null or left_face = right_face") == [(0,)]
    [(south,)] = sql("select fid from city.face where building_id = 'hip' and kind = 'roof' and azimuth = 180")
    assert sql("select kind, edge_kind, round(length) from city.neighbours(%s) order by 2", south) == [
        ("wall", "eave", 12),
        ("roof", "hip", 6),
        ("roof", "hip", 6),
        ("roof", "ridge", 4),
    ]


def test_shared_walls_and_roof_heights(cli, sql, tmp_path):
    units = gable("a"), gable("b", 10.1), box("c", -10, 2, top=3), box("apart", 0, 9), box("corner", -10, -10)
    cli("add", write(tmp_path / "a.csv", *units))
    assert sql("select * from city.shared_walls('a')") == [("b", approx(8 * 5 + 8 * 3 / 2)), ("c", approx(6 * 3))]
    assert sql("select building_id from city.shared_walls('a', 1.5)") == [("apart",), ("b",), ("c",)]
    for x, y, z in [(5, 2, 6.5), (5, 4, 8), (5, 7, 5.75), (-5, 5, 3), (5, 8.5, None)]:
        assert sql("select city.roof_height(%s, %s)", X + x, Y + y) == [(approx(z),)]
    degrees = "select city.roof_height(st_transform(st_point(%s, %s, 28992), 4326))"
    assert sql(degrees, X - 5, Y + 5) == [(3,)]


def test_only_attributes_can_be_changed_through_the_building_view(cli, sql, tmp_path):
    cli("add", write(tmp_path / "a.csv", box("a")))
    assert sql("""update city.building set attributes = '{"use": "school"}' where id = 'a'""") == 1
    cli("rebuild")
    assert sql("select attributes, changed_by from city.building") == [({"use": "school"}, "citydb")]
    for statement, message in {
        "update city.building set height = 3": "only the attributes",
        "update city.building set attributes = '[]'": "check constraint",
        "delete from city.building": "built from measurements",
        "insert into city.building (id) values ('b')": "city.measurement",
        "update city.unit set status = 'ok'": "follows from its measurements",
        "delete from v3d.measurement": "never overwritten",
    }.items():
        with pytest.raises(psycopg.Error, match=message):
            sql(statement)


def test_points_made_in_sql_are_built_like_any_others(cli, sql):
    for row in gable("q", ground=None):
        sql(INSERT, row[0], "bp", *row[2:])
    sql(INSERT, None, "GP", X, Y, 0)
    keys = sql("select fid from city.measurement order by fid")
    assert "7 made in SQL" in cli("status").stdout
    cli("rebuild")
    assert sql("select id, volume from city.building") == [("q", approx(GABLE_VOLUME))]
    assert sql("select fid from city.measurement order by fid") == keys

    assert sql("update city.measurement set geom = st_translate(geom, 0, 0, 2) where st_z(geom) = 8") == 2
    sql("update city.measurement set geom = st_translate(geom, 0, 0, 1) where code = 'GP'")
    cli("rebuild")
    assert sql("select height from city.building") == [(9,)]
    sql("delete from city.measurement where st_z(geom) = 10")
    cli("rebuild")
    assert sql("select volume from city.building") == [(approx(80 * 4),)]
    assert sql("select count(*) from v3d.measurement") == [(10,)]
    cli("check")


def test_senseless_points_are_refused_at_once(sql):
    for values, message in {
        ("a", "XP", X, Y, 0): "none of",
        (None, "BP", X, Y, 0): "needs a unit",
        ("a", "BP", X, Y, float("nan")): "x, y and z",
        ("a" * 201, "BP", X, Y, 0): "more than 200 letters",
        ("a\nb", "BP", X, Y, 0): "control characters",
    }.items():
        with pytest.raises(psycopg.errors.CheckViolation, match=message):
            sql(INSERT, *values)


def test_points_whose_unit_has_become_a_csg_building_wait_and_hold_up_no_others(cli, sql, tmp_path):
    for row in (*box("hall"), *box("shed", 20)):
        sql(INSERT, *row)
    hall = {"id": "hall", "at": [X, Y + 50, 0], "tree": {"type": "box", "length": 5, "width": 4, "height": 3}}
    (tmp_path / "hall.json").write_text(json.dumps(hall))
    cli("csg", "add", tmp_path / "hall.json")
    cli("worker", "--drain")
    assert sql("select id, volume from city.building order by id") == [("hall", approx(60)), ("shed", ANY)]
    assert "5 point(s) made in SQL, as the unit 'hall' is a CSG building" in cli("rebuild", status=3).stderr
    sql("update city.measurement set unit = 'barn' where unit = 'hall'")
    cli("rebuild")
    assert sql("select id from city.building order by id") == [("barn",), ("hall",), ("shed",)]


def test_a_reader_only_reads_and_an_operator_adds(cli, sql, tmp_path):
    reader = cli("db", "role", "gis reader", "--read-only").stdout.strip()
    operator = cli("db", "role", "night shift", "--operator").stdout.strip()
    path = write(tmp_path / "a.csv", gable("a"))
    assert "permission denied" in cli("add", path, db=reader, status=1).stderr
    cli("add", path, db=operator)
    cli("edit", "a", "--accept", db=operator)
    cli("export", tmp_path / "a.city.json", db=reader)
    update = """update city.building set attributes = '{"a": 1}'"""
    with psycopg.connect(operator) as connection:
        connection.execute(update)
        connection.execute(INSERT, (None, "GP", X, Y, 0))
    assert sql("select changed_by from city.building") == [("night shift",)]
    with psycopg.connect(reader) as connection:
        assert connection.execute("select count(*) from city.edge").fetchone() == (15,)
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            connection.execute(update)


def test_every_query_of_the_cookbook_gives_the_answer_that_it_should(cli, sql, tmp_path):
    units = (
        gable("a", extra=("old town", "home")),
        gable("b", 10, extra=("old town", "home")),
        box("c", 40, size=(20, 20), top=30, extra=("harbour", "school")),
        box("d", 70, ground=None, extra=("harbour", "")),
    )
    cli("add", write(tmp_path / "a.csv", *units, columns=("district", "use")))
    page = (Path(__file__).parents[2] / "docs" / "cookbook.md").read_text("utf-8")
    answers = [sql(query) for query in re.findall(r"```sql\n(.*?)```", page, re.DOTALL)]
    assert answers == [
        [("a", 50), ("b", 50)],
        [("harbour", 1, 12_000), ("old town", 2, 2 * GABLE_VOLUME)],
        [(name, ANY, ANY) for name in "abc"],
        [("c", 400)],
        [("c", 30)],
        [("b", 52)],
        [("eave", 20), ("ridge", 10), ("verge", 20)],
        [(6.5,)],
        [("c", 30)],
        [("d", "review", ANY)],
        1,
    ]
    assert sql("select id from city.building where attributes ? 'listed'") == [("a",)]


def test_the_url_of_a_role_names_the_database_where_the_owner_s_does_not(cli, database, monkeypatch):
    url = urlsplit(database.url)
    monkeypatch.setenv("PGDATABASE", url.path[1:])
    with closing(Database(url._replace(path="").geturl())) as unnamed:
        assert urlsplit(cli("db", "role", "visitor", "--read-only", db=unnamed).stdout).path == url.path
