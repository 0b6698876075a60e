"""Whatever a user's text holds, it comes out as that text and does nothing."""

import csv
import io
import json
import sqlite3
import traceback
from contextlib import closing

import ezdxf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from citydb.errors import CityDBError, InputError
from citydb.store.database import Database
from citydb.store.selection import Selection, select_features
from tests.exchange.documents import Model, load
from tests.houses import X, Y, box, write
from tests.model_files import HOSTILE

TEXTS = [HOSTILE, '=HYPERLINK("x")', "a'); drop table v3d.face; --", "</text><script>1</script>", "%s %(x)s $1 {0}"]
NOT_UTF8 = "D\udce4cher"
"""What Python makes of a Latin-1 argument or file name."""


def test_ids_names_and_values_come_out_of_every_export_as_text(cli, sql, tmp_path):
    model = Model().houses(*TEXTS)
    for text in TEXTS:
        model.objects[text]["attributes"] = {text: text}
    expected = {text: {text: text} for text in TEXTS}
    cli("import", model.save(tmp_path / "in.json"))
    for name in ("out.json", "out.gml", "out.gpkg", "out.obj"):
        cli("export", tmp_path / name)
    assert {id_: each["attributes"] for id_, each in load(tmp_path / "out.json")[0]["CityObjects"].items()} == expected
    assert set(TEXTS) <= set(etree.parse(tmp_path / "out.gml").getroot().itertext())
    with closing(sqlite3.connect(tmp_path / "out.gpkg")) as package:
        rows = package.execute("select * from building").fetchall()
    assert [row.count(text) for row, text in zip(rows, TEXTS, strict=True)] == [2] * len(TEXTS)
    statements = [line.split()[0] for line in (tmp_path / "out.obj").read_text().splitlines()]
    assert (statements.count("o"), set(statements)) == (len(TEXTS), {"#", "mtllib", "o", "v", "usemtl", "f"})
    cells = {cell for row in csv.reader(io.StringIO(cli("query", "--format", "csv").stdout)) for cell in row}
    assert {"'" * text.startswith("=") + text for text in TEXTS} <= cells
    assert not [cell for cell in cells if cell.startswith("=")]
    assert len(cli("query").stdout.splitlines()) == 1 + len(TEXTS)
    for text in TEXTS:
        name, value = text.replace('"', '""'), text.replace("'", "''")
        found = cli("query", "--json", "--where", f"\"{name}\" = '{value}'")
        assert [row["id"] for row in json.loads(found.stdout)] == [text]
    assert dict(sql("select id, attributes from city.building")) == expected


@pytest.mark.parametrize(
    ("saved", "name"), [(b"D\xe4cher", "Dächer"), (rb"\U+D83C\U+DFE0", "🏠"), (rb"a\U+0000\U+D800", "a\ufffd")]
)
def test_any_layer_name_of_a_drawing_can_be_stored(cli, sql, tmp_path, saved, name):
    drawing, path = ezdxf.new("R2010", units=6), tmp_path / "a.dxf"
    drawing.modelspace().add_line((X, Y, 5), (X + 9, Y, 5), {"layer": "PLACE"})
    drawing.saveas(path)
    path.write_bytes(path.read_bytes().replace(b"\nPLACE", b"\n" + saved))
    cli("add", path, status=None)
    assert sql("select name from v3d.measurement") == [(name,)]


def test_arguments_that_are_not_utf8_are_refused_by_a_message(cli, tmp_path):
    roof = write(tmp_path / "a.csv", box("a"))
    assert "cher' is not valid utf-8" in cli("add", roof, "--operator", NOT_UTF8, status=1).stderr
    cli("add", roof)
    for command in (["show"], ["remove"], ["history"], ["csg", "show"], ["query", "--where"]):
        assert "utf-8" in cli(*command, NOT_UTF8, status=1).stderr.lower()
    assert "utf-8" in cli("export", tmp_path / f"{NOT_UTF8}.gpkg", status=1).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_a_filter_leaves_nothing_behind_that_a_read_only_transaction_allows(cli, sql, tmp_path):
    cli("import", Model().houses("a").save(tmp_path / "a.json"))
    query = ("query", "--format", "geojson", "--where")
    assert "1 building" in cli(*query, "set_config('search_path', 'x', false) = 'x'").stderr
    [(refused,)] = sql("select current_setting('server_version_num')::int >= 160000")
    said = cli(*query, "lo_from_bytea(0, 'x') > 0", status=int(refused)).stderr
    assert ("read-only transaction" if refused else "1 building") in said
    assert sql("select count(*) from pg_largeobject_metadata") == [(0,)]


WORDS = [
    "name",
    "NAME",
    '"name"',
    "id",
    "height",
    "nothing",
    "=",
    "=",
    ">",
    "and",
    "not",
    "is null",
    "like",
    "1",
    "'a'",
]
SIGNS = [*"'\"();%\\$,é\n\0\udce4", "--", "/*", "%s", "%(value)s", "1e999", "::int", "delete from v3d.entity"]


def test_any_filter_gives_features_or_a_message(cli, sql, database, tmp_path):
    cli("import", Model().houses("a", "b").save(tmp_path / "a.json"))
    keys = {fid for (fid,) in sql("select fid from city.building")}

    @settings(max_examples=40)
    @given(st.lists(st.sampled_from(WORDS + SIGNS), max_size=4), st.sampled_from(["{}", "name={}", "name > '{}'"]))
    def try_filter(words, form):
        with database.read() as connection:
            try:
                assert set(select_features(connection, Selection(where=form.format(" ".join(words))))) <= keys
            except InputError as error:
                assert "filter" in str(error) or "attribute" in str(error)

    try_filter()
    assert {fid for (fid,) in sql("select fid from city.building")} == keys


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:s3cret@/city?host={folder}",
        "postgresql://me:s3cret%zz@/city?host={folder}",
        "postgresql://me:s3cret\udce4@/city?host={folder}",
        "postgresql://me:s3cret%E4@/city?host={folder}",
        "postgresql://me@corp:s3cret@/city?host={folder}&port=x",
        "postgresql:///city?host={folder}&sslpassword=s3cret",
        "postgresql:///city?host={folder}&PASSWORD=s3cret",
        "postgresql:///city?host={folder}&password=x&s3cret",
        "postgresql:/me:s3cret@server/city",
        " postgresql://me:s3cret@/city?host={folder}",
        "jdbc:postgresql://server/city?password=s3cret",
        "PG:dbname=city password=s3cret",
        "Server=a;Password=s3cret",
    ],
)
def test_no_spelling_of_a_database_shows_its_password(tmp_path, monkeypatch, url):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(CityDBError) as raised:
        _ = Database(url.format(folder=tmp_path)).project
    assert "s3cret" not in "".join(traceback.format_exception(raised.value))
