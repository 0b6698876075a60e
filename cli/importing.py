"""citydb import."""

from pathlib import Path

import click

from .options import json_option, open_database
from .printing import LISTED, PARTLY_FAILED, counted, print_json, progress, say, warn, warn_of


@click.command()
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--crs", metavar="CRS", help="The files' coordinate system, if they name none or a wrong one.")
@json_option
def command(files: tuple[Path, ...], crs: str | None, as_json: bool) -> None:
    """Store finished models: CityJSON, CityJSONSeq or CityGML.

    FILES may be gzipped, or be zip archives or folders. A feature replaces any that has its id. Geometry that is not
    valid is stored as it is, with the reason in the column `defect`.
    """
    from citydb.city.importing import import_models

    with progress("importing") as advance:
        report = import_models(open_database(), files, crs=crs, progress=advance)
    for note in report.notes[:LISTED]:
        say(note)
    if len(report.notes) > LISTED:
        say(f"... and {len(report.notes) - LISTED:,} more notes; --json lists them")
    warn_of([f"warning: {warning}" for warning in report.warnings], "--json lists them")
    if report.skipped:
        warn("warning: not kept: " + ", ".join(f"{name} ({count:,})" for name, count in report.skipped.items()))
    for failure in report.failures[:LISTED]:
        warn(f"failed: {failure.file}, {failure.id}: {failure.reason}")
    if report.failed > LISTED:
        warn(f"... and {report.failed - LISTED:,} more; --json lists the first {len(report.failures):,}")
    if report.invalid:
        warn(
            f"warning: geometry that is not valid is stored as it is in {counted(report.invalid, 'feature')}, such as"
            f" {report.defects[0].id}: {report.defects[0].reason}. List them: citydb query --where 'defect is not null'"
        )
    counts = [f"{report.added:,} new", f"{report.replaced:,} replaced"]
    counts += [f"{report.failed:,} failed"] if report.failed else []
    images = f" and {counted(report.images, 'image')}" if report.images else ""
    stored = counted(report.added + report.replaced, "feature")
    say(f"Imported {stored}{images} from {counted(report.files, 'file')}: {', '.join(counts)}.")
    if as_json:
        print_json(report)
    if report.failed:
        raise SystemExit(PARTLY_FAILED)
