"""citydb db."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from .options import json_option, open_database
from .printing import counted, print_json, progress, say, warn

if TYPE_CHECKING:
    from citydb.city.backups import BackupReport


@click.group("db")
def command() -> None:
    """The database itself."""


@command.command()
def url() -> None:
    """Print the URL for psql, QGIS or ogr2ogr. A private database is started first."""
    click.echo(open_database().url)


@command.command()
def stop() -> None:
    """Stop the private database. The next command starts it again."""
    from citydb.errors import InputError

    database = open_database()
    if database.cluster is None:
        raise InputError(f"{database.name} is not a private database, so it is not citydb's to stop")
    say(f"stopped {database.name}" if database.cluster.stop() else f"{database.name} was not running")


@command.command()
def upgrade() -> None:
    """Bring a project that an earlier citydb made up to date, in one transaction."""
    from citydb.store.database import format_version
    from citydb.store.schema import upgrade_project

    before, after = upgrade_project(open_database()), format_version()
    say(f"the project is up to date (format {after})" if before == after else f"upgraded format {before} to {after}")


@command.command()
@click.argument("file", type=click.Path(path_type=Path))
@json_option
def backup(file: Path, as_json: bool) -> None:
    """Write the whole project to one file, as of one moment, while others go on working."""
    from citydb.city.backups import back_up

    with progress("backing up, MB") as advance:
        report = back_up(open_database(), file, advance)
    _tell(report, f"wrote {file}, {_size(report.bytes)}", as_json)


@command.command()
@click.argument("file", type=click.Path(path_type=Path))
@json_option
def restore(file: Path, as_json: bool) -> None:
    """Make the project of a backup, in a new folder or a database without one. Nothing is ever overwritten."""
    from citydb.city import backups

    database = open_database()
    with progress("restoring, MB") as advance:
        report = backups.restore(database, file, advance)
    _tell(report, f"restored {database.name} as of {report.made_at.astimezone():%Y-%m-%d %H:%M:%S}", as_json)


@command.command()
@click.argument("name")
@click.option("--read-only", is_flag=True, help="It may query, export and serve.")
@click.option("--operator", is_flag=True, help="It may also add, import, edit and remove.")
def role(name: str, read_only: bool, operator: bool) -> None:
    """Create a role, or set the rights of one that exists, and print its URL."""
    from citydb.store.roles import grant_role

    if read_only == operator:
        raise click.UsageError("give --read-only or --operator")
    click.echo(grant_role(open_database(), name, operator=operator))
    say(f"{name} may {'read and change' if operator else 'read'} the city; a new role's password is shown only now")


def _tell(report: "BackupReport", done: str, as_json: bool) -> None:
    for note in report.notes:
        warn(f"note: {note}")
    held = (counted(report.rows.get(table, 0), table) for table in ("revision", "measurement", "face", "image"))
    say(f"{done}: {', '.join(held)}")
    if as_json:
        print_json(report)


def _size(count: int) -> str:
    return f"{count / 2**20:,.1f} MB" if count >= 2**20 else f"{count / 2**10:,.0f} kB"
