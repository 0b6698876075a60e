"""Counting marks in a file's bytes, which tells that it is past a limit a hundred times sooner than parsing would."""

from typing import IO

_BLOCK_BYTES = 1 << 20


def count_marks(file: IO[bytes], *marks: bytes, ignored: bytes = b"") -> list[int]:
    """How often each mark stands in the rest of the file, once the `ignored` bytes are taken out."""
    counts, tail, longest = [0] * len(marks), b"", max(map(len, marks))
    while block := file.read(_BLOCK_BYTES):
        text = tail + (block.translate(None, ignored) if ignored else block)
        counts = [count + text.count(mark) - tail.count(mark) for count, mark in zip(counts, marks, strict=True)]
        tail = text[-longest:]
    return counts
