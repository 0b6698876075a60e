"""Windows of the stored images, read piece by piece through caches of a fixed size.

A tile is cheap to read again. A JPEG must be unpacked from its start, and a place is seen in more of a drone's frames
than the memory holds, so what was unpacked of those is kept on disk.
"""

import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from citydb.city.scratch import Scratch
from citydb.errors import InputError
from citydb.formats.frames import FrameFile, Pixels, open_frame
from citydb.imagery.photo import Colours
from citydb.store import photos as store
from citydb.store.database import Connection
from citydb.store.photos import StoredPhoto
from citydb.tiles.recent import Recent

CACHE_BYTES = 256 << 20
SCRATCH_BYTES = 8 << 30
EMBEDDED_BYTES = 1 << 30
"""For the packed files of embedded images that are read in many pieces: four of the largest."""


class FramePixels:
    """Threads may share one. An image that cannot be read has no data, and its reason is put in `failures`."""

    def __init__(
        self, connection: Connection, stored: Sequence[StoredPhoto], bands: int, failures: dict[str, str]
    ) -> None:
        self._connection, self._stored, self._bands, self._failures = connection, stored, bands, failures
        self._locks = [threading.Lock() for _ in stored]
        self._files: dict[int, FrameFile] = {}
        self._embedded: Recent[bytes] = Recent(EMBEDDED_BYTES, len)
        self._pieces: Recent[Pixels] = Recent(CACHE_BYTES, lambda piece: piece.nbytes)
        unpacked = sum(p.view.camera.width * p.view.camera.height * p.bands * p.bits // 8 for p in stored)
        # Their reductions together come to a third more.
        self._scratch = Scratch(SCRATCH_BYTES) if unpacked * 4 / 3 > CACHE_BYTES else None

    def read(self, number: int, factor: float, reduction: int, top: int, left: int, rows: int, columns: int) -> Colours:
        """With an image's number and a factor for its values, a `photo.Reader`."""
        name = self._stored[number].name
        try:
            if name not in self._failures:
                with self._locks[number]:
                    window = self._window(number, reduction, top, left, rows, columns)
                return window if factor == 1 else window * np.float32(factor)
        except InputError as error:
            self._failures[name] = str(error)
        return np.full((rows, columns, self._bands), np.nan, np.float32)

    def _window(self, number: int, reduction: int, top: int, left: int, rows: int, columns: int) -> Colours:
        file = self._files.get(number) or self._open(number)
        (height, width), (down, across) = file.size(reduction), file.piece(reduction)
        first_row, last_row = (min(max(row, 0), height - 1) for row in (top, top + rows - 1))
        first_column, last_column = (min(max(column, 0), width - 1) for column in (left, left + columns - 1))
        window = np.empty((last_row + 1 - first_row, last_column + 1 - first_column, self._bands), np.float32)
        for row in range(first_row // down * down, last_row + 1, down):
            for column in range(first_column // across * across, last_column + 1, across):
                y, x = row - first_row, column - first_column
                target = window[max(y, 0) : y + down, max(x, 0) : x + across]
                part = np.s_[max(-y, 0) : max(-y, 0) + len(target), max(-x, 0) : max(-x, 0) + target.shape[1]]
                place = (reduction, row, column, min(down, height - row), min(across, width - column))
                found = self._part(number, place, part)
                target[:] = found.values[..., : self._bands]
                if found.blank is not None:
                    target[found.blank] = np.nan
        if window.shape[:2] != (rows, columns):
            window = window.take(np.arange(rows) + top - first_row, axis=0, mode="clip")
            window = window.take(np.arange(columns) + left - first_column, axis=1, mode="clip")
        return window

    def _part(self, number: int, place: tuple[int, int, int, int, int], part: tuple[slice, slice]) -> Pixels:
        """Of the piece that `FrameFile.read` gives for a place."""
        key, file = (number, place), self._files[number]
        scratch = None if file.tiled else self._scratch
        if scratch and (kept := scratch.get(key, part)) is not None:
            return Pixels(kept, kept[..., -1] > 0 if kept.shape[2] > len(file.bands) else None)
        if (piece := self._pieces.get(key)) is None:
            piece = replace(file, source=self._source(number)).read(*place)
            if not (scratch and scratch.put(key, _as_one(piece))):
                self._pieces.put(key, piece)
        return Pixels(piece.values[part], None if piece.blank is None else piece.blank[part])

    def _open(self, number: int) -> FrameFile:
        photo = self._stored[number]
        file = open_frame(self._source(number), Path(photo.path).name)
        camera, found = photo.view.camera, (file.width, file.height, len(file.bands), file.bits)
        if found != (camera.width, camera.height, photo.bands, photo.bits):
            raise InputError(f"{photo.path} is no longer the image that was added; add it again")
        self._files[number] = file = replace(file, source=b"")
        return file

    def _source(self, number: int) -> Path | bytes:
        photo, file = self._stored[number], self._files.get(number)
        if not photo.embedded:
            return Path(photo.path)
        data = self._embedded.get(number) or store.read_photo_data(self._connection, photo.fid)
        if file and not file.streamed:
            self._embedded.put(number, data)
        return data


def _as_one(piece: Pixels) -> NDArray[Any]:
    """Where it has blanks, they are a last band."""
    return piece.values if piece.blank is None else np.dstack([piece.values, piece.blank])
