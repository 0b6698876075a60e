"""Opening a text file in whatever encoding it was saved."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from citydb.errors import InputError, LimitError

MAX_LINE_CHARACTERS = 100_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19]")
_WESTERN = "cp1252"
# Another script read as Windows-1252: three high bytes in a row, or a symbol where a letter would be.
_FOREIGN = re.compile(
    rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[A-Za-z][\x82-\x89\x8b\xa1-\xa9\xac\xaf\xb3\xb9\xbc-\xbf][a-z]"
    rb"|[\x82-\x89\xa1-\xaf\xb1-\xb9][\x80-\x9f\xa1-\xff]|[\xc2\xc3][\x80-\xbf]"
)


@dataclass(frozen=True, slots=True)
class TextFile:
    """A file that is known to decode."""

    path: Path
    name: str
    encoding: str
    notes: tuple[str, ...] = ()

    def lines(self) -> Iterator[str]:
        """Its lines, without their ends."""
        with self.path.open(encoding=self.encoding) as file:
            number = 0
            while line := file.readline(MAX_LINE_CHARACTERS + 1):
                number += 1
                if len(line) > MAX_LINE_CHARACTERS and not line.endswith("\n"):
                    raise LimitError(f"{self.name} line {number} is longer than {MAX_LINE_CHARACTERS:,} characters")
                # Joined files have a byte-order mark in the middle; old programs end with Ctrl-Z and pad with zeros.
                yield line.strip("\n\ufeff\x1a").replace("\0", " ")

    def count_lines(self) -> int:
        """How many lines end in it, counted far more quickly than they could be read."""
        with self.path.open(encoding=self.encoding) as file:
            return sum(block.count("\n") for block in iter(lambda: file.read(1 << 20), ""))

    def read(self) -> str:
        """All of it."""
        return self.path.read_text(self.encoding).strip("\ufeff\x1a\0")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes show: by a byte-order mark, or by the zeros of UTF-16."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:400:2], head[1:400:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    return None


def check_encoding(encoding: str) -> str:
    """Python's name for a text encoding that a user named."""
    try:
        b"0000".decode(encoding, "ignore")
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r} is not a known encoding; try utf-8, cp1252, cp1250 or shift_jis") from None


def open_text(path: Path, name: str, encoding: str | None = None, *, has_option: bool = True) -> TextFile:
    """Find the encoding: the file's own mark, else the one given, else UTF-8, else (with a note) Windows-1252.

    `has_option` says whether messages may advise --encoding.
    """
    with path.open("rb") as file:
        head = file.read(4096)
    stated = marked_encoding(head) or (check_encoding(encoding) if encoding else None)
    chosen = stated or "utf-8"
    if len(_CONTROLS.findall(head)) > 1 + len(head) / 100 and not chosen.startswith(("utf-16", "utf-32")):
        raise InputError(f"{name} is not a text file, nor of another kind that holds measurements")
    line = _first_bad_line(path, chosen)
    if line is None:
        return TextFile(path, name, chosen)
    if stated:
        raise InputError(f"{name} line {line} is not valid {stated}: the file is damaged or has another encoding")
    with path.open("rb") as file:
        foreign = any(_FOREIGN.search(block) for block in iter(lambda: file.read(1 << 20), b""))
    if foreign:
        raise InputError(
            f"{name} line {line} is not UTF-8, and the file does not say what it is; save it as UTF-8"
            + ", or name its encoding with --encoding (such as cp1250, cp1251, cp850 or shift_jis)" * has_option
        )
    advice = "pass --encoding" if has_option else "save it as UTF-8"
    note = f"{name} line {line} is not UTF-8: read as Windows-1252; if letters look wrong, {advice}"
    return TextFile(path, name, _WESTERN, (note,))


def _first_bad_line(path: Path, encoding: str) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    with path.open("rb") as file:
        try:
            while block := file.read(1 << 20):
                line += decoder.decode(block).count("\n")
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return line + error.object[: error.start].count(b"\n")
        except UnicodeError:
            return line
    return None
