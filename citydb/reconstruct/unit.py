"""One unit of points, from its measurements to a checked shape, a status and a reason."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from math import hypot
from typing import TypeVar

import numpy as np
import shapely

from citydb.errors import ReconstructionError
from citydb.model import Floats, Rings, Shape
from citydb.reconstruct import auto, classes
from citydb.reconstruct.adjustment import BLUNDER, Adjusted, adjust
from citydb.reconstruct.finishing import Finished, Job, finish_all
from citydb.reconstruct.preprocessing import Prepared, check_points, label, listed, prepare
from citydb.reconstruct.relaxation import relax
from citydb.reconstruct.roof import Alternative, Roof, Status, UnitInput, UnitResult
from citydb.reconstruct.solid import GroundError

_log = logging.getLogger(__name__)
_Value = TypeVar("_Value")
_BLUNDER = "suspected blunder"


@dataclass(frozen=True, slots=True, eq=False)
class _Structured:
    unit: UnitInput
    prepared: Prepared
    engine: str
    alternatives: tuple[Alternative, ...]
    doubts: tuple[str, ...]

    def roof(self) -> Roof:
        return Roof(self.prepared.points + self.prepared.origin, self.alternatives[0].faces)


def build_units(units: Sequence[UnitInput]) -> list[UnitResult]:
    """Never raises: what cannot be built comes back with a reason. A result depends on its own unit alone."""
    states = [_guarded(unit, partial(_structure, unit)) for unit in units]
    first_failures: dict[int, UnitResult] = {}
    while waiting := {k: state for k, state in enumerate(states) if isinstance(state, _Structured)}:
        for (k, state), outcome in zip(waiting.items(), _finish(list(waiting.values())), strict=True):
            if isinstance(outcome, Finished):
                states[k] = _guarded(state.unit, partial(_judged, state, outcome.adjusted, outcome.shape))
                continue
            failure = _failed(state.unit, str(outcome))
            first_failures.setdefault(k, replace(failure, engine=state.engine, alternatives=state.alternatives))
            if len(state.alternatives) == 1 or isinstance(outcome, GroundError):
                states[k] = _instead(state, outcome, first_failures[k])
            else:
                doubts = ("the best structure gave no valid solid, so the next best was built",)
                states[k] = replace(state, alternatives=state.alternatives[1:], doubts=doubts)
    return [state for state in states if isinstance(state, UnitResult)]


def _failed(unit: UnitInput, reason: str) -> UnitResult:
    return UnitResult("failed", unit.engine, reason, type=classes.object_class(unit.kind).type)


def _guarded(unit: UnitInput, step: Callable[[], _Value]) -> _Value | UnitResult:
    try:
        return step()
    except ReconstructionError as error:
        return _failed(unit, str(error))
    except Exception as error:  # A fault of ours in one unit must not cost the user the others.
        _log.debug("a unit could not be built", exc_info=True)
        return _failed(unit, _internal(error))


def _internal(error: Exception) -> str:
    return f"internal error ({type(error).__name__}: {error}): please report it with this unit's points"


def _finish(states: list[_Structured]) -> list[Finished | ReconstructionError]:
    jobs = [Job(state.roof(), state.unit.sigma, state.unit.ground or 0.0) for state in states]
    try:
        return finish_all(jobs)
    except Exception as error:
        if len(states) > 1:
            return [outcome for state in states for outcome in _finish([state])]
        _log.debug("a unit could not be finished", exc_info=True)
        return [ReconstructionError(_internal(error))]


def _instead(state: _Structured, error: ReconstructionError, failure: UnitResult) -> UnitResult:
    """An object of no known class that does not stand above the ground lies on it."""
    if isinstance(error, GroundError) and classes.object_class(state.unit.kind).form == "any":
        return _guarded(state.unit, partial(classes.build_object, state.unit))
    return failure


def _structure(unit: UnitInput) -> _Structured | UnitResult:
    check_points(unit)
    if not classes.has_roof(unit):
        return classes.build_object(unit)
    engine = unit.engine
    if unit.chosen is not None:
        state = _Structured(unit, _as_chosen(unit, unit.chosen), engine, (Alternative(unit.chosen, 0.0),), ())
    elif engine == "relaxation":
        prepared = prepare(unit)
        state = _Structured(unit, prepared, engine, (Alternative(relax(prepared), 0.0),), ())
    else:
        prepared = prepare(unit)
        found = auto.structure(prepared, engine)
        state = _Structured(unit, prepared, found.engine, found.alternatives, found.doubts)
    if unit.ground is None:
        return _judged(state, adjust(state.roof(), unit.sigma), None)
    return state


def _as_chosen(unit: UnitInput, faces: tuple[Rings, ...]) -> Prepared:
    rings = [ring for rings in faces for ring in rings]
    if not all(faces) or not rings or any(len(set(r)) < 3 or min(r) < 0 or max(r) >= len(unit.points) for r in rings):
        raise ReconstructionError("the chosen faces do not fit the unit's points any more: choose again")
    try:
        return prepare(unit)
    except ReconstructionError:
        # The operator's faces stand even where the codes or the order of the points are at fault.
        return Prepared(unit.points, np.zeros(3), (), (), unit.sigma, unit.labels)


def _judged(state: _Structured, adjusted: Adjusted, shape: Shape | None) -> UnitResult:
    unit, prepared = state.unit, state.prepared
    points = adjusted.roof.points
    if prepared.redundant:
        points = points.copy()
        for point, kept in prepared.redundant:
            points[point] = points[kept]
    residuals = points - unit.points
    doubts = [] if shape else [classes.WAITING]
    if unit.chosen is None:
        doubts += *_misfits(unit, adjusted, residuals), *prepared.doubts, *_strays(prepared, adjusted)
        # The engine's guess at a blunder gives way to the point that the adjustment did set aside.
        doubts += [doubt for doubt in state.doubts if not (adjusted.blunders and doubt.startswith(_BLUNDER))]
    kind = classes.object_class(unit.kind)
    if shape and kind.type != "Building":
        shape = replace(shape, faces=tuple(face._replace(kind="unknown") for face in shape.faces))
    reason = "; ".join(dict.fromkeys(doubts)) or None
    status: Status = "review" if doubts else "ok"
    return UnitResult(status, state.engine, reason, shape, kind.type, adjusted.rmse, residuals, state.alternatives)


def _misfits(unit: UnitInput, adjusted: Adjusted, residuals: Floats) -> list[str]:
    doubts = []
    for point in adjusted.blunders[:3]:
        dx, dy, dz = residuals[point].tolist()
        plan = hypot(dx, dy)
        off = f"{plan:.2f} m off in plan" if plan > abs(dz) else f"{abs(dz):.2f} m too {'low' if dz > 0 else 'high'}"
        doubts.append(f"{_BLUNDER}: {label(unit, point)} is {off} and was placed by the other points")
    if len(adjusted.blunders) > 3:
        doubts.append(f"{len(adjusted.blunders) - 3} more suspected blunders")
    if adjusted.rivals:
        doubts.append(f"the fault may instead be in {' or '.join(label(unit, p) for p in adjusted.rivals[:3])}")
    if not adjusted.fits:
        doubts.append(
            f"the faces fit the points badly (rmse {adjusted.rmse:.2f} m): is a corner missing, or --sigma too small?"
        )
    return doubts


def _strays(prepared: Prepared, adjusted: Adjusted) -> list[str]:
    """A point that is no corner is harmless if it lies in a face, as a check on its height does."""
    roof, sigma = adjusted.roof, prepared.sigma
    if not prepared.free:
        return []
    unused = sorted(set(prepared.free).difference(roof.corners()))
    if not unused:
        return []
    loose, stray = roof.points[unused], np.ones(len(unused), bool)
    for outer, *holes in roof.faces:
        corners = roof.points[list(outer)]
        area = shapely.Polygon(corners[:, :2], [roof.points[list(hole), :2] for hole in holes])
        centre = corners.mean(axis=0)
        slope = np.linalg.lstsq(corners[:, :2] - centre[:2], corners[:, 2] - centre[2])[0]
        off = np.abs((loose[:, :2] - centre[:2]) @ slope + centre[2] - loose[:, 2])
        near = shapely.dwithin(area, shapely.points(loose[:, :2]), 2 * BLUNDER * sigma.plan)
        stray &= ~near | (off > 1.25 * BLUNDER * hypot(sigma.height, *(slope * sigma.plan)))
    lost = list(compress(unused, stray))
    return [f"left out for lying in no face: {listed(prepared, lost)}"] if lost else []
