"""The terrain, or any other surface, as 3D Tiles: live or in a folder."""

from functools import partial
from pathlib import Path

from citydb.city.report import Progress
from citydb.city.tile_export import Exported
from citydb.city.tiling import MEMORY_BYTES, Tile, Tiles, packed
from citydb.store.surfaces import named_surface
from citydb.tiles.folder import TileFolder
from citydb.tiles.recent import Recent
from citydb.tiles.terrain import TerrainTree


class TerrainTiles:
    """Live tiles, which are put on the globe just as the city's are. Threads may share one."""

    def __init__(self, city: Tiles) -> None:
        self._city = city
        self._bodies: Recent[bytes] = Recent(MEMORY_BYTES, len)

    def get(self, name: str | None, path: str, if_none_match: str = "") -> Tile:
        """The current version of a tile of a surface; with None, of the terrain."""
        database, earth = self._city.database, self._city.earth()
        media_type = "model/gltf-binary" if path.endswith(".glb") else "application/json"
        with database.read() as connection:
            tree = TerrainTree(connection, named_surface(connection, database.project, name), earth)
            etag = tree.etag(path)
            if etag.removeprefix("W/") in if_none_match:
                return Tile(etag, media_type, None)
            body = self._bodies.get(etag) or packed(tree.build(path))
        self._bodies.put(etag, body)
        return Tile(etag, media_type, body)

    def export(self, name: str, path: Path, progress: Progress | None = None) -> Exported:
        """Write the tileset `path` and its tiles as of one moment. Unchanged tiles stay untouched."""
        database, earth = self._city.database, self._city.earth()
        with database.read() as connection:
            tree = TerrainTree(connection, named_surface(connection, database.project, name), earth)
            folder, addresses = TileFolder(path), list(tree.paths())
            for done, address in enumerate(addresses, 1):
                folder.put(address, tree.etag(address), partial(tree.build, address))
                if progress:
                    progress(done, len(addresses))
        folder.finish()
        return Exported(1, folder.written, folder.kept, folder.removed, earth.warning)
