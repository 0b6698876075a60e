"""Telling what kind of measurement file this is from its content, since names mislead and uploads have none."""

import enum
import gzip
import re
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from citydb.errors import InputError, LimitError
from citydb.formats import zips
from citydb.formats.archives import GZIP_MAGIC, check_expansion
from citydb.formats.text import marked_encoding

MAX_FILE_BYTES = 512 << 20
SHAPEFILE_MAGIC = b"\0\0\x27\x0a"

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as .xlsx or CSV",
    b"AC10": "a DWG drawing; save it as DXF",
    b"LASF": "a point cloud, not a list of measured roof points",
    b"%PDF-": "a PDF document; export the measurements as CSV",
    b"{\\rtf": "a word processor's document; save it as plain text",
}


class Kind(enum.Enum):
    TEXT = enum.auto()
    WORKBOOK = enum.auto()
    JSON = enum.auto()
    XML = enum.auto()
    GEOPACKAGE = enum.auto()
    SHAPEFILE = enum.auto()
    ZIP = enum.auto()
    DXF = enum.auto()


@contextmanager
def inspected(path: Path, name: str) -> Iterator[tuple[Path, Kind]]:
    """A plain file with the content of `path`, which may be a pipe or gzipped, and its kind.

    An OSError in the block becomes an InputError.
    """
    try:
        found = path.stat()
        if stat.S_ISDIR(found.st_mode):
            raise InputError(f"{name} is a folder; name the files in it")
        if found.st_size > MAX_FILE_BYTES:
            raise _too_large(name)
        with path.open("rb") as file:
            packed = file.peek(2).startswith(GZIP_MAGIC)
            if stat.S_ISREG(found.st_mode) and not packed:
                yield path, _kind(path, name)
                return
            with tempfile.NamedTemporaryFile(prefix="citydb-") as plain:
                stream = gzip.GzipFile(fileobj=file) if packed else file
                while block := stream.read(1 << 20):
                    plain.write(block)
                    if plain.tell() > MAX_FILE_BYTES:
                        raise _too_large(name)
                    if stat.S_ISREG(found.st_mode):
                        check_expansion(name, found.st_size, plain.tell())
                plain.flush()
                yield Path(plain.name), _kind(Path(plain.name), name)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from error


def _too_large(name: str) -> LimitError:
    return LimitError(f"{name} holds more than {MAX_FILE_BYTES >> 20:,} MB; split it")


def _kind(path: Path, name: str) -> Kind:
    with path.open("rb") as file:
        head = file.read(8192)
    for magic, kind in (
        (b"SQLite format 3\0", Kind.GEOPACKAGE),
        (SHAPEFILE_MAGIC, Kind.SHAPEFILE),
        (b"AutoCAD Binary DXF", Kind.DXF),
    ):
        if head.startswith(magic):
            return kind
    if head.startswith(zips.MAGIC):
        return _zip_kind(path, name)
    for magic, what in _REFUSED.items():
        if head.startswith(magic) and (b"\0" in head or not magic.isalnum()):
            raise InputError(f"{name} is {what}")
    if name.lower().endswith((".dbf", ".shx")) and b"\0" in head:
        raise InputError(f"{name} is one part of a Shapefile; name its .shp file")
    text = head.decode(marked_encoding(head) or "latin-1", "replace").lstrip("\ufeff\x1e \t\r\n")
    if re.match(r'\{\s*["}]|\[\s*[{\]]', text) or (text[:1] == "{" and name.lower().endswith("json")):
        return Kind.JSON
    if re.match(r"<\?xml|<!--|<!DOCTYPE|<[\w:.-]+\s[^>]*xmlns", text):
        return Kind.XML
    if re.match(r"(?:999[ \t]*\r?\n[^\n]*\n\s*)*0\s+SECTION\s", text) or name.lower().endswith(".dxf"):
        return Kind.DXF
    return Kind.TEXT


def _zip_kind(path: Path, name: str) -> Kind:
    zips.check_members(path, name)
    try:
        with zipfile.ZipFile(path) as archive:
            members = set(archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError(f"{name} is a damaged or incomplete workbook or zip archive") from None
    if {"mimetype", "content.xml"} <= members or "xl/workbook.bin" in members:
        raise InputError(f"{name} is an OpenDocument or binary Excel file; save it as .xlsx or CSV")
    return Kind.WORKBOOK if any(member.startswith("xl/") for member in members) else Kind.ZIP
