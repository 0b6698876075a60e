import json
import math
from concurrent.futures import ThreadPoolExecutor

import pytest
from pytest import approx

from citydb.city import building
from citydb.city.adding import add_surveys
from citydb.formats.measurements import read_survey
from tests.houses import GABLE_VOLUME, X, Y, bowtie, box, gable, hip, place, write, write_ground

STATE = "select fid, id, attributes, changed_at, st_asbinary(geom) from city.building order by id"


def test_a_gable_has_the_figures_of_its_geometry(cli, sql, tmp_path):
    cli("add", write(tmp_path / "a.csv", gable("a")))
    [row] = sql("select id, height, volume, roof_area, st_area(footprint), st_numgeometries(geom) from city.building")
    assert row == ("a", approx(8), approx(GABLE_VOLUME), approx(2 * 10 * 5), approx(80), 7)
    roofs = sql("select area, slope, azimuth from city.face where kind = 'roof' order by azimuth")
    pitch = math.degrees(math.atan2(3, 4))
    assert roofs == [approx((50, pitch, 0)), approx((50, pitch, 180))]
    assert sql("select status, reason, rmse < 0.001 from city.unit") == [("ok", None, True)]


def test_the_same_files_again_change_nothing(cli, sql, tmp_path):
    files = (
        write_ground(tmp_path / "g.csv", (0, 0, 1)),
        write(tmp_path / "a.csv", gable("a"), box("b", 20, ground=None)),
    )
    cli("add", *files)
    before = sql(STATE), sql("select * from v3d.revision"), sql("select count(*) from v3d.measurement")
    assert "nothing changed" in cli("add", *files).stderr
    assert (sql(STATE), sql("select * from v3d.revision"), sql("select count(*) from v3d.measurement")) == before


def test_a_unit_measured_again_keeps_key_attributes_and_history(cli, sql, tmp_path):
    first = write(
        tmp_path / "1.csv", gable("a", extra=("x", 1900)), box("b", 20, extra=("y", 1)), columns=("use", "year")
    )
    cli("add", first)
    sql("""update city.building set attributes = attributes || '{"owner": "city", "year": 1901}' where id = 'a'""")
    [(fid,)], other = sql("select fid from city.building where id = 'a'"), sql(STATE)[1]
    report = json.loads(cli("add", write(tmp_path / "2.csv", gable("a", ridge=9, ground=None)), "--json").stdout)
    assert [unit["id"] for unit in report["units"]] == ["a"]
    assert sql("select fid, height, attributes from city.building where id = 'a'") == [
        (fid, approx(9), {"use": "x", "year": 1901, "owner": "city"})
    ]
    assert sql(STATE)[1] == other
    assert sql("select count(*) from city.measurement where unit = 'a'") == [(7,)]
    assert sql("select count(*), max(st_z(geom)) from v3d.measurement where withdrawn_in is not null") == [(6, 8)]


def test_a_bad_unit_is_kept_and_blocks_no_other(cli, sql, tmp_path):
    result = cli("add", write(tmp_path / "a.csv", bowtie("bad"), box("good", 20)), status=3)
    assert "unit bad: failed" in result.stderr
    assert sql("select id from city.building") == [("good",)]
    assert sql("select status, reason ~ 'cross' from city.unit where id = 'bad'") == [("failed", True)]
    assert sql("select count(*) from city.measurement where unit = 'bad'") == [(5,)]


def test_an_unreadable_row_fails_its_unit_alone(cli, sql, tmp_path):
    rows = box("a")
    rows[1] = (*rows[1][:4], "")
    result = cli("add", write(tmp_path / "roofs.csv", rows, box("b", 20)), status=3)
    assert "roofs.csv line 3" in result.stderr
    assert sql("select id, status from city.unit order by id") == [("a", "failed"), ("b", "ok")]


def test_a_bad_measurement_does_not_cost_the_good_building(cli, sql, tmp_path):
    cli("add", write(tmp_path / "1.csv", gable("a")))
    before = sql(STATE)
    assert "earlier geometry" in cli("add", write(tmp_path / "2.csv", bowtie("a")), status=3).stderr
    cli("rebuild", status=3)
    assert sql(STATE) == before
    assert sql("select status from city.unit") == [("failed",)]
    cli("check")


def test_an_unusable_file_stops_the_whole_add(cli, sql, tmp_path):
    (tmp_path / "bad.csv").write_text("name,colour\nx,red\n")
    result = cli("add", write(tmp_path / "a.csv", box("a")), tmp_path / "bad.csv", status=1)
    assert "bad.csv" in result.stderr
    assert sql("select count(*) from v3d.measurement") == [(0,)]


def test_an_interruption_leaves_nothing(database, sql, tmp_path):
    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        add_surveys(database, [read_survey(write(tmp_path / "a.csv", box("a")))], progress=interrupt)
    assert sql("select (select count(*) from v3d.measurement), (select count(*) from v3d.face)") == [(0, 0)]


def test_a_unit_waits_for_ground_and_follows_the_nearest(cli, sql, tmp_path):
    cli("add", write(tmp_path / "a.csv", box("a", ground=None), box("own", 30, ground=2)))
    assert sql("select id, status, reason ~ 'ground' from city.unit order by id") == [
        ("a", "review", True),
        ("own", "ok", None),
    ]
    heights = "select height from city.building order by id"
    cli("add", write_ground(tmp_path / "far.csv", (300, 0, -4)))
    assert sql(heights) == [(10,), (4,)]
    cli("add", write_ground(tmp_path / "near.csv", (-5, 5, 1), (15, 5, 2)))
    assert sql(heights) == [(4.5,), (4,)]
    assert json.loads(cli("add", write_ground(tmp_path / "other.csv", (90, 0, 3)), "--json").stdout)["units"] == []
    cli("add", write_ground(tmp_path / "again.csv", (15, 5, 1)))
    assert sql(heights) == [(5,), (4,)]
    cli("revert", "--survey", "again.csv")
    assert sql(heights) == [(4.5,), (4,)]
    cli("check")


def test_a_units_own_ground_can_arrive_later(cli, sql, tmp_path):
    roof, ground = write(tmp_path / "a.csv", box("a", ground=None)), tmp_path / "g.csv"
    cli("add", roof)
    cli("add", write(ground, place("a", [("GP", 0, 0, 1), ("GP", 9, 9, 1.5)])))
    assert sql("select height from city.building") == [(5,)]
    assert "nothing changed" in cli("add", roof).stderr
    assert "nothing changed" in cli("add", ground, roof).stderr


def test_one_unit_may_be_spread_over_the_files_of_one_add(cli, sql, tmp_path):
    rows = hip("a")
    cli("add", *(write(tmp_path / f"{code}.csv", [r for r in rows if r[1] == code]) for code in ("IP", "GP", "BP")))
    assert sql("select count(*) from city.face where kind = 'roof'") == [(4,)]


def test_of_two_files_with_the_same_unit_the_later_stands(cli, sql, tmp_path):
    files = write(tmp_path / "1.csv", box("a", top=6)), write(tmp_path / "2.csv", box("a", top=7, ground=None))
    assert "earlier file" in cli("add", *files).stderr
    assert "nothing changed" in cli("add", *files).stderr
    assert sql("select height from city.building") == [(7,)]
    cli("revert", "a")
    assert sql("select height from city.building") == [(6,)]


def test_overlapping_parts_count_once(cli, sql, tmp_path):
    parts = box("1", top=6, extra=("1", "hall")), box("2", 5, top=9, extra=("1", "tower"))
    cli("add", write(tmp_path / "a.csv", *parts, columns=("building", "part")))
    figures = "select id, height, volume, st_area(footprint), attributes from city.building order by id"
    assert sql(figures) == [("1", 9, approx(5 * 10 * 6 + 10 * 10 * 9), approx(150), {})]
    cli("add", write(tmp_path / "b.csv", box("2", 5, top=9, extra=("2",)), columns=("building",)))
    assert sql(figures) == [
        ("1", 6, approx(600), approx(100), {"part": "hall"}),
        ("2", 9, approx(900), approx(100), {"part": "tower"}),
    ]
    cli("check")


def test_other_classes_are_features_but_no_buildings(cli, sql, tmp_path):
    road = box("r", top=0, ground=None, extra=("road",))
    kerb = place("k", [("BP", 0, 0, 0), ("BP", 30, 40, 0)], extra=("polyline",))
    cli("add", write(tmp_path / "a.csv", road, kerb, box("b", 20, extra=("",)), columns=("class",)))
    assert sql("select id from city.building") == [("b",)]
    assert sql("select type from city.feature where id = 'r'") == [("Road",)]
    assert sql("select feature_id, st_length(geom) from city.line") == [("k", approx(50))]
    in_box = cli("query", "--type", "all", "--bbox", f"{X + 14},{Y + 19},{X + 16},{Y + 21}", "--json")
    assert [row["id"] for row in json.loads(in_box.stdout)] == ["k"]


def test_lengths_are_metres_in_a_project_in_feet(cli, new_database, tmp_path):
    foot, database = 1200 / 3937, new_database("EPSG:2263")
    rows = [(u, code, 990_000 + (x - X) / foot, 200_000 + (y - Y) / foot, z / foot) for u, code, x, y, z in gable("a")]
    cli("add", write(tmp_path / "a.csv", rows), db=database)
    with database.read() as connection:
        figures = connection.execute(
            "select height, volume, st_zmax(geom), st_srid(geom) from city.building"
        ).fetchone()
        [ridge] = connection.execute("select length from city.edge where kind = 'ridge'").fetchone()
    assert figures == approx((8, GABLE_VOLUME, 8 / foot, 2263), rel=1e-3)
    assert ridge == approx(10, abs=0.002)


def test_files_in_another_crs_are_reprojected(cli, sql, tmp_path):
    rows = [
        (u, code, *sql("select st_x(p), st_y(p) from st_transform(st_point(%s, %s, 28992), 25831) p", x, y)[0], z)
        for u, code, x, y, z in box("a")
    ]
    cli("add", write(tmp_path / "a.csv", rows), "--crs", "EPSG:25831")
    assert sql("select st_xmin(footprint), st_ymin(footprint) from city.building") == [approx((X, Y), abs=0.5)]


def test_an_engine_that_cannot_use_the_files_is_refused(cli, tmp_path):
    path = write(tmp_path / "a.csv", box("a"))
    assert "needs roof lines" in cli("add", path, "--engine", "split-merge-shape", status=1).stderr
    assert "XY,Z" in cli("add", path, "--sigma", "0.1", status=2).stderr


def test_results_do_not_depend_on_batches_or_processes(cli, sql, new_database, tmp_path, monkeypatch):
    houses = [
        [(u, c, x + 0.02 * math.sin(7 * i + k), y, z + 0.04 * math.cos(i + 3 * k)) for k, (u, c, x, y, z) in rows]
        for i in range(12)
        for rows in [enumerate((gable, hip, box)[i % 3](f"u{i}", 20 * i))]
    ]
    other = new_database()
    for house in reversed(houses):
        cli("add", write(tmp_path / "one.csv", house), db=other)
    monkeypatch.setattr(building, "BATCH", 2)
    monkeypatch.setenv("CITYDB_PROCESSES", "2")
    cli("add", write(tmp_path / "all.csv", *houses))
    shapes = "select id, st_asbinary(geom) from city.building order by id"
    with other.read() as connection:
        assert sql(shapes) == connection.execute(shapes).fetchall()
    assert len(sql(shapes)) == 12


def test_operators_adding_parts_of_one_building_at_once_lose_nothing(database, sql, tmp_path):
    files = [write(tmp_path / f"{i}.csv", box(f"p{i}", 10 * i, extra=("b",)), columns=("building",)) for i in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda path: add_surveys(database, [read_survey(path)]), files))
    assert sql("select id, volume from city.building") == [("b", approx(4 * 600))]


def test_users_text_stays_text(cli, sql, tmp_path):
    name, text = "a'; drop table v3d.unit; --", "=cmd|' /C calc'!A0"
    cli("add", write(tmp_path / "a.csv", box(name, extra=(text,)), columns=("100% note",)))
    assert sql("select id, attributes from city.building") == [(name, {"100% note": text})]
    assert "'=cmd" in cli("query", "--format", "csv").stdout
    assert name in cli("query", "--where", "\"100% note\" like '=c%'").stdout


def test_new_ground_is_not_blamed_for_a_unit_that_had_failed_before(cli, sql, tmp_path):
    roofs = write(tmp_path / "roofs.csv", bowtie("twisted")[:4], box("good", 20, ground=None))
    cli("add", write_ground(tmp_path / "ground.csv", (0, 0, 0)), roofs, status=3)
    assert "1 unit: 1 ok" in cli("add", write_ground(tmp_path / "ground.csv", (0, 0, 1))).stderr
    assert sql("select id, status from city.unit order by id") == [("good", "ok"), ("twisted", "failed")]
    cli("add", write_ground(tmp_path / "ground.csv", (0, 0, 2)), roofs, status=3)
    assert "unit good: failed" in cli("add", write_ground(tmp_path / "ground.csv", (0, 0, 50)), status=3).stderr
