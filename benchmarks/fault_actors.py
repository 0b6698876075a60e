"""The operators and readers of `benchmarks.faults`. Each is a process, and writes what it did and saw in one journal.

Every delivery has a number, and moves and raises its roofs by it. So each point is in one delivery only, and the height
of a building tells which delivery it shows.
"""

import http.client
import json
import os
import random
import struct
import time
from collections.abc import Container, Iterator
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import urljoin

import click
import psycopg

from citydb.errors import UnavailableError

EAST, NORTH, SRID = 84_000, 447_000, 7415
BUILDINGS = {f"house{n}": 1 for n in range(5)} | {f"hall{n}": 2 for n in range(3)}
"""With their numbers of parts, each a gable roof of 10 by 8 m with eaves at 5 m."""
WAYS = ("add", "add", "add --queue", "post", "post --queue", "ground --queue", "lines --queue", "sql")
TOKEN = "faults"
PATIENCE_S = 120
PAUSE_S = 0.05

Point = tuple[str, str, str, float, float, float]
"""Its unit, building, code, x, y and z."""

WHOLE = """select b.id, b.height, b.volume, count(f.fid), coalesce(sum(f.area) filter (where f.kind = 'roof'), 0)
    from city.building b left join city.face f on f.building_id = b.id where b.id = any(%s) group by 1, 2, 3"""


class AwayError(Exception):
    """The server or the database cannot be reached, as is to be expected."""


@dataclass(frozen=True)
class Office:
    """Where the actors work."""

    url: str
    port: int
    folder: Path

    def note(self, event: str, **facts: Any) -> None:
        """One write, so that no kill leaves half a line."""
        with (self.folder / "journal").open("ab", buffering=0) as journal:
            journal.write(json.dumps({"event": event, "time": time.monotonic(), **facts}).encode() + b"\n")

    def journal(self) -> list[dict[str, Any]]:
        *lines, _ = (self.folder / "journal").read_text().split("\n")
        return [json.loads(line) for line in lines]

    def request(self, path: str, body: bytes | None = None, **headers: str) -> tuple[int, str, bytes]:
        """The status, ETag and body."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)
        try:
            headers = {name.replace("_", "-"): value for name, value in headers.items()}
            connection.request("GET" if body is None else "POST", path, body, headers)
            response = connection.getresponse()
            answer = response.status, response.headers.get("etag", ""), response.read()
        except (ConnectionError, http.client.HTTPException) as error:
            raise AwayError from error
        finally:
            connection.close()
        if response.status == 503:
            raise AwayError
        return answer


def ridge_of(delivery: int) -> float:
    return round(7 + 0.002 * (delivery % 4000), 3)


def roofs(delivery: int, buildings: list[str]) -> list[Point]:
    points, ridge = list[Point](), ridge_of(delivery)
    outline = [(0, 0, 5), (10, 0, 5), (10, 4, ridge), (10, 8, 5), (0, 8, 5), (0, 4, ridge)]
    for building in buildings:
        for part in range(BUILDINGS[building]):
            unit = f"{building}-{part}" if BUILDINGS[building] > 1 else building
            x, y = EAST + 90 * list(BUILDINGS).index(building) + delivery / 1000, NORTH + 9 * part
            for code, dx, dy, z in [*(("BP", *corner) for corner in outline), ("GP", -1, -1, 0)]:
                points.append((unit, building * (unit != building), code, round(x + dx, 3), y + dy, z))
    return points


def operate(office: Office, way: str, deliveries: range, seed: str) -> None:
    """Make each delivery, again and again until it is acknowledged."""
    draw = random.Random(seed)
    for delivery in deliveries:
        buildings = draw.sample(list(BUILDINGS), 3)
        files, points = _delivery(office, way, delivery, buildings)
        office.note("begun", delivery=delivery, points=[point[3:] for point in points], pid=os.getpid())
        deadline = time.monotonic() + PATIENCE_S
        while not _delivered(office, way, files, points):
            if time.monotonic() > deadline:
                raise TimeoutError(f"delivery {delivery} was never taken")
            time.sleep(3 * PAUSE_S)
        office.note("acknowledged", delivery=delivery, built=buildings if way in ("add", "post") else [])


def _delivery(office: Office, way: str, number: int, buildings: list[str]) -> tuple[list[Path], list[Point]]:
    x = EAST + number / 1000
    if way == "sql":
        houses = [name for name in BUILDINGS if BUILDINGS[name] == 1]
        return [], [(houses[(number + k) % len(houses)], "", "GP", round(x, 3), NORTH - 20 - k, 0) for k in (0, 1)]
    points, lines = roofs(number, buildings), list[Point]()
    if way.startswith("ground"):
        # A shed that stands on the common ground, which each such delivery changes.
        corners = [(0, 0), (6, 0), (6, 6), (0, 6)]
        points += [
            (f"shed{number % 3}", "", "BP", round(x + 10 * (number % 3) + u, 3), NORTH + 200 + v, 9) for u, v in corners
        ]
        points.append(("", "", "GP", EAST + 15, NORTH + 190, number / 10_000))
    tables = ["unit,building,code,x,y,z\n" + "".join(",".join(map(str, point)) + "\n" for point in points)]
    if way.startswith("lines"):
        west, south = EAST + 20 * (number % 50), NORTH - 2000 - 20 * (number // 50)
        ring = [(west + u, south + v, 9) for u, v in [(0, 0), (6, 0), (6, 6), (0, 6)]]
        ends = [sorted(pair) for pair in zip(ring, ring[1:] + ring[:1], strict=True)]
        tables.append("x1,y1,z1,x2,y2,z2\n" + "".join(",".join(map(str, (*a, *b))) + "\n" for a, b in ends))
        lines = [("", "", "LINE", *end) for end in ring]
    files = [office.folder / f"{number}-{k}.csv" for k in range(len(tables))]
    for file, table in zip(files, tables, strict=True):
        file.write_text(table)
    return files, points + lines


def _delivered(office: Office, way: str, files: list[Path], points: list[Point]) -> bool:
    queue = way.endswith("--queue")
    try:
        if way == "sql":
            with psycopg.connect(office.url) as connection:
                for unit, _, code, *xyz in points:
                    insert = (
                        "insert into city.measurement (unit, code, geom) values (%s, %s, st_pointz(%s, %s, %s, %s))"
                    )
                    connection.execute(insert, (unit, code, *xyz, SRID))
        elif way.startswith("post"):
            path = f"/measurements?queue={str(queue).lower()}"
            status, _, body = office.request(path, files[0].read_bytes(), Authorization=f"Bearer {TOKEN}")
            if status not in (200, 202) or not json.loads(body)["complete"]:
                raise AssertionError(f"POST gave {status}: {body[:300]!r}")
        elif status := run_command(office, "add", *map(str, files), *["--queue"] * queue):
            raise AssertionError(f"add ended with status {status}")
    except (AwayError, psycopg.OperationalError):
        return False
    except click.ClickException as error:
        if isinstance(error.__cause__, UnavailableError):
            return False
        raise
    return True


def run_command(office: Office, *arguments: str) -> int:
    command: click.Group = import_module("citydb_cli.main").citydb
    return int(command.main(["-q", "--db", office.url, *arguments], standalone_mode=False) or 0)


def read_tiles(office: Office, only: Container[str] | None = None) -> None:
    """As a viewer does: keep each tile, or `only` these, and ask whether it is still current."""
    kept: dict[str, tuple[str, bytes]] = {}
    while True:
        try:
            for _ in walk_tiles(office, kept, only):
                time.sleep(PAUSE_S)
        except AwayError:
            time.sleep(3 * PAUSE_S)


def walk_tiles(
    office: Office,
    kept: dict[str, tuple[str, bytes]],
    only: Container[str] | None = None,
    path: str = "/tiles/tileset.json",
) -> Iterator[str]:
    """Fetch a tileset and all that it lists, into `kept`. Notes the heights in the finest tiles."""

    def fetch(address: str) -> bytes | None:
        status, etag, body = office.request(address, If_None_Match=kept.get(address, ("none",))[0])
        if status == 200:
            kept[address] = etag, body
        elif status not in (304, 404):
            raise AssertionError(f"GET {address} gave {status}: {body[:300]!r}")
        return None if status == 404 else kept[address][1]

    tileset = fetch(path)
    yield path
    pending = [json.loads(tileset)["root"]] if tileset else []
    for tile in pending:
        pending += tile.get("children", [])
        address = urljoin(path, tile["content"]["uri"])
        if address.endswith(".json"):
            yield from walk_tiles(office, kept, only, address)
            continue
        if only is not None and address not in only:
            continue
        asked = time.monotonic()
        model = fetch(address)
        if model and "children" not in tile and (heights := _heights(model)):
            office.note("tile", address=address, asked=asked, heights=heights)
        yield address


def _heights(model: bytes) -> dict[str, float]:
    """From EXT_structural_metadata."""
    (length,) = struct.unpack_from("<I", model, 12)
    document, heights = json.loads(model[20 : 20 + length]), dict[str, float]()

    def view(number: int) -> bytes:
        place = document["bufferViews"][number]
        return model[28 + length + place["byteOffset"] :][: place["byteLength"]]

    for table in document["extensions"]["EXT_structural_metadata"]["propertyTables"]:
        count, columns = table["count"], table["properties"]
        if "id" in columns and "height" in columns:
            text, offsets = view(columns["id"]["values"]), view(columns["id"]["stringOffsets"])
            cuts = struct.unpack_from(f"<{count + 1}I", offsets)
            values = struct.unpack_from(f"<{count}d", view(columns["height"]["values"]))
            heights |= {text[cuts[k] : cuts[k + 1]].decode(): round(values[k], 3) for k in range(count)}
    return {name: height for name, height in heights.items() if name in BUILDINGS}


def read_views(office: Office) -> None:
    """As a GIS does. Every building must be there, with all parts of one delivery and all their faces."""
    while True:
        try:
            with psycopg.connect(office.url, autocommit=True) as connection:
                while True:
                    rows = connection.execute(WHOLE, (list(BUILDINGS),)).fetchall()
                    if len(rows) != len(BUILDINGS):
                        raise AssertionError(f"only {len(rows)} buildings are there")
                    for id_, height, volume, faces, roof in rows:
                        whole = 400 + 40 * (height - 5), 7, 20 * (16 + (height - 5) ** 2) ** 0.5
                        if any(
                            abs(a / BUILDINGS[id_] - b) > 0.01
                            for a, b in zip((volume, faces, roof), whole, strict=True)
                        ):
                            raise AssertionError(f"{id_} is half-written: {height=}, {volume=}, {faces=}, {roof=}")
                    office.note("view")
                    time.sleep(3 * PAUSE_S)
        except psycopg.OperationalError:
            time.sleep(3 * PAUSE_S)
