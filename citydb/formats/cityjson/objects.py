"""CityJSON's flat collection of city objects as features: trees of entities."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from citydb.errors import InputError, LimitError
from citydb.formats.cityjson.shapes import Pools, read_shape
from citydb.formats.streams import MAX_PART_DEPTH, Batch, Failure
from citydb.model import Entity, Json

GROUP = "CityObjectGroup"

_RENAMED_TYPES = {"BridgeConstructionElement": "BridgeConstructiveElement"}
_STRUCTURE = frozenset({"type", "attributes", "geometry", "parents", "children", "members"})


def links(city_object: Any, name: str) -> list[str]:
    """The ids in `parents` or `children`. In version 1.0 a group's children were its `members`."""
    if not isinstance(city_object, dict):
        return []
    ids = city_object.get(name)
    if ids is None and name == "children" and city_object.get("type") == GROUP:
        ids = city_object.get("members")
    return list(dict.fromkeys(map(str, ids))) if isinstance(ids, list) else []


def is_group(city_object: Any) -> bool:
    """Whether the object's children are features of their own, not its parts."""
    return isinstance(city_object, dict) and city_object.get("type") == GROUP


def add_features(batch: Batch, objects: Json, pools: Pools, groups: Mapping[str, list[str]] | None = None) -> None:
    """Add each object that is nobody's part, with its parts. `groups` gives the groups elsewhere that an id is in."""
    family = _Family(objects, pools, groups or {})
    for root in family.roots():
        try:
            batch.features.append(family.entity(root, None, 0))
        except InputError as error:
            batch.failures.append(Failure(root, str(error)))


class _Family:
    """Objects with the links between them. A link that only one end names counts as well."""

    def __init__(self, objects: Json, pools: Pools, groups: Mapping[str, list[str]]) -> None:
        self._objects, self._pools = objects, pools
        self._parents = {
            id_: dict.fromkeys(links(each, "parents") + groups.get(id_, [])) for id_, each in objects.items()
        }
        self._children = {id_: dict.fromkeys(links(each, "children")) for id_, each in objects.items()}
        for id_ in objects:
            for child in self._children[id_]:
                if child in objects:
                    self._parents[child].setdefault(id_)
            for parent in self._parents[id_]:
                if parent in objects:
                    self._children[parent].setdefault(id_)
        self._owner = {
            id_: next((parent for parent in parents if parent in objects and not is_group(objects[parent])), None)
            for id_, parents in self._parents.items()
        }
        self._parts: defaultdict[str, list[str]] = defaultdict(list)
        for id_, children in self._children.items():
            self._parts[id_] = [child for child in children if self._owner.get(child) == id_]

    def roots(self) -> Iterator[str]:
        """The objects without an owner; then one from each circle of owners, for `entity` to refuse."""
        reached: set[str] = set()
        for id_ in sorted(self._objects, key=lambda id_: self._owner[id_] is not None):
            if id_ not in reached:
                reached.add(id_)
                below = [id_]
                for each in below:
                    fresh = [part for part in self._parts[each] if part not in reached]
                    reached.update(fresh)
                    below += fresh
                yield id_

    def entity(self, id_: str, owner: str | None, depth: int) -> Entity:
        """An object with its parts."""
        if owner != self._owner[id_]:
            raise InputError("its chain of parents runs in a circle")
        if depth > MAX_PART_DEPTH:
            raise LimitError(f"its parts are nested more than {MAX_PART_DEPTH} deep")
        children = tuple([self.entity(part, id_, depth + 1) for part in self._parts[id_]])
        try:
            return self._read(id_, owner, children)
        except InputError as error:
            raise InputError(f"part {id_}: {error}" if owner else str(error)) from None

    def _read(self, id_: str, owner: str | None, children: tuple[Entity, ...]) -> Entity:
        members = self._objects[id_]
        if not isinstance(members, dict) or not isinstance(members.get("type"), str):
            raise InputError("it is not a city object with a type")
        attributes, geometry = members.get("attributes") or {}, members.get("geometry") or []
        if not isinstance(attributes, dict):
            raise InputError("its attributes are not a JSON object")
        try:
            shapes = tuple([shape for each in geometry if (shape := read_shape(each, self._pools))])
        except (TypeError, AttributeError, LookupError):
            raise InputError("its geometry is not a list of CityJSON geometries") from None
        extra = {name: value for name, value in members.items() if name not in _STRUCTURE}
        if address := extra.get("address"):
            extra["address"] = [self._address(each) for each in (address if isinstance(address, list) else [address])]
        if len(self._parents[id_]) > (owner is not None):
            extra["parents"] = list(self._parents[id_])
        if len(self._children[id_]) > len(children) or members["type"] == GROUP:
            extra["children"] = list(self._children[id_])
            if isinstance(roles := extra.get("children_roles"), list):
                listed = members.get("children")
                named = dict(zip(map(str, listed if isinstance(listed, list) else ()), roles, strict=False))
                extra["children_roles"] = list(map(named.get, extra["children"]))
        type_: str = members["type"]
        return Entity(id_, _RENAMED_TYPES.get(type_, type_), attributes, shapes, children, None, extra)

    def _address(self, address: Any) -> Any:
        """Indices mean nothing outside their file, so a location is kept as coordinates."""
        location = address.get("location") if isinstance(address, dict) else None
        if not isinstance(location, dict) or not isinstance(location.get("boundaries"), list):
            return address
        if not location["boundaries"]:
            return address
        points = self._pools.points(location["boundaries"]).tolist()
        return address | {"location": {"type": "MultiPoint", "lod": str(location.get("lod", 1)), "coordinates": points}}
