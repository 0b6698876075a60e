"""Walks through JSON text of any length, holding one value of it at a time."""

import codecs
import json
import re
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import orjson

from citydb.errors import InputError, LimitError
from citydb.model import Floats

BLOCK_BYTES = 1 << 20
MAX_VALUE_CHARACTERS = 256 << 20
"""One city object, or one line of a sequence. A terrain of two million triangles takes about half of this."""

_SPACE = re.compile(r"[ \t\r\n\x1e\ufeff]*")  # with the record separator of RFC 7464, and the mark of a joined file
_WINDOW = 8192
_END_OF_ROWS = re.compile(r"\]\s*\]")
_DECODER = json.JSONDecoder(strict=False)
_STEPS = bytes.maketrans(b'"[{]}', b"\0\1\1\xff\xff")
_NO_STEPS = bytes(set(range(256)) - set(b'"[{]}'))


class Scanner:
    """A position in a file of JSON text. Bytes that are not UTF-8 come through as lone surrogates."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, self._name = file, name
        start = file.read(BLOCK_BYTES)
        encoding = json.detect_encoding(start)
        self._decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if "8" in encoding else "replace")
        self._text, self._at = self._decoder.decode(start), 0
        self._line, self._counted_to = 1, 0

    @property
    def line(self) -> int:
        """The number of the line that the position is in."""
        self._line += self._text.count("\n", self._counted_to, self._at)
        self._counted_to = self._at
        return self._line

    def error(self, cause: str) -> InputError:
        """An error at the position."""
        return InputError(f"{self._name} line {self.line}: {cause}")

    def peek(self) -> str:
        """Skip white space, and give the next character; nothing at the end of the file."""
        while True:
            if space := _SPACE.match(self._text, self._at):
                self._at = space.end()
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def value(self) -> tuple[Any, str]:
        """The next value, and its text."""
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                cut_off = error.pos > len(self._text) - 16 or error.msg.startswith("Unterminated")
                if cut_off and self._read_more(_Nesting().ends_in):
                    continue
                self._at = error.pos
                ended = error.pos >= len(self._text.rstrip()) or error.msg.startswith("Unterminated")
                raise self._unexpected(ended, error.msg.removesuffix(" at")) from None
            except RecursionError:
                raise LimitError(f"{self._name} line {self.line}: values are nested too deeply") from None
            except ValueError:
                raise self.error("a number has too many digits") from None
            # A number may go on in the next block.
            may_go_on = end >= len(self._text) - 2 and isinstance(value, int | float)
            if not may_go_on or not self._read_more(lambda text: not text[-1:].isdigit()):
                text, self._at = self._text[self._at : end], end
                return value, text

    def members(self) -> Iterator[str]:
        """The names in the object that comes next. The caller reads each one's value."""
        for _ in self._entries("{", "}"):
            if self.peek() != '"':
                raise self._unexpected(not self.peek(), "expecting a name in double quotes")
            name, _text = self.value()
            self._take(":")
            yield name

    def items(self) -> Iterator[str]:
        """The text of each item in the array that comes next."""
        return (self.value()[1] for _ in self._entries("[", "]"))

    def rows(self, width: int, what: str) -> Iterator[Floats]:
        """The array of arrays of `width` numbers that comes next, in blocks of (n, width)."""
        for _ in self._entries("[", "]"):
            while self._text.find("]", self._at) < 0 and self._read_more(lambda text: "]" in text):
                pass
            last = _END_OF_ROWS.search(self._text, self._at)
            end = last.start() + 1 if last else self._text.rfind("]") + 1
            if end <= self._at:
                raise self._unexpected(True, "")
            try:
                block = np.array(orjson.loads(f"[{self._text[self._at : end]}]"))
            except ValueError:
                block = np.empty(0)
            if block.shape[1:] != (width,) or block.dtype.kind not in "if":
                raise self.error(f"from here on, one of the {what} is not a list of {width} numbers")
            self._at = end
            yield block.astype(np.float64)

    def rest_of_line(self) -> str:
        """The text from here to the end of the line."""
        while (end := self._end_of_line()) < 0 and self._read_more(lambda text: "\n" in text or "\r" in text):
            pass
        return self._text[self._at : end if end >= 0 else None]

    def _end_of_line(self) -> int:
        # Twenty times as fast as a regular expression. A window at a time, as either character may never come.
        for start in range(self._at, len(self._text), _WINDOW):
            ends = [self._text.find(character, start, start + _WINDOW) for character in "\r\n"]
            if max(ends) >= 0:
                return min(end for end in ends if end >= 0)
        return -1

    def move(self, characters: int) -> None:
        """Move past what `rest_of_line` gave, or back over what was just read."""
        self._at += characters

    def _entries(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        if self.peek() != closing:
            yield
            while self.peek() != closing:
                self._take(",")
                self.peek()
                yield
        self._at += 1

    def _take(self, character: str) -> None:
        if self.peek() != character:
            raise self._unexpected(not self.peek(), f"expecting {character!r}")
        self._at += 1

    def _unexpected(self, ended: bool, cause: str) -> InputError:
        if ended:
            return self.error("the file ends in the middle of its JSON; was it copied whole?")
        return self.error(f"not valid JSON: {cause[0].lower()}{cause[1:]} at {self._text[self._at : self._at + 24]!r}")

    def _read_more(self, ends_in: Callable[[str], bool] = lambda text: True) -> bool:
        """Drop what has been read, and read a block; for a long value, blocks until it `ends_in` one.

        So a long value is decoded only once, and one past the limit never: its lists would take ten times its size.
        """
        pieces = [self._text[self._at :]]
        held = len(pieces[0])
        is_long = held >= BLOCK_BYTES and not ends_in(pieces[0])
        while len(pieces) == 1 or (is_long and not ends_in(pieces[-1])):
            if held > MAX_VALUE_CHARACTERS:
                largest = MAX_VALUE_CHARACTERS >> 20
                raise LimitError(f"{self._name} line {self.line}: one value is larger than {largest} MB")
            if not (data := self._file.read(min(BLOCK_BYTES, MAX_VALUE_CHARACTERS + 1 - held))):
                break
            pieces.append(self._decoder.decode(data))
            held += len(pieces[-1])
        if len(pieces) > 1:
            _ = self.line
            self._text, self._at, self._counted_to = "".join(pieces), 0, 0
        return len(pieces) > 1


class _Nesting:
    """Follows the brackets and quotes of one array, object or string, piece by piece."""

    def __init__(self) -> None:
        self._depth, self._quoted, self._escape = 0, False, b""

    def ends_in(self, text: str) -> bool:
        data = (self._escape + text.encode("ascii", "replace")).replace(b"\\\\", b"").replace(b'\\"', b"")
        self._escape = b"\\" if data.endswith(b"\\") else b""
        steps = np.frombuffer(data.translate(_STEPS, _NO_STEPS), np.int8)
        if not len(steps):
            return False
        quoted = np.logical_xor.accumulate(steps == 0) ^ self._quoted
        depths = np.cumsum(steps * ~quoted, dtype=np.int32) + self._depth
        self._depth, self._quoted = int(depths[-1]), bool(quoted[-1])
        return bool(((depths <= 0) & ~quoted).any())


def parse(text: str) -> Any:
    """One value. NaN and Infinity, which Python programs write although JSON has neither, become null."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        return json.loads(text, strict=False, parse_constant=lambda _: None)
