"""Making and changing wavelet surfaces. Each function is one transaction, which also re-grounds the buildings."""

import math
import re
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from citydb.city.report import Progress
from citydb.city.surface_change import Change, SurfaceReport, finish_change, follow_terrain
from citydb.city.surface_intake import Delivery, Inputs, Intake
from citydb.city.surface_windows import plan_pieces, refit_windows
from citydb.errors import InputError, NotFoundError
from citydb.model import Box, Json
from citydb.store import measurements, surface_points, surface_windows, surfaces
from citydb.store.database import Database, Transaction
from citydb.store.surface_heights import checked_box
from citydb.store.surfaces import EVERY_WINDOW, Surface
from citydb.surface.choice import Choice, Wishes, choose, plots_of
from citydb.surface.model import Key
from citydb.surface.wavelets import wavelet_name

NAME = re.compile(r"[^\W_][\w.-]{0,62}")


def fit_surface(
    database: Database,
    name: str,
    inputs: Inputs,
    wishes: Wishes | None = None,
    *,
    terrain: bool = False,
    operator: str | None = None,
    progress: Progress | None = None,
) -> SurfaceReport:
    """Make a surface from files, in place of any of that name. If that one was the terrain, so is this."""
    with begun_fit(database, name, inputs, wishes, operator, progress) as (tx, report, deliveries, choice):
        _make(tx, deliveries, choice, terrain, report, progress)
    return report


@contextmanager
def begun_fit(
    database: Database,
    name: str,
    inputs: Inputs,
    wishes: Wishes | None,
    operator: str | None,
    progress: Progress | None,
) -> Iterator[tuple[Transaction, SurfaceReport, list[Delivery], Choice]]:
    """Read the files and choose the model for them; only then begin the write."""
    if not NAME.fullmatch(name):
        raise InputError(f"{name[:80]!r} cannot name a surface: use up to 63 letters, digits, '_', '-' and '.'")
    report, wishes = SurfaceReport(name), (wishes or Wishes()).checked()
    with _received(database, inputs, report, progress) as deliveries:
        report.points_added = sum(each.count for each in deliveries)
        if not report.points_added:
            raise InputError(
                "; ".join([*report.faults[:1], *report.notes[-3:], "there is nothing to fit a surface to"])
            )
        choice = _choice(database, deliveries, wishes)
        with database.write("surface fit", _summary(name, deliveries), operator) as tx:
            yield tx, report, deliveries, choice


def add_to_surface(
    database: Database, name: str, inputs: Inputs, *, operator: str | None = None, progress: Progress | None = None
) -> SurfaceReport:
    """Add points and guides, and refit the windows that they touch. A file that is there already changes nothing."""
    report = SurfaceReport(name)
    with database.read() as connection:
        surfaces.named_surface(connection, database.project, name)
    with _received(database, inputs, report, progress) as deliveries:
        if not deliveries:
            raise InputError("; ".join([*report.faults[:1], *report.notes[-3:], "there is nothing to add"]))
        with database.write("surface add", _summary(name, deliveries), operator) as tx:
            change = Change(tx, surfaces.named_surface(tx.connection, tx.project, name))
            known = {source.digest: source.name for source in surfaces.read_sources(tx.connection, change.surface)}
            for old in (each for each in deliveries if each.digest in known):
                report.notes.append(f"{old.name} is in the surface already, as {known[old.digest]}")
            news = [each for each in deliveries if each.digest not in known]
            report.points_added = sum(each.count for each in news)
            change.store(*news, progress=progress)
            change.finish(report, progress)
    return report


def remove_from_surface(
    database: Database,
    name: str,
    *,
    bbox: Box | None = None,
    sources: Collection[str] = (),
    operator: str | None = None,
    progress: Progress | None = None,
) -> SurfaceReport:
    """Remove the points in a box, all that came from some files, or the points of those files in the box."""
    if bbox is None and not sources:
        raise InputError("say which points to remove: those in a box, or those of a file")
    report = SurfaceReport(name)
    with database.write("surface remove", ", ".join([name, *sources]), operator) as tx:
        connection, surface = tx.connection, surfaces.named_surface(tx.connection, tx.project, name)
        stored, change = surfaces.read_sources(connection, surface), Change(tx, surface)
        for missing in sorted(set(sources) - {source.name for source in stored}):
            raise NotFoundError(f"{name} has no file {missing[:100]!r}; citydb surface show lists its files")
        chosen = {source.fid for source in stored if source.name in sources or not sources}
        if bbox is None:
            keys = {key for source in chosen for key in surface_points.windows_of_source(connection, source)}
        else:
            span = surface.settings.span(surface.in_metres(checked_box(bbox)), 1)
            keys = set(surface_points.count_points(connection, surface, span))
        for piece in plan_pieces(surface, keys):
            report.points_removed += change.remove(piece, chosen, bbox)
        if bbox is None:
            for source in chosen:
                change.note_guides(surfaces.guides_of_source(connection, surface, source))
            surfaces.delete_sources(tx, list(chosen))
        change.finish(report, progress)
    return report


def refit_surface(
    database: Database, name: str, wishes: Wishes, *, operator: str | None = None, progress: Progress | None = None
) -> SurfaceReport:
    """Fit all of a surface anew from its stored points. Without wishes, everything is chosen anew."""
    report, wishes = SurfaceReport(name), wishes.checked()
    with database.write("surface refit", name, operator) as tx, tempfile.TemporaryDirectory(prefix="citydb-") as folder:
        connection, surface = tx.connection, surfaces.named_surface(tx.connection, tx.project, name)
        if wishes != Wishes():
            wishes = wishes.after(surface.settings)
        deliveries = []
        for source in surfaces.read_sources(connection, surface):
            guides = surfaces.guides_of_source(connection, surface, source.fid)
            delivery = Delivery(source.name, Path(folder) / str(source.fid), guides=guides)
            pieces = plan_pieces(surface, surface_points.windows_of_source(connection, source.fid))
            bundles = (each for piece in pieces for each in surface_points.read_bundles(connection, surface, piece))
            delivery.write(each.points for each in bundles if each.source == source.fid)
            deliveries.append(replace(delivery, digest=source.digest))
        if not any(each.count for each in deliveries):
            raise InputError(f"{name} has no points left to fit")
        _make(tx, deliveries, _choice(database, deliveries, wishes), False, report, progress)
    return report


def change_wavelet(
    database: Database,
    name: str,
    wavelet: str,
    *,
    windows: Collection[Key] = (),
    bbox: Box | None = None,
    operator: str | None = None,
    progress: Progress | None = None,
) -> SurfaceReport:
    """Refit some windows, named or in a box, with another wavelet, which they then keep."""
    report, wavelet = SurfaceReport(name), wavelet_name(wavelet)
    with database.write("surface refit", f"{name}, {wavelet}", operator) as tx:
        surface = surfaces.named_surface(tx.connection, tx.project, name)
        keys = {key for key in windows if max(map(abs, key)) < EVERY_WINDOW[2]}
        keys = set(surface_windows.read_states(tx.connection, surface, keys))
        for col, row in sorted(set(windows) - keys):
            raise NotFoundError(f"{name} has no window {col},{row}; citydb surface windows lists them")
        if bbox is not None:
            span = surface.settings.span(surface.in_metres(checked_box(bbox)), -1e-3)
            keys.update(surface_windows.read_blocks(tx.connection, surface, span, 0))
        if not keys:
            raise NotFoundError(f"{name} has no window there")
        different = refit_windows(tx, surface, keys, dict.fromkeys(keys, wavelet), progress)
        finish_change(tx, surface, different, report, progress)
    return report


def delete_surface(
    database: Database, name: str, *, operator: str | None = None, progress: Progress | None = None
) -> SurfaceReport:
    """Delete a surface with its points. If it was the terrain, the buildings go back to the ground points."""
    report = SurfaceReport(name)
    with database.write("surface delete", name, operator) as tx:
        surface = surfaces.named_surface(tx.connection, tx.project, name)
        boxes = _extent(tx, surface) if surface.is_terrain else []
        surfaces.delete_surface(tx, surface)
        follow_terrain(tx, boxes, report, progress)
    return report


def set_terrain(
    database: Database, name: str | None, *, operator: str | None = None, progress: Progress | None = None
) -> SurfaceReport:
    """Make a surface the terrain, or with None have no terrain."""
    with database.write("surface terrain", name or "none", operator) as tx:
        old = surfaces.find_surface(tx.connection, tx.project, None)
        new = None if name is None else surfaces.named_surface(tx.connection, tx.project, name)
        report, boxes = SurfaceReport(name or ""), []
        for surface in () if old == new else filter(None, (old, new)):
            surfaces.set_is_terrain(tx, surface, surface is new)
            boxes += _extent(tx, surface)
        follow_terrain(tx, boxes, report, progress)
    return report


@contextmanager
def _received(
    database: Database, inputs: Inputs, report: SurfaceReport, progress: Progress | None
) -> Iterator[list[Delivery]]:
    with database.read() as connection:
        extent = measurements.project_extent(connection)
    with tempfile.TemporaryDirectory(prefix="citydb-") as folder:
        intake = Intake(inputs, database.project.frame, extent, Path(folder), progress)
        deliveries = list(intake.deliveries())
        report.notes, report.faults = list(dict.fromkeys(intake.notes)), intake.faults
        yield deliveries


def _choice(database: Database, deliveries: Sequence[Delivery], wishes: Wishes) -> Choice:
    scale, count = np.append(database.project.frame.scale, 1), sum(each.count for each in deliveries)
    plots = plots_of(lambda: (chunk * scale for each in deliveries for chunk in each.chunks()), count)
    return choose(plots, count, wishes)


def _make(
    tx: Transaction,
    deliveries: Sequence[Delivery],
    choice: Choice,
    terrain: bool,
    report: SurfaceReport,
    progress: Progress | None,
) -> None:
    place = make_way(tx, report, terrain)
    change = store_new(tx, report.name, deliveries, choice, progress)
    change.finish(report, progress)
    take_place(tx, change.surface, place, report, progress)


def make_way(tx: Transaction, report: SurfaceReport, terrain: bool) -> list[Box] | None:
    """Delete the surface of the report's name. If its successor is to be the terrain, give where the terrain was."""
    old, boxes = surfaces.find_surface(tx.connection, tx.project, report.name), []
    terrain = terrain or bool(old and old.is_terrain)
    if terrain and (former := surfaces.find_surface(tx.connection, tx.project, None)):
        boxes = _extent(tx, former)
        surfaces.set_is_terrain(tx, former, False)
    if old:
        surfaces.delete_surface(tx, old)
    report.replaced = old is not None
    return boxes if terrain else None


def store_new(
    tx: Transaction, name: str, deliveries: Sequence[Delivery], choice: Choice, progress: Progress | None = None
) -> Change:
    """A surface with its points and guides, and no windows yet."""
    change = Change(tx, surfaces.insert_surface(tx, name, choice.settings, _trials(choice), False), is_new=True)
    change.store(*deliveries, progress=progress)
    return change


def take_place(
    tx: Transaction,
    surface: Surface,
    former_terrain: list[Box] | None,
    report: SurfaceReport,
    progress: Progress | None = None,
) -> None:
    """The counterpart of `make_way`, once the windows are fitted."""
    if former_terrain is not None:
        surfaces.set_is_terrain(tx, surface, True)
        follow_terrain(tx, [*former_terrain, *_extent(tx, surface)], report, progress)
    [report.surface] = surfaces.describe_surfaces(tx.connection, report.name)


def _trials(choice: Choice) -> list[Json]:
    return [
        {"wavelet": trial.wavelet, "resolution": list(trial.step), "smoothing": trial.bridging.smoothing}
        | {"rmse": trial.rmse, "typical_error": trial.typical_error, "points": choice.points}
        for trial in choice.trials
        if math.isfinite(trial.rmse)
    ]


def _extent(tx: Transaction, surface: Surface) -> list[Box]:
    blocks = surface_windows.read_blocks(tx.connection, surface, EVERY_WINDOW, 4).values()
    corners = ((surface.settings.box(block.span[:2], 1), surface.settings.box(block.span[2:], 1)) for block in blocks)
    return [(*low[:2], *high[2:]) for low, high in corners]


def _summary(name: str, deliveries: Sequence[Delivery]) -> str:
    return f"{name}: {', '.join(each.name for each in deliveries)}"
