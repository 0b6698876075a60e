"""Stored images, chosen by name and made ready to be projected: placed over a model, and balanced in brightness."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

import numpy as np

from citydb.city.frame_pixels import FramePixels
from citydb.city.scenery import Model, usual_height
from citydb.errors import InputError, NotFoundError
from citydb.formats.cells import shown
from citydb.formats.frames import SUFFIXES
from citydb.imagery.balance import gains
from citydb.imagery.ground import farthest, on_ground
from citydb.imagery.photo import Photo, Photos
from citydb.model import Box, Floats, Frame
from citydb.store import photos as store
from citydb.store.database import Connection
from citydb.store.photos import StoredPhoto

FOOTPRINT_MARGIN = 0.01
"""Footprints are found from a few rays, and the ground between those is higher and lower."""


def image_name(text: str) -> str:
    """What the image of this file name is stored as."""
    name = text.replace("\\", "/").rpartition("/")[2]
    return name.rpartition(".")[0] if name.lower().endswith(SUFFIXES) else name


def choose_photos(connection: Connection, frame: Frame, names: Sequence[str] = ()) -> list[StoredPhoto]:
    """The stored images, or those with one of these names, in which `*` and `?` stand for anything."""
    stored = store.read_photos(connection, frame)
    if not stored:
        raise NotFoundError("the project has no images; add some with: citydb images add")
    chosen = set() if names else set(stored)
    for name in names:
        wanted = {name, image_name(name)}
        found = [p for p in stored if p.name in wanted] or [p for p in stored if fnmatchcase(p.name, name)]
        if not found:
            raise NotFoundError(f"there is no image {shown(name)}; citydb images list names them")
        chosen.update(found)
    return [photo for photo in stored if photo in chosen]


class Album:
    """Images over a model. Threads may share one. An image that cannot be read shows nothing, and is in `failures`.

    `balance` may be the `gains` of an earlier album of these images, which are long to find for a large flight.
    """

    def __init__(
        self,
        connection: Connection,
        stored: Sequence[StoredPhoto],
        model: Model,
        *,
        balance: bool | Mapping[int, Floats] = True,
    ) -> None:
        self.stamp = stamp_of(stored)
        self.failures: dict[str, str] = {
            photo.name: f"{photo.path} is gone; if it has moved, add it again"
            for photo in stored
            if not photo.embedded and not Path(photo.path).is_file()
        }
        self.stored = stored = [photo for photo in stored if photo.name not in self.failures]
        if not stored:
            raise InputError(f"no image can be read: {next(iter(self.failures.values()))}")
        self.bands, self.bits = min(photo.bands for photo in stored), min(photo.bits for photo in stored)
        if self.bands < 3 and (other := next((photo for photo in stored if photo.bands != self.bands), None)):
            grey = next(photo for photo in stored if photo.bands == self.bands)
            raise InputError(f"{grey.name} is grey and {other.name} is not; choose one kind with --image")

        small = [each[..., : self.bands] for each in store.read_thumbnails(connection, [p.fid for p in stored])]
        deep = [np.percentile(each, 99.5) for each, photo in zip(small, stored, strict=True) if photo.bits == 16]
        deep_white = min(1.2 * max(float(np.median(deep)), 1), 65535) if deep else 255.0
        self.white = 255.0 if self.bits == 8 else deep_white
        """The value that a screen should show as white. Cameras seldom fill 16 bits."""
        factors = [255 / deep_white if photo.bits > self.bits else 1.0 for photo in stored]

        views = [photo.view for photo in stored]
        usual = usual_height(model, np.array([view.position[:2] for view in views]))
        usual = float(np.median([photo.ground for photo in stored])) if usual is None else usual
        rims = on_ground(
            views, [np.vstack([v.camera.border(16), v.camera.middle]) for v in views], model.heights, usual
        )
        self.boxes = np.array([(*rim[:, :2].min(axis=0), *rim[:, :2].max(axis=0)) for rim in rims])
        """(n, 4): round the footprints on this model."""
        self.boxes += np.tile(self.boxes[:, 2:] - self.boxes[:, :2], 2) * (-1, -1, 1, 1) * FOOTPRINT_MARGIN
        self.resolutions = np.array([view.resolution(rim[-1]) for view, rim in zip(views, rims, strict=True)])
        reach = [1.5 * farthest(v.position[2] - rim[:, 2].min()) for v, rim in zip(views, rims, strict=True)]

        self.gains: Mapping[int, Floats] = {} if isinstance(balance, bool) else balance
        """By the keys of the images."""
        if balance is True and len(stored) > 1:
            levels = [each if factor == 1 else each * factor for each, factor in zip(small, factors, strict=True)]
            self.gains = dict(zip((p.fid for p in stored), gains(views, levels, model.heights, usual), strict=True))
        found = [self.gains.get(photo.fid) for photo in stored]
        read = FramePixels(connection, stored, self.bands, self.failures).read
        photos = [Photo(view, partial(read, k, factors[k]), self.bands, found[k]) for k, view in enumerate(views)]
        self.photos = Photos(photos, np.array(reach))

    def cover(self, box: Box) -> Box | None:
        """The part of a box that lies within the box round the footprints that touch it."""
        touching = self.boxes[((self.boxes[:, :2] < box[2:]) & (self.boxes[:, 2:] > box[:2])).all(axis=1)]
        if not len(touching):
            return None
        low, high = np.maximum(touching[:, :2].min(axis=0), box[:2]), np.minimum(touching[:, 2:].max(axis=0), box[2:])
        return (*low.tolist(), *high.tolist())

    def resolution(self, box: Box) -> float:
        """The usual size on the ground of a pixel of the images over a box, in metres."""
        touching = ((self.boxes[:, :2] < box[2:]) & (self.boxes[:, 2:] > box[:2])).all(axis=1)
        return float(np.median(self.resolutions[touching] if touching.any() else self.resolutions))


def stamp_of(stored: Sequence[StoredPhoto]) -> str:
    """Changes with any picture or orientation."""
    facts = [(p.digest, astuple(p.view.camera), p.view.position.tolist(), p.view.rotation.tolist()) for p in stored]
    return hashlib.blake2b(repr(facts).encode(), digest_size=10).hexdigest()
