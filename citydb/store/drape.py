"""The orthoimage that lies on the terrain: a pyramid of squares, whose pixels are powers of two in metres."""

import io
import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from citydb.model import Box
from citydb.store.database import Connection, Transaction, scalar
from citydb.store.queries import query
from citydb.store.surfaces import announce_terrain

Square: TypeAlias = NDArray[np.uint8]
"""(SIDE, SIDE, 4), north up; alpha is 0 or 255."""
Key: TypeAlias = tuple[int, int]
"""Of a square in its level: east and north."""

SIDE = 256
TOP_LEVEL = 8
"""Its squares are 65 km wide."""
QUALITY = 88
FROM_FILE = "file"
"""The origin of an orthoimage that was made apart."""
_COVERED = "covered"
"""The origin of what is left of a picture after a coarser one was made from the images."""


def write_squares(tx: Transaction, level: int, squares: Mapping[Key, Square], origins: Mapping[Key, str]) -> None:
    """Lay squares over what is there, and bring the coarser levels up to date."""
    announce_terrain(tx)
    squares = {key: square for key, square in squares.items() if square[..., 3].any()}
    for key, square in squares.items():
        _uncover(tx, level, key, square[..., 3] > 0, keep_origins=origins[key] == FROM_FILE)
    for at in range(level, max(level, TOP_LEVEL) + 1):
        parents: dict[Key, Square] = {}
        for (east, north), square in squares.items():
            whole = square
            if not square[..., 3].all() and (old := _read(tx.connection, at, east, north, east, north)):
                whole = np.where(square[..., 3:] > 0, square, old[east, north])
            origin = origins[east, north] if at == level else ""
            values = {"level": at, "east": east, "north": north, "origin": origin, "file": FROM_FILE}
            tx.connection.execute(query("write_drape"), values | _encoded(whole) | {"revision": tx.revision})
            parent = parents.setdefault((east >> 1, north >> 1), np.zeros_like(square))
            row, column = (1 - north % 2) * SIDE // 2, east % 2 * SIDE // 2
            half = np.array(Image.fromarray(whole).reduce(2))
            half[..., 3] = np.where(half[..., 3] > 0, 255, 0)
            parent[row : row + SIDE // 2, column : column + SIDE // 2] = half
        squares = parents


def _uncover(tx: Transaction, level: int, key: Key, covered: NDArray[np.bool_], *, keep_origins: bool) -> None:
    """Finer squares show before coarser ones, so they lose the pixels that are being covered, and no others."""
    finer = tx.connection.execute(query("finer_drape"), {"level": level, "east": key[0], "north": key[1]}, binary=True)
    for at, east, north, mask in finer.fetchall():
        across = 1 << (level - at)
        rows, columns = ((first * SIDE + np.arange(SIDE)) // across for first in (~north % across, east % across))
        before = _unpacked(mask)
        left, values = before & ~covered[np.ix_(rows, columns)], {"level": at, "east": east, "north": north}
        if (left == before).all():
            continue
        if not keep_origins:
            tx.connection.execute(query("outdate_drape_squares"), values | {"origin": _COVERED})
        if left.any():
            changes = {"mask": np.packbits(left).tobytes(), "revision": tx.revision}
            tx.connection.execute(query("mask_drape_square"), values | changes)
        else:
            tx.connection.execute(query("delete_drape_square"), values)


def origins_of(connection: Connection, level: int) -> list[tuple[Key, str]]:
    """The squares that were laid at a level, each with what it was made from. The latest are last."""
    rows = connection.execute(query("drape_origins"), {"level": level})
    return [((east, north), origin) for east, north, origin in rows]


def stamp_of(connection: Connection, box: Box) -> tuple[int, int] | None:
    """What changes whenever the picture over a box in metres does; None if nothing lies there."""
    ((finest, coarsest),) = connection.execute(query("drape_levels"))
    if finest is None:
        return None
    level = min(max(finest, math.ceil(math.log2(max(box[2] - box[0], box[3] - box[1]) / SIDE)) - 1), coarsest)
    values = dict(zip(("west", "south", "east", "north"), map(float, box), strict=True))
    revision = scalar(connection, "drape_stamp", values | {"level": level, "side": SIDE})
    return revision and (revision, finest)


def read_picture(connection: Connection, box: Box, most: int) -> Image.Image | None:
    """What lies over a box in metres, north up, and transparent where nothing does; None if that is everywhere.

    It has at most so many pixels to a side, and fewer if there is no more to show.
    """
    ((finest, coarsest),) = connection.execute(query("drape_levels"))
    if finest is None:
        return None
    step = max((box[2] - box[0]) / most, (box[3] - box[1]) / most, 2.0**finest)
    width, height = (max(2, round((box[k + 2] - box[k]) / step)) for k in (0, 1))
    picture = None
    first = min(max(finest, math.floor(math.log2(step) + 0.3)), coarsest)
    for level in range(first, coarsest + 1):
        pixels = np.array(box) / 2.0**level
        west, south, east, north = ((pixels + np.array([-2, -2, 2, 2])) // SIDE).astype(np.int64).tolist()
        # An image that is coarser than was asked for shows wherever no finer one lies over it.
        squares = _read(connection, level, west, south, east, north, originals=level > first)
        if not squares:
            continue
        sheet = Image.new("RGBA", ((east + 1 - west) * SIDE, (north + 1 - south) * SIDE))
        for (x, y), square in squares.items():
            sheet.paste(Image.fromarray(square), ((x - west) * SIDE, (north - y) * SIDE))
        left, top = west * SIDE, (north + 1) * SIDE
        part = (pixels[0] - left, top - pixels[3], pixels[2] - left, top - pixels[1])
        found = sheet.resize((width, height), Image.Resampling.BILINEAR, part)
        picture = found if picture is None else Image.alpha_composite(found, picture)
        if picture.getchannel("A").getextrema()[0] == 255:
            break
    return picture if picture is not None and picture.getchannel("A").getbbox() else None


def delete_drape(tx: Transaction) -> bool:
    """Take it all off, and say whether there was any."""
    found = tx.connection.execute(query("delete_drape")).rowcount > 0
    if found and tx.revision:
        announce_terrain(tx)
    return found


def _read(connection: Connection, level: int, *span: int, originals: bool = False) -> dict[Key, Square]:
    values = dict(zip(("west", "south", "east", "north"), span, strict=True)) | {"level": level, "originals": originals}
    squares = {}
    for east, north, jpeg, mask in connection.execute(query("read_drape"), values, binary=True).fetchall():
        squares[east, north] = square = np.array(Image.open(io.BytesIO(jpeg), formats=["JPEG"]).convert("RGBA"))
        square[..., 3] = _unpacked(mask) * np.uint8(255)
    return squares


def _unpacked(mask: bytes | None) -> NDArray[np.bool_]:
    if mask is None:
        return np.ones((SIDE, SIDE), bool)
    return np.unpackbits(np.frombuffer(mask, np.uint8)).reshape(SIDE, SIDE).view(bool)


def _encoded(square: Square) -> dict[str, bytes | None]:
    picture, known = Image.fromarray(square), square[..., 3] > 0
    if not known.all():  # Black beside the edge would ring into it.
        mean = picture.reduce(SIDE).convert("RGB").resize(picture.size) if known.mean() > 0.1 else None
        picture = Image.composite(picture.convert("RGB"), mean or Image.new("RGB", picture.size, "grey"), picture)
    file = io.BytesIO()
    picture.convert("RGB").save(file, "JPEG", quality=QUALITY)
    return {"jpeg": file.getvalue(), "mask": None if known.all() else np.packbits(known).tobytes()}
