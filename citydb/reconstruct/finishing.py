"""The back half that all engines share: adjust the roof, add walls and ground, round to millimetres, check.

If the solid is not valid, less is asked of the adjustment until it is. No invalid solid leaves this module.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from citydb.errors import ReconstructionError
from citydb.geometry.packed import pack
from citydb.geometry.validity import find_defects
from citydb.model import Floats, Shape
from citydb.reconstruct.adjustment import Adjusted, adjust
from citydb.reconstruct.roof import Roof
from citydb.reconstruct.solid import GroundError, build_solid
from citydb.survey import Sigma


@dataclass(frozen=True, slots=True, eq=False)
class Finished:
    """A valid solid, and the adjusted roof that it was built from."""

    shape: Shape
    adjusted: Adjusted


@dataclass(frozen=True, slots=True, eq=False)
class Job:
    """A roof to finish. `sigmas` (n, 3) gives each coordinate an accuracy of its own."""

    roof: Roof
    sigma: Sigma
    ground: float
    sigmas: Floats | None = None


def finish_all(jobs: Sequence[Job]) -> list[Finished | ReconstructionError]:
    """For each job its solid, or why none can be had: a GroundError if the ground is to blame."""
    attempts = [_attempts(job) for job in jobs]
    results: dict[int, Finished | ReconstructionError] = {}
    waiting = list(range(len(jobs)))
    while waiting:
        built = {}
        for k in waiting:
            try:
                if (attempt := next(attempts[k], None)) is not None:
                    built[k] = attempt
            except ReconstructionError as error:
                results.setdefault(k, error)
        waiting = []
        defects = find_defects(pack([attempt.shape for attempt in built.values()])) if built else []
        for k, defect in zip(built, defects, strict=True):
            if defect is None:
                results[k] = built[k]
            else:
                results.setdefault(k, ReconstructionError(f"the faces give no valid solid: {defect}"))
                waiting.append(k)
    return [results[k] for k in range(len(jobs))]


def _attempts(job: Job) -> Iterator[Finished]:
    """Solids of the roof, the most regular first; raises at the end if there was none."""
    roof, sigma = job.roof, job.sigma
    # Last, the plan is held and only heights give way: that cannot fold or cross what tiled the plan when measured.
    held = np.broadcast_to([sigma.plan / 50, sigma.plan / 50, sigma.height], roof.points.shape)
    failure = None
    for sigmas, regular, reach in (
        (job.sigmas, True, None),
        (job.sigmas, False, None),
        (job.sigmas, False, 0.0),
        (held, False, 0.0),
    ):
        try:
            adjusted = adjust(roof, sigma, sigmas, regular=regular, reach=reach)
            yield Finished(build_solid(adjusted.roof, job.ground), adjusted)
        except GroundError:
            raise
        except ReconstructionError as error:
            failure = failure or error
        except (ArithmeticError, LookupError):
            failure = failure or ReconstructionError("the faces do not tile an outline in plan")
    if failure:
        raise failure
