"""Choosing wavelet, resolution and smoothing by cross-validation.

A few plots are taken from the data. Each candidate is fitted to them, and judged by how far each point lies from the
surface that the other points give; the normal equations tell that without a second fit. The search walks downhill
from a linear spline with a few points in each cell, and a costlier candidate has to be clearly better.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from citydb.errors import InputError, LimitError
from citydb.model import Floats
from citydb.surface.accuracy import STEPPED, typical_error
from citydb.surface.blunders import find_blunders
from citydb.surface.model import Bridging, Settings, distinct
from citydb.surface.normals import Basis, on_one_thread
from citydb.surface.solution import Solution, trend_of
from citydb.surface.wavelets import wavelet, wavelet_name

PLOTS, PLOT_POINTS = 6, 1000
PLOT_CELLS = 64
"""Along the side of a plot, at most."""
SMALL_SURVEY = 20_000
"""Up to this many points, a surface may have more coefficients than points."""

RIVALS = ("cubic", "haar", "db3", "coif1", "sym4")
SMOOTHINGS = tuple(10 ** (power / 2) for power in (*range(-18, -4, 2), *range(-4, 9)))
PLATE = 16.0
"""The stiffness that is tried beside none."""
CLEARLY = 2.0
"""Standard errors by which a costlier candidate must be better."""
HOPEFUL = 1.03
"""A first try that is worse than the best by more than this factor is not followed up."""
EXACT_M = 0.0005
"""Errors below this are as good as none."""

WINDOW_POINTS = 100_000
LEAST_GAP_M = 60.0
MOST_GAP_CELLS = 1024
RANGES = {"resolution": (0.01, 1000.0), "smoothing": (1e-9, 1e4), "gap": (0.1, 10_000.0)}
MOST_ELONGATED = 4


@dataclass(frozen=True, slots=True)
class Wishes:
    """What the user has settled; the rest is chosen."""

    wavelet: str | None = None
    step: tuple[float, float] | None = None
    smoothing: float | None = None
    gap: float | None = None
    keep_blunders: bool = False

    def checked(self) -> "Wishes":
        """With the wavelet's proper name. Raises InputError."""
        given = [*(("resolution", side) for side in self.step or ()), ("smoothing", self.smoothing), ("gap", self.gap)]
        for what, value in given:
            low, high = RANGES[what]
            if value is not None and not low <= value <= high:
                raise InputError(f"the {what} must be from {low:g} to {high:g}, not {value:g}")
        if self.step and max(self.step) > MOST_ELONGATED * min(self.step):
            raise InputError(f"the resolutions in x and y may differ by a factor of {MOST_ELONGATED} at most")
        return replace(self, wavelet=self.wavelet and wavelet_name(self.wavelet))

    def after(self, old: Settings) -> "Wishes":
        """With what is not given as it was. Only the smoothing is chosen anew, for another wavelet or resolution."""
        step = self.step or old.step
        smoothing = self.smoothing or (None if self.wavelet or self.step else old.bridging.smoothing)
        gap = self.gap or min(old.gap, MOST_GAP_CELLS * min(step))
        return Wishes(self.wavelet or old.wavelet, step, smoothing, gap, self.keep_blunders or old.keep_blunders)


class Trial(NamedTuple):
    """A candidate and its errors at points that were left out, in metres."""

    wavelet: str
    step: tuple[float, float]
    bridging: Bridging
    rmse: float
    typical_error: float

    @property
    def score(self) -> float:
        """Walls decide the RMSE, and it alone would smear them; the typical error speaks for the ground between."""
        return math.sqrt(self.rmse * self.typical_error)


class Choice(NamedTuple):
    settings: Settings
    trials: list[Trial]
    """The best for each wavelet and resolution that was tried; the chosen one first."""
    points: int
    """How many points judged them."""


def plots_of(chunks: Callable[[], Iterable[Floats]], count: int) -> list[Floats]:
    """Squares of neighbouring points, spread over all `count`, which are gone through twice."""
    sample = np.concatenate([chunk[:: 1 + count // 2000] for chunk in chunks()])[:, :2]
    parts = [sample]
    while len(parts) < min(PLOTS, count // PLOT_POINTS):
        part = parts.pop(0)
        parts += np.array_split(part[np.argsort(part[:, np.ptp(part, axis=0).argmax()], kind="stable")], 2)
    seeds = [part[np.abs(part - np.median(part, axis=0)).sum(axis=1).argmin()] for part in parts]
    size = PLOT_POINTS if len(seeds) > 1 else 2 * PLOT_POINTS
    plots, reaches = [np.empty((0, 4))] * len(seeds), []
    for seed in seeds:
        # The sample says how far out a plot's points can be, with room to spare.
        away = np.sort(np.abs(sample - seed).max(axis=1))
        reaches.append(away[rank] if (rank := 20 + 3 * size * len(sample) // count) < len(away) else math.inf)
    for chunk in chunks():
        xs, ys = chunk[:, 0].copy(), chunk[:, 1].copy()
        for number, seed in enumerate(seeds):
            beside = np.flatnonzero(np.abs(xs - seed[0]) <= reaches[number])
            near = np.concatenate([plots[number], chunk[beside[np.abs(ys[beside] - seed[1]) <= reaches[number]]]])
            away = np.maximum(np.abs(near[:, 0] - seed[0]), np.abs(near[:, 1] - seed[1]))
            if len(near) > size:
                nearest = np.argpartition(away, size)[:size]
                near, reaches[number] = near[nearest], away[nearest].max()
            plots[number] = near
    return plots


@on_one_thread
def choose(plots: Sequence[Floats], count: int, wishes: Wishes) -> Choice:
    """The settings for a surface of `count` points, from its plots."""
    plots = [distinct(plot) for plot in plots]
    spacing, lattice = _spacing(plots)
    sigma = float(np.median(np.concatenate(plots)[:, 3]))
    gap = wishes.gap or max(LEAST_GAP_M, 12 * spacing)
    base = Settings("linear", (1, 1), Bridging(1), sigma=sigma, spacing=spacing, gap=gap)
    if not wishes.keep_blunders:
        plots = [np.delete(plot, find_blunders(plot, np.arange(len(plot)), 0.0)[0], axis=0) for plot in plots]
    if wishes.step:
        if 12 * spacing > MOST_GAP_CELLS * min(wishes.step):
            raise LimitError(
                f"the points lie about {spacing:.3g} m apart; a resolution of {min(wishes.step):g} m is far too fine:"
                f" give at least {13 * spacing / MOST_GAP_CELLS:.2g}, or none"
            )
        steps = [wishes.step]
    else:
        unit = spacing if lattice is not None else 1.0
        finest = spacing * (0.999 if lattice is not None or count > SMALL_SURVEY else 0.35)
        widest = max(float(np.ptp(plot[:, :2], axis=0).max()) for plot in plots)
        first = math.ceil(math.log2(finest / unit))
        sizes = [unit * 2.0**power for power in range(first, first + 6)]
        steps = [(size, size) for size in sizes if size == sizes[0] or size <= min(10 * spacing, widest / 3)]
    plots = [_cropped(plot, PLOT_CELLS * min(steps[0])) for plot in plots]
    search = _Search(base, plots, steps, wishes.smoothing, lattice)
    best = search.run(wishes.wavelet)
    settings = _laid_out(replace(search.settings(best), keep_blunders=wishes.keep_blunders))
    if gap > (widest_gap := MOST_GAP_CELLS * min(best.step)):
        if wishes.gap:
            raise LimitError(f"at a resolution of {min(best.step):g} m, gaps can be bridged up to {widest_gap:g} m")
        settings = replace(settings, gap=widest_gap)
    others: dict[object, Trial] = {(best.wavelet, best.step): best}
    for trial in sorted(search.trials.values(), key=lambda trial: trial.score):
        others.setdefault((trial.wavelet, trial.step), trial)
    return Choice(settings, list(others.values()), sum(map(len, plots)))


class _Search:
    def __init__(
        self,
        base: Settings,
        plots: Sequence[Floats],
        steps: Sequence[tuple[float, float]],
        smoothing: float | None,
        lattice: Floats | None,
    ) -> None:
        self._base, self._plots, self._steps, self._lattice = base, plots, list(steps), lattice
        self._smoothing = smoothing
        self.trials: dict[tuple[str, tuple[float, float], Bridging], Trial] = {}
        self._errors: dict[tuple[str, tuple[float, float], Bridging], Floats] = {}

    def run(self, name: str | None) -> Trial:
        step = min(self._steps, key=lambda each: abs(math.log(each[0] / (1.5 * self._base.spacing))))
        start = Bridging(0.1)
        best = self._bridged(name or "linear", step, start)
        best = self._resolved(self._stiffened(best))
        if not best.bridging.stiffness:
            best = self._stiffened(best)
        # The long wavelets are slow, and smooth ground is all that they can be better on.
        rivals = [rival for rival in RIVALS if best.bridging.stiffness or wavelet(rival).support == 1]
        for rival in () if name else rivals:
            bridging = replace(best.bridging, stiffness=0.0) if rival == "haar" else best.bridging
            first = self._trial(rival, best.step, bridging)
            if self._better(best, first, 0 if wavelet(rival).support > 1 else -CLEARLY) is first:
                best = self._better(best, self._resolved(self._bridged(*first[:3])), CLEARLY)
        return best

    def settings(self, trial: Trial) -> Settings:
        """On a lattice of points, each point lies at the centre of a wavelet."""
        origin = (0.0, 0.0)
        if self._lattice is not None:
            shifted = self._lattice - wavelet(trial.wavelet).centre * self._base.spacing
            x, y = (np.round(shifted % self._base.spacing, 6) % round(self._base.spacing, 6)).tolist()
            origin = x, y
        return replace(self._base, wavelet=trial.wavelet, step=trial.step, bridging=trial.bridging, origin=origin)

    def _stiffened(self, best: Trial) -> Trial:
        """A plate unless it is worse, for a membrane flattens hills towards the rim of a window."""
        # At a wall a plate overshoots, which is what Haar's wavelet is chosen not to do.
        if best.wavelet == "haar":
            return best
        plate = self._trial(best.wavelet, best.step, replace(best.bridging, stiffness=PLATE))
        needed = CLEARLY if best.rmse > STEPPED * best.typical_error else -1
        return self._better(best, self._bridged(*plate[:3]), needed) if plate.score < HOPEFUL * best.score else best

    def _resolved(self, start: Trial) -> Trial:
        """Coarser while that is not worse, else finer while that is clearly better."""
        best = start
        for direction, needed in ((1, -1.0), (-1, CLEARLY)):
            while 0 <= (number := self._steps.index(best.step) + direction) < len(self._steps):
                # The same bending, in cells of twice the size, is four times the second difference.
                wanted = best.bridging.smoothing * (4.0**-direction if best.bridging.stiffness else 1)
                other = self._bridged(best.wavelet, self._steps[number], replace(best.bridging, smoothing=wanted))
                if self._better(best, other, needed) is best:
                    break
                best = other
            if best is not start:
                break
        return best

    def _bridged(self, name: str, step: tuple[float, float], start: Bridging) -> Trial:
        # More would carry the pull of a point across the margin of a window. Coarser cells smooth better.
        most = max(1.0, 1.5 * math.prod(step) / self._base.spacing**2)
        choices = [self._smoothing] if self._smoothing else [each for each in SMOOTHINGS if each <= most]
        nearest = min(choices, key=lambda each: abs(math.log(each / start.smoothing)))
        best = first = self._trial(name, step, replace(start, smoothing=nearest))
        for direction in (1, -1):
            while 0 <= (number := choices.index(best.bridging.smoothing) + direction) < len(choices):
                other = self._trial(name, step, replace(start, smoothing=choices[number]))
                if other.score >= (1 - 1e-5) * best.score:
                    break
                best = other
            if best is not first:
                break
        return best

    def _trial(self, name: str, step: tuple[float, float], bridging: Bridging) -> Trial:
        if (name, step, bridging) not in self.trials:
            trial = Trial(name, step, bridging, 0, 0)
            errors = np.concatenate([_left_out_errors(self.settings(trial), plot) for plot in self._plots])
            self._errors[name, step, bridging] = errors
            rmse, typical = float(np.sqrt((errors**2).mean())), typical_error(errors)
            self.trials[name, step, bridging] = trial._replace(rmse=rmse, typical_error=typical)
        return self.trials[name, step, bridging]

    def _better(self, best: Trial, other: Trial, needed: float) -> Trial:
        """The other, if it gains so many standard errors. Both are judged at the same points, so little is enough."""
        if not math.isfinite(best.score + other.score):
            return min(best, other, key=lambda trial: trial.score)
        before, after = self._errors[best[:3]], self._errors[other[:3]]
        rmse, root = best.rmse + EXACT_M, math.sqrt(best.typical_error + EXACT_M)
        gains = (before**2 - after**2) / (4 * rmse**2) + (np.abs(before) ** 0.5 - np.abs(after) ** 0.5) / root
        if max(best.rmse, other.rmse) < EXACT_M:
            return other if needed < 0 else best
        return other if gains.mean() > needed * max(gains.std() / math.sqrt(len(gains)), 1e-4) else best


def _left_out_errors(settings: Settings, points: Floats) -> Floats:
    cells = settings.cells(points)
    cells -= np.floor(cells.min(axis=0))
    basis = Basis(wavelet(settings.wavelet), *(cells.max(axis=0).astype(int) + 1).tolist())
    design, heights, weights = basis.design(cells), points[:, 2], (settings.sigma / points[:, 3]) ** 2
    trend = trend_of(basis, cells, heights, weights, settings.step)
    try:
        solution = Solution(basis, design, heights, weights, trend, settings.bridging)
    except np.linalg.LinAlgError:
        return np.full(len(points), math.inf)
    errors: Floats = solution.residuals / np.maximum(1 - weights * solution.cofactors(design), 1e-9)
    return errors


def _spacing(plots: Sequence[Floats]) -> tuple[float, Floats | None]:
    """The side of the square that a point has to itself; and one of the points, if they all lie on a square lattice."""
    spacings, nearest = [], []
    spots = [np.unique(plot[:, 0] + 1j * plot[:, 1]).view(np.float64).reshape(-1, 2) for plot in plots]
    for places in (places for places in spots if len(places) > 1):
        neighbours = min(24, len(places) - 1)
        distances = cKDTree(places).query(places[:: 1 + len(places) // 200], [2, neighbours + 1])[0]
        sides = np.ptp(places, axis=0)
        spread = math.sqrt(max(sides.prod(), sides.max() ** 2 / 10) / len(places))
        spacings.append(min(float(np.median(distances[:, 1])) * math.sqrt(math.pi / neighbours), spread))
        nearest.append(float(np.median(distances[:, 0])))
    if not spacings:
        return 1.0, None
    # With fewer digits, cells of a foot would be out of step within two kilometres.
    step, places = round(float(np.median(nearest)), 8), np.concatenate(spots)
    if len(places) >= 16 and step >= max(0.01, np.median(spacings) / 2):
        steps = (places - places[0]) / step
        if (np.abs(steps - steps.round()) < 0.01).all(axis=1).mean() > 0.9:
            return step, places[0]
    return max(float(np.median(spacings)), 0.01), None


def _cropped(plot: Floats, side: float) -> Floats:
    centre = plot[np.abs(plot[:, :2] - np.median(plot[:, :2], axis=0)).sum(axis=1).argmin(), :2]
    cropped: Floats = plot[(np.abs(plot[:, :2] - centre) <= side / 2).all(axis=1)]
    return cropped


def _laid_out(settings: Settings) -> Settings:
    """Windows of a bounded number of points, with a margin that the pull of a point dies out in."""
    in_cell = math.prod(settings.step) / settings.spacing**2
    smoothing, stiffness = settings.bridging.smoothing / in_cell, settings.bridging.stiffness
    pull = smoothing**0.25 if stiffness else smoothing**0.5
    least = 6 if wavelet(settings.wavelet).support <= 2 else 9
    margin = min(30, max(least, math.ceil(4 / math.sqrt(in_cell)), math.ceil(8 * pull)))
    size = next((size for size in (64, 32) if size * size * in_cell <= WINDOW_POINTS or margin > size // 2), 16)
    return replace(settings, size=size, margin=margin)
