import json
from itertools import pairwise

import numpy as np
import psycopg
import pytest
import shapely

from citydb.demo import fieldwork, project
from citydb.demo.town import generate
from tests import houses


def rows(database, statement):
    with psycopg.connect(database.url) as connection:
        return connection.execute(statement).fetchall()


def true_volume(building):
    total = 0.0
    for roof in building.parts.values():
        for (ring,) in roof.faces:
            corners = roof.points[list(ring)]
            for b, c in pairwise(corners[1:]):
                area = np.cross(b - corners[0], c - corners[0])[2] / 2
                total += area * ((corners[0, 2] + b[2] + c[2]) / 3 - building.ground)
    return total


def test_the_demo_rebuilds_its_town_though_interrupted_and_another_run_changes_nothing(cli, new_database, monkeypatch):
    database, town = new_database(None), generate()

    def interrupt(*_):
        raise KeyboardInterrupt

    for step in ("write_survey", "write_survey", "write_flight"):
        with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
            patched.setattr(project, step, interrupt)
            project.build_demo(database)
    assert "nothing changed" not in cli("demo", "--no-serve", db=database).stderr

    units = {
        id_: (status, reason) for id_, status, reason in rows(database, "select id, status, reason from city.unit")
    }
    assert {status for status, _ in units.values()} == {"ok", "review"}
    assert sum(status == "review" for status, _ in units.values()) < 0.04 * len(units)
    assert "too low" in units[fieldwork.WRONG_HEIGHT][1]
    assert "outside the boundary" in units[fieldwork.WRONG_UNIT][1]
    assert {"select", "split-merge-shape"} <= {engine for (engine,) in rows(database, "select engine from city.unit")}

    volumes = dict(rows(database, "select id, volume from city.building"))
    drawn = "select id from city.csg_building order by id"
    assert rows(database, drawn) == [("market-hall",), ("water-tower",)]
    crowded = f"""select a.id from city.feature a join city.feature b on a.fid <> b.fid and b.id <> 'market'
        where a.id in ({drawn}) and st_intersects(a.footprint, b.footprint)"""
    assert rows(database, crowded) == []
    del volumes["market-hall"], volumes["water-tower"]
    named = [building for building in town.buildings if building.method != "lines"]
    for building in named:
        assert volumes.pop(building.id) == pytest.approx(true_volume(building), rel=0.08), building.id
    from_lines = sum(true_volume(building) for building in town.buildings if building.method == "lines")
    assert sum(volumes.values()) == pytest.approx(from_lines, rel=0.08)

    roofs = "select count(*), count(image) from city.face f left join city.texture using (fid) where f.kind = 'roof'"
    for which, share in (("not in", 0.97), ("in", 0.9)):
        ((count, textured),) = rows(database, f"{roofs} and f.building_id {which} ({drawn})")
        assert textured > share * count
    assert rows(database, "select count(*) > 20 from v3d.drape where origin <> ''") == [(True,)]

    before = json.loads(cli("status", "--json", db=database).stdout)
    assert before["features"].keys() >= {"Road", "WaterBody", "Bridge", "SolitaryVegetationObject"}
    assert "there already" in cli("demo", "--no-serve", db=database).stderr
    assert json.loads(cli("status", "--json", db=database).stdout) == before


def test_the_demo_refuses_a_project_of_the_user(cli, new_database, tmp_path):
    empty, used = new_database(), new_database(fieldwork.CRS)
    cli("add", houses.write(tmp_path / "mine.csv", houses.gable("mine", 436_000, 5_184_000)), db=used)
    for database, count in ((empty, 0), (used, 1)):
        assert "citydb --db demo-town demo" in cli("demo", "--no-serve", db=database, status=1).stderr
        assert rows(database, "select count(*) from city.unit") == [(count,)]


def test_no_two_buildings_of_the_town_overlap():
    plans = [
        shapely.union_all([shapely.Polygon(r.points[list(f[0]), :2]) for r in building.parts.values() for f in r.faces])
        for building in generate().buildings
    ]
    assert len(plans) > 100
    assert shapely.union_all(plans).area == pytest.approx(shapely.area(plans).sum(), abs=0.1)


def test_the_survey_is_the_same_on_every_run(tmp_path):
    first, second = ([path.read_bytes() for path in fieldwork.write_survey(generate(), tmp_path)] for _ in range(2))
    assert first == second
