"""Deriving the model from its measurements again."""

from collections.abc import Sequence

from citydb.city.inbox import build_inbox, stranded_points
from citydb.city.queued_building import queue_units
from citydb.city.refresh import refresh
from citydb.city.report import Progress, Report
from citydb.errors import NotFoundError
from citydb.store import units
from citydb.store.database import Database, Transaction


def rebuild(
    database: Database, ids: Sequence[str] = (), *, operator: str | None = None, progress: Progress | None = None
) -> Report:
    """Build the units with these names or of these buildings again, or all. What comes out the same is left alone."""
    posted = build_inbox(database)
    with database.write("rebuild", ", ".join(ids), operator) as tx:
        report, (of_points, of_lines) = Report(), _named(tx, ids)
        refresh(tx, report, units=of_points, blocks=of_lines, progress=progress)
        report.faults += stranded_points(tx.connection)
    if posted:
        rebuilt = {unit.id for unit in report.units}
        report.units += [unit for unit in posted.units if unit.id not in rebuilt]
        report.surveys, report.ground_points = posted.surveys, posted.ground_points
        report.revision = report.revision or posted.revision
    return report


def queue_rebuild(database: Database, ids: Sequence[str] = (), *, operator: str | None = None) -> Report:
    """Leave the same to the workers. The units keep their status meanwhile, as their input has not changed."""
    with database.write("rebuild", ", ".join(ids), operator) as tx:
        return Report(job=queue_units(tx, *_named(tx, ids), changed=False))


def _named(tx: Transaction, ids: Sequence[str]) -> tuple[list[int], list[int]]:
    """The keys of the units of points and of the groups of lines; without ids, of all."""
    if not ids:
        return units.all_units(tx.connection)
    found: dict[str, units.Unit] = {}
    for id_ in ids:
        named = units.find_units(tx.connection, [id_, *units.units_of_features(tx.connection, [id_])])
        if not named:
            raise NotFoundError(f"there is no unit or measured building {id_!r}")
        found |= named
    return [u.fid for u in found.values() if u.version], [u.fid for u in found.values() if not u.version]
