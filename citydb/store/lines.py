"""Measured roof lines: rows of the measurements that are only ever added, withdrawn, or moved to another group."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from citydb.model import Floats, Ints
from citydb.store import measurements
from citydb.store.binary import copy_rows, line_ewkb, point_ewkb
from citydb.store.database import Connection, Transaction, scalar
from citydb.store.queries import query

LINE = "LINE"
NO_BLOCK = 0

_COLUMNS = measurements.COLUMNS | {"line": "bytea"}
_WKB_LINE = np.dtype([("head", "V9"), ("ends", "<f8", (2, 3))])


@dataclass(frozen=True, slots=True, eq=False)
class LineSet:
    """Lines in the project's CRS."""

    fids: Ints
    blocks: Ints
    """The key of each one's group, or NO_BLOCK."""
    sigmas: Floats
    """(n, 2): its survey's accuracy in plan and in height."""
    ends: Floats
    """(n, 2, 3)."""

    def __len__(self) -> int:
        return len(self.fids)

    def __getitem__(self, which: Ints | NDArray[np.bool_]) -> "LineSet":
        return LineSet(self.fids[which], self.blocks[which], self.sigmas[which], self.ends[which])

    def __add__(self, other: "LineSet") -> "LineSet":
        return LineSet(
            np.concatenate([self.fids, other.fids]),
            np.concatenate([self.blocks, other.blocks]),
            np.concatenate([self.sigmas, other.sigmas]),
            np.concatenate([self.ends, other.ends]),
        )


NO_LINES = LineSet(np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, 2)), np.empty((0, 2, 3)))


class NewLine(NamedTuple):
    fid: int
    survey: int
    block: int | None
    row: int | None
    layer: str
    ends: Floats


def insert_lines(tx: Transaction, lines: Iterable[NewLine]) -> None:
    srid = tx.project.srid
    rows = ((*line[:5], LINE, point_ewkb(line.ends[0].tolist(), srid), line_ewkb(line.ends, srid)) for line in lines)
    copy_rows(tx.connection, "measurement", _COLUMNS, rows)


def known_lines(tx: Transaction, ends: Floats) -> dict[int, tuple[int | None, int | None]]:
    """By place in `ends`, the key and group of each line that is stored just so; no key if an edit has dropped it."""
    if not scalar(tx.connection, "any_line"):
        return {}
    values = {"lines": [line_ewkb(line, tx.project.srid) for line in ends]}
    found: dict[int, tuple[int | None, int | None]] = {}
    for number, fid, block in tx.connection.execute(query("known_lines"), values, binary=True).fetchall():
        if fid or number - 1 not in found:
            found[number - 1] = fid, block
    return found


def lines_of_blocks(connection: Connection, blocks: Iterable[int]) -> LineSet:
    """The lines in use in these groups, in the order of their keys."""
    return _read(connection, "lines_of_blocks", {"units": list(blocks)})


def lines_by_key(connection: Connection, fids: Iterable[int]) -> LineSet:
    return _read(connection, "lines_by_key", {"fids": list(fids)})


def lines_set_aside(tx: Transaction, areas: Sequence[shapely.Geometry]) -> list[int]:
    """The keys of the lines of no group that touch one of the areas."""
    return [
        fid for (fid,) in tx.connection.execute(query("lines_set_aside"), {"areas": as_ewkb(areas, tx.project.srid)})
    ]


def line_sources(connection: Connection, fids: Sequence[int]) -> dict[int, tuple[str, str, int | None]]:
    """The layer, file and row of each line."""
    rows = connection.execute(query("line_sources"), {"fids": list(fids)})
    return {fid: (layer, source, row) for fid, layer, source, row in rows}


def move_lines(tx: Transaction, fids: Ints, blocks: Ints) -> None:
    if len(fids):
        _ = tx.revision
        tx.connection.execute(query("move_lines"), {"fids": fids.tolist(), "units": blocks.tolist()})


def coarsest_sigma(connection: Connection) -> float:
    """The largest sigma in plan of any survey."""
    return float(scalar(connection, "coarsest_sigma") or 0.0)


def revert_lines(tx: Transaction, survey: int) -> tuple[set[int], list[int]]:
    """Undo a survey that is marked as reverted. Gives the groups that lost lines, and the lines that came back."""
    rows = tx.connection.execute(query("revert_lines"), {"survey": survey, "revision": tx.revision}).fetchall()
    return {block for _, block, back in rows if block and not back}, [fid for fid, _, back in rows if back]


def as_ewkb(geometries: Sequence[shapely.Geometry], srid: int) -> list[bytes]:
    return list(shapely.to_wkb(shapely.set_srid(np.array(geometries, object), srid), include_srid=True))


def _read(connection: Connection, name: str, values: dict[str, list[int]]) -> LineSet:
    rows = connection.execute(query(name), values, binary=True).fetchall()
    if not rows:
        return NO_LINES
    fids, blocks, plan, height, lines = zip(*rows, strict=True)
    ends = np.frombuffer(b"".join(lines), _WKB_LINE)["ends"].astype(np.float64)
    return LineSet(np.array(fids), np.array(blocks), np.column_stack([plan, height]), ends)
