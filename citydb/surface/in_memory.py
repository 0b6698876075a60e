"""A whole surface fitted at once, without a database."""

from collections.abc import Sequence
from dataclasses import dataclass

from citydb.model import Floats
from citydb.surface.areas import Area, within_reach
from citydb.surface.choice import Wishes, choose, plots_of
from citydb.surface.coverage import landmarks
from citydb.surface.evaluation import evaluate
from citydb.surface.model import Guide, Key, Settings, Window, groups
from citydb.surface.window import fit_window


@dataclass(frozen=True, slots=True, eq=False)
class Fitted:
    """All windows of a surface."""

    settings: Settings
    windows: dict[Key, Window]

    def at(self, places: Floats) -> Floats:
        """(n, 2) heights and standard deviations."""
        return evaluate(self.settings, lambda keys: (self.windows[k] for k in keys if k in self.windows), places)


def fit(points: Floats, how: Wishes | Settings, guides: Sequence[Guide] = ()) -> Fitted:
    """Fit (n, 4) points. A condition holds within each window: anchoring one across windows is the caller's work."""
    settings = (
        choose(plots_of(lambda: [points], len(points)), len(points), how).settings if isinstance(how, Wishes) else how
    )
    sorted_out = {key: points.take(numbers, axis=0) for key, numbers in groups(settings.keys(points)).items()}
    area = Area(settings, sorted_out, {key: landmarks(settings, own) for key, own in sorted_out.items()}, guides)
    tasks = map(area.task, sorted(set(within_reach(settings, sorted_out))))
    return Fitted(settings, {task.key: fit_window(task) for task in tasks if task.coverage.covered.any()})
