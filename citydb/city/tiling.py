"""The city as live 3D Tiles, and the feed of its changes."""

import gzip
import io
import math
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

from citydb.errors import NotFoundError
from citydb.formats.glb.writer import dump_glb
from citydb.formats.streams import Target
from citydb.geometry.earth import Earth, check_offset
from citydb.model import Box, Frame
from citydb.store import tile_cache
from citydb.store import tiles as store
from citydb.store.attachments import read_image
from citydb.store.database import Connection, Database
from citydb.store.features import read_features
from citydb.tiles.content import build_content
from citydb.tiles.quadtree import ROOT, Node, Tree
from citydb.tiles.recent import Recent
from citydb.tiles.tileset import ROOT_PATH, build_tileset, cell_of, etag_of, files_below

MEMORY_BYTES = 64 << 20
GZIP_LEVEL = 4
SWEEP_INTERVAL_S = 300
MOST_CHANGES = 100
"""A client that is further behind gets one change that stands for all."""

PLACE_STEP_M = 4096
"""The city's place chooses the way onto the globe. It is rounded, so that the choice is seldom made again."""


@dataclass(frozen=True, slots=True)
class Tile:
    """A tileset or a model."""

    etag: str
    media_type: str
    body: bytes | None
    """Gzipped; None if the client has this version."""


@dataclass(frozen=True, slots=True)
class Change:
    """What one committed transaction changed."""

    number: int
    """Grows in the order of commits."""
    revision: int | None
    count: int
    """Of the features that were added, changed or removed."""
    ids: list[str]
    removed: list[str]
    units: list[str]
    tiles: list[str]
    """The addresses of the tiles that now cover the places of those features, and of their tilesets."""
    bbox: Box | None
    """Of where the features were and are, in the project's system."""
    complete: bool
    """False if the lists leave something out; then take everything as changed."""


class Tiles:
    """The live tiles of a database. Threads may share one, and any number of processes may each have their own."""

    def __init__(self, database: Database, geoid_offset: float | None = None) -> None:
        check_offset(geoid_offset)
        self.database = database
        self._earth_near = lru_cache(4)(lambda near: Earth(database.project.frame, near, geoid_offset))
        self._bodies: Recent[bytes] = Recent(MEMORY_BYTES, len)
        self._etags: Recent[str] = Recent(MEMORY_BYTES // 64, len)
        self._city_stamp = store.CityStamp(database)
        self._building = [threading.Lock() for _ in range(64)]
        self._next_sweep = 0.0

    def get(self, path: str, if_none_match: str = "") -> Tile:
        """The current version of a tile."""
        media_type = "model/gltf-binary" if path.endswith(".glb") else "application/json"
        # Most requests come while nothing at all has changed since the last one for that tile.
        if etag := self._etags.get((self._city_stamp.read(), path)):
            if _is_held(etag, if_none_match):
                return Tile(etag, media_type, None)
            if body := self._bodies.get(etag):
                return Tile(etag, media_type, body)
        etag, body = self._look_up(path, if_none_match)
        return Tile(etag, media_type, body)

    def earth(self) -> Earth:
        """How the tiles are put on the globe."""
        frame = self.database.project.frame
        with self.database.read() as connection:
            return self._earth_near(place_of(connection, frame))

    def last_change(self) -> int:
        """The number of the newest change; 0 before the first."""
        with self.database.read() as connection:
            return store.last_change(connection)

    def changes(self, after: int) -> list[Change]:
        """The changes since the one of this number, oldest first."""
        frame = self.database.project.frame
        with self.database.read() as connection:
            last = store.last_change(connection)
            if last == after:
                return []
            # A number from the future is from before the database was restored.
            if not 0 < last - after <= MOST_CHANGES:
                return [Change(last, None, 0, [], [], [], [ROOT_PATH], None, False)]
            tree = Tree(connection, frame.plan_unit)
            return [_change(logged, tree) for logged in store.changes_after(connection, after)]

    def follow(self, after: int, timeout: float = 1.0) -> Iterator[Change | None]:
        """Each change after this number as it is committed, and None after each `timeout` seconds without one."""
        for turn, _ in enumerate(store.commits(self.database, timeout)):
            changes = self.changes(after)
            if changes:
                after = changes[-1].number
                yield from changes
            elif turn:
                yield None

    def _look_up(self, path: str, if_none_match: str) -> tuple[str, bytes | None]:
        """The ETag and the tile come from one snapshot, so a tile that an edit overtakes keeps its old ETag."""
        cell, frame = cell_of(path), self.database.project.frame
        with self.database.read() as connection:
            stamp, city_stamp, place = store.read_state(connection, cell.level, cell.key, cell.past)
            if stamp is None and path != ROOT_PATH:
                raise NotFoundError(f"there is no tile {path!r}")
            earth = self._earth_near(_rounded(place, frame))
            etag = etag_of(path, stamp or 0, earth)
            if city_stamp is not None:
                self._etags.put((city_stamp, path), etag)
            if _is_held(etag, if_none_match):
                return etag, None
            # After an edit every viewer asks for the same tiles at once; one builds each, and the others take that.
            with self._building[hash(path) % len(self._building)]:
                body = known = self._bodies.get(etag) or tile_cache.cached_tile(connection, path, etag)
                if body is None:
                    tree = Tree(connection, frame.plan_unit)
                    body = packed(build_tile(path, tree, tree.node(cell), earth))
                self._bodies.put(etag, body)
        if known is None:
            self._sweep()
            tile_cache.offer_tile(self.database, path, cell, stamp or 0, etag, body)
        return etag, body

    def _sweep(self) -> None:
        if time.monotonic() >= self._next_sweep:
            self._next_sweep = time.monotonic() + SWEEP_INTERVAL_S
            tile_cache.sweep_tiles(self.database)


def feature_glb(database: Database, feature_id: str) -> bytes:
    """One feature as a GLB file that stands on the origin."""
    frame = database.project.frame
    with database.read() as connection:
        fids = [] if "\0" in feature_id else store.feature_keys(connection, [feature_id])
        if not fids:
            raise NotFoundError(f"there is no feature {feature_id!r}")
        origin = (0.0, 0.0, 0.0)
        for *_, x0, y0, z0, x1, y1, _ in store.read_members(connection, fids).tolist():
            origin = (round((x0 + x1) / 2), round((y0 + y1) / 2), z0)
        features = read_features(connection, fids, shown_only=True).values()
        file = io.BytesIO()
        stored, load = partial(stored_properties, connection), partial(read_image, connection)
        dump_glb(file, features, Target(frame, origin), stored, load=load)
    return file.getvalue()


def stored_properties(connection: Connection, ids: Sequence[str]) -> dict[str, tuple[int, str | None]]:
    """For `write_glb`: the fid and status of features, by id."""
    rows = store.read_properties(connection, store.feature_keys(connection, ids))
    return {row[0]: (row[1], row[7]) for row in rows}


def _is_held(etag: str, if_none_match: str) -> bool:
    return etag.removeprefix("W/") in if_none_match or if_none_match.strip() == "*"


def build_tile(path: str, tree: Tree, node: Node | None, earth: Earth) -> bytes:
    """The model or the tileset at this address, not gzipped."""
    return build_content(tree, node, earth) if node and path.endswith(".glb") else build_tileset(tree, node, earth)


def packed(body: bytes) -> bytes:
    """As tiles are cached and sent."""
    return gzip.compress(body, GZIP_LEVEL, mtime=0)


def place_of(connection: Connection, frame: Frame) -> tuple[float, float] | None:
    """Where the city is, for `Earth`."""
    return _rounded(store.read_state(connection, ROOT.level, ROOT.key, ROOT.past).place, frame)


def _change(logged: store.LoggedChange, tree: Tree) -> Change:
    tiles = [ROOT_PATH] if logged.keys else []
    if logged.keys and logged.complete and (root := tree.node(ROOT)):
        tiles += [path for path, _ in files_below(tree, root, logged.keys)]
    number, revision, count, ids, removed, units, bbox, complete, _ = logged
    return Change(number, revision, count, ids, removed, units, tiles, bbox, complete)


def _rounded(place: Sequence[float] | None, frame: Frame) -> tuple[float, float] | None:
    if place is None:
        return None
    step = PLACE_STEP_M / frame.plan_unit
    return (math.floor(place[0] / step) + 0.5) * step, (math.floor(place[1] / step) + 0.5) * step
