"""The citydb command. A subcommand's module is loaded when it is called, and loads the library only when it runs."""

import gc
import os
import sys
from importlib import import_module
from typing import Any

import click

from citydb.errors import CityDBError

COMMANDS = {
    "demo": "demo:command",
    "init": "project:init",
    "add": "add:command",
    "import": "importing:command",
    "export": "export:command",
    "images": "images:command",
    "texture": "imagery:texture",
    "ortho": "imagery:ortho",
    "serve": "serve:command",
    "status": "project:status",
    "query": "query:command",
    "show": "show:command",
    "review": "review:command",
    "edit": "edit:command",
    "history": "history:history",
    "revert": "history:revert",
    "remove": "maintenance:remove",
    "rebuild": "maintenance:rebuild",
    "check": "maintenance:check",
    "csg": "csg:command",
    "surface": "surface:command",
    "worker": "worker:command",
    "jobs": "jobs:command",
    "warm": "warm:command",
    "db": "db:command",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, name = COMMANDS[cmd_name].split(":")
        command: click.Command = getattr(import_module(f"citydb_cli.{module}"), name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except CityDBError as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.option(
    "--db",
    metavar="URL|DIR",
    help="A postgresql:// URL, or the folder of a private database.  [default: $CITYDB_DB, then ./.citydb]",
)
@click.option("-q", "--quiet", is_flag=True, help="Print only data, warnings and errors.")
@click.version_option(package_name="citydb", prog_name="citydb")
def citydb(db: str | None, quiet: bool) -> None:
    """A 3D city model on PostGIS: measured roofs in, valid buildings and live 3D Tiles out.

    Exit status: 0 done, 1 refused or failed with nothing changed, 2 wrong usage, 3 stored but some units or features
    failed.
    """


def main() -> None:
    """Run the command."""
    # Our matrices are small, and the cores are better used by processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A city is millions of small tuples without a cycle, which the collector would walk again and again.
    gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    citydb(prog_name="citydb")
