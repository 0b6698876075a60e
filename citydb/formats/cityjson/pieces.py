"""A feature as CityJSON text with its indices left open.

An index into the vertices, materials or textures of a file depends on all the features before it. So a piece holds a
control character, which JSON text never does, in the place of each index. Pieces can then be made in any order on
every core, and the writer only has to fill in numbers.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, groupby
from typing import Any

import numpy as np
import orjson
from orjson import Fragment

from citydb.errors import OutputError
from citydb.formats.cityjson.rules import allows, conforming, nearest_lod
from citydb.geometry.moving import position_of
from citydb.model import SURFACE_TYPES, Entity, Face, Floats, Frame, Image, Json, Shape

VERTEX, MATERIAL, TEXTURE, UV, TEMPLATE, PERCENT = (bytes([number]) for number in range(1, 7))
_VERTEX, _MATERIAL, _TEMPLATE = Fragment(VERTEX), Fragment(MATERIAL), Fragment(TEMPLATE)
_UNTEXTURED = Fragment(b"[null]")


@dataclass(slots=True)
class Piece:
    """Each `*_marks` list has one entry for each of its marks in `text`: a position in the list that it goes with."""

    id: str = ""
    text: bytes = b""
    """Members of `CityObjects`, or one template."""
    vertices: bytes = b""
    vertex_count: int = 0
    vertex_marks: list[int] = field(default_factory=list)
    extent: tuple[int, ...] = ()
    materials: list[bytes] = field(default_factory=list)
    material_marks: list[int] = field(default_factory=list)
    images: list[Image] = field(default_factory=list)
    image_marks: list[int] = field(default_factory=list)
    uvs: bytes = b""
    uv_count: int = 0
    uv_marks: list[int] = field(default_factory=list)
    templates: list["Piece"] = field(default_factory=list)
    """One for each mark."""


def in_degrees(frame: Frame) -> bool:
    """Whether x and y are angles."""
    return frame.plan_unit > 10_000


def grid_factors(frame: Frame, finer: int) -> Floats:
    """(3,): steps of the integer grid per unit of x, y and z; `finer` decimals beyond the millimetre."""
    heights = Frame("", "", frame.height_unit, frame.height_unit) if in_degrees(frame) else frame
    return np.array([10.0 ** (each.decimals + finer) for each in (frame, frame, heights)])


def make_piece(feature: Entity, origin: Floats, factors: Floats, changes: Counter[str]) -> Piece:
    """Encode a feature. `changes` counts where it had to depart from the feature, or from the schema."""
    draft = _Draft(origin, factors, changes)
    objects: dict[str, Any] = {}
    draft.add_entity(feature, None, objects)
    try:
        piece = draft.finish(orjson.dumps(objects)[1:-1])
    except orjson.JSONEncodeError as error:
        raise OutputError(f"{feature.id!r} holds a value that cannot be written as JSON: {error}") from None
    piece.id = feature.id
    if draft.vertices:
        x, y, z = zip(*draft.vertices, strict=True)
        piece.extent = min(x), min(y), min(z), max(x), max(y), max(z)
    return piece


class _Draft:
    """A piece in the making. Marks must be recorded in the order in which they will stand in the text."""

    def __init__(self, origin: Floats, factors: Floats, changes: Counter[str]) -> None:
        self.origin, self.factors, self.changes = origin, factors, changes
        self.piece = Piece()
        self.vertices: dict[tuple[Any, ...], int] = {}
        self.uvs: dict[tuple[float, float], int] = {}
        self.materials: dict[int, int] = {}
        self.images: dict[int, int] = {}

    def finish(self, text: bytes) -> Piece:
        piece = self.piece
        piece.text = text.replace(b"%", PERCENT)
        piece.vertices, piece.vertex_count = orjson.dumps(list(self.vertices))[1:-1], len(self.vertices)
        if self.uvs:
            piece.uvs, piece.uv_count = orjson.dumps(list(self.uvs))[1:-1], len(self.uvs)
        return piece

    def add_entity(self, entity: Entity, parent: str | None, objects: dict[str, Any]) -> str:
        members: dict[str, Any] = {"type": entity.type}
        name, copies = entity.id, 1
        while name in objects:
            copies += 1
            name = f"{entity.id}-{copies}"
        objects[name] = members
        if entity.attributes:
            members["attributes"] = dict(entity.attributes)
        if geometry := [each for shape in entity.shapes if shape.faces for each in self._geometry(entity.type, shape)]:
            members["geometry"] = geometry
        if parent is not None:
            members["parents"] = [parent]
        if entity.extra:
            members.update(entity.extra)
            if isinstance(addresses := members.get("address"), list):
                members["address"] = [self._address(address) for address in addresses]
        if children := [self.add_entity(child, name, objects) for child in entity.children]:
            members.setdefault("children", children)
        return name

    def _address(self, address: Any) -> Any:
        if (points := position_of(address)) is None:
            return address
        numbers = self._on_grid(points)
        self.piece.vertex_marks += numbers
        lod = nearest_lod(str(address["location"].get("lod", "1")))
        return address | {"location": {"type": "MultiPoint", "lod": lod, "boundaries": [_VERTEX] * len(numbers)}}

    def _on_grid(self, points: Floats) -> list[int]:
        steps = points - self.origin
        steps *= self.factors
        values = iter(np.rint(steps, out=steps).astype(np.int64).ravel().tolist())
        return self._numbers(zip(values, values, values, strict=True))

    def _numbers(self, points: Iterable[tuple[Any, ...]]) -> list[int]:
        vertices = self.vertices
        return [vertices.setdefault(point, len(vertices)) for point in points]

    def _geometry(self, object_type: str, shape: Shape) -> list[Json]:
        instance = shape.extra.get("instance")
        if instance and allows(object_type, "GeometryInstance"):
            template = _Draft(self.origin, self.factors, self.changes)
            text = orjson.dumps(template._primitive(shape, template._numbers(map(tuple, instance["points"]))))
            self.piece.templates.append(template.finish(text))
            self.piece.vertex_marks += self._on_grid(np.array([instance["anchor"]], np.float64))
            placed = {"template": _TEMPLATE, "boundaries": [_VERTEX], "transformationMatrix": instance["matrix"]}
            return [{"type": "GeometryInstance", **placed}]
        if allows(object_type, shape.type):
            return [self._primitive(shape, self._on_grid(shape.points))]
        parts = conforming(object_type, shape)
        done = "although CityJSON does not allow it" if parts[0] is shape else f"as {parts[0].type}, as CityJSON asks"
        self.changes[f"the {shape.type} of a {object_type} was written {done}"] += 1
        return [self._primitive(part, self._on_grid(part.points)) for part in parts]

    def _primitive(self, shape: Shape, numbers: list[int]) -> Json:
        rings, kinds, _, _, surfaces, finishes = zip(*shape.faces, strict=True)
        self.piece.vertex_marks += map(numbers.__getitem__, chain.from_iterable(chain.from_iterable(rings)))
        if shape.type == "MultiPoint":
            boundaries = [_VERTEX] * len(rings)
        elif shape.type == "MultiLineString":
            boundaries = [Fragment(_ring_text(len(line))) for (line,) in rings]
        else:
            boundaries = [_plain_face(len(face[0])) if len(face) == 1 else _holed_face(face) for face in rings]
        lod = nearest_lod(shape.lod)
        if lod != shape.lod:
            self.changes[f"level of detail {shape.lod}, which CityJSON lacks, was written as {lod}"] += 1
        geometry: dict[str, Any] = {"type": shape.type, "lod": lod, "boundaries": _nested(shape, boundaries)}
        if shape.surfaces:
            geometry["semantics"] = {"surfaces": shape.surfaces, "values": _nested(shape, surfaces)}
        elif known := {kind: number for number, kind in enumerate(sorted(SURFACE_TYPES.keys() & set(kinds)))}:
            types = [{"type": SURFACE_TYPES[kind]} for kind in known]
            geometry["semantics"] = {"surfaces": types, "values": _nested(shape, list(map(known.get, kinds)))}
        if any(finishes) and shape.type not in ("MultiPoint", "MultiLineString"):
            self._add_appearance(shape, geometry)
        return geometry

    def _add_appearance(self, shape: Shape, geometry: dict[str, Any]) -> None:
        materials: dict[str, list[Json | None]] = {}
        textured: dict[str, None] = {}
        for position, face in enumerate(shape.faces):
            for finish in face.finishes:
                if finish.material is not None:
                    if finish.theme not in materials:
                        materials[finish.theme] = [None] * len(shape.faces)
                    materials[finish.theme][position] = finish.material
                if finish.image is not None:
                    textured[finish.theme] = None
        if materials:
            geometry["material"] = {
                theme: {"values": _nested(shape, self._materials(values))} for theme, values in materials.items()
            }
        if textured:
            geometry["texture"] = {
                theme: {"values": _nested(shape, [self._texture(face, theme) for face in shape.faces])}
                for theme in textured
            }

    def _materials(self, materials: Sequence[Json | None]) -> list[Fragment | None]:
        known, piece = self.materials, self.piece
        for material in materials:
            if material is not None:
                if id(material) not in known:
                    known[id(material)] = len(known)
                    piece.materials.append(orjson.dumps(material if "name" in material else {"name": "", **material}))
                piece.material_marks.append(known[id(material)])
        return [None if material is None else _MATERIAL for material in materials]

    def _texture(self, face: Face, theme: str) -> list[Fragment]:
        for finish in face.finishes:
            if finish.theme == theme and finish.image is not None:
                break
        else:
            return [_UNTEXTURED] * len(face.rings)
        if id(finish.image) not in self.images:
            self.images[id(finish.image)] = len(self.images)
            self.piece.images.append(finish.image)
        values = [_UNTEXTURED] * len(face.rings)
        for position, places in enumerate(finish.uv[: len(values)]):
            if places:
                self.piece.image_marks.append(self.images[id(finish.image)])
                self.piece.uv_marks += [self.uvs.setdefault(place, len(self.uvs)) for place in places]
                values[position] = Fragment(b"[" + TEXTURE + (b"," + UV) * len(places) + b"]")
        return values


def _nested(shape: Shape, values: Sequence[Any]) -> Sequence[Any]:
    """One value for each face, arranged by solid and shell as the shape's type asks."""
    if not shape.type.endswith("Solid"):
        return values
    first, last = shape.faces[0], shape.faces[-1]
    if first.solid == last.solid and first.shell == last.shell:
        return [values] if shape.type == "Solid" else [[values]]
    solids = [
        [[value for _, value in shell] for _, shell in groupby(solid, key=lambda pair: pair[0].shell)]
        for _, solid in groupby(zip(shape.faces, values, strict=True), key=lambda pair: pair[0].solid)
    ]
    return list(chain.from_iterable(solids)) if shape.type == "Solid" else solids


def _ring_text(size: int) -> bytes:
    return b"[" + b",".join([VERTEX] * size) + b"]"


@lru_cache(maxsize=256)
def _plain_face(size: int) -> Fragment:
    return Fragment(b"[" + _ring_text(size) + b"]")


def _holed_face(rings: Sequence[Sequence[int]]) -> Fragment:
    return Fragment(b"[" + b",".join(_ring_text(len(ring)) for ring in rings) + b"]")
