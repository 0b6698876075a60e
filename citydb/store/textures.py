"""Giving stored faces textures, and taking them off, without touching their geometry or their keys."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest

from citydb.model import Shape
from citydb.store import attachments
from citydb.store.database import Connection, Transaction, scalar
from citydb.store.details import pack_details
from citydb.store.queries import query
from citydb.store.reading import fetch_rows, shapes_of


@dataclass(frozen=True, slots=True, eq=False)
class StoredShape:
    """A shown object."""

    fid: int
    feature: int
    feature_type: str
    shape: Shape
    bare: Shape
    """Without the textures that were made here. An imported model may bring its own under the same theme."""


@dataclass(frozen=True, slots=True, eq=False)
class Textured:
    """An object with its new finishes. The lists run over its faces."""

    fid: int
    shape: Shape | None
    """None to leave its finishes, and the record of them, as they are."""
    photos: list[int | None] = field(default_factory=list)
    seen: list[float] = field(default_factory=list)
    resolutions: list[float] = field(default_factory=list)


def read_shown(connection: Connection, fids: Sequence[int]) -> list[StoredShape]:
    """The shown objects of these features."""
    keys = connection.execute(query("shown_objects"), {"fids": list(fids)}).fetchall()
    shapes = shapes_of(fetch_rows(connection, fids, shown_only=True).objects)
    return [
        StoredShape(fid, feature, type_, shape, _bare(shape, photos))
        for (fid, feature, type_, photos), shape in zip(keys, shapes, strict=True)
    ]


def _bare(shape: Shape, photos: Sequence[int | None] | None) -> Shape:
    stripped = shape.without_photos()
    if photos is None:
        return stripped
    faces = zip_longest(shape.faces, stripped.faces, photos)
    return replace(shape, faces=tuple(own if photo is None else plain for own, plain, photo in faces))


def untextured(connection: Connection, fids: Sequence[int], stamp: str) -> list[int]:
    """Those of the features that have not been textured with this stamp since they were last built."""
    return list(scalar(connection, "untextured_features", {"fids": list(fids), "stamp": stamp}))


def textured(connection: Connection) -> list[int]:
    """The features that have been textured."""
    return list(scalar(connection, "textured_features"))


def write_textures(tx: Transaction, objects: Sequence[Textured], stamp: str | None) -> set[int]:
    """Store the finishes, and give the objects that were still there. Without a stamp, their records are removed."""
    connection, _ = tx.connection, tx.revision
    present = set(scalar(connection, "lock_objects", {"fids": [each.fid for each in objects]}))
    objects = [each for each in objects if each.fid in present]
    before = scalar(connection, "images_of_objects", {"fids": list(present)})
    finishes = []
    for each in objects:
        if each.shape is not None:
            images = {finish.image for face in each.shape.faces for finish in face.finishes if finish.image}
            for image in images:
                if image.data and image.digest:
                    attachments.write_image(tx, image.digest, image.data)
            digests = sorted({image.digest for image in images if image.digest})
            details = pack_details(each.shape, lambda image: image.digest)
            finishes.append({"object": each.fid, "details": details, "images": digests or None})
    with connection.cursor() as cursor:
        cursor.executemany(query("write_finishes"), finishes)
        if stamp is None:
            cursor.execute(query("delete_textures"), {"fids": list(present)})
        else:
            names = ("object", "stamp", "photos", "seen", "resolutions")
            records = [(each.fid, stamp, each.photos, each.seen, each.resolutions) for each in objects]
            cursor.executemany(query("write_texture"), [dict(zip(names, row, strict=True)) for row in records])
    attachments.drop_if_unused(tx, before)
    return present
