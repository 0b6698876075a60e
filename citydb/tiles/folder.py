"""A folder of static tiles, which is brought up to date with as few writes as can be."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import orjson

from citydb.errors import OutputError
from citydb.formats.output import replacing
from citydb.tiles.tileset import FILE_NAME, FOLDER, ROOT_PATH

MANIFEST = ".citydb-tiles.json"
"""The ETag, size and time of each file as it was left, so that a tile that has not changed is not even built."""


class TileFolder:
    """Put every file, each before the tileset that lists it, then finish. Other files in the folder are left alone."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.written = self.kept = self.removed = 0
        self._before: dict[str, Any] = {}
        self._now: dict[str, Any] = {}
        with suppress(OSError, ValueError, TypeError):
            self._before = dict(orjson.loads((root.parent / MANIFEST).read_bytes()))
        try:
            (root.parent / FOLDER).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OutputError(f"cannot make the folder {error.filename}: {error.strerror}") from error

    def has(self, path: str, etag: str) -> bool:
        """Whether an earlier export left this version of a tile, and nobody has touched it since."""
        return bool(self._before.get(path) == [etag, _state(self._file(path))])

    def put(self, path: str, etag: str, build: Callable[[], bytes]) -> None:
        """Have this version of a tile in the folder."""
        file = self._file(path)
        if not self.has(path, etag) and _write_if_different(file, build()):
            self.written += 1
        else:
            self.kept += 1
        self._now[path] = [etag, _state(file)]

    def finish(self) -> None:
        """Remove the tiles that were not put."""
        try:
            for file in (self.root.parent / FOLDER).iterdir():
                if FILE_NAME.fullmatch(file.name) and f"{FOLDER}/{file.name}" not in self._now:
                    file.unlink(missing_ok=True)
                    self.removed += 1
        except OSError as error:
            raise OutputError(f"cannot remove the old tile {error.filename}: {error.strerror}") from error
        _write_if_different(self.root.parent / MANIFEST, orjson.dumps(self._now))

    def _file(self, path: str) -> Path:
        return self.root if path == ROOT_PATH else self.root.parent / path


def _state(file: Path) -> list[int] | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def _write_if_different(file: Path, data: bytes) -> bool:
    with suppress(OSError):
        if file.stat().st_size == len(data) and file.read_bytes() == data:
            return False
    with replacing(file) as draft:
        draft.write_bytes(data)
    return True
