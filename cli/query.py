"""citydb query."""

import sys

import click

from .options import bbox_option, json_option, open_database, where_option
from .printing import counted, print_table, say


@click.command("query")
@bbox_option
@where_option
@click.option("--type", "type_", default="Building", show_default=True, help="A CityJSON object type, or 'all'.")
@click.option("--limit", type=click.IntRange(0), help="Print no more than this many.")
@click.option(
    "--format",
    "format_",
    type=click.Choice(["table", "csv", "geojson", "json"], case_sensitive=False),
    default="table",
    show_default=True,
    help="All but the table have the attributes; GeoJSON has the footprints, in longitude and latitude.",
)
@json_option
def command(
    bbox: tuple[float, float, float, float] | None,
    where: str | None,
    type_: str,
    limit: int | None,
    format_: str,
    as_json: bool,
) -> None:
    """List the buildings in a box, or with certain attributes."""
    from citydb.city.listing import list_as_csv, list_as_geojson, list_as_json
    from citydb.city.querying import find
    from citydb.store.selection import Selection

    database, wanted = open_database(), None if type_.lower() == "all" else type_
    frame = database.project.frame
    with find(database, Selection(bbox, where), wanted, limit) as found:
        if as_json or format_ == "json":
            list_as_json(sys.stdout.buffer, found)
        elif format_ == "csv":
            list_as_csv(sys.stdout, found)
        elif format_ == "geojson":
            list_as_geojson(sys.stdout, found, frame)
        else:
            rows = ((row.id, row.type, row.height, row.volume, row.roof_area) for row in found.rows())
            print_table(("id", "type", "height", "volume", "roof_area"), rows)
        sys.stdout.flush()
        say(counted(len(found), "building" if type_ == "Building" else "feature"))
