"""From the points of an area, sorted by window, to the task of each window in it."""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import shapely

from citydb.model import Floats
from citydb.surface.coverage import cover
from citydb.surface.model import Guide, Key, Settings
from citydb.surface.window import Task


@dataclass(frozen=True, slots=True, eq=False)
class Area:
    """What is known around some windows."""

    settings: Settings
    points: Mapping[Key, Floats]
    """Of the windows and their neighbours."""
    landmarks: Mapping[Key, Floats]
    """Of all windows within `settings.rings`."""
    guides: Sequence[Guide] = ()
    wavelets: Mapping[Key, str] = field(default_factory=dict)
    """Of the windows that have one of their own."""

    def task(self, key: Key) -> Task:
        settings = replace(self.settings, wavelet=self.wavelets.get(key, self.settings.wavelet))
        west, south, east, north = frame = settings.box(key, settings.margin)
        parts = [np.empty((0, 4))]
        for other, each in ((other, self.points[other]) for other in around(key, 1) if other in self.points):
            for axis, side, low, high in ((0, other[0] - key[0], west, east), (1, other[1] - key[1], south, north)):
                if side:
                    each = each.compress(each[:, axis] < high if side > 0 else each[:, axis] >= low, axis=0)
            parts.append(each)
        points = np.concatenate(parts)
        marks = [self.landmarks[other] for other in around(key, settings.rings) if other in self.landmarks]
        coverage = cover(settings, key, points, np.concatenate([np.empty((0, 3)), *marks]))
        near = shapely.intersects(shapely.box(*frame), [guide.geometry for guide in self.guides] or None)
        guides = [self.guides[number] for number in np.flatnonzero(near).tolist()]
        return Task(settings, key, points, coverage, guides)


def around(key: Key, rings: int) -> Iterator[Key]:
    """A window and all within so many windows of it, row by row."""
    steps = range(-rings, rings + 1)
    return ((key[0] + across, key[1] + along) for along in steps for across in steps)


def within_reach(settings: Settings, keys: Collection[Key]) -> Iterator[Key]:
    """The windows that can have heights if just these have points; some come more than once."""
    cols, rows = (range(min(values) - 1, max(values) + 2) for values in zip(*keys, strict=True))
    return (other for key in keys for other in around(key, settings.reach) if other[0] in cols and other[1] in rows)


def digest_of(task: Task) -> int:
    """Tasks with the same digest give the same window."""
    guides = [(guide.kind, guide.geometry.wkb, guide.anchor) for guide in task.guides]
    digest = hashlib.sha1(
        repr((task.settings, task.key, task.coverage.has_gaps, guides)).encode(), usedforsecurity=False
    )
    for values in (task.points, task.coverage.covered, task.coverage.fillers):
        digest.update(values.tobytes())
    return int.from_bytes(digest.digest()[:8], signed=True)
