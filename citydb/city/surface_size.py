"""How large a surface would become. That is known before a point is stored, so a refusal comes early."""

from collections import Counter
from collections.abc import Iterable

from citydb.city.surface_intake import Delivery
from citydb.city.surface_windows import plan_pieces
from citydb.errors import LimitError
from citydb.store import surface_points, surface_windows
from citydb.store.database import Transaction
from citydb.store.surfaces import Surface
from citydb.surface.areas import within_reach
from citydb.surface.model import Key, groups

MAX_WINDOWS = 2_000_000
MAX_WINDOW_POINTS = 4_000_000


def points_by_window(surface: Surface, deliveries: Iterable[Delivery]) -> Counter[Key]:
    counts: Counter[Key] = Counter()
    for chunk in (chunk for delivery in deliveries for chunk in delivery.chunks()):
        keys = surface.settings.keys(surface_points.in_metres(surface, chunk))
        counts.update({key: len(numbers) for key, numbers in groups(keys).items()})
    return counts


def windows_of_new(surface: Surface, counts: Counter[Key]) -> set[Key]:
    """Those to fit for a new surface with these points, which must be within the limits."""
    keys: set[Key] = set()
    for key in within_reach(surface.settings, counts) if counts else ():
        keys.add(key)
        if len(keys) > MAX_WINDOWS:
            break
    _check_size(len(keys), max(counts.values(), default=0))
    return keys


def check_growth(tx: Transaction, surface: Surface, counts: Counter[Key]) -> None:
    """Refuse points that would take a stored surface past the limits."""
    missing = 0
    for piece in plan_pieces(surface, counts):
        cols, rows = zip(*piece, strict=True)
        stored = surface_points.count_points(tx.connection, surface, (min(cols), min(rows), max(cols), max(rows)))
        _check_size(0, max(counts[key] + stored.get(key, 0) for key in piece))
        missing += len(piece) - len(surface_windows.read_states(tx.connection, surface, piece))
    if missing:
        _check_size(missing + surface_windows.count_windows(tx.connection, surface), 0)


def _check_size(windows: int, points_in_one: int) -> None:
    if windows > MAX_WINDOWS:
        raise LimitError(f"the surface would have more than {MAX_WINDOWS:,} windows: use a coarser resolution")
    if points_in_one > MAX_WINDOW_POINTS:
        raise LimitError(f"more than {MAX_WINDOW_POINTS:,} points fall in one window: use a finer resolution")
