"""What the routes of one server process share."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import ParamSpec, TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import Request

from citydb.city.terrain_tiles import TerrainTiles
from citydb.city.tiling import Tiles
from citydb.model import Box, Floats
from citydb.server.cesium import find_cesium
from citydb.server.feed import Feed
from citydb.server.systems import Systems
from citydb.store.database import Connection, Database
from citydb.store.items import COLLECTIONS, Collection, read_extent, read_version

QUERY_TIMEOUT_S = 15.0
QUERY_THREADS, TILE_THREADS, WRITE_THREADS = 6, 6, 2
"""Each kind of work has threads, and so connections, of its own: slow queries and waiting writes hold up no tile."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Timed(Database):
    """The same database, with the same connections, in which every read has the time limit."""

    def __init__(self, database: Database) -> None:
        self.__dict__ = database.__dict__

    @contextmanager
    def read(self, timeout: float | None = None) -> Iterator[Connection]:
        with super().read(timeout or QUERY_TIMEOUT_S) as connection:
            yield connection


class Site:
    """One database as it is served. All that it remembers is checked against the database, so processes may be many."""

    def __init__(self, database: Database, token: str, geoid_offset: float | None = None) -> None:
        self.database = database
        self.timed: Database = _Timed(database)
        """For all that a request reads on the few threads of the queries."""
        self.project = database.project
        self.token = token
        self.cesium = find_cesium()
        self.tiles = Tiles(database, geoid_offset)
        self.terrain = TerrainTiles(self.tiles)
        self.feed = Feed(self.tiles)
        self.systems = Systems(self.project.frame, self.geodetic)
        self._tile_threads = CapacityLimiter(TILE_THREADS)
        self._write_threads = CapacityLimiter(WRITE_THREADS)
        self._extents: dict[str, tuple[object, Box | None]] = {}

    def warnings(self) -> list[str]:
        """What the one who starts the server should know."""
        return [warning for warning in (self.tiles.earth().warning, self.cesium.warning) if warning]

    def read(self) -> AbstractContextManager[Connection]:
        """A snapshot with the time limit on its queries."""
        return self.timed.read()

    def geodetic(self, points: Floats) -> Floats:
        """(n, 3) of the project as longitude, latitude and height, just where the tiles have them."""
        return self.tiles.earth().geodetic(points)

    def extent(self, connection: Connection, collection: Collection) -> Box | None:
        """The box around a collection, which is remembered until the city changes."""
        # The buildings' footprints hold their faces and edges, and are far fewer.
        name = "buildings" if collection.name in ("faces", "edges") else collection.name
        version, known = read_version(connection), self._extents.get(name)
        if known is None or known[0] != version:
            known = self._extents[name] = version, read_extent(connection, COLLECTIONS[name])
        return known[1]

    async def as_tile(
        self, work: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Run blocking work among the tiles and files."""
        return await to_thread.run_sync(partial(work, *args, **kwargs), limiter=self._tile_threads)

    async def as_write(
        self, work: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Run blocking work among the writes."""
        return await to_thread.run_sync(partial(work, *args, **kwargs), limiter=self._write_threads)


def site_of(request: Request) -> Site:
    """The site that a request came to."""
    site: Site = request.app.state.site
    return site
