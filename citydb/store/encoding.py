"""Features as rows in the binary form of COPY, checked and measured, but without their keys.

This needs no database, so worker processes do it while PostgreSQL takes in the batch before.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import orjson
import shapely

from citydb.errors import InputError, LimitError
from citydb.formats.images import digest_of
from citydb.geometry.figures import Figures, feature_figures
from citydb.geometry.packed import Packed, pack
from citydb.geometry.validity import find_defects
from citydb.model import Entity, Floats, Image, Json, Shape
from citydb.store import binary
from citydb.store.binary import NULL, field_of, numbers_as_fields
from citydb.store.database import Project
from citydb.store.details import pack_details
from citydb.store.face_rows import face_rows
from citydb.store.rows import Encoded

MAX_NAME_BYTES = 1000
"""Of an id or a type; PostgreSQL cannot index text much longer."""
MAX_NESTING = 250
"""Of lists and objects in one value. With what an export puts around it, that is as deep as orjson writes."""

_NO_FIGURES = NULL * 4


def encode_features(
    features: Sequence[Entity], project: Project, find_image: Callable[[Image], str | None] = lambda image: None
) -> Encoded:
    """Check, measure and encode features of distinct ids. `find_image` gives the digest of a merely named image."""
    encoded = Encoded()
    kept: list[Entity] = []
    shapes: list[Shape] = []
    for feature in features:
        members = list(feature.walk())
        own = [shape for entity in members for shape in entity.shapes]
        shown = set(feature.shown_shapes())
        try:
            entities = [_entity_row(entity, entity is feature) for entity in members]
            encoded.objects += [_object_row(shape, shape in shown, encoded.images, find_image) for shape in own]
        except InputError as error:
            encoded.refused[feature.id] = str(error)
            continue
        encoded.entities += entities
        _link(encoded, feature, -1, len(encoded.entity_parents))
        kept.append(feature)
        shapes += own
    if kept:
        encoded.ids = [feature.id for feature in kept]
        packed = pack(shapes, project.frame.scale)
        _add_figures(encoded, feature_figures(kept, project.frame, packed), project.srid)
        points = np.concatenate([np.empty((0, 3)), *(shape.points for shape in shapes)])
        _add_geometry(encoded, packed, points)
        encoded.faces, encoded.face_offsets = face_rows(packed, points)
        encoded.face_counts = np.diff(packed.shape_starts).tolist()
    return encoded


def _link(encoded: Encoded, entity: Entity, parent: int, root: int) -> None:
    position = len(encoded.entity_parents)
    encoded.entity_features.append(root)
    encoded.entity_parents.append(parent)
    encoded.entity_units.append(entity.unit)
    encoded.object_entities += [position] * len(entity.shapes)
    for child in entity.children:
        _link(encoded, child, position, root)


def _entity_row(entity: Entity, is_feature: bool) -> bytes:
    """A feature's figures are appended later."""
    members = jsonb_field(entity.attributes) + (jsonb_field(entity.extra) if entity.extra else NULL)
    return _name(entity.id, "id") + _name(entity.type, "type") + members + (b"" if is_feature else _NO_FIGURES)


def _object_row(
    shape: Shape, shown: bool, images: dict[str, bytes], find_image: Callable[[Image], str | None]
) -> bytes:
    """Its points and its defect are appended later."""
    digests: dict[str, None] = {}

    def digest(image: Image) -> str | None:
        found = image.digest or (digest_of(image.data) if image.data else find_image(image))
        if found:
            digests[found] = None
            if image.data:
                images[found] = image.data
        return found

    try:
        details = pack_details(shape, digest)
    except orjson.JSONEncodeError as error:
        raise _unfit(error) from None
    return (
        _heading(shown, shape.type, shape.lod)
        + (field_of(details) if details else NULL)
        + (field_of(binary.dump_texts(list(digests))) if digests else NULL)
    )


@lru_cache(maxsize=64)
def _heading(shown: bool, shape_type: str, lod: str) -> bytes:
    level = _name(lod, "level of detail") if lod else field_of(b"")
    return field_of(bytes([shown])) + field_of(shape_type.encode()) + level


def _name(text: str, what: str) -> bytes:
    try:
        data = text.encode()
    except UnicodeEncodeError as error:
        raise _unfit(error) from None
    if not data or b"\0" in data:
        raise InputError(f"its {what} is empty" if not data else f"its {what} holds a NUL character")
    if len(data) > MAX_NAME_BYTES:
        raise LimitError(f"its {what} is longer than {MAX_NAME_BYTES:,} bytes")
    return field_of(data)


def jsonb_field(members: Json) -> bytes:
    """The members as a field of type jsonb; an InputError if that type cannot hold them."""
    try:
        text = orjson.dumps(members if type(members) is dict else dict(members))
    except orjson.JSONEncodeError as error:
        raise _unfit(error) from None
    if b"\\u0000" in text and b"\\u0000" in text.replace(b"\\\\", b""):
        raise InputError("its attributes hold a NUL character, which PostgreSQL cannot store")
    if len(text) > 2 * MAX_NESTING and text.count(b"[") + text.count(b"{") > MAX_NESTING:
        _check_nesting(members)
    return field_of(b"\1" + text)


def _check_nesting(members: Json) -> None:
    values = list(members.values())
    for _ in range(MAX_NESTING + 1):
        holders = [value for value in values if isinstance(value, dict | list | tuple)]
        if not holders:
            return
        values = [value for each in holders for value in (each.values() if isinstance(each, dict) else each)]
    raise _too_deep()


def _too_deep() -> LimitError:
    return LimitError(f"its values are nested too deeply: the limit is {MAX_NESTING}")


def _unfit(error: Exception) -> InputError:
    if "surrogate" in str(error):
        return InputError("its text is not UTF-8; save the file in that encoding")
    if "ecursion" in str(error):
        return _too_deep()
    return InputError(f"it holds a value that cannot be stored: {error}")


def _add_figures(encoded: Encoded, figures: Sequence[Figures], srid: int) -> None:
    footprints = shapely.set_srid(np.array([each.footprint for each in figures], object), srid)
    outlines = [field_of(data) if data else NULL for data in shapely.to_wkb(footprints, include_srid=True).tolist()]
    values = np.array([(each.height, each.volume, each.roof_area) for each in figures], np.float64)
    roots = (position for position, parent in enumerate(encoded.entity_parents) if parent < 0)
    columns = (numbers_as_fields(column, ">f8", np.isnan(column)) for column in values.T)
    for position, *fields in zip(roots, *columns, outlines, strict=True):
        encoded.entities[position] += b"".join(fields)


def _add_geometry(encoded: Encoded, packed: Packed, points: Floats) -> None:
    arrays = binary.dump_double_arrays(points.ravel(), packed.point_starts * 3)
    roots = [position for position, parent in enumerate(encoded.entity_parents) if parent < 0]
    ids = dict(zip(roots, encoded.ids, strict=True))
    for number, (array, defect) in enumerate(zip(arrays, find_defects(packed), strict=True)):
        encoded.objects[number] += field_of(array) + (field_of(defect.encode()) if defect else NULL)
        if defect:
            encoded.defects.setdefault(ids[encoded.entity_features[encoded.object_entities[number]]], defect)
