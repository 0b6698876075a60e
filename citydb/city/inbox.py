"""Building the points that were inserted, updated or deleted through the view city.measurement."""

import logging
import threading
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from citydb.city import ground
from citydb.city.editing import place_for
from citydb.city.refresh import refresh
from citydb.city.report import Report
from citydb.errors import CityDBError, ReadOnlyError, UnavailableError
from citydb.reconstruct.preprocessing import MAX_POINTS
from citydb.store import inbox, measurements, units
from citydb.store.database import Connection, Database, Transaction
from citydb.store.inbox import Posted
from citydb.store.measurements import Position
from citydb.store.units import Edits, Version
from citydb.survey import GROUND, Sigma

INTERVAL_S = 1.0
AFTER_FAILURE_S = 60.0

log = logging.getLogger("citydb.inbox")


def tend_inbox(database: Database, stop: threading.Event) -> None:
    """Build what comes until told to stop. Of several servers and workers, the first to get the write lock does."""
    pause = INTERVAL_S
    while not stop.wait(pause):
        pause = INTERVAL_S
        try:
            build_inbox(database)
        except UnavailableError:
            pass  # The server or the worker has said so.
        except ReadOnlyError:
            pause = AFTER_FAILURE_S  # It is for one who may write; and a replica may yet be promoted.
        except Exception as error:
            pause = AFTER_FAILURE_S
            log.warning("measurements made in SQL wait: %s", error, exc_info=not isinstance(error, CityDBError))


def build_inbox(database: Database) -> Report | None:
    """Build what waits, in one transaction; None if nothing does."""
    with database.read() as connection:
        operators = inbox.waiting_operators(connection)
    if not operators:
        return None
    report = Report()
    with database.write("sql", "measurements", ", ".join(operators)) as tx:
        posted = inbox.take(tx)
        if not posted:
            return None
        survey = measurements.insert_survey(tx, "SQL", Sigma())
        report.surveys.append(survey)
        posted = [replace(row, point=row.point and row.point._replace(survey=survey)) for row in posted]
        moved = _store_ground(tx, posted, report)
        refresh(tx, report, units=_store_units(tx, posted, survey), ground=moved)
    return report


def stranded_points(connection: Connection) -> list[str]:
    """A sentence for each unit whose points wait in vain."""
    return [
        f"{count:,} point(s) made in SQL, as {why}; in city.measurement, give them another unit or delete them"
        for count, why in inbox.stranded(connection)
    ]


def _store_ground(tx: Transaction, posted: Sequence[Posted], report: Report) -> list[Position]:
    gone = [row.replaced for row in posted if row.replaced and row.replaced_unit is None]
    measurements.withdraw_measurements(tx, [point.fid for point in gone])
    points = [row.point for row in posted if row.point and row.unit is None]
    news, replaced = ground.new_ground(tx, points)
    measurements.withdraw_measurements(tx, replaced)
    measurements.insert_measurements(tx, [(None, points[i]) for i in news])
    report.ground_points = len(news)
    return [point.xyz[:2] for point in (*gone, *points)]


def _store_units(tx: Transaction, posted: Sequence[Posted], survey: int) -> list[int]:
    by_unit: dict[str, list[Posted]] = defaultdict(list)
    for row in posted:
        for name in {row.unit if row.point else None, row.replaced_unit}:
            if name is not None:
                by_unit[name].append(row)
    current = units.versions_by_name(tx.connection, list(by_unit))
    following = [_changed(current[name], rows, survey) for name, rows in by_unit.items()]
    return units.save_versions(tx, following, [row.point.fid for row in posted if row.point])


def _changed(version: Version, rows: Sequence[Posted], survey: int) -> Version:
    """Points come in the order of their insertion; a boundary point for a closed boundary goes where it fits."""
    kept = {point.fid: point for point in (*version.roof, *version.ground)}
    added = []
    for row in rows:
        new = row.point if row.unit == version.unit else None
        old = row.replaced and kept.get(row.replaced.fid)
        if old and new and new.code == old.code:
            kept[old.fid] = new
            continue
        if old:
            del kept[old.fid]
        if new:
            added.append(new)
    # A boundary that came from a file is whole; one that is being digitised point by point is not.
    whole = {point.code for point in version.roof if point.row is not None}
    points = list(kept.values())
    for new in added:
        points.insert(place_for(new, points) if new.code in whole and len(points) <= MAX_POINTS else len(points), new)
    if not points:
        return version.removal("deleted in SQL")
    roof = tuple(point for point in points if point.code != GROUND)
    same_roof = tuple(kept.get(point.fid) for point in version.roof) == roof
    return version.then(
        "changed in SQL",
        roof=roof,
        ground=tuple(point for point in points if point.code == GROUND),
        surveys=(*version.surveys, survey),
        edits=version.edits if same_roof else Edits(),
        fault=None,
    )
