"""citydb texture and citydb ortho."""

from datetime import datetime
from pathlib import Path
from typing import Any

import click

from .jobs import announce_job
from .options import Numbers, bbox_option, json_option, open_database, operator_option, queue_option, where_option
from .printing import PARTLY_FAILED, counted, print_json, progress, say, warn_of

_image_option = click.option(
    "--image", "images", multiple=True, metavar="NAME", help="Use only these images; * and ? stand for anything."
)
_balance_option = click.option(
    "--balance/--no-balance", default=True, help="Whether the images' brightness is made to agree, as is the default."
)


@click.command()
@click.argument("ids", nargs=-1)
@bbox_option
@where_option
@_image_option
@click.option("--resolution", type=float, metavar="METRES", help="No finer than this.  [default: the images']")
@click.option("--force", is_flag=True, help="Also texture what these images have textured already.")
@click.option("--replace-imported", is_flag=True, help="Also texture faces that came with a texture.")
@click.option("--drape/--no-drape", default=True, help="Whether the ground is textured too, as is the default.")
@_balance_option
@click.option("--clear", is_flag=True, help="Take the made textures off instead.")
@operator_option
@json_option
def texture(
    ids: tuple[str, ...],
    bbox: tuple[float, float, float, float] | None,
    where: str | None,
    clear: bool,
    operator: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Texture roofs, walls and the ground from the images.

    Without IDS, all features. Each face gets the view that shows it best, and what is hidden there is filled from
    others. A face that no image shows keeps its colour.
    """
    from citydb.city.texturing import clear_textures, texture_model
    from citydb.store.selection import Selection

    selection = Selection(bbox, where, ids or None)
    if clear:
        if settings["images"]:
            raise click.UsageError("--clear takes off the textures of all images: choose by IDS, --bbox or --where")
        cleared = clear_textures(open_database(), selection, operator)
        say(f"Took the textures off {counted(cleared, 'feature')}.")
        if as_json:
            print_json({"cleared": cleared})
        return
    with progress("texturing") as advance:
        report = texture_model(open_database(), selection, operator=operator, progress=advance, **settings)
    warn_of([f"failed: {failure}" for failure in report.failures], "--json lists them")
    said = {
        f"Textured {counted(report.faces, 'face')} of {counted(report.features, 'feature')}": True,
        f"{report.unseen:,} unseen keep their colour": report.unseen,
        f"{report.imported:,} keep their imported texture": report.imported,
        f"{counted(report.unchanged, 'feature')} up to date": report.unchanged,
        f"{report.draped_area:,.0f} m2 of ground draped": report.draped_area,
    }
    say("; ".join(text for text, wanted in said.items() if wanted) + ".")
    if as_json:
        print_json(report)
    if report.failures:
        raise SystemExit(PARTLY_FAILED)


def _time(context: click.Context, parameter: click.Parameter, text: str | None) -> datetime | None:
    try:
        return None if text is None else datetime.fromisoformat(text.upper())
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a time such as 2024-06-01T10:30+02:00") from None


@click.command()
@click.argument("out", type=click.Path(path_type=Path))
@click.option(
    "--dsm",
    multiple=True,
    type=click.Path(path_type=Path),
    help="Project on this surface model, not on the stored one.",
)
@_image_option
@click.option("--bbox", type=Numbers("WEST,SOUTH,EAST,NORTH"), help="[default: what the images and the model cover]")
@click.option("--resolution", type=float, metavar="METRES", help="The size of a pixel.  [default: the images']")
@click.option("--time", callback=_time, metavar="TIME", help="For shadows: as 2024-06-01T10:30+02:00.")
@click.option("--sun", type=Numbers("AZIMUTH,ELEVATION"), help="For shadows: in degrees, from true north.")
@click.option("--lighten", is_flag=True, help="Make the shadows as bright as the sunlit ground beside them.")
@_balance_option
@click.option("--feather", default=6, show_default=True, metavar="PIXELS", help="Blend this far to each side of seams.")
@click.option("--drape", is_flag=True, help="Also lay it on the terrain, for the viewer and the tiles.")
@queue_option
@json_option
def ortho(out: Path, queue: bool, as_json: bool, **settings: Any) -> None:
    """Write a true orthoimage, as a Cloud-Optimised GeoTIFF.

    Roofs stand over their walls, and the ground that they hide is taken from other images, or has no data. Beside OUT
    go OUT.source.tif, OUT.occlusion.tif and, if the sun's place is known, OUT.shadow.tif.
    """
    from citydb.city.ortho import write_ortho

    if queue:
        from citydb.city.queued_ortho import queue_ortho

        with progress("planning"):
            job, report = queue_ortho(open_database(), out, **settings)
        announce_job(job, as_json, report.notes, report.failures)
        return
    with progress("rectifying") as advance:
        report = write_ortho(open_database(), out, progress=advance, **settings)
    warn_of([f"note: {note}" for note in report.notes], "--json lists them")
    warn_of([f"failed: {failure}" for failure in report.failures], "--json lists them")
    covered = report.seen + report.refilled + report.hidden
    say(
        f"Wrote {out}: {report.columns:,} by {report.rows:,} pixels of {report.resolution:.3g} m from "
        f"{counted(report.images, 'image')}; {report.refilled / covered:.1%} refilled, "
        f"{report.hidden / covered:.1%} hidden in all."
    )
    if as_json:
        print_json(report)
    if report.failures:
        raise SystemExit(PARTLY_FAILED)
