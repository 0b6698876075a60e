"""citydb worker."""

import click

from .options import geoid_option, open_database
from .printing import PARTLY_FAILED, counted, plain, say

KINDS = ("units", "tiles", "surfaces", "csg", "ortho")
"""Those of citydb.city.jobs, which is too slow to load for --help."""


@click.command("worker")
@click.option("--only", multiple=True, type=click.Choice(KINDS), help="Take only jobs of this kind. May be repeated.")
@click.option("--drain", is_flag=True, help="End once nothing is left to do.")
@click.option(
    "--warm", is_flag=True, help="Also build the tiles that change, ahead of the viewers. One worker is enough."
)
@geoid_option
def command(only: tuple[str, ...], drain: bool, warm: bool, geoid_offset: float | None) -> None:
    """Do queued jobs, and build measurements made in SQL, until Ctrl-C.

    Start one for each core, on any machines that reach the database.
    """
    import logging

    from citydb.city.worker import Worker

    context, log = click.get_current_context(), logging.getLogger("citydb")

    class Plain(logging.Formatter):
        def formatMessage(self, record: logging.LogRecord) -> str:
            return plain(super().formatMessage(record))

    handler = logging.StreamHandler()
    handler.setFormatter(Plain("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    log.addHandler(handler)
    log.setLevel(logging.WARNING if context.find_root().params["quiet"] else logging.INFO)
    context.call_on_close(lambda: log.removeHandler(handler))
    own = Worker(open_database(), only or KINDS, drain, warm, geoid_offset)
    own.run()
    say(f"did {counted(own.done, 'piece')}" + (f"; gave up {own.failed:,}" if own.failed else ""))
    if drain and not own.drained:
        raise click.ClickException("stopped before the queue was empty")
    if drain and own.failed:
        context.exit(PARTLY_FAILED)
