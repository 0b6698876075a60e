"""Objects other than buildings, from the same points: what each word in the `class` column makes."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import shapely

from citydb.errors import ReconstructionError
from citydb.geometry.packed import pack
from citydb.geometry.validity import find_defects
from citydb.model import Face, Floats, Rings, Shape
from citydb.reconstruct.adjustment import adjust
from citydb.reconstruct.contacts import free_edges
from citydb.reconstruct.patches import triangulated
from citydb.reconstruct.preprocessing import Prepared, check_spread, listed, prepare
from citydb.reconstruct.roof import Roof, UnitInput, UnitResult
from citydb.reconstruct.trees import tree_shape
from citydb.survey import BOUNDARY, INTERIOR

ENGINE = "class"
"""What stands for the engine of a unit that needs none."""

WAITING = "waiting for ground: add a ground point (code GP) near it"

DECK_THICKNESS = 1.0
"""Metres. A bridge's underside cannot be seen from the air."""


@dataclass(frozen=True, slots=True)
class ObjectClass:
    """How the points of one class become a shape."""

    type: str
    """The CityJSON object type."""
    form: Literal["roof", "surface", "deck", "tree", "line", "point", "any"]
    surface: str = "unknown"
    """The kind of a surface's faces."""


_WORDS = {
    ObjectClass("Building", "roof"): "building roof house garage shed church tower barn hall",
    ObjectClass("Road", "surface", "traffic"): "road street path footpath pavement sidewalk cycleway track",
    ObjectClass("TransportSquare", "surface", "traffic"): "square plaza parking parkinglot carpark",
    ObjectClass("Railway", "surface", "traffic"): "railway rail",
    ObjectClass("WaterBody", "surface", "water"): "water waterbody waterway river canal lake pond stream sea",
    ObjectClass("PlantCover", "surface"): "grass lawn park garden field meadow vegetation forest wood",
    ObjectClass("LandUse", "surface"): "land landuse parcel yard",
    ObjectClass("Bridge", "deck"): "bridge viaduct footbridge",
    ObjectClass("SolitaryVegetationObject", "tree"): "tree",
    ObjectClass("GenericCityObject", "line"): "polyline line kerb curb boundary marking breakline",
    ObjectClass("CityFurniture", "line"): "fence railing",
    ObjectClass("CityFurniture", "point"): "lamp pole sign mast",
    ObjectClass("GenericCityObject", "point"): "point",
}
_CLASSES = {word: found for found, words in _WORDS.items() for word in words.split()}
_OTHER = ObjectClass("GenericCityObject", "any")


def object_class(word: str) -> ObjectClass:
    """Case, spaces, hyphens and a plural s do not matter. An unknown word makes a GenericCityObject."""
    if word in _CLASSES:
        return _CLASSES[word]
    word = "".join(filter(str.isalnum, word.lower())) or "building"
    return _CLASSES.get(word) or _CLASSES.get(word.removesuffix("s"), _OTHER)


def has_roof(unit: UnitInput) -> bool:
    """Whether an engine structures the unit and walls take it to the ground: a building, or a ship, say."""
    form = object_class(unit.kind).form
    return form == "roof" or (form == "any" and len(unit.points) > 2)


def build_object(unit: UnitInput) -> UnitResult:
    """The result for a unit that needs no engine. Raises ReconstructionError."""
    kind = object_class(unit.kind)
    result = UnitResult("ok", ENGINE, type=kind.type)
    count = len(unit.points)
    if kind.form == "tree":
        if unit.ground is None:
            return replace(result, status="review", reason=WAITING)
        shape = tree_shape(unit.points, unit.ground)
    elif kind.form == "point" or (kind.form == "any" and count == 1):
        shape = Shape("MultiPoint", "0", unit.points.round(3), tuple(Face(((k,),)) for k in range(count)))
    elif kind.form == "line" or (kind.form == "any" and count == 2):
        shape = _polyline(unit.points)
    else:
        prepared = prepare(_outlined(unit))
        roof, result = _surface(unit, prepared, result)
        shape = _deck(roof) if kind.form == "deck" else _shape(roof, kind.surface)
    if defect := find_defects(pack([shape]))[0]:
        raise ReconstructionError(f"the points give no valid {unit.kind}: {defect}")
    return replace(result, shape=shape)


def _polyline(measured: Floats) -> Shape:
    points = measured.round(3)
    points = points[np.append(True, np.diff(points, axis=0).any(axis=1))]
    if len(points) < 2:
        raise ReconstructionError("a line needs at least 2 different points")
    closed = len(points) > 3 and bool((points[0] == points[-1]).all())
    line = (*range(len(points) - 1), 0 if closed else len(points) - 1)
    return Shape("MultiLineString", "0", points[:-1] if closed else points, (Face((line,)),))


def _outlined(unit: UnitInput) -> UnitInput:
    """Points without codes are an outline if their order makes one."""
    if any(unit.codes) or len(unit.points) < 3:
        return unit
    coded = replace(unit, codes=(BOUNDARY,) * len(unit.points))
    try:
        prepare(coded)
    except ReconstructionError:
        return replace(unit, codes=(INTERIOR,) * len(unit.points))
    return coded


def _surface(unit: UnitInput, prepared: Prepared, result: UnitResult) -> tuple[Roof, UnitResult]:
    """One plane face if the points allow it, else triangles through the points as measured."""
    doubts, measured = list(prepared.doubts), set(prepared.free).union(*prepared.boundary)
    if not prepared.boundary:
        prepared = _within_hull(prepared)
        doubts.append("the points make no outline in their order, so one was guessed: code it BP")
    points = prepared.points + prepared.origin
    faces: tuple[Rings, ...] = triangulated(prepared.points, prepared.boundary, prepared.free)
    plane = adjust(Roof(points, (prepared.boundary,)), unit.sigma)
    if plane.fits and not plane.blunders and not prepared.free:
        points, faces = plane.roof.points, (prepared.boundary,)
        result = replace(result, rmse=plane.rmse, residuals=points - unit.points)
    roof = Roof(points, faces)
    if lost := sorted(measured.difference(roof.corners())):
        doubts.append(f"left out for lying above or below another point: {listed(unit, lost)}")
    if doubts:
        result = replace(result, status="review", reason="; ".join(doubts))
    return roof, result


def _within_hull(prepared: Prepared) -> Prepared:
    check_spread(prepared.points, "the unit")
    numbers = {(x, y): point for point in prepared.free for x, y, _ in [prepared.points[point].tolist()]}
    hull = shapely.orient_polygons(shapely.concave_hull(shapely.multipoints(list(numbers)), 0.5))
    ring = tuple(numbers[x, y] for x, y in hull.exterior.coords[:-1])
    return replace(prepared, boundary=(ring,), free=tuple(sorted(set(numbers.values()) - set(ring))))


def _shape(roof: Roof, kind: str) -> Shape:
    roof = roof.trimmed()
    return Shape("MultiSurface", "2", roof.points.round(3), tuple(Face(rings, kind) for rings in roof.faces))


def _deck(roof: Roof) -> Shape:
    top = _shape(roof, "outer_floor")
    count = len(top.points)
    below = (tuple(tuple(point + count for point in ring[::-1]) for ring in face.rings) for face in top.faces)
    sides = free_edges(face.rings for face in top.faces)
    faces = (
        *top.faces,
        *(Face(((a + count, b + count, b, a),), "wall") for a, b in sides),
        *(Face(rings, "outer_ceiling") for rings in below),
    )
    return Shape("Solid", "2", np.concatenate([top.points, (top.points - [0, 0, DECK_THICKNESS]).round(3)]), faces)
