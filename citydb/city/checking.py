"""Verifying a project: its tables agree, what is stored as valid is valid, and a rebuild would change nothing."""

from collections.abc import Iterator

from citydb.city.refresh import refresh
from citydb.city.report import Progress, Report, in_steps
from citydb.city.warming import stale_tiles
from citydb.errors import ReadOnlyError
from citydb.geometry.packed import pack
from citydb.geometry.validity import find_defects
from citydb.model import Frame
from citydb.store import checks, jobs, units
from citydb.store.database import Connection, Database
from citydb.store.features import read_features

BATCH = 500


def find_problems(
    database: Database,
    *,
    against_rebuild: bool = True,
    geoid_offset: float | None = None,
    progress: Progress | None = None,
) -> list[str]:
    """One sentence for each problem. Imported geometry that is flagged as invalid is none."""
    frame = database.project.frame
    with database.read() as connection:
        # Geometry cannot be read while the tables disagree about it.
        problems = checks.broken_rules(connection) or list(_invalid(connection, frame, progress))
    if problems or not against_rebuild:
        return problems
    for path in stale_tiles(database, geoid_offset, progress):
        problems.append(f"the cached tile {path} is not what the city gives; citydb warm --afresh mends that")
    problems += _outdated_surfaces(database)
    try:
        return problems + _outdated(database, progress)
    except ReadOnlyError as error:
        if problems:
            return problems
        raise ReadOnlyError(f"{error}; on a replica or as a reader, use: citydb check --quick") from None


def count_queued(database: Database) -> int:
    """The units that a job is still to build. They are no problem, and are not compared with a rebuild."""
    with database.read() as connection:
        return len(jobs.queued_units(connection))


def _invalid(connection: Connection, frame: Frame, progress: Progress | None) -> Iterator[str]:
    for batch in in_steps(checks.valid_features(connection), BATCH, progress):
        features = read_features(connection, batch).values()
        owned = [(entity.id, shape) for feature in features for entity in feature.walk() for shape in entity.shapes]
        defects = find_defects(pack([shape for _, shape in owned], frame.scale))
        for (id_, _), defect in zip(owned, defects, strict=True):
            if defect:
                yield f"{id_} is stored as valid but is not: {defect}"


def _outdated_surfaces(database: Database) -> Iterator[str]:
    """Each window has a digest of its input, so only one that is out of date is fitted."""
    with database.read() as connection:
        for name, keys in checks.surface_windows(connection).items():
            from citydb.city.surface_windows import fit_ahead, plan_pieces
            from citydb.store.surfaces import named_surface

            surface = named_surface(connection, database.project, name)
            for piece in plan_pieces(surface, keys):
                fitted, emptied = fit_ahead(connection, surface, piece)
                for col, row in [*(each.window.key for each in fitted), *emptied]:
                    yield f"window {col},{row} of {name} is not what its points give; citydb surface refit mends that"


def _outdated(database: Database, progress: Progress | None) -> list[str]:
    with database.write("check") as tx:
        before = checks.model_state(tx.connection)
        queued = jobs.queued_units(tx.connection)
        of_points, of_lines = ([key for key in keys if key not in queued] for keys in units.all_units(tx.connection))
        refresh(tx, Report(), units=of_points, blocks=of_lines, progress=progress)
        after = checks.model_state(tx.connection)
        tx.connection.rollback()
    differing = sorted(name for name in before.keys() | after.keys() if before.get(name) != after.get(name))
    return [f"{name} is not what its measurements give; citydb rebuild mends that" for name in differing]
