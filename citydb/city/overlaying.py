"""The model's edges drawn on an image: the operator's check of its orientation, and of the model."""

import io
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from citydb.city.album import Album, choose_photos
from citydb.city.report import Progress
from citydb.city.scenery import StoredModel
from citydb.errors import InputError, NotFoundError, OutputError
from citydb.formats.cells import shown
from citydb.formats.output import replacing
from citydb.imagery.overlay import edges_of, traced
from citydb.imagery.photo import Photo, eight_bit
from citydb.model import Floats
from citydb.store.database import Database
from citydb.store.selection import in_batches
from citydb.store.tiles import feature_keys, read_geometry

LONGEST_SIDE = 4096
CLOSE_UP_SIDE = 1000
"""A close-up is enlarged to about this, so that an offset of less than a pixel shows."""
VISIBLE, HIDDEN = (255, 235, 0), (0, 200, 255)
_FEATURES_AT_ONCE = 200
_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}


@dataclass(frozen=True, slots=True)
class OverlayReport:
    """What `write_overlay` drew."""

    image: str
    features: int
    """That may be in the picture."""
    window: tuple[int, int, int, int]
    """The first column and row of the image that are shown, and how many."""
    scale: float
    """Pixels of the picture to one of the image."""


def write_overlay(
    database: Database,
    image: str,
    out: Path,
    *,
    building: str | None = None,
    hidden: bool = False,
    progress: Progress | None = None,
) -> OverlayReport:
    """Draw the whole frame, or a close-up of one building. `hidden` also draws the edges that cannot be seen."""
    if out.suffix.lower() not in _FORMATS:
        raise OutputError(f"{out}: the picture's name must end in .png, .jpg or .tif")
    project = database.project
    with database.read() as connection:
        stored, *others = choose_photos(connection, project.frame, [image])
        if others:
            raise InputError(f"{shown(image)} fits {len(others) + 1:,} images, such as {stored.name}; name one")
        if out.resolve() == Path(stored.path).resolve():
            raise OutputError(f"{out} is the image itself; write the picture to another file")
        model = StoredModel(connection, project)
        album = Album(connection, [stored], model)
        (photo,) = album.photos.all
        camera, scene = photo.view.camera, model.scene(float(album.resolutions[0]))
        window = np.array([0, 0, camera.width, camera.height])

        def edges(fids: list[int]) -> Floats:
            packed = read_geometry(connection, fids)[0]
            if not len(packed.corners):
                return np.empty((0, 2, 3))
            return edges_of(replace(packed, points=packed.points * project.frame.scale))

        if building is not None:
            if "\0" in building or not (fids := feature_keys(connection, [building])):
                raise NotFoundError(f"there is no building {shown(building)}")
            dots = traced(scene, photo.view, edges(fids), 4)[0]
            if not len(dots):
                raise InputError(f"{building} is not in {stored.name}; see: citydb images list --building ID")
            margin = 20 + 0.2 * np.ptp(dots, axis=0).max()
            low, high = (dots.min(axis=0) - margin).clip(min=0), np.minimum(dots.max(axis=0) + margin, window[2:])
            window = np.concatenate([low, high - low]).astype(np.int64)
        longer = int(window[2:].max())
        scale = 2.0 ** -max(0, math.ceil(math.log2(longer / LONGEST_SIDE)))
        scale = max(1, CLOSE_UP_SIDE // longer) if building is not None and scale == 1 else scale
        window -= window % max(1, round(1 / scale))
        picture = _picture(photo, window.tolist(), scale, album.white)
        for reason in album.failures.values():
            raise InputError(reason)

        part = replace(photo.view, camera=camera.cropped(*window.tolist()))
        near = model.fids[album.photos.shown_in(0, model.boxes, part)].tolist()
        for number, batch in enumerate(in_batches(near, _FEATURES_AT_ONCE)):
            if progress:
                progress(number * _FEATURES_AT_ONCE, len(near))
            dots, behind = traced(scene, photo.view, edges(list(batch)), 1 / scale)
            columns, rows = np.floor((dots + 0.5 - window[:2]) * scale).astype(np.int64).T
            inside = (columns >= 0) & (columns < picture.shape[1]) & (rows >= 0) & (rows < len(picture))
            dashed = inside & behind & ((rows + columns) // 3 % 2 == 0) & hidden
            picture[rows[dashed], columns[dashed]] = HIDDEN
            picture[rows[inside & ~behind], columns[inside & ~behind]] = VISIBLE
    packed = io.BytesIO()  # Pillow does not notice when a full disk takes only part of a JPEG's last block.
    Image.fromarray(picture).save(packed, _FORMATS[out.suffix.lower()], **_options(out))
    with replacing(out) as draft:
        draft.write_bytes(packed.getbuffer())
    left, top, columns, rows = window.tolist()
    return OverlayReport(stored.name, len(near), (left, top, columns, rows), scale)


def _picture(photo: Photo, window: list[int], scale: float, white: float) -> NDArray[np.uint8]:
    reduction = max(1, round(1 / scale))
    left, top, columns, rows = (value // reduction for value in window)
    strips = [(top + row, left, min(256, rows - row), columns) for row in range(0, rows, 256)]
    picture = np.concatenate([eight_bit(photo.read(reduction, *strip), white) for strip in strips])
    if scale > 1:
        size = round(columns * scale), round(rows * scale)
        return np.array(Image.fromarray(picture).resize(size, Image.Resampling.BICUBIC))
    return picture


def _options(out: Path) -> dict[str, int]:
    return {"quality": 92, "subsampling": 0} if _FORMATS[out.suffix.lower()] == "JPEG" else {}
