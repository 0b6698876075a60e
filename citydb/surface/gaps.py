"""How wrong a height in a gap may be: as wrong as it would be to bridge the known ground around it over such a span."""

import numpy as np

from citydb.model import Floats
from citydb.surface.model import Mask, Settings

LEAST_TRIALS = 30
SPAN_IN_DISTANCES = 3**0.5
"""Halfway into a gap its far side is three times as far as its near one, and it is their geometric mean that counts."""
SHARE, SHARE_IN_SIGMAS = 0.95, 1.96
"""The errors of bridging are far from normal, so sigma is taken from the size that this share of them stays within."""


def gap_sigmas(settings: Settings, heights: Floats, distances: Floats) -> Floats:
    """(rows, columns), from the surface at the centres of those cells and their distances from the points."""
    known = distances <= settings.near / 2
    spans, sigmas, span, bridged = [0.0], [0.0], max(settings.step), SPAN_IN_DISTANCES * distances
    while spans[-1] < bridged.max():
        across, along = (round(span / side) for side in settings.step)
        errors = np.concatenate([_errors(heights.T, known.T, across), _errors(heights, known, along)])
        if len(errors) < LEAST_TRIALS:
            break
        rank = int(SHARE * len(errors))
        spans.append(span)
        sigmas.append(max(sigmas[-1], np.partition(errors, rank)[rank] / SHARE_IN_SIGMAS))
        span *= 2
    # Past the longest span that could be tried, errors grow as those of Brownian ground do.
    beyond = np.sqrt(np.maximum(bridged / max(spans[-1], *settings.step), 1))
    found: Floats = np.interp(bridged, spans, sigmas) * beyond * np.clip(2 * distances / settings.near - 1, 0, 1)
    return found


def _errors(heights: Floats, known: Mask, rows: int) -> Floats:
    """How far each known height lies off the line between those so many rows before and after it."""
    before, own, after = np.s_[: -2 * rows], np.s_[rows:-rows], np.s_[2 * rows :]
    errors: Floats = np.abs((heights[before] + heights[after]) / 2 - heights[own])
    return errors[known[before] & known[own] & known[after]]
