"""One change to a surface: the points and guides that come and go, the windows that follow, and the buildings."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from citydb.city.refresh import reground
from citydb.city.report import Progress, Report
from citydb.city.surface_intake import Delivery
from citydb.city.surface_size import check_growth, points_by_window, windows_of_new
from citydb.city.surface_windows import plan_pieces, update_windows, windows_under
from citydb.model import Box, Floats
from citydb.store import surface_points, surface_windows, surfaces
from citydb.store.database import Transaction
from citydb.store.surfaces import Description, Surface
from citydb.surface.areas import around
from citydb.surface.model import Guide, Key

MANY_WINDOWS = 200


@dataclass(slots=True)
class SurfaceReport:
    """What one change did."""

    name: str
    revision: int | None = None
    """None if nothing changed."""
    points_added: int = 0
    points_removed: int = 0
    windows: int = 0
    """Those that were fitted or removed."""
    surface: Description | None = None
    """The whole, after it was fitted anew."""
    replaced: bool = False
    buildings: Report = field(default_factory=Report)
    """The units that were stood on the changed terrain."""
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    """Rows and features that could not be read."""


class Change:
    """Stores and removes points and guides, and keeps track of the windows that this bears on."""

    def __init__(self, tx: Transaction, surface: Surface, *, is_new: bool = False) -> None:
        self._tx, self.surface, self._is_new = tx, surface, is_new
        self._touched: set[Key] = set()
        self._boxes: dict[object, Box] = {}
        self._marks: dict[Key, int] = {}
        """A hash of the landmarks that each window had before its points changed."""

    def store(self, *deliveries: Delivery, progress: Progress | None = None) -> None:
        """Raises LimitError before it stores anything."""
        tx, surface, done = self._tx, self.surface, 0
        counts = points_by_window(surface, deliveries)
        if self._is_new:
            self._touched |= windows_of_new(surface, counts)
        else:
            check_growth(tx, surface, counts)
            self._remember(counts)
        for delivery in deliveries:
            source = surfaces.insert_source(tx, surface, delivery.name, delivery.digest)
            for chunk in delivery.chunks():
                for key, points in surface_points.insert_points(tx, surface, source, chunk).items():
                    self._note(key, points)
                done += len(chunk)
                if progress:
                    progress(done, sum(each.count for each in deliveries))
            if delivery.guides:
                surfaces.insert_guides(tx, surface, source, delivery.guides)
                self.note_guides(delivery.guides)

    def remove(self, keys: Sequence[Key], sources: Collection[int], box: Box | None) -> int:
        tx, surface, count = self._tx, self.surface, 0
        self._remember(keys)
        for bundle in surface_points.read_bundles(tx.connection, surface, keys):
            xy = bundle.points[:, :2]
            gone = np.ones(len(xy), bool) if box is None else ((xy >= box[:2]) & (xy <= box[2:])).all(axis=1)
            if bundle.source in sources and gone.any():
                surface_points.delete_bundles(tx, [bundle.fid])
                surface_points.insert_points(tx, surface, bundle.source, bundle.points[~gone])
                surfaces.forget_digests(tx, [bundle.source])
                self._note(bundle.key, surface_points.in_metres(surface, bundle.points[gone]))
                count += int(gone.sum())
        return count

    def note_guides(self, guides: Iterable[Guide]) -> None:
        for guide in guides:
            self._boxes[len(self._boxes)] = guide.geometry.bounds
            if not self._is_new:
                self._touched |= windows_under(self._tx.connection, self.surface, guide)

    def windows(self) -> set[Key]:
        """Those to fit."""
        tx, surface, settings = self._tx, self.surface, self.surface.settings
        keys = set(self._touched)
        if not self._is_new:
            before, self._marks = self._marks, {}
            self._remember(before)
            far = {other for key in before if before[key] != self._marks[key] for other in around(key, settings.rings)}
            states = surface_windows.read_states(tx.connection, surface, far)
            keys.update(key for key in far if key not in states or states[key].has_gaps)
        return keys

    def finish(self, report: SurfaceReport, progress: Progress | None) -> None:
        tx, surface, keys = self._tx, self.surface, self.windows()
        if self._boxes:
            surfaces.touch_surface(tx, surface)
        different = update_windows(tx, surface, keys, list(self._boxes.values()), progress)
        finish_change(tx, surface, different, report, progress)

    def _remember(self, keys: Iterable[Key]) -> None:
        for piece in plan_pieces(self.surface, [key for key in keys if key not in self._marks]):
            marks = surface_points.read_landmarks(self._tx.connection, self.surface, piece)
            self._marks |= {key: hash(marks[key].tobytes()) if key in marks else 0 for key in piece}

    def _note(self, key: Key, points: Floats) -> None:
        settings, (x, y) = self.surface.settings, points[:, :2].T
        box = float(x.min()), float(y.min()), float(x.max()), float(y.max())
        west, south, east, north = settings.span(box, settings.margin)
        self._touched.update((col, row) for col in range(west, east + 1) for row in range(south, north + 1))
        old = self._boxes.get(key, box)
        self._boxes[key] = min(old[0], box[0]), min(old[1], box[1]), max(old[2], box[2]), max(old[3], box[3])


def finish_change(
    tx: Transaction,
    surface: Surface,
    different: Collection[Key],
    report: SurfaceReport,
    progress: Progress | None = None,
) -> None:
    report.windows = len(different)
    if different:
        surfaces.touch_surface(tx, surface)
    if len(different) >= MANY_WINDOWS:
        surfaces.analyze_surfaces(tx)
    settings = surface.settings
    boxes = [settings.box(key, settings.blend + 1) for key in different if surface.is_terrain]
    follow_terrain(tx, boxes, report, progress)


def follow_terrain(
    tx: Transaction, boxes: Sequence[Box], report: SurfaceReport, progress: Progress | None = None
) -> None:
    if boxes:
        surfaces.announce_terrain(tx)
        reground(tx, report.buildings, boxes, progress)
    report.revision = tx.made_revision
