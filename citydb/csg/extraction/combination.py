"""Combining roofs into a tree: a union of primitives on plain shapes, less the courtyards.

A facet's polygon goes round every higher neighbour. In a union it need not: a primitive may run on wherever another
hides it or a courtyard is cut out of it, and that often leaves a rectangle.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from citydb.csg.extraction.forms import Roof
from citydb.csg.parameters import SHORTEST_M
from citydb.csg.shapes import traced, turned
from citydb.errors import ReconstructionError
from citydb.model import Floats

_EXACT_M = 0.002
_HIDDEN_M = 0.1
"""How far a primitive that runs on under another may show above it."""
_OVER_M = 1.0
_COURTYARD_HEADROOM_M = 50.0
"""So that a courtyard stays open when a wing is raised."""
_BLOCKS = {"rectangle": "box", "circle": "cylinder"}


def combined(roofs: Sequence[Roof], outline: shapely.Geometry, origin: Floats, rotation: float) -> dict[str, Any]:
    """The tree in its JSON form, about an `origin` (2,) and turned by `rotation`."""
    yards = [shapely.polygons(ring) for part in shapely.get_parts(outline) for ring in part.interiors]
    yards = [yard for yard in yards if shapely.intersection(yard, outline).area < 1e-6 and _is_broad(yard)]
    whole = shapely.union_all([outline, *yards])
    index = shapely.STRtree([roof.polygon for roof in roofs])
    nodes = []
    for roof in sorted(roofs, key=lambda each: -each.polygon.area):
        for polygon in shapely.get_parts(_run_on(roof, roofs, index, whole)):
            if _is_broad(polygon):
                nodes.append(_primitive(roof, polygon, origin, rotation))
    if not nodes:
        raise ReconstructionError("its outline is too narrow for a building")
    tree = nodes[0] if len(nodes) == 1 else {"type": "union", "of": nodes}
    if not yards:
        return tree
    height = math.ceil(max(roof.points[:, 2].max() for roof in roofs) + _COURTYARD_HEADROOM_M)
    cut = [_shaft(yard, height, origin, rotation) | {"name": f"courtyard{n}"} for n, yard in enumerate(yards, 1)]
    return {"type": "difference", "of": [tree, *cut]}


def _is_broad(polygon: shapely.Geometry) -> bool:
    return bool(polygon.area > SHORTEST_M * polygon.length / 2)


def _run_on(roof: Roof, roofs: Sequence[Roof], index: shapely.STRtree, whole: shapely.Geometry) -> shapely.Geometry:
    """The roof's polygon with those gaps to its bounding rectangle filled in which it would not show."""
    polygon = roof.polygon
    corners = turned(shapely.get_coordinates(polygon), -roof.rotation)
    box = shapely.transform(
        shapely.box(*corners.min(axis=0), *corners.max(axis=0)), lambda xy: turned(xy, roof.rotation)
    )
    if roof.kind == "cone" or box.area - polygon.area < _EXACT_M * box.length:
        return polygon
    # Shrinking and growing again parts the gaps that only slivers along the rectangle's sides join.
    gaps = shapely.difference(shapely.intersection(box, whole), polygon).buffer(-_EXACT_M, join_style="mitre")
    for gap in shapely.get_parts(gaps):
        if not gap.is_empty and all(_hides(roofs[n], roof, gap) for n in index.query(gap, "intersects")):
            fuller = shapely.union(polygon, gap.buffer(_EXACT_M + 1e-5, join_style="mitre", mitre_limit=50)).simplify(
                _EXACT_M / 2
            )
            no_more = shapely.get_num_coordinates(fuller) <= shapely.get_num_coordinates(polygon)
            if fuller.geom_type == "Polygon" and fuller.is_valid and no_more:
                polygon = fuller
    return min(roof.polygon, polygon, key=shapely.get_num_coordinates)


def _hides(upper: Roof, lower: Roof, gap: shapely.Geometry) -> bool:
    places = shapely.get_coordinates(shapely.segmentize(shapely.intersection(upper.polygon, gap), 0.5))
    return bool((lower.heights(places) < upper.heights(places) + _HIDDEN_M).all())


def _primitive(roof: Roof, polygon: shapely.Geometry, origin: Floats, rotation: float) -> dict[str, Any]:
    node = _shape(shapely.polygons(polygon.exterior), roof.rotation, origin, rotation)
    if roof.kind == "cone":
        height, rise = roof.parameters["height"], roof.parameters["rise"]
        drum, at = node | {"type": "cylinder", "height": height}, [*node["at"], height]
        return {"type": "union", "of": [drum, node | {"type": "cone", "height": rise, "at": at}]}
    kind = "cylinder" if (roof.kind, node["shape"]) == ("flat", "circle") else roof.kind
    node |= {"type": kind, **roof.parameters}
    height = math.ceil(roof.points[:, 2].max() + _COURTYARD_HEADROOM_M)
    wells = [
        _shaft(shapely.polygons(ring), height, origin, rotation)
        for ring in polygon.interiors
        if _is_broad(shapely.polygons(ring))
    ]
    return {"type": "difference", "of": [node, *wells]} if wells else node


def _shaft(polygon: shapely.Geometry, height: float, origin: Floats, rotation: float) -> dict[str, Any]:
    """What cuts this polygon out, from below the base to above the roofs."""
    x, y = max(np.diff(shapely.get_coordinates(polygon), axis=0), key=lambda side: side @ side)
    node = _shape(polygon, round(math.degrees(math.atan2(y, x)) % 180, 4), origin, rotation)
    return node | {"type": _BLOCKS.get(node["shape"], "prism"), "height": height, "at": [*node["at"], -_OVER_M]}


def _shape(polygon: shapely.Geometry, own: float, origin: Floats, rotation: float) -> dict[str, Any]:
    """The plainest shape that is this polygon, in axes turned by `own`, with its placement in the building."""
    corners = turned(shapely.get_coordinates(shapely.orient_polygons(polygon.simplify(_EXACT_M / 2)))[:-1], -own)
    low, high = corners.min(axis=0), corners.max(axis=0)
    middle, (length, width) = (low + high) / 2, (high - low).tolist()
    radii = np.linalg.norm(corners - corners.mean(axis=0), axis=1)
    shape: dict[str, Any]
    if len(corners) == 4 and np.abs(np.abs(corners - middle) - (high - low) / 2).max() < _EXACT_M:
        shape = {"shape": "rectangle", "length": round(length, 3), "width": round(width, 3)}
    elif len(corners) >= 16 and np.ptp(radii) < _EXACT_M:
        middle, shape = corners.mean(axis=0), {"shape": "circle", "radius": round(float(radii.mean()), 3)}
    else:
        shape = {"shape": "polygon", "points": _with_arcs(corners - middle)}
    at = turned(turned(middle, own) - origin, -rotation).round(3) + 0.0
    return shape | {"at": at.tolist(), "rotation": round((own - rotation + 180) % 360 - 180, 4)}


def _with_arcs(corners: Floats) -> list[list[float]]:
    """The points of a polygon, in which each run of equal chords that turn equally is one arc again."""
    chords = np.roll(corners, -1, axis=0) - corners
    lengths, angles = np.linalg.norm(chords, axis=1), np.degrees(np.arctan2(chords[:, 1], chords[:, 0]))
    turns = (angles - np.roll(angles, 1) + 180) % 360 - 180
    smooth = (np.abs(lengths - np.roll(lengths, 1)) < 1e-4) & (np.abs(turns) < 12)
    starts = np.flatnonzero(~smooth).tolist()
    points = []
    for start, end in zip(starts, [*starts[1:], starts[0] + len(corners)] if starts else (), strict=True):
        run = np.arange(start, end) % len(corners)
        if len(run) > 2 and np.ptp(turns[run[1:]]) < 0.01:
            points.append([*corners[start].round(3).tolist(), round(float(turns[run[1:]].mean() * len(run)), 3)])
        else:
            points += corners[run].round(3).tolist()
    if points and len(ring := traced(points)) > 2 and shapely.polygons(ring).is_valid:
        return points
    # Rounding has shut a neck or a slit.
    mended = shapely.make_valid(shapely.polygons(corners.round(3)), method="structure", keep_collapsed=False)
    largest = max(shapely.get_parts(mended), key=lambda part: part.area)
    return list(shapely.get_coordinates(largest.exterior)[:-1].tolist())
