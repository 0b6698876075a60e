"""A CityJSON geometry as a shape with its own points."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, repeat
from typing import Any, get_args

import numpy as np

from citydb.errors import InputError
from citydb.model import SURFACE_KINDS, Face, Finish, Floats, Image, Json, Rings, Shape, ShapeType, make_face

_TYPES = frozenset(get_args(ShapeType))
_MEMBERS = frozenset({"type", "lod", "boundaries", "semantics", "material", "texture"})


@dataclass(slots=True)
class Pools:
    """What the indices in a geometry refer to."""

    vertices: Floats
    materials: Sequence[Json] = ()
    textures: Sequence[Json] = ()
    uvs: Floats = field(default_factory=lambda: np.empty((0, 2)))
    template: Callable[[int], Shape] | None = None
    skipped: Counter[str] = field(default_factory=Counter)
    _images: dict[int, Image] = field(default_factory=dict)

    def points(self, numbers: Sequence[int]) -> Floats:
        """(n, 3): the vertices with these indices."""
        try:
            indices = np.array(numbers)
        except ValueError:  # lists of several lengths
            indices = np.empty(0, object)
        if indices.dtype.kind == "f" and (indices == indices.round().clip(-1e15, 1e15)).all():  # 3.0 is an integer too
            indices = indices.astype(np.int64)
        if indices.dtype.kind != "i" or indices.ndim != 1:
            raise InputError("its boundaries hold something that is not the index of a vertex")
        if min(numbers) < 0 or max(numbers) >= len(self.vertices):
            wrong = next(number for number in numbers if not 0 <= number < len(self.vertices))
            raise InputError(f"it refers to vertex {wrong}, but there are {len(self.vertices)} vertices")
        return self.vertices.take(indices, axis=0)

    def image(self, number: int) -> Image:
        """The texture with this index."""
        if number not in self._images:
            properties = dict(self.textures[number])
            self._images[number] = Image(str(properties.pop("image", "")), None, properties)
        return self._images[number]


def read_shape(geometry: Json, pools: Pools) -> Shape | None:
    """The shape, or None if the geometry has nothing in it."""
    if geometry.get("type") == "GeometryInstance":
        return _instance(geometry, pools)
    if geometry.get("type") not in _TYPES:
        raise InputError(f"CityJSON has no geometry type {geometry.get('type')!r}")
    if not _MEMBERS.issuperset(geometry):
        pools.skipped.update(f"geometry member {name!r}" for name in geometry.keys() - _MEMBERS)
    try:
        layout = _Layout(geometry["type"], geometry.get("boundaries") or [])
        used = dict.fromkeys(chain.from_iterable(chain.from_iterable(layout.faces)))
    except TypeError:
        raise InputError(f"the boundaries of its {geometry['type']} are not nested as that type asks") from None
    if not used:
        pools.skipped["empty geometry"] += 1
        return None
    points, numbers = _welded(pools.points(list(used)))
    local = dict(zip(used, numbers, strict=True)).__getitem__
    rings = [
        (tuple(map(local, face[0])),) if len(face) == 1 else tuple([tuple(map(local, ring)) for ring in face])
        for face in layout.faces
    ]
    surfaces, values, kinds = _semantics(geometry.get("semantics"), layout, pools)
    finishes = _finishes(geometry, layout, rings, pools)
    faces = tuple(map(make_face, zip(rings, kinds, layout.solids, layout.shells, values, finishes, strict=False)))
    if not (all(rings) and all(chain.from_iterable(rings))):
        faces = _without_empty_rings(faces, pools)
    lod = geometry.get("lod")
    return Shape(geometry["type"], "" if lod is None else str(lod), points, faces, surfaces)


class _Layout:
    """A geometry's faces in one list, with the solid and shell of each."""

    def __init__(self, shape_type: str, boundaries: list[Any]) -> None:
        self.solids: Iterable[int] = repeat(0)
        self.shells: Iterable[int] = repeat(0)
        self._depth = 0 if not shape_type.endswith("Solid") else 1 if shape_type == "Solid" else 2
        self._solids = [[boundaries]] if self._depth == 0 else [boundaries] if self._depth == 1 else boundaries
        self._simple = len(self._solids) == 1 and len(self._solids[0]) == 1
        if self._simple:
            self.faces = self._solids[0][0]
        else:
            self.faces = [face for solid in self._solids for shell in solid for face in shell]
            self.solids = [n for n, solid in enumerate(self._solids) for shell in solid for _ in shell]
            self.shells = [n for solid in self._solids for n, shell in enumerate(solid) for _ in shell]
        if shape_type == "MultiPoint":
            self.faces = [[[point]] for point in self.faces]
        elif shape_type == "MultiLineString":
            self.faces = [[line] for line in self.faces]

    def per_face(self, values: Any) -> list[Any]:
        """Values that are nested like the boundaries, one for each face. A null may stand for a shell or solid."""
        if values is None:
            return [None] * len(self.faces)
        solids = [[values]] if self._depth == 0 else [values] if self._depth == 1 else values
        if self._simple and solids[0] and solids[0][0] and len(solids[0][0]) == len(self.faces):
            return list(solids[0][0])
        flat: list[Any] = []
        for solid, solid_values in zip(self._solids, solids, strict=True):
            for shell, shell_values in zip(solid, solid_values or [None] * len(solid), strict=True):
                flat += (value for _, value in zip(shell, shell_values or [None] * len(shell), strict=True))
        return flat


_MISFIT = (TypeError, ValueError, LookupError, AttributeError, OverflowError)
"""What indexing raises where values do not have the form of the boundaries, or point past the end of a list."""


def _welded(points: Floats) -> tuple[Floats, Iterable[int]]:
    """Equal points as one, so that faces which meet share numbers; and the new number of each."""
    keys = points.view("V24").ravel().tolist()
    if len(set(keys)) == len(keys):
        return points, range(len(keys))
    known: dict[bytes, int] = {}
    numbers = [known.setdefault(key, len(known)) for key in keys]
    return np.frombuffer(b"".join(known)).reshape(-1, 3).copy(), numbers


def _semantics(
    semantics: Any, layout: _Layout, pools: Pools
) -> tuple[tuple[Json, ...], Iterable[int | None], Iterable[str]]:
    if semantics:
        try:
            surfaces = tuple(semantics["surfaces"])
            kinds: dict[int | None, str] = {
                n: SURFACE_KINDS.get(each["type"], "unknown") for n, each in enumerate(surfaces)
            }
            kinds[None] = "unknown"
            values = layout.per_face(semantics.get("values"))
            return surfaces, values, list(map(kinds.__getitem__, values))
        except _MISFIT:
            pools.skipped["semantics that do not fit their geometry"] += 1
    return (), repeat(None), repeat("unknown")


def _finishes(geometry: Json, layout: _Layout, rings: Sequence[Rings], pools: Pools) -> Iterable[tuple[Finish, ...]]:
    themes: dict[str, list[Finish | None]] = {}
    for theme, use in (geometry.get("material") or {}).items():
        try:
            values = [use["value"]] * len(rings) if "value" in use else layout.per_face(use["values"])
            known = {n: Finish(theme, {**pools.materials[_index(n)]}) for n in set(values) if n is not None}
            themes[theme] = list(map(known.get, values))
        except _MISFIT:
            pools.skipped["materials that do not fit their geometry"] += 1
    for theme, use in (geometry.get("texture") or {}).items():
        try:
            faces = zip(themes.get(theme) or repeat(None), layout.per_face(use["values"]), rings, strict=False)
            themes[theme] = [_textured(theme, plain, values, face, pools) for plain, values, face in faces]
        except _MISFIT:
            pools.skipped["textures that do not fit their geometry"] += 1
    if not themes:
        return repeat(())
    columns = zip(*themes.values(), strict=True)
    return [finishes if None not in finishes else tuple(filter(None, finishes)) for finishes in columns]


def _textured(theme: str, plain: Finish | None, values: Any, rings: Rings, pools: Pools) -> Finish | None:
    if not values or not values[0] or values[0][0] is None:
        return plain
    number = values[0][0]
    uv: list[Any] = []
    try:
        for ring, indices in zip(rings, chain(values, repeat(None)), strict=False):
            if not indices or indices[0] is None:
                uv.append(())
            elif indices[0] != number or len(indices) != len(ring) + 1:
                raise ValueError
            else:
                uv.append(tuple(map(tuple, pools.uvs.take(list(map(_index, indices[1:])), axis=0).tolist())))
        return Finish(theme, plain.material if plain else None, pools.image(_index(number)), tuple(uv))
    except _MISFIT:
        pools.skipped["textures that do not fit their face"] += 1
        return plain


def _index(number: int) -> int:
    if number < 0 or number % 1:
        raise IndexError(number)
    return int(number)


def _without_empty_rings(faces: Iterable[Face], pools: Pools) -> tuple[Face, ...]:
    kept = []
    for face in faces:
        pools.skipped["empty ring"] += face.rings.count(()) if face.rings else 1
        if face.rings and face.rings[0]:
            finishes = tuple(
                replace(finish, uv=tuple(uv for uv, ring in zip(finish.uv, face.rings, strict=False) if ring))
                for finish in face.finishes
            )
            kept.append(face._replace(rings=tuple(filter(None, face.rings)), finishes=finishes))
    return tuple(kept)


def _instance(geometry: Json, pools: Pools) -> Shape:
    """A template in its place, for all that works on shapes; `extra` keeps what makes it an instance again."""
    if pools.template is None:
        raise InputError("it refers to a template, but the file has none")
    try:
        template = pools.template(_index(geometry["template"]))
        matrix = np.array(geometry["transformationMatrix"], np.float64).reshape(4, 4)
        (anchor,) = pools.points(geometry["boundaries"])
    except _MISFIT:
        raise InputError("its GeometryInstance needs a template of this file, one vertex and 16 numbers") from None
    points = template.points @ matrix[:3, :3].T + matrix[:3, 3] + anchor
    instance = {"anchor": anchor.tolist(), "matrix": matrix.ravel().tolist(), "points": template.points.tolist()}
    return replace(template, points=points, extra={"instance": instance})
