"""Frame cameras: the collinearity equations with Brown's distortion.

Space is in metres, z up. A camera's own axes point right, down and forward. Pixels are counted as column and row from
the centre of the top left one.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from citydb.geometry.compiled import kernel
from citydb.model import Floats

_FROM_PHOTOGRAMMETRIC = np.diag([1.0, -1, -1])
"""Photogrammetry's image axes point right, up and back."""

_WIDEST = 12.0
"""The tangent of the largest angle off the axis that a frame camera can have: 85 degrees."""


@dataclass(frozen=True)
class Camera:
    """The interior orientation, in pixels."""

    name: str
    width: int
    height: int
    focal_x: float
    focal_y: float
    centre_x: float
    centre_y: float
    k1: float = 0.0
    k2: float = 0.0
    k3: float = 0.0
    p1: float = 0.0
    p2: float = 0.0

    @property
    def focal(self) -> float:
        """The mean of the two."""
        return math.sqrt(self.focal_x * self.focal_y)

    @property
    def middle(self) -> Floats:
        """(2,): the column and row of the middle of the frame."""
        return np.array([(self.width - 1) / 2, (self.height - 1) / 2])

    @cached_property
    def _radii(self) -> tuple[Floats, Floats]:
        """Ideal distances from the axis and their distorted ones, for as long as those grow."""
        ideal = np.tan(np.linspace(0, math.atan(_WIDEST), 2000))
        distorted = ideal * (1 + ideal**2 * (self.k1 + ideal**2 * (self.k2 + ideal**2 * self.k3)))
        count = 1 + int(np.argmin(np.append(np.diff(distorted) > 0, False)))
        return ideal[:count], distorted[:count]

    @cached_property
    def reach(self) -> float:
        """The tangent of the largest angle off the axis at which the model holds.

        The polynomials are fitted within the frame. Beyond it they turn, and would fold far points back in.
        """
        ideal, distorted = self._radii
        across = max(self.centre_x + 1, self.width - self.centre_x) / self.focal_x
        down = max(self.centre_y + 1, self.height - self.centre_y) / self.focal_y
        return float(np.interp(1.1 * math.hypot(across, down), distorted, ideal))

    def resized(self, width: int, height: int) -> "Camera":
        """The same camera, for images that were resampled to this size."""
        across, down = width / self.width, height / self.height
        return replace(
            self,
            width=width,
            height=height,
            focal_x=self.focal_x * across,
            focal_y=self.focal_y * down,
            centre_x=(self.centre_x + 0.5) * across - 0.5,
            centre_y=(self.centre_y + 0.5) * down - 0.5,
        )

    def cropped(self, left: int, top: int, width: int, height: int) -> "Camera":
        """The same camera, for this window of its images."""
        return replace(self, width=width, height=height, centre_x=self.centre_x - left, centre_y=self.centre_y - top)

    def directions(self, pixels: Floats) -> Floats:
        """(n, 3) rays through (n, 2) pixels, in the camera's axes and of depth 1."""
        seen_x, seen_y = (pixels[:, 0] - self.centre_x) / self.focal_x, (pixels[:, 1] - self.centre_y) / self.focal_y
        x, y = seen_x, seen_y
        if any((self.k1, self.k2, self.k3, self.p1, self.p2)):
            ideal, distorted = self._radii
            shift_x = shift_y = np.zeros(1)
            # The radial part is inverted by its table, and the far smaller tangential part by iteration.
            for _ in range(6):
                radius = np.maximum(np.hypot(seen_x - shift_x, seen_y - shift_y), 1e-12)
                ratio = np.interp(radius, distorted, ideal) / radius
                x, y = (seen_x - shift_x) * ratio, (seen_y - shift_y) * ratio
                shift_x = 2 * self.p1 * x * y + self.p2 * (3 * x * x + y * y)
                shift_y = 2 * self.p2 * x * y + self.p1 * (x * x + 3 * y * y)
        return np.column_stack([x, y, np.ones(len(x))])

    def border(self, per_side: int = 8) -> Floats:
        """(4 * per_side, 2) pixels round the frame's outer edge."""
        corners = np.array([(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)]) * (self.width, self.height) - 0.5
        along = np.arange(4 * per_side) / per_side
        return np.column_stack([np.interp(along, range(5), axis) for axis in corners.T])


@dataclass(frozen=True, slots=True, eq=False)
class View:
    """A camera in its place."""

    camera: Camera
    position: Floats
    """(3,): the centre of projection."""
    rotation: Floats
    """(3, 3): its rows are the camera's axes."""

    def project(self, points: Floats) -> Floats:
        """(n, 3) points as (n, 3) column, row and depth along the axis; all NaN for those that are not in the frame."""
        c = self.camera
        lens = [c.focal_x, c.focal_y, c.centre_x, c.centre_y, c.k1, c.k2, c.k3, c.p1, c.p2, c.reach, c.width, c.height]
        projected = np.empty((len(points), 3))
        pose = np.ascontiguousarray(np.vstack([self.rotation, self.position]), np.float64)
        _project(np.ascontiguousarray(points, np.float64), pose, np.array(lens, np.float64), projected)
        return projected

    def rays(self, pixels: Floats) -> Floats:
        """(n, 3) directions in space through (n, 2) pixels, each of depth 1."""
        return self.camera.directions(pixels) @ self.rotation

    def resolution(self, point: Floats) -> float:
        """The width in metres of a pixel at the distance of a point (3,)."""
        return max(math.dist(point, self.position), 0.01) / self.camera.focal

    def sides(self) -> Floats:
        """(4, 3): the inward normals of four planes through the position, between which lies all that is seen."""
        rim = self.camera.directions(self.camera.border())[:, :2]
        spare = 0.01 * np.ptp(rim, axis=0)
        (left, top), (right, bottom) = rim.min(axis=0) - spare, rim.max(axis=0) + spare
        return np.asarray(np.array([(1, 0, -left), (-1, 0, right), (0, 1, -top), (0, -1, bottom)]) @ self.rotation)


def rotation_of_angles(omega: float, phi: float, kappa: float) -> Floats:
    """`View.rotation` from radians about x, then the turned y, then the twice turned z, as PATB has them."""
    turns = [rotation_of_vector(axis * angle) for axis, angle in zip(np.eye(3), (omega, phi, kappa), strict=True)]
    return np.asarray(_FROM_PHOTOGRAMMETRIC @ (turns[0] @ turns[1] @ turns[2]).T)


def rotation_of_vector(vector: Floats) -> Floats:
    """Rodrigues' formula: the turn about this axis by its length in radians."""
    angle = float(np.linalg.norm(vector))
    cross = np.cross(np.eye(3), vector / (angle or 1))
    return np.asarray(np.eye(3) + math.sin(angle) * cross + (1 - math.cos(angle)) * cross @ cross)


@kernel
def _project(points: Floats, pose: Floats, lens: Floats, projected: Floats) -> None:
    k1, k2, k3, p1, p2, reach = lens[4], lens[5], lens[6], lens[7], lens[8], lens[9]
    for n in range(len(points)):
        east, north, up = points[n, 0] - pose[3, 0], points[n, 1] - pose[3, 1], points[n, 2] - pose[3, 2]
        depth = pose[2, 0] * east + pose[2, 1] * north + pose[2, 2] * up
        inverse = 1.0 / depth
        x = (pose[0, 0] * east + pose[0, 1] * north + pose[0, 2] * up) * inverse
        y = (pose[1, 0] * east + pose[1, 1] * north + pose[1, 2] * up) * inverse
        square = x * x + y * y
        radial = 1 + square * (k1 + square * (k2 + square * k3))
        column = lens[2] + lens[0] * (x * radial + 2 * p1 * x * y + p2 * (square + 2 * x * x))
        row = lens[3] + lens[1] * (y * radial + 2 * p2 * x * y + p1 * (square + 2 * y * y))
        in_frame = -0.5 <= column <= lens[10] - 0.5 and -0.5 <= row <= lens[11] - 0.5
        if not (depth > 0 and square <= reach * reach and in_frame):
            column = row = depth = np.nan
        projected[n, 0], projected[n, 1], projected[n, 2] = column, row, depth
