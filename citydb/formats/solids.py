"""A MultiSolid as single solids, for the classes that may not have one."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby

from citydb.model import Face, Json, Ring, Shape


def solids_of(shape: Shape) -> list[Shape]:
    """Each has only its own points and semantic objects, or each of a thousand would spell out those of all.

    Semantic objects that no face has go with the first.
    """
    unused = set(range(len(shape.surfaces))) - {face.surface for face in shape.faces}
    groups = groupby(shape.faces, lambda face: face.solid)
    return [_solid(shape, list(faces), () if number else unused) for number, (_, faces) in enumerate(groups)]


def _solid(shape: Shape, faces: Sequence[Face], also: Iterable[int]) -> Shape:
    points: dict[int, int] = {}

    def renumbered(ring: Ring) -> Ring:
        return tuple(points.setdefault(point, len(points)) for point in ring)

    kept = _with_parents(shape.surfaces, [*also, *(face.surface for face in faces)])
    own = tuple(
        face._replace(rings=tuple(map(renumbered, face.rings)), surface=_new(face.surface, kept)) for face in faces
    )
    surfaces = tuple(_relinked(shape.surfaces[number], kept) for number in kept)
    return replace(shape, type="Solid", points=shape.points[list(points)], faces=own, surfaces=surfaces)


def _with_parents(surfaces: Sequence[Json], wanted: Iterable[object]) -> dict[int, int]:
    """The new number of each of the wanted, and of the walls that they are windows in."""
    kept: set[int] = set()
    for number in wanted:
        while (index := _index(number)) is not None and 0 <= index < len(surfaces) and index not in kept:
            kept.add(index)
            number = surfaces[index].get("parent")
    return {old: new for new, old in enumerate(sorted(kept))}


def _relinked(surface: Json, kept: dict[int, int]) -> Json:
    links: dict[str, object] = {}
    if (parent := _new(surface.get("parent"), kept)) is not None:
        links["parent"] = parent
    if isinstance(children := surface.get("children"), list | tuple):
        links["children"] = [new for child in children if (new := _new(child, kept)) is not None]
    return {**surface, **links}


def _new(number: object, kept: dict[int, int]) -> int | None:
    return None if (index := _index(number)) is None else kept.get(index)


def _index(number: object) -> int | None:
    """CityJSON may spell one as 1.0."""
    return int(number) if isinstance(number, int | float) and number % 1 == 0 else None
