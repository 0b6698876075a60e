"""A plan drawing of one group of roof lines: the numbered lines, and the faces that have alternatives."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from citydb.formats.sheet import INK, Area, Line, Sheet, Text, printable, write_sheet
from citydb.model import Floats

_UNUSED, _NOTE, _DOUBTFUL, _SURE = "#d9480f", "#1864ab", "#ffe8a3", "#e3ecf5"
_SMALLEST, _LARGEST, _MARGIN, _TOP = 760, 3000, 50, 90  # pixels
_PIXELS_PER_LINE = 150


class OpenFace(NamedTuple):
    """A face that could be shaped otherwise."""

    rings: Sequence[Floats]
    """Each (n, 2)."""
    place: Floats
    notes: Sequence[str]
    doubtful: bool


def draw_block(path: Path, lines: Floats, used: Sequence[bool], faces: Sequence[OpenFace], title: str) -> None:
    """`lines` is (n, 2, 2), numbered from 1. All is in metres. The suffix of `path` chooses the format."""
    low, high = lines.min(axis=(0, 1)), lines.max(axis=(0, 1))
    extent = max(float((high - low).max()), 1.0)
    scale = (min(max(len(lines) ** 0.5 * _PIXELS_PER_LINE, _SMALLEST), _LARGEST) - 2 * _MARGIN) / extent
    width, height = (high - low) * scale
    sheet = Sheet(max(round(width) + 2 * _MARGIN, _SMALLEST), round(height) + _TOP + 2 * _MARGIN)

    def pixels(points: Floats) -> list[tuple[float, float]]:
        shifted = (np.reshape(points, (-1, 2)) - (low[0], high[1])) * (scale, -scale) + (_MARGIN, _TOP)
        return [(x, y) for x, y in shifted.tolist()]

    heading = textwrap.wrap(printable(title), sheet.width // 9, max_lines=3, placeholder=" ...")
    sheet.texts += (Text((16, 24 + 19 * k), text, 14) for k, text in enumerate(heading))
    for face in faces:
        sheet.areas.append(Area([pixels(ring) for ring in face.rings], _DOUBTFUL if face.doubtful else _SURE))
        [(x, y)] = pixels(face.place)
        top = y - 7 * len(face.notes) + 10
        sheet.texts += (Text((x - 3 * len(note), top + 14 * k), note, 11, _NOTE) for k, note in enumerate(face.notes))
    for number, (line, is_used) in enumerate(zip(lines, used, strict=True), 1):
        colour = INK if is_used else _UNUSED
        start, end = pixels(line)
        sheet.lines.append(Line(start, end, colour, 1.2 if is_used else 3))
        # Staggered, so that lines above one another can be told apart.
        [(x, y)] = pixels(line[0] + (line[1] - line[0]) * (0.35 + 0.15 * (number % 3)))
        sheet.texts.append(Text((x + 3, y - 3), str(number), 11, colour))
    legend = "Red lines bound no face. Yellow faces are in doubt; blue ones have alternatives."
    sheet.texts.append(Text((16, sheet.height - 16), f"North is up; {extent:.0f} m across. {legend}", 12))
    write_sheet(path, sheet)
