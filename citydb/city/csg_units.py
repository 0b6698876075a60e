"""A CSG building is a unit whose input is a tree, so that it has versions, a status and rebuilds like any other."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import orjson
import shapely

from citydb.city.assembly import Piece, assemble
from citydb.city.report import Outcome, Report
from citydb.errors import CityDBError
from citydb.model import Frame, Json, Shape
from citydb.store import csg, units
from citydb.store.csg import ENGINE, StoredTree
from citydb.store.database import Transaction
from citydb.store.units import State, Version


@dataclass(frozen=True, slots=True, eq=False)
class Offer:
    """A tree with its solid, on its way into the project."""

    id: str
    tree: StoredTree
    shape: Shape
    change: str
    attributes: Json | None = None
    """None to keep those of the version before."""


def store_trees(tx: Transaction, offers: Sequence[Offer], report: Report) -> None:
    """Make each of these, of distinct ids, its building's newest version, unless it is that already."""
    current = units.versions_by_name(tx.connection, [offer.id for offer in offers])
    news, same = [], []
    for offer in offers:
        before = current[offer.id]
        attributes = before.attributes if offer.attributes is None else offer.attributes
        text = orjson.dumps(
            [offer.tree.document, offer.tree.extracted, offer.tree.rmse, attributes], option=orjson.OPT_SORT_KEYS
        )
        version = Version(offer.id, offer.change, attributes=attributes, engine=ENGINE, previous=before.fid)
        if (digest := hashlib.sha256(text).digest()[:16]) == before.roof_digest:
            same.append(offer.id)
        else:
            news.append((offer, replace(version, roof_digest=digest)))
    report.unchanged += [Outcome(id_, *unit[2:]) for id_, unit in units.find_units(tx.connection, same).items()]
    if not news:
        return
    trees = csg.insert_trees(tx, [offer.tree for offer, _ in news])
    versions = [replace(version, tree=tree) for (_, version), tree in zip(news, trees, strict=True)]
    units.save_versions(tx, versions)
    saved = units.find_units(tx.connection, [version.unit for version in versions])
    pieces = [Piece(offer.id, "Building", offer.shape) for offer, _ in news]
    states = [_state(replace(v, fid=saved[v.unit].version), p.shape) for v, p in zip(versions, pieces, strict=True)]
    report.units += [Outcome(s.id, s.status, s.reason, s.building) for s in assemble(tx, states, pieces)]
    note_faces(tx, zip(trees, pieces, strict=True))


def built_from_tree(version: Version, frame: Frame) -> tuple[State, Piece | None]:
    """Evaluate a stored tree. Pure, so that it can run in a worker process."""
    from citydb.csg.evaluation import evaluate
    from citydb.csg.notation import parse_tree

    assert version.tree is not None
    try:
        shape = evaluate(parse_tree(version.tree.document), frame)
    except CityDBError as error:
        return State(version.unit, "failed", str(error), ENGINE), None
    return _state(version, shape), Piece(version.unit, "Building", shape)


def note_faces(tx: Transaction, built: Iterable[tuple[StoredTree, Piece]]) -> None:
    """Keep the link from faces to primitives where SQL can follow it."""
    if stored := [(tree.fid, piece.shape) for tree, piece in built if tree.fid is not None]:
        from citydb.csg.evaluation import face_primitives

        csg.save_faces(tx, {fid: face_primitives(shape) for fid, shape in stored})


def give_way(tx: Transaction, buildings: Sequence[str]) -> list[int]:
    """Remove the trees of buildings whose parts have now been measured; give their units' keys."""
    ids = [id_ for id_, owner in csg.owners(tx.connection, buildings).items() if owner in ("drawn", "extracted")]
    versions = units.versions_by_name(tx.connection, ids).values()
    return units.save_versions(tx, [version.removal("replaced by measurements") for version in versions])


def accepted(tx: Transaction, version: Version) -> list[int]:
    """Store a poor fit again without its doubt; give the unit's key, if it had one."""
    if version.tree is None or version.tree.doubt is None:
        return []
    [tree] = csg.insert_trees(tx, [replace(version.tree, doubt=None)])
    return units.save_versions(tx, [version.then("accepted as it is", tree=tree)])


def _state(version: Version, shape: Shape) -> State:
    assert version.tree is not None
    floors = [face.rings[0] for face in shape.faces if face.kind == "ground"]
    outline = (
        shapely.polygons(shape.points[list(floors[0]), :2])
        if len(floors) == 1
        else shapely.multipoints(shape.points[:, :2]).convex_hull
    )
    return State(
        id=version.unit,
        status="review" if version.tree.doubt else "ok",
        reason=version.tree.doubt,
        engine=ENGINE,
        built_version=version.fid,
        building=version.unit,
        rmse=version.tree.rmse,
        ground=version.tree.document["at"][2],
        geom=str(shapely.to_wkb(outline, hex=True)),
    )
