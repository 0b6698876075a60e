"""Laying an orthoimage on the terrain: one that is made for the purpose, or one that has been written to a file."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import Resampling
from rasterio.transform import Affine
from rasterio.vrt import WarpedVRT

from citydb.city.parallel import map_in_threads
from citydb.city.rectifier import Rectifier
from citydb.city.report import Progress
from citydb.formats.cog import Grid
from citydb.imagery.ortho import FLATTEST_COSINE
from citydb.imagery.photo import eight_bit
from citydb.imagery.scene import Features, touching
from citydb.model import Box
from citydb.store import drape
from citydb.store.database import Database
from citydb.store.drape import FROM_FILE, SIDE, Key, Square

BLOCKS_PER_WRITE = 64
_UNFINISHED = "unfinished"
"""The origin of what was made while an image could not be read."""


@dataclass(frozen=True, slots=True)
class _Block:
    """Two squares each way, and the part of them that is wanted, in pixels from the system's origin."""

    key: Key
    west: int
    south: int
    east: int
    north: int

    def box(self, level: int) -> Box:
        """In metres."""
        step = 2.0**level
        return self.west * step, self.south * step, self.east * step, self.north * step

    def grid(self, step: float) -> Grid:
        return Grid(self.west * step, self.north * step, step, self.east - self.west, self.north - self.south)

    def squares(self, pixels: Square) -> dict[Key, Square]:
        """The pixels of its grid, cut up."""
        (x, y), sheet = self.key, np.zeros((2 * SIDE, 2 * SIDE, 4), np.uint8)
        left, top = x * 2 * SIDE, (y + 1) * 2 * SIDE
        sheet[top - self.north : top - self.south, self.west - left : self.east - left] = pixels
        return {(2 * x + i, 2 * y + j): sheet[(1 - j) * SIDE :, i * SIDE :][:SIDE, :SIDE] for i, j in np.ndindex(2, 2)}


def level_of(resolution: float) -> int:
    """The coarsest level that loses next to nothing of pixels of this size in metres."""
    return math.floor(math.log2(1.2 * resolution))


def drape_images(
    database: Database,
    rectifier: Rectifier,
    box: Box,
    level: int,
    stamp: str,
    *,
    force: bool = False,
    operator: str | None = None,
    progress: Progress | None = None,
) -> int:
    """Drape a box in metres, and give the number of pixels that were laid.

    `stamp` stands for the images and the ground. A block that was made with it, among the same features, is left.
    """
    album, missing = rectifier.album, len(rectifier.album.failures)
    with database.read() as connection:
        laid = {} if force else {(x >> 1, y >> 1): origin for (x, y), origin in drape.origins_of(connection, level)}
    origins = {
        block: _origin(f"{stamp} {missing}", block.box(level), rectifier.scene.features)
        for block in _blocks(box, level)
        if album.cover(block.box(level))
    }

    def pixels(grid: Grid) -> Square:
        block = rectifier.block(grid)
        return np.dstack([eight_bit(block.colours, album.white), (block.sources >= 0) * np.uint8(255)])

    def origin_of(block: _Block) -> str:
        return origins[block] if len(album.failures) == missing else _UNFINISHED

    stale = [block for block, origin in origins.items() if laid.get(block.key) != origin]
    return _drape(database, pixels, stale, level, origin_of, operator, progress)


def drape_file(
    database: Database, path: Path, white: float, operator: str | None = None, progress: Progress | None = None
) -> int:
    """Drape an orthoimage that `write_ortho` has written. `white` is the value that a screen shows as such."""
    unit = database.project.frame.plan_unit

    def pixels(grid: Grid) -> Square:
        place = Affine(grid.step, 0, grid.west, 0, -grid.step, grid.north)
        with (
            rasterio.open(path, driver="GTiff", sharing=False) as file,
            WarpedVRT(file, transform=place, width=grid.columns, height=grid.rows, resampling=Resampling.cubic) as part,
        ):
            values = part.read().transpose(1, 2, 0)
        return np.dstack([eight_bit(values.astype(np.float32), white), values.any(axis=2) * np.uint8(255)])

    with rasterio.open(path, driver="GTiff") as file:
        (west, south, east, north), level = np.array(file.bounds) * unit, level_of(file.res[0] * unit)
    blocks = _blocks((west, south, east, north), level)
    return _drape(database, pixels, blocks, level, lambda block: FROM_FILE, operator, progress)


def _origin(stamp: str, box: Box, features: Features) -> str:
    """What the picture over a box depends on: with the stamp, the boxes of the features that could hide any of it."""
    near = features.where(lambda boxes: touching(boxes, box, (boxes[:, 5:] - boxes[:, 2:3]) / FLATTEST_COSINE))
    around = sorted(features.boxes[near].tolist())
    return hashlib.blake2b(repr((stamp, box, around)).encode(), digest_size=10).hexdigest()


def _drape(
    database: Database,
    pixels: Callable[[Grid], Square],
    blocks: Sequence[_Block],
    level: int,
    origin_of: Callable[[_Block], str],
    operator: str | None,
    progress: Progress | None,
) -> int:
    step = 2.0**level / database.project.frame.plan_unit
    laid, made = 0, enumerate(map_in_threads(lambda block: block.squares(pixels(block.grid(step))), blocks))
    for _ in range(0, len(blocks), BLOCKS_PER_WRITE):
        squares: dict[Key, Square] = {}
        origins: dict[Key, str] = {}
        for number, own in islice(made, BLOCKS_PER_WRITE):
            squares |= own
            origins |= dict.fromkeys(own, origin_of(blocks[number]))
            if progress:
                progress(number + 1, len(blocks))
        if count := sum(int(np.count_nonzero(square[..., 3])) for square in squares.values()):
            with database.write("drape", "", operator) as tx:
                drape.write_squares(tx, level, squares, origins)
            laid += count
    return laid


def _blocks(box: Box, level: int) -> list[_Block]:
    """Those that hold a box in metres, eight by eight."""
    west, south = (math.floor(edge / 2.0**level) for edge in box[:2])
    east, north = (math.ceil(edge / 2.0**level) for edge in box[2:])
    side = 2 * SIDE
    blocks = [
        _Block((x, y), max(west, x * side), max(south, y * side), min(east, (x + 1) * side), min(north, (y + 1) * side))
        for x in range(west // side, (east - 1) // side + 1)
        for y in range(south // side, (north - 1) // side + 1)
    ]
    return sorted(blocks, key=lambda block: (block.key[0] >> 3, block.key[1] >> 3))
