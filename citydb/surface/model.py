"""The value types of a surface: how it is laid out, what guides it, and what a fit leaves of each window."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import shapely
from numpy.typing import NDArray

from citydb.model import Box, Floats, Ints

Key: TypeAlias = tuple[int, int]
"""A window's column and row."""
Mask: TypeAlias = NDArray[np.bool_]
Singles: TypeAlias = NDArray[np.float32]

GuideKind: TypeAlias = Literal["wall", "crease", "height", "plane", "line"]
CONDITIONS: tuple[GuideKind, ...] = ("height", "plane", "line")

NUDGE = 1e-7
"""Cells. A place on the border of two cells belongs to the upper one, however it was rounded."""
SAME_POINT_M = 1e-4
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)


@dataclass(frozen=True, slots=True)
class Bridging:
    """The weight of the equations that tie each coefficient to its neighbours; an average point has weight 1."""

    smoothing: float
    stiffness: float = 0.0
    """In cells: the length below which the surface bends like a plate. At 0 it is a membrane, and never overshoots."""


@dataclass(frozen=True, slots=True)
class Settings:
    """What all windows of a surface share."""

    wavelet: str
    step: tuple[float, float]
    """The resolution: dX and dY."""
    bridging: Bridging
    origin: tuple[float, float] = (0.0, 0.0)
    size: int = 64
    """Cells along the side of a window; a power of two."""
    margin: int = 6
    """Cells beyond its side from which a window takes points."""
    sigma: float = 0.08
    """The standard deviation of a point of weight 1."""
    spacing: float = 1.0
    """The usual distance between points."""
    gap: float = 60.0
    """The width of the widest gap that is bridged."""
    keep_blunders: bool = False

    @property
    def blend(self) -> int:
        """Cells on either side of a window's side in which it fades into its neighbour."""
        return self.margin // 3

    @property
    def near(self) -> float:
        """The surface reaches this far beyond its points."""
        wanted = max(min(3 * self.spacing, self.spacing + 25), 1.5 * max(self.step))
        return min(wanted, self.margin * min(self.step))

    @property
    def rings(self) -> int:
        """How many windows away a point can have a bearing."""
        return math.ceil((self.gap / min(self.step) + self.margin) / self.size)

    @property
    def reach(self) -> int:
        """How many windows away from the nearest point there can be heights."""
        return math.ceil(max(self.gap / 2, self.near) / min(self.step) / self.size)

    def cells(self, places: Floats) -> Floats:
        """(n, 2) in cells from the origin."""
        # Column by column, since NumPy is slow along a short last axis.
        found = np.empty((2, len(places)))
        for axis in (0, 1):
            found[axis] = (places[:, axis] - self.origin[axis]) / self.step[axis] + NUDGE
        return found.T

    def metres(self, cells: Floats) -> Floats:
        found: Floats = cells * self.step + self.origin
        return found

    def keys(self, places: Floats) -> Ints:
        """(n, 2): the window of each place."""
        return np.floor(self.cells(places) / self.size).astype(np.int64)

    def box(self, key: Key, beyond: float = 0) -> Box:
        """A window's square, widened by some cells."""
        low = np.array(key) * self.size
        (west, south), (east, north) = self.metres(np.array([low - beyond, low + self.size + beyond])).tolist()
        return west, south, east, north

    def span(self, box: Box, beyond: float = 0) -> tuple[int, int, int, int]:
        """First column and row, and last column and row, of the windows within some cells of a box."""
        corners = self.cells(np.reshape(box, (2, 2))) + np.array([[-beyond], [beyond]])
        west, south, east, north = (math.floor(value / self.size) for value in corners.ravel())
        return west, south, east, north


@dataclass(frozen=True, slots=True)
class Guide:
    """What is known of the surface beside its points.

    It may step at a `wall` (a footprint or a 2D line) and bends at a `crease` (a 3D line). On the geometry of a
    condition, it has one `height`, lies in one `plane`, or rises evenly along a `line`.
    """

    kind: GuideKind
    geometry: shapely.Geometry
    anchor: tuple[float, ...] | None = None
    """The height, plane or line of a condition that no single adjustment sees whole."""


@dataclass(frozen=True, slots=True, eq=False)
class Patch:
    """One sum of wavelets: a whole window, or the part of it between some walls."""

    corner: tuple[int, int]
    """Its first cell."""
    base: float
    coefficients: Singles
    """(rows, columns), above `base`."""
    sigmas: NDArray[np.float16]
    """The standard deviation of the height at every half cell, rows first."""
    outline: shapely.Geometry | None = None
    """None for the last patch of a window, which holds wherever no other does."""


class Quality(NamedTuple):
    """How the points within a window's square fit. The figures leave out blunders, and are None without points."""

    points: int = 0
    blunders: int = 0
    redundancy: float = 0.0
    variance_factor: float | None = None
    """The variance of the residuals over the one that the points were said to have."""
    rmse: float | None = None
    largest_residual: float | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Window:
    """The surface in one square."""

    key: Key
    wavelet: str
    covered: Mask
    """(size, size), rows from the south: the cells that have a height."""
    patches: tuple[Patch, ...]
    quality: Quality = field(default_factory=Quality)
    blunders: Floats = field(default_factory=lambda: np.empty((0, 4)))
    """x, y, z, and z less the surface."""


def distinct(points: Floats) -> Floats:
    """Without later copies of a point, as tiles that overlap have. A copy would pass for a second measurement."""
    hashes = np.rint(points[:, :3] / SAME_POINT_M).astype(np.int64).view(np.uint64) @ _MIXERS
    if np.diff(np.sort(hashes)).all():
        return points
    return points[np.sort(np.unique(hashes, return_index=True)[1])]


def groups(keys: Ints) -> dict[Key, Ints]:
    """For (n, 2) keys, the positions of each distinct one."""
    if not len(keys):
        return {}
    low = keys[:, 0].min(), keys[:, 1].min()
    flat = (keys[:, 1] - low[1]) * (keys[:, 0].max() - low[0] + 1) + keys[:, 0] - low[0]
    order = np.argsort(flat.astype(np.uint16) if flat.max() < 1 << 16 else flat, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(flat[order])) + 1)
    return {(int(keys[part[0], 0]), int(keys[part[0], 1])): part for part in parts}
