"""Heights on a grid in a scratch folder, in square blocks, so that any window can be read without the rest.

The grid is in the project's CRS but in metres, and its rows run north. Only blocks that have heights exist.
"""

import math
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from citydb.csg.extraction.cells import Mask, Patch
from citydb.model import Box, Floats, Ints

BLOCK = 256
"""Cells each way."""

Key: TypeAlias = tuple[int, int]
"""A block's row and column."""
Cells: TypeAlias = NDArray[Any]

_STEPS = 250
"""A point's place within its cell is kept to this fraction."""
_HEIGHTS = np.dtype(
    [
        ("top", "f4"),
        ("low", "f4"),
        ("floor", "f4"),
        ("ground", "f4"),
        ("top_at", "u1", 2),
        ("low_at", "u1", 2),
        ("classified", "?"),
    ]
)
FOUND = np.dtype([("terrain", "f4"), ("building", "?")])
_EMPTY = {
    "heights": np.array((np.nan, np.nan, np.nan, np.nan, (0, 0), (0, 0), False), _HEIGHTS),
    "found": np.array((np.nan, False), FOUND),
}


class Window(NamedTuple):
    """Some cells of the grid."""

    row: int
    column: int
    rows: int
    columns: int

    @classmethod
    def of_block(cls, key: Key) -> "Window":
        return cls(key[0] * BLOCK, key[1] * BLOCK, BLOCK, BLOCK)

    def widened(self, margin: int) -> "Window":
        return Window(self.row - margin, self.column - margin, self.rows + 2 * margin, self.columns + 2 * margin)

    def within(self, other: "Window") -> "Window":
        """What the two have in common."""
        row, column = max(self.row, other.row), max(self.column, other.column)
        rows = min(self.row + self.rows, other.row + other.rows) - row
        columns = min(self.column + self.columns, other.column + other.columns) - column
        return Window(row, column, max(rows, 0), max(columns, 0))

    def joined(self, other: "Window") -> "Window":
        """The smallest that holds both."""
        row, column = min(self.row, other.row), min(self.column, other.column)
        rows = max(self.row + self.rows, other.row + other.rows) - row
        return Window(row, column, rows, max(self.column + self.columns, other.column + other.columns) - column)

    def slices_in(self, other: "Window") -> tuple[slice, slice]:
        """Its place in an array of the other's cells."""
        row, column = self.row - other.row, self.column - other.column
        return slice(row, row + self.rows), slice(column, column + self.columns)

    def blocks(self) -> Iterator[Key]:
        """The blocks that it touches."""
        for row in range(self.row // BLOCK, (self.row + self.rows - 1) // BLOCK + 1):
            for column in range(self.column // BLOCK, (self.column + self.columns - 1) // BLOCK + 1):
                yield row, column


@dataclass(frozen=True, slots=True)
class HeightGrid:
    """Holds nothing open, so it can be sent to another process."""

    folder: str
    cell: float
    origin: tuple[float, float] = (0.0, 0.0)
    """The south-west corner of the cell in row 0 and column 0."""
    layers: int = 2
    """1 if no cell can have more than one point."""

    def add(self, points: Floats, roofs: Mask, ground: Mask, *, classified: bool) -> dict[Key, Window]:
        """Enter (n, 3) points, of which some may be on roofs and some are on the ground; give the cells touched."""
        places = (points[:, :2] - self.origin) / self.cell
        cells = np.floor(places).astype(np.int64)
        at = np.minimum(np.rint((places - cells) * _STEPS), _STEPS - 1).astype(np.uint8)
        (columns, rows), z = cells.T, points[:, 2].astype(np.float32)
        blocks, numbers = (rows // BLOCK << 32) + columns // BLOCK, rows % BLOCK * BLOCK + columns % BLOCK
        order = np.lexsort((z, numbers, blocks))
        touched = {}
        for own in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if len(order) else ():
            key = int(rows[own[0]]) // BLOCK, int(columns[own[0]]) // BLOCK
            (column, row), (width, height) = cells[own].min(axis=0).tolist(), np.ptp(cells[own], axis=0).tolist()
            touched[key] = Window(row, column, height + 1, width + 1)
            if not self._path("heights", key).exists():
                self.save("heights", key, np.full((BLOCK, BLOCK), _EMPTY["heights"]))
            block = self.opened(key).reshape(-1)
            block["classified"][numbers[own]] |= classified
            on_roofs = own[roofs[own]]
            for name, chosen in (
                ("floor", own),
                ("ground", own[ground[own]]),
                ("low", on_roofs),
                ("top", on_roofs[::-1]),
            ):
                chosen = chosen[np.diff(numbers[chosen], prepend=-1) != 0]
                before = block[name][numbers[chosen]]
                chosen = chosen[~(z[chosen] <= before if name == "top" else z[chosen] >= before)]
                block[name][numbers[chosen]] = z[chosen]
                if name in ("top", "low"):
                    block[f"{name}_at"][numbers[chosen]] = at[chosen]
        return touched

    def opened(self, key: Key) -> Cells:
        """A block of heights, to change in place."""
        return np.asarray(np.load(self._path("heights", key), mmap_mode="r+"))

    def save(self, kind: str, key: Key, cells: Cells) -> None:
        """In one step, as a piece that is run twice may save a block that another is reading."""
        path = self._path(kind, key)
        draft = path.with_name(f"{secrets.token_hex(8)}.npy")
        np.save(draft, cells)
        draft.replace(path)

    def read(self, kind: str, window: Window) -> Cells:
        """The `heights`, or what has been `found` in them."""
        cells = np.full((window.rows, window.columns), _EMPTY[kind])
        for key in window.blocks():
            if (path := self._path(kind, key)).exists():
                common = window.within(Window.of_block(key))
                cells[common.slices_in(window)] = np.load(path, mmap_mode="r")[common.slices_in(Window.of_block(key))]
        return cells

    def amid_heights(self, key: Key, cells: Ints, side: int) -> Mask:
        """(n,): whether each of (n, 2) cells of a block is in the box round the heights in its square of `side`."""
        floor = np.load(self._path("heights", key), mmap_mode="r")["floor"].reshape(-1, side, BLOCK // side, side)
        (rows, columns), within = np.divmod(cells.T, side)
        seen, amid = np.isfinite(floor[rows, :, columns]), np.ones(len(cells), bool)
        for lines, at in zip((seen.any(axis=2), seen.any(axis=1)), within, strict=True):
            offsets = np.arange(side) - at[:, None]
            amid &= (lines & (offsets <= 0)).any(axis=1) & (lines & (offsets >= 0)).any(axis=1)
        return amid

    def patch(self, window: Window, terrain: Floats) -> Patch:
        """The window as the engine takes it."""
        cells = self.read("heights", window)
        corners = np.moveaxis(np.indices(cells.shape)[::-1], 0, -1)
        samples = np.empty((self.layers, *cells.shape, 3))
        for layer, name in zip(samples, ("top", "low"), strict=False):
            layer[..., :2], layer[..., 2] = (corners + cells[f"{name}_at"] / _STEPS) * self.cell, cells[name]
            layer[np.isnan(cells[name])] = np.nan
        return Patch(self.cell, samples, cells["floor"].astype(float), terrain.astype(float), cells["classified"])

    def corner(self, window: Window) -> Floats:
        """(2,): the window's south-west corner."""
        return np.asarray(np.array([window.column, window.row]) * self.cell + self.origin)

    def cells_at(self, places: Floats) -> Ints:
        """The row and column of (n, 2) places."""
        return np.floor((places - self.origin) / self.cell).astype(np.int64)[:, ::-1]

    def window_over(self, box: Box) -> Window:
        west, south, east, north = ((side - self.origin[n % 2]) / self.cell for n, side in enumerate(box))
        row, column = math.floor(south), math.floor(west)
        return Window(row, column, math.floor(north) - row + 1, math.floor(east) - column + 1)

    def _path(self, kind: str, key: Key) -> Path:
        return Path(self.folder) / f"{kind}_{key[0]}_{key[1]}.npy"
