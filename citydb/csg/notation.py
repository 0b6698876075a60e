"""Trees as JSON values, both ways, and changes to their parameters. Whatever comes in is checked here."""

import difflib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from citydb.csg.parameters import LONGEST_M, OFFSET, TURN, Range
from citydb.csg.primitives import PRIMITIVES, block, shapes_of
from citydb.csg.shapes import SHAPES
from citydb.csg.tree import MAX_CORNERS, MAX_DEPTH, MAX_NODES, OPERATIONS, Node, Tree
from citydb.errors import InputError, LimitError, NotFoundError
from citydb.model import Json

MAX_NAME_CHARACTERS = 100

_COORDINATE = Range(-1e9, 1e9, "units")
_PLACEMENT = ("x", "y", "z", "rotation")
_TELLING = {"points": "polygon", "sweep": "arc", "radius": "circle", "apex": "triangle"}
"""The parameters that say which shape is meant."""


def parse_tree(building: Json) -> Tree:
    """The tree of a building's members `at`, `rotation` and `tree`."""
    for name, meaning in (("at", "the [x, y, z] of its origin"), ("tree", "a primitive or an operation")):
        if building.get(name) is None:
            raise InputError(f"it has no {name!r}: {meaning}")
    at = _position(building["at"], _COORDINATE, plan_only=False)
    rotation = _number("rotation", building.get("rotation", 0), TURN)
    return Tree(_named(_Parser().node(building["tree"], "tree", 1)), at, rotation)


def tree_as_json(tree: Tree) -> dict[str, Any]:
    """What `parse_tree` reads."""
    return {"at": list(tree.at), "rotation": tree.rotation, "tree": _node_as_json(tree.root)}


def changed(tree: Tree, changes: Mapping[str, Any]) -> Tree:
    """The tree with new values for `NODE.PARAMETER`s; None takes a parameter away.

    Without a node, x, y, z and rotation are the building's, and any other is that of the one primitive that has it.
    """
    building = tree_as_json(tree)
    nodes = {node["name"]: node for node in _members(building["tree"])}
    for key, value in changes.items():
        name, _, parameter = key.rpartition(".")
        parameter = _keyword(parameter)
        if name and name not in nodes:
            raise NotFoundError(f"there is no node {_shown(name)}{_hint(name, nodes)}")
        target = nodes[name] if name else building if parameter in _PLACEMENT else _only_owner(nodes, parameter)
        if parameter in ("x", "y", "z"):
            # An earlier change may have given `at` as a whole.
            at = list(_position(target.get("at") or [0, 0], _COORDINATE, plan_only=True))
            at["xyz".index(parameter)] = _number(f"{parameter} of 'at'", value, _COORDINATE)
            target["at"] = at
            continue
        if parameter in ("slope", "rise") and value is not None:
            target.pop("rise" if parameter == "slope" else "slope", None)
        if parameter in ("type", "shape") and isinstance(value, str):
            _forget_unused(target, parameter, _keyword(value))
        target[parameter] = value
    return parse_tree({name: value for name, value in building.items() if value is not None})


class _Parser:
    """Counts as it goes, so that a tree past a limit is refused before it is all read."""

    def __init__(self) -> None:
        self.nodes = self.corners = 0

    def node(self, value: Any, place: str, depth: int) -> Node:
        self.nodes += 1
        if depth > MAX_DEPTH:
            raise LimitError(f"its tree is too deep: the limit on depth is {MAX_DEPTH} levels")
        if self.nodes > MAX_NODES:
            raise LimitError(f"its tree has more than {MAX_NODES:,} nodes, which is the limit")
        if not isinstance(value, Mapping):
            raise InputError(f"{place} is {_shown(value)}, not an object with a 'type'")
        members = {_keyword(key): each for key, each in value.items() if each is not None}
        try:
            node = self._own(members)
        except InputError as error:
            name = f" ({_shown(members['name'])})" if "name" in members else ""
            raise type(error)(f"{place}{name}: {error}") from None
        operands = enumerate(members.get("of", ()))
        return replace(node, children=tuple(self.node(each, f"{place}.of[{n}]", depth + 1) for n, each in operands))

    def _own(self, members: dict[str, Any]) -> Node:
        kind = _choice("type", members.get("type"), [*OPERATIONS, *PRIMITIVES])
        name = members.get("name", "")
        if not isinstance(name, str) or len(name) > MAX_NAME_CHARACTERS or not name.isprintable() or "=" in name:
            raise InputError(f"a name is text of up to {MAX_NAME_CHARACTERS} characters, without '='")
        at = _position(members.get("at", [0, 0]), OFFSET, plan_only=True)
        node = Node(kind, name.strip(), at=at, rotation=_number("rotation", members.get("rotation", 0), TURN))
        common = ("type", "name", "at", "rotation")
        if kind in OPERATIONS:
            _refuse_others(members, (*common, "of"), f"a {kind}")
            if not isinstance(members.get("of"), list | tuple) or not members["of"]:
                raise InputError(f"a {kind} needs 'of': a list of its operands")
            return node
        implied = next((shape for key, shape in _TELLING.items() if key in members), None)
        implied = implied if implied in shapes_of(kind) else shapes_of(kind)[0]
        shape = _choice(f"the shape of a {kind}", members.get("shape", implied), shapes_of(kind))
        ranges = SHAPES[shape] | PRIMITIVES[kind]
        _refuse_others(
            members, (*common, "shape", *ranges, *["points"] * (shape == "polygon")), f"a {kind} on a {shape}"
        )
        given: dict[str, Any] = {"points": _points(members.get("points"))} if shape == "polygon" else {}
        for key, allowed in ranges.items():
            if key in members:
                given[key] = _number(key, members[key], allowed)
            elif allowed.required:
                raise InputError(f"a {kind} on a {shape} needs {key!r}, in {allowed.unit}")
        self.corners += len(block(kind, shape, given).ring)
        if self.corners > MAX_CORNERS:
            raise LimitError(f"the shapes have more than {MAX_CORNERS:,} corners, which is the limit")
        return replace(node, shape=shape, parameters=given)


def _named(root: Node) -> Node:
    """Nodes without a name get their type and a number."""
    taken = Counter(node.name for node in root.walk() if node.name)
    for name, count in taken.items():
        if count > 1:
            raise InputError(f"{count} of its nodes have the name {_shown(name)}")
    numbers: Counter[str] = Counter()

    def named(node: Node) -> Node:
        name = node.name
        while not name or (not node.name and name in taken):
            numbers[node.type] += 1
            name = f"{node.type}{numbers[node.type]}"
        return replace(node, name=name, children=tuple(map(named, node.children)))

    return named(root)


def _node_as_json(node: Node) -> dict[str, Any]:
    members: dict[str, Any] = {"name": node.name, "type": node.type}
    if node.shape is not None:
        order = ("points", *SHAPES[node.shape], *PRIMITIVES[node.type])
        members |= {"shape": node.shape} | {key: node.parameters[key] for key in order if key in node.parameters}
    members |= ({"at": list(node.at)} if any(node.at) else {}) | ({"rotation": node.rotation} if node.rotation else {})
    return members | ({"of": list(map(_node_as_json, node.children))} if node.children else {})


def _members(node: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield node
    for child in node.get("of", ()):
        yield from _members(child)


def _only_owner(nodes: dict[str, dict[str, Any]], parameter: str) -> dict[str, Any]:
    leaves = [name for name, node in nodes.items() if "shape" in node]
    owners = [name for name in leaves if parameter in nodes[name]] or leaves
    if len(owners) > 1:
        raise InputError(f"say whose {parameter} is meant, as in {owners[0]}.{parameter} or {owners[1]}.{parameter}")
    return nodes[owners[0]]


def _forget_unused(node: dict[str, Any], member: str, value: str) -> None:
    """Another type or shape keeps those numbers of the old one that it has too."""
    table = PRIMITIVES if member == "type" else SHAPES
    if value in table and node.get(member) in table and value != node[member]:
        for key in ({*table[node[member]]} - {*table[value]}) | ({"points"} if member == "shape" else set()):
            node.pop(key, None)


def _number(name: str, value: Any, allowed: Range) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{name} is {_shown(value)}, not a number")
    if not allowed.low <= value <= allowed.high:
        raise InputError(
            f"{name} is {_shown(value)}, and must be from {allowed.low:g} to {allowed.high:g} {allowed.unit}"
        )
    return float(value) + 0.0


def _position(value: Any, allowed: Range, *, plan_only: bool) -> tuple[float, float, float]:
    if not isinstance(value, list | tuple) or len(value) not in ((2, 3) if plan_only else (3,)):
        raise InputError(f"at is {_shown(value)}, not [x, y, z]")
    x, y, z = (_number(f"{axis} of 'at'", each, allowed) for axis, each in zip("xyz", [*value, 0], strict=False))
    return x, y, z


def _points(value: Any) -> tuple[tuple[float, ...], ...]:
    if not isinstance(value, list | tuple) or not value:
        raise InputError("a polygon needs 'points': a list of [x, y]")
    if len(value) > MAX_CORNERS // 10:
        raise LimitError(f"the polygon has more than {MAX_CORNERS // 10:,} points, which is the limit")
    points = []
    for number, point in enumerate(value):
        if not isinstance(point, list | tuple) or len(point) not in (2, 3):
            raise InputError(f"points[{number}] is {_shown(point)}, not [x, y] or [x, y, turn]")
        if any(isinstance(each, int | float) and abs(each) > LONGEST_M for each in point[:2]):
            raise InputError(f"points[{number}] is {_shown(point)}: points are metres from 'at', not map coordinates")
        ranges = (OFFSET, OFFSET, Range(-359, 359, "degrees"))
        points.append(tuple(_number(f"points[{number}]", *pair) for pair in zip(point, ranges, strict=False)))
    return tuple(points)


def _choice(what: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and _keyword(value) in choices:
        return _keyword(value)
    raise InputError(f"{what} is {'missing' if value is None else _shown(value)}; choose from {', '.join(choices)}")


def _refuse_others(members: Json, known: Collection[str], owner: str) -> None:
    for key in members:
        if key not in known:
            raise InputError(f"{owner} has no {_shown(key)}{_hint(key, known)}")


def _hint(word: str, known: Collection[str]) -> str:
    if close := difflib.get_close_matches(word[:MAX_NAME_CHARACTERS], list(known), 1, 0.75):
        return f"; is {close[0]!r} meant?"
    return "; there are " + ", ".join(list(known)[:20]) + (", ..." if len(known) > 20 else "")


def _keyword(text: Any) -> str:
    return str(text).strip().lower().replace("-", "_").replace(" ", "_")


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
