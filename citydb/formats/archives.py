"""Finds model files in folders, zip archives and gzip files, and their images beside them and nowhere else."""

import gzip
import io
import os
import posixpath
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

from citydb.errors import InputError, LimitError
from citydb.formats import zips
from citydb.formats.models import MODEL_SUFFIXES

MAX_EXPANSION = 200
"""Models pack to between a fifth and a fortieth of their size; what packs much better is not a model."""
FREE_EXPANSION_BYTES = 16 << 20
MAX_ARCHIVE_DEPTH = 2
MAX_ARCHIVE_MEMBERS = 1_000_000
MAX_IMAGE_BYTES = 128 << 20
GZIP_MAGIC = b"\x1f\x8b"

_DAMAGED = (EOFError, zlib.error, zipfile.BadZipFile, gzip.BadGzipFile, NotImplementedError, UnicodeDecodeError)


class OutsideError(InputError):
    """An image's path leads out of its model's folder."""


@dataclass(frozen=True)
class ModelFile:
    """A file on disk, or a member of the zip archive at `path`; either may be gzipped."""

    name: str
    path: Path
    member: str | None
    folder: Path
    """For its temporary files."""
    named: bool
    """Whether the user named this very file, rather than a folder or an archive with it."""

    def scratch(self) -> Path:
        """A folder for temporary files."""
        self.folder.mkdir(exist_ok=True)
        return self.folder

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Its bytes, unpacked."""
        with ExitStack() as stack:
            with _explained(self.name):
                if self.member is None:
                    file: Any = stack.enter_context(self.path.open("rb"))
                    packed_size = self.path.stat().st_size
                else:
                    archive = _archive(self.path)
                    member = archive.getinfo(self.member)
                    if member.flag_bits & 1:
                        raise InputError(f"{self.name} is protected by a password: unpack it first")
                    file = stack.enter_context(zips.open_member(archive, member))
                    packed_size = min(member.compress_size, self.path.stat().st_size)
                if file.peek(2).startswith(GZIP_MAGIC):
                    file = stack.enter_context(gzip.GzipFile(fileobj=file))
            yield io.BufferedReader(_Guarded(file, self.name, packed_size))

    def read_image(self, name: str) -> bytes | None:
        """The file at a path relative to the model, or None if there is none. Nothing above its folder is read."""
        for spelling in dict.fromkeys((name, unquote(name))):
            relative = posixpath.normpath(spelling.replace("\\", "/"))
            if re.match(r"/|\.\.(/|$)|[A-Za-z][\w+.-]*:", relative) or "\0" in relative:
                raise OutsideError(name)
            try:
                data = self._read_from_disk(relative) if self.member is None else self._read_from_archive(relative)
            except (OSError, RuntimeError, ValueError, *_DAMAGED):
                continue
            if data is not None:
                return data
        return None

    def _read_from_disk(self, relative: str) -> bytes | None:
        path = folder = self.path.parent.resolve()
        for part in relative.split("/"):
            # A model made on Windows need not spell its images in their letter case.
            path /= part if (path / part).exists() else _listing(path, path.stat().st_mtime_ns).get(part.lower(), part)
        if not path.resolve().is_relative_to(folder):
            raise OutsideError(relative)
        if not path.is_file():
            return None
        with path.open("rb") as file:
            return file.read(_image_size(relative, path.stat().st_size))

    def _read_from_archive(self, relative: str) -> bytes | None:
        archive = _archive(self.path)
        wanted = posixpath.join(posixpath.dirname(str(self.member).replace("\\", "/")), relative)
        member = wanted if wanted in archive.NameToInfo else _members_by_plain_name(archive).get(wanted.lower())
        if member is None:
            return None
        size = _image_size(relative, archive.getinfo(member).file_size)
        with zips.open_member(archive, archive.getinfo(member)) as file:
            return file.read(size)


def _image_size(name: str, size: int) -> int:
    if size > MAX_IMAGE_BYTES:
        raise LimitError(f"its image {name} is larger than {MAX_IMAGE_BYTES >> 20} MB")
    return size


class _Guarded(io.RawIOBase):
    """A stream whose troubles are told in the file's name, and which does not unpack without end."""

    def __init__(self, file: IO[bytes], name: str, packed_size: int) -> None:
        self._file, self._name = file, name
        self._packed, self._unpacked = packed_size, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _explained(self._name):
            data = self._file.read(len(buffer))
        self._unpacked += len(data)
        check_expansion(self._name, self._packed, self._unpacked)
        buffer[: len(data)] = data
        return len(data)


def check_expansion(name: str, packed: int, unpacked: int, advice: str = "unpack it") -> None:
    """Refuse a file that has given more bytes than real data of its size would."""
    if unpacked > FREE_EXPANSION_BYTES + MAX_EXPANSION * packed:
        raise LimitError(f"{name} unpacks to over {MAX_EXPANSION} times its size; if it is sound, {advice}")


def find_models(paths: Sequence[Path], scratch: Path) -> Iterator[ModelFile]:
    """The files to read, in order. A folder or an archive gives those that are named like models, by name."""
    try:
        for path in paths:
            found = False
            for model in _in_folder(path, scratch) if path.is_dir() else _in_file(path, str(path), scratch, True, 0):
                found = True
                yield model
            if not found:
                raise InputError(f"{path} holds no file that ends in {', '.join(MODEL_SUFFIXES)}, plain or packed")
    finally:
        _opened.cache_clear()
        _members_by_plain_name.cache_clear()


def _in_folder(folder: Path, scratch: Path) -> Iterator[ModelFile]:
    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read {error.filename}: {error.strerror}")

    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = sorted(name for name in folders if not _is_hidden(name))
        for path in (Path(parent, name) for name in sorted(names) if _is_candidate(name)):
            if path.is_file():
                yield from _in_file(path, str(path), scratch, False, 0)


def _in_file(path: Path, name: str, scratch: Path, named: bool, depth: int) -> Iterator[ModelFile]:
    with _explained(name):
        if not path.is_file():  # a pipe can be read only once
            with path.open("rb") as file:
                path = _copy(file, scratch)
        with path.open("rb") as file:
            is_zip = file.read(4).startswith(zips.MAGIC)
        members = _candidates(path, name) if is_zip else []
    if not is_zip:
        yield ModelFile(name, path, None, _new_folder(scratch), named)
    for member in members:
        model = ModelFile(f"{name}:{member}", path, member, _new_folder(scratch), False)
        if not member.lower().endswith(".zip"):
            yield model
        elif depth + 1 >= MAX_ARCHIVE_DEPTH:
            raise LimitError(f"{model.name}: archives are nested more than {MAX_ARCHIVE_DEPTH} deep")
        else:
            with model.open() as inner:
                copy = _copy(inner, scratch)
            yield from _in_file(copy, model.name, scratch, False, depth + 1)


def _candidates(path: Path, name: str) -> list[str]:
    """The members to try, in order. Each may unpack to 16 MB from nearly nothing, so all are also held to the limit."""
    zips.check_members(path, name, MAX_ARCHIVE_MEMBERS)
    sizes = {each.filename: each.file_size for each in _archive(path).infolist() if _is_candidate(each.filename)}
    check_expansion(name, path.stat().st_size, sum(sizes.values()))
    return sorted(sizes)


def _new_folder(scratch: Path) -> Path:
    return Path(tempfile.mkdtemp(dir=scratch))


def _copy(file: IO[bytes], scratch: Path) -> Path:
    path = _new_folder(scratch) / "copy"
    with path.open("wb") as copy:
        shutil.copyfileobj(file, copy)
    return path


def _is_hidden(name: str) -> bool:
    return any(re.match(r"\.[^.]|__MACOSX", part) for part in re.split(r"[/\\]", name))


def _is_candidate(name: str) -> bool:
    return name.lower().removesuffix(".gz").endswith((*MODEL_SUFFIXES, ".zip")) and not _is_hidden(name)


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGED as error:
        raise InputError(f"{name} cannot be unpacked, as it is damaged or cut short: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None


def _archive(path: Path) -> zipfile.ZipFile:
    return _opened(path, path.stat().st_mtime_ns)


@lru_cache(maxsize=MAX_ARCHIVE_DEPTH + 1)
def _opened(path: Path, _changed_at: int) -> zipfile.ZipFile:
    """Kept open, as reading the directory again for each of an archive's images would take quadratic time."""
    return zipfile.ZipFile(path)


@lru_cache(maxsize=1)
def _members_by_plain_name(archive: zipfile.ZipFile) -> dict[str, str]:
    return {name.replace("\\", "/").lower(): name for name in archive.namelist()}


@lru_cache(maxsize=8)
def _listing(folder: Path, _changed_at: int) -> dict[str, str]:
    return {path.name.lower(): path.name for path in folder.iterdir()}
