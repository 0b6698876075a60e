"""Plain points from a table of any length: x, y and z for a surface, or x and y alone to ask for heights."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from citydb.errors import InputError
from citydb.formats.cells import Cell, Notation, as_text, is_number, shown
from citydb.formats.columns import POINT_AXES, ColumnChoice, Columns
from citydb.formats.grouping import SAMPLE_ROWS, Messages
from citydb.formats.tables import COMMENT, HEAD_ROWS, TOTAL, Row, Table, text_table
from citydb.formats.text import TextFile
from citydb.model import Floats

CHUNK_ROWS = 50_000
SIGMA_TITLES = ("sigma", "sigmaz", "sigmah", "sd", "sdz", "std", "stdev", "stddev", "standarddeviation")
CONDITION_TITLES = ("condition", "conditions")
SIGMA_RANGE = (1e-4, 100.0)


class Rows(NamedTuple):
    """Some rows of data, in the table's order."""

    values: Floats
    """(n, axes + 1): the coordinates, and the standard deviation or NaN. All NaN in a row that cannot be read."""
    numbers: list[int]
    classes: list[str]
    conditions: list[str]
    """These two are empty where the table has no such column."""


def split_text(text: TextFile, choice: ColumnChoice) -> Table:
    """With the separator under which the text has a header, or else rows of numbers."""

    def score(cells: Sequence[Cell]) -> int:
        named = Columns.of(cells, choice.named).roles.keys() & set(POINT_AXES)
        count = sum(map(is_number, cells))
        # 84900,5;447500,5 also splits at its commas, into two numbers and something else.
        return 1000 * len(named) + (count > 1) * (1 + (count == sum(cell != "" for cell in cells)))

    return text_table(text, score)


class PointTable:
    """A table whose header names the `axes`, or that has no header and nothing but x, y and z in that order."""

    def __init__(self, table: Table, choice: ColumnChoice, axes: Sequence[str] = POINT_AXES) -> None:
        self.notes, self.faults = Messages("notes"), Messages("rows that could not be read")
        self._table, self._axes, self._rows = table, tuple(axes), table.rows()
        self.columns, first = self._start(choice)
        self._head = [*first, *islice(self._rows, SAMPLE_ROWS)]
        self._places = [self.columns.roles[axis] for axis in axes]
        cells = (row.cells[k] for row in self._head for k in self._places if k < len(row.cells))
        self._notation = Notation.of(cells)
        if not self._notation.certain:
            self.notes.add(f"{table.name}: the comma in numbers such as 1,234 is taken as the decimal mark")
        if any(self.columns.titles[k].casefold().startswith(("lon", "lat")) for k in self._places):
            self.notes.add(f"{table.name} has longitudes and latitudes: --crs must name their system")

    @property
    def metres_per_unit(self) -> tuple[float | None, float | None]:
        """In plan and in height, where the titles state a unit."""
        roles = {"z": self._places[0], **self.columns.roles}
        plan, height = Columns(self.columns.titles, roles).metres_per_unit(self._table.name)
        return plan, height if "z" in self._axes else None

    @property
    def class_column(self) -> int | None:
        return self.columns.roles.get("class", next(iter(self.columns.spare(["classification"])), None))

    def place_of(self, number: int) -> str:
        """What messages call a row."""
        return f"{self._table.name} {self._table.counted} {number}"

    def chunks(self) -> Iterator[Rows]:
        """The rows, once. Comments, totals and repeated headers are passed over; `faults` tells of bad rows."""
        width, count = len(self.columns.titles), len(self._axes)
        sigma = next(iter(self.columns.spare(SIGMA_TITLES)), None) if "z" in self._axes else None
        kind, condition = self.class_column, next(iter(self.columns.spare(CONDITION_TITLES)), None)
        quick, coordinates_of = self._notation.plain_reader(count), itemgetter(*self._places)
        rows = chain(self._head, self._rows)
        commented = self._places[0] == 0 or not all(COMMENT.match(str(row.cells[0])) for row in self._head)
        while batch := list(islice(rows, CHUNK_ROWS)):
            values: list[float] = []
            found = Rows(np.empty(0), [], [], [])
            for number, cells, fault in batch:
                is_whole = len(cells) == width or self._table.counted != "line"
                if len(cells) != width:
                    cells, fault = self._fitted(cells, fault)
                own = None if fault else quick(coordinates_of(cells))
                if commented and str(cells[0])[:1] in "#/" and COMMENT.match(str(cells[0])):
                    continue
                # Heights are given back row for row, so a named place without coordinates must not pass for a remark.
                is_data = own is not None or (count == 2 and is_whole and coordinates_of(cells) == ("", ""))
                if (own is None or isinstance(cells[0], str)) and self._is_remark(cells, is_data):
                    continue
                try:
                    if fault:
                        raise ValueError(fault)
                    own = own or [self._number(cells, place) for place in self._places]
                    own.append(math.nan if sigma is None or cells[sigma] == "" else self._sigma(cells, sigma))
                except ValueError as error:
                    self.faults.add(f"{self.place_of(number)}: {error}")
                    own = [math.nan] * (count + 1)
                values += own
                found.numbers.append(number)
                if kind is not None:
                    found.classes.append(as_text(cells[kind]))
                if condition is not None:
                    found.conditions.append(as_text(cells[condition]))
            yield found._replace(values=np.array(values).reshape(-1, count + 1))

    def _start(self, choice: ColumnChoice) -> tuple[Columns, list[Row]]:
        """The columns, and the rows of data that finding them has used up."""
        table, head = self._table, list(islice(self._rows, HEAD_ROWS))
        for place, row in enumerate(() if choice.order else head):
            cells = row.cells[1:] if table.spaced and row.cells[0] in ("#", "//") else row.cells
            if Columns.of(cells, choice.named).roles.keys() >= set(self._axes):
                where = f"{table.name} {table.counted} {row.number}"
                columns = Columns.of(cells, choice.named, where)
                if columns.doubled:
                    raise InputError(f"{where}: there are two columns named {shown(columns.doubled[0])}")
                if not any(sum(map(is_number, earlier.cells)) == len(cells) for earlier in head[:place]):
                    return columns, head[place + 1 :]
        if not head:
            raise InputError(f"{table.name} is empty")
        counts = [sum(map(is_number, row.cells)) for row in head]
        start = next((place for place, count in enumerate(counts) if count >= len(self._axes)), None)
        if choice.order and start is not None:
            return Columns.of(choice.order, choice.named), head[start:]
        for row in head[:start]:
            roles = Columns.of(row.cells, choice.named).roles
            if len(missing := [axis for axis in self._axes if axis not in roles]) < len(self._axes):
                raise InputError(
                    f"{table.name} {table.counted} {row.number}: the header has no column for {', '.join(missing)}; "
                    f"if it is there under another name, pass --columns {missing[0]}=NAME"
                )
        if start is not None and counts[start] == sum(cell != "" for cell in head[start].cells) <= 3:
            titles = POINT_AXES[: counts[start]]
            self.notes.add(f"{table.name} has no header that names its columns; they are read as {','.join(titles)}")
            return Columns.of(titles, {}), head[start:]
        first = f"{table.counted} {head[0].number} is {shown(' '.join(map(str, head[0].cells)))}"
        raise InputError(
            f"{table.name} has no header such as {','.join(self._axes)} ({first}). "
            "For a list without one, name its columns in order, as in --columns point,x,y,z,code"
        )

    def _fitted(self, cells: Sequence[Cell], fault: str | None) -> tuple[Sequence[Cell], str | None]:
        width = len(self.columns.titles)
        if self._table.counted == "line" and any(map(is_number, cells[width:])):
            fault = fault or f"it has {len(cells)} cells for {width} columns (a stray separator, or decimal commas?)"
        return [*cells[:width], *[""] * (width - len(cells))], fault

    def _is_remark(self, cells: Sequence[Cell], is_data: bool) -> bool:
        first = str(cells[0])
        if first[:1].isalpha() and TOTAL.match(first):
            return True
        if is_data or any(is_number(cells[place]) for place in self._places):
            return False
        filled = [str(cell) for cell in cells if cell != ""]
        if len(filled) <= 1:
            # One cell with many digits is a row with the wrong separator.
            return sum(map(is_number, re.split(r"[;,\s]+", "".join(filled)))) < len(self._axes)
        texts = [str(cells[place]) for place in self._places]
        repeated = Columns.of(cells, {}).roles.keys() >= set(self._axes) or tuple(cells) == self.columns.titles
        return repeated or all(text and (not text.strip("-=_") or text[0] in "([m") for text in texts)

    def _number(self, cells: Sequence[Cell], place: int) -> float:
        try:
            return self._notation.coordinate(cells[place])
        except ValueError as error:
            raise ValueError(f"{self.columns.titles[place]!r} {error}") from None

    def _sigma(self, cells: Sequence[Cell], place: int) -> float:
        value = self._number(cells, place)
        if not SIGMA_RANGE[0] <= value <= SIGMA_RANGE[1]:
            low, high = SIGMA_RANGE
            raise ValueError(f"{self.columns.titles[place]!r} must be from {low:g} to {high:g} metres, not {value:g}")
        return value
