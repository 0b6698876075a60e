"""Areas, slopes and volumes of a batch of shapes, in the unit of its points."""

import math
from dataclasses import dataclass

import numpy as np

from citydb.geometry.compiled import kernel
from citydb.geometry.packed import WIRE_TYPES, Packed
from citydb.geometry.vectors import cross, dot, minus, plus, put, row, times
from citydb.model import Floats, Ints

LEVEL_DEGREES = 0.1
"""A face flatter than this looks in no direction: rounding to millimetres alone tilts a small one as much."""
_GAP_SHARE = 1e-3
"""The share of a surface that may be missing, as slits between faces, for it to count as enclosing a volume."""
_NO_AREA_M2 = 1e-9


@dataclass(frozen=True, slots=True, eq=False)
class FaceFigures:
    """One entry per face; NaN where a figure is undefined."""

    area: Floats
    """The true area, less the holes; 0 for points and lines."""
    normal: Floats
    """(f, 3): the unit normal, to the side from which the outer ring turns counter-clockwise."""
    slope: Floats
    """Degrees from the horizontal: 0 for flat roofs and the ground, 90 for walls."""
    azimuth: Floats
    """Degrees clockwise from grid north to where the face looks; NaN for a level face."""


@dataclass(frozen=True, slots=True, eq=False)
class Integrals:
    """Integrals over faces and shapes, from which all the measures follow."""

    vectors: Floats
    """(f, 3): each face's normal times its area."""
    moments: Floats
    """(s, 8): per shape, the sum of its vectors (3); its volume as found along each axis (3); its area; its span."""
    bounds: Floats
    """(s, 6): the least and the greatest x, y, z of each shape's corners; infinite if it has none."""


def integrate(packed: Packed, origins: Floats | None = None) -> Integrals:
    """Integrate over the faces. `origins` (s, 3) gives shapes a common origin, so that their moments can be added."""
    count = len(packed.shapes)
    if origins is None:
        origins = first_corners(packed, np.arange(count))
    result = Integrals(np.zeros((len(packed.faces), 3)), np.zeros((count, 8)), np.empty((count, 6)))
    wires = np.array([shape.type in WIRE_TYPES for shape in packed.shapes], np.int64)
    layout = packed.points, packed.corners, packed.ring_starts, packed.face_starts, packed.shape_starts
    _integrate(*layout, wires, origins, result.vectors, result.moments, result.bounds)
    return result


def first_corners(packed: Packed, shapes: Ints) -> Floats:
    """(n, 3): a point of each of these shapes, or for an empty one of a neighbour in the batch."""
    if not len(packed.corners):
        return np.zeros((len(shapes), 3))
    positions = packed.ring_starts[packed.face_starts[packed.shape_starts[shapes]]]
    return packed.points[packed.corners.take(positions, mode="clip")]


def face_figures(packed: Packed) -> FaceFigures:
    """The area, normal, slope and azimuth of every face."""
    vectors = integrate(packed).vectors
    area = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    normal = vectors / np.where(area > _NO_AREA_M2, area, np.nan)[:, None]
    x, y, z = normal.T
    slope = np.degrees(np.arctan2(np.sqrt(x * x + y * y), np.abs(z)))
    # Rounded first, or a face that looks due north could come out as 360.
    azimuth = np.where(slope >= LEVEL_DEGREES, np.degrees(np.arctan2(x, y)).round(6) % 360, np.nan)
    return FaceFigures(area, normal, slope, azimuth)


def enclosed(moments: Floats) -> Floats:
    """(n,): the volumes of surfaces with these moments; negative if turned inside out, NaN if not closed.

    A closed surface's area vectors cancel, and the divergence theorem gives the same volume along each axis. Unlike
    matching edges, this also holds where a corner of one face lies in the middle of another's edge.
    """
    along_axes, slack = moments[:, 3:6], _GAP_SHARE * moments[:, 6]
    volume = along_axes.mean(axis=1)
    closed = (np.abs(moments[:, :3]).max(axis=1) <= slack) & (
        np.ptp(along_axes, axis=1) <= np.minimum(slack * moments[:, 7], 0.05 * np.abs(volume))
    )
    return np.where(closed & (np.abs(volume) > 1e-6 * moments[:, 6]), volume, np.nan)


@kernel
def _integrate(
    points: Floats,
    corners: Ints,
    ring_starts: Ints,
    face_starts: Ints,
    shape_starts: Ints,
    wires: Ints,
    origins: Floats,
    vectors: Floats,
    moments: Floats,
    bounds: Floats,
) -> None:
    for shape in range(len(wires)):
        first, last = shape_starts[shape], shape_starts[shape + 1]
        for axis in range(3):
            low, high = np.inf, -np.inf
            for corner in range(ring_starts[face_starts[first]], ring_starts[face_starts[last]]):
                value = points[corners[corner], axis]
                low, high = value if value < low else low, value if value > high else high
            bounds[shape, axis], bounds[shape, axis + 3] = low, high
            if high - low > moments[shape, 7]:
                moments[shape, 7] = high - low
        if wires[shape]:
            continue
        origin = row(origins, shape)
        for face in range(first, last):
            total = (0.0, 0.0, 0.0)
            for ring in range(face_starts[face], face_starts[face + 1]):
                vector = moment = (0.0, 0.0, 0.0)
                start = ring_starts[ring]
                for corner in range(start + 2, ring_starts[ring + 1]):
                    a = minus(row(points, corners[start]), origin)
                    b, c = minus(row(points, corners[corner - 1]), origin), minus(row(points, corners[corner]), origin)
                    twice, thrice = cross(minus(b, a), minus(c, a)), plus(a, plus(b, c))
                    vector = plus(vector, twice)
                    moment = plus(moment, (twice[0] * thrice[0], twice[1] * thrice[1], twice[2] * thrice[2]))
                # A hole takes area away whichever way it turns.
                sign = -1.0 if dot(vector, total) > 0 else 1.0
                total = plus(total, times(vector, sign / 2))
                for axis in range(3):
                    moments[shape, 3 + axis] += moment[axis] * sign / 6
            put(vectors, face, total)
            for axis in range(3):
                moments[shape, axis] += total[axis]
            moments[shape, 6] += math.sqrt(dot(total, total))
