"""One object's shapes as GML 3.1, with its boundary surfaces and appearances."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from citydb.formats.citygml.classes import BOUNDARIES, OPENINGS, Class
from citydb.formats.citygml.ids import geometry_id
from citydb.formats.citygml.markup import Appearances, Attributes, element
from citydb.model import SOLID_TYPES, SURFACE_TYPES, Face, Floats, Image, Json, Shape


@dataclass(frozen=True, slots=True)
class Sheet:
    """What all the objects of one file share."""

    positions: Callable[[Floats], list[str]]
    """Points (n, 3) as text, in the file's axis order."""
    image_path: Callable[[Image], str]
    numbers: Iterator[int]
    """For the ids of polygons."""
    changes: Counter[str] = field(default_factory=Counter)
    """Where the file departs from the features."""


@dataclass(slots=True)
class _Surface:
    kind: str
    semantics: Json
    polygons: list[str] = field(default_factory=list)
    openings: list["_Surface"] = field(default_factory=list)


class ShapeMarkup:
    """Gathers the geometry of one object."""

    def __init__(self, sheet: Sheet, kind: Class) -> None:
        self._sheet, self._prefix = sheet, kind.prefix
        self._boundaries = BOUNDARIES.get(kind.prefix, {}) if "boundedBy" in kind.slots else {}
        self._bounded: defaultdict[str, list[str]] = defaultdict(list)
        self.appearances = Appearances(sheet.image_path)

    def boundaries(self) -> str:
        """The boundary surfaces of all the shapes so far."""
        return "".join("".join(self._bounded[holder]) for holder in dict.fromkeys(self._boundaries.values()))

    def geometry(self, shape: Shape, slot: str) -> str:
        """The geometry for this slot. Faces that have a meaning go to the boundary surfaces, and it links to them.

        It is empty where the boundary surfaces say all.
        """
        points = self._sheet.positions(shape.points)
        if shape.type == "MultiPoint":
            return multi_point([points[face.rings[0][0]] for face in shape.faces])
        if shape.type == "MultiLineString":
            lines = (element("gml:LineString", _list(points, face.rings[0])) for face in shape.faces)
            return element("gml:MultiCurve", "".join(element("gml:curveMember", line) for line in lines))
        surfaces = self._surfaces(shape, slot[3])
        as_solid = shape.type in SOLID_TYPES and not slot.endswith(("MultiSurface", "FootPrint", "RoofEdge"))
        linked = as_solid or None in surfaces
        members = []
        for face, surface in zip(shape.faces, surfaces, strict=True):
            name = geometry_id(next(self._sheet.numbers)) if face.finishes or (surface and linked) else ""
            member = f"<gml:surfaceMember>{self._polygon(face, points, name)}</gml:surfaceMember>"
            if surface:
                surface.polygons.append(member)
            members.append(f'<gml:surfaceMember xlink:href="#{name}"/>' if surface else member)
        self._write_surfaces(surfaces, slot[3])
        if as_solid:
            return _solids(shape.faces, members, "MultiSolid" if slot.endswith("MultiSolid") else shape.type)
        composite = shape.type == "CompositeSurface" and slot.endswith("Geometry")
        return element("gml:CompositeSurface" if composite else "gml:MultiSurface", "".join(members)) if linked else ""

    def triangles(self, shape: Shape) -> str:
        """A shape of triangles as a triangulated surface, whose patches can have no appearance."""
        points = self._sheet.positions(shape.points)
        if any(face.finishes for face in shape.faces):
            self._sheet.changes["terrains are written without their materials and textures"] += 1
        patches = (element("gml:Triangle", _ring("exterior", points, face.rings[0], "")) for face in shape.faces)
        return element("gml:TriangulatedSurface", element("gml:trianglePatches", "".join(patches)))

    def _polygon(self, face: Face, points: list[str], name: str) -> str:
        textured = any(finish.image for finish in face.finishes)
        rings = [
            _ring("interior" if number else "exterior", points, ring, f' gml:id="{name}.{number}"' if textured else "")
            for number, ring in enumerate(face.rings)
        ]
        if face.finishes:
            self.appearances.add(name, face.finishes)
        start = f'<gml:Polygon gml:id="{name}">' if name else "<gml:Polygon>"
        return f"{start}{''.join(rings)}</gml:Polygon>"

    def _surfaces(self, shape: Shape, lod: str) -> list[_Surface | None]:
        """The surface of each face; None where it has no meaning, or one that this class and level cannot hold."""
        allowed = set(self._boundaries) if lod >= "2" else set()
        if "wall" in allowed and lod >= "3":
            allowed.update(OPENINGS)
        made: dict[int, _Surface] = {}

        def surface_of(kind: str, number: int | None) -> _Surface:
            if number is None:
                return _Surface(kind, {})
            semantics = shape.surfaces[int(number)]  # CityJSON may spell an index as 1.0
            return made.get(number) or made.setdefault(number, _Surface(kind, semantics))

        surfaces = [surface_of(face.kind, face.surface) if face.kind in allowed else None for face in shape.faces]
        unwritten = sum(face.kind not in allowed and face.kind != "unknown" for face in shape.faces)
        self._sheet.changes["faces lose their kind, which CityGML 2.0 does not have for their class or level"] += (
            unwritten
        )
        for surface in made.values():
            parent = surface.semantics.get("parent")
            if (
                surface.kind in OPENINGS
                and isinstance(parent, int)
                and parent in made
                and made[parent].kind not in OPENINGS
            ):
                made[parent].openings.append(surface)
        return surfaces

    def _write_surfaces(self, surfaces: list[_Surface | None], lod: str) -> None:
        distinct = {id(surface): surface for surface in surfaces if surface}
        placed = {id(opening) for surface in distinct.values() for opening in surface.openings}
        for key, surface in distinct.items():
            if key not in placed:
                # An opening must be in some surface; one that names none gets a wall without polygons.
                held = _Surface("wall", {}, [], [surface]) if surface.kind in OPENINGS else surface
                holder = self._boundaries[held.kind]
                self._bounded[holder].append(element(f"{self._prefix}:{holder}", self._surface(held, lod)))

    def _surface(self, surface: _Surface, lod: str) -> str:
        text = ""
        if len(surface.semantics) > 1:
            own = {
                name: value for name, value in surface.semantics.items() if name not in ("type", "parent", "children")
            }
            attributes = Attributes(own, self._sheet.changes)
            text = attributes.common() + attributes.generic()
        slot, collection = (
            ("Surface", "CompositeSurface") if self._prefix == "wtr" else ("MultiSurface", "MultiSurface")
        )
        text += element(f"{self._prefix}:lod{lod}{slot}", element(f"gml:{collection}", "".join(surface.polygons)))
        text += "".join(element(f"{self._prefix}:opening", self._surface(each, lod)) for each in surface.openings)
        return element(f"{self._prefix}:{SURFACE_TYPES[surface.kind]}", text)


def multi_point(points: list[str]) -> str:
    """A MultiPoint of these positions."""
    members = (element("gml:pointMember", element("gml:Point", element("gml:pos", point))) for point in points)
    return element("gml:MultiPoint", "".join(members))


def _list(points: list[str], numbers: Sequence[int]) -> str:
    return f'<gml:posList srsDimension="3">{" ".join([points[number] for number in numbers])}</gml:posList>'


def _ring(role: str, points: list[str], ring: Sequence[int], id_: str) -> str:
    return f"<gml:{role}><gml:LinearRing{id_}>{_list(points, (*ring, *ring[:1]))}</gml:LinearRing></gml:{role}>"


def _solids(faces: Sequence[Face], members: list[str], shape_type: str) -> str:
    solids = []
    for _, solid in groupby(zip(faces, members, strict=True), lambda pair: pair[0].solid):
        shells = ("".join(member for _, member in shell) for _, shell in groupby(solid, lambda pair: pair[0].shell))
        boundaries = (
            element("gml:interior" if number else "gml:exterior", element("gml:CompositeSurface", shell))
            for number, shell in enumerate(shells)
        )
        solids.append(element("gml:Solid", "".join(boundaries)))
    if len(solids) == 1 and shape_type == "Solid":
        return solids[0]
    return element(f"gml:{shape_type}", "".join(element("gml:solidMember", solid) for solid in solids))
