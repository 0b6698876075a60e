"""Backing a project up while it is in use, and restoring it into a database that has none."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from citydb.city.report import Progress
from citydb.errors import InputError, ProjectError
from citydb.formats.backup_file import BackupReader, Manifest, reading_backup, writing_backup
from citydb.store import backup
from citydb.store.database import Connection, Database, read_project, refuse_newer

_STEP_BYTES = 1 << 20


@dataclass(slots=True)
class BackupReport:
    """What a backup holds."""

    file: str
    format: str
    made_at: datetime
    crs: str
    bytes: int
    rows: dict[str, int]
    """By table."""
    notes: list[str] = field(default_factory=list)


@dataclass
class _Meter:
    """Tells the progress in megabytes."""

    total: int
    progress: Progress | None
    done: int = 0

    def passing(self, chunks: Iterable[Any]) -> Iterator[Any]:
        for chunk in chunks:
            before, self.done = self.done, self.done + len(chunk)
            if self.progress and before // _STEP_BYTES != self.done // _STEP_BYTES:
                self.progress(self.done // _STEP_BYTES, max(self.done, self.total) // _STEP_BYTES)
            yield chunk


def back_up(database: Database, path: Path, progress: Progress | None = None) -> BackupReport:
    """Write all of the project as of one moment. Nobody waits for it, and a project of an older format can have one."""
    with database.snapshot() as connection:
        found = read_project(connection)
        if found is None:
            raise ProjectError(f"{database.name} holds no project")
        project, version = found
        refuse_newer(database.name, version)
        tables, system = backup.list_tables(connection), backup.read_system(connection, project.srid)
        if system is None:
            raise ProjectError(f"the project's SRID {project.srid} has been deleted from spatial_ref_sys")
        manifest = Manifest(
            format=version,
            made_at=datetime.now(UTC),
            crs=project.frame.name,
            system=system,
            tables=tables,
            sequences=backup.read_sequences(connection),
        )
        meter = _Meter(sum(backup.table_bytes(connection, table) for table in tables), progress)
        with writing_backup(path, manifest) as writer:
            for number, table in enumerate(manifest.tables):
                with closing(backup.copy_out(connection, table)) as chunks:
                    writer.write_table(number, meter.passing(chunks))
        return _report(connection, path, manifest)


def restore(database: Database, path: Path, progress: Progress | None = None) -> BackupReport:
    """Make the project of a backup, in this program's format, in one transaction."""
    from citydb.store.schema import restoring

    with reading_backup(path) as reader:
        manifest = reader.manifest
        refuse_newer(str(path), manifest.format)
        with restoring(database, manifest.format, manifest.system) as connection:
            with backup.blaming(path):
                notes = _make_room(connection, reader, path)
                _load(connection, reader, path, _Meter(reader.size, progress))
            report = _report(connection, path, manifest)
    report.notes += notes
    return report


def _make_room(connection: Connection, reader: BackupReader, path: Path) -> list[str]:
    made = {table.name: table.columns for table in backup.list_tables(connection)}
    given = {table.name for table in reader.manifest.tables}
    for missing in sorted(made.keys() - given):
        raise InputError(f"{path} is damaged: the table {missing!r} is missing")
    notes = []
    for table in reader.manifest.tables:
        if foreign := [name for name in table.columns if name not in made.get(table.name, ())]:
            backup.add_columns(connection, table, foreign)
            notes.append(f"v3d.{table.name}: {', '.join(foreign)}: not citydb's, so restored without keys or indexes")
    return notes


def _load(connection: Connection, reader: BackupReader, path: Path, meter: _Meter) -> None:
    with backup.loading(connection):
        for number, table in enumerate(reader.manifest.tables):
            rows = backup.copy_in(connection, table, meter.passing(reader.read_table(number)))
            if rows != table.rows:
                raise InputError(f"{path} is damaged: the table {table.name!r} has {rows:,} of its {table.rows:,} rows")
    backup.set_sequences(connection, reader.manifest.sequences)
    if (found := read_project(connection)) is None or found[0].srid != reader.manifest.system.srid:
        raise InputError(f"{path} is damaged: it does not hold the project that it names")


def _report(connection: Connection, path: Path, manifest: Manifest) -> BackupReport:
    rows = {table.name: table.rows for table in manifest.tables}
    report = BackupReport(str(path), manifest.format, manifest.made_at, manifest.crs, path.stat().st_size, rows)
    if rows.get("photo") and (linked := backup.linked_photos(connection)):
        report.notes.append(
            f"the files of {linked:,} oriented image(s) are not in the database, and so not in the backup;"
            " their orientations and the textures made from them are"
        )
    return report
