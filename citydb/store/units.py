"""Units of points: the versions of their input, and the state that building leaves them in."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

from psycopg.types.json import Jsonb

from citydb.errors import InputError
from citydb.model import Box, Json, Rings
from citydb.store.binary import copy_rows
from citydb.store.csg import StoredTree, read_trees
from citydb.store.database import Connection, Transaction
from citydb.store.measurements import Measurement, Position, insert_measurements, read_measurements
from citydb.store.queries import query
from citydb.survey import GROUND, Sigma

OUTLINE_MARGIN_M = 0.25
"""Points or lines that enclose nothing still get an outline, so that their unit can be found on a map."""

_UNIT = {"fid": "int8", "id": "text", "version": "int8", "status": "text", "reason": "text"}
_VERSION = {"fid": "int8", "unit": "int8", "revision": "int8", "previous": "int8", "change": "text"}
_VERSION |= {"surveys": "int8[]", "measurements": "int8[]", "building": "text", "class": "text", "attributes": "jsonb"}
_VERSION |= {"engine": "text", "sigma_plan": "float8", "sigma_height": "float8", "fault": "text", "edits": "jsonb"}
_VERSION |= {"roof_digest": "bytea", "ground_digest": "bytea", "tree": "int8"}


@dataclass(frozen=True, slots=True)
class Edits:
    """What the operator has decided about a roof's structure, as positions in `Version.roof`."""

    forced: tuple[tuple[int, int], ...] = ()
    forbidden: tuple[tuple[int, int], ...] = ()
    chosen: tuple[Rings, ...] | None = None


@dataclass(frozen=True, slots=True)
class Version:
    """The whole input of a unit at one time. See table v3d.unit_version for the fields."""

    unit: str
    change: str = ""
    roof: tuple[Measurement, ...] = ()
    ground: tuple[Measurement, ...] = ()
    surveys: tuple[int, ...] = ()
    building: str | None = None
    kind: str = "building"
    attributes: Json = field(default_factory=dict)
    engine: str = "auto"
    sigma: Sigma = field(default_factory=Sigma)
    fault: str | None = None
    edits: Edits = field(default_factory=Edits)
    roof_digest: bytes | None = None
    ground_digest: bytes | None = None
    tree: StoredTree | None = None
    previous: int | None = None
    fid: int | None = None

    @property
    def removed(self) -> bool:
        return not (self.roof or self.ground or self.fault or self.tree)

    def then(self, change: str, **changes: Any) -> "Version":
        """The version that follows this one."""
        return replace(self, **{"change": change, "previous": self.fid, "fid": None, **changes})

    def removal(self, change: str) -> "Version":
        """The version that removes the unit."""
        return Version(self.unit, change, previous=self.fid)


class Unit(NamedTuple):
    """A unit's row. A group of lines has no version."""

    fid: int
    version: int | None
    status: str
    reason: str | None
    building: str | None


@dataclass(frozen=True, slots=True)
class State:
    """What building a unit left. See table v3d.unit for the fields; `geom` is WKB in hexadecimal."""

    id: str
    status: str
    reason: str | None = None
    engine: str | None = None
    built_version: int | None = None
    building: str | None = None
    rmse: float | None = None
    residuals: list[float] | None = None
    alternatives: Sequence[Any] | None = None
    ground: float | None = None
    centre: Position | None = None
    reach: Box | None = None
    geom: str | None = None


def find_units(connection: Connection, ids: Sequence[str]) -> dict[str, Unit]:
    """Those of the units that exist, removed ones too."""
    return {id_: Unit(*row) for id_, *row in connection.execute(query("find_units"), {"ids": list(ids)}).fetchall()}


def failed_units(connection: Connection, keys: Collection[int]) -> set[str]:
    """The ids of those of the units that have failed."""
    return {id_ for (id_,) in connection.execute(query("failed_units"), {"fids": list(keys)})} if keys else set()


def newest_versions(connection: Connection, units: Sequence[int]) -> list[Version]:
    """The newest version of each unit of points, in the order of their keys."""
    fids = [fid for (fid,) in connection.execute(query("versions_of_units"), {"fids": list(units)}).fetchall()]
    return read_versions(connection, fids)


def versions_by_name(connection: Connection, ids: Sequence[str]) -> dict[str, Version]:
    """The newest version of each unit; an empty one for a unit that has none."""
    fids = [unit.version for unit in find_units(connection, ids).values() if unit.version is not None]
    stored = {version.unit: version for version in read_versions(connection, fids)}
    return {id_: stored.get(id_) or Version(id_) for id_ in ids}


def read_versions(connection: Connection, fids: Sequence[int]) -> list[Version]:
    """The versions with these keys, in that order."""
    rows = connection.execute(query("read_versions"), {"fids": list(fids)}, binary=True).fetchall()
    points = read_measurements(connection, [fid for row in rows for fid in row[5]])
    trees = read_trees(connection, [row[-1] for row in rows if row[-1] is not None])
    versions = {}
    for fid, unit, previous, change, surveys, members, building, kind, attributes, engine, *rest in rows:
        plan, height, fault, edits, roof_digest, ground_digest, tree = rest
        own = [points[member] for member in members]
        versions[fid] = Version(
            unit=unit,
            change=change,
            roof=tuple(point for point in own if point.code != GROUND),
            ground=tuple(point for point in own if point.code == GROUND),
            surveys=tuple(surveys),
            building=building,
            kind=kind,
            attributes=attributes,
            engine=engine,
            sigma=Sigma(plan, height),
            fault=fault,
            edits=Edits(**{name: as_tuples(value) for name, value in (edits or {}).items()}),
            roof_digest=roof_digest,
            ground_digest=ground_digest,
            tree=trees.get(tree),
            previous=previous,
            fid=fid,
        )
    return [versions[fid] for fid in fids if fid in versions]


def lineage(connection: Connection, version: Version) -> Iterator[Version]:
    """A version, then those that it can go back to, newest first."""
    yield version
    while version.previous is not None:
        [version] = read_versions(connection, [version.previous])
        yield version


def save_versions(tx: Transaction, versions: Sequence[Version], new: Sequence[int] = ()) -> list[int]:
    """Make these the newest versions of their distinct units, and give the units' keys.

    `new` has the keys of those of their measurements that are not stored yet.
    """
    if not versions:
        return []
    known = find_units(tx.connection, [version.unit for version in versions])
    for name, unit in known.items():
        if unit.version is None and unit.status != "removed":
            raise InputError(f"the unit {name!r} is a group of roof lines; give the points another unit name")
    first_unit = tx.reserve("unit", len(versions) - len(known))
    unknown = (version.unit for version in versions if version.unit not in known)
    keys = {name: unit.fid for name, unit in known.items()} | {name: i for i, name in enumerate(unknown, first_unit)}
    numbered = list(enumerate(versions, tx.reserve("unit_version", len(versions))))
    revision, unstored = tx.revision, set(new)

    units = ((keys[v.unit], v.unit, fid, "review", "not built yet") for fid, v in numbered if v.unit not in known)
    copy_rows(tx.connection, "unit", _UNIT, units)
    points = ((keys[v.unit], point) for v in versions for point in chain(v.roof, v.ground) if point.fid in unstored)
    insert_measurements(tx, points)
    copy_rows(tx.connection, "unit_version", _VERSION, ((fid, keys[v.unit], revision, *_row(v)) for fid, v in numbered))
    if known:
        values = {"fids": [fid for fid, version in numbered if version.unit in known], "revision": revision}
        tx.connection.execute(query("set_versions"), values)
    return [keys[version.unit] for version in versions]


def save_states(tx: Transaction, states: Sequence[State]) -> None:
    tx.connection.execute(query("save_states"), {"states": Jsonb(states), "srid": tx.project.srid})


def fail_units(tx: Transaction, ids: Sequence[str], reason: str) -> None:
    if ids:
        tx.connection.execute(query("fail_units"), {"ids": list(ids), "reason": reason})


def members_of_buildings(connection: Connection, ids: Sequence[str]) -> dict[str, dict[str, Json]]:
    """For each feature, the units of points that it is built of, by name, with the attributes from their files."""
    members: dict[str, dict[str, Json]] = defaultdict(dict)
    for building, unit, attributes in connection.execute(query("members_of_buildings"), {"ids": list(ids)}).fetchall():
        members[building][unit] = attributes
    return members


class Grounded(NamedTuple):
    """A unit that takes its ground from the common ground points."""

    fid: int
    is_block: bool
    falls_back: bool
    """Whether it shows an earlier version than its newest."""
    ground: float | None
    x: float
    y: float


def units_in_reach(tx: Transaction, boxes: Sequence[Box]) -> list[Grounded]:
    """The units whose ground can depend on a common ground point in one of the boxes."""
    sides = dict(zip(("west", "south", "east", "north"), map(list, zip(*boxes, strict=True)), strict=True))
    rows = tx.connection.execute(query("units_in_reach"), {**sides, "srid": tx.project.srid}, binary=True)
    return [Grounded(*row) for row in rows]


def set_reach(tx: Transaction, reaches: dict[int, Box]) -> None:
    states = [{"fid": fid, "reach": reach} for fid, reach in reaches.items()]
    tx.connection.execute(query("set_reach"), {"states": Jsonb(states), "srid": tx.project.srid})


def all_units(connection: Connection) -> tuple[list[int], list[int]]:
    """The keys of all units of points, and of all groups of lines."""
    rows = connection.execute(query("all_units")).fetchall()
    return [fid for fid, is_block in rows if not is_block], [fid for fid, is_block in rows if is_block]


def units_of_features(connection: Connection, ids: Sequence[str]) -> list[str]:
    """The names of the units that belong to these features, built or not."""
    return [name for (name,) in connection.execute(query("units_of_features"), {"ids": list(ids)})]


def reverted_surveys(connection: Connection) -> set[int]:
    return {fid for (fid,) in connection.execute(query("reverted_surveys"))}


def as_tuples(value: Any) -> Any:
    """Nested lists from JSON as nested tuples."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def _row(v: Version) -> tuple[Any, ...]:
    members = [point.fid for point in chain(v.roof, v.ground)]
    inputs = (v.building, v.kind, dict(v.attributes), v.engine, v.sigma.plan, v.sigma.height, v.fault)
    edits = None if v.edits == Edits() else v.edits
    rest = (edits, v.roof_digest, v.ground_digest, v.tree.fid if v.tree else None)
    return v.previous, v.change, list(v.surveys), members, *inputs, *rest
