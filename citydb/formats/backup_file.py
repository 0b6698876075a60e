"""A backup: a ZIP archive of `citydb-backup.json`, and of each table's rows in PostgreSQL's binary COPY format.

It holds data only. The tables are made by the migrations, so restoring one runs no SQL from the file.
"""

import io
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, Literal, cast

from pydantic import AwareDatetime, BaseModel, Field, StringConstraints, ValidationError

from citydb.errors import InputError, LimitError, OutputError
from citydb.formats.output import replacing
from citydb.formats.zips import check_members

MANIFEST = "citydb-backup.json"
LARGEST_MANIFEST = 4 << 20
MOST_TABLES = 1000
LARGEST_EXPANSION = 200
"""Tables pack to between all and a tenth of their size."""
FREE_BYTES = 256 << 20
"""A backup that unpacks to no more than this may expand by any factor."""
_CHUNK = 1 << 20

_Name = Annotated[str, StringConstraints(min_length=1, max_length=63, pattern=r"^[^\x00]+$")]
_Text = Annotated[str, StringConstraints(pattern=r"^[^\x00]*$")]


class Table(BaseModel):
    name: _Name
    columns: Annotated[dict[_Name, _Text], Field(min_length=1, max_length=1600)]
    """The type of each, in order."""
    rows: Annotated[int, Field(ge=0)] = 0


class System(BaseModel):
    """The project's row of spatial_ref_sys."""

    srid: Annotated[int, Field(gt=0, lt=1_000_000)]
    auth_name: _Text | None
    auth_srid: Annotated[int, Field(ge=0, lt=1 << 31)] | None
    srtext: _Text | None
    proj4text: _Text | None


class Manifest(BaseModel):
    """What a backup holds."""

    layout: Literal[1] = 1
    format: Annotated[str, StringConstraints(pattern=r"^[0-9]{4}$")]
    made_at: AwareDatetime
    crs: _Text
    system: System
    tables: Annotated[list[Table], Field(max_length=MOST_TABLES)]
    sequences: dict[_Name, Annotated[int, Field(gt=0, lt=1 << 63)]]
    """The last value of each that has been used."""


class BackupWriter:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def write_table(self, number: int, chunks: Iterable[Any]) -> None:
        with self._archive.open(_member(number), "w", force_zip64=True) as member:
            buffered = io.BufferedWriter(cast(io.RawIOBase, member), _CHUNK)
            try:
                buffered.writelines(chunks)
            finally:
                buffered.close()


@contextmanager
def writing_backup(path: Path, manifest: Manifest) -> Iterator[BackupWriter]:
    """The manifest is written last, with the counts of rows that it has by then. The name appears only after that."""
    if path.is_dir():
        raise OutputError(f"cannot write {path}: it is a folder; name a file, such as {path / 'city.backup'}")
    with replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        yield BackupWriter(archive)
        archive.writestr(MANIFEST, manifest.model_dump_json(indent=1))
    _sync_folder(path.parent)


class BackupReader:
    """An open backup, whose manifest and sizes have been checked."""

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self._path, self._archive = path, archive
        members = {member.filename: member for member in archive.infolist()}
        if MANIFEST not in members:
            raise InputError(f"{path} is not a backup that citydb db backup made: it has no {MANIFEST}")
        if members[MANIFEST].file_size > LARGEST_MANIFEST:
            raise LimitError(f"{path}: its {MANIFEST} is larger than {LARGEST_MANIFEST >> 20} MiB")
        for member in members.values():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
                raise InputError(
                    f"{path}: {member.filename[:80]!r} is encrypted, or packed by another method than deflate"
                )
        try:
            self.manifest = Manifest.model_validate_json(b"".join(self._chunks(MANIFEST)))
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))[:100]
            raise InputError(
                f"{path}: its {MANIFEST} is damaged, or of a newer citydb: {place} {first['msg']}"
            ) from None
        self.size = 0
        for number, table in enumerate(self.manifest.tables):
            if _member(number) not in members:
                raise InputError(f"{path} is damaged: the table {table.name!r} is missing")
            self.size += members[_member(number)].file_size
        if self.size > max(FREE_BYTES, LARGEST_EXPANSION * path.stat().st_size):
            raise LimitError(f"{path} would unpack to {self.size:,} bytes, over {LARGEST_EXPANSION} times its size")

    def read_table(self, number: int) -> Iterator[bytes]:
        """Raises at the end if the checksum is wrong."""
        return self._chunks(_member(number))

    def _chunks(self, name: str) -> Iterator[bytes]:
        with _explained(self._path), self._archive.open(name) as member:
            while chunk := member.read(_CHUNK):
                yield chunk


@contextmanager
def reading_backup(path: Path) -> Iterator[BackupReader]:
    with _explained(path):
        if path.exists() and not path.is_file():
            raise InputError(f"cannot read {path}: it is not a file")
        with path.open("rb") as file:
            start = file.read(5)
            if start == b"PGDMP":
                raise InputError(f"{path} was made by pg_dump, and is for pg_restore")
            if not start.startswith(b"PK"):
                raise InputError(f"{path} is not a backup that citydb db backup made")
        check_members(path, str(path))
        archive = zipfile.ZipFile(path)
    with archive:
        yield BackupReader(path, archive)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError) as error:
        raise InputError(f"{path} is damaged or cut short: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


def _member(number: int) -> str:
    return f"tables/{number}"


def _sync_folder(folder: Path) -> None:
    """The file's new name must outlast a power cut too. Not every file system can be asked for that."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
