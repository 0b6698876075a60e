"""Roof lines from the layers of a GIS file: 3D lines, and the rings of 3D polygons."""

from collections.abc import Sequence

import numpy as np
import shapely
from numpy.typing import NDArray

from citydb.formats.cells import as_text
from citydb.formats.grouping import SurveyDraft
from citydb.formats.layers import VectorLayer
from citydb.formats.polylines import Polylines, check_segments
from citydb.model import Ints
from citydb.survey import Survey

CODE_FIELDS = ("layer", "code")
"""A field of one of these names is kept with each line, in place of the name of its layer."""


def read_lines(layers: Sequence[VectorLayer], source: str) -> Survey:
    """The segments of every feature. 2D ones are refused by layer; if all are, so is the file."""
    draft = SurveyDraft(source)
    polylines = Polylines(draft, "feature")
    drawn = list(map(_curves, layers))
    spatial = (shapely.get_num_coordinates(curves[shapely.has_z(curves)]) for curves, _ in drawn)
    check_segments(sum(int(counts.sum()) - len(counts) for counts in spatial), source)
    for layer, (curves, features) in zip(layers, drawn, strict=True):
        vertices = shapely.get_coordinates(curves, include_z=True)
        fields = {name.casefold(): values for name, values in layer.fields.items()}
        codes = next((fields[name] for name in CODE_FIELDS if name in fields), None)
        start = 0
        for feature, count in zip(features.tolist(), shapely.get_num_coordinates(curves).tolist(), strict=True):
            if count:
                code = as_text(codes[feature]) if codes else ""
                polylines.add(vertices[start : start + count], layer.numbers[feature], code or layer.name)
            start += count
    polylines.finish()
    return draft.survey()


def _curves(layer: VectorLayer) -> tuple[NDArray[np.object_], Ints]:
    """The layer's lines and rings, and the position of each one's feature."""
    parts, features = shapely.get_parts(layer.geometries, return_index=True)
    is_area = shapely.get_dimensions(parts) == 2
    rings, owners = shapely.get_rings(parts[is_area], return_index=True)
    return np.concatenate([parts[~is_area], rings]), np.concatenate([features[~is_area], features[is_area][owners]])
