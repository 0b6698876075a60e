"""Input past the limits of docs/limits.md, at its true size, is refused within a cap on memory and processor time."""

import gzip
import io
import json
import re
import resource
import signal
import sqlite3
import struct
import sys
import zipfile
import zlib
from contextlib import closing, contextmanager
from pathlib import Path

import ezdxf
import numpy as np
import pyogrio.raw
import pytest
import rasterio

from citydb.errors import InputError
from citydb.formats.backup_file import MANIFEST, reading_backup
from citydb.formats.cameras import read_document
from citydb.formats.csg_json import read_drawing
from citydb.formats.frames import open_frame
from citydb.formats.kinds import Kind
from citydb.formats.measurements import read_survey
from citydb.formats.point_clouds import open_cloud
from citydb.formats.pose_documents import poses_of
from citydb.formats.pose_table import read_pose_table
from citydb.formats.rasters import open_rasters
from citydb.store.selection import Selection
from tests.citygml.test_citygml_reading import building, document, nest
from tests.clouds import write_cloud
from tests.exchange.documents import Model
from tests.model_files import read_file

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")

MB = 1 << 20
CAP_BYTES, CAP_S = 400 * MB, 10
"""More memory than the process has already; and processor time, which a busy machine does not stretch."""


@contextmanager
def capped():
    def too_long(*_):
        pytest.fail(f"it took more than {CAP_S} s")

    before, handler = resource.getrlimit(resource.RLIMIT_DATA), signal.signal(signal.SIGPROF, too_long)
    used = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_DATA, (used + CAP_BYTES, before[1]))
    signal.setitimer(signal.ITIMER_PROF, CAP_S)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_DATA, before)


def text(content):
    return lambda path: path.write_text(content())


def sparse(head, size):
    def make(path):
        with path.open("wb") as file:
            file.write(head)
            file.truncate(size)

    return make


def swollen(head):
    """A gzip file of 0.1 MB that unpacks to 100."""
    return lambda path: path.write_bytes(gzip.compress(head) + gzip.compress(b" " * MB) * 100)


def zipped(name, content, *others, method=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method) as archive:
        for each in (name, *others):
            archive.writestr(each, content)
    return file.getvalue()


def claiming(name, size):
    """A zip archive whose directory gives its member this size."""

    def make(path):
        data = bytearray(zipped(name, "x"))
        struct.pack_into("<I", data, data.index(b"PK\x01\x02") + 24, size)
        path.write_bytes(data)

    return make


def crowded(count):
    """A zip archive whose directory has this many entries, although it says that it has one."""

    def make(path):
        data = zipped("a", "")
        start, end = data.index(b"PK\x01\x02"), data.index(b"PK\x05\x06")
        directory, record = data[start:end] * count, bytearray(data[end:])
        struct.pack_into("<I", record, 12, len(directory))
        path.write_bytes(data[:start] + directory + record)

    return make


def packed(*arguments, **options):
    return lambda path: path.write_bytes(zipped(*arguments, **options))


def small_bombs(path):
    """Each member claims less than may come from nothing."""
    data = bytearray(zipped("a.json", "x", *(f"{n}.json" for n in range(100))))
    for entry in re.finditer(b"PK\x01\x02", bytes(data)):
        struct.pack_into("<I", data, entry.start() + 24, 15 * MB)
    path.write_bytes(data)


def backup_of(tables, size):
    def make(path):
        system = {"srid": 1, "auth_name": None, "auth_srid": None, "srtext": None, "proj4text": None}
        manifest = {"format": "0001", "made_at": "2020-01-01T00:00Z", "crs": "", "system": system, "sequences": {}}
        claiming("tables/0", size)(path)
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr(
                MANIFEST, json.dumps(manifest | {"tables": [{"name": "t", "columns": {"c": ""}}] * tables})
            )

    return make


def geopackage(features, fields):
    """It has one point, and states that it has this many."""

    def make(path):
        wkb = np.array([struct.pack("<BI3d", 1, 1001, 1, 2, 3)], object)
        columns = [np.zeros(1, int)] * fields, [f"c{n}" for n in range(fields)]
        pyogrio.raw.write(path, wkb, *columns, layer="gp", geometry_type="Point Z", crs="EPSG:28992")
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("update gpkg_ogr_contents set feature_count = ?", [features])

    return make


def tiff(width, height, count=1, **options):
    def make(path):
        place = {"transform": rasterio.Affine(1, 0, 85000, 0, -1, 447000), "sparse_ok": True, "bigtiff": "yes"}
        layout = options or {"tiled": True, "blockxsize": 4096, "blockysize": 4096}
        rasterio.open(path, "w", "GTiff", width, height, count, dtype="uint16", **place, **layout).close()

    return make


def huge_png(path):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    head = b"IHDR" + struct.pack(">IIBBBBB", 200_001, 200_001, 8, 2, 0, 0, 0)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + chunk(head) + chunk(b"IDAT" + zlib.compress(b"\0")) + chunk(b"IEND"))


def huge_cloud(path):
    write_cloud(path, np.ones((1, 3)), version="1.4")
    data = bytearray(path.read_bytes())
    struct.pack_into("<Q", data, 247, 4_000_000_001)  # the count of LAS 1.4
    path.write_bytes(data)


def block_array(path):
    drawing = ezdxf.new()
    drawing.blocks.new("edge").add_line((0, 0, 5), (1, 0, 5))
    drawing.modelspace().add_blockref("edge", (0, 0, 0)).grid((30_000, 30_000), (2, 2))
    drawing.saveas(path)


def nested_blocks(depth, copies, corners=2):
    def make(path):
        drawing = ezdxf.new()
        drawing.blocks.new("b1").add_lwpolyline([(n, 0) for n in range(corners)], dxfattribs={"elevation": 5})
        for level in range(1, depth + 1):
            holder = drawing.blocks.new(f"b{level + 1}") if level < depth else drawing.modelspace()
            for _ in range(copies):
                holder.add_blockref(f"b{level}", (0, 0, 0))
        drawing.saveas(path)

    return make


def deep_surfaces():
    return document(building(nest("bldg:lod2MultiSurface" + "/gml:CompositeSurface/gml:surfaceMember" * 66)))


def deep_parts(path):
    model = Model()
    for n in range(2000):
        model.add(str(n), "BuildingPart", parents=[str(n - 1)] if n else [])
    model.save(path)


def doubling_links():
    surfaces = "".join(
        nest(
            f'gml:surfaceMember/gml:CompositeSurface gml:id="c{n}"', f'<gml:surfaceMember xlink:href="#c{n + 1}"/>' * 2
        )
        for n in range(25)
    )
    last = 'gml:surfaceMember/gml:Polygon gml:id="c25"/gml:exterior/gml:LinearRing/gml:posList'
    ring = " ".join(f"{n} {n * n} 0" for n in range(100))
    return document(building(nest("bldg:lod2MultiSurface/gml:MultiSurface", surfaces + nest(last, ring))))


def point(**properties):
    return json.dumps(
        {"type": "Feature", "properties": properties, "geometry": {"type": "Point", "coordinates": [1] * 3}}
    )


def tree(node):
    return json.dumps({"id": "a", "at": [85000, 447000, 0], "tree": node})


CUBE = {"type": "box", "length": 1, "width": 1, "height": 1}


def survey(path):
    found = read_survey(path)
    return [*found.faults, *(unit.fault for unit in found.units)]


def model(path):
    return read_file(path).failures


def backup(path):
    with reading_backup(path):
        pass


def trees(path):
    return read_drawing(path).faults


def heights(path):
    with open_rasters([path]):
        pass


def photo(path):
    open_frame(path, path.name)


def poses(path):
    read_pose_table(path, path, Kind.TEXT)


CASES = {
    "large.csv": (survey, sparse(b"x,y,z\n", 513 * MB), "more than 512 MB"),
    "swollen.csv.gz": (survey, swollen(b"x,y,z\n"), "200 times its size"),
    "rows.csv": (survey, text(lambda: "x,y,z\n" + "1,2,3\n" * 10_000_001), "10,000,000 rows"),
    "line.csv": (survey, text(lambda: "x,y,z\n" + "1" * 20 * MB), "100,000 characters"),
    "columns.csv": (survey, text(lambda: "x,y,z\n" + "1," * 1025), "1,024 columns"),
    "titles.csv": (survey, text(lambda: "title\n" * 100 + "x,y,z\n1,2,3\n"), "no header"),
    "id.csv": (survey, text(lambda: f"unit,x,y,z\n{'a' * 201},1,2,3\n"), "200 letters"),
    "unit.csv": (survey, text(lambda: "unit,x,y,z\n" + "a,1,2,3\n" * 10_001), "the limit is 10,000"),
    "large.xlsx": (survey, claiming("xl/sharedStrings.xml", 1025 * MB), "more than 1,024 MB"),
    "swollen.xlsx": (survey, claiming("xl/sharedStrings.xml", 900 * MB), "200 times its size"),
    "large.shp.zip": (survey, claiming("a.shp", 513 * MB), "more than 512 MB"),
    "rows.xlsx": (
        survey,
        lambda path: path.write_bytes(zipped("xl/worksheets/sheet1.xml", "<row></row>" * 1_048_577)),
        "1,048,576 rows",
    ),
    "bzip2.xlsx": (survey, packed("xl/workbook.xml", "", method=zipfile.ZIP_BZIP2), "another method"),
    "members.xlsx": (survey, crowded(100_001), "100,000 members"),
    "layers.shp.zip": (survey, packed("a.shp", "", *(f"{n}.shp" for n in range(500))), "500 layers"),
    "properties.geojson": (survey, text(lambda: point(**dict.fromkeys(map(str, range(1025)), 1))), "1,024 prop"),
    "values.geojson": (
        survey,
        text(lambda: point(**dict.fromkeys(map(str, range(1000)), 1)) + point() * 100_000),
        "100,000,000 values",
    ),
    "features.gpkg": (survey, geopackage(5_000_001, 0), "5,000,000 features"),
    "properties.gpkg": (survey, geopackage(1, 1025), "1,024 properties"),
    "values.gpkg": (survey, geopackage(1_000_001, 100), "100,000,000 values"),
    "deep.geojson": (survey, text(lambda: point(a=json.loads("[" * 40 + "]" * 40))), "more than 32 deep"),
    "large.dxf": (survey, sparse(b"0\nSECTION\n", 257 * MB), "larger than 256 MB"),
    "array.dxf": (survey, block_array, "draw too much"),
    "deep.dxf": (survey, nested_blocks(9, 1), "nest over 8 deep"),
    "blocks.dxf": (survey, nested_blocks(6, 10), "draw too much"),
    "edges.dxf": (survey, nested_blocks(4, 10, 1002), "10,000,000 line segments"),
    "members.zip": (model, crowded(1_000_001), "1,000,000 members"),
    "swollen.zip": (model, small_bombs, "200 times its size"),
    "members.backup": (backup, crowded(100_001), "100,000 members"),
    "tables.backup": (backup, backup_of(1001, 1), "at most 1000"),
    "swollen.backup": (backup, backup_of(1, 256 * MB + 1), "over 200 times"),
    "surfaces.gml": (model, text(deep_surfaces), "more than 64 deep"),
    "entities.gml": (model, text(lambda: document(head="<!DOCTYPE a [" + "<!ENTITY a 'b'>" * 9999 + "]>")), "DOCTYPE"),
    "swollen.json.gz": (model, swollen(b'{"type": "CityJSON",'), "200 times its size"),
    "deep.json": (model, text(lambda: '{"metadata":' + "[" * 10 * MB), "nested too deeply"),
    "parts.json": (model, deep_parts, "more than 32 deep"),
    "nested.zip": (model, lambda path: path.write_bytes(zipped("b.zip", zipped("c.zip", "x"))), "more than 2 deep"),
    "deep.gml": (model, text(lambda: document(building("<x:a>" * MB))), "256 levels"),
    "text.gml": (model, text(lambda: document(building(nest("x:a", "1 " * 6 * MB)))), "10 MB in one text"),
    "links.gml": (model, text(doubling_links), "xlinks expand"),
    "large.csg": (trees, sparse(b"[", 101 * MB), "larger than 100 MB"),
    "deep.csg": (trees, text(lambda: '{"of":[' * MB), "32 levels"),
    "nodes.csg": (trees, text(lambda: tree({"type": "union", "of": [CUBE] * 5000})), "5,000 nodes"),
    "corners.csg": (
        trees,
        text(lambda: tree({"type": "union", "of": [{"type": "cylinder", "radius": 5, "height": 1}] * 1000})),
        "50,000 corners",
    ),
    "cells.tif": (heights, tiff(100_001, 100_001), "10,000,000,000 cells"),
    "wide.tif": (heights, tiff(500_001, 2), "500,000 each way"),
    "strip.tif": (heights, tiff(12_000, 12_000, blockysize=12_000, compress="lzw"), "save it tiled"),
    "count.las": (open_cloud, huge_cloud, "the limit is 4,000,000,000"),
    "photo.png": (photo, huge_png, "200,000 pixels"),
    "bands.tif": (photo, tiff(10, 10, 17), "16 bands"),
    "block.tif": (photo, tiff(14_000, 14_000, 3, blockysize=14_000, compress="lzw"), "save it tiled"),
    "poses.csv": (poses, text(lambda: "a.jpg,1,2,3,0,0,0\n" * 201_000), "200,000 rows"),
    "deep.yaml": (read_document, text(lambda: "- " * 100_000 + "a"), "nested too deeply"),
    "filter.txt": (lambda path: Selection(where=path.read_text()), text(lambda: "1" * 100_001), "100,000 characters"),
}


@pytest.mark.parametrize("name", CASES)
def test_input_past_a_limit_is_refused_or_fails_alone(tmp_path, name):
    read, make, message = CASES[name]
    make(path := tmp_path / name)
    with capped():
        try:
            said = read(path)
        except InputError as error:
            said = error
    path.unlink()
    assert message in str(said)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("line.csv", text(lambda: "x,y,z\n" + "1,2,3".ljust(100_000) + "\n")),
        ("properties.geojson", text(lambda: point(code="GP", **dict.fromkeys(map(str, range(1023)), 1)))),
        ("deep.dxf", nested_blocks(8, 1)),
    ],
)
def test_input_at_a_limit_is_read(tmp_path, name, make):
    make(path := tmp_path / name)
    assert survey(path) == []


def test_aliases_of_yaml_are_never_spelled_out(tmp_path):
    levels = "".join(f"l{n + 1}: &l{n + 1} [{', '.join([f'*l{n}'] * 9)}]\n" for n in range(12))
    feature = "features: [{properties: {filename: a, camera: *l12, xyz: *l12}}]\nworld_crs: x\n"
    (path := tmp_path / "a.yaml").write_text(f"l0: &l0 x\n{levels}{feature}")
    with capped():
        assert poses_of(read_document(path), path.name).faults == ["a.yaml feature 1: xyz must be three numbers"]


def test_the_cap_on_memory_holds():
    with capped(), pytest.raises(MemoryError):
        bytearray(2 * CAP_BYTES)
