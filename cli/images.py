"""citydb images."""

from pathlib import Path
from typing import Any

import click

from .options import json_option, open_database, operator_option
from .printing import PARTLY_FAILED, counted, print_json, print_table, progress, say, warn_of

_FILE = click.Path(path_type=Path)


@click.group("images")
def command() -> None:
    """Oriented images, for textures and orthoimages."""


@command.command()
@click.argument("files", nargs=-1, required=True, type=_FILE)
@click.option("--camera", "--cameras", type=_FILE, help="The camera file.  [default: the one beside the table]")
@click.option("--crs", metavar="CRS", help="Of the positions.  [default: a .prj beside the table, then the project's]")
@click.option(
    "--angles", type=click.Choice(["degrees", "gon", "radians"]), help="[default: as the header says, then degrees]"
)
@click.option(
    "--axes", type=click.Choice(["utm", "topocentric"]), help="Of a reconstruction.  [default: told from its origin]"
)
@click.option("--dsm", multiple=True, type=_FILE, help="Heights for the footprints.  [default: the stored model]")
@click.option("--ground", type=float, metavar="HEIGHT", help="One height for the footprints.")
@click.option("--prefix", default="", metavar="TEXT", help="Put before each name, to tell one flight's from another's.")
@click.option("--embed", is_flag=True, help="Keep the files in the database, not only their paths.")
@operator_option
@json_option
def add(files: tuple[Path, ...], as_json: bool, **settings: Any) -> None:
    """Store cameras, poses and footprints.

    FILES are tables of image, x, y, z, omega, phi, kappa, or the reconstruction.json of OpenDroneMap or OpenSfM. Add
    images or their folder, unless they are beside that file or in a folder `images`. An image replaces any of its name.
    """
    from citydb.city.images import add_images

    with progress("reading images") as advance:
        report = add_images(open_database(), files, progress=advance, **settings)
    warn_of([f"note: {note}" for note in report.notes], "--json lists them")
    warn_of([f"warning: {warning}" for warning in report.warnings], "--json lists them")
    warn_of([f"failed: {failure}" for failure in report.failures], "--json lists them")
    failed = f", {len(report.failures):,} failed" if report.failures else ""
    stored = counted(report.added + report.replaced, "image")
    say(f"Stored {stored}: {report.added:,} new, {report.replaced:,} replaced{failed}.")
    if as_json:
        print_json(report)
    if report.failures:
        raise SystemExit(PARTLY_FAILED)


@command.command("list")
@click.option("--building", metavar="ID", help="Only those that have this building in their footprint.")
@json_option
def list_(building: str | None, as_json: bool) -> None:
    """List the images."""
    from citydb.city.images import list_images

    rows = list_images(open_database(), building)
    if as_json:
        print_json(rows)
    else:
        columns = ("fid", "name", "camera", "x", "y", "z", "omega", "phi", "kappa", "resolution")
        print_table(columns, ([getattr(row, column) for column in columns] for row in rows), decimals=3)


@command.command()
@click.argument("names", nargs=-1, required=True)
@operator_option
@json_option
def remove(names: tuple[str, ...], operator: str | None, as_json: bool) -> None:
    """Remove images. In NAMES, * and ? stand for anything. Their files, and textures made from them, stay."""
    from citydb.city.images import remove_images

    removed = remove_images(open_database(), names, operator)
    say(f"Removed {counted(len(removed), 'image')}.")
    if as_json:
        print_json(removed)


@command.command()
@click.argument("image")
@click.argument("out", type=_FILE)
@click.option("--building", metavar="ID", help="Show only the surroundings of this building, enlarged.")
@click.option("--hidden", is_flag=True, help="Also draw the edges that cannot be seen, dashed in blue.")
@json_option
def overlay(image: str, out: Path, building: str | None, hidden: bool, as_json: bool) -> None:
    """Draw the model's edges on an image, as OUT.png or OUT.jpg."""
    from citydb.city.overlaying import write_overlay

    with progress("drawing") as advance:
        report = write_overlay(open_database(), image, out, building=building, hidden=hidden, progress=advance)
    say(f"Drew {counted(report.features, 'feature')} on {report.image} in {out}.")
    if as_json:
        print_json(report)
