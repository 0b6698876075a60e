"""The paper's algorithm for one window: take its points and their topology, adjust, and give surface and quality."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import shapely

from citydb.errors import LimitError
from citydb.model import Box, Floats, Ints
from citydb.surface.accuracy import Accuracy, accuracy_of, variances
from citydb.surface.adjustment import Adjusted, adjust
from citydb.surface.conditions import WEIGHT, Condition, condition_in, places_on
from citydb.surface.coverage import GAP_SLOPE, Coverage
from citydb.surface.evaluation import shared_out
from citydb.surface.gaps import gap_sigmas
from citydb.surface.model import CONDITIONS, Guide, Key, Mask, Patch, Quality, Settings, Window, distinct
from citydb.surface.normals import Basis, on_one_thread
from citydb.surface.walls import GRID_M, cut
from citydb.surface.wavelets import wavelet

CREASE_WEIGHT = 25.0
"""Of each place along a 3D break line, where an average point has 1."""
LARGEST_SIGMA_M = 10_000.0


class Task(NamedTuple):
    """All that the fit of a window depends on."""

    settings: Settings
    key: Key
    points: Floats
    """Those within its margin."""
    coverage: Coverage
    guides: Sequence[Guide] = ()


class Covariance(NamedTuple):
    """Some coefficients of a window."""

    places: Floats
    """(n, 2): the centre of each one's wavelet."""
    patches: Ints
    coefficients: Floats
    matrix: Floats
    """(n, n)."""


@dataclass(frozen=True, slots=True, eq=False)
class _Face:
    outline: shapely.Geometry | None
    """Its part in the window's square and blend."""
    corner: Ints
    adjusted: Adjusted
    accuracy: Accuracy
    points: Ints
    """The numbers of its points in the task."""


@on_one_thread
def fit_window(task: Task) -> Window:
    """The window, which must have a covered cell."""
    settings, points = task.settings, distinct(task.points)
    stored, task = int(_in_square(task).sum()), task._replace(points=points)
    residuals, redundancies, blunders = np.zeros(len(points)), np.zeros(len(points)), np.zeros(len(points), bool)
    patches = []
    for face in _faces(task):
        patches.append(_patch(task, face))
        count = len(face.points)
        residuals[face.points] = face.adjusted.solution.residuals[:count]
        redundancies[face.points] = face.accuracy.redundancies[:count]
        blunders[face.points] = face.adjusted.blunders[:count]
    patches[-1] = replace(patches[-1], outline=None)

    own = _in_square(task)
    good, bad = own & ~blunders, own & blunders
    quality = Quality(stored, int(bad.sum()))
    if good.any():
        redundancy, misfits = float(redundancies[good].sum()), residuals[good]
        factor = float(((misfits / points[good, 3]) ** 2).sum()) / redundancy if redundancy > 0.5 else None
        rmse, largest = float(np.sqrt((misfits**2).mean())), float(np.abs(misfits).max())
        quality = Quality(quality.points, quality.blunders, redundancy, factor, rmse, largest)
    listed = np.column_stack([points[bad, :3], residuals[bad]])
    return Window(task.key, settings.wavelet, task.coverage.covered, tuple(patches), quality, listed)


def covariance_of(task: Task, box: Box, most: int) -> Covariance:
    """Of the coefficients whose centres lie in a box. Those of different patches are independent."""
    from scipy.linalg import block_diag

    parts: list[Covariance] = []
    for number, face in enumerate(_faces(task._replace(points=distinct(task.points)))):
        basis, solution = face.adjusted.basis, face.adjusted.solution
        rows, columns = np.indices(basis.shape).reshape(2, -1)
        places = task.settings.metres(np.column_stack([columns, rows]) + face.corner + basis.wavelet.centre)
        chosen = np.flatnonzero(((places >= box[:2]) & (places <= box[2:])).all(axis=1))
        if len(chosen) + sum(len(part.places) for part in parts) > most:
            raise LimitError(f"that is the covariance of more than {most:,} coefficients: give a smaller box")
        units = np.zeros((basis.unknowns, len(chosen)))
        units[chosen, np.arange(len(chosen))] = 1
        matrix = face.accuracy.unit_variance * solution.solve(units)[chosen] if len(chosen) else np.empty((0, 0))
        parts.append(Covariance(places[chosen], np.full(len(chosen), number), solution.coefficients[chosen], matrix))
    centres, numbers, coefficients, matrices = zip(*parts, strict=True)
    return Covariance(np.vstack(centres), np.hstack(numbers), np.hstack(coefficients), block_diag(*matrices))


def _in_square(task: Task) -> Mask:
    column, row = task.settings.keys(task.points).T
    found: Mask = (column == task.key[0]) & (row == task.key[1])
    return found


def _faces(task: Task) -> Iterator[_Face]:
    settings, points = task.settings, task.points
    frame, father = settings.box(task.key, settings.margin), wavelet(settings.wavelet)
    used = _used_part(task)
    conditions = [
        condition_in(settings, guide, used, stepped=father.support == 1)
        for guide in task.guides
        if guide.kind in CONDITIONS
    ]
    half = np.array(settings.step) / 2
    creases = [
        places_on(guide.geometry, used, half, settings.origin) for guide in task.guides if guide.kind == "crease"
    ]
    given = _made_up(np.concatenate([np.empty((0, 3)), *creases]), settings.sigma / CREASE_WEIGHT**0.5)

    def fitted(box: Box, chosen: Ints, given: Floats, conditions: Sequence[Condition]) -> _Face:
        corner, past = _cells_of(task, box, settings.margin)
        basis = Basis(father, *(past - corner).tolist())
        # In the order of the unknowns, the normal matrix is gone through once and not at random.
        column, row = (settings.cells(points.take(chosen, axis=0)) - corner).astype(np.int64).T
        chosen = chosen[np.argsort((row * basis.columns + column).astype(np.uint16), kind="stable")]
        imposed = [each for each in conditions if len(each.places)]
        adjusted = adjust(settings, basis, corner, points.take(chosen, axis=0), given, imposed)
        return _Face(None, corner, adjusted, accuracy_of(adjusted, settings.sigma), chosen)

    @cache
    def uncut() -> _Face:
        return fitted(used, np.arange(len(points)), np.concatenate([given, task.coverage.fillers]), conditions)

    lines = [guide.geometry for guide in task.guides if guide.kind not in CONDITIONS]
    outlines, seams = cut(frame, lines, max(settings.step)) if lines else ([], np.empty((0, 2)))
    if len(outlines) < 2:
        yield uncut()
        return
    seams = seams[((seams >= used[:2]) & (seams <= used[2:])).all(axis=1)]
    if len(seams):
        whole = uncut()
        design = whole.adjusted.basis.design(settings.cells(seams) - whole.corner)
        tied = np.column_stack([seams, design.heights(whole.adjusted.solution.coefficients)])
        given = np.concatenate([given, _made_up(tied, settings.sigma / WEIGHT**0.5)])

    owners = [*outlines[:-1], None]
    parts = [list(shared_out(owners, each.places)) for each in conditions]
    fillers = task.coverage.fillers[list(shared_out(owners, task.coverage.fillers))[-1]]
    shown, on_lines = shapely.box(*settings.box(task.key, settings.blend)), shapely.points(given[:, :2])
    for number, (outline, chosen) in enumerate(zip(outlines, shared_out(owners, points), strict=True)):
        seen = shapely.intersection(outline, shown)
        if not seen.area:
            continue
        shapely.prepare(outline)
        own = given[shapely.dwithin(outline, on_lines, 5 * GRID_M)]
        if not len(chosen):
            yield replace(uncut(), outline=seen, points=chosen)
            continue
        if outline is outlines[-1]:
            # The triangles across a gap know of no walls, and may slope up to a roof.
            low, high = points[chosen, 2].min(), points[chosen, 2].max()
            own = np.concatenate([own, fillers[(fillers[:, 2] >= low) & (fillers[:, 2] <= high)]])
        imposed = [each.part(part[number]) for each, part in zip(conditions, parts, strict=True)]
        west, south, east, north = outline.bounds
        box = max(west, used[0]), max(south, used[1]), min(east, used[2]), min(north, used[3])
        own = own[((own[:, :2] >= box[:2]) & (own[:, :2] <= box[2:])).all(axis=1)] if box != outline.bounds else own
        yield replace(fitted(box, chosen, own, imposed), outline=seen)


def _used_part(task: Task) -> Box:
    """Of the window and its margin. At the edge of a survey, most coefficients would bear on no height."""
    settings, frame = task.settings, task.settings.box(task.key, task.settings.margin)
    rows, columns = (np.flatnonzero(task.coverage.covered.any(axis=axis))[[0, -1]] for axis in (1, 0))
    covered = settings.metres(np.column_stack([columns, rows]) + np.array(task.key) * settings.size + 0.5)
    x, y = (np.concatenate([each[:, k] for each in (task.points, task.coverage.fillers, covered)]) for k in (0, 1))
    by = settings.near + max(settings.step)
    return (
        max(x.min() - by, frame[0]),
        max(y.min() - by, frame[1]),
        min(x.max() + by, frame[2]),
        min(y.max() + by, frame[3]),
    )


def _made_up(places: Floats, sigma: float) -> Floats:
    return np.column_stack([places, np.full(len(places), sigma)])[np.isfinite(places[:, 2])]


def _cells_of(task: Task, box: Box, beyond: int) -> tuple[Ints, Ints]:
    """The first cell of a box and the one past its last, but no more than some cells beyond the window."""
    first = np.array(task.key) * task.settings.size - beyond
    past = first + task.settings.size + 2 * beyond
    low, high = np.floor(task.settings.cells(np.reshape(box, (2, 2)))).astype(np.int64)
    return np.clip(low, first, past - 1), np.clip(high + 1, first + 1, past)


def _patch(task: Task, face: _Face) -> Patch:
    """What is kept of a face: only its coefficients that bear on the window's square and blend."""
    settings, basis = task.settings, face.adjusted.basis
    box = settings.box(task.key, settings.blend) if face.outline is None else face.outline.bounds
    first, past = _cells_of(task, box, settings.blend)
    end = face.corner + np.array([basis.columns, basis.rows])
    first, past = np.clip(first, face.corner, end - 1), np.clip(past, face.corner + 1, end)
    (west, south), (east, north) = first - face.corner, past - face.corner
    beyond = basis.wavelet.support - 1
    kept = face.adjusted.solution.coefficients.reshape(basis.shape)[south : north + beyond, west : east + beyond]
    xs, ys = np.arange(2 * west, 2 * east + 1) / 2, np.arange(2 * south, 2 * north + 1) / 2
    sigmas = _sigmas(task, face, xs, ys)
    base = round(float(kept.mean()), 3)
    corner = int(first[0]), int(first[1])
    return Patch(corner, base, (kept - base).astype(np.float32), sigmas.astype(np.float16), face.outline)


def _sigmas(task: Task, face: _Face, xs: Floats, ys: Floats) -> Floats:
    """(len(ys), len(xs)) at places in the face's cells. In a gap, the adjustment alone is too sure."""
    settings, basis = task.settings, face.adjusted.basis
    west, south = face.corner - np.array(task.key) * settings.size + settings.margin
    distances = task.coverage.distances[south : south + basis.rows, west : west + basis.columns]
    cells = np.ix_(np.minimum(ys.astype(int), basis.rows - 1), np.minimum(xs.astype(int), basis.columns - 1))
    least = GAP_SLOPE * np.maximum(distances[cells] - settings.near, 0)
    sigmas = np.sqrt(variances(face.adjusted, face.accuracy, xs, ys) + least**2)
    if distances[cells].max() > settings.near / 2:
        centres = basis.lattice(np.arange(0.5, basis.columns), np.arange(0.5, basis.rows))
        heights = centres.heights(face.adjusted.solution.coefficients).reshape(distances.shape)
        sigmas = np.maximum(sigmas, gap_sigmas(settings, heights, distances)[cells])
    clipped: Floats = sigmas.clip(1e-6, LARGEST_SIGMA_M)
    return clipped
