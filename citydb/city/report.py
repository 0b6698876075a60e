"""What a change to the measurements did."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

Item = TypeVar("Item")

Progress: TypeAlias = Callable[[int, int | None], None]
"""Is told the work done so far, and its total if that is known."""


def in_steps(items: Sequence[Item], size: int, progress: Progress | None) -> Iterator[Sequence[Item]]:
    """The items in batches. As the caller comes back from each, `progress` is told."""
    for start in range(0, len(items), size):
        yield items[start : start + size]
        if progress:
            progress(min(start + size, len(items)), len(items))


@dataclass(frozen=True, slots=True)
class Outcome:
    """How one unit stands after a change."""

    id: str
    status: str
    """`ok`, `review`, `failed`, `removed`, or `queued` for a worker."""
    reason: str | None = None
    building: str | None = None
    """The id of the feature that holds its geometry, if it has any."""


@dataclass(slots=True)
class Report:
    """The result of one transaction."""

    revision: int | None = None
    """None if nothing changed."""
    surveys: list[int] = field(default_factory=list)
    """The numbers of the surveys that were stored."""
    units: list[Outcome] = field(default_factory=list)
    """The units that were built or removed."""
    unchanged: list[Outcome] = field(default_factory=list)
    """The units that were given again just as they are stored."""
    ground_points: int = 0
    """New ground points that serve all units."""
    lines: int = 0
    """New roof lines."""
    features_removed: list[str] = field(default_factory=list)
    """The ids of imported features that were removed."""
    notes: list[str] = field(default_factory=list)
    """What was assumed or looks odd."""
    faults: list[str] = field(default_factory=list)
    """Rows that could not be read and belong to no unit."""
    job: int | None = None
    """The number of the job, if work was handed over to the workers."""

    @property
    def counts(self) -> Counter[str]:
        """How many of `units` have each status."""
        return Counter(unit.status for unit in self.units)

    @property
    def complete(self) -> bool:
        """Whether every row was read and no unit failed."""
        return not self.faults and all(unit.status != "failed" for unit in (*self.units, *self.unchanged))
