"""Choosing features by box, id or a condition in SQL."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import orjson
import psycopg
from psycopg import sql
from psycopg.types.json import Jsonb

from citydb.errors import InputError, LimitError, QueryTimeoutError
from citydb.model import Box
from citydb.store.database import Connection, scalar
from citydb.store.queries import query

Item = TypeVar("Item")

WHERE_TIMEOUT_S = 60
LONGEST_WHERE = 100_000

_TEXT_COLUMNS = ("id", "type", "lod", "changed_by")
_OTHER_COLUMNS = ("fid", "height", "volume", "roof_area", "measured", "changed_at", "defect", "attributes")
_EQUALITY = re.compile(r"\s*([^\W\d]\w*)\s*=\s*(?:'((?:[^']|'')*)'|([\w.+-]+))\s*")
_NAME = re.compile(r'"((?:[^"]|"")+)"|(\w+)')


@dataclass(frozen=True, slots=True)
class Selection:
    """Features that meet all that is given."""

    bbox: Box | None = None
    """Touching this box, in the project's CRS."""
    where: str | None = None
    """`name=value`, or a condition in SQL on the columns of city.feature and on attributes by their names."""
    ids: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.bbox is not None:
            west, south, east, north = self.bbox
            if not all(map(math.isfinite, self.bbox)) or west > east or south > north:
                raise InputError("a box is west,south,east,north, with the smaller numbers first")
        if self.where and len(self.where) > LONGEST_WHERE:
            raise LimitError(f"the filter is longer than {LONGEST_WHERE:,} characters")
        if self.where and re.search("[\0\ud800-\udfff]", self.where):
            raise InputError("the filter holds a NUL character, or text that is not UTF-8")


def select_features(connection: Connection, selection: Selection) -> list[int]:
    """The keys of the chosen features, in order. The connection must be one of `Database.read`."""
    conditions: list[sql.Composable] = [sql.SQL("true")]
    values: dict[str, Any] = {}
    if selection.bbox is not None:
        conditions.append(sql.SQL(query("in_box")))
        values |= dict(zip(("west", "south", "east", "north"), selection.bbox, strict=True))
    if selection.ids is not None:
        conditions.append(sql.SQL(query("among_ids")))
        values["ids"] = list(selection.ids)
    where = (selection.where or "").strip()
    equality = _EQUALITY.fullmatch(where)
    if equality and equality[1].lower() not in _OTHER_COLUMNS:
        name, quoted, bare = equality.groups()
        conditions.append(_equals(connection, name, bare or quoted.replace("''", "'"), values))
    elif where:
        return _select_where(connection, conditions, values, where)
    return _select(connection, conditions, values, [])


def in_batches(items: Sequence[Item], size: int) -> Iterator[Sequence[Item]]:
    """The items, `size` at a time."""
    return (items[start : start + size] for start in range(0, len(items), size))


def _select(
    connection: Connection, conditions: list[sql.Composable], values: dict[str, Any], columns: list[sql.Composable]
) -> list[int]:
    return [fid for (fid,) in connection.execute(_statement(conditions, columns), values, binary=True).fetchall()]


def _statement(conditions: list[sql.Composable], columns: list[sql.Composable]) -> sql.Composed:
    return sql.SQL(query("select_features")).format(
        attributes=sql.SQL(", ").join(columns), conditions=sql.SQL(" and ").join(conditions)
    )


def _equals(connection: Connection, name: str, value: str, values: dict[str, Any]) -> sql.Composable:
    """`name=value` finds 1000 whether it is stored as a number or as text, and by an index."""
    if name.lower() in _TEXT_COLUMNS:
        values["value"] = value
        return sql.SQL("{} = %(value)s").format(sql.Identifier(name.lower()))
    try:
        typed = orjson.loads(value)
    except orjson.JSONDecodeError:
        typed = value
    if not scalar(connection, "has_value", {"as_text": Jsonb({name: value}), "as_typed": Jsonb({name: typed})}):
        name, _ = _find_attribute(connection, name)
    values |= {"as_text": Jsonb({name: value}), "as_typed": Jsonb({name: typed})}
    return sql.SQL(query("with_value"))


def _select_where(
    connection: Connection, conditions: list[sql.Composable], values: dict[str, Any], where: str
) -> list[int]:
    """Run the user's condition. Each name that PostgreSQL does not know is looked up among the attributes.

    The condition is SQL by design. It cannot write, as the transaction is read-only and a query for binary results
    cannot hold a second statement; and it cannot run for ever. It is always rolled back, since a read-only transaction
    may still change settings and, before PostgreSQL 16, large objects.
    """
    conditions = [*conditions, sql.SQL(f"(\n{where.replace('%', '%%')}\n)")]
    columns: dict[str, sql.Composable] = {}
    before = scalar(connection, "time_limit") or 0
    connection.execute(query("limit_time"), {"milliseconds": before or WHERE_TIMEOUT_S * 1000})
    while True:
        try:
            with connection.transaction(force_rollback=True):
                fids = _select(connection, conditions, values, list(columns.values()))
        except psycopg.errors.QueryCanceled as error:
            limit = f"a filter may run for {(int(before) / 1000 or WHERE_TIMEOUT_S):g} s"
            raise QueryTimeoutError(f"the query was cancelled: {error.diag.message_primary}; {limit}") from None
        except (psycopg.ProgrammingError, psycopg.DataError, psycopg.InternalError, psycopg.NotSupportedError) as error:
            name = _unknown_name(connection, error, _statement(conditions, list(columns.values())), values)
            if name is None or name in columns:
                start = where if len(where) <= 200 else where[:197] + "..."
                raise InputError(f"cannot use the filter {start!r}: {error.diag.message_primary or error}") from None
            key, kind = _find_attribute(connection, name)
            values[f"key{len(columns)}"] = key
            columns[name] = sql.SQL(query(f"attribute_as_{kind}")).format(
                key=sql.Placeholder(f"key{len(columns)}"), name=sql.Identifier(name.replace("%", "%%"))
            )
        else:
            connection.execute(query("limit_time"), {"milliseconds": before})
            return fids


def _unknown_name(
    connection: Connection, error: psycopg.Error, statement: sql.Composed, values: dict[str, Any]
) -> str | None:
    """The name at the place that the error points to; its message would depend on the server's language."""
    if not isinstance(error, psycopg.errors.UndefinedColumn) or not error.diag.statement_position:
        return None
    numbers: dict[str, int] = {}
    sent = re.sub(
        r"%%|%\((\w+)\)s",
        lambda found: f"${numbers.setdefault(found[1], len(numbers) + 1)}" if found[1] in values else "%",
        statement.as_string(connection),
    )
    found = _NAME.match(sent, int(error.diag.statement_position) - 1)
    return None if found is None else found[2].lower() if found[2] else found[1].replace('""', '"')


def _find_attribute(connection: Connection, name: str) -> tuple[str, str]:
    """The attribute of this name, in any letter case, and whether it is mostly a number, a boolean or text."""
    row = connection.execute(query("find_attribute"), {"name": name}).fetchone()
    if row is None:
        raise InputError(f"no feature has a column or attribute {name!r}; if it is a text, put it in 'single quotes'")
    return row[0], row[1] if row[1] in ("number", "boolean") else "text"
