"""What images are projected on, and what stands in their way: a relief, and features as triangles.

Only what can lie between some points and an eye is ever fetched, so the cost of a question does not grow with the city.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from citydb.imagery.relief import Relief
from citydb.imagery.zbuffer import Eye, ZBuffer, seen_from_above
from citydb.model import Box, Floats, Ints

TOUCHING_M = 0.01
"""A surface no further than this before a point is the one that the point lies on."""
LONGEST_SHADOW_M = 3000.0
FEATURES_AT_ONCE = 2000
FEATURES_PER_GROUP = 256


@dataclass(frozen=True, eq=False)
class Features:
    """Things with a box each, whose triangles are fetched when they are needed. Neighbours should stand together."""

    boxes: Floats
    """(n, 6): least and greatest x, y, z."""
    triangles: Callable[[Ints], Floats]
    """Gives the (t, 3, 3) triangles of the features with these numbers."""

    def where(self, test: Callable[[Floats], NDArray[np.bool_]]) -> Ints:
        """The numbers of those that pass a test of (n, 6) boxes. A box round one that passes must pass too."""
        firsts = np.flatnonzero(test(self._groups)) * FEATURES_PER_GROUP
        numbers = (firsts[:, None] + np.arange(FEATURES_PER_GROUP)).ravel()
        numbers = numbers[numbers < len(self.boxes)]
        return np.asarray(numbers[test(self.boxes[numbers])])

    def batches(self, test: Callable[[Floats], NDArray[np.bool_]]) -> Iterator[Floats]:
        """The triangles of those that pass such a test."""
        numbers = self.where(test)
        for start in range(0, len(numbers), FEATURES_AT_ONCE):
            yield self.triangles(numbers[start : start + FEATURES_AT_ONCE])

    @cached_property
    def _groups(self) -> Floats:
        firsts = np.arange(0, len(self.boxes), FEATURES_PER_GROUP)
        return np.hstack(
            [np.minimum.reduceat(self.boxes[:, :3], firsts), np.maximum.reduceat(self.boxes[:, 3:], firsts)]
        )


def touching(boxes: Floats, box: Box, reach: Floats | float = 0.0) -> NDArray[np.bool_]:
    """(n,): which of some (n, 6) boxes come within `reach`, one or (n, 1), of a box in plan."""
    return np.asarray(((boxes[:, :2] - reach <= box[2:]) & (boxes[:, 3:5] + reach >= box[:2])).all(axis=1))


NO_FEATURES = Features(np.empty((0, 6)), lambda numbers: np.empty((0, 3, 3)))


@dataclass(frozen=True, slots=True, eq=False)
class Scene:
    """The model, in metres."""

    relief: Relief | None = None
    features: Features = NO_FEATURES
    guess: Relief | None = None
    """The ground where neither of those has any. It hides nothing."""

    def top(self, x: Floats, y: Floats) -> Floats:
        """(n, 3): the highest surface over a grid, row by row; z is NaN where there is none."""
        points = np.empty((len(y) * len(x), 3))
        points[:, 0], points[:, 1] = np.tile(x, len(y)), y.repeat(len(x))
        heights = self.relief.surface(x, y).ravel() if self.relief else np.full(len(y) * len(x), np.nan)
        box = x[0], y[-1], x[-1], y[0]
        for triangles in self.features.batches(lambda boxes: touching(boxes, box)):
            heights = np.fmax(heights, seen_from_above(points[:, 0], points[:, 1], triangles)[0])
        if self.guess and (bare := np.isnan(heights)).any():
            heights[bare] = self.guess.surface(x, y).ravel()[bare]
        points[:, 2] = heights
        return points

    def hidden(self, points: Floats, eye: Eye, *, on_top: bool = False) -> NDArray[np.bool_]:
        """(n,): which of the points the eye cannot see. They must be finite and, for a central eye, before it.

        Points that are `on_top` of their surface are hidden by it if it is turned away; others show on both its sides.
        """
        if not len(points):
            return np.zeros(0, bool)
        if on_top:
            points = points.copy()
            points[:, 2] += TOUCHING_M
        sweep = _Sweep.of(points, eye)
        buffer: ZBuffer | None = None
        for triangles in self.features.batches(lambda at: sweep.reaches(at[:, :2], at[:, 3:5]) < at[:, 5]):
            buffer = (buffer or ZBuffer(eye, points)).draw(triangles)
        if self.relief:
            keys, boxes = self.relief.squares_in(sweep.box)
            for key, lowest in zip(keys, sweep.reaches(boxes[:, :2], boxes[:, 2:]).tolist(), strict=True):
                if lowest < np.inf and lowest < self.relief.top(key):
                    triangles = self.relief.turned_away(key, eye, sweep.floor)
                    if len(triangles):
                        buffer = (buffer or ZBuffer(eye, points)).draw(triangles)
        return buffer.gaps() > (0 if on_top else TOUCHING_M) if buffer else np.zeros(len(points), bool)


@dataclass(frozen=True, slots=True, eq=False)
class _Sweep:
    """The box of some points, moved to the eye. Every line of sight stays within it."""

    low: Floats
    high: Floats
    way: Floats
    """(3,), from the middle of the box's floor."""

    @classmethod
    def of(cls, points: Floats, eye: Eye) -> "_Sweep":
        low, high = np.array([(axis.min(), axis.max()) for axis in points.T]).T
        way = eye.sight_lines(np.append((low + high)[:2] / 2, low[2])[None])[0]
        return cls(low, high, way * LONGEST_SHADOW_M if eye.parallel else way)

    @property
    def box(self) -> Box:
        (west, south, _), (east, north, _) = self.low + self.way.clip(max=0), self.high + self.way.clip(min=0)
        return west, south, east, north

    @property
    def floor(self) -> float:
        """A height below every line of sight."""
        return float(self.low[2] + min(self.way[2], 0)) - TOUCHING_M

    def reaches(self, low: Floats, high: Floats) -> Floats:
        """(n,): the least height of any line of sight over each of some boxes; infinite where none passes."""
        enters, leaves = np.zeros(len(low)), np.ones(len(low))
        for axis in (0, 1):
            way = self.way[axis] or 1e-12
            one, other = (low[:, axis] - self.high[axis]) / way, (high[:, axis] - self.low[axis]) / way
            enters, leaves = np.maximum(enters, np.minimum(one, other)), np.minimum(leaves, np.maximum(one, other))
        return np.where(enters <= leaves, self.low[2] + self.way[2] * (enters if self.way[2] > 0 else leaves), np.inf)
