"""The error of a patch on ground that is rough at every scale, by estimating variance components.

Relief that is finer than the points shows in no residual as such, but the coarser relief foretells it. The heights are
taken to be a mixture of noise, Brownian ground and smooth ground:

1. a sample of each goes through the patch's own adjustment, so that its wavelet, smoothing and points all count;
2. the mixture is sought that leaves the same sums of squares as the real heights do: in the residuals, between close
   points and between others, and in the finest octaves of the coefficients;
3. the samples are known everywhere, and so is the error that the adjustment makes of that mixture.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from citydb.model import Floats, Ints
from citydb.surface.adjustment import Adjusted

HURST_EXPONENTS = (0.5, 1.5)
"""Of Brownian ground, and of ground whose slopes are Brownian."""
SAMPLE_SIDE = 512
OCTAVES = (0.5, 1, 2)
"""Their upper ends, in units of the highest frequency that the adjustment passes."""
WAVES_IN_FREEDOM = 3.8
"""Under Hann's taper, so many waves of a spectrum vary as one."""
LEAST_FREEDOM = 2
"""A sum of squares with less says nothing."""


class _Squares(NamedTuple):
    sums: Floats
    """Of the real heights, then of each sample."""
    freedom: float


def mixture_errors(adjusted: Adjusted, redundancy: float, places: Floats) -> Floats:
    """(n,): the squared errors of the mixture at (n, 2) places in cells. Their mean is that of the patch."""
    basis, design, weights, solution = adjusted.basis, adjusted.design, adjusted.weights, adjusted.solution
    signs = np.random.default_rng(1).integers(0, 2, len(weights)) * 2.0 - 1
    scale = (SAMPLE_SIDE - 1) / max(basis.rows, basis.columns)
    grounds = _grounds_at(scale * adjusted.cells)
    levels = grounds.mean(axis=1, keepdims=True)
    samples = np.vstack([signs / np.sqrt(weights), grounds - levels])
    fitted = solution.solve(np.array([design.spread(weights * each, basis.unknowns) for each in samples]).T).T

    residuals = np.vstack([solution.residuals, samples - [design.heights(each) for each in fitted]])
    coefficients = np.vstack([solution.coefficients, fitted]).reshape(-1, *basis.shape)
    density = (np.count_nonzero(~adjusted.blunders) - redundancy) / (basis.rows * basis.columns)
    shares = _mixture([*_in_residuals(adjusted, residuals, redundancy), *_in_octaves(coefficients, density)])

    truths, there = np.vstack([np.zeros(len(places)), _grounds_at(scale * places) - levels]), basis.design(places)
    errors: Floats = shares @ (truths - [there.heights(each) for each in fitted]) ** 2
    return errors


def close_groups(adjusted: Adjusted, kept: Ints) -> tuple[Ints, int]:
    """For some points, the number of the part of a cell that each shares with one or two; and the parts each way."""
    parts = max(2, round(math.sqrt(1.5 * len(kept) / np.count_nonzero(np.bincount(adjusted.design.first[kept])))))
    column, row = (adjusted.cells[kept] * parts).clip(0).astype(np.int64).T
    return row * (column.max() + 1) + column, parts


def _in_residuals(adjusted: Adjusted, residuals: Floats, redundancy: float) -> Iterator[_Squares]:
    kept = np.flatnonzero(~adjusted.blunders)
    weighted = residuals[:, kept] * np.sqrt(adjusted.weights[kept])
    _, numbers, counts = np.unique(close_groups(adjusted, kept)[0], return_inverse=True, return_counts=True)
    between = np.array([(np.bincount(numbers, each) ** 2 / counts).sum() for each in weighted])
    share = len(counts) / len(kept)
    yield _Squares(between, share * redundancy)
    yield _Squares((weighted**2).sum(axis=1) - between, (1 - share) * redundancy)


def _in_octaves(coefficients: Floats, density: float) -> Iterator[_Squares]:
    """Of (m, rows, columns) coefficients, of which `density` in each cell are effective."""
    # In the bending, unlike the heights, long waves do not drown the short ones.
    bends = np.diff(coefficients[:, 1:-1], 2, axis=2) + np.diff(coefficients[:, :, 1:-1], 2, axis=1)
    rows, columns = bends.shape[1:]
    powers = np.abs(np.fft.rfft2(bends * np.outer(np.hanning(rows + 2)[1:-1], np.hanning(columns + 2)[1:-1]))) ** 2
    frequencies = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    highest = min(0.5, math.sqrt(max(density, 0) / math.pi))
    for top in OCTAVES:
        octave = (frequencies > top * highest / 2) & (frequencies <= top * highest)
        yield _Squares(powers[:, octave].sum(axis=1), np.count_nonzero(octave) / WAVES_IN_FREEDOM)


def _mixture(squares: list[_Squares]) -> Floats:
    """The variance of each sample. A sum of squares is as sure, in proportion, as the root of its freedom."""
    telling = [each for each in squares if each.freedom >= LEAST_FREEDOM and each.sums[0] > 0]
    if not telling:
        return np.zeros(1 + len(HURST_EXPONENTS))
    roots = np.sqrt([each.freedom for each in telling])
    equations = np.array([each.sums[1:] / each.sums[0] for each in telling]) * roots[:, None]
    sizes = np.linalg.norm(equations, axis=0) + np.finfo(float).tiny
    shares: Floats = nnls(equations / sizes, roots)[0] / sizes
    return shares


def _grounds_at(places: Floats) -> Floats:
    """(len(HURST_EXPONENTS), n) at (n, 2) places in the samples' own cells."""
    return np.array([ndimage.map_coordinates(_ground(h), places.T, order=1, mode="nearest") for h in HURST_EXPONENTS])


@cache
def _ground(hurst: float) -> Floats:
    """A fractal whose waves have random phases, but just the power that its exponent gives them."""
    frequencies = np.hypot(np.fft.fftfreq(SAMPLE_SIDE)[:, None], np.fft.rfftfreq(SAMPLE_SIDE))
    phases = np.random.default_rng(round(100 * hurst)).random(frequencies.shape)
    return np.fft.irfft2(np.exp(2j * np.pi * phases) * np.maximum(frequencies, 2 / SAMPLE_SIDE) ** -(hurst + 1))
