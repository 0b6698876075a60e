"""The V3D value types: what is built. Every source of geometry ends in these, and every output starts from them.

An entity (a building, a road) has one shape per level of detail; a shape's faces are rings of numbers into its shared
points. Coordinates are in the project's CRS and its units, easting first, except inside the engines, which use metres.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Json: TypeAlias = Mapping[str, Any]

Ring: TypeAlias = tuple[int, ...]
"""Numbers of points, in order, without repeating the first."""

Rings: TypeAlias = tuple[Ring, ...]
"""An outer ring, counter-clockwise seen from outside, then its holes, clockwise."""

Box: TypeAlias = tuple[float, float, float, float]
"""West, south, east, north."""

ShapeType: TypeAlias = Literal[
    "MultiPoint", "MultiLineString", "MultiSurface", "CompositeSurface", "Solid", "MultiSolid", "CompositeSolid"
]
SOLID_TYPES = frozenset({"Solid", "MultiSolid", "CompositeSolid"})

SURFACE_TYPES = {
    "roof": "RoofSurface",
    "wall": "WallSurface",
    "ground": "GroundSurface",
    "closure": "ClosureSurface",
    "outer_ceiling": "OuterCeilingSurface",
    "outer_floor": "OuterFloorSurface",
    "window": "Window",
    "door": "Door",
    "interior_wall": "InteriorWallSurface",
    "ceiling": "CeilingSurface",
    "floor": "FloorSurface",
    "water": "WaterSurface",
    "water_ground": "WaterGroundSurface",
    "water_closure": "WaterClosureSurface",
    "traffic": "TrafficArea",
    "auxiliary_traffic": "AuxiliaryTrafficArea",
}
"""Face kinds and the CityJSON surface type of each. Any other face has the kind `unknown`."""
SURFACE_KINDS = {surface_type: kind for kind, surface_type in SURFACE_TYPES.items()}


PHOTO_THEME = "photo-texture"
"""The appearance theme of the textures that are made from oriented images."""


@dataclass(frozen=True, slots=True)
class Frame:
    """A projected coordinate system, with what is needed of it without loading PROJ."""

    crs: str
    """Authority codes (`EPSG:7415`, `EPSG:2056+5728`), or WKT for a system that has none."""
    name: str
    plan_unit: float = 1.0
    """Metres per unit of x and y."""
    height_unit: float = 1.0
    """Metres per unit of z."""

    @property
    def scale(self) -> Floats:
        """(3,): multiply coordinates by this to get metres."""
        return np.array([self.plan_unit, self.plan_unit, self.height_unit])

    @property
    def decimals(self) -> int:
        """The number of decimals that holds a coordinate to a millimetre or better."""
        return max(3, math.ceil(3 + math.log10(max(self.plan_unit, self.height_unit)) - 1e-9))


@dataclass(frozen=True, slots=True, eq=False)
class Image:
    """A texture image. `data` is None where the model named a file that did not come with it."""

    name: str
    data: bytes | None
    properties: Json = field(default_factory=dict)
    """CityJSON's other texture members: `type`, `wrapMode`, `textureType`, `borderColor`."""
    digest: str | None = None
    """The SHA-256 of a stored image, whose data is loaded on demand."""


@dataclass(frozen=True, slots=True)
class Finish:
    """How a face looks under one appearance theme."""

    theme: str
    material: Json | None = None
    """A CityJSON material object."""
    image: Image | None = None
    uv: tuple[tuple[tuple[float, float], ...], ...] = ()
    """With an image: per ring, per corner, its place in the image, from the lower left."""


class Face(NamedTuple):
    """A planar polygon; in a MultiLineString one line, in a MultiPoint one point, each as a single ring.

    A tuple, because a city has millions and a frozen dataclass takes several times as long to make.
    """

    rings: Rings
    kind: str = "unknown"
    solid: int = 0
    shell: int = 0
    """0 for the outer shell of its solid; cavities count from 1."""
    surface: int | None = None
    """The number of its semantic object in `Shape.surfaces`."""
    finishes: tuple[Finish, ...] = ()


make_face: Callable[[Iterable[Any]], Face] = partial(tuple.__new__, Face)
"""A face from all its values, in a third of the time of `Face(...)`."""


@dataclass(frozen=True, slots=True, eq=False)
class Shape:
    """One geometry of an entity: V3D's object. Faces are in order of solid, then shell."""

    type: ShapeType
    lod: str
    points: Floats
    """(n, 3)."""
    faces: tuple[Face, ...]
    surfaces: tuple[Json, ...] = ()
    """An imported model's CityJSON semantic objects. Where there are none, `Face.kind` alone says what a face is."""
    extra: Json = field(default_factory=dict)
    """What else its source format needs to write it again."""

    def without_photos(self) -> "Shape":
        """As it was before it was textured from oriented images."""
        if not any(face.finishes for face in self.faces):
            return self
        own = (tuple(finish for finish in face.finishes if finish.theme != PHOTO_THEME) for face in self.faces)
        return replace(self, faces=tuple(f._replace(finishes=kept) for f, kept in zip(self.faces, own, strict=True)))


@dataclass(frozen=True, slots=True, eq=False)
class Entity:
    """A city object. One without a parent, with all below it, is a feature: what is stored and replaced as a whole."""

    id: str
    type: str = "Building"
    """Its CityJSON object type."""
    attributes: Json = field(default_factory=dict)
    shapes: tuple[Shape, ...] = ()
    children: tuple["Entity", ...] = ()
    unit: str | None = None
    """The id of the measured unit that it was built from."""
    extra: Json = field(default_factory=dict)
    """Its other CityJSON members, such as `address`."""

    def walk(self) -> Iterator["Entity"]:
        """This entity and all below it, parents first."""
        yield self
        for child in self.children:
            yield from child.walk()

    def shown_shapes(self) -> list[Shape]:
        """The shapes that stand for this entity and its children in views, figures and tiles.

        Each entity gives its highest level of detail, as solids where it has both solids and loose surfaces. A parent
        whose parts are more detailed than itself gives nothing, or the same walls would count twice.
        """
        own = list(self.shapes)
        if len(own) > 1:
            best = max(map(_detail, own))
            own = [shape for shape in own if _detail(shape) == best]
        shown = [(child, child.shown_shapes()) for child in self.children]
        parts = (shape.lod[:1] for child, shapes in shown if child.type.endswith("Part") for shape in shapes)
        if own and own[0].lod[:1] < max(parts, default=""):
            own = []
        return own + [shape for _, shapes in shown for shape in shapes]


def _detail(shape: Shape) -> tuple[bool, str, bool]:
    return shape.type not in ("MultiPoint", "MultiLineString"), shape.lod, shape.type in SOLID_TYPES
