"""A regular spire or cone, which is known by its symmetry and needs no search.

The cost takes each face for a coincidence of its own, so it would rather cut level ledges off a spire than pay for
all of its sides. But they are one side repeated: nothing else puts level eaves on a circle about one peak.
"""

from math import sqrt

import numpy as np

from citydb.reconstruct.judging import Judge, Judged
from citydb.reconstruct.plan import edges_of

_FEWEST_SIDES = 5  # any rectangle lies on a circle
_REGULAR = 4.0  # standard deviations by which an eave corner may be off the level or the circle


def regular_spire(judge: Judge) -> Judged | None:
    """The triangles from the eaves to the one inner point, if that is what the points are and no order forbids it."""
    plan = judge.plan
    if plan.stepped or len(plan.xyz) <= _FEWEST_SIDES or len(judge.hull) == len(plan.xyz) or judge.coplanar:
        return None
    peak = int(plan.xyz[:, 2].argmax())
    x, y, z = (plan.xyz - plan.xyz[peak]).T
    around = [point for point in np.argsort(np.arctan2(y, x)).tolist() if point != peak]
    x, y, z, radii = x[around], y[around], z[around], np.hypot(x, y)[around]
    if (
        z.max() > -2 * _REGULAR * plan.sigma.height
        or np.abs(z - z.mean()).max() > _REGULAR * plan.sigma.height
        or np.abs(radii - radii.mean()).max() > _REGULAR * sqrt(2) * plan.sigma.plan
        or (x * np.roll(y, -1) <= y * np.roll(x, -1)).any()
    ):
        return None
    eaves = edges_of([tuple(around)])
    faces = [((a, b, peak),) for a, b in eaves]
    if (plan.boundary and set(eaves) != set(edges_of(plan.boundary))) or any(judge.broken_orders(faces)):
        return None
    return judge.judge(faces)
