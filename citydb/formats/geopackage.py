"""GeoPackage for GIS: a 3D layer per class with the attributes as columns, and layers of footprints, faces and parts.

A table's columns are known only after its last row, so the rows wait in temporary files until then.
"""

import pickle
import re
import sqlite3
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pyogrio.errors
import pyogrio.raw
import shapely

from citydb.errors import OutputError
from citydb.formats.attribute_columns import AttributeColumns
from citydb.formats.batches import lost_faces_note, rounded_batches, shown_with_owners
from citydb.formats.streams import Target
from citydb.geometry.figures import feature_figures
from citydb.geometry.measures import face_figures
from citydb.geometry.packed import WIRE_TYPES, pack
from citydb.model import Entity, Frame, Json, Shape

ROWS_PER_WRITE = 20_000

_FEATURE_FIELDS = {"id": "O", "lod": "O", "height": "f8", "volume": "f8", "roof_area": "f8"}
_FACE_FIELDS = {"feature_id": "O", "part_id": "O", "kind": "O", "area": "f8", "slope": "f8", "azimuth": "f8"}
_OWN_LAYERS = {
    "footprint": ("MultiPolygon", {"id": "O", "class": "O", "height": "f8", "volume": "f8", "roof_area": "f8"}),
    "face": ("Polygon Z", _FACE_FIELDS),
    "part": (None, {"id": "O", "feature_id": "O", "parent_id": "O", "class": "O"}),
}
_WIRE_LAYERS = {"MultiLineString": "_lines", "MultiPoint": "_points"}
_WKB = {"MultiPoint": 1004, "MultiLineString": 1005, "MultiPolygon": 1006, "Point": 1001, "Line": 1002, "Polygon": 1003}


class _Row(NamedTuple):
    geometry: bytes | None
    values: Sequence[Any]
    attributes: Json


def write_geopackage(path: Path, features: Iterable[Entity], target: Target) -> list[str]:
    """Write the highest level of detail of each feature."""
    lost = 0
    with ExitStack() as stack:
        layers: dict[str, _Layer] = {}

        def layer(name: str, geometry_type: str | None, fields: dict[str, str]) -> _Layer:
            if name not in layers:
                spool = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                layers[name] = _Layer(name, geometry_type, fields, spool)
            return layers[name]

        for batch in rounded_batches(features, target.frame):
            tables, left_out = _tables(batch, target.frame)
            lost += left_out
            for (name, geometry_type), rows in tables.items():
                layer(name, geometry_type, _OWN_LAYERS[name][1] if name in _OWN_LAYERS else _FEATURE_FIELDS).add(rows)
        if not layers:
            layer("building", "MultiPolygon Z", _FEATURE_FIELDS).add([])
        try:
            for each in sorted(layers.values(), key=lambda each: (each.name in _OWN_LAYERS, each.name)):
                each.write(path, target.frame.crs)
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, sqlite3.Error) as error:
            raise OutputError(f"cannot write {path.name}: {error}") from error
    return lost_faces_note(lost)


def _tables(features: list[Entity], frame: Frame) -> tuple[dict[tuple[str, str | None], list[_Row]], int]:
    """The rows by layer name and geometry type, and the number of faces with too few points for a polygon."""
    tables: defaultdict[tuple[str, str | None], list[_Row]] = defaultdict(list)
    shown = list(map(shown_with_owners, features))
    measured = face_figures(pack([shape for pairs in shown for _, shape in pairs], frame.scale))
    face_values = iter(np.column_stack([measured.area, measured.slope, measured.azimuth]).round(4).tolist())
    lost = 0
    for feature, pairs, figures in zip(features, shown, feature_figures(features, frame), strict=True):
        members: defaultdict[str, list[bytes]] = defaultdict(list)
        for part, shape in pairs:
            for face, geometry, values in zip(shape.faces, _face_geometries(shape), face_values, strict=False):
                if geometry is None:
                    lost += 1
                elif shape.type in WIRE_TYPES:
                    members[shape.type].append(geometry)
                else:
                    members["MultiPolygon"].append(geometry)
                    tables["face", "Polygon Z"].append(_Row(geometry, (feature.id, part.id, face.kind, *values), {}))
        sizes = [
            None if size is None else round(size, 4) for size in (figures.height, figures.volume, figures.roof_area)
        ]
        values = (feature.id, max((shape.lod for _, shape in pairs), default=None), *sizes)
        for kind, geometries in (members or {"MultiPolygon": []}).items():
            whole = _words(_WKB[kind], len(geometries)) + b"".join(geometries) if geometries else None
            name = _layer_name(feature.type) + _WIRE_LAYERS.get(kind, "")
            tables[name, f"{kind} Z"].append(_Row(whole, values, _attributes(feature)))
        if figures.footprint is not None:
            row = _Row(shapely.to_wkb(figures.footprint), (feature.id, feature.type, *sizes), {})
            tables["footprint", "MultiPolygon"].append(row)
        for parent in feature.walk():
            for part in parent.children:
                tables["part", None].append(_Row(None, (part.id, feature.id, parent.id, part.type), _attributes(part)))
    return tables, lost


def _attributes(entity: Entity) -> Json:
    address = entity.extra.get("address")
    return {"address": address, **entity.attributes} if address else entity.attributes


def _layer_name(feature_type: str) -> str:
    """`WaterBody` gives `water_body`. A name that SQLite, GeoPackage or another layer could claim gets a prefix."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z0-9]*|[0-9]+", feature_type)
    name = "_".join(words).lower()
    reserved = name in _OWN_LAYERS or re.match(r"$|\d|gpkg|rtree|sqlite", name)
    return ("class_" if reserved else "") + name + ("_" if name.endswith(tuple(_WIRE_LAYERS.values())) else "")


def _words(*numbers: int) -> bytes:
    """The start of a geometry in little-endian WKB."""
    return b"\x01" + b"".join(number.to_bytes(4, "little") for number in numbers)


def _face_geometries(shape: Shape) -> Iterator[bytes | None]:
    """Each face as WKB; None if it has too few points."""
    points: list[bytes] = np.ascontiguousarray(shape.points, "<f8").view("V24").ravel().tolist()
    for face in shape.faces:
        first = face.rings[0] if face.rings else ()
        if shape.type == "MultiPoint":
            yield _words(_WKB["Point"]) + points[first[0]] if first else None
        elif shape.type == "MultiLineString":
            yield _words(_WKB["Line"], len(first)) + b"".join([points[n] for n in first]) if len(first) > 1 else None
        elif len(first) < 3:
            yield None
        else:
            rings = [(*ring, ring[0]) for ring in face.rings if len(ring) >= 3]
            closed = (len(ring).to_bytes(4, "little") + b"".join([points[n] for n in ring]) for ring in rings)
            yield _words(_WKB["Polygon"], len(rings)) + b"".join(closed)


def _is_finished(path: Path, layer: str, *, indexed: bool) -> bool:
    """GDAL adds a layer's index and the two triggers that count its rows as it closes the file, and hides a failure."""
    with closing(sqlite3.connect(path)) as file:
        query = "select sql from sqlite_master where type = 'trigger' and tbl_name = ?"
        triggers = [text for (text,) in file.execute(query, [layer])]
    counting = sum("gpkg_ogr_contents" in text for text in triggers)
    return counting >= 2 and (not indexed or len(triggers) > counting)


class _Layer:
    """The rows of one table, kept on disk until all have come."""

    def __init__(self, name: str, geometry_type: str | None, fields: dict[str, str], spool: IO[bytes]) -> None:
        self.name, self._geometry_type, self._fields, self._spool = name, geometry_type, fields, spool
        self._attributes = AttributeColumns()

    def add(self, rows: list[_Row]) -> None:
        for row in rows:
            self._attributes.see(row.attributes)
        pickle.dump(rows, self._spool)

    def write(self, path: Path, crs: str) -> None:
        for number, rows in enumerate(self._runs()):
            own = {
                name: (np.array([row.values[place] for row in rows], dtype), None)
                for place, (name, dtype) in enumerate(self._fields.items())
            }
            columns = own | self._attributes.columns([row.attributes for row in rows], ["fid", "geom", *own])
            pyogrio.raw.write(
                str(path),
                np.array([row.geometry for row in rows], object) if self._geometry_type else None,
                [values for values, _ in columns.values()],
                list(columns),
                field_mask=[missing for _, missing in columns.values()],
                layer=self.name,
                driver="GPKG",
                geometry_type=self._geometry_type,
                crs=crs if self._geometry_type else None,
                append=number > 0,
                # Older GDAL, and so older QGIS, warns of the newest version, which adds nothing that is used here.
                dataset_options=None if path.exists() else {"VERSION": "1.2"},
            )
            if rows and not _is_finished(path, self.name, indexed=self._geometry_type is not None):
                raise OutputError(f"cannot write {path.name}: its layer {self.name} is unfinished; is the disk full?")

    def _runs(self) -> Iterator[list[_Row]]:
        end, rows = self._spool.tell(), list[_Row]()
        self._spool.seek(0)
        while self._spool.tell() < end:
            rows += pickle.load(self._spool)
            if len(rows) >= ROWS_PER_WRITE or self._spool.tell() == end:
                yield rows
                rows = []
