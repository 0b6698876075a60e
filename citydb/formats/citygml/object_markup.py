"""A feature as members of a CityGML 2.0 model: which class each entity takes, and which slot each shape."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from citydb.formats.citygml.classes import BOUNDARIES, FEATURES, GENERIC, PARTS, RELIEF, Class
from citydb.formats.citygml.ids import gml_id
from citydb.formats.citygml.markup import Attributes, address_details, element
from citydb.formats.citygml.shape_markup import ShapeMarkup, Sheet, multi_point
from citydb.formats.solids import solids_of
from citydb.geometry.moving import position_of
from citydb.geometry.packed import WIRE_TYPES, pack
from citydb.model import SOLID_TYPES, Entity, Face, Shape

_SURFACE_ROLES = ("MultiSurface", "FootPrint", "RoofEdge", "Geometry")
_ROLES = {
    "Solid": ("Solid", "MultiSolid", "Geometry", *_SURFACE_ROLES),
    "CompositeSolid": ("Solid", "MultiSolid", "Geometry", *_SURFACE_ROLES),
    "MultiSolid": ("MultiSolid", "Geometry", *_SURFACE_ROLES),
    "MultiSurface": _SURFACE_ROLES,
    "CompositeSurface": _SURFACE_ROLES,
    "MultiLineString": ("MultiCurve", "Geometry"),
    "MultiPoint": ("Geometry",),
}
"""The kinds of slot that can hold each type of shape, the best first."""


def members(feature: Entity, sheet: Sheet) -> Iterator[str]:
    """The feature, then each of its parts that CityGML 2.0 has no place for within it."""
    waiting = [feature]
    for entity in waiting:
        kind = FEATURES.get(entity.type, GENERIC)
        if kind is not RELIEF and kind.prefix not in ("bldg", "grp") and not _fits(entity, kind):
            kind = GENERIC
        if kind is RELIEF and (not entity.shapes or any(shape.type in WIRE_TYPES for shape in entity.shapes)):
            kind = GENERIC
        if kind is GENERIC and entity.type != "GenericCityObject":
            sheet.changes[
                f"{entity.type} objects are written as GenericCityObject, with their type as an attribute"
            ] += 1
            entity = replace(entity, attributes={"objectType": entity.type, **entity.attributes})
        text = _relief(entity, sheet, waiting) if kind is RELIEF else _object(entity, kind, sheet, waiting)
        yield element("core:cityObjectMember", text)


def _level(shape: Shape) -> str:
    return shape.lod[:1] if shape.lod[:1] in ("0", "1", "2", "3", "4") else "1"


def _slots(shape: Shape, kind: Class) -> list[str]:
    level = _level(shape)
    slots = [slot for role in _ROLES[shape.type] if (slot := f"lod{level}{role}") in kind.slots]
    # Water has no slot for loose surfaces from level 2 on; there they must all be boundary surfaces.
    if not slots and kind.prefix == "wtr" and all(face.kind in BOUNDARIES["wtr"] for face in shape.faces):
        return [f"lod{level}MultiSurface"] if level >= "2" else []
    return slots


def _fits(entity: Entity, kind: Class) -> bool:
    return all(_slots(shape, kind) for shape in entity.shapes)


def _placed(shapes: Sequence[Shape], kind: Class, sheet: Sheet) -> dict[str, Shape]:
    """By slot, its one shape. Of the levels 2.0 to 2.3, which CityGML does not tell apart, the highest is taken."""
    best: dict[str, str] = {}
    for shape in shapes:
        best[_level(shape)] = max(best.get(_level(shape), ""), shape.lod)
    placed: dict[str, Shape] = {}
    for shape in shapes:
        slots = _slots(shape, kind) if shape.lod == best[_level(shape)] else []
        if slots and slots[0].endswith("FootPrint") and slots[0] in placed:
            slots = slots[1:]
        if slots and slots[0] not in placed:
            placed[slots[0]] = shape
        elif slots and (joined := _joined(placed[slots[0]], shape)):
            placed[slots[0]] = joined
        else:
            sheet.changes[
                f"geometries of level {shape.lod} are left out, as a {kind.tag} has no free place for them"
            ] += 1
    return placed


def _joined(one: Shape, other: Shape) -> Shape | None:
    """Both in one shape; None if one has lines or points and the other has not."""
    if one.type != other.type and WIRE_TYPES & {one.type, other.type}:
        return None
    solid = {one.type, other.type} <= SOLID_TYPES
    faces = (
        face._replace(
            rings=tuple(tuple(number + len(one.points) for number in ring) for ring in face.rings),
            solid=face.solid + one.faces[-1].solid + 1,
            surface=None if face.surface is None else face.surface + len(one.surfaces),
        )
        for face in other.faces
    )
    surfaces = (
        {**each, "parent": each["parent"] + len(one.surfaces)} if isinstance(each.get("parent"), int) else each
        for each in other.surfaces
    )
    shape_type = one.type if one.type in WIRE_TYPES else "MultiSolid" if solid else "MultiSurface"
    points = np.concatenate([one.points, other.points])
    return Shape(shape_type, one.lod, points, (*one.faces, *faces), (*one.surfaces, *surfaces))


def _with_solids_as_parts(entity: Entity, kind: Class, sheet: Sheet) -> Entity:
    """A building, bridge or tunnel has room for one solid at each level; where it has several, each becomes a part."""
    part_type = next((slot.partition("=")[2] for slot in kind.slots if slot.startswith("consistsOf")), None)
    solids: defaultdict[str, list[Shape]] = defaultdict(list)
    for shape in entity.shapes if part_type else ():
        if shape.type == "MultiSolid":
            solids[shape.lod] += solids_of(shape)
        elif shape.type in SOLID_TYPES:
            solids[shape.lod].append(shape)
    if not part_type or not solids:
        return entity
    own = [shape for shape in entity.shapes if shape.type not in SOLID_TYPES]
    own += [shapes[0] for shapes in solids.values() if len(shapes) == 1]
    parts: defaultdict[int, list[Shape]] = defaultdict(list)
    for shapes in solids.values():
        for number, shape in enumerate(shapes if len(shapes) > 1 else (), 1):
            parts[number].append(shape)
    sheet.changes["objects of several separate solids are written with a part for each"] += bool(parts)
    children = (Entity(f"{entity.id}-solid-{number}", part_type, {}, tuple(shapes)) for number, shapes in parts.items())
    return replace(entity, shapes=tuple(own), children=(*entity.children, *children))


def _set_apart(part: Entity, parent: Entity, sheet: Sheet, waiting: list[Entity]) -> None:
    sheet.changes["parts are written as members of the model, with their parent's id as an attribute"] += 1
    waiting.append(replace(part, attributes={"parentId": parent.id, **part.attributes}))


def _object(entity: Entity, kind: Class, sheet: Sheet, waiting: list[Entity]) -> str:
    entity = _with_solids_as_parts(entity, kind, sheet)
    prefix, shapes, attributes = kind.prefix, ShapeMarkup(sheet, kind), Attributes(entity.attributes, sheet.changes)
    content: defaultdict[str, str] = defaultdict(str)
    for slot, shape in _placed(entity.shapes, kind, sheet).items():
        content[slot] = element(f"{prefix}:{slot}", shapes.geometry(shape, slot))
    content["boundedBy"] = shapes.boundaries()
    holders = {slot.partition("=")[2]: slot for slot in kind.slots if "=" in slot}
    parts: defaultdict[str, list[str]] = defaultdict(list)
    for part in entity.children:
        if part.type in holders and (part.type.endswith("Part") or _fits(part, PARTS[part.type])):
            holder = holders[part.type]
            text = _object(part, PARTS[part.type], sheet, waiting)
            parts[holder].append(element(f"{prefix}:{holder.partition('=')[0]}", text))
        else:
            _set_apart(part, entity, sheet, waiting)
    content |= {holder: "".join(texts) for holder, texts in parts.items()}
    content["address"] = _addresses(entity, kind, sheet)
    if "groupMember" in kind.slots:
        ids = dict.fromkeys(map(str, [*entity.extra.get("children", ()), *(part.id for part in entity.children)]))
        content["groupMember"] = "".join(f'<grp:groupMember xlink:href="#{gml_id(id_)}"/>' for id_ in ids)
    own = "".join(
        attributes.standard(prefix, slot) if slot in entity.attributes and _is_attribute(slot) else content[slot]
        for slot in ("class", "function", "usage", *kind.slots)
    )
    start = attributes.common() + shapes.appearances.text() + attributes.generic()
    return f'<{kind.tag} gml:id="{gml_id(entity.id)}">{start}{own}</{kind.tag}>'


def _is_attribute(slot: str) -> bool:
    return not slot.startswith("lod") and "=" not in slot and slot not in ("boundedBy", "address", "groupMember")


def _addresses(entity: Entity, kind: Class, sheet: Sheet) -> str:
    text = ""
    for address in entity.extra.get("address") or ():
        if "address" not in kind.slots or not isinstance(address, dict):
            sheet.changes[f"addresses are left out, as a {kind.tag} cannot hold them"] += 1
            continue
        content = address_details(address)
        if (points := position_of(address)) is not None:
            content += element("core:multiPoint", multi_point(sheet.positions(points)))
        elif address.get("location"):
            sheet.changes["addresses lose their location, which is not a MultiPoint"] += 1
        text += element(f"{kind.prefix}:address", element("core:Address", content))
    return text


def _relief(entity: Entity, sheet: Sheet, waiting: list[Entity]) -> str:
    """A terrain is a TINRelief within a ReliefFeature, and has one geometry."""
    for part in entity.children:
        _set_apart(part, entity, sheet, waiting)
    shape = max(entity.shapes, key=lambda shape: shape.lod)
    sheet.changes["further geometries of terrains are left out"] += len(entity.shapes) - 1
    if any(len(face.rings) > 1 or len(face.rings[0]) != 3 for face in shape.faces):
        from citydb.geometry.triangulation import triangulate

        packed = pack([shape])
        triangles = triangulate(packed)
        sheet.changes["faces have no area and are left out"] += len(triangles.lost)
        shape = replace(shape, faces=tuple(Face((tuple(ring),)) for ring in packed.corners[triangles.corners].tolist()))
    attributes, level = Attributes(entity.attributes, sheet.changes), element("dem:lod", _level(shape))
    content = attributes.common() + attributes.generic() + level
    content += element("dem:tin", ShapeMarkup(sheet, RELIEF).triangles(shape))
    component = f'<dem:TINRelief gml:id="{gml_id(entity.id)}">{content}</dem:TINRelief>'
    return element(RELIEF.tag, level + element("dem:reliefComponent", component))
