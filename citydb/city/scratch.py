"""A cache of large arrays on disk, of which parts can be read."""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

SHARE_OF_FREE = 0.25
"""Of the temporary folder, which may lie in memory."""


@dataclass(frozen=True, slots=True)
class _Entry:
    start: int
    end: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]


class Scratch:
    """One file without a name, so that no crash leaves it behind. When it is full, the oldest arrays are written over.

    Threads may share one.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity, self._end = capacity, 0
        self._entries: dict[Hashable, _Entry] = {}
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def get(self, key: Hashable, part: tuple[slice, ...]) -> NDArray[Any] | None:
        """A copy of a part of the array, if that is still here."""
        with self._lock:
            if self._file is None or (entry := self._entries.get(key)) is None:
                return None
            return np.array(np.memmap(self._file, entry.dtype, "r", entry.start, entry.shape)[part])

    def put(self, key: Hashable, array: NDArray[Any]) -> bool:
        """Keep an array, and say whether there was room."""
        with self._lock:
            try:
                file = self._file or self._open()
                if array.nbytes > self._capacity:
                    return False
                start = self._end if self._end + array.nbytes <= self._capacity else 0
                end = start + array.nbytes
                self._entries = {k: each for k, each in self._entries.items() if each.end <= start or end <= each.start}
                file.seek(start)
                if file.write(np.ascontiguousarray(array).data) != array.nbytes:
                    return False
            except OSError:
                return False
            self._entries[key], self._end = _Entry(start, end, array.dtype, array.shape), end
            return True

    def _open(self) -> IO[bytes]:
        self._capacity = min(self._capacity, int(SHARE_OF_FREE * shutil.disk_usage(tempfile.gettempdir()).free))
        self._file = file = tempfile.TemporaryFile(buffering=0, prefix="citydb-")  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file
