"""CSG trees as rows. A tree is the input of one version of a unit, and is never changed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from psycopg.types.json import Jsonb

from citydb.model import Box, Json
from citydb.store.binary import copy_rows
from citydb.store.database import Connection, Transaction
from citydb.store.queries import query

ENGINE = "csg"

_TREE = {"fid": "int8", "rotation": "float8", "rmse": "float8", "extracted": "bool", "source": "text", "doubt": "text"}
_TREE |= {"origin": "bytea"}
_NODE = {"tree": "int8", **dict.fromkeys(("x", "y", "z", "rotation", "slope"), "float8"), "number": "int4"}
_NODE |= {"parent": "int4", "name": "text", "type": "text", "shape": "text", "parameters": "jsonb", "plan": "bytea"}


@dataclass(frozen=True, slots=True)
class StoredTree:
    """See table v3d.csg_tree for the fields."""

    document: Json
    """The building's `at`, `rotation` and `tree`, in the JSON form."""
    source: str
    extracted: bool = False
    rmse: float | None = None
    doubt: str | None = None
    fid: int | None = None


class Standing(NamedTuple):
    """A building in the way of an extraction."""

    id: str
    footprint: bytes
    """As WKB."""
    extracted_from: str | None
    """None if it is not an extraction's to replace."""
    in_doubt: bool = False


def insert_trees(tx: Transaction, trees: Sequence[StoredTree]) -> list[StoredTree]:
    """Store new trees, and give them with their keys."""
    import shapely

    keyed = [replace(tree, fid=fid) for fid, tree in enumerate(trees, tx.reserve("csg_tree", len(trees)))]

    def origin(tree: StoredTree) -> bytes:
        point = shapely.set_srid(shapely.points(tree.document["at"]), tx.project.srid)
        return bytes(shapely.to_wkb(point, include_srid=True))

    rows = ((t.fid, t.document["rotation"], t.rmse, t.extracted, t.source, t.doubt, origin(t)) for t in keyed)
    copy_rows(tx.connection, "csg_tree", _TREE, rows)
    copy_rows(tx.connection, "csg_node", _NODE, (row for tree in keyed for row in _node_rows(tx, tree)))
    return keyed


def read_trees(connection: Connection, fids: Sequence[int]) -> dict[int, StoredTree]:
    """The trees with these keys."""
    trees = {}
    for fid, at, rotation, *rest, rows in (
        connection.execute(query("read_csg_trees"), {"fids": list(fids)}) if fids else ()
    ):
        nodes: list[dict[str, Any]] = []
        for parent, name, kind, shape, parameters, x, y, z, turn in rows:
            nodes.append({"name": name, "type": kind, "shape": shape, **parameters, "at": [x, y, z], "rotation": turn})
            if parent is not None:
                nodes[parent - 1].setdefault("of", []).append(nodes[-1])
        source, extracted, rmse, doubt = rest
        trees[fid] = StoredTree({"at": at, "rotation": rotation, "tree": nodes[0]}, source, extracted, rmse, doubt, fid)
    return trees


def save_faces(tx: Transaction, primitives: Mapping[int, Sequence[str]]) -> None:
    """Note, by the key of each tree, the name of the primitive of each face of its solid."""
    if primitives:
        trees = [{"tree": fid, "names": names} for fid, names in primitives.items()]
        tx.connection.execute(query("save_csg_faces"), {"trees": Jsonb(trees)})


def owners(connection: Connection, ids: Sequence[str]) -> dict[str, str]:
    """For those ids that a feature or a unit has: `measured`, `imported`, `drawn`, `extracted` or `failed`."""
    return dict(connection.execute(query("csg_owners"), {"ids": list(ids)}).fetchall())


def standing(connection: Connection, boxes: Sequence[Box], srid: int) -> list[Standing]:
    """The buildings that touch any of the boxes."""
    sides = dict(zip(("west", "south", "east", "north"), map(list, zip(*boxes, strict=True)), strict=True))
    return [Standing(*row) for row in connection.execute(query("csg_standing"), {**sides, "srid": srid})]


def _node_rows(tx: Transaction, stored: StoredTree) -> Iterator[tuple[Any, ...]]:
    import shapely

    from citydb.csg.notation import parse_tree
    from citydb.csg.primitives import main_slope

    tree, frame = parse_tree(stored.document), tx.project.frame
    blocks, nodes = tree.blocks(), list(tree.root.walk())
    parents = {child.name: number for number, node in enumerate(nodes, 1) for child in node.children}
    for number, node in enumerate(nodes, 1):
        slope = plan = None
        if node.shape is not None:
            slope = main_slope(node.type, node.shape, node.parameters)
            polygon = shapely.polygons(blocks[node.name].ring / frame.plan_unit + tree.at[:2])
            plan = shapely.to_wkb(shapely.set_srid(polygon, tx.project.srid), include_srid=True)
        own = (node.name, node.type, node.shape, dict(node.parameters), plan)
        yield stored.fid, *node.at, node.rotation, slope, number, parents.get(node.name), *own
