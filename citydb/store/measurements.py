"""Surveys and their measurements, which are added and withdrawn but never changed."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from citydb.model import Box
from citydb.store.binary import copy_rows, point_ewkb
from citydb.store.database import Connection, Transaction, scalar
from citydb.store.queries import query
from citydb.survey import Sigma

Position: TypeAlias = tuple[float, float]

COLUMNS = {"fid": "int8", "survey": "int8", "unit": "int8", "file_row": "int4", "name": "text", "code": "text"}
COLUMNS |= {"geom": "bytea"}


class Measurement(NamedTuple):
    """One measured point, in the project's CRS."""

    fid: int
    survey: int
    code: str
    xyz: tuple[float, float, float]
    name: str = ""
    row: int | None = None


def insert_survey(tx: Transaction, source: str, sigma: Sigma) -> int:
    values = {"revision": tx.revision, "source": source, "plan": sigma.plan, "height": sigma.height}
    return int(scalar(tx.connection, "insert_survey", values))


def measurement_keys(tx: Transaction, count: int) -> list[int]:
    """Keys for new measurements."""
    return list(scalar(tx.connection, "measurement_keys", {"count": count})) if count else []


def insert_measurements(tx: Transaction, points: Iterable[tuple[int | None, Measurement]]) -> None:
    """Store points, each with the key of its unit."""
    srid = tx.project.srid
    rows = ((p.fid, p.survey, unit, p.row, p.name, p.code, point_ewkb(p.xyz, srid)) for unit, p in points)
    copy_rows(tx.connection, "measurement", COLUMNS, rows)


def read_measurements(connection: Connection, fids: Sequence[int]) -> dict[int, Measurement]:
    rows = connection.execute(query("read_measurements"), {"fids": list(fids)}, binary=True).fetchall()
    return {fid: Measurement(fid, survey, code, (x, y, z), name, row) for fid, survey, code, x, y, z, name, row in rows}


def withdraw_measurements(tx: Transaction, fids: Sequence[int]) -> None:
    if fids:
        tx.connection.execute(query("withdraw_measurements"), {"fids": list(fids), "revision": tx.revision})


def ground_at(tx: Transaction, positions: Sequence[Position]) -> dict[Position, dict[int, float]]:
    """The heights, by key, of the common ground points at exactly these positions."""
    found: dict[Position, dict[int, float]] = defaultdict(dict)
    for fid, x, y, z in _by_place(tx, "ground_at", _columns(tx, positions)):
        found[x, y][fid] = z
    return found


def nearest_ground(tx: Transaction, positions: Sequence[Position], count: int) -> list[list[list[float]]]:
    """For each position, x, y and z of the nearest common ground points."""
    found: list[list[list[float]]] = [[] for _ in positions]
    values = _columns(tx, positions) | {"count": count}
    for number, *xyz in _by_place(tx, "nearest_ground", values):
        found[number - 1].append(xyz)
    return found


def revert_ground(tx: Transaction, survey: int) -> list[Position]:
    """Take back the common ground points of a survey that is marked as reverted, and say where they were."""
    values = {"survey": survey, "revision": tx.revision}
    return [(x, y) for x, y in tx.connection.execute(query("revert_ground"), values)]


def project_extent(connection: Connection) -> Box | None:
    """Roughly where the project lies; None if it is empty."""
    row = connection.execute(query("project_extent")).fetchone()
    return (row[0], row[1], row[2], row[3]) if row else None


def _by_place(tx: Transaction, name: str, values: dict[str, object]) -> list[tuple[Any, ...]]:
    """The rows of a query that must find the common ground points by the spatial index.

    Statistics from before those points came say that there are none, and each position would then go through them all.
    """
    tx.connection.execute(query("allow_sorting"), {"allowed": "off"})
    rows = tx.connection.execute(query(name), values, binary=True).fetchall()
    tx.connection.execute(query("allow_sorting"), {"allowed": "on"})
    return rows


def _columns(tx: Transaction, positions: Sequence[Position]) -> dict[str, object]:
    return {"x": [x for x, _ in positions], "y": [y for _, y in positions], "srid": tx.project.srid}
