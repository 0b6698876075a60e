"""Fitting a surface in workers.

The points are stored at once, under a name that no user can give. Workers fit its windows, and the last piece gives it
its name, in one transaction: until then the surface of that name, and the terrain, stay as they were.
"""

from citydb.city import surface_windows
from citydb.city.jobs import Task, Work, submit
from citydb.city.report import Progress
from citydb.city.surface_change import SurfaceReport
from citydb.city.surface_intake import Inputs
from citydb.city.surfaces import begun_fit, make_way, store_new, take_place
from citydb.errors import InputError, NotFoundError
from citydb.model import Json
from citydb.store import jobs, surfaces
from citydb.store.database import Database, Transaction
from citydb.store.jobs import Piece
from citydb.store.selection import in_batches
from citydb.store.surface_windows import save_windows
from citydb.store.surfaces import Surface
from citydb.surface.choice import Wishes

PIECE_SQUARES = 4
"""Of the squares of windows that are fitted together."""


def queue_fit(
    database: Database,
    name: str,
    inputs: Inputs,
    wishes: Wishes | None = None,
    *,
    terrain: bool = False,
    operator: str | None = None,
    progress: Progress | None = None,
) -> tuple[int, SurfaceReport]:
    """Store the points and queue the fit. Gives the job's number, and what there is to say of the files."""
    with begun_fit(database, name, inputs, wishes, operator, progress) as (tx, report, deliveries, choice):
        change = store_new(tx, f"{name} (queued in revision {tx.revision})", deliveries, choice, progress)
        squares = list(surface_windows.plan_pieces(change.surface, change.windows()))
        pieces = [Piece("surfaces.fit", batch) for batch in in_batches(squares, PIECE_SQUARES)]
        guides = [guide.geometry.bounds for delivery in deliveries for guide in delivery.guides]
        plan = {"name": name, "draft": change.surface.name, "terrain": terrain}
        report.revision = tx.revision
        return submit(tx, "surfaces", [*pieces, Piece("surfaces.finish", guides, 1)], plan, notes=report.notes), report


def discard(tx: Transaction, job: int, plan: Json) -> None:
    if draft := surfaces.find_surface(tx.connection, tx.project, plan["draft"]):
        surfaces.delete_surface(tx, draft)


def _draft(tx: Transaction, plan: Json) -> Surface:
    draft = surfaces.find_surface(tx.connection, tx.project, plan["draft"])
    if draft is None:
        raise NotFoundError(f"the surface {plan['draft']!r} was deleted; cancel this job")
    return draft


def _fit(work: Work) -> None:
    squares = [[(col, row) for col, row in square] for square in work.items]
    with work.reading() as snapshot:
        draft = _draft(snapshot, work.plan)
        fits = [surface_windows.fit_ahead(snapshot.connection, draft, square) for square in squares]
    with work.writing() as (tx, left):
        if (now := _draft(tx, work.plan)).revision != draft.revision:
            fits = [surface_windows.fit_ahead(tx.connection, now, square) for square in squares]
        for fitted, emptied in fits:
            save_windows(tx, now, fitted, emptied)
        left.counts = {"windows": sum(len(fitted) for fitted, _ in fits)}


def _finish(work: Work) -> None:
    report = SurfaceReport(work.plan["name"])
    with work.writing() as (tx, left):
        if later := jobs.later_surface_input(tx.connection, work.plan["name"], work.plan["draft"]):
            raise InputError(
                f"the surface {report.name!r} was given {later} after this job was queued, and the job would undo that;"
                " cancel the job, or delete the surface and retry it"
            )
        # Conditions that span windows can be imposed only once all of those are there.
        surface_windows.update_windows(tx, _draft(tx, work.plan), set(), [tuple(box) for box in work.items])
        surfaces.analyze_surfaces(tx)
        place = make_way(tx, report, work.plan["terrain"])
        take_place(tx, surfaces.rename_surface(tx, _draft(tx, work.plan), report.name), place, report)
        left.counts = report.buildings.counts


TASKS = {"fit": Task(_fit, divisible=True), "finish": Task(_finish)}
