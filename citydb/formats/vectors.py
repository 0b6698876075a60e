"""Opening GIS files: GeoJSON, GeoPackage, Shapefile (also zipped) and GML.

GDAL picks a driver by a file's name and first bytes, and some drivers follow what a file says to other files and
hosts. So it never sees a user's file. It gets a copy, under a name of ours in an empty folder, whose first bytes fit
only the driver that we mean, and from which whatever points elsewhere has been removed.
"""

import math
import re
import shutil
import sqlite3
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import shapely
from lxml import etree

from citydb.errors import InputError, LimitError
from citydb.formats.cells import Notation, shown
from citydb.formats.columns import is_identifier
from citydb.formats.geojson import read_geojson
from citydb.formats.kinds import MAX_FILE_BYTES, SHAPEFILE_MAGIC, Kind, inspected
from citydb.formats.layers import MAX_FEATURES, VectorLayer, check_layer_size, choose_layers
from citydb.formats.text import check_encoding, open_text
from citydb.formats.zips import open_member

__all__ = ["VECTOR_KINDS", "VectorLayer", "read_layers"]

VECTOR_KINDS = frozenset({Kind.JSON, Kind.GEOPACKAGE, Kind.SHAPEFILE, Kind.ZIP, Kind.XML})
MAX_LAYERS = 500

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_GML = "http://www.opengis.net/gml"
_GML_OPTIONS = {"DOWNLOAD_SCHEMA": "NO", "WRITE_GFS": "YES", "EXPOSE_GML_ID": "YES", "USE_SCHEMA_IMPORT": "NO"}
_SNIFFED_BYTES = 16_384
"""More than any of GDAL's drivers reads to recognise a file."""


@dataclass(frozen=True, slots=True)
class _Copy:
    """A file that is safe to hand to GDAL."""

    path: Path
    name: str | None = None
    """Of its one layer, where GDAL would name that after the copy."""
    tables: frozenset[str] | None = None
    """The only layers that may be read."""
    crs: str | None = None
    """As the file spells it, in case GDAL does not know that spelling."""
    options: dict[str, str] = field(default_factory=dict)


def read_layers(
    path: Path, *, name: str | None = None, layers: Sequence[str] = (), encoding: str | None = None
) -> list[VectorLayer]:
    """The layers with geometry, or those named. `name` is what messages call the file."""
    name = name or path.name
    with inspected(path, name) as (path, kind):
        if kind is Kind.JSON:
            layer = read_geojson(open_text(path, name, encoding))
            choose_layers([layer.name], layers, name)
            return [layer]
        if kind not in VECTOR_KINDS:
            raise InputError(f"{name} is not GeoJSON, a GeoPackage, a Shapefile or GML")
        with tempfile.TemporaryDirectory(prefix="citydb-") as scratch:
            copiers = {Kind.GEOPACKAGE: _geopackage, Kind.SHAPEFILE: _shapefile, Kind.ZIP: _zipped, Kind.XML: _gml}
            copies = list(copiers[kind](path, name, Path(scratch)))
            shapefile_encoding = check_encoding(encoding) if encoding and copies[0].name else None
            return _read_copies(copies, name, layers, shapefile_encoding)


def _geopackage(path: Path, name: str, scratch: Path) -> Iterator[_Copy]:
    target = Path(shutil.copyfile(path, scratch / "layers.gpkg"))
    if (journal := path.with_name(path.name + "-wal")).is_file():  # the latest edits of a GIS that still has it open
        shutil.copyfile(journal, scratch / "layers.gpkg-wal")
    try:
        with closing(sqlite3.connect(target)) as database:
            database.execute("PRAGMA trusted_schema = OFF")
            listed = database.execute("SELECT name, type, rootpage FROM sqlite_master").fetchall()
            # GDAL would stop at a broken page, and give the features before it as if they were all.
            (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
    except (sqlite3.Error, UnicodeDecodeError) as error:
        verdict = str(error)
    if verdict != "ok":
        raise InputError(f"{name} is a damaged GeoPackage: {verdict.splitlines()[-1]}")
    # A view can run for ever, and a virtual table can open other files; only stored tables have a root page.
    stored = frozenset(str(title) for title, kind, page in listed if kind == "table" and page)
    computed = [str(title).lower() for title, kind, page in listed if kind in ("table", "view") and not page]
    if "gpkg_contents" not in stored or any(
        title.startswith("gpkg_") and "reference" not in title for title in computed
    ):
        raise InputError(f"{name} is an SQLite database, but not a GeoPackage")
    yield _Copy(target, tables=stored)


def _shapefile(path: Path, name: str, scratch: Path) -> Iterator[_Copy]:
    parts = {each.suffix.lower(): each for each in path.parent.iterdir() if each.stem == path.stem and each.is_file()}
    for suffix, part in (parts | {".shp": path}).items():
        if suffix in _SHAPEFILE_PARTS:
            if part.stat().st_size > MAX_FILE_BYTES:
                raise LimitError(f"{part.name} is larger than {MAX_FILE_BYTES >> 20:,} MB; split it")
            shutil.copyfile(part, scratch / f"layer{suffix}")
    yield _checked_shapefile(scratch / "layer.shp", PurePosixPath(name).stem, name)


def _zipped(path: Path, name: str, scratch: Path) -> Iterator[_Copy]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = {PurePosixPath(m.filename): m for m in archive.infolist() if "__MACOSX" not in m.filename}
            members = {place: m for place, m in members.items() if place.suffix.lower() in _SHAPEFILE_PARTS}
            stems = sorted({place.with_suffix("") for place in members if place.suffix.lower() == ".shp"})
            if not stems:
                raise InputError(f"{name} is a zip archive without a Shapefile; unpack it and add the files in it")
            if sum(member.file_size for member in members.values()) > MAX_FILE_BYTES or len(stems) > MAX_LAYERS:
                raise LimitError(f"{name} unpacks to more than {MAX_FILE_BYTES >> 20:,} MB or {MAX_LAYERS} layers")
            numbers = {stem: number for number, stem in enumerate(stems)}
            for place, member in members.items():
                if (number := numbers.get(place.with_suffix(""))) is not None:
                    with (
                        open_member(archive, member) as packed,
                        (scratch / f"{number}{place.suffix.lower()}").open("wb") as out,
                    ):
                        shutil.copyfileobj(packed, out)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"{name} cannot be unpacked: {error}") from None
    for stem, number in numbers.items():
        yield _checked_shapefile(scratch / f"{number}.shp", stem.name, name)


def _checked_shapefile(path: Path, layer: str, name: str) -> _Copy:
    with path.open("rb") as file:
        if file.read(4) != SHAPEFILE_MAGIC:
            raise InputError(f"{name}: {shown(layer + '.shp')} is not a Shapefile")
    if not path.with_suffix(".shx").exists():
        raise InputError(f"{name}: a Shapefile needs its .shx, .dbf and .prj files beside it; to upload them, zip them")
    return _Copy(path, name=layer)


def _gml(path: Path, name: str, scratch: Path) -> Iterator[_Copy]:
    """Copy the members under a root of our own, without the schema locations, comments and entities."""
    target, crs, depth, geometries = scratch / "layers.gml", None, 0, False
    with path.open("rb") as file, target.open("wb") as out:
        out.write(f'<gml:FeatureCollection xmlns:gml="{_GML}">'.encode() + b" " * _SNIFFED_BYTES)
        events = etree.iterparse(
            file, ("start", "end"), remove_comments=True, remove_pis=True, resolve_entities=False, no_network=True
        )
        try:
            for event, element in events:
                if event == "start":
                    depth += 1
                    if depth == 1:
                        _check_root(element, name)
                    crs = crs or element.get("srsName")
                    geometries = geometries or element.tag.startswith("{" + _GML)
                    continue
                depth -= 1
                if depth == 1:
                    for box in element.findall(".//{*}boundedBy"):  # GDAL would make fields of a feature's own box
                        box.getparent().remove(box)
                    out.write(etree.tostring(element, encoding="utf-8", with_tail=False) + b"\n")
                    element.clear()
                    while element.getprevious() is not None:
                        del element.getparent()[0]
        except etree.XMLSyntaxError as error:
            raise InputError(f"{name} is not well-formed XML: {error.msg}") from None
        out.write(b"</gml:FeatureCollection>")
    if not geometries:
        raise InputError(f"{name} is XML, but not GML")
    yield _Copy(target, crs=crs, options=_GML_OPTIONS)


def _check_root(root: Any, name: str) -> None:
    if root.getroottree().docinfo.doctype:
        raise InputError(f"{name} has a DOCTYPE, which GML does not use and citydb does not read")
    if root.tag.rpartition("}")[2] == "CityModel":
        raise InputError(f"{name} is a finished CityGML model, not measurements; load it with `citydb import`")


def _read_copies(copies: Sequence[_Copy], name: str, wanted: Sequence[str], encoding: str | None) -> list[VectorLayer]:
    import pyogrio  # GDAL takes a while to load, and GeoJSON does without it

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL's remarks on conformance, which name the copy
            found: list[tuple[str, str, _Copy]] = []
            for each in copies:
                if each.options:
                    pyogrio.read_info(each.path, layer=0, **each.options)
                    _untype(each.path.with_suffix(".gfs"))
                found += [(each.name or own, own, each) for own, shape in pyogrio.list_layers(each.path) if shape]
            if len(found) > MAX_LAYERS:
                raise LimitError(f"{name} has more than {MAX_LAYERS} layers")
            chosen = choose_layers([title for title, _, _ in found], wanted, name)
            return [_read_layer(each, own, title, name, encoding) for title, own, each in found if title in chosen]
    except UnicodeDecodeError:
        raise InputError(f"{name} has text in an encoding that it does not declare; name it with --encoding") from None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # on a damaged file pyogrio raises nearly anything, even an UnboundLocalError
        cause = str(error).partition(";")[0].replace(str(copies[0].path), name).replace(f"{copies[0].path.parent}/", "")
        raise InputError(f"{name} holds no features that can be read: {cause}") from None


def _untype(schema: Path) -> None:
    """Make text of every field in the schema that GDAL guessed for a GML file, or it would read the id 007 as 7."""
    if schema.exists():
        guessed = re.sub(rb"<(Width|Precision|Subtype)>\w*</\1>", b"", schema.read_bytes())
        schema.write_bytes(re.sub(rb"<Type>(?:Integer|Integer64|Real)</Type>", b"<Type>String</Type>", guessed))


def _read_layer(file: _Copy, own: str, title: str, name: str, encoding: str | None) -> VectorLayer:
    import pyogrio.raw

    if file.tables is not None and own not in file.tables:
        note = f"{name}: layer {shown(title)} is a view, and is passed over; export it as a table"
        return VectorLayer(title, None, np.empty(0, dtype=object), (), {}, notes=(note,))
    place = f"{name}: layer {shown(title)}"
    info = pyogrio.read_info(file.path, layer=own, encoding=encoding, force_feature_count=True, **file.options)
    check_layer_size(info["features"], len(info["fields"]), place)
    meta, fids, wkb, values = pyogrio.raw.read(
        file.path,
        layer=own,
        encoding=encoding,
        max_features=MAX_FEATURES + 1,
        return_fids=True,
        datetime_as_string=True,
        **file.options,
    )
    check_layer_size(len(fids), len(values), place)  # the number that a file states may be wrong
    geometries = shapely.from_wkb(wkb, on_invalid="fix")
    numbers = fids.tolist() if file.tables is not None else range(1, len(fids) + 1)
    fields = {
        str(key): _json_values(column, dtype)
        for key, column, dtype in zip(meta["fields"], values, meta["dtypes"], strict=True)
        if not (file.options and key in ("gml_id", "fid"))
    }
    if file.options:
        typed = Notation().attribute
        fields = {
            key: column if is_identifier(key) else [typed(v) if isinstance(v, str) else v for v in column]
            for key, column in fields.items()
        }
    missing = np.flatnonzero(shapely.is_missing(geometries))
    faults = tuple(f"{name} layer {shown(title)} feature {numbers[i]}: it has no geometry" for i in missing)
    crs = meta["crs"] or file.crs
    undefined = crs and ("Undefined" in crs[:40] or crs.startswith(("LOCAL_CS", "ENGCRS")))
    return VectorLayer(title, None if undefined else crs, geometries, numbers, fields, faults)


def _json_values(column: Any, declared: str) -> list[Any]:
    values: list[Any] = column.tolist()
    if column.dtype.kind == "f":  # integers and truth values arrive as floats when one of them is null
        restore = bool if declared == "bool" else int if str(declared).startswith("int") else float
        values = column.astype(str).astype(float).tolist() if column.dtype.itemsize == 4 else values
        return [restore(value) if math.isfinite(value) else None for value in values]
    if column.dtype.kind == "O":
        return [v.tolist() if isinstance(v, np.ndarray) else None if isinstance(v, bytes) else v for v in values]
    return values
