"""Features taken to other coordinates: their shapes, and all else in them that is a position."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, product
from typing import Any, TypeAlias

import numpy as np

from citydb.model import Entity, Floats, Json, Shape

Move: TypeAlias = Callable[[Floats], Floats]
"""(n, 3) to (n, 3)."""


def all_shapes(features: Sequence[Entity]) -> Iterator[Shape]:
    """Every shape of the features and their parts."""
    return (shape for feature in features for entity in feature.walk() for shape in entity.shapes)


def all_points(features: Sequence[Entity]) -> Floats:
    """(n, 3): the points of every shape."""
    return np.concatenate([np.empty((0, 3)), *(shape.points for shape in all_shapes(features))])


def with_shapes(
    features: Sequence[Entity], shapes: Iterable[Shape], extra: Callable[[Json], Json] = lambda extra: extra
) -> list[Entity]:
    """The features with other shapes, given in the order of `all_shapes`, and each entity's `extra` passed through."""
    remaining = iter(shapes)

    def changed(entity: Entity) -> Entity:
        own = tuple(islice(remaining, len(entity.shapes)))
        children = tuple(map(changed, entity.children))
        return Entity(entity.id, entity.type, entity.attributes, own, children, entity.unit, extra(entity.extra))

    return list(map(changed, features))


def moved(features: Sequence[Entity], move: Move, step: Floats) -> list[Entity]:
    """The features after `move`. `step` (3,) is about a metre along each axis before it."""
    shapes = list(all_shapes(features))
    points = np.split(move(all_points(features)), np.cumsum([len(shape.points) for shape in shapes], dtype=np.int64))
    after = (_shape_after(shape, own, move, step) for shape, own in zip(shapes, points, strict=False))
    return with_shapes(features, after, lambda extra: _extra_after(extra, move))


def _shape_after(shape: Shape, points: Floats, move: Move, step: Floats) -> Shape:
    instance = shape.extra.get("instance")
    if not instance:
        return replace(shape, points=points)
    # Over the size of a template the move is linear, so the instance's matrix can take it up.
    anchor, *around = move(np.array(instance["anchor"]) + np.vstack([np.zeros(3), np.diag(step)]))
    matrix = np.reshape(instance["matrix"], (4, 4)).astype(np.float64)
    matrix[:3] = ((np.array(around) - anchor).T / step) @ matrix[:3]
    instance = instance | {"anchor": anchor.tolist(), "matrix": matrix.ravel().tolist()}
    return replace(shape, points=points, extra={**shape.extra, "instance": instance})


def _extra_after(extra: Json, move: Move) -> Json:
    changed = dict(extra)
    extent = changed.pop("geographicalExtent", None)
    if isinstance(extent, list) and len(extent) == 6 and all(isinstance(value, int | float) for value in extent):
        corners = move(np.array(list(product(*zip(extent[:3], extent[3:], strict=True))), np.float64))
        if np.isfinite(corners).all():
            changed["geographicalExtent"] = [*corners.min(axis=0).tolist(), *corners.max(axis=0).tolist()]
    if isinstance(addresses := extra.get("address"), list):
        changed["address"] = [_address_after(address, move) for address in addresses]
    return changed


def position_of(address: Any) -> Floats | None:
    """(n, 3): where an address lies. None if it does not say, or does so in a way of its own that is only kept."""
    match address:
        case {"location": {"type": "MultiPoint", "coordinates": list(coordinates)}}:
            with suppress(TypeError, ValueError):
                points = np.array(coordinates, np.float64)
                return points if points.shape[1:] == (3,) and np.isfinite(points).all() else None
    return None


def _address_after(address: Any, move: Move) -> Any:
    if (points := position_of(address)) is None:
        return address
    return address | {"location": address["location"] | {"coordinates": move(points).tolist()}}
