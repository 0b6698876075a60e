import json
import zipfile
from datetime import UTC, datetime

import psycopg
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from psycopg import sql as composed

from citydb.city import backups
from citydb.errors import InputError
from citydb.formats import backup_file
from tests.exchange.documents import everything
from tests.houses import X, Y, box, gable, write, write_ground
from tests.operations.projects import (
    as_json,
    definitions,
    model_of,
    write_flight,
    write_heights,
    write_lines,
    write_points,
)


def contents(database):
    """Every row of every table, and where each sequence stands."""
    with psycopg.connect(database.url) as connection:
        found = {
            "sequences": connection.execute(
                "select sequencename, last_value from pg_sequences where schemaname = 'v3d'"
                " and sequencename !~ 'pending' order by 1"
            ).fetchall()
        }
        for (name,) in connection.execute("select tablename from pg_tables where schemaname = 'v3d'").fetchall():
            query = composed.SQL("select md5(t::text) from {} t order by 1").format(composed.Identifier("v3d", name))
            found[name] = connection.execute(query).fetchall()
        return found


def rewritten(source, target, change):
    """The backup, with `change` applied to its manifest and its members."""
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members[backup_file.MANIFEST])
    change(manifest, members)
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in (members | {backup_file.MANIFEST: json.dumps(manifest)}).items():
            archive.writestr(name, data)
    return target


def test_everything_comes_back_for_an_ordinary_role(cli, sql, database, new_database, tmp_path):
    cli("import", everything(tmp_path / "models"))
    cli(
        "surface",
        "fit",
        "land",
        write_points(tmp_path / "p.csv", 60),
        "--wavelet",
        "linear",
        "--resolution",
        4,
        "--terrain",
    )
    lines = write_lines(tmp_path / "l.csv", (0, 30, 10, 40, 6))
    cli(
        "add",
        write(tmp_path / "a.csv", gable("Zoë's"), box("gone", 20)),
        lines,
        write_ground(tmp_path / "g.csv", (0, 0, 0)),
    )
    cli("remove", "gone")
    cli("csg", "extract", write_heights(tmp_path / "dsm.tif"))
    cli("images", "add", *write_flight(tmp_path / "flight"), "--embed")
    cli("texture", "Zoë's")
    cli("add", write(tmp_path / "b.csv", box("queued", 40)), "--queue")
    sql(f"insert into city.measurement (code, geom) values ('GP', st_pointz({X + 900}, {Y}, 0, 7415))")
    reader = cli("db", "role", "archivist", "--read-only").stdout.strip()
    held = as_json(cli("db", "backup", tmp_path / "town.backup", "--json", db=reader))["rows"]
    filled = "image header block csg_node surface_patch photo texture retired inbox job_piece tile_member"
    assert [table for table in filled.split() if not held[table]] == []

    copy = new_database(None)
    with copy.connect() as connection:
        connection.execute(f"create role keeper login; grant create on database {connection.info.dbname} to keeper")
    keeper = copy.url.replace("//citydb@", "//keeper@")
    cli("db", "restore", tmp_path / "town.backup", db=keeper)
    assert contents(copy) == contents(database)
    assert definitions(copy) == definitions(database)
    assert "overwrites nothing" in cli("db", "restore", tmp_path / "town.backup", db=keeper, status=1).stderr
    cli("worker", "--drain", db=keeper)
    cli("revert", "gone", db=keeper)
    assert {"gone", "queued"} < {row[0] for row in model_of(copy)["buildings"]}
    cli("check", db=keeper)

    sql("update v3d.image set data = 'x' where digest = (select min(digest) from v3d.image)")
    sql("delete from v3d.image where digest = (select max(digest) from v3d.image)")
    sql("delete from v3d.csg_node; delete from v3d.surface_patch")
    found = cli("check", status=1).stdout
    assert all(words in found for words in ("is damaged", "image is missing", "has no nodes", "has no coefficients"))


def test_a_backup_is_of_one_moment_and_keeps_a_system_and_columns_of_ones_own(cli, new_database, tmp_path, monkeypatch):
    database, copy = new_database("+proj=tmerc +lat_0=48 +lon_0=11.3 +ellps=GRS80 +units=m"), new_database()
    cli("add", write(tmp_path / "a.csv", box("a")), db=database)
    with database.connect() as connection:
        connection.execute("""alter table v3d.survey add "paid; --" date default '2020-02-02'""")
    before, copy_out = contents(database), backups.backup.copy_out

    def interrupted(connection, table):
        if table.name == "measurement":
            cli("add", write(tmp_path / "b.csv", box("b", 20)), db=database)
        return copy_out(connection, table)

    monkeypatch.setattr(backups.backup, "copy_out", interrupted)
    cli("db", "backup", tmp_path / "town.backup", db=database)
    operator = cli("db", "role", "returner", "--operator", db=copy).stdout.strip()
    assert "not citydb's" in cli("db", "restore", tmp_path / "town.backup", db=copy).stderr
    assert contents(copy) | {"sequences": None} == before | {"sequences": None}
    cli("add", tmp_path / "b.csv", "--queue", db=operator)


def test_a_bad_backup_is_refused_and_changes_nothing(cli, new_database, tmp_path, monkeypatch):
    cli("add", write(tmp_path / "a.csv", gable("a")))
    cli("db", "backup", good := tmp_path / "good")
    target, bad = new_database(None), tmp_path / "bad"

    def refusal(path):
        return cli("db", "restore", path, db=target, status=1).stderr

    def member(manifest, table):
        return f"tables/{[each['name'] for each in manifest['tables']].index(table)}"

    def without_rows(manifest, members):
        members[member(manifest, "object")] = members[member(manifest, "inbox")]

    def without_objects(manifest, members):
        without_rows(manifest, members)
        next(each for each in manifest["tables"] if each["name"] == "object")["rows"] = 0

    for words, change in [
        ("update citydb", lambda manifest, _: manifest.update(format="9999")),
        ("damaged, or of a newer", lambda manifest, _: manifest.update(layout=2)),
        ("is missing", lambda _, members: members.pop("tables/3")),
        ("has 0 of its 1 rows", without_rows),
        ("foreign key", without_objects),
        ("is damaged", lambda manifest, _: manifest["tables"][0]["columns"].update(x="int; drop schema public")),
        ("larger than 4 MiB", lambda manifest, _: manifest.update(crs="x" * (5 << 20))),
    ]:
        assert words in refusal(rewritten(good, bad, change))
    monkeypatch.setattr(backup_file, "FREE_BYTES", 0)
    assert "would unpack" in refusal(
        rewritten(good, bad, lambda _, members: members.update({"tables/0": bytes(20 << 20)}))
    )
    bad.write_bytes(good.read_bytes()[:-30])
    assert "cut short" in refusal(bad)
    assert "not a backup" in refusal(tmp_path / "a.csv")
    assert "No such file" in refusal(tmp_path / "absent")
    assert "not a file" in refusal(tmp_path)
    assert "holds no project" in cli("status", db=target, status=1).stderr
    cli("db", "restore", bad, db=tmp_path / "folder", status=1)
    assert not (tmp_path / "folder").exists()


def test_a_changed_byte_is_noticed_or_harmless(tmp_path):
    system = backup_file.System(srid=1, auth_name=None, auth_srid=None, srtext=None, proj4text=None)
    table = backup_file.Table(name="t", columns={"c": "text"})
    manifest = backup_file.Manifest(
        format="0001", made_at=datetime(2020, 1, 1, tzinfo=UTC), crs="", system=system, tables=[table], sequences={}
    )
    with backup_file.writing_backup(path := tmp_path / "b", manifest) as writer:
        writer.write_table(0, [b"rows" * 50])
    good = path.read_bytes()

    @given(st.integers(0, len(good) - 1), st.integers(1, 255))
    @settings(max_examples=150)
    def read(place, mask):
        path.write_bytes(good[:place] + bytes([good[place] ^ mask]) + good[place + 1 :])
        try:
            with backup_file.reading_backup(path) as reader:
                assert (reader.manifest, b"".join(reader.read_table(0))) == (manifest, b"rows" * 50)
        except InputError as error:
            assert str(path) in str(error)

    read()


@pytest.mark.parametrize("command", [("db", "backup"), ("db", "restore"), ("worker",)])
def test_no_password_is_shown(cli, database, tmp_path, command):
    cli("db", "backup", tmp_path / "b")
    url = database.url.replace("citydb@", "citydb:hunter2@").replace("/test_", "/absent_")
    said = cli(*command, *([tmp_path / "b"] * (len(command) - 1)), db=url, status=1).output
    assert "does not exist" in said and "hunter2" not in said
