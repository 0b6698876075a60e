"""The formats of finished models: which reader a file's content asks for, and which writer a name does."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from citydb.errors import OutputError
from citydb.formats.streams import Chunk, EmptyModelError, Source, Writer

MODEL_SUFFIXES = (".json", ".jsonl", ".cityjson", ".cityjsonl", ".ndjson", ".gml", ".xml", ".citygml")
"""The files in a folder or an archive that are tried."""


@dataclass(frozen=True, slots=True)
class Format:
    """An export format."""

    name: str
    writer_name: str
    """Its module under `citydb.formats` and its function, to be loaded only if it is used. CityJSON has none
    here, as it is written in two steps that share the work between processes."""
    takes_degrees: bool = False

    @property
    def writer(self) -> Writer:
        module, _, function = self.writer_name.partition(":")
        writer: Writer = getattr(import_module(f"citydb.formats.{module}"), function)
        return writer


CITYJSON = Format("CityJSON", "", takes_degrees=True)
CITYJSONSEQ = Format("CityJSONSeq", "", takes_degrees=True)
GLB = Format("GLB", "glb:write_glb")
GEOPACKAGE = Format("GeoPackage", "geopackage:write_geopackage")
_CITYGML = Format("CityGML", "citygml.writer:write_citygml", takes_degrees=True)
_BY_SUFFIX = {
    ".json": CITYJSON,
    ".cityjson": CITYJSON,
    ".jsonl": CITYJSONSEQ,
    ".gml": _CITYGML,
    ".xml": _CITYGML,
    ".citygml": _CITYGML,
    ".glb": GLB,
    ".obj": Format("OBJ", "obj:write_obj"),
    ".dxf": Format("DXF", "dxf_model:write_dxf"),
    ".gpkg": GEOPACKAGE,
}

_OTHER_FILES = {
    b"glTF": "a GLB",
    b"SQLite format 3": "a GeoPackage",
    b"LASF": "a point cloud",
    b"%PDF": "a PDF",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"Rar!": "a RAR archive; unpack it first",
    b"BZh": "a bzip2 archive; unpack it first",
    b"\xfd7zXZ": "an xz archive; unpack it first",
}


def format_of(path: Path) -> Format:
    """The format that a file of this name is written in."""
    if path.suffix.lower() not in _BY_SUFFIX:
        raise OutputError(
            f"the name {path.name} does not tell the format: end it in .city.json, .city.jsonl, .gml, .glb, .obj,"
            " .dxf or .gpkg, or name it DIR/tileset.json"
        )
    return _BY_SUFFIX[path.suffix.lower()]


def read_model(source: Source) -> Iterator[Chunk]:
    """The features of a CityJSON, CityJSONSeq or CityGML file, whatever it is called."""
    with source.open() as file:
        head = file.read(4096)
    first = head.lstrip(b"\xef\xbb\xbf\xff\xfe\x00\x1e \t\r\n")[:1]
    if first == b"<":
        from citydb.formats.citygml.reader import read_citygml

        return read_citygml(source)
    if first in (b"{", b"[", b""):
        from citydb.formats.cityjson.reader import read_cityjson

        return read_cityjson(source)
    found = next((f"it is {kind}" for magic, kind in _OTHER_FILES.items() if head.startswith(magic)), None)
    found = found or f"it begins with {head[:40].decode(errors='replace')!r}; measurements go in with: citydb add"
    raise EmptyModelError(f"{source.name} is neither CityJSON nor CityGML: {found}")
