"""The figures of whole features: height, volume, roof area and footprint."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray

from citydb.geometry.footprints import outlines
from citydb.geometry.measures import Integrals, enclosed, first_corners, integrate
from citydb.geometry.overlaps import overlap_volumes
from citydb.geometry.packed import Packed, pack, starts
from citydb.geometry.seams import SEAM_M
from citydb.model import SOLID_TYPES, Entity, Floats, Frame, Ints

_UPRIGHT = math.sin(math.radians(1))
"""A face whose normal rises or falls less than this is a wall, and adds nothing to a plan."""
_KINDS = {"unknown": 0, "roof": 1, "ground": 2}


@dataclass(frozen=True, slots=True)
class Figures:
    """In metres, whatever the CRS's unit; None where a figure is undefined."""

    height: float | None
    """From the lowest point to the highest."""
    volume: float | None
    """What the parts enclose, overlaps counted once. None if there is no closed part, or one that should be is not."""
    roof_area: float | None
    """The true area of the roof faces; for a building without face kinds, of the faces that look up."""
    footprint: shapely.MultiPolygon | None
    """Valid, 2D, in CRS units: the ground faces, or for a part that has none, its outline seen from above."""


def feature_figures(features: Sequence[Entity], frame: Frame, packed: Packed | None = None) -> list[Figures]:
    """The figures of each feature, from its `shown_shapes`. `packed`, in metres, is used if it has just those."""
    shown = [feature.shown_shapes() for feature in features]
    all_shown = [shape for shapes in shown for shape in shapes]
    if packed is None or packed.shapes != all_shown:
        packed = pack(all_shown, frame.scale)
    count, sizes = len(features), [len(shapes) for shapes in shown]
    shape_features = np.repeat(np.arange(count), sizes)
    face_shapes = np.repeat(np.arange(len(packed.shapes)), np.diff(packed.shape_starts))
    face_features = shape_features[face_shapes]
    kinds = np.array([_KINDS.get(face.kind, -1) for face in packed.faces], np.int64)

    integrals = integrate(packed, first_corners(packed, starts(sizes)[shape_features]))
    signed = enclosed(integrals.moments)
    areas = np.sqrt(np.einsum("ij,ij->i", integrals.vectors, integrals.vectors))
    rises = integrals.vectors[:, 2] * np.where(signed < 0, -1, 1)[face_shapes]
    up, down = rises > _UPRIGHT * areas, rises < -_UPRIGHT * areas

    ground = (kinds == _KINDS["ground"]) & (up | down)
    grounded = _any(face_shapes, ground, len(signed))
    plan = np.flatnonzero(np.where(grounded[face_shapes], ground, down | (up & np.isnan(signed)[face_shapes])))
    footprints = outlines(packed, plan, face_features[plan], count, frame.plan_unit)

    unlabelled = np.array([feature.type.startswith("Building") for feature in features], np.bool_)
    unlabelled &= ~_any(face_features, kinds != _KINDS["unknown"], count)
    roofs = (kinds == _KINDS["roof"]) | (up & unlabelled[face_features])
    roof_areas = np.bincount(face_features[roofs], areas[roofs], count)

    needed = grounded | np.array([shape.type in SOLID_TYPES for shape in packed.shapes], np.bool_)
    volumes = _volumes(integrals, signed, needed, shape_features, count)
    # Where parts stand side by side, as most do, their undersides add up to the footprint, and nothing overlaps.
    undersides = np.bincount(face_features[down], -rises[down], count)
    seams = shapely.length(footprints) * frame.plan_unit * SEAM_M / 2
    stacked = ~(undersides <= shapely.area(footprints) * frame.plan_unit**2 + seams)
    closed = np.flatnonzero((stacked & (volumes > 0))[shape_features] & ~np.isnan(signed))
    volumes -= overlap_volumes(packed, closed, shape_features[closed], integrals, np.flatnonzero(down), count)

    columns = _heights(integrals, shape_features, count), volumes, np.where(roof_areas > 0, roof_areas, np.nan)
    values = ([value if math.isfinite(value) else None for value in column.tolist()] for column in columns)
    return [Figures(*row) for row in zip(*values, footprints.tolist(), strict=True)]


def _any(groups: Ints, chosen: NDArray[np.bool_], count: int) -> NDArray[np.bool_]:
    return np.bincount(groups[chosen], minlength=count) > 0


def _heights(integrals: Integrals, features: Ints, count: int) -> Floats:
    bottoms, tops = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(bottoms, features, integrals.bounds[:, 2])
    np.maximum.at(tops, features, integrals.bounds[:, 5])
    heights: Floats = tops - bottoms
    return heights


def _volumes(integrals: Integrals, signed: Floats, needed: NDArray[np.bool_], features: Ints, count: int) -> Floats:
    """The sum over each feature's closed shapes, and its open ones if together they close.

    Other open shapes are trimmings, such as a canopy, unless they are `needed`: then the sum would be too small.
    """
    is_open = np.isnan(signed)
    moments = np.zeros((count, integrals.moments.shape[1]))
    np.add.at(moments, features[is_open], integrals.moments[is_open])
    joint = np.abs(enclosed(moments))
    total = np.bincount(features[~is_open], np.abs(signed[~is_open]), count) + np.nan_to_num(joint)
    return np.where((total == 0) | (np.isnan(joint) & _any(features, is_open & needed, count)), np.nan, total)
