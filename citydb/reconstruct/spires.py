"""A regular spire or cone, which is known by its symmetry and needs no search.

The cost takes each face for a coincidence of its own, so it would rather cut level ledges off a spire than pay for
all of its sides. But they are one side repeated: nothing else puts level eaves all round a circle about one peak.

1. All points but the highest must lie on a level circle about it.
2. Those that lie on a straight eave are no corners.
3. The corners must leave no wide gap, as those of an apse do, or of a pyramid with a bay.
"""

from math import radians, sqrt, tau

import numpy as np

from citydb.model import Floats, Ints
from citydb.reconstruct.judging import Judge, Judged
from citydb.reconstruct.plan import edges_of
from citydb.survey import Sigma

_FEWEST_SIDES = 5  # any rectangle lies on a circle
_WIDEST_SIDE = radians(81)  # as seen from the peak in plan: half way from a pentagon's side to a square's
_REGULAR = 4.0  # standard deviations by which an eave corner may be off the level or the circle


def regular_spire(judge: Judge) -> Judged | None:
    """The faces from the eaves to the one inner point, if that is what the points are and no order forbids it."""
    plan = judge.plan
    if plan.stepped or len(plan.xyz) <= _FEWEST_SIDES or len(judge.hull) == len(plan.xyz) or judge.coplanar:
        return None
    peak = int(plan.xyz[:, 2].argmax())
    offsets = plan.xyz - plan.xyz[peak]
    bearings = np.arctan2(offsets[:, 1], offsets[:, 0])
    ring = [point for point in np.argsort(bearings).tolist() if point != peak]
    if not _on_level_circle(offsets[ring], plan.sigma):
        return None
    corners = _corners(offsets[ring], plan.sigma)
    if len(corners) < _FEWEST_SIDES or _gaps(bearings[ring][corners]).max() > _WIDEST_SIDE:
        return None
    ends, twice = [*corners[1:], corners[0] + len(ring)], ring * 2
    faces = [((*twice[first : last + 1], peak),) for first, last in zip(corners, ends, strict=True)]
    if (plan.boundary and set(edges_of([ring])) != set(edges_of(plan.boundary))) or any(judge.broken_orders(faces)):
        return None
    return judge.judge(faces)


def _on_level_circle(eaves: Floats, sigma: Sigma) -> bool:
    """Whether points (n, 3), measured from the peak, lie well below it at one height and one distance."""
    heights, radii = eaves[:, 2], np.hypot(eaves[:, 0], eaves[:, 1])
    return bool(
        heights.max() <= -2 * _REGULAR * sigma.height
        and np.abs(heights - heights.mean()).max() <= _REGULAR * sigma.height
        and np.abs(radii - radii.mean()).max() <= _REGULAR * sqrt(2) * sigma.plan
    )


def _corners(eaves: Floats, sigma: Sigma) -> Ints:
    """Which of the points (n, 3), in order round the peak, are not clearly nearer to a straight eave than to an arc."""
    places = eaves[:, 0] + 1j * eaves[:, 1]
    before, after = np.roll(places, 1), np.roll(places, -1)
    chords = after - before
    bulges = -((places - before) / chords).imag * np.abs(chords)
    on_arc = np.abs(places - before) * np.abs(after - places) / (2 * np.abs(places).mean())
    variance = 1.5 * sigma.plan**2  # of a point against the middle of two others
    return np.flatnonzero(((bulges - on_arc) ** 2 - bulges**2) / variance < _REGULAR**2)


def _gaps(bearings: Floats) -> Floats:
    """The angles (n,) between ascending bearings (n,), all round."""
    return np.diff(bearings, append=bearings[0] + tau)
