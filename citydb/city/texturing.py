"""Texturing the stored model from the stored images.

The work is cut into pieces of neighbouring features. It is done in one snapshot and committed every few seconds, so
that other writers wait for no longer, and a run that is stopped goes on where it was when it is started again.
"""

import io
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np
from PIL import Image as Pillow

from citydb.city.album import Album, choose_photos
from citydb.city.draping import drape_images, level_of
from citydb.city.parallel import map_in_threads
from citydb.city.rectifier import Rectifier, in_metres
from citydb.city.report import Progress
from citydb.city.scenery import StoredModel
from citydb.errors import InputError, NotFoundError
from citydb.formats.images import digest_of
from citydb.geometry.packed import WIRE_TYPES, pack
from citydb.imagery.scene import Scene
from citydb.imagery.texturing import Skin, texture
from citydb.model import PHOTO_THEME, Face, Finish, Frame, Image, Shape
from citydb.store import drape as drapes
from citydb.store import textures as store
from citydb.store.database import Connection, Database
from citydb.store.selection import Selection, in_batches, select_features
from citydb.store.textures import StoredShape, Textured

FEATURES_PER_PIECE = 40
PIECE_WIDTH_M = 400.0
COMMIT_EVERY_S = 10.0
JPEG_QUALITY = 88
FINEST_DRAPE_M = 0.125
"""Unless a resolution is given: the ground is far larger than the roofs."""

DRAPED_TYPES = frozenset(
    {"TINRelief", "LandUse", "PlantCover", "Road", "Railway", "TransportSquare", "WaterBody", "Waterway"}
)
UNSEEN_KINDS = frozenset({"ground", "floor", "ceiling", "interior_wall", "water_ground", "water_closure"})
_JPEG = {"type": "JPG", "wrapMode": "clamp", "textureType": "specific"}


@dataclass(slots=True)
class TextureReport:
    """What `texture_model` did."""

    features: int = 0
    """That were given textures."""
    faces: int = 0
    unseen: int = 0
    """Faces that no image shows well enough, and that keep their colour."""
    imported: int = 0
    """Faces that keep the texture that they came with."""
    unchanged: int = 0
    """Features that had been textured from these very images."""
    draped_area: float = 0.0
    """Square metres of ground."""
    failures: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True, eq=False)
class _Done:
    stored: StoredShape
    textured: Textured
    wanted: int
    imported: int


def texture_model(
    database: Database,
    selection: Selection | None = None,
    *,
    images: Sequence[str] = (),
    resolution: float | None = None,
    force: bool = False,
    replace_imported: bool = False,
    balance: bool = True,
    drape: bool = True,
    operator: str | None = None,
    progress: Progress | None = None,
) -> TextureReport:
    """Texture the features that these images have not textured yet and, unless some were chosen by id, the ground."""
    if resolution is not None and not 0.001 <= resolution <= 100:
        raise InputError("the resolution must be from 0.001 to 100 metres")
    project, report, selection = database.project, TextureReport(), selection or Selection()
    with database.read() as connection:
        stored = choose_photos(connection, project.frame, images)
        model = StoredModel(connection, project)
        if model.box is None:
            raise NotFoundError("the project has no buildings and no terrain to texture")
        chosen = _chosen(connection, selection)
        album = Album(connection, stored, model, balance=balance)
        if album.cover(model.box) is None:
            raise InputError("no image shows any of the model; compare city.image with city.building")
        stamp = f"{album.stamp} {resolution} {balance} {replace_imported}"
        wanted = chosen if force else store.untextured(connection, chosen, stamp)
        report.unchanged = len(chosen) - len(wanted)
        scene = model.scene(max(resolution or 0, album.resolution(model.box)))
        work = partial(_texture, connection, project.frame, scene, album, resolution, replace_imported)

        pieces, waiting, due = _pieces(model, wanted), [], time.monotonic() + COMMIT_EVERY_S
        for number, done in enumerate(map_in_threads(work, pieces), 1):
            waiting += done
            if time.monotonic() > due or number == len(pieces):
                # What was made while an image could not be read is made again next time.
                _commit(database, waiting, "" if album.failures else stamp, operator, report)
                waiting, due = [], time.monotonic() + COMMIT_EVERY_S
            if progress:
                progress(number, len(pieces))

        box = album.cover(in_metres(selection.bbox, project.frame) if selection.bbox else model.box)
        if drape and box and selection.ids is None and not selection.where:
            level = level_of(max(album.resolution(box), resolution or FINEST_DRAPE_M))
            rectifier = Rectifier(album, scene, project.frame.plan_unit)
            ground = f"{album.stamp} {balance} {model.ground_stamp}"
            laid = drape_images(
                database, rectifier, box, level, ground, force=force, operator=operator, progress=progress
            )
            report.draped_area = laid * 4.0**level
        report.failures = [f"image {name}: {reason}" for name, reason in album.failures.items()]
    if report.failures and not (report.features or report.unchanged or report.draped_area):
        raise InputError(f"nothing was textured: {report.failures[0]}")
    return report


def clear_textures(database: Database, selection: Selection | None = None, operator: str | None = None) -> int:
    """Take made textures off features, and give their number. Without a selection, the ground is cleared too."""
    with database.read() as connection:
        fids = sorted(set(_chosen(connection, selection or Selection())) & set(store.textured(connection)))
    count = 0
    with database.write("texture", "clear", operator) as tx:
        for batch in in_batches(fids, 500):
            objects = store.read_shown(tx.connection, batch)
            count += len({each.feature for each in objects if each.bare.faces != each.shape.faces})
            store.write_textures(tx, [Textured(each.fid, each.bare) for each in objects], None)
        if selection in (None, Selection()):
            drapes.delete_drape(tx)
    return count


def _chosen(connection: Connection, selection: Selection) -> list[int]:
    for id_ in selection.ids or ():
        if "\0" in id_ or not select_features(connection, Selection(ids=(id_,))):
            raise NotFoundError(f"there is no feature {id_!r}")
    return select_features(connection, selection)


def _pieces(model: StoredModel, fids: Sequence[int]) -> list[list[int]]:
    pieces: list[list[int]] = []
    start = np.full(2, np.inf)
    wanted = np.isin(model.fids, fids)
    for fid, corner in zip(model.fids[wanted].tolist(), model.boxes[wanted, :2], strict=True):
        if np.abs(corner - start).max() > PIECE_WIDTH_M or len(pieces[-1]) == FEATURES_PER_PIECE:
            pieces.append([])
            start = corner
        pieces[-1].append(fid)
    return pieces


def _texture(
    connection: Connection,
    frame: Frame,
    scene: Scene,
    album: Album,
    resolution: float | None,
    replace_imported: bool,
    fids: list[int],
) -> list[_Done]:
    objects = store.read_shown(connection, fids)
    shapes = [each.bare for each in objects]
    outer = [[_is_outer(face, shape) for face in shape.faces] for shape in shapes]
    own = [[not replace_imported and _has_picture(face) for face in shape.faces] for shape in shapes]
    wanted = [np.array(a, bool) & ~np.array(b, bool) for a, b in zip(outer, own, strict=True)]
    draped = np.array([each.feature_type in DRAPED_TYPES for each in objects], bool)
    packed, every = pack(shapes, frame.scale), np.concatenate([np.empty(0, bool), *wanted])
    found = {
        skin.shape: _dressed(objects[skin.shape].fid, shapes[skin.shape], skin, album)
        for skin in texture(scene, album.photos, packed, every, draped, white=album.white, finest=resolution)
    }
    return [
        _Done(each, found.get(number, Textured(each.fid, None)), int(wanted[number].sum()), sum(own[number]))
        for number, each in enumerate(objects)
    ]


def _is_outer(face: Face, shape: Shape) -> bool:
    return shape.type not in WIRE_TYPES and face.shell == 0 and face.kind not in UNSEEN_KINDS


def _has_picture(face: Face) -> bool:
    return any(finish.image and finish.image.digest for finish in face.finishes)


def _dressed(fid: int, shape: Shape, skin: Skin, album: Album) -> Textured:
    file = io.BytesIO()
    Pillow.fromarray(skin.pixels).save(file, "JPEG", quality=JPEG_QUALITY, subsampling=0, optimize=True)
    digest = digest_of(data := file.getvalue())
    image = Image(f"textures/{digest[:16]}.jpg", data, _JPEG, digest)
    places = iter([(u, v) for u, v in skin.uv.round(5).tolist()])
    faces = []
    for face, source in zip(shape.faces, skin.sources.tolist(), strict=True):
        uv = tuple(tuple(islice(places, len(ring))) for ring in face.rings)
        finish = Finish(PHOTO_THEME, None, image, uv)
        others = (each for each in face.finishes if each.theme != PHOTO_THEME)
        faces.append(face if source < 0 else face._replace(finishes=(finish, *others)))
    photos = [None if source < 0 else album.stored[source].fid for source in skin.sources.tolist()]
    return Textured(fid, replace(shape, faces=tuple(faces)), photos, skin.seen.tolist(), skin.resolutions.tolist())


def _commit(database: Database, done: Sequence[_Done], stamp: str, operator: str | None, report: TextureReport) -> None:
    """An object that was built again meanwhile is left for the next run."""
    if not done:
        return
    with database.write("texture", "", operator) as tx:
        present = store.write_textures(tx, [each.textured for each in done], stamp)
    done = [each for each in done if each.stored.fid in present]
    faces = sum(photo is not None for each in done for photo in each.textured.photos)
    report.features += len({each.stored.feature for each in done if each.textured.shape})
    report.faces += faces
    report.unseen += sum(each.wanted for each in done) - faces
    report.imported += sum(each.imported for each in done)
