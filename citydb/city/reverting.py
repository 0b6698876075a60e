"""History and going back in it. A revert adds a version, so it can be reverted in turn and nothing is forgotten."""

from collections.abc import Iterator
from dataclasses import replace

from citydb.city.refresh import refresh
from citydb.city.report import Progress, Report
from citydb.errors import ConflictError, InputError, NotFoundError
from citydb.store import blocks, history, measurements, units
from citydb.store.database import Connection, Database
from citydb.store.history import Revision, Step, SurveyRecord
from citydb.store.selection import in_batches
from citydb.store.units import Version

BATCH = 2000


def latest_revisions(database: Database, limit: int | None) -> list[Revision]:
    """The newest revisions, oldest first."""
    with database.read() as connection:
        return history.revisions(connection, limit)


def survey_history(database: Database, survey: int | str) -> SurveyRecord:
    """One survey, by its number or file name."""
    with database.read() as connection:
        return history.find_survey(connection, survey)


def unit_history(database: Database, id_: str) -> list[Step]:
    """The versions of a unit, or of all units of a building."""
    with database.read() as connection:
        found = history.steps(connection, [id_]) or history.steps(
            connection, units.units_of_features(connection, [id_])
        )
        named = units.find_units(connection, [id_, *units.units_of_features(connection, [id_])])
        for name, unit in named.items():
            found += blocks.block_history(connection, unit.fid, name) if unit.version is None else []
    if not found:
        raise NotFoundError(f"there is no unit or measured building named {id_!r}")
    return found


def revert_unit(
    database: Database, unit: str, to: int | None = None, *, steps: int | None = None, operator: str | None = None
) -> Report:
    """Go back to the unit's version number `to`, or one step. With `steps`, only if it has just so many versions."""
    report = Report()
    with database.write("revert", unit, operator) as tx:
        numbers = {step.version: step.number for step in history.steps(tx.connection, [unit])}
        if not numbers and unit in units.find_units(tx.connection, [unit]):
            raise InputError(
                f"unit {unit} is a group of roof lines, which goes back survey by survey: see citydb history {unit},"
                " then use --survey"
            )
        if not numbers:
            raise NotFoundError(f"there is no unit of points named {unit!r}; to revert a survey, use --survey")
        if steps not in (None, len(numbers)):
            raise ConflictError(f"unit {unit} has changed since you looked at it; look again")
        current = units.versions_by_name(tx.connection, [unit])[unit]
        if to is not None and not 1 <= to <= len(numbers):
            raise InputError(f"unit {unit} has no version {to}; its versions are 1 to {len(numbers)}")
        target = current.previous if to is None else list(numbers)[to - 1]
        if target is None:
            raise InputError(f"unit {unit} has no earlier version; citydb remove takes it away")
        if target != current.fid:
            [earlier] = units.read_versions(tx.connection, [target])
            restored = replace(earlier, change=f"reverted to version {numbers[target]}", fid=None)
            refresh(tx, report, units=units.save_versions(tx, [restored]))
    return report


def revert_survey(
    database: Database, survey: int | str, *, operator: str | None = None, progress: Progress | None = None
) -> Report:
    """Take back a survey, by its number or file name, with the edits that were made on top of it.

    What has been measured again since then stays as it is.
    """
    from citydb.city.block_corrections import revert_blocks

    report = Report()
    with database.write("revert", f"survey {survey}", operator) as tx:
        record = history.find_survey(tx.connection, survey)
        if record.reverted_in is not None:
            raise InputError(f"survey {record.survey} was already reverted, in revision {record.reverted_in}")
        history.mark_reverted(tx, record.survey)
        reverted = units.reverted_surveys(tx.connection)
        touched = []
        for names in in_batches(record.units, BATCH):
            versions = units.versions_by_name(tx.connection, names).values()
            earlier = [v for current in versions for v in _without(tx.connection, current, record.survey, reverted)]
            touched += units.save_versions(tx, earlier)
        of_lines, ground = revert_blocks(tx, record.survey), measurements.revert_ground(tx, record.survey)
        refresh(tx, report, units=touched, blocks=of_lines, ground=ground, progress=progress)
    return report


def _without(connection: Connection, current: Version, survey: int, reverted: set[int]) -> Iterator[Version]:
    """The unit as it would be without the survey, if that differs. Roof and own ground go back each by itself."""
    in_roof = survey in current.surveys
    in_ground = any(point.survey == survey for point in current.ground)
    if not (in_roof or in_ground):
        return
    lineage = [*units.lineage(connection, current), Version(current.unit)]
    roof = next(v for v in lineage if reverted.isdisjoint(v.surveys)) if in_roof else current
    if in_ground:
        ground = next(v for v in lineage if reverted.isdisjoint(point.survey for point in v.ground))
    else:
        # The same digest means that no file has brought other ground since; an edit may have dropped some.
        ground = roof if roof.ground_digest == current.ground_digest else current
    yield replace(
        roof, change=f"reverted survey {survey}", ground=ground.ground, ground_digest=ground.ground_digest, fid=None
    )
