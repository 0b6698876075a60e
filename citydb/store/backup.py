"""Copying whole tables out of a project and into a new one."""

from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg
from psycopg import sql

from citydb.errors import InputError, ProjectError
from citydb.formats.backup_file import System, Table
from citydb.store.database import Connection, scalar
from citydb.store.queries import query


def list_tables(connection: Connection) -> list[Table]:
    """The project's tables, which from now on nobody can alter until the transaction ends."""
    rows = connection.execute(query("backup_tables")).fetchall()
    tables = [Table(name=name, columns=dict(zip(columns, types, strict=True))) for name, columns, types in rows]
    for table in tables:
        connection.execute(_on(table, "hold_table"))
    return tables


def table_bytes(connection: Connection, table: Table) -> int:
    return int(scalar(connection, "table_bytes", {"table": table.name}))


def read_sequences(connection: Connection) -> dict[str, int]:
    """Sequences know no snapshot, so these values are past every key that the snapshot has."""
    values = {}
    for (name,) in connection.execute(query("sequence_names")).fetchall():
        for (value,) in connection.execute(sql.SQL(query("sequence_value")).format(sequence=_named(name))):
            values[name] = value
    return values


def set_sequences(connection: Connection, values: Mapping[str, int]) -> None:
    for (name,) in connection.execute(query("sequence_names")).fetchall():
        if name in values:
            connection.execute(query("set_sequence"), {"sequence": name, "value": values[name]})


def read_system(connection: Connection, srid: int) -> System | None:
    row = connection.execute(query("system_row"), {"srid": srid}).fetchone()
    return System(**dict(zip(System.model_fields, row, strict=True))) if row else None


def provide_system(connection: Connection, wanted: System) -> None:
    """The geometries carry their SRID, so it must mean here what it meant there."""
    found = read_system(connection, wanted.srid)
    if found is None:
        try:
            connection.execute(query("insert_system"), wanted.model_dump())
        except psycopg.errors.InsufficientPrivilege:
            raise ProjectError(
                f"PostGIS here does not know the SRID {wanted.srid};"
                " have a superuser run: GRANT INSERT ON spatial_ref_sys TO your role"
            ) from None
    elif _meaning(found) != _meaning(wanted):
        raise ProjectError(f"the SRID {wanted.srid} stands for another system here; restore into a new database")


def copy_out(connection: Connection, table: Table) -> Generator[Any]:
    """The table's rows. At their end, `table.rows` has their number."""
    with connection.cursor() as cursor:
        with cursor.copy(_on(table, "copy_table_out")) as copy:
            yield from copy
        table.rows = cursor.rowcount


def copy_in(connection: Connection, table: Table, chunks: Iterable[bytes]) -> int:
    """Make these the table's rows, and say how many they are."""
    connection.execute(_on(table, "empty_table"))
    with connection.cursor() as cursor:
        with cursor.copy(_on(table, "copy_table_in")) as copy:
            for chunk in chunks:
                copy.write(chunk)
        connection.execute(_on(table, "analyze_table"))
        return cursor.rowcount


def add_columns(connection: Connection, table: Table, names: Iterable[str]) -> None:
    """Make room for what someone had added to the project's tables."""
    connection.execute(_on(table, "add_table"))
    for name in names:
        known = scalar(connection, "known_type", {"type": table.columns[name]})
        if known is None:
            raise InputError(f"the column {name!r} of {table.name!r} is of a type that this database does not have")
        connection.execute(_on(table, "add_column", column=sql.Identifier(name), type=sql.SQL(known)))


@contextmanager
def loading(connection: Connection) -> Iterator[None]:
    """Tables refer to each other both ways, so their keys are checked after the loading, which is faster too."""
    statements = connection.execute(query("detachable")).fetchall()
    for drop, _, _ in statements:
        connection.execute(drop)
    yield
    for _, make, _ in statements:
        connection.execute(make)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Rows or types that the tables refuse are the fault of the file that holds them."""
    try:
        yield
    except (psycopg.DataError, psycopg.IntegrityError, psycopg.errors.SyntaxError) as error:
        raise InputError(f"{path} is damaged: {error.diag.message_primary}") from None


def is_unused(connection: Connection) -> bool:
    """Whether dropping the project would lose nothing."""
    tables = (table for table in list_tables(connection) if table.name not in ("project", "wavelet"))
    if any(connection.execute(_on(table, "has_rows")).fetchall()[0][0] for table in tables):
        return False
    return scalar(connection, "others_objects") is None


def drop_project(connection: Connection) -> None:
    connection.execute(query("drop_project"))


def linked_photos(connection: Connection) -> int:
    """How many oriented images the project knows only by their paths."""
    return int(scalar(connection, "linked_photos"))


def _meaning(system: System) -> object:
    """Releases of PostGIS word one code's system differently."""
    return ((system.auth_name or "").upper(), system.auth_srid) if system.auth_srid else system.srtext


def _named(name: str) -> sql.Identifier:
    return sql.Identifier("v3d", name)


def _on(table: Table, name: str, **more: sql.Composable) -> sql.Composed:
    columns = sql.SQL(", ").join(map(sql.Identifier, table.columns))
    return sql.SQL(query(name)).format(table=_named(table.name), columns=columns, **more)
