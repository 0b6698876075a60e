"""Opening zip archives and their members in bounded memory, which `zipfile` alone does not."""

import copy
import io
import os
import zipfile
from pathlib import Path
from typing import IO, Any

from citydb.errors import LimitError
from citydb.formats.counting import count_marks

MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
MAX_MEMBERS = 100_000
"""Of a workbook, a backup or zipped Shapefiles. `zipfile` keeps half a kilobyte for each."""

_ENTRY, _END, _END_64 = b"PK\x01\x02", b"PK\x05\x06", b"PK\x06\x06"
_END_BYTES, _END_64_BYTES, _COMMENT_BYTES = 22, 76, 1 << 16
_SIP_BYTES = 4096
"""LZMA can make 30 MB of this many."""


def check_members(path: Path, name: str, most: int = MAX_MEMBERS) -> None:
    """Refuse too many before the archive is opened. They are counted, as `zipfile` ignores their stated number."""
    with path.open("rb") as file:
        file.seek(_start_of_directory(file))
        if count_marks(file, _ENTRY)[0] > most:
            raise LimitError(f"{name} has more than {most:,} members")


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    """Its bytes, and no more than the directory says that it has."""
    if member.compress_type == zipfile.ZIP_BZIP2:
        import bz2  # Python can be built without it

        # `zipfile` would unpack all that it reads at once, and a kilobyte of bzip2 can hold gigabytes.
        packed = copy.copy(member)
        packed.compress_type, packed.file_size = zipfile.ZIP_STORED, member.compress_size
        del packed.CRC  # of the unpacked bytes, for which bzip2 has a checksum of its own
        return io.BufferedReader(_Sipped(bz2.BZ2File(archive.open(packed)), member.file_size))
    if member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return archive.open(member)
    return io.BufferedReader(_Sipped(archive.open(member), member.file_size))


class _Sipped(io.RawIOBase):
    """A member that is unpacked a little at a time."""

    def __init__(self, file: Any, size: int) -> None:
        self._file, self._left = file, size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._file.read1(min(len(buffer), self._left, _SIP_BYTES))
        except MemoryError:
            raise
        except Exception as error:  # each method has an exception of its own
            raise zipfile.BadZipFile(str(error)) from error
        self._left -= len(data)
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


def _start_of_directory(file: IO[bytes]) -> int:
    """The directory ends where the records that close the archive begin, and they give its size."""
    size = file.seek(0, os.SEEK_END)
    start = file.seek(max(size - _END_64_BYTES - _END_BYTES - _COMMENT_BYTES, 0))
    tail = file.read()
    end = tail.rfind(_END, 0, len(tail) - _END_BYTES + len(_END))
    if end < 0:
        return size
    lengths = [int.from_bytes(tail[end + 12 : end + 16], "little")]
    if end >= _END_64_BYTES and tail.startswith(_END_64, wide := end - _END_64_BYTES):
        # A plain record that is all ones only refers to the wide one.
        lengths = [int.from_bytes(tail[wide + 40 : wide + 48], "little"), *(n for n in lengths if n != 0xFFFFFFFF)]
    return max(start + end - _END_64_BYTES - max(lengths), 0)
