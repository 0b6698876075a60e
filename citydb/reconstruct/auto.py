"""Structuring a unit of points with the cheapest engine that is sure.

1. Points in one plane are one face. That is the first thing that select tries, and most units end there.
2. A regular spire is known by its symmetry. Otherwise select searches, first with little effort.
3. If its answer has an odd face, or it has none, delaunay and relaxation are asked too.

Every candidate is judged by the same cost. The cheapest is built, and those close to it are kept as alternatives.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import shapely

from citydb.errors import ReconstructionError
from citydb.reconstruct.courtyards import opened
from citydb.reconstruct.delaunay import triangulate_and_merge
from citydb.reconstruct.doubts import find_doubts, odd_face
from citydb.reconstruct.judging import Judge, Judged
from citydb.reconstruct.plan import Plan, lay_out
from citydb.reconstruct.preprocessing import Prepared, check_spread
from citydb.reconstruct.relaxation import relax
from citydb.reconstruct.roof import Alternative
from citydb.reconstruct.select.engine import select
from citydb.reconstruct.select.tiling import MARGIN, ranked
from citydb.reconstruct.spires import regular_spire

ALTERNATIVES = 4
"""The most that are kept, the best included."""

_RELAXED_POINTS = 40  # relaxation is slow beyond


@dataclass(frozen=True, slots=True)
class Structure:
    """What the engines made of a unit."""

    engine: str
    """The one that found the best."""
    alternatives: tuple[Alternative, ...]
    """Best first."""
    doubts: tuple[str, ...] = ()


def structure(unit: Prepared, engine: str = "auto") -> Structure:
    """Raises ReconstructionError where the points give no roof."""
    if engine not in ("auto", "select", "delaunay"):
        raise ReconstructionError(f"the engine {engine} does not take points: use the engine auto")
    if not unit.boundary:
        check_spread(unit.points[list(unit.free)], "the roof")
    results = [_structure(unit, Judge(plan), engine) for plan in _plans(unit, engine)]
    best, *others = sorted(results, key=lambda result: result.alternatives[0].cost)
    if others and others[0].alternatives[0].cost < best.alternatives[0].cost + MARGIN:
        alternatives = sorted(best.alternatives + others[0].alternatives[:1], key=lambda known: known.cost)
        doubt = "points close together in plan may be a height step or a steep face: see the alternatives"
        return Structure(best.engine, tuple(alternatives[:ALTERNATIVES]), (doubt, *best.doubts))
    return best


def _plans(unit: Prepared, engine: str) -> Iterator[Plan]:
    """Points nearly above one another are a height step, unless they make more sense as the ends of a steep edge."""
    plan = lay_out(unit)
    if min(map(len, plan.boundary), default=len(plan.xy)) < 3:
        raise ReconstructionError("a roof needs at least 3 points that differ in plan")
    yield plan
    if plan.stepped and engine != "delaunay" and plan.step_width > 2 * unit.sigma.plan:
        apart = lay_out(unit, steps=False)
        rings = [apart.xy[list(ring)] for ring in apart.boundary]
        if not rings or shapely.Polygon(rings[0], rings[1:]).is_valid:
            yield apart


def _structure(unit: Prepared, judge: Judge, engine: str) -> Structure:
    plan = judge.plan
    if engine != "delaunay" and (spire := regular_spire(judge)):
        return Structure("select", (Alternative(plan.measured(spire.faces), float(spire.cost)),))
    found, winner = ([] if engine == "delaunay" else select(judge)), "select"
    if not found or (engine == "auto" and odd_face(found[0]) is not None):
        for name, other in _other_engines(unit, judge, engine, found):
            if not found or other.cost < found[0].cost - 1e-6:
                winner = name
            found = ranked([*found, other])
    doubts = find_doubts(unit, judge, found)
    if engine != "delaunay" and (yard := opened(judge, found[0])):
        corners = ", ".join(unit.labels[plan.numbers[point]] for point in yard[1][:3])
        others = [doubt for doubt in doubts if not doubt.startswith("alternative")]
        doubts = (f"the ring through {corners} was taken for a courtyard; alternative 2 roofs it", *others)
        found = [yard[0], *found]
    alternatives = tuple(Alternative(plan.measured(known.faces), float(known.cost)) for known in found[:ALTERNATIVES])
    return Structure(winner, alternatives, doubts)


def _other_engines(unit: Prepared, judge: Judge, engine: str, found: list[Judged]) -> Iterator[tuple[str, Judged]]:
    plan = judge.plan
    try:
        yield "delaunay", judge.judge(triangulate_and_merge(plan))
    except ReconstructionError:
        if not found:
            raise
    if engine == "auto" and unit.boundary and not plan.stepped and len(plan.xyz) <= _RELAXED_POINTS:
        place = {number: point for point, number in enumerate(plan.numbers)}
        with suppress(ReconstructionError):
            faces = [tuple(tuple(place[p] for p in ring) for ring in rings) for rings in relax(unit)]
            yield "relaxation", judge.judge(faces)
