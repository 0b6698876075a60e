"""Faces from triangles: neighbours are merged while their points lie in one plane, within the survey's accuracy."""

from collections.abc import Iterable, Sequence
from heapq import heapify, heappop, heappush
from math import sqrt

from citydb.model import Ring, Rings
from citydb.reconstruct.contacts import Coordinates, chains, signed_area
from citydb.reconstruct.plan import edges_of
from citydb.reconstruct.roof import Edge
from citydb.survey import Sigma

_RARE = 3.3  # standard normal deviate: one sound face in 2,000 is taken for two


def plane_misfit(xyz: Coordinates, corners: Iterable[int], sigma: Sigma) -> float:
    """Chi-square of the points about their best plane."""
    count = sx = sy = sz = xx = xy = yy = xz = yz = zz = 0.0
    for point in corners:
        x, y, z = xyz[point]
        count, sx, sy, sz = count + 1, sx + x, sy + y, sz + z
        xx, xy, yy, xz, yz, zz = xx + x * x, xy + x * y, yy + y * y, xz + x * z, yz + y * z, zz + z * z
    xx, xy, yy = xx - sx * sx / count, xy - sx * sy / count, yy - sy * sy / count
    xz, yz, zz = xz - sx * sz / count, yz - sy * sz / count, zz - sz * sz / count
    determinant = max(xx * yy - xy * xy, 1e-12)
    a, b = (xz * yy - yz * xy) / determinant, (yz * xx - xz * xy) / determinant
    return (zz - a * xz - b * yz) / (sigma.height**2 + (a * a + b * b) * sigma.plan**2)


def chi_square_limit(freedom: int) -> float:
    """The chi-square that a sound plane rarely passes (Wilson and Hilferty's approximation)."""
    if freedom < 1:
        return 1e-3
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread + _RARE * sqrt(spread)) ** 3


def merge_coplanar(
    xyz: Coordinates, circuits: Sequence[Ring], sigma: Sigma, forced: Iterable[Edge] = ()
) -> tuple[Rings, ...]:
    """Join neighbouring triangles, the best fitting pair first, for as long as their points lie in one plane."""
    owner = {edge: k for k, circuit in enumerate(circuits) for edge in edges_of([circuit])}
    outlines = {k: set(edges_of([circuit])) for k, circuit in enumerate(circuits)}
    members = {k: set(circuit) for k, circuit in enumerate(circuits)}
    misfits = dict.fromkeys(members, 0.0)
    parting = {edge for a, b in forced for edge in ((a, b), (b, a))}

    def joins(k: int) -> list[tuple[float, int, int, float]]:
        across = [(owner[b, a], (a, b) in parting) for a, b in outlines[k] if (b, a) in owner]
        found = []
        for other in {j for j, _ in across if j < k} - {j for j, parted in across if parted}:
            corners = members[k] | members[other]
            misfit = plane_misfit(xyz, corners, sigma)
            added = max(1, len(corners) + 3 - len(members[k]) - len(members[other]))
            rise = (misfit - misfits[k] - misfits[other]) / chi_square_limit(added)
            if rise <= 1:
                found.append((rise, k, other, misfit))
        return found

    queue = [join for k in members for join in joins(k)]
    heapify(queue)
    number = len(circuits)
    while queue:
        _, k, other, misfit = heappop(queue)
        if k not in members or other not in members:
            continue
        both = outlines[k] | outlines[other]
        outline = {(a, b) for a, b in both if (b, a) not in both}
        if len({a for a, _ in outline}) < len(outline):
            continue  # The face would touch itself.
        del outlines[k], outlines[other]
        outlines[number], members[number], misfits[number] = outline, members.pop(k) | members.pop(other), misfit
        owner.update(dict.fromkeys(outline, number))
        for join in joins(number):
            heappush(queue, join)
        number += 1
    return tuple(_ordered(xyz, outline) for outline in outlines.values())


def _ordered(xyz: Coordinates, outline: set[Edge]) -> Rings:
    following = dict(sorted(outline))
    return tuple(sorted(map(tuple, chains(following, following)), key=lambda ring: -signed_area(xyz, ring)))
