import csv
import io
import json

import pytest
from pytest import approx

from citydb.store import selection
from tests.houses import X, Y, box, write


@pytest.fixture
def street(cli, tmp_path):
    units = (
        box("a", 0, top=6, extra=("school", 1905, "007")),
        box("b", 20, top=12, extra=("home", 1970, "1000")),
        box("c", 40, top=30, extra=("St Mary's", 2010, "x")),
    )
    cli("add", write(tmp_path / "a.csv", *units, columns=("use", "yearBuilt", "plot")))


def test_filters(cli, street):
    for where, ids in {
        "use=school": "a",
        "USE = 'St Mary''s'": "c",
        "yearBuilt=1970": "b",
        "plot=007": "a",
        "plot=1000": "b",
        "id=b": "b",
        "height = 12": "b",
        "height > 10 and yearbuilt < 2000": "b",
        "use like '%o%' -- a comment": "ab",
        "attributes->>'use' in ('home', 'school') and volume > 1000": "b",
        "use=prison": "",
    }.items():
        assert [row["id"] for row in json.loads(cli("query", "--where", where, "--json").stdout)] == list(ids), where
    found = cli("query", "--bbox", f"{X + 15},{Y},{X + 45},{Y + 1}", "--where", "yearBuilt > 2000", "--json")
    assert [row["id"] for row in json.loads(found.stdout)] == ["c"]


def test_a_filter_cannot_write_or_run_for_ever(cli, sql, street, monkeypatch):
    monkeypatch.setattr(selection, "WHERE_TIMEOUT_S", 1)
    for where, message in {
        "colour = 'red'": "no feature has a column or attribute 'colour'",
        "height >": "syntax error",
        "true); commit; delete from v3d.entity; select (1": "multiple commands",
        "v3d.revise('a', 'b') > 0": "read-only",
        "pg_sleep(100) is null": "a filter may run for 1 s",
    }.items():
        assert message in cli("query", "--where", where, status=1).stderr
    assert sql("select count(*) from city.building") == [(3,)]


def test_output_formats(cli, street):
    assert cli("query", "--limit", 1).stdout.split("\n")[1].split() == ["a", "Building", "6.00", "600.00", "100.00"]
    rows = list(csv.DictReader(io.StringIO(cli("query", "--format", "csv").stdout)))
    assert [(row["id"], row["use"], float(row["height"])) for row in rows][2] == ("c", "St Mary's", 30)
    feature = json.loads(cli("query", "--format", "geojson").stdout)["features"][0]
    assert feature["properties"]["yearBuilt"] == 1905
    assert feature["geometry"]["coordinates"][0][0][0] == approx([4.366, 52.012], abs=0.002)  # Delft


def test_csv_has_one_column_for_the_rarest_of_too_many_attributes(cli, sql, street):
    sql(
        "update city.building set attributes = attributes || (select jsonb_object_agg(id || n, n) from"
        " generate_series(1, 400) n)"
    )
    rows = list(csv.DictReader(io.StringIO(cli("query", "--format", "csv").stdout)))
    assert len(rows[0]) == 5 + 500 + 1
    assert [row["use"] for row in rows] == ["school", "home", "St Mary's"]
    for row in rows:
        values = {name: value for name, value in row.items() if value} | json.loads(row["other_attributes"] or "{}")
        assert [int(values[f"{row['id']}{n}"]) for n in range(1, 401)] == list(range(1, 401))


def test_json_is_an_array_of_any_length(cli, street):
    for count in (0, 1, 3):
        assert [row["id"] for row in json.loads(cli("query", "--json", "--limit", count).stdout)] == list("abc"[:count])


def test_status(cli, street):
    status = json.loads(cli("status", "--json").stdout)
    assert (status["buildings"], status["measurements"], status["extent"]) == (3, 15, [X, Y, X + 50, Y + 10])
    assert "3 ok, 0 review, 0 failed" in cli("status").stdout
