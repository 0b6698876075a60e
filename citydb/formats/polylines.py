"""Gathering polylines, from any kind of file, into the roof lines of a survey."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from citydb.errors import InputError, LimitError
from citydb.formats.cells import MAX_COORDINATE, shown
from citydb.formats.grouping import MAX_ROWS, SurveyDraft
from citydb.model import Floats


def check_segments(count: int, source: str) -> None:
    """Refuse a file with this many, if that is past the limit."""
    if count > MAX_ROWS:
        raise LimitError(f"{source} has more than {MAX_ROWS:,} line segments; split it")


@dataclass(slots=True)
class Polylines:
    """Puts the segments of one file's polylines into a draft, and refuses those without heights."""

    draft: SurveyDraft
    counted: str
    """What messages call a polyline: `feature`, `entity`."""
    segments: int = 0
    flat: Counter[str] = field(default_factory=Counter)
    first_flat: dict[str, int] = field(default_factory=dict)
    at_zero: list[tuple[Floats, int, str]] = field(default_factory=list)
    with_heights: set[str] = field(default_factory=set)

    def add(self, vertices: Floats, number: int, layer: str) -> None:
        """Take a polyline (n, 3), whose z is NaN if it is 2D."""
        heights = vertices[:, 2]
        if np.isnan(heights).all():
            self._refuse(number, layer)
        elif not (np.abs(vertices) < MAX_COORDINATE).all():
            self.draft.faults.add(f"{self.draft.source} {self.counted} {number}: a coordinate is missing or too large")
        elif not heights.any():
            self.at_zero.append((vertices, number, layer))
        else:
            self.with_heights.add(layer)
            self._keep(vertices, number, layer)

    def finish(self, *, has_points: bool = False) -> None:
        """Name the 2D lines. Height 0 is how drawings write 2D, unless other lines of the layer have heights."""
        for vertices, number, layer in self.at_zero:
            if layer in self.with_heights:
                self._keep(vertices, number, layer)
            else:
                self._refuse(number, layer)
        refusals = [
            f"{self.draft.source} {self.counted} {self.first_flat[layer]}: {count:,} line(s) of layer {shown(layer)}"
            " are 2D, with no heights or all at height 0; roof lines must be 3D"
            for layer, count in self.flat.items()
        ]
        if refusals and not self.segments and not has_points:
            raise InputError(refusals[0])
        self.draft.faults.add(*(f"{refusal} (choose layers with --layer)" for refusal in refusals))

    def _refuse(self, number: int, layer: str) -> None:
        self.flat[layer] += 1
        self.first_flat.setdefault(layer, number)

    def _keep(self, vertices: Floats, number: int, layer: str) -> None:
        self.segments += len(vertices) - 1
        check_segments(self.segments, self.draft.source)
        corners = vertices.tolist()
        for k in range(len(corners) - 1):
            if corners[k] != corners[k + 1]:
                self.draft.add_line(corners[k] + corners[k + 1], number, layer)
