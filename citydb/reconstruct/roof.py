"""What goes into an engine and what comes out. Everything here is in metres."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from citydb.model import Floats, Rings, Shape
from citydb.survey import Sigma

Status: TypeAlias = Literal["ok", "review", "failed"]
Edge: TypeAlias = tuple[int, int]


@dataclass(frozen=True, slots=True, eq=False)
class Roof:
    """The one type that every engine ends in: faces that tile an outline in plan, and share points where they meet.

    Outer rings run counter-clockwise seen from above. Where two faces touch in plan at different heights, each has
    points of its own there, and the solid gets a wall between them.
    """

    points: Floats
    """(n, 3). Some may belong to no face."""
    faces: tuple[Rings, ...]

    def corners(self) -> list[int]:
        """The numbers of the points that belong to a face, ascending."""
        return sorted({point for rings in self.faces for ring in rings for point in ring})

    def trimmed(self) -> "Roof":
        """Without the points that belong to no face."""
        corners = self.corners()
        return self if len(corners) == len(self.points) else Roof(self.points[corners], renumbered(self.faces, corners))


def renumbered(faces: Iterable[Rings], kept: Sequence[int]) -> tuple[Rings, ...]:
    """The faces with each point numbered by its place in `kept`."""
    numbers = {point: k for k, point in enumerate(kept)}
    return tuple(tuple(tuple(numbers[point] for point in ring) for ring in rings) for rings in faces)


@dataclass(frozen=True, slots=True, eq=False)
class UnitInput:
    """All that decides the result for one unit of points."""

    points: Floats
    """(n, 3), in measured order, without ground points."""
    codes: tuple[str, ...]
    labels: tuple[str, ...]
    """What to call each point in a message, such as `point 3 (line 14)`."""
    ground: float | None
    """The height that walls reach down to, or None while no ground is known."""
    kind: str = "building"
    sigma: Sigma = field(default_factory=Sigma)
    engine: str = "auto"
    forced: tuple[Edge, ...] = ()
    """Pairs of numbers into `points` that the operator says are roof edges."""
    forbidden: tuple[Edge, ...] = ()
    chosen: tuple[Rings, ...] | None = None
    """Faces that the operator has settled on. No engine runs then, and no doubt is raised."""


@dataclass(frozen=True, slots=True)
class Alternative:
    """One way to structure a unit."""

    faces: tuple[Rings, ...]
    """As numbers into `UnitInput.points`."""
    cost: float


@dataclass(frozen=True, slots=True, eq=False)
class UnitResult:
    """What became of one unit. A solid here has passed the validity check."""

    status: Status
    engine: str
    reason: str | None = None
    shape: Shape | None = None
    """None for a unit that failed or waits for ground."""
    type: str = "Building"
    """The CityJSON object type that the unit's class makes."""
    rmse: float | None = None
    residuals: Floats = field(default_factory=lambda: np.empty((0, 3)))
    """(n, 3), adjusted minus measured, for each of `UnitInput.points`; empty if nothing was adjusted."""
    alternatives: tuple[Alternative, ...] = ()
    """The structure that was built, then its runners-up."""
