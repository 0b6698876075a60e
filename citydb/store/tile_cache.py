"""The table of tiles that have been built, which all servers share."""

from contextlib import suppress

from citydb.errors import DatabaseError
from citydb.store.database import Connection, Database
from citydb.store.queries import query


def cached_tile(connection: Connection, path: str, etag: str) -> bytes | None:
    """The gzipped tile, if this very version of it is in the cache."""
    row = connection.execute(query("cached_tile"), {"path": path, "etag": etag}, binary=True).fetchone()
    return row[0] if row else None


def cached_versions(connection: Connection) -> dict[str, str]:
    """The ETag of each tile in the cache, by address."""
    return dict(connection.execute(query("cached_versions")).fetchall())


def save_tile(connection: Connection, path: str, cell: tuple[int, int], stamp: int, etag: str, body: bytes) -> None:
    values = {"path": path, "level": cell[0], "key": cell[1], "stamp": stamp, "etag": etag, "body": body}
    connection.execute(query("cache_tile"), values)


def offer_tile(database: Database, path: str, cell: tuple[int, int], stamp: int, etag: str, body: bytes) -> None:
    """Keep a tile if the database lets us: a standby, a read-only role or a full disk only costs building it again."""
    with suppress(DatabaseError), database.transaction(query("begin_caching")) as connection:
        save_tile(connection, path, cell, stamp, etag, body)


def sweep_tiles(database: Database) -> None:
    """Free the room of cached tiles that are out of date, if the database lets us."""
    with suppress(DatabaseError), database.transaction(query("begin_caching")) as connection:
        connection.execute(query("sweep_tiles"))


def mend_tiles(connection: Connection) -> None:
    """Have the commit enter every feature in the quadtree anew, which makes every cached tile out of date."""
    connection.execute(query("mend_tiles"))
