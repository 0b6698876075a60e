"""The CC-Modeler engine (Gruen and Wang, 1998): faces from boundary points in order and interior points in none.

1. Label points to the boundary edges by probabilistic relaxation, and accept the circuits that cross no likelier one.
2. What the circuits leave open is a set of sub-loops. Label again inside them, until none is left.
3. Gather the circuits of one plane into a face, and order its points by walking round them.
"""

import numpy as np

from citydb.errors import ReconstructionError
from citydb.model import Ring, Rings
from citydb.reconstruct.labelling import admissible_events, relaxed
from citydb.reconstruct.merging import chi_square_limit, merge_coplanar, plane_misfit
from citydb.reconstruct.plan import edges_of
from citydb.reconstruct.preprocessing import Prepared

MAX_POINTS = 300
"""In a roof of more than one plane: the labelling compares all events with one another."""

_SURE = 0.9  # of the highest probability: other events wait for a round in which their neighbours are known
_STEP = 0.2  # m in plan: points no further apart lie above one another


def relax(unit: Prepared) -> tuple[Rings, ...]:
    """The faces of a coded unit."""
    if not unit.boundary:
        raise ReconstructionError("the relaxation engine needs boundary points (code BP) in order: use the engine auto")
    xyz = unit.points.tolist()
    corners = [point for ring in unit.boundary for point in ring] + list(unit.free)
    if not unit.forced and plane_misfit(xyz, corners, unit.sigma) <= chi_square_limit(len(corners) - 3):
        return (unit.boundary,)
    if len(corners) > MAX_POINTS:
        raise ReconstructionError(f"the relaxation engine takes up to {MAX_POINTS} points, not {len(corners):,}")
    _refuse_steps(unit, corners)
    return merge_coplanar(xyz, _circuits(unit), unit.sigma, unit.forced)


def _refuse_steps(unit: Prepared, corners: list[int]) -> None:
    plan = unit.points[corners, 0] + 1j * unit.points[corners, 1]
    near = np.abs(plan[:, None] - plan) <= min(_STEP, 4 * unit.sigma.plan)
    if np.count_nonzero(near) > len(corners):
        a, b = (unit.labels[point] for point in sorted(corners[k] for k in np.argwhere(np.triu(near, 1))[0]))
        raise ReconstructionError(f"relaxation cannot build the height step at {a} and {b}: use the engine auto")


def _circuits(unit: Prepared) -> list[Ring]:
    """Triangles that tile the outline, each the circuit of an accepted event."""
    front = dict.fromkeys(edges_of(unit.boundary))
    for a, b in unit.forced:
        if (a, b) not in front and (b, a) not in front:
            front[a, b] = front[b, a] = None
    forbidden = None
    if unit.forbidden:
        forbidden = np.zeros((len(unit.points),) * 2, bool)
        for a, b in unit.forbidden:
            forbidden[a, b] = forbidden[b, a] = (a, b) not in front and (b, a) not in front
    waiting, circuits = set(unit.free), list[Ring]()
    most = 2 * (len(front) + len(waiting))
    while front:
        edges, active = np.array(list(front)), np.array(sorted(waiting | {a for a, _ in front}))
        events = admissible_events(unit.points, edges, active, unit.sigma, forbidden)
        if not len(events.circuits):
            events = admissible_events(unit.points, edges, active, unit.sigma, forbidden, len(active))
        if not len(events.circuits) or len(circuits) > most:
            cause = "the forced and forbidden edges" if unit.forced or unit.forbidden else "the points"
            raise ReconstructionError(f"no consistent labelling: {cause} allow no faces that do not cross")
        p = relaxed(unit.points, events, np.array(circuits, np.int64).reshape(-1, 3), unit.sigma)
        blocked = np.zeros(len(p), bool)
        for k in np.argsort(-p, kind="stable")[: np.count_nonzero(p >= _SURE * p.max())].tolist():
            if not blocked[k]:
                blocked |= events.crossing[k]
                circuits.append(circuit := tuple(events.circuits[k].tolist()))
                waiting.discard(circuit[2])
                for a, b in edges_of([circuit]):
                    if (a, b) in front:
                        del front[a, b]
                    else:
                        front[b, a] = None
    return circuits
