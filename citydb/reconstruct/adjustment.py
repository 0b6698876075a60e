"""The joint least-squares adjustment that every engine ends in (after Gruen and Wang, CC-Modeler, section 3).

1. Find where faces touch in plan.
2. Fit all points and planes at once under the required conditions, weighted by the survey's accuracy.
3. While a point fails Baarda's test, set the most likely blunder free, so that it cannot bend the others.
4. Add the rules of building that the measurements support, each tested given those before it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from citydb.errors import ReconstructionError
from citydb.model import Floats, Rings
from citydb.reconstruct.contacts import EXACT, Contacts, faces_at_points, find_contacts, free_edges
from citydb.reconstruct.least_squares import DENSE_UNKNOWNS, System
from citydb.reconstruct.regularities import SUPPORT, Rules
from citydb.reconstruct.roof import Roof, renumbered
from citydb.survey import Sigma

BLUNDER = 4.0
"""The standardised residual above which a point is suspect: once in 16,000 tests for a sound one."""

TOUCH = 4 * sqrt(2)
"""Standard deviations of one coordinate that may lie between two measurements of one place."""

_FREED = 300.0  # a blunder's standard deviation is multiplied by this
_STRAIN = 4.5  # standard deviations that the rules of building may move a point
_UNTESTED_STRAIN = 3.5  # the same in a large roof, whose rules are not tested together beforehand
_PLAN_BLUNDER = 3.0  # m: the furthest that a point is moved in plan to explain a misfit
_RULE_WORTH = 4.0  # in chi-square: what a rule that holds counts for between two explanations
_MAX_SUSPECTS = 6
_ROUNDS = 3
_HEIGHT, _PLAN = np.array([1, 1, _FREED]), np.array([_FREED, _FREED, 1])


@dataclass(frozen=True, slots=True, eq=False)
class Adjusted:
    """An adjusted roof, with the same numbering as the measured one."""

    roof: Roof
    residuals: Floats
    """(n, 3), adjusted minus measured; zero for a point of no face."""
    rmse: float
    """Of the lengths of the residuals, over the points in use, blunders left out."""
    blunders: tuple[int, ...] = ()
    """Points that were given no weight, in plan or in height, and placed by the others."""
    fits: bool = True
    """Whether the other points agree with the faces as well as their accuracy promises."""
    rivals: tuple[int, ...] = ()
    """Points that would explain a misfit as well as one of `blunders` does."""


@dataclass(frozen=True, slots=True, eq=False)
class _Problem:
    measured: Floats
    start: Floats
    sigmas: Floats
    faces: Sequence[Rings]
    contacts: Contacts
    typical: float
    regular: bool


class _Fit(NamedTuple):
    points: Floats
    suspicion: Floats
    """(n,): the largest standardised residual of each point under the required conditions."""
    misfit: float
    """Chi-square under the required conditions, less what the rules that hold are worth."""


class _Explanation(NamedTuple):
    cost: float
    point: int
    freed: Floats
    place: Floats


def adjust(
    roof: Roof, sigma: Sigma, sigmas: Floats | None = None, *, regular: bool = True, reach: float | None = None
) -> Adjusted:
    """Move the points as little as their accuracy allows to make every face plane and the roof regular.

    `sigmas` (n, 3) gives each coordinate an accuracy of its own. Without `regular` no rule of building is applied.
    Points of different faces within `reach` metres in plan are a height step, and come to lie above one another.
    """
    if not roof.faces:
        raise ReconstructionError("the roof has no faces")
    used = roof.corners()
    if len(used) < len(roof.points):
        part = adjust(roof.trimmed(), sigma, None if sigmas is None else sigmas[used], regular=regular, reach=reach)
        return _widened(part, roof, used)

    origin = roof.points[0].round()
    measured = roof.points - origin
    if sigmas is None:
        sigmas = np.array([(sigma.plan, sigma.plan, sigma.height)] * len(used), np.float64)
    contacts = Contacts()
    if len(roof.faces) > 1:
        reach = max(EXACT, TOUCH * sigma.plan if reach is None else reach)
        gap = SUPPORT * sqrt(2) * sigma.height
        contacts = find_contacts(measured.tolist(), roof.faces, free_edges(roof.faces), reach, gap)
    problem = _Problem(measured, measured, sigmas, roof.faces, contacts, float(sigma.plan), regular)

    fit, blunders, rivals = _without_blunders(problem)
    points = fit.points
    for p, q in contacts.above.items():
        points[p, :2] = points[q, :2]
    residuals = points - measured
    # A point that the others put back where it was measured was wrongly suspected.
    blunders = [point for point in blunders if np.linalg.norm(residuals[point] / sigmas[point]) > SUPPORT]
    sound = np.delete(residuals, blunders, axis=0) if blunders else residuals
    rmse = sqrt(np.vdot(sound, sound) / len(sound))
    fits = max(fit.suspicion.tolist()) <= BLUNDER + _allowance(len(used))
    return Adjusted(
        Roof(points + origin, roof.faces), residuals, rmse, tuple(blunders), fits, tuple(rivals if blunders else ())
    )


def _allowance(count: int) -> float:
    """Among thousands of sound points one will pass BLUNDER by chance."""
    return 0.0 if count < 100 else 1.0


def _widened(part: Adjusted, roof: Roof, used: list[int]) -> Adjusted:
    points = roof.points.copy()
    points[used] = part.roof.points
    blunders, rivals = (tuple(used[k] for k in found) for found in (part.blunders, part.rivals))
    return Adjusted(Roof(points, roof.faces), points - roof.points, part.rmse, blunders, part.fits, rivals)


def _fit(problem: _Problem) -> _Fit:
    rules = Rules(
        problem.start.tolist(), problem.sigmas.tolist(), problem.faces, free_edges(problem.faces), problem.contacts
    )
    rules.require()
    required = len(rules.conditions)
    if problem.regular:
        rules.propose()
    system = System(rules.conditions, required, problem.measured, problem.sigmas, problem.typical)
    trial = system.try_all(problem.start, SUPPORT)
    plain = system.points(trial.plain)
    squares = (plain.ravel() - system.measured) ** 2 / system.variances
    suspicion = np.sqrt((squares / trial.redundancy).reshape(-1, 3).max(axis=1))
    misfit = float(squares.sum()) - _RULE_WORTH * trial.holding

    active, solution = trial.active, trial.solution
    strain = _STRAIN if system.small else _UNTESTED_STRAIN
    for round_ in range(_ROUNDS + 1):
        points = system.points(solution.unknowns)
        strained = (((points - plain) / problem.sigmas) ** 2).sum(axis=1) > strain**2
        if not solution.closed:
            strained |= system.unmet(active)
        if not strained.any() or (solution.closed and round_ == _ROUNDS):
            return _Fit(points, suspicion, misfit)
        active[required:] &= ~system.touching(strained)[required:]
        solution = system.solve(trial.plain, active)
    return _Fit(system.points(system.solve(trial.plain, system.only_required()).unknowns), suspicion, misfit)


def _without_blunders(problem: _Problem) -> tuple[_Fit, list[int], list[int]]:
    fit = _fit(problem)
    count = len(problem.measured)
    blunders: list[int] = []
    rivals: list[int] = []
    for _ in range(_ROUNDS):
        (suspects,) = (fit.suspicion > BLUNDER + _allowance(count)).nonzero()
        if not len(suspects) or len(blunders) >= 1 + count // 8:
            break
        around, seen, known = faces_at_points(problem.faces), set(), len(blunders)
        start, sigmas = problem.start.copy(), problem.sigmas.copy()
        for point in suspects[np.argsort(-fit.suspicion[suspects], kind="stable")].tolist():
            if point in seen or point in blunders:
                continue
            patch, members = _patch(problem, around, point)
            seen.update(members)
            found = _explanations(patch) if patch else [_Explanation(0.0, members.index(point), _HEIGHT, start[point])]
            if found and (blunder := members[found[0].point]) not in blunders:
                blunders.append(blunder)
                sigmas[blunder] *= found[0].freed
                start[blunder] = found[0].place
                rivals += {members[e.point] for e in found if e.cost < found[0].cost + _RULE_WORTH / 2}
        if len(blunders) == known:
            break
        problem = replace(problem, start=start, sigmas=sigmas)
        fit = _fit(problem)
    return fit, blunders, sorted(set(rivals) - set(blunders))


def _patch(problem: _Problem, around: dict[int, set[int]], point: int) -> tuple[_Problem | None, list[int]]:
    """The faces about a point as a problem small enough to test in full, or None, and the numbers of its points."""

    def corners(faces: set[int]) -> list[int]:
        return sorted({p for face in faces for ring in problem.faces[face] for p in ring})

    faces, members = set[int](), corners(around[point])
    wider = around[point]
    while wider != faces and 3 * len(corners(wider)) + 4 * len(wider) < DENSE_UNKNOWNS * 0.8:
        faces, members = wider, corners(wider)
        wider = {face for p in members for face in around[p]}
    if not faces:
        return None, members
    contacts = problem.contacts if len(members) == len(problem.measured) else Contacts()
    part = renumbered([problem.faces[face] for face in sorted(faces)], members)
    arrays = problem.measured[members], problem.start[members], problem.sigmas[members]
    return _Problem(*arrays, part, contacts, problem.typical, True), members


def _explanations(problem: _Problem) -> list[_Explanation]:
    """Free each suspect in turn, in height and in plan; the best explanation comes first.

    The four corners of one warped face fail Baarda's test alike. The rules of building tell them apart: with the true
    blunder set aside, the eaves are level and the corners square again.
    """
    suspicion = _fit(replace(problem, regular=False)).suspicion
    found = []
    for point in np.argsort(-suspicion.round(6), kind="stable")[:_MAX_SUSPECTS].tolist():
        if suspicion[point] < max(BLUNDER, 0.7 * suspicion.max()):
            break
        for freed, price in ((_HEIGHT, 0.0), (_PLAN, _RULE_WORTH)):
            sigmas, start = problem.sigmas.copy(), problem.start.copy()
            sigmas[point] *= freed
            try:
                start[point] = _fit(replace(problem, sigmas=sigmas, regular=False)).points[point]
                if np.hypot(*(start[point] - problem.measured[point])[:2]) > _PLAN_BLUNDER:
                    continue
                # Placed by the others, the point is about as good as they are, and may vouch for a rule.
                measured = problem.measured.copy()
                measured[point] = start[point]
                fit = _fit(replace(problem, start=start, measured=measured))
            except ReconstructionError:
                continue
            found.append(_Explanation(fit.misfit + price, point, freed, start[point]))
    return sorted(found, key=lambda explanation: round(explanation.cost, 6))
