"""Footprints, break lines and conditions for a surface, from a GIS file; break lines also from a drawing or table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import shapely

from citydb.errors import InputError
from citydb.formats.cells import MAX_COORDINATE, as_text, shown
from citydb.formats.grouping import Messages
from citydb.formats.height_files import name_of
from citydb.formats.kinds import inspected
from citydb.formats.vectors import VECTOR_KINDS, read_layers
from citydb.model import Floats
from citydb.surface.model import CONDITIONS, Guide

Role = Literal["footprints", "break lines", "conditions"]

_FIELDS = ("condition", "kind")
_LEAST_STEP = 0.005
"""In the file's unit of height. Less is rounding."""


@dataclass(frozen=True, slots=True)
class GuideFile:
    """In the file's own coordinates."""

    name: str
    crs: str | None
    guides: list[Guide]
    faults: tuple[str, ...]


def read_guides(path: Path, role: Role, encoding: str | None = None) -> GuideFile:
    """Footprints and 2D lines are walls, and 3D lines creases. A condition's kind is in the field `condition`."""
    name, faults = name_of(path), Messages("features that could not be read")
    guides: list[Guide] = []
    with inspected(path, name) as (plain, kind):
        if role == "break lines" and kind not in VECTOR_KINDS:
            from citydb.formats.measurements import read_survey

            survey = read_survey(plain, name=name, encoding=encoding)
            crs, guides = survey.crs, [Guide("crease", line) for line in _joined(survey.lines.ends)]
            faults.add(*survey.faults)
        else:
            layers = [layer for layer in read_layers(plain, name=name, encoding=encoding) if len(layer.geometries)]
            if len({layer.crs for layer in layers}) > 1:
                raise InputError(f"{name}: its layers differ in CRS; save the one that is meant as a file of its own")
            crs = layers[0].crs if layers else None
            for layer in layers:
                faults.add(*layer.faults)
                fields = {title.casefold(): values for title, values in layer.fields.items()}
                words = next((fields[title] for title in _FIELDS if title in fields), [""] * len(layer.geometries))
                for number, geometry, word in zip(layer.numbers, layer.geometries, words, strict=True):
                    if geometry is None:
                        continue
                    try:
                        guides += _guides(geometry, role, as_text(word).lower())
                    except ValueError as error:
                        faults.add(f"{name} feature {number}: {error}")
    if not guides:
        raise InputError("; ".join([*faults.all(name)[:1], f"{name} holds no usable {role}"]))
    return GuideFile(name, crs, guides, faults.all(name))


def _joined(ends: Floats) -> list[shapely.Geometry]:
    """(n, 2, 3) segments as lines. GEOS joins ends that meet in plan, so those at a step in height are kept apart."""
    places, numbers = np.unique(ends[..., :2].reshape(-1, 2), axis=0, return_inverse=True)
    numbers = numbers.reshape(-1, 2)
    low, high = np.full(len(places), np.inf), np.full(len(places), -np.inf)
    np.minimum.at(low, numbers, ends[..., 2])
    np.maximum.at(high, numbers, ends[..., 2])
    at_step = (high - low > _LEAST_STEP)[numbers].any(axis=1)
    segments = shapely.linestrings(ends)
    return list(
        shapely.get_parts(shapely.line_merge([shapely.multilinestrings(segments[~at_step]), *segments[at_step]]))
    )


def _guides(geometry: shapely.Geometry, role: Role, word: str) -> list[Guide]:
    if geometry.is_empty or not (np.abs(shapely.get_coordinates(geometry)) < MAX_COORDINATE).all():
        raise ValueError("it has no usable geometry")
    dimensions = shapely.get_dimensions(geometry)
    parts = shapely.get_parts(geometry)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():  # a collection of collections
        parts = shapely.get_parts(parts)
    parts = parts[shapely.get_dimensions(parts) == dimensions]
    if role == "break lines":
        if not dimensions:
            raise ValueError("it is a point, not a line")
        return [_break_line(line) for line in (shapely.get_rings(parts) if dimensions == 2 else parts)]
    if dimensions == 2:
        mended = shapely.make_valid(shapely.force_2d(parts), method="structure", keep_collapsed=False)
        geometry = shapely.union_all(mended)
    else:
        geometry = shapely.force_2d(shapely.line_merge(shapely.multilinestrings(parts)) if dimensions else geometry)
    if role == "footprints":
        if not geometry.area:
            raise ValueError("it is no polygon with an area")
        return [Guide("wall", geometry)]
    if word not in CONDITIONS:
        raise ValueError(f"its field 'condition' must be height, plane or line, not {shown(word)}")
    if geometry.is_empty or (word == "line" and dimensions == 2):
        raise ValueError(f"its geometry does not suit the condition {word!r}")
    return [Guide(word, geometry)]


def _break_line(line: shapely.Geometry) -> Guide:
    """Height 0 throughout is how drawings write 2D."""
    heights = shapely.get_coordinates(line, include_z=True)[:, 2]
    if (np.abs(heights) < MAX_COORDINATE).all() and heights.any():
        return Guide("crease", shapely.linestrings(shapely.get_coordinates(line, include_z=True)))
    return Guide("wall", shapely.linestrings(shapely.get_coordinates(line)))
