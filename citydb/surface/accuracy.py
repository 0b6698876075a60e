"""How good an adjusted patch is: redundancy numbers, the variance of unit weight, and the variance of any height."""

import math
from typing import NamedTuple

import numpy as np

from citydb.model import Floats
from citydb.surface.adjustment import Adjusted, cell_sums
from citydb.surface.roughness import close_groups, mixture_errors

LOCAL_REDUNDANCY = 100
"""The variance of unit weight is estimated around each cell from about this much redundancy."""
PROBES = 2
LEAST_BIAS = 0.25
FEW = 10
"""Degrees of freedom below which residuals say little."""
LEAST_WITNESSES, LEAST_SIDE = 50, 6
"""A patch with fewer telling residuals, or coefficients each way, cannot tell how rough its ground is."""
CHECK_PLACES = np.outer(np.arange(2000), 1.324717957244746 ** -np.array([1.0, 2.0])) % 1
"""Multiples of the plastic number's inverse powers, which fill a square evenly and keep step with no lattice."""
STEPPED = 2.0
"""The RMSE over the typical error above which there are walls; for normal errors it is 1.5."""


class Accuracy(NamedTuple):
    """Of one patch."""

    redundancies: Floats
    """For each measured point, the share of its error that shows in its residual."""
    unit_variance: float
    local_variances: Floats
    """(rows, columns): the same around each cell. Ground and roof edges do not fit equally well."""
    realism: float
    """The share of the adjustment's variances that is real error where points are dense."""
    unresolved: float
    """The variance of relief that is too fine for the wavelets or the points, over that of unit weight."""
    assumed: float = 0.0
    """The stated variance, as far as the noise passes into the surface without showing in its residuals."""


def accuracy_of(adjusted: Adjusted, sigma: float) -> Accuracy:
    """`sigma`, the stated standard deviation of unit weight, stands in where there is next to no redundancy."""
    basis, count = adjusted.basis, len(adjusted.blunders)
    weights, residuals = adjusted.weights[:count], adjusted.solution.residuals[:count]
    leverages = np.minimum(weights * adjusted.solution.cofactors(adjusted.design)[:count], 1)
    redundancies, squares = (1 - leverages) * ~adjusted.blunders, weights * residuals**2 * ~adjusted.blunders
    total = float(redundancies.sum())
    lacking = max(0.0, 1 - total / FEW)
    variance = unit_variance = (float(squares.sum()) + lacking * sigma**2) / (total + lacking) + 1e-12
    witnesses = total**2 / float(redundancies @ redundancies) if total else 0.0
    assumed, local = 0.0, np.full((basis.rows, basis.columns), variance)
    if not lacking:
        local = _local_variances(adjusted, squares, redundancies, variance)
    elif witnesses >= FEW:
        # A surface through all points, as of a raster, shows no noise. Its many tiny residuals still show the relief.
        variance, assumed, scale = float(squares.sum()) / total + 1e-12, lacking * sigma**2, witnesses / total
        local = _local_variances(adjusted, scale * squares, scale * redundancies, variance)
    realism = 1.0 if adjusted.has_steps else _realism(adjusted, float(leverages.sum()), variance)
    unresolved = _unresolved(adjusted, float(leverages.mean()) if count else 0)
    has_walls = (adjusted.has_steps or lacking) and _are_of_walls(residuals[~adjusted.blunders])
    if witnesses >= LEAST_WITNESSES and min(basis.shape) >= LEAST_SIDE and not has_walls:
        unresolved = max(unresolved, _unforeseen(adjusted, max(total, FEW), variance, realism))
    return Accuracy(redundancies, unit_variance, local, realism, unresolved, assumed)


def variances(adjusted: Adjusted, accuracy: Accuracy, xs: Floats, ys: Floats) -> Floats:
    """(len(ys), len(xs)): of the heights at a lattice of places in cells."""
    basis = adjusted.basis
    cofactors = adjusted.solution.cofactors(basis.lattice(xs, ys)).reshape(len(ys), len(xs))
    rows, columns = np.minimum(ys.astype(int), basis.rows - 1), np.minimum(xs.astype(int), basis.columns - 1)
    local = accuracy.local_variances[np.ix_(rows, columns)]
    found: Floats = local * (_real(cofactors, accuracy.realism) + accuracy.unresolved)
    found += accuracy.assumed * np.minimum(cofactors, 1)
    return found


def typical_error(errors: Floats) -> float:
    """The square of the mean root of their sizes, which is near their median."""
    return float(np.sqrt(np.abs(errors)).mean() ** 2)


def _local_variances(adjusted: Adjusted, squares: Floats, redundancies: Floats, variance: float) -> Floats:
    basis = adjusted.basis
    around = LOCAL_REDUNDANCY * basis.rows * basis.columns / redundancies.sum()
    (near_squares, near), _ = cell_sums(basis, adjusted.cells[: len(squares)], [squares, redundancies], around)
    # A cell with few points near it takes the variance of the whole.
    lacking = 2 * np.exp(-near / 5)
    found: Floats = (near_squares + lacking * variance) / (near + lacking)
    return found


def _are_of_walls(residuals: Floats) -> bool:
    """Crags make steps too, but are part of rough ground."""
    return bool(len(residuals)) and math.sqrt((residuals**2).mean()) > STEPPED * typical_error(residuals)


def _real(cofactors: Floats, realism: float) -> Floats:
    """Where a height is known worse than a single point is, the bridging decides, and all its variance is real."""
    return cofactors * (realism + (1 - realism) * cofactors**2 / (1 + cofactors**2))


def _unforeseen(adjusted: Adjusted, redundancy: float, variance: float, realism: float) -> float:
    """What the errors on such ground have beyond the cofactors. Gaps count little: their cofactors outweigh it."""
    cells = adjusted.cells[: len(adjusted.blunders)]
    places = cells.min(axis=0) + CHECK_PLACES * np.ptp(cells, axis=0)
    foreseen = _real(adjusted.solution.cofactors(adjusted.basis.design(places)), realism)
    errors = mixture_errors(adjusted, redundancy, places) / variance
    return float(np.average(errors - foreseen, weights=(foreseen + np.median(foreseen)) ** -2))


def _unresolved(adjusted: Adjusted, leverage: float) -> float:
    """Noise differs between close points, and relief does not: this is the correlation of their residuals."""
    kept = np.flatnonzero(~adjusted.blunders)
    residuals = adjusted.solution.residuals[kept] * np.sqrt(adjusted.weights[kept])
    if not residuals.any():
        return 0.0
    numbers, parts = close_groups(adjusted, kept)
    counts, sums = np.bincount(numbers), np.bincount(numbers, residuals)
    pairs, total = float(counts @ (counts - 1)) + 1, float(residuals @ residuals)
    # The fit itself makes close residuals differ, by about their leverage.
    correlation = (float(sums @ sums) - total) / pairs / (total / len(kept)) + leverage
    chance = math.sqrt(2 / pairs)
    if correlation <= 2 * chance:
        return 0.0
    # Of a slope across a cell, close points share all but what lies between them.
    return min(correlation * (1 - (2 * chance / correlation) ** 2) / (1 - 1 / parts**2), 1.0)


def _realism(adjusted: Adjusted, freedom: float, variance: float) -> float:
    """The inverse of the normal matrix holds the noise that passes, tr(H²), and a bias from smoothing, tr(H - H²).

    That bias is real only if the ground is as rough as the bridging equations assume. If it strains them less, the
    bias is less in proportion. If it strains them more, its relief is in long waves, which smoothing hardly harms.
    """
    design, weights, solution = adjusted.design, adjusted.weights, adjusted.solution
    roots, unknowns = np.sqrt(weights), adjusted.basis.unknowns
    probes = np.random.default_rng(0).integers(0, 2, (PROBES, len(weights))) * 2.0 - 1
    solved = solution.solve(np.array([design.spread(roots * probe, unknowns) for probe in probes]).T)
    passed = np.array([roots * design.heights(column) for column in solved.T])
    noise = float(np.clip((passed**2).sum() / max((passed * probes).sum(), 1e-9), 0.3, 1))
    strain = float((weights * solution.residuals) @ design.heights(solution.coefficients - adjusted.trend))
    roughness = (strain / variance / max(freedom, 1) - (1 - noise)) / noise
    bias = max(roughness, 0.0) if roughness < 1 else max(1 / roughness, LEAST_BIAS)
    return noise + bias * (1 - noise)
