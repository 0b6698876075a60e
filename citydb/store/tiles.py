"""The quadtree that triggers keep, and the log of changes. See sql/schema/50_tiles.sql."""

import threading
import time
import weakref
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import psycopg
from numpy.typing import NDArray

from citydb.geometry.packed import Packed, ranges, starts
from citydb.model import Box, Face, Shape
from citydb.store.binary import load_doubles
from citydb.store.database import Connection, Database, scalar
from citydb.store.queries import query
from citydb.store.selection import in_batches

MEMBER_LEVEL = 22
"""Cells are stored above this level. At it, each feature stands as a cell of its own."""

PART = np.dtype(
    [(name, np.int64) for name in ("key", "first_key", "last_key", "stamp", "count", "weight", "paint", "largest")]
    + [(name, np.float64) for name in ("size", "tops", "x0", "y0", "z0", "x1", "y1", "z1")]
)
"""A row of v3d.tile_part."""


class LoggedChange(NamedTuple):
    """A row of v3d.change."""

    number: int
    revision: int | None
    features: int
    ids: list[str]
    removed: list[str]
    units: list[str]
    bbox: Box | None
    complete: bool
    keys: list[int]


class State(NamedTuple):
    """What says whether a tile is current. Each is None where there are no features."""

    stamp: int | None
    city_stamp: int | None
    place: list[float] | None
    """The x and y of somewhere in the city."""


class CityStamp:
    """Asks for the whole city's stamp in one round trip, where a snapshot takes three. Threads may share one."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._connection: Connection | None = None
        self._lock = threading.Lock()

    def read(self) -> int | None:
        """None if the city is empty, or the connection has just been lost."""
        with self._lock:
            if self._connection is None or self._connection.closed:
                self._connection = self._database.connect()
                weakref.finalize(self, self._connection.close)
            try:
                row = self._connection.execute(query("city_stamp")).fetchone()
            except psycopg.Error:
                self._connection.close()
                return None
        return row[0] if row else None


def read_parts(connection: Connection, level: int, firsts: Sequence[int], ends: Sequence[int]) -> NDArray[np.void]:
    """The cells of a level, or from `MEMBER_LEVEL` on the features, in these ranges of keys; in order of key."""
    values = {"level": min(level, MEMBER_LEVEL), "starts": list(firsts), "ends": list(ends)}
    return np.array(connection.execute(query("tile_parts"), values, binary=True).fetchall(), PART)


def read_members(connection: Connection, fids: Sequence[int]) -> NDArray[np.void]:
    """Those of the features that have geometry, in order of key."""
    found = [np.empty(0, PART)]
    for batch in in_batches(fids, 10_000):
        rows = connection.execute(query("tile_members"), {"fids": list(batch)}, binary=True).fetchall()
        found.append(np.array(rows, PART))
    members = np.concatenate(found)
    return members[np.lexsort((members["largest"], members["key"]))]


def read_state(connection: Connection, level: int, first: int, past: int) -> State:
    """Of the cell at this level that has these keys."""
    values = {"level": min(level, MEMBER_LEVEL), "first": first, "past": past}
    (row,) = connection.execute(query("tile_state"), values, binary=True)
    return State(*row)


def read_properties(connection: Connection, fids: Sequence[int], *, outlines: bool = False) -> list[tuple[Any, ...]]:
    """In the order given: id, fid, type, height, volume, roof area, roof slope, status, attributes, footprint (WKB)."""
    rows = connection.execute(query("tile_properties"), {"fids": list(fids), "outlines": outlines}, binary=True)
    by_key = {row[1]: row for row in rows.fetchall()}
    return [by_key[fid] for fid in fids]


def read_geometry(connection: Connection, fids: Sequence[int]) -> tuple[Packed, list[int]]:
    """The shown shapes of the features, and the fid of each, several times faster than by way of entities.

    The arrays hold it all: the shapes in the result have only their type, and the faces only their kind.
    """
    rows = connection.execute(query("tile_geometry"), {"fids": list(fids)}, binary=True).fetchall()
    owners, types, coordinates, counts, numbers, kinds = zip(*rows, strict=True) if rows else ((),) * 6
    points = [load_doubles(data).reshape(-1, 3) for data in coordinates]
    point_starts, shape_starts = starts(list(map(len, points))), starts(list(map(len, kinds)))
    sizes, holes = np.frombuffer(b"".join(counts), ">i4").astype(np.int64).reshape(-1, 2).T
    # In PostgreSQL's binary form, each element of an array follows its length.
    values = np.frombuffer(b"".join(numbers), ">i4")[1::2].astype(np.int64)
    firsts, corner_starts = starts(sizes + holes)[:-1], starts(sizes)
    # The compiled loops trust their indices, and these tables can be written in plain SQL.
    shapes = np.arange(len(rows)).repeat(np.diff(corner_starts[shape_starts]))
    corners = values[ranges(firsts, sizes)].clip(0, np.diff(point_starts)[shapes] - 1) + point_starts[shapes]
    cuts = values[ranges(firsts + sizes, holes)].clip(0, sizes.repeat(holes)) + corner_starts[:-1].repeat(holes)
    packed = Packed(
        [Shape(type_, "", xyz, ()) for type_, xyz in zip(types, points, strict=True)],
        list(map(_face_of_kind, chain.from_iterable(kinds))),
        np.concatenate([np.empty((0, 3)), *points]),
        corners,
        np.sort(np.concatenate([corner_starts, cuts])),
        starts(holes + 1),
        shape_starts,
        point_starts,
    )
    return packed, list(owners)


@lru_cache(maxsize=256)
def _face_of_kind(kind: str) -> Face:
    return Face((), kind)


def feature_keys(connection: Connection, ids: Sequence[str]) -> list[int]:
    """The keys of those of the features that exist."""
    return [fid for (fid,) in connection.execute(query("tile_feature_keys"), {"ids": list(ids)})]


def last_change(connection: Connection) -> int:
    """The number of the newest change; 0 if there is none."""
    return int(scalar(connection, "last_change"))


def changes_after(connection: Connection, after: int) -> list[LoggedChange]:
    """The logged changes with higher numbers, oldest first."""
    rows = connection.execute(query("changes_after"), {"after": after})
    return [LoggedChange(*row)._replace(bbox=row[6] and tuple(row[6])) for row in rows]


def commits(database: Database, timeout: float) -> Iterator[None]:
    """Yield once as soon as we listen, then whenever a change is committed, or after `timeout` seconds without one."""
    with database.translated(), database.connect() as connection:
        try:
            connection.execute(query("listen_for_changes"))
        except psycopg.errors.ReadOnlySqlTransaction:
            # A standby has no notifications.
            while True:
                yield
                time.sleep(timeout)
        while True:
            yield
            list(connection.notifies(timeout=timeout, stop_after=1))
