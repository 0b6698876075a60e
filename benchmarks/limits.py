"""What it costs to refuse input that is just past a limit of docs/limits.md, where that is too large for the tests.

    python -m benchmarks.limits [NAME...]

Each case runs the real command, capped in memory and processor time, and must end with the message of its limit. The
limits on time are waited out, on a server of its own on the loopback address.
"""

import argparse
import gzip
import http.client
import io
import os
import sqlite3
import struct
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, repeat
from operator import methodcaller
from pathlib import Path

import numpy as np
import openpyxl
import psycopg
import pyogrio.raw
from ezdxf.filemanagement import new as new_drawing

from benchmarks.harness import Bench
from benchmarks.tiles import TOKEN, serving

MB = 1 << 20
CAP_MB, CAP_S = 2048, 60
POINT = struct.pack("<BI3d", 1, 1001, 85000, 447000, 1)
PROJECT = '{"type":"CityJSON","version":"2.0","transform":{"scale":[1,1,1],"translate":[85000,447000,0]},'
CITYGML = (
    '<CityModel xmlns="http://www.opengis.net/citygml/2.0" xmlns:b="http://www.opengis.net/citygml/building/2.0"'
    ' xmlns:gml="http://www.opengis.net/gml"><cityObjectMember><b:Building><b:lod2MultiSurface><gml:MultiSurface>'
)
POLYGON = (
    "<gml:surfaceMember><gml:Polygon><gml:exterior><gml:LinearRing><gml:posList>0 0 0 4 0 0 0 3 0 0 0 0</gml:posList>"
    "</gml:LinearRing></gml:exterior></gml:Polygon></gml:surfaceMember>"
)
FEATURE = '{"type":"Feature","properties":{%s},"geometry":{"type":"Point","coordinates":[85000,447000,1]}}\n'


@dataclass(frozen=True, slots=True)
class Case:
    """A file past one limit."""

    name: str
    what: str
    command: str
    make: Callable[[Path], object]
    message: str


def _times(text: str, count: int) -> Iterator[str]:
    return chain(repeat(text * 1000, count // 1000), [text * (count % 1000)])


def _filling(text: str, megabytes: int) -> Iterator[str]:
    return _times(text, megabytes * MB // len(text) + 1)


def _text(*parts: str | Iterable[str]) -> Callable[[Path], None]:
    def make(path: Path) -> None:
        with path.open("w") as file:
            file.writelines(chain.from_iterable([part] if isinstance(part, str) else part for part in parts))

    return make


def _members(path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for number in range(1_000_001):
            archive.writestr(f"{number}.png", b"")


def _unpacking(path: Path) -> None:
    rows = np.random.default_rng(0).integers(0, 10**6, (MB // 20, 3)).tolist()
    block = "".join(f"{x},{y},{z}\n" for x, y, z in rows).encode()
    path.write_bytes(gzip.compress(b"x,y,z\n") + gzip.compress(block, 1) * (512 * MB // len(block) + 1))


def _sheet_rows(path: Path) -> None:
    openpyxl.Workbook().save(empty := io.BytesIO())
    head = "".join(f'<c t="inlineStr"><is><t>{axis}</t></is></c>' for axis in "xyz")
    rows = (f'<row r="{n}"><c><v>{n}</v></c><c><v>2</v></c><c><v>3</v></c></row>' for n in range(2, 1_048_578))
    start = f'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData><row>{head}</row>'
    with zipfile.ZipFile(empty) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        for name in source.namelist():
            is_sheet = name.startswith("xl/worksheets/")
            book.writestr(name, f"{start}{''.join(rows)}</sheetData></worksheet>" if is_sheet else source.read(name))


def _layer(path: Path, wkb: bytes, kind: str, layer: str = "gp") -> None:
    options = {"layer_options": {"SPATIAL_INDEX": "NO"}, "geometry_type": kind, "crs": "EPSG:28992"}
    pyogrio.raw.write(path, np.array([wkb], object), [], [], layer=layer, **options)


def _points(count: int, fields: int) -> Callable[[Path], None]:
    def make(path: Path) -> None:
        _layer(path, POINT, "Point Z")
        with closing(sqlite3.connect(path)) as database, database:
            numbers = "with recursive n(i) as (values (2) union all select i + 1 from n where i < ?)"
            database.execute(
                f"{numbers} insert into gp (geom) select (select geom from gp where fid = 1) from n", [count]
            )
            for number in range(fields):
                database.execute(f"alter table gp add column c{number} integer")

    return make


def _shapefile(path: Path) -> None:
    _layer(path, POINT, "Point Z")
    path.with_suffix(".dbf").unlink()
    data, count = path.read_bytes(), 5_000_001
    record, words = data[100:], (len(data) - 100) // 2
    index = np.column_stack([50 + words * np.arange(count), np.full(count, words - 4)]).astype(">i4").tobytes()
    for target, body in ((path, record * count), (path.with_suffix(".shx"), index)):
        target.write_bytes(data[:24] + struct.pack(">i", 50 + len(body) // 2) + data[28:100] + body)


def _layers(path: Path) -> None:
    for number in range(501):
        _layer(path, POINT, "Point Z", f"gp{number}")


def _long_line(path: Path) -> None:
    corners = np.arange(3.0 * 10_000_002)
    _layer(path, struct.pack("<BII", 1, 1002, len(corners) // 3) + corners.tobytes(), "LineString Z")


def _block_references(path: Path) -> None:
    drawing = new_drawing()
    block = drawing.blocks.new("roof")
    for number in range(1000):
        block.add_line((number, 0, 5), (number, 1, 5))
        drawing.modelspace().add_blockref("roof", (0, 2 * number, 0))
    drawing.saveas(path)


def _terrain(head: str) -> Callable[[Path], None]:
    start = '"CityObjects":{"a":{"type":"TINRelief","geometry":[{"type":"CompositeSurface","lod":"1","boundaries":['
    return _text(head, start, _filling("[[0,1,2]],", 256), '[[0,1,2]]]}]}},"vertices":[[0,0,0],[1,0,0],[0,1,0]]}\n')


def _cases() -> list[Case]:
    line = _terrain(PROJECT + '"CityObjects":{},"vertices":[]}\n{"type":"CityJSONFeature",')
    closing_tags = "</gml:MultiSurface></b:lod2MultiSurface></b:Building></cityObjectMember></CityModel>"
    member = _text(CITYGML, _filling(POLYGON, 256), closing_tags)
    sparse = _text(FEATURE % f'"p{n // 100 % 1000}":1' for n in range(100_001))
    edges = _text('{"type":"LineString","coordinates":[', _times("[85000.5,447000.5,1.5],", 10_000_001), "[1,2,3]]}")
    rows = _text("x,y,z\n", _times("85000.125,447000.125,1.125\n", 10_000_001))
    return [
        Case("members.zip", "1,000,001 members of a zip archive", "import", _members, "1,000,000 members"),
        Case("object.json", "a CityJSON object of 256 MB", "import", _terrain(PROJECT), "larger than 256 MB"),
        Case("line.jsonl", "a CityJSONSeq line of 256 MB", "import", line, "larger than 256 MB"),
        Case("member.gml", "a CityGML member of 256 MB", "import", member, "larger than 256 MB"),
        Case("large.csv.gz", "a table that unpacks to over 512 MB", "add", _unpacking, "more than 512 MB"),
        Case("rows.csv", "10,000,001 rows", "add", rows, "10,000,000 rows"),
        Case("rows.xlsx", "1,048,577 rows of a sheet", "add", _sheet_rows, "1,048,576 rows"),
        Case("edges.geojson", "10,000,001 edges, GeoJSON", "add", edges, "10,000,000 line segments"),
        Case("edges.gpkg", "10,000,001 edges, GeoPackage", "add", _long_line, "10,000,000 line segments"),
        Case(
            "features.geojson",
            "5,000,001 features, GeoJSON",
            "add",
            _text(_times(FEATURE % "", 5_000_001)),
            "5,000,000",
        ),
        Case("features.gpkg", "5,000,001 features, GeoPackage", "add", _points(5_000_001, 0), "5,000,000 features"),
        Case("features.shp", "5,000,001 features, Shapefile", "add", _shapefile, "5,000,000 features"),
        Case("values.geojson", "100,001,000 values, GeoJSON", "add", sparse, "100,000,000 values"),
        Case("values.gpkg", "100,001,000 values, GeoPackage", "add", _points(100_001, 1000), "100,000,000 values"),
        Case("layers.gpkg", "501 layers", "add", _layers, "500 layers"),
        Case("blocks.dxf", "1,001,000 entities drawn by blocks", "add", _block_references, "draw too much"),
    ]


def _refusal(bench: Bench, what: str, message: str, *arguments: str | Path) -> bool:
    capped = ["sh", "-c", f'ulimit -d {CAP_MB * 1024} && ulimit -t {CAP_S} && exec "$@"', "sh"]
    cost, status, said = bench.attempt([*capped, sys.executable, "-m", "citydb", "--db", bench.url, *arguments])
    held = status == 1 and message in said and "Traceback" not in said
    verdict = "" if held else f" NOT REFUSED AS STATED, status {status}: {said[-200:]!r}"
    print(f"| {what} | {cost.wall_s:.1f} | {cost.client_s:.1f} | {cost.resident_mb:.0f} |{verdict}", flush=True)
    return held


def _file_refusal(bench: Bench, case: Case) -> bool:
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        case.make(path := Path(folder) / case.name)
        return _refusal(bench, case.what, case.message, case.command, path)


def _answer(port: int, what: str, status: int, ask: Callable[[http.client.HTTPConnection], None]) -> bool:
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=2 * CAP_S)) as connection:
        start = time.perf_counter()
        ask(connection)
        found = connection.getresponse().status
    verdict = "" if found == status else f" NOT REFUSED AS STATED, status {found}"
    print(f"| {what} | {time.perf_counter() - start:.1f} | | |{verdict}", flush=True)
    return found == status


def _http_refusals(bench: Bench) -> Iterator[bool]:
    token = {"Authorization": f"Bearer {TOKEN}"}

    def post(body: Iterable[bytes], **headers: str) -> Callable[[http.client.HTTPConnection], None]:
        return lambda connection: connection.request("POST", "/measurements", body, token | headers)

    with serving(bench) as port:
        yield _answer(port, "a body of over 128 MB, of no stated length", 413, post([*repeat(bytes(MB), 128), b"1"]))
        yield _answer(port, "a body that pauses", 408, post([b"x,y,z\n"], **{"Content-Length": "100"}))
        with psycopg.connect(bench.url) as blocker:
            blocker.execute("lock table v3d.entity")
            ask = methodcaller("request", "GET", "/collections/buildings/items")
            yield _answer(port, "a query over HTTP that waits for a lock", 504, ask)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only these: a case's file name, `where` or `http`")
    names = parser.parse_args().names
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory(prefix="citydb-benchmark-") as folder:
        bench = Bench(Path(folder))
        try:
            bench.new_project()
            print("| input | wall s | CPU s | RSS MB |\n" + "|---" * 4 + "|")
            held = [_file_refusal(bench, case) for case in _cases() if case.name in names or not names]
            if "where" in names or not names:
                endless = "(select pg_sleep(600)) is null"
                held.append(_refusal(bench, "a `--where` that sleeps", "may run for 60 s", "query", "--where", endless))
            if "http" in names or not names:
                held += _http_refusals(bench)
        finally:
            bench.cluster.stop()
    sys.exit(0 if all(held) else "some input was not refused as docs/limits.md states")


if __name__ == "__main__":
    main()
