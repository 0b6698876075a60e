"""GeoJSON, and sequences of its features, as a layer.

It is read here rather than by GDAL, which would fetch a linked `crs` from the network and give each property one type
for the whole file. Features are decoded one at a time, so that memory stays near the size of the text.
"""

import json
import math
import re
from array import array
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import shapely
import shapely.geometry

from citydb.errors import InputError, LimitError
from citydb.formats.cells import shown
from citydb.formats.counting import count_marks
from citydb.formats.layers import VectorLayer, check_layer_size
from citydb.formats.text import TextFile

MAX_DEPTH = 32
"""Of lists and objects within a property."""
_CITY_DEGREES = 5.0
"""Coordinates that span more than this are no survey in degrees, but one on a local grid."""

_SPACE = re.compile(r"[\s\x1e\ufeff]*")
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_GEOMETRIES = ("Point", "MultiPoint", "LineString", "MultiLineString", "Polygon", "MultiPolygon", "GeometryCollection")


def read_geojson(file: TextFile) -> VectorLayer:
    """The features of a collection, a sequence or an array, or a lone feature or geometry."""
    # Either word may also stand among the properties, but hardly both.
    expected = min(_count(file.path, b'"Feature"', b'"geometry"'))
    check_layer_size(expected, 0, file.name)
    scanner = _Scanner(file.read())
    geometries: list[Any] = []
    fields: dict[str, _Column] = {}
    faults = []
    try:
        for number, feature in enumerate(scanner.features(), 1):
            geometries.append(None)
            try:
                for key, value in _properties(feature).items():
                    if key not in fields:
                        check_layer_size(max(number, expected), len(fields) + 1, file.name)
                        fields[key] = _Column()
                    fields[key].add(number - 1, value)
                geometries[-1] = _geometry(feature)
            except ValueError as error:
                faults.append(f"{file.name} feature {number}: {error}")
            check_layer_size(number, len(fields), file.name)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{file.name} line {error.lineno} column {error.colno} is not valid JSON: {error.msg}"
        ) from None
    except RecursionError:
        raise LimitError(f"{file.name} is nested too deeply") from None
    except ValueError:
        raise LimitError(f"{file.name} holds a number with too many digits") from None
    if not geometries and scanner.members.get("type") != "FeatureCollection":
        advice = "; load it with `citydb import`" if scanner.members.get("type") == "CityJSON" else ""
        raise InputError(f"{file.name} is JSON, but not GeoJSON{advice}")
    columns = {key: column.filled(len(geometries)) for key, column in fields.items()}
    shapes = _shapes(geometries)
    crs, notes = _crs(scanner.members.get("crs"), shapes, file.name)
    name = scanner.members.get("name")
    name = _storable(name) if isinstance(name, str) and name else PurePath(file.name).stem
    return VectorLayer(name, crs, shapes, range(1, len(shapes) + 1), columns, tuple(faults), (*file.notes, *notes))


def count_edges(path: Path) -> int:
    """The steps from one position to the next in a GeoJSON file, counted without reading it."""
    between_lists, between_rings, is_cityjson = _count(path, b"],[", b"]],[[", b'"CityObjects":')
    return 0 if is_cityjson else between_lists - between_rings  # which is refused with better advice


def _count(path: Path, *marks: bytes) -> list[int]:
    with path.open("rb") as file:
        return count_marks(file, *marks, ignored=b" \t\r\n\0")  # with the zeros of UTF-16


class _Column:
    """A property's values. Its gaps are filled last, as they can take far more room than the file."""

    def __init__(self) -> None:
        self._values: list[Any] = []
        self._positions = array("i")

    def add(self, position: int, value: Any) -> None:
        self._values.append(value)
        self._positions.append(position)

    def filled(self, count: int) -> list[Any]:
        if len(self._values) == count:
            return self._values
        values = [None] * count
        for position, value in zip(self._positions, self._values, strict=True):
            values[position] = value
        return values


class _Scanner:
    """Walks the outermost objects and arrays of a text and leaves all that is within them to `json`."""

    def __init__(self, text: str) -> None:
        self._text, self._at = text, 0
        self._decoder = json.JSONDecoder(strict=False)
        self.members: dict[str, Any] = {}
        """Those of the outermost objects, but for their features."""

    def features(self) -> Iterator[Any]:
        while self._peek() and self.members.get("type") != "CityJSON":
            if self._peek() == "[":
                yield from (self._value() for _ in self._items("[", "]"))
                continue
            members: dict[str, Any] = {}
            for _ in self._items("{", "}"):
                key = self._value()
                self._expect(":")
                if key == "features" and self._peek() == "[":
                    yield from (self._value() for _ in self._items("[", "]"))
                elif key == "CityObjects":
                    self.members["type"] = "CityJSON"
                    return
                else:
                    members[str(key)] = self._value()
            if members.get("type") in ("Feature", *_GEOMETRIES):
                yield members
            self.members = {key: members[key] for key in ("type", "name", "crs") if key in members} | self.members

    def _items(self, opening: str, closing: str) -> Iterator[None]:
        self._expect(opening)
        while self._peek() != closing:
            yield
            if self._peek() != closing:
                self._expect(",")
        self._at += 1

    def _peek(self) -> str:
        if space := _SPACE.match(self._text, self._at):
            self._at = space.end()
        return self._text[self._at : self._at + 1]

    def _expect(self, mark: str) -> None:
        if self._peek() != mark:
            raise json.JSONDecodeError(f"Expecting {mark!r}" if self._peek() else "it ends early", self._text, self._at)
        self._at += 1

    def _value(self) -> Any:
        self._peek()
        value, self._at = self._decoder.raw_decode(self._text, self._at)
        return value


def _properties(feature: Any) -> dict[str, Any]:
    if not isinstance(feature, dict):
        raise ValueError("it is not an object")
    properties = feature.get("properties")
    values: dict[str, Any] = _storable(properties) if isinstance(properties, dict) else {}
    if isinstance(feature.get("id"), str | int):
        values.setdefault("id", _storable(feature["id"]))
    return values


def _storable(value: Any, depth: int = 0) -> Any:
    """The value without what PostgreSQL's JSON cannot hold: NaN, the zero character, half a surrogate pair."""
    if isinstance(value, str):
        return value if value.isprintable() else _UNSTORABLE.sub("\ufffd", value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, int):
        return value if abs(value) < 1 << 63 else str(value)
    if depth > MAX_DEPTH:
        raise ValueError(f"a property is nested more than {MAX_DEPTH} deep")
    if isinstance(value, dict):
        return {_storable(key): _storable(item, depth + 1) for key, item in value.items()}
    return [_storable(item, depth + 1) for item in value] if isinstance(value, list) else value


def _geometry(feature: dict[str, Any]) -> Any:
    """A Shapely geometry; for a 3D point its coordinates, since points are far quicker to make all at once."""
    geometry = feature if "coordinates" in feature or "geometries" in feature else feature.get("geometry")
    if not isinstance(geometry, dict):
        raise ValueError("it has no geometry")
    try:
        if geometry.get("type") != "Point":
            with np.errstate(invalid="ignore"):
                return shapely.geometry.shape(geometry)
        position = geometry["coordinates"]
        if not isinstance(position, list) or any(isinstance(value, bool) for value in position):
            raise TypeError
        xyz = tuple(map(float, position[:3]))
        return xyz if len(xyz) == 3 else shapely.Point(xyz)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError):
        raise ValueError(f"its geometry of type {shown(geometry.get('type'))} is malformed") from None


def _shapes(geometries: list[Any]) -> Any:
    shapes = np.fromiter(geometries, dtype=object, count=len(geometries))
    if points := [index for index, geometry in enumerate(geometries) if isinstance(geometry, tuple)]:
        with np.errstate(invalid="ignore"):
            shapes[points] = shapely.points([geometries[index] for index in points])
    return shapes


def _crs(member: Any, shapes: Any, source: str) -> tuple[str | None, tuple[str, ...]]:
    if member is not None:
        properties = member.get("properties") if isinstance(member, dict) else {"name": member}
        properties = properties if isinstance(properties, dict) else {}
        if isinstance(name := properties.get("name"), str):
            return _storable(name), ()
        if isinstance(code := properties.get("code"), int):
            return f"EPSG:{code}", ()
        return None, (f"{source}: its 'crs' gives no name, and is passed over",)
    # The standard says that GeoJSON is in degrees, but many programs write a grid's coordinates and do not say so.
    bounds = shapely.bounds(shapes)
    bounds = bounds[np.isfinite(bounds).all(axis=1)]
    if (
        len(bounds)
        and (np.abs(bounds) <= (180, 90, 180, 90)).all()
        and np.ptp(bounds.reshape(-1, 2), axis=0).max() < _CITY_DEGREES
    ):
        return "OGC:CRS84", (f"{source} names no CRS: taken as longitude and latitude (WGS 84), heights as they are",)
    return None, ()
