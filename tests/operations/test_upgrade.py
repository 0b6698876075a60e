"""The migrations, replayed: against each other, against the program's idea of the tables, and against their past."""

import hashlib
from importlib.resources import files

from citydb.city import backups
from citydb.store import csg, lines, rows, schema, surface_points, surface_windows, units
from citydb.store.database import format_version
from tests.houses import box, gable, write, write_ground
from tests.operations.projects import definitions, model_of

FORMATS = sorted({file.name[:4] for file in files("citydb_migrations.versions").iterdir() if file.name[:4].isdigit()})

RELEASED = {
    "0001": "a952b94ca081",
    "0002": "2e67931b2b37",
    "0003": "362770c3ac8d",
    "0004": "b0262012df63",
    "0005": "ff2ac72cfe6a",
    "0006": "444576451069",
    "0007": "a6ceb3099ad2",
    "0008": "46161390954b",
    "0009": "69cc4925aaf1",
    "0010": "e3b0c44298fc",
}
"""The digest of each format's migration. A new format adds a line; no line ever changes."""
VIEWS = "0010", "4cac05e66fa8"
"""The newest format, and the digest of sql/schema/ that belongs to it."""

TABLES = [
    ("unit", units._UNIT),
    ("unit_version", units._VERSION),
    ("measurement", lines._COLUMNS),
    ("entity", dict.fromkeys(rows.ENTITY_COLUMNS, "bytea")),
    ("object", dict.fromkeys(rows.OBJECT_COLUMNS, "bytea")),
    ("face", dict.fromkeys(rows.FACE_KEYS, "int8") | dict.fromkeys(rows.FACE_COLUMNS, "bytea")),
    ("csg_tree", csg._TREE),
    ("csg_node", csg._NODE),
    ("surface_points", surface_points._COLUMNS),
    ("surface_window", surface_windows._WINDOW),
    ("surface_patch", surface_windows._PATCH),
    ("surface_blunder", surface_windows._BLUNDER),
]
"""What the program writes in binary, where an int8 would be taken for a float8 without a word."""


def digest(folder, prefix=""):
    found = sorted((file.name, file.read_bytes()) for file in folder.iterdir() if file.name.endswith(".sql"))
    return hashlib.sha256(b"".join(data for name, data in found if name.startswith(prefix))).hexdigest()[:12]


def test_the_migrations_make_the_tables_that_the_program_writes(sql):
    made = sql("""
        select relname, attname, regexp_replace(typname, '^_(.*)', '\\1[]')
        from pg_class c join pg_attribute on attrelid = c.oid join pg_type t on t.oid = atttypid
        where relnamespace = 'v3d'::regnamespace and relkind = 'r'""")
    types = {(table, column): type_ for table, column, type_ in made}
    written = [(table, column, type_) for table, columns in TABLES for column, type_ in columns.items()]
    # As bytea the program sends what is in the column's own form already.
    assert [row for row in written if row[:2] not in types or row[2] not in ("bytea", types[row[:2]])] == []


def test_no_released_migration_has_changed_and_new_views_come_with_a_new_format():
    assert {version: digest(files("citydb_migrations.versions"), version) for version in FORMATS} == RELEASED
    assert (FORMATS[-1], digest(files("citydb_sql") / "schema")) == VIEWS, (
        "db upgrade is asked for only by a new format"
    )


def test_every_older_format_upgrades_to_the_definitions_and_model_of_a_new_project(
    cli, database, new_database, tmp_path
):
    cli(
        "add",
        write(tmp_path / "a.csv", gable("a"), box("b", 20, ground=None)),
        write_ground(tmp_path / "g.csv", (0, 0, 1)),
    )
    wanted = definitions(database), model_of(database)
    for version in FORMATS[:-1]:
        old = new_database(None)
        # The tables of that format, with as much of each row as they have room for.
        with schema._changing(old) as (bind, connection), database.read() as source:
            schema._prepare(old, connection)
            schema._migrate(bind, 7415, version)
            with backups.backup.loading(connection):
                for table in backups.backup.list_tables(connection):
                    backups.backup.copy_in(connection, table, backups.backup.copy_out(source, table))
            backups.backup.set_sequences(connection, backups.backup.read_sequences(source))
        assert "db upgrade" in cli("status", db=old, status=1).stderr
        if version == FORMATS[0]:
            cli("db", "backup", tmp_path / "old.backup", db=old)
        assert f"{version} to {format_version()}" in cli("db", "upgrade", db=old).stderr
        assert set(definitions(old)) ^ set(wanted[0]) == set()
        assert model_of(old) == wanted[1]
        cli("check", "--quick", db=old)
    cli("db", "restore", tmp_path / "old.backup", db=(restored := new_database(None)))
    assert (definitions(restored), model_of(restored)) == wanted
    cli("add", write(tmp_path / "c.csv", box("c", 40)), db=restored)
    cli("check", db=restored)
