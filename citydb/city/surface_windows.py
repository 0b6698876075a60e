"""Bringing the windows of a surface up to date with its stored points and guides. Every change to one ends here.

Windows are always fitted from what is stored, a few at a time, so memory does not grow with the surface. A window
whose input is what it was is left alone, which makes `refit_windows` safe to repeat.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import shapely

from citydb.city.parallel import map_batches
from citydb.city.report import Progress
from citydb.model import Box
from citydb.store import surface_points, surface_windows, surfaces
from citydb.store.database import Connection, Transaction
from citydb.store.surface_windows import Refitted
from citydb.store.surfaces import Surface
from citydb.surface.areas import Area, around, digest_of
from citydb.surface.conditions import anchor_of, places_on
from citydb.surface.evaluation import evaluate
from citydb.surface.levels import decompose
from citydb.surface.model import CONDITIONS, Guide, Key
from citydb.surface.window import fit_window

PIECE_POINTS = 200_000
PIECE_SIDE = 4
"""Windows are fitted in squares of up to this many each way, or fewer if they would hold more points than that."""
PARALLEL_WINDOWS = 150
"""Fewer are fitted before a worker process has started."""
ANCHOR_PLACES = 200
"""Along a condition's line, or each side of a square of its area, at most."""


class _Piece(NamedTuple):
    area: Area
    digests: dict[Key, int | None]
    """Of the windows to fit, as they are stored."""


def update_windows(
    tx: Transaction, surface: Surface, keys: Collection[Key], changed: Sequence[Box], progress: Progress | None = None
) -> set[Key]:
    """Refit windows after a change within some boxes, and give those that are different now.

    A condition that spans windows or walls is first left free in each adjustment. The height, plane or line that best
    fits them all is then imposed on each.
    """
    wide = _wide_conditions(tx.connection, surface, changed)
    if not wide:
        return refit_windows(tx, surface, keys, progress=progress)
    under = {fid: windows_under(tx.connection, surface, guide, keys) for fid, guide in wide.items()}
    beneath = set().union(*under.values())
    surfaces.set_anchors(tx, dict.fromkeys(wide))
    different = refit_windows(tx, surface, beneath.union(keys), progress=progress)
    surfaces.set_anchors(tx, {fid: _anchor(tx.connection, surface, guide, under[fid]) for fid, guide in wide.items()})
    return different | refit_windows(tx, surface, beneath, progress=progress)


def refit_windows(
    tx: Transaction,
    surface: Surface,
    keys: Collection[Key],
    wavelets: Mapping[Key, str] | None = None,
    progress: Progress | None = None,
) -> set[Key]:
    """Fit these windows, some with other `wavelets` than they have, and give those that changed, came or went."""
    pieces = (_piece(tx.connection, surface, part, wavelets or {}) for part in plan_pieces(surface, keys))
    different: set[Key] = set()
    done = 0
    for fitted, emptied, count in (map_batches if len(keys) >= PARALLEL_WINDOWS else map)(_fit_piece, pieces):
        surface_windows.save_windows(tx, surface, fitted, emptied)
        different.update([each.window.key for each in fitted], emptied)
        done += count
        if progress:
            progress(done, len(keys))
    return different


def fit_ahead(connection: Connection, surface: Surface, keys: Sequence[Key]) -> tuple[list[Refitted], list[Key]]:
    """The windows of one piece that are different now, and those that are gone. Nothing is written."""
    return _fit_piece(_piece(connection, surface, keys, {}))[:2]


def plan_pieces(surface: Surface, keys: Iterable[Key]) -> Iterator[list[Key]]:
    """The windows in groups that share most of their neighbours."""
    settings = surface.settings
    in_window = math.prod(settings.step) * (settings.size / settings.spacing) ** 2
    side = max(1, min(PIECE_SIDE, math.isqrt(int(PIECE_POINTS / max(in_window, 1)))))

    def square(key: Key) -> Key:
        return key[1] // side, key[0] // side

    return (list(part) for _, part in groupby(sorted(sorted(keys), key=square), square))


def read_area(connection: Connection, surface: Surface, keys: Sequence[Key], wavelets: Mapping[Key, str]) -> Area:
    """All that the fit of some neighbouring windows needs."""
    settings = surface.settings
    near, far = ({other for key in keys for other in around(key, rings)} for rings in (1, settings.rings))
    guides = surfaces.guides_near(connection, surface, [settings.box(key, settings.margin) for key in keys])
    points = surface_points.read_points(connection, surface, near)
    return Area(
        settings, points, surface_points.read_landmarks(connection, surface, far), list(guides.values()), wavelets
    )


def windows_under(connection: Connection, surface: Surface, guide: Guide, planned: Collection[Key] = ()) -> set[Key]:
    """The stored or `planned` windows that a guide bears on."""
    settings = surface.settings
    west, south, east, north = span = settings.span(guide.geometry.bounds, settings.margin)
    if (east - west + 1) * (north - south + 1) <= 1024:
        keys = [(col, row) for col in range(west, east + 1) for row in range(south, north + 1)]
    else:
        keys = [*surface_windows.read_blocks(connection, surface, span, 0), *planned]
    frames = shapely.box(*np.reshape([settings.box(key, settings.margin) for key in keys], (-1, 4)).T)
    return {keys[number] for number in np.flatnonzero(shapely.intersects(guide.geometry, frames))}


def _wide_conditions(connection: Connection, surface: Surface, changed: Sequence[Box]) -> dict[int, Guide]:
    settings = surface.settings
    boxes = [_widened(box, settings.margin * max(settings.step)) for box in changed]
    found = {}
    for fid, guide in surfaces.guides_near(connection, surface, boxes, CONDITIONS).items():
        box = guide.geometry.bounds
        west, south, east, north = settings.span(box, settings.margin)
        # One with an anchor lay across a wall that may be gone, and the anchor must still follow the points.
        if (
            guide.anchor
            or (west, south) != (east, north)
            or surfaces.guides_near(connection, surface, [box], ("wall", "crease"))
        ):
            found[fid] = guide
    return found


def _anchor(connection: Connection, surface: Surface, guide: Guide, keys: Iterable[Key]) -> tuple[float, ...] | None:
    """From the heights under a condition. A lattice over its whole box would miss one as narrow as a canal."""
    settings, geometry = surface.settings, guide.geometry
    step = np.maximum(np.array(settings.step) / 2, (math.sqrt(geometry.area) or geometry.length) / ANCHOR_PLACES)
    parts = (places_on(geometry, settings.box(key), step, settings.origin) for key in sorted(keys))
    places = np.concatenate([np.empty((0, 3)), *parts])[:, :2]
    found = evaluate(settings, lambda wanted: surface_windows.read_windows(connection, surface, wanted), places)
    return anchor_of(guide, places, found)


def _widened(box: Box, by: float) -> Box:
    return box[0] - by, box[1] - by, box[2] + by, box[3] + by


def _piece(connection: Connection, surface: Surface, keys: Sequence[Key], wavelets: Mapping[Key, str]) -> _Piece:
    states = surface_windows.read_states(connection, surface, keys)
    own = {key: state.wavelet for key, state in states.items()} | {
        key: wavelets[key] for key in keys if key in wavelets
    }
    digests = {key: states[key].digest if key in states else None for key in keys}
    return _Piece(read_area(connection, surface, keys, own), digests)


def _fit_piece(piece: _Piece) -> tuple[list[Refitted], list[Key], int]:
    """Pure, so that it can run in a worker process."""
    fitted, emptied = [], []
    for key, stored in piece.digests.items():
        task = piece.area.task(key)
        if not task.coverage.covered.any():
            emptied += [] if stored is None else [key]
        elif (digest := digest_of(task)) != stored:
            window = fit_window(task)
            fitted.append(Refitted(window, digest, task.coverage.has_gaps, *decompose(task.settings, window)))
    return fitted, emptied, len(piece.digests)
