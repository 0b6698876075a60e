"""citydb surface: the commands that read surfaces."""

import math
import re
import sys
from collections.abc import Sequence
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Any

import click

from .options import bbox_option, json_option, open_database
from .printing import PARTLY_FAILED, counted, print_fields, print_json, print_table, progress, say, warn, warn_of


class Window(click.ParamType):  # type: ignore[type-arg]
    """A window's column and row."""

    name = "COL,ROW"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[int, int]:
        found = re.fullmatch(r"(-?[0-9]{1,12}),\s*(-?[0-9]{1,12})", str(value).strip())
        if found is None:
            self.fail(f"{value!r} is not a column and a row, as citydb surface windows lists them", param, ctx)
        return int(found[1]), int(found[2])


def described(wavelet: str, resolution: Sequence[float]) -> str:
    return f"wavelet {wavelet}, resolution {' by '.join(f'{side:g}' for side in dict.fromkeys(resolution))} m"


@click.command()
@click.argument("name")
@click.argument("file", metavar="CSV", type=click.Path(path_type=Path, allow_dash=True))
@click.option("--crs", metavar="CRS", help="The system of the file's x and y.  [default: the project's]")
@click.option("--columns", metavar="NAMES", help="The columns, in order (point,x,y,z) or as x=east,y=north.")
@click.option("--encoding", metavar="NAME", help="Of a table that is neither UTF-8 nor Windows-1252.")
def sample(name: str, file: Path, **options: Any) -> None:
    """Print x,y,z,sigma for each row of a table of places, in its order; - reads standard input.

    z and its standard deviation are in the project's unit of height, and empty where the surface has no height.
    """
    from citydb.city.surface_queries import Sampling, sample_file

    sampling, header = Sampling(), "x,y,z,sigma\n"
    chunks = sample_file(open_database(), name, Path("/dev/stdin") if str(file) == "-" else file, sampling, **options)
    # A bar would garble rows that are printed or typed on the same terminal.
    with progress("sampling", shown=not sys.stdout.isatty() and str(file) != "-") as advance:
        for chunk in chunks:
            click.echo(header + "".join(_sampled_row(*row) for row in chunk.tolist()), nl=False)
            header = ""
            advance(sampling.places, None)
    click.echo(header, nl=False)
    warn_of([f"note: {note}" for note in sampling.notes], "they are of the same kind")
    warn_of([f"not read: {fault}" for fault in sampling.faults], "each has an empty row")
    if sampling.without_height:
        say(f"{name} has no height at {sampling.without_height:,} of {counted(sampling.places, 'place')}")
    if sampling.faults:
        click.get_current_context().exit(PARTLY_FAILED)


def _sampled_row(x: float, y: float, z: float, sigma: float) -> str:
    if math.isnan(x):
        return ",,,\n"
    return f"{x!r},{y!r},,\n" if math.isnan(z) else f"{x!r},{y!r},{z:.6f},{sigma:.6f}\n"


@click.command()
@click.argument("name")
@click.argument("out", type=click.Path(path_type=Path))
@bbox_option
@click.option("--resolution", type=float, metavar="M", help="The size of a cell in metres.  [default: the surface's]")
@click.option("--residuals/--no-residuals", default=True, help="Whether a picture shows the points' residuals.")
@click.option("--geoid-offset", type=float, metavar="METRES", envvar="CITYDB_GEOID_OFFSET", help="For 3D Tiles.")
@json_option
def export(name: str, out: Path, geoid_offset: float | None, as_json: bool, **options: Any) -> None:
    """Write a surface, or a box of it.

    \b
    The end of OUT's name chooses the format:
      .tif  Cloud-Optimised GeoTIFF with the bands height and sigma   .glb              a mesh
      .png  a shaded picture with the residuals                       DIR/tileset.json  3D Tiles 1.1
    """
    if out.name == "tileset.json":
        if options["bbox"] or options["resolution"] is not None:
            raise click.UsageError("--bbox and --resolution do not apply to 3D Tiles, which hold every level")
        from citydb.city.terrain_tiles import TerrainTiles
        from citydb.city.tiling import Tiles

        with progress("exporting") as advance:
            tiles = TerrainTiles(Tiles(open_database(), geoid_offset)).export(name, out, advance)
        if tiles.warning:
            warn(f"warning: {tiles.warning}")
        say(f"Wrote {name} to {out}: {tiles.written:,} files new, {tiles.kept:,} kept.")
        if as_json:
            print_json(tiles)
        return
    from citydb.city.surface_export import export_surface

    with progress("exporting") as advance:
        report = export_surface(open_database(), name, out, **options, progress=advance)
    warn_of([f"note: {note}" for note in report.notes], "--json lists them")
    level = f", from level {report.level} of its decomposition" if report.level else ""
    say(f"Wrote {name} to {out}: {report.columns:,} by {report.rows:,} cells of {report.resolution:g} m{level}.")
    if as_json:
        print_json(report)


@click.command("list")
@json_option
def listing(as_json: bool) -> None:
    """List the surfaces."""
    from citydb.city.surface_queries import describe

    found = describe(open_database())
    if as_json:
        print_json(found)
    elif not found:
        say("there are no surfaces; make one with: citydb surface fit NAME FILE...")
    else:
        print_table(
            ("name", "wavelet", "resolution", "points", "windows", "blunders", "rmse", "terrain"),
            [
                (s.name, s.wavelet, s.resolution[0], s.points, s.windows, s.blunders, s.rmse, "yes" * s.is_terrain)
                for s in found
            ],
            decimals=3,
        )


@click.command()
@click.argument("name")
@json_option
def show(name: str, as_json: bool) -> None:
    """Show a surface's settings, files and quality, and what cross-validation tried."""
    from citydb.city.surface_queries import describe

    [surface] = describe(open_database(), name)
    if as_json:
        print_json(surface)
        return
    print_fields(asdict(surface) | {"trials": None, "smoothing": f"{surface.smoothing:.3g}"})
    click.echo()
    rows = [(t["wavelet"], t["resolution"][0], t["rmse"], t["typical_error"]) for t in surface.trials]
    print_table(("tried", "resolution", "rmse", "typical error"), rows, decimals=4)


@click.command()
@click.argument("name")
@bbox_option
@json_option
def windows(name: str, bbox: Any, as_json: bool) -> None:
    """List a surface's windows, with their variance factors and residuals in metres."""
    from citydb.city.surface_queries import qualities
    from citydb.store.surface_windows import WindowQuality

    found = qualities(open_database(), name, bbox)
    if as_json:
        print_json(found)
    else:
        print_table([each.name for each in fields(WindowQuality)], map(astuple, found), decimals=3)


@click.command()
@click.argument("name")
@bbox_option
@json_option
def blunders(name: str, bbox: Any, as_json: bool) -> None:
    """Print the points that were down-weighted as x,y,z,residual, the worst first."""
    from citydb.city import surface_queries

    rows, header = surface_queries.blunders(open_database(), name, bbox).round(4).tolist(), ("x", "y", "z", "residual")
    if as_json:
        print_json([dict(zip(header, row, strict=True)) for row in rows])
    else:
        click.echo("\n".join(",".join(map(str, row)) for row in [header, *rows]))


@click.command()
@click.argument("name")
@click.argument("out", metavar="OUT.npz", type=click.Path(path_type=Path))
@click.option("--window", type=Window(), help="The coefficients of this window.")
@bbox_option
def covariance(name: str, out: Path, window: Any, bbox: Any) -> None:
    """Write the coefficients of a window, or of a box in one, with their covariance matrix."""
    from citydb.city.surface_queries import write_covariance

    if window is None and bbox is None:
        raise click.UsageError("give --window or --bbox")
    (col, row), count = write_covariance(open_database(), name, out, window, bbox)
    say(f"Wrote {counted(count, 'coefficient')} of window {col},{row} and their covariance to {out}.")


COMMANDS = (sample, export, listing, show, windows, blunders, covariance)
