"""Brightness balancing: a smooth gain for each image, so that overlapping images agree.

Small copies of the images are compared at tie points on the ground. The logarithms of the gains are then linear in
their unknowns, as in Brown and Lowe's gain compensation, and are solved for at once. Ties that are hidden in one image
disagree whatever the gains, so the fit is reweighted until it passes over them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from citydb.imagery.camera import View
from citydb.imagery.ground import on_ground
from citydb.imagery.photo import TERMS, Colours, gain_terms
from citydb.imagery.relief import Heights
from citydb.model import Floats, Ints

TIES_ACROSS, FEWEST_TIES_ACROSS = 20, 6
MOST_TIES = 1_000_000
"""In all pairs together. A large flight has fewer in each frame, which then count for more."""
NEIGHBOURS = 12
"""Each image is compared with so many of those that it overlaps, at most."""
LEAST_OVERLAP = 0.025
"""The share of a frame's ties that must be in the other frame."""
ROUNDS = 5
LEAST_SCATTER = 0.01
RESTRAINT = np.array([1, 1 / 3, 1 / 3, 8 / 45])
"""The mean square of each term over a frame. Of all gains that make the images agree, those change them least."""
USUAL_GAIN = 0.15
ALIKE_TIES = 10
"""So many ties err together, as the walls of a district do in an oblique image, and count as one."""
ROUGH = 0.1
"""A tie counts half where neighbouring pixels differ by this share, since an error in its place then shows."""
DENSE_UNKNOWNS = 1200
PAIRS_AT_ONCE = 200


@dataclass(frozen=True, slots=True, eq=False)
class _Pairs:
    """Of images, each pair at the t ties of its first."""

    views: Ints
    """(p, 2)."""
    design: Colours
    """(p, t, 2, TERMS)."""
    differences: Colours
    """(p, t, bands)."""
    trust: Colours
    """(p, t); 0 where a tie is not in both."""


def gains(views: Sequence[View], thumbnails: Sequence[NDArray[Any]], heights: Heights, usual: float) -> Floats:
    """(n, TERMS, bands), for `Photo.gain`. Thumbnails are (rows, columns, bands), with 0 for no data."""
    count, bands = len(views), thumbnails[0].shape[2]
    solution, pairs = np.zeros((count, TERMS, bands)), _pairs(views, thumbnails, heights, usual)
    if not len(pairs.views):
        return solution
    known, greys = pairs.trust > 0, pairs.differences.mean(axis=2, keepdims=True)
    design = pairs.design.reshape(*known.shape, -1)
    # Before there are gains, what is usual for a pair stands in for them.
    rising = np.sort(np.where(known[..., None], pairs.differences, np.inf), axis=1)
    fitted = rising[np.arange(len(known)), known.sum(axis=1) // 2][:, None]
    for _ in range(ROUNDS):
        sizes = np.abs(fitted - pairs.differences).mean(axis=2)
        scatter = max(float(np.median(sizes[known])), LEAST_SCATTER)
        weights = pairs.trust / (1 + (sizes / scatter) ** 2)
        solution[:] = _fit(pairs, weights, greys, count, RESTRAINT * (scatter / USUAL_GAIN) ** 2 * ALIKE_TIES)
        # The colour of the light is the same all over a frame.
        solution[:, :1] += _fit(pairs, weights, pairs.differences - greys, count, np.array([0.01]))
        fitted = design @ solution[pairs.views].reshape(len(design), -1, bands).astype(np.float32)
    return solution


def _pairs(views: Sequence[View], thumbnails: Sequence[NDArray[Any]], heights: Heights, usual: float) -> _Pairs:
    across = min(TIES_ACROSS, max(FEWEST_TIES_ACROSS, math.isqrt(MOST_TIES // (NEIGHBOURS * len(views)))))
    shares = (np.mgrid[:across, :across].reshape(2, -1).T + 0.5) / across
    pixels = [shares * (view.camera.width, view.camera.height) - 0.5 for view in views]
    ties = np.array(on_ground(list(views), pixels, heights, usual))
    both = _overlapping(ties[..., :2].min(axis=1), ties[..., :2].max(axis=1))
    shape = len(both), len(shares)
    design, rough = np.zeros((*shape, 2, TERMS), np.float32), np.zeros(shape, np.float32)
    differences = np.zeros((*shape, thumbnails[0].shape[2]), np.float32)
    # Each image is looked at once, for all the pairs that it is in.
    order = np.argsort(both.ravel(), kind="stable")
    turns = np.split(order, np.searchsorted(both.ravel()[order], np.arange(1, len(views))))
    for view, thumbnail, turn in zip(views, thumbnails, turns, strict=True):
        pairs, sides = np.divmod(turn, 2)
        found = view.project(ties[both[pairs, 0]].reshape(-1, 3))
        logs, spread = _logs(view, thumbnail, found)
        signs = (1 - 2 * sides)[:, None, None]
        design[pairs, :, sides] = gain_terms(view.camera, found).T.reshape(-1, len(shares), TERMS) * signs
        differences[pairs] -= logs.reshape(-1, *differences.shape[1:]) * signs
        rough[pairs] += spread.reshape(-1, len(shares))
    known = np.isfinite(rough)
    trust = np.where(known, (TIES_ACROSS / across) ** 2 / (1 + (rough / ROUGH) ** 2), 0)
    design[~known], differences[~known] = 0, 0
    kept = known.sum(axis=1) >= max(LEAST_OVERLAP * len(shares), TERMS)
    return _Pairs(both[kept], design[kept], differences[kept], trust[kept])


def _overlapping(lows: Floats, highs: Floats) -> Ints:
    """(p, 2): each of some (n, 2) boxes with others that it overlaps.

    Those are spread from the largest overlap to small ones: in a dense strip, the largest are all in the same strip.
    """
    boxes, found = shapely.box(*lows.T, *highs.T), []
    tree = shapely.STRtree(boxes)
    for own, box in enumerate(boxes):
        others = np.sort(tree.query(box))
        common = (np.minimum(highs[others], highs[own]) - np.maximum(lows[others], lows[own])).prod(axis=1)
        common[others == own] = 0
        count = int(np.count_nonzero(common > 0))
        ranks = np.arange(min(count, NEIGHBOURS))
        ranks += (max(0, count - NEIGHBOURS) * (ranks / NEIGHBOURS) ** 2).astype(np.int64)
        found += [(own, other) for other in others[np.argsort(-common, kind="stable")[ranks]].tolist()]
    return np.array(found, np.int64).reshape(-1, 2)


def _logs(view: View, thumbnail: NDArray[Any], pixels: Floats) -> tuple[Colours, Colours]:
    """The logarithms of a thumbnail's values between its pixels, and how much those differ; NaN where it has none."""
    rows, columns = thumbnail.shape[:2]
    x = ((np.nan_to_num(pixels[:, 0]) + 0.5) * columns / view.camera.width - 0.5).clip(0, columns - 1.001)
    y = ((np.nan_to_num(pixels[:, 1]) + 0.5) * rows / view.camera.height - 0.5).clip(0, rows - 1.001)
    column, row = x.astype(np.int64), y.astype(np.int64)
    right, lower = (x - column).astype(np.float32), (y - row).astype(np.float32)
    logs = np.log(np.where(thumbnail > 0, thumbnail.astype(np.float32), np.nan)).reshape(rows * columns, -1).T
    a, b, c, d = (logs.take(row * columns + column + offset, axis=1) for offset in (0, 1, columns, columns + 1))
    spread = np.maximum(np.maximum(a, b), np.maximum(c, d)) - np.minimum(np.minimum(a, b), np.minimum(c, d))
    between = (a + right * (b - a)) * (1 - lower) + (c + right * (d - c)) * lower
    return between.T, np.where(np.isnan(pixels[:, 0]), np.nan, spread.mean(axis=0))


def _fit(pairs: _Pairs, weights: Colours, wanted: Colours, count: int, restraint: Floats) -> Floats:
    """(count, terms, columns of `wanted`), by least squares, with as many terms as are restrained."""
    terms = len(restraint)
    size = count * terms
    unknowns = (pairs.views[:, :, None] * terms + np.arange(terms)).reshape(len(weights), -1)
    blocks, right = np.empty((len(weights), 2 * terms, 2 * terms)), np.zeros((size, wanted.shape[2]))
    for some in (np.s_[start : start + PAIRS_AT_ONCE] for start in range(0, len(weights), PAIRS_AT_ONCE)):
        design = pairs.design[some, ..., :terms].reshape(*weights[some].shape, -1).astype(np.float64)
        weighted = (design * weights[some, :, None]).transpose(0, 2, 1)
        blocks[some] = weighted @ design
        np.add.at(right, unknowns[some], weighted @ wanted[some].astype(np.float64))
    rows, columns = (np.append(at, range(size)) for at in np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None]))
    values = np.append(blocks, np.tile(restraint, count))
    if size <= DENSE_UNKNOWNS:
        solution = np.linalg.solve(np.bincount(rows * size + columns, values).reshape(size, size), right)
    else:
        from scipy import sparse
        from scipy.sparse.linalg import cg

        # The restraint keeps the system well conditioned, and a factorisation would fill in as the flight grows.
        normal = sparse.csr_array((values, (rows, columns)))
        scaling = sparse.diags_array(1 / normal.diagonal())
        solution = np.column_stack([cg(normal, each, rtol=1e-7, M=scaling)[0] for each in right.T])
    return np.reshape(solution, (count, terms, -1))
