"""What must hold after each round of `benchmarks.faults`. Each function yields a sentence for each breach."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from benchmarks.fault_actors import BUILDINGS, Office, ridge_of, walk_tiles
from citydb.city.tile_export import export_tiles
from citydb.store.database import Database

Journal = Sequence[dict[str, Any]]

POINTS = """select st_x(p.geom), st_y(p.geom), st_z(p.geom)
    from v3d.measurement m, st_dumppoints(coalesce(m.line, m.geom)) p where m.fid > %s"""
VERSIONS = """select u.id, v.fid, (select max(st_z(geom)) from v3d.measurement where fid = any(v.measurements))
    from v3d.unit u cross join lateral (
        select * from v3d.unit_version where unit = u.fid order by fid desc limit 100
    ) v where u.id = any(%s) order by v.fid"""


def lost_measurements(database: Database, journal: Journal, after: int = 0) -> Iterator[str]:
    """An acknowledged delivery is stored whole; any other, whole or not at all."""
    with database.read() as connection:
        stored = set(connection.execute(POINTS, (after,)).fetchall())
    acknowledged = {entry["delivery"] for entry in journal if entry["event"] == "acknowledged"}
    for entry in journal:
        if entry["event"] == "begun":
            found, given = sum(tuple(point) in stored for point in entry["points"]), len(entry["points"])
            if found < given and (found or entry["delivery"] in acknowledged):
                yield f"delivery {entry['delivery']}: only {found} of its {given} points are stored"


def stale_answers(database: Database, journal: Journal) -> Iterator[str]:
    """A tile that was asked for after a building was acknowledged as built shows that version of it, or a later one."""
    versions = _versions(database)
    built = [entry for entry in journal if entry["event"] == "acknowledged"]
    for seen in (entry for entry in journal if entry["event"] == "tile"):
        for name, height in seen["heights"].items():
            heights = versions[name]
            due = [
                ridge_of(each["delivery"]) for each in built if each["time"] < seen["asked"] and name in each["built"]
            ]
            oldest = max((heights.index(ridge) for ridge in due if ridge in heights), default=0)
            if height not in heights[oldest:]:
                yield f"a tile showed {name} at {height} m, when it was at one of {heights[oldest:]}"


def stale_tiles(database: Database, office: Office, geoid_offset: float) -> Iterator[str]:
    """At rest, the server gives the newest version of each building, and each tile just as an export has it."""
    kept: dict[str, tuple[str, bytes]] = {}
    before = len(office.journal())
    export_tiles(database, office.folder / "tiles" / "tileset.json", None, geoid_offset)
    for address in list(walk_tiles(office, kept)):
        if address not in kept or kept[address][1] != (office.folder / address.lstrip("/")).read_bytes():
            yield f"the server's {address} is not the exported one"
    shown = {name: height for entry in office.journal()[before:] for name, height in entry.get("heights", {}).items()}
    newest = {name: heights[-1] for name, heights in _versions(database).items()}
    if shown != newest:
        yield f"the tiles show {shown}, and the newest measurements are {newest}"


def _versions(database: Database) -> dict[str, list[float]]:
    """The ridges of each building, in the order in which they were stored."""
    names = {f"{name}-0" if parts > 1 else name: name for name, parts in BUILDINGS.items()}
    versions = defaultdict(list)
    with database.read() as connection:
        for unit, _, ridge in connection.execute(VERSIONS, (list(names),)):
            versions[names[unit]].append(ridge)
    return versions
