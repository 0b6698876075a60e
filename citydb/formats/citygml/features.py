"""A city object's element as an entity with its parts.

CityGML keeps a face's meaning in a boundary surface, and its place in a solid apart from that, tied by an xlink or by
nothing but equal coordinates. Here the two come together: a shape's faces carry their semantic surface.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from citydb.errors import InputError, LimitError
from citydb.formats.citygml.addresses import read_address
from citydb.formats.citygml.appearance import Painting
from citydb.formats.citygml.attributes import read_attributes
from citydb.formats.citygml.elements import HREF, Element, id_of, is_gml, label_of, name_of, numbers_of, text_of
from citydb.formats.citygml.gml import Geometry, Patch, Point, Scope
from citydb.formats.citygml.ids import original_id
from citydb.formats.streams import MAX_PART_DEPTH
from citydb.model import SURFACE_KINDS, Entity, Face, Shape

_SAME_NAMES = """Building BuildingPart BuildingInstallation BuildingConstructiveElement BuildingFurniture BuildingRoom
    BuildingUnit Bridge BridgePart BridgeInstallation BridgeConstructiveElement BridgeRoom BridgeFurniture Tunnel
    TunnelPart TunnelInstallation TunnelConstructiveElement TunnelFurniture OtherConstruction Road Railway Waterway
    WaterBody PlantCover SolitaryVegetationObject LandUse CityFurniture TINRelief GenericCityObject CityObjectGroup"""
OBJECT_TYPES = {
    **{name: name for name in _SAME_NAMES.split()},
    "IntBuildingInstallation": "BuildingInstallation",
    "Room": "BuildingRoom",
    "Storey": "BuildingStorey",
    "IntBridgeInstallation": "BridgeInstallation",
    "BridgeConstructionElement": "BridgeConstructiveElement",
    "IntTunnelInstallation": "TunnelInstallation",
    "HollowSpace": "TunnelHollowSpace",
    "Square": "TransportSquare",
    **dict.fromkeys(("Track", "TransportationComplex"), "Road"),
    **dict.fromkeys(("GenericOccupiedSpace", "GenericUnoccupiedSpace"), "GenericCityObject"),
    **dict.fromkeys(("GenericLogicalSpace", "GenericThematicSurface"), "GenericCityObject"),
}
"""The CityJSON type of each class that is read."""

_SURFACES = {**{name: name for name in SURFACE_KINDS}, "WindowSurface": "Window", "DoorSurface": "Door"}
_ROAD_SPACES = frozenset({"Section", "Intersection", "TrafficSpace", "AuxiliaryTrafficSpace"})
_GEOMETRY = re.compile(r"lod([0-4])([A-Z]\w+)")
_RELATIONS = frozenset({"generalizesTo", "relatedTo", "parent", "predecessor", "successor"})


class FeatureReader:
    """Reads the city objects of one scope."""

    def __init__(self, scope: Scope, painting: Painting) -> None:
        self.scope, self.painting = scope, painting

    def entity(self, element: Element, stand_in: str, depth: int = 0) -> Entity:
        """`stand_in` is its id if it has none."""
        if depth > MAX_PART_DEPTH:
            raise LimitError(f"its parts are nested more than {MAX_PART_DEPTH} deep")
        id_ = original_id(id_of(element) or stand_in)
        draft = _Draft(self.scope, self.painting)
        properties = draft.take(element, None, 0)
        extra: dict[str, Any] = {"address": draft.addresses} if draft.addresses else {}
        if name_of(element) == "CityObjectGroup":
            extra["children"] = draft.members
        parts = (self.entity(part, f"{id_}-{number}", depth + 1) for number, part in enumerate(draft.parts, 1))
        attributes = read_attributes(properties, self.scope.skipped)
        return Entity(id_, OBJECT_TYPES[name_of(element)], attributes, tuple(draft.shapes()), tuple(parts), None, extra)


class _Draft:
    """What is found in one city object, short of its parts."""

    def __init__(self, scope: Scope, painting: Painting) -> None:
        self._scope, self._painting = scope, painting
        self.parts: list[Element] = []
        self.addresses: list[dict[str, Any]] = []
        self.members: list[str] = []
        self._own: list[tuple[str, Geometry]] = []
        self._surfaces: list[dict[str, Any]] = []
        self._bounding: defaultdict[str, list[tuple[Patch, int]]] = defaultdict(list)
        """By level of detail, the polygons of the boundary surfaces, each with its number in `_surfaces`."""

    def take(self, element: Element, surface: int | None, depth: int) -> list[Element]:
        """Sort the properties of the object, or of one of its surfaces. Those that are attributes are returned."""
        self._scope.spend(len(element), depth)
        properties = []
        for child in element:
            name = name_of(child)
            if geometry := _GEOMETRY.fullmatch(name):
                self._take_geometry(child, geometry[1], geometry[2], surface)
            elif name == "tin":
                self._take_geometry(child, text_of(element.find("{*}lod")) or "1", name, surface)
            elif name in ("appearance", "lod") or (name == "boundedBy" and is_gml(child)):
                continue
            elif name == "groupMember":
                self._take_member(child)
            elif name in _RELATIONS:
                self._scope.skipped[label_of(child)] += 1
            elif not (len(child) or child.get(HREF)) or not self._take_objects(child, surface, depth):
                properties.append(child)
        return properties

    def _take_objects(self, holder: Element, surface: int | None, depth: int) -> bool:
        """False if the property holds no city object, surface or address."""
        objects = self._scope.values(holder)
        for element in objects:
            name = name_of(element)
            if name in _SURFACES:
                self._take_surface(element, surface, depth)
            elif name == "Address":
                self.addresses.append(read_address(element, self._scope))
            elif name in _ROAD_SPACES:
                self._scope.skipped.update(map(label_of, self.take(element, surface, depth + 1)))
            elif name not in OBJECT_TYPES:
                return False
            elif len(holder):
                self.parts.append(element)
            else:
                self._scope.skipped[f"{label_of(holder)} that links to a part of another object"] += 1
        return True

    def _take_surface(self, element: Element, parent: int | None, depth: int) -> None:
        number, semantics = len(self._surfaces), dict[str, Any](type=_SURFACES[name_of(element)])
        if parent is not None and self._surfaces[parent]["type"] == semantics["type"]:
            number, semantics = parent, self._surfaces[parent]  # Version 3's Window has a WindowSurface.
        else:
            self._surfaces.append(semantics)
            if parent is not None:
                semantics["parent"] = parent
        attributes = read_attributes(self.take(element, number, depth + 1), self._scope.skipped)
        if id_ := id_of(element):
            attributes.setdefault("id", original_id(id_))
        for name, value in attributes.items():
            semantics[name + "_" if name in ("type", "parent", "children") else name] = value

    def _take_member(self, holder: Element) -> None:
        for each in holder.iter():
            if link := each.get(HREF):
                self.members.append(original_id(link.rpartition("#")[2]))
            elif name_of(each) in OBJECT_TYPES:
                self.parts.append(each)
                break

    def _take_geometry(self, holder: Element, lod: str, role: str, surface: int | None) -> None:
        if role.startswith("TerrainIntersection"):
            self._scope.skipped[label_of(holder)] += 1
            return
        for geometry in self._placed(holder) if role == "ImplicitRepresentation" else self._scope.geometries(holder):
            if surface is None:
                self._own.append((lod, geometry))
            elif geometry.type in ("MultiPoint", "MultiLineString"):
                self._scope.skipped[f"{label_of(holder)} of a surface"] += 1
            else:
                self._bounding[lod] += [(patch._replace(solid=0, shell=0), surface) for patch in geometry.patches]

    def _placed(self, holder: Element) -> Iterator[Geometry]:
        """An implicit geometry: a prototype, moved by a matrix and then to a reference point."""
        for implicit in self._scope.values(holder):
            found = {name_of(child): child for child in implicit}
            prototype = found.get("relativeGMLGeometry", found.get("relativeGeometry"))
            if prototype is None or "referencePoint" not in found:
                self._scope.skipped[f"{label_of(implicit)} from a library"] += 1
                continue
            numbers = (
                numbers_of(found["transformationMatrix"]) if "transformationMatrix" in found else np.eye(4).ravel()
            )
            anchors = [each.patches[0].rings[0][0] for each in self._scope.geometries(found["referencePoint"])]
            if len(numbers) != 16 or not anchors:
                raise InputError(f"its {label_of(implicit)} needs a reference point and a matrix of 16 numbers")
            matrix = np.reshape(numbers, (4, 4))
            turn, shift = matrix[:3, :3].T, matrix[:3, 3] + anchors[0]
            mirrored = bool(np.linalg.det(turn) < 0)
            for geometry in self._scope.geometries(prototype):
                patches = [
                    patch._replace(
                        rings=[list(map(tuple, (ring @ turn + shift).tolist())) for ring in patch.rings],
                        turned=patch.turned ^ mirrored,
                    )
                    for patch in geometry.patches
                ]
                yield replace(geometry, patches=patches)

    def shapes(self) -> Iterator[Shape]:
        """The object's own geometries, then per level of detail the boundary polygons that none of them uses."""
        indices = {lod: {_outline(patch): (patch, n) for patch, n in found} for lod, found in self._bounding.items()}
        used: set[tuple[str, frozenset[Point]]] = set()
        drafts = []
        for lod, geometry in self._own:
            faces: list[tuple[Patch, Patch, int | None]] = []
            index = indices.get(lod, {}) if geometry.type not in ("MultiPoint", "MultiLineString") else {}
            exact = {patch.element: (patch, n) for patch, n in self._bounding[lod]} if index else {}
            for patch in geometry.patches:
                outline = _outline(patch) if index else frozenset()
                twin, surface = exact.get(patch.element) or index.get(outline) or (patch, None)
                faces.append((patch, twin, surface))
                used.add((lod, outline))
            drafts.append((lod, geometry.type, faces))
        for lod, found in self._bounding.items():
            if left := [(patch, patch, n) for patch, n in found if (lod, _outline(patch)) not in used]:
                loose = next((faces for at, kind, faces in drafts if (at, kind) == (lod, "MultiSurface")), None)
                if loose is None:
                    drafts.append((lod, "MultiSurface", loose := []))
                loose += left
        for lod, shape_type, faces in drafts:
            yield Shape(shape_type, lod, *self._assemble(faces))

    def _assemble(self, patches: list[tuple[Patch, Patch, int | None]]) -> tuple[Any, Any, Any]:
        """The points, faces and surfaces of patches, each with its twin in a boundary surface and that surface."""
        points = dict.fromkeys(chain.from_iterable(chain.from_iterable(patch.rings for patch, _, _ in patches)), 0)
        number_of = dict(zip(points, range(len(points)), strict=True)).__getitem__
        numbers: dict[int, int] = {}
        for _, _, surface in patches:
            while surface is not None and surface not in numbers:
                numbers[surface] = len(numbers)
                surface = self._surfaces[surface].get("parent")
        surfaces = [dict(self._surfaces[surface]) for surface in numbers]
        for number, semantics in enumerate(surfaces):
            if "parent" in semantics:
                semantics["parent"] = numbers[semantics["parent"]]
                surfaces[semantics["parent"]].setdefault("children", []).append(number)
        faces = []
        for patch, twin, surface in patches:
            rings = tuple([tuple(map(number_of, ring[::-1] if patch.turned else ring)) for ring in patch.rings])
            finishes = self._painting.finishes(patch)
            if not finishes and twin.element is not patch.element and twin.rings == patch.rings:
                finishes = self._painting.finishes(twin._replace(turned=patch.turned))
            kind = "unknown" if surface is None else SURFACE_KINDS[self._surfaces[surface]["type"]]
            faces.append(
                Face(rings, kind, patch.solid, patch.shell, None if surface is None else numbers[surface], finishes)
            )
        return np.array(list(points), np.float64), tuple(faces), tuple(surfaces)


def _outline(patch: Patch) -> frozenset[Point]:
    return frozenset(patch.rings[0])
