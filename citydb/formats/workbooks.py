"""The sheets of an Excel workbook as tables."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import openpyxl

from citydb.errors import CityDBError, InputError, LimitError
from citydb.formats.archives import check_expansion
from citydb.formats.cells import Cell
from citydb.formats.counting import count_marks
from citydb.formats.tables import MAX_COLUMNS, Row, Table

MAX_UNPACKED_BYTES = 1 << 30
MAX_SHEET_ROWS = 1_048_576
"""Excel's own limit."""


@contextmanager
def open_workbook(path: Path, name: str) -> Iterator[dict[str, tuple[Table, bool]]]:
    """By its title, each sheet and whether it is visible. A formula gives the value that was saved with it."""
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it passes over
        with _explained(name):
            _check_size(zipfile.ZipFile(file), path.stat().st_size, name)
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
        places = [f"{name} sheet {sheet.title!r}" if len(sheets) > 1 else name for sheet in sheets]
        yield {
            sheet.title: (Table(place, partial(_rows, sheet, place), "row"), sheet.sheet_state == "visible")
            for sheet, place in zip(sheets, places, strict=True)
        }


def _check_size(archive: zipfile.ZipFile, packed: int, name: str) -> None:
    members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    if unpacked > MAX_UNPACKED_BYTES:
        raise LimitError(f"{name} unpacks to more than {MAX_UNPACKED_BYTES >> 20:,} MB")
    check_expansion(name, packed, unpacked, "save it as CSV")
    for member in members:
        # The format allows no other, and `zipfile` would unpack them whole, whatever size they claim.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise zipfile.BadZipFile("it is packed by another method than deflate")
        if member.filename.startswith("xl/worksheets/") and member.file_size > MAX_SHEET_ROWS:
            with archive.open(member) as sheet:
                if count_marks(sheet, b"</row>")[0] > MAX_SHEET_ROWS:
                    raise LimitError(f"{name} has a sheet of more than {MAX_SHEET_ROWS:,} rows")


def _rows(sheet: Any, place: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # many programs declare a wrong size
    with _explained(place):
        for number, row in enumerate(sheet.iter_rows(), 1):
            if number > MAX_SHEET_ROWS or len(row) > MAX_COLUMNS:
                raise LimitError(f"{place} has more than {MAX_SHEET_ROWS:,} rows or {MAX_COLUMNS:,} columns")
            cells = [_cell(cell) for cell in row]
            if any(cell != "" for cell in cells):
                yield Row(number, cells)


def _cell(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # the user sees 007
    return value if isinstance(value, int | float) else str(value).strip()


@contextmanager
def _explained(place: str) -> Iterator[None]:
    try:
        yield
    except (CityDBError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError(f"{place} is a damaged workbook: {str(error)[:200] or type(error).__name__}") from error
