"""Building tiles into the database's cache before a viewer asks. Servers on a replica cannot fill it themselves."""

import gzip
import zlib
from collections.abc import Iterator, Sequence
from functools import lru_cache

from citydb.city.jobs import Task, Work, submit
from citydb.city.report import Progress, in_steps
from citydb.city.tiling import Tiles, build_tile, packed
from citydb.store import tile_cache
from citydb.store import tiles as store
from citydb.store.database import Database
from citydb.store.jobs import Piece, Yield
from citydb.store.selection import in_batches
from citydb.tiles.quadtree import ROOT, Tree
from citydb.tiles.tileset import ROOT_PATH, cell_of, etag_of, files_below

PIECE_TILES = 32

_tiles_of = lru_cache(2)(Tiles)


def warm_tiles(database: Database, geoid_offset: float | None = None, progress: Progress | None = None) -> int:
    """Build every tile that the cache does not have as it is now, and say how many those were."""
    paths = _cold_paths(database, geoid_offset)
    return sum(_warm(database, geoid_offset, batch) for batch in in_steps(paths, PIECE_TILES, progress))


def queue_warming(
    database: Database,
    geoid_offset: float | None = None,
    paths: Sequence[str] | None = None,
    *,
    operator: str | None = None,
) -> int:
    """Leave the same, or only some tiles, to workers that have nothing else to do. Gives the job's number."""
    wanted = _cold_paths(database, geoid_offset) if paths is None else paths
    pieces = [Piece("tiles.warm", batch) for batch in in_batches(wanted, PIECE_TILES)]
    with database.write("warm", "", operator) as tx:
        return submit(tx, "tiles", pieces, {"geoid_offset": geoid_offset}, idle=True)


def warm_changes(database: Database, geoid_offset: float | None, after: int | None) -> int:
    """Queue the tiles that have changed since the change of this number, or all; give the newest's number."""
    tiles = _tiles_of(database, geoid_offset)
    last = tiles.last_change()
    changes = [] if after is None else tiles.changes(after)
    if after is None or not all(change.complete for change in changes):
        paths = _cold_paths(database, geoid_offset)
    else:
        paths = list(dict.fromkeys(path for change in changes for path in change.tiles))
    if paths:
        queue_warming(database, geoid_offset, paths, operator="worker")
    return last


def forget_tiles(database: Database) -> None:
    """Give every tile a new ETag, so that no server or browser goes on with a copy of it."""
    with database.write("warm") as tx:
        tile_cache.mend_tiles(tx.connection)


def stale_tiles(
    database: Database, geoid_offset: float | None = None, progress: Progress | None = None
) -> Iterator[str]:
    """The addresses of the cached tiles that a server would take for current, and that are not."""
    earth = _tiles_of(database, geoid_offset).earth()
    with database.read() as connection:
        tree = Tree(connection, database.project.frame.plan_unit)
        for [(path, etag)] in in_steps(list(tile_cache.cached_versions(connection).items()), 1, progress):
            cell = cell_of(path)
            stamp = store.read_state(connection, cell.level, cell.key, cell.past).stamp
            if etag == etag_of(path, stamp or 0, earth):
                body = tile_cache.cached_tile(connection, path, etag) or b""
                if _unpacked(body) != build_tile(path, tree, tree.node(cell), earth):
                    yield path


def _unpacked(body: bytes) -> bytes | None:
    try:
        return gzip.decompress(body)
    except (OSError, EOFError, zlib.error):
        return None


def _cold_paths(database: Database, geoid_offset: float | None) -> list[str]:
    """From the top down, as a viewer asks for them."""
    earth = _tiles_of(database, geoid_offset).earth()
    with database.read() as connection:
        tree, cached = Tree(connection, database.project.frame.plan_unit), tile_cache.cached_versions(connection)
        root = tree.node(ROOT)
        files = [*files_below(tree, root), (ROOT_PATH, root)] if root else []
    return [path for path, node in reversed(files) if cached.get(path) != etag_of(path, node.stamp, earth)]


def _warm(database: Database, geoid_offset: float | None, paths: Sequence[str]) -> int:
    earth, built = _tiles_of(database, geoid_offset).earth(), 0
    for path in paths:
        cell = cell_of(path)
        with database.read() as connection:
            stamp = store.read_state(connection, cell.level, cell.key, cell.past).stamp
            etag = etag_of(path, stamp or 0, earth)
            if stamp is None or tile_cache.cached_tile(connection, path, etag):
                continue
            tree = Tree(connection, database.project.frame.plan_unit)
            body = packed(build_tile(path, tree, tree.node(cell), earth))
        with database.transaction() as connection:
            tile_cache.save_tile(connection, path, cell, stamp, etag, body)
        built += 1
    return built


def _warm_piece(work: Work) -> None:
    work.finish(Yield({"tiles": _warm(work.database, work.plan["geoid_offset"], work.items)}))


TASKS = {"warm": Task(_warm_piece, divisible=True)}
