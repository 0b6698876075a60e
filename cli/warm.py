"""citydb warm."""

import click

from .jobs import announce_job
from .options import geoid_option, json_option, open_database, queue_option
from .printing import counted, print_json, progress, say


@click.command("warm")
@geoid_option
@click.option("--afresh", is_flag=True, help="First put all features in the quadtree anew, and drop every cached tile.")
@queue_option
@json_option
def command(geoid_offset: float | None, afresh: bool, queue: bool, as_json: bool) -> None:
    """Build the live tiles into the database's cache, so that no viewer waits for one."""
    from citydb.city.warming import forget_tiles, queue_warming, warm_tiles

    if afresh:
        forget_tiles(open_database())
    if queue:
        announce_job(queue_warming(open_database(), geoid_offset), as_json)
        return
    with progress("building tiles") as advance:
        built = warm_tiles(open_database(), geoid_offset, advance)
    say(f"built {counted(built, 'tile')}" if built else "all tiles are current")
    if as_json:
        print_json({"tiles": built})
