"""Putting built units together as features: one unit is a feature, and several of one `building` are its parts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from citydb.city.succession import Predecessors, same_shape
from citydb.model import Entity, Json, Shape
from citydb.store import features, units
from citydb.store.database import Transaction
from citydb.store.units import State

ID_TAKEN = "it is no building, yet its name is the id of one; give it another unit name"


@dataclass(frozen=True, slots=True)
class Piece:
    """The geometry of one unit, in the project's CRS."""

    unit: str
    type: str
    shape: Shape


def assemble(tx: Transaction, states: Sequence[State], pieces: Sequence[Piece]) -> list[State]:
    """Store the units' new states, and write every feature that one of them joins, stays in or leaves."""
    connection = tx.connection
    left = [unit.building for unit in units.find_units(connection, [state.id for state in states]).values()]
    ids = [id_ for id_ in dict.fromkeys([*(state.building for state in states), *left]) if id_ is not None]
    old = Predecessors(tx, ids)
    before = units.members_of_buildings(connection, ids)
    units.save_states(tx, states)
    after = units.members_of_buildings(connection, ids)

    built = {piece.unit: piece for feature in old.stored.values() for piece in _pieces(feature)}
    built |= {piece.unit: _keeping_textures(piece, built.get(piece.unit)) for piece in pieces}
    written, emptied, misnamed = [], [], set()
    for id_ in ids:
        members = {unit: given for unit, given in after[id_].items() if unit in built}
        if len(members) > 1 and id_ in members and built[id_].type != "Building":
            misnamed.add(id_)
            del members[id_]
        if members:
            merged = _merged(old.attributes(id_), _agreed(before[id_].values()), _agreed(members.values()))
            written.append(replace(_feature(id_, members, built), attributes=merged))
        elif id_ in old.keys:
            emptied.append(old.keys[id_])
    units.fail_units(tx, sorted(misnamed), ID_TAKEN)
    features.delete_features(tx, emptied)
    old.replace_with(written)
    return [State(state.id, "failed", ID_TAKEN) if state.id in misnamed else state for state in states]


def _keeping_textures(new: Piece, old: Piece | None) -> Piece:
    """A piece that is built as it was stays the stored one, which may have been textured since."""
    same = old is not None and old.shape.surfaces == new.shape.surfaces and same_shape(old.shape, new.shape)
    return replace(new, shape=old.shape) if old and same else new


def _pieces(feature: Entity) -> list[Piece]:
    return [Piece(e.unit, feature.type, e.shapes[0]) for e in feature.walk() if e.unit is not None and e.shapes]


def _feature(id_: str, members: dict[str, Json], built: dict[str, Piece]) -> Entity:
    if list(members) == [id_]:
        return Entity(id_, built[id_].type, shapes=(built[id_].shape,), unit=id_)
    parts = (
        Entity(f"{id_}.{unit}", "BuildingPart", given, (built[unit].shape,), unit=unit)
        for unit, given in members.items()
    )
    return Entity(id_, "Building", children=tuple(parts))


def _agreed(parts: Iterable[Json]) -> dict[str, Any]:
    """The attributes on which all parts that state them agree."""
    first: dict[str, Any] = {}
    disputed = {name for part in parts for name, value in part.items() if first.setdefault(name, value) != value}
    return {name: value for name, value in first.items() if name not in disputed}


def _merged(stored: Json, before: Json, after: Json) -> dict[str, Any]:
    """Apply only what the files have changed, so that what was set in SQL or imported stays."""
    kept = {name: value for name, value in stored.items() if name in after or (name, value) not in before.items()}
    return kept | {name: value for name, value in after.items() if (name, value) not in before.items()}
