"""Rows of values as CSV, JSON and GeoJSON."""

import csv
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO, TextIO

import orjson

from citydb.model import Json


def write_csv(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Nested values are written as JSON. A text that a spreadsheet would run as a formula gets an apostrophe."""
    writer = csv.writer(stream)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def write_json(stream: BinaryIO, items: Iterable[Json]) -> None:
    """An indented array, an item at a time."""
    count = 0
    stream.write(b"[")
    for count, item in enumerate(items, 1):
        stream.write(b"," * (count > 1) + orjson.dumps([item], option=orjson.OPT_INDENT_2)[1:-2])
    stream.write(b"\n]\n" if count else b"]\n")


def write_geojson(stream: TextIO, features: Iterable[tuple[str, Json, str | None]]) -> None:
    """Features from their id, properties and geometry, which is GeoJSON text in longitude and latitude."""
    stream.write('{"type":"FeatureCollection","features":[')
    for number, (id_, properties, geometry) in enumerate(features):
        feature = {"type": "Feature", "id": id_, "properties": properties}
        stream.write(",\n" if number else "\n")
        stream.write(orjson.dumps({**feature, "geometry": geometry and orjson.Fragment(geometry)}).decode())
    stream.write("\n]}\n")


def _cell(value: Any) -> Any:
    if isinstance(value, bool | dict | list):
        return orjson.dumps(value).decode()
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return "'" + value
    return value
