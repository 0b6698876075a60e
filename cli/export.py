"""citydb export."""

from pathlib import Path

import click

from .options import bbox_option, geoid_option, json_option, open_database, where_option
from .printing import counted, print_json, progress, say, warn


@click.command()
@click.argument("out", type=click.Path(path_type=Path))
@bbox_option
@where_option
@click.option("--lod", metavar="LEVEL", help="Only this level of detail. 2 takes the best of 2.0 to 2.3.")
@click.option("--crs", metavar="CRS", help="The coordinate system of the file.  [default: the project's]")
@geoid_option
@click.option(
    "--overwrite/--no-overwrite", default=True, help="Whether an existing OUT is replaced, as is the default."
)
@json_option
def command(
    out: Path,
    bbox: tuple[float, float, float, float] | None,
    where: str | None,
    lod: str | None,
    crs: str | None,
    geoid_offset: float | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Write the model to a file.

    \b
    The end of OUT's name chooses the format:
      .city.json   CityJSON 2.0     .glb   glTF binary    .gpkg             GeoPackage
      .city.jsonl  CityJSONSeq      .obj   Wavefront OBJ  DIR/tileset.json  3D Tiles 1.1
      .gml         CityGML 2.0      .dxf   DXF
    """
    from citydb.errors import OutputError
    from citydb.store.selection import Selection

    if not overwrite and out.exists():
        raise OutputError(f"{out} exists, and --no-overwrite was given")
    selection = Selection(bbox, where) if bbox or where else None
    if out.name == "tileset.json":
        if lod or crs:
            raise click.UsageError("--lod and --crs do not apply to 3D Tiles, which have their own levels and system")
        from citydb.city.tile_export import export_tiles

        with progress("building tiles") as advance:
            tiles = export_tiles(open_database(), out, selection, geoid_offset, advance)
        if tiles.warning:
            warn(f"warning: {tiles.warning}")
        say(f"Wrote {counted(tiles.features, 'feature')} to {out}: {tiles.written:,} files new, {tiles.kept:,} kept.")
        if as_json:
            print_json(tiles)
        return
    from citydb.city.exporting import export_model

    with progress("exporting") as advance:
        report = export_model(open_database(), out, selection, lod=lod, crs=crs, progress=advance)
    for warning in report.warnings:
        warn(f"warning: {warning}")
    images = f" and {counted(report.images, 'image')}" if report.images else ""
    say(f"Wrote {counted(report.features, 'feature')}{images} to {out} ({report.format}).")
    if as_json:
        print_json(report)
