"""The city as static 3D Tiles in a folder. All cores build them, in one snapshot of the database."""

import gzip
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from citydb.city.parallel import map_batches
from citydb.city.report import Progress
from citydb.city.tiling import build_tile, place_of
from citydb.geometry.earth import Earth
from citydb.model import Frame
from citydb.store.database import Connection, Database, name_snapshot
from citydb.store.selection import Selection, in_batches, select_features
from citydb.store.tile_cache import cached_tile
from citydb.tiles.folder import TileFolder
from citydb.tiles.quadtree import ROOT, Node, Tree
from citydb.tiles.tileset import ROOT_PATH, etag_of, files_below

BATCH_TILES = 4
LEAST_BATCHES = 12
"""Fewer are done before another process has started."""


@dataclass(frozen=True, slots=True)
class Exported:
    """The outcome of a static export. `written`, `kept` and `removed` count files."""

    features: int
    written: int
    kept: int
    removed: int
    warning: str | None


class _File(NamedTuple):
    address: str
    etag: str
    node: Node | None


class _Batch(NamedTuple):
    files: Sequence[_File]
    fids: Sequence[int] | None
    """The chosen features under these files; None if all of the city is exported."""


class _Seat(NamedTuple):
    """What a process needs to build tiles."""

    database: Database
    connection: Connection
    earth: Earth


@dataclass(frozen=True, slots=True)
class _Snapshot:
    """The moment that is exported. Sent to another process, it leaves its seat behind."""

    url: str = field(repr=False)
    name: str
    frame: Frame
    place: tuple[float, float] | None
    geoid_offset: float | None
    seat: _Seat | None = field(default=None, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Snapshot, (self.url, self.name, self.frame, self.place, self.geoid_offset)


def export_tiles(
    database: Database,
    path: Path,
    selection: Selection | None = None,
    geoid_offset: float | None = None,
    progress: Progress | None = None,
) -> Exported:
    """Write the tileset `path` and its tiles as of one moment. Tiles that are there and unchanged stay untouched."""
    frame = database.project.frame
    with database.read() as connection:
        fids = None if selection is None or selection == Selection() else select_features(connection, selection)
        tree, place = Tree(connection, frame.plan_unit, fids), place_of(connection, frame)
        seat = _Seat(database, connection, Earth(frame, place, geoid_offset))
        snapshot = _Snapshot(database.url, name_snapshot(connection), frame, place, geoid_offset, seat)
        root, folder = tree.node(ROOT), TileFolder(path)
        files = [
            _File(address, etag_of(address, node.stamp if node else 0, seat.earth), node)
            for address, node in [*(files_below(tree, root) if root else ()), (ROOT_PATH, root)]
        ]
        models = [file for file in files if file.address.endswith(".glb") and not folder.has(file.address, file.etag)]
        batches = (
            _Batch(batch, None if fids is None else _features_under(tree, batch))
            for batch in in_batches(models, BATCH_TILES)
        )
        built = chain.from_iterable(map_batches(partial(_build_batch, snapshot), batches, least=LEAST_BATCHES))
        for done, (file, body) in enumerate(zip(models, built, strict=True), 1):
            folder.put(file.address, file.etag, partial(bytes, body))
            if progress:
                progress(done, len(models))
        # Only now the tilesets, so that none lists a file that is not there yet.
        written = {file.address for file in models}
        for file in files:
            if file.address not in written:
                folder.put(file.address, file.etag, partial(_build, file, tree, seat.earth))
    folder.finish()
    return Exported(root.count if root else 0, folder.written, folder.kept, folder.removed, seat.earth.warning)


def _features_under(tree: Tree, files: Sequence[_File]) -> list[int]:
    return sorted({fid for file in files if file.node for fid in tree.members([file.node.cell])["largest"].tolist()})


def _build_batch(snapshot: _Snapshot, batch: _Batch) -> list[bytes]:
    database, connection, earth = snapshot.seat or _take_seat(snapshot)
    with database.translated():
        tree = Tree(connection, snapshot.frame.plan_unit, batch.fids)
        return [_build(file, tree, earth) for file in batch.files]


@lru_cache(1)
def _take_seat(snapshot: _Snapshot) -> _Seat:
    """In a worker process, whose end closes the connection."""
    database = Database(snapshot.url)
    return _Seat(database, database.join(snapshot.name), Earth(snapshot.frame, snapshot.place, snapshot.geoid_offset))


def _build(file: _File, tree: Tree, earth: Earth) -> bytes:
    cached = cached_tile(tree.connection, file.address, file.etag)
    return gzip.decompress(cached) if cached else build_tile(file.address, tree, file.node, earth)
