"""citydb surface: the commands that change surfaces. Those that read them are in surface_reading."""

import re
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import surface_reading
from .jobs import announce_job
from .options import Numbers, bbox_option, json_option, open_database, operator_option, queue_option
from .printing import PARTLY_FAILED, counted, print_json, progress, say, warn_of
from .surface_reading import Window, described

if TYPE_CHECKING:
    from citydb.city.surface_change import SurfaceReport

_FILE = click.Path(path_type=Path)
_Command = Callable[..., Any]


def _classes(context: click.Context, parameter: click.Parameter, text: str | None) -> frozenset[int] | None:
    words = [] if text is None else re.split(r"[,\s]+", text.strip())
    if not all(re.fullmatch("[0-9]{1,3}", word) and int(word) < 256 for word in words):
        raise click.BadParameter(f"{text!r} is not a list of class numbers from 0 to 255, such as 2,6")
    return frozenset(map(int, words)) or None


def _resolution(context: click.Context, parameter: click.Parameter, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    if re.fullmatch(r"\d+,\d+", text):
        raise click.BadParameter(f"{text!r} could be one number or two: write {text.replace(',', '.')} or DXxDY")
    sides = re.split("[x,]", text.lower())
    dx, dy = Numbers("DX,DY").convert(sides * 2 if len(sides) == 1 else sides, parameter, context)
    return dx, dy


def _all_of(*options: Callable[[_Command], _Command]) -> Callable[[_Command], _Command]:
    def decorate(function: _Command) -> _Command:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


_input_options = _all_of(
    click.option("--classes", metavar="2,6", callback=_classes, help="Of a point cloud.  [default: all but noise]"),
    click.option("--sigma", type=float, metavar="METRES", help="Of heights that state none.  [default: 0.08]"),
    click.option("--footprints", multiple=True, type=_FILE, help="Polygons at whose rims the surface may step."),
    click.option("--break-lines", multiple=True, type=_FILE, help="2D lines to step at, or 3D lines to bend along."),
    click.option("--conditions", multiple=True, type=_FILE, help="Features of one height, plane or line."),
    click.option("--crs", metavar="CRS", help="The files' coordinate system, if they name none or a wrong one."),
    click.option("--columns", metavar="NAMES", help="The columns of a table, in order (point,x,y,z) or as z=alt."),
    click.option("--encoding", metavar="NAME", help="Of a table that is neither UTF-8 nor Windows-1252."),
)
_model_options = _all_of(
    click.option(
        "--wavelet",
        metavar="W",
        help="haar; the B-splines linear, quadratic, cubic; db2 to db10; sym2 to sym10; coif1 to coif3.",
    ),
    click.option("--resolution", metavar="M", callback=_resolution, help="The size of a cell in metres, or DXxDY."),
    click.option("--smoothing", type=float, metavar="WEIGHT", help="Of the bridging equations; a point has 1."),
    click.option("--gap", type=float, metavar="METRES", help="The widest gap to bridge.  [default: 60, if not sparse]"),
    click.option("--keep-blunders", is_flag=True, help="Trust every point, however far off."),
)


@click.group("surface")
def command() -> None:
    """Wavelet surfaces: terrain and surface models, with their accuracy."""


@command.command()
@click.argument("name")
@click.argument("files", nargs=-1, required=True, type=_FILE)
@_model_options
@_input_options
@click.option("--terrain", is_flag=True, help="Make it the project's terrain, on which walls end.")
@queue_option
@operator_option
@json_option
def fit(name: str, terrain: bool, queue: bool, operator: str | None, as_json: bool, **options: Any) -> None:
    """Fit a surface to point tables, LAS or LAZ, or GeoTIFF. It replaces any of that NAME.

    The wavelet, resolution and smoothing that you do not give are chosen by cross-validation.
    """
    from citydb.city.surface_intake import Inputs
    from citydb.city.surfaces import fit_surface

    wishes = _wishes(options)
    if queue:
        from citydb.city.queued_surfaces import queue_fit

        with progress("storing") as advance:
            job, report = queue_fit(
                open_database(), name, Inputs(**options), wishes, terrain=terrain, operator=operator, progress=advance
            )
        announce_job(job, as_json, report.notes, report.faults)
        return
    with progress("fitting") as advance:
        report = fit_surface(
            open_database(), name, Inputs(**options), wishes, terrain=terrain, operator=operator, progress=advance
        )
    _finish(report, as_json, chosen=not (wishes.wavelet and wishes.step))


@command.command()
@click.argument("name")
@click.argument("files", nargs=-1, type=_FILE)
@_input_options
@operator_option
@json_option
def add(name: str, operator: str | None, as_json: bool, **options: Any) -> None:
    """Add points, footprints, break lines or conditions, and refit the windows that they touch."""
    from citydb.city.surface_intake import Inputs
    from citydb.city.surfaces import add_to_surface

    if not any(options[each] for each in ("files", "footprints", "break_lines", "conditions")):
        raise click.UsageError("give FILES of points, --footprints, --break-lines or --conditions")
    with progress("fitting") as advance:
        report = add_to_surface(open_database(), name, Inputs(**options), operator=operator, progress=advance)
    _finish(report, as_json)


@command.command()
@click.argument("name")
@bbox_option
@click.option("--source", "sources", multiple=True, metavar="FILE", help="Only what came from the file of this name.")
@operator_option
@json_option
def remove(name: str, bbox: Any, sources: tuple[str, ...], operator: str | None, as_json: bool) -> None:
    """Remove points from a surface, and refit the windows that they touched."""
    from citydb.city.surfaces import remove_from_surface

    if bbox is None and not sources:
        raise click.UsageError("give --bbox or --source; to delete all of it, run: citydb surface delete NAME")
    names = [Path(source).name for source in sources]
    with progress("fitting") as advance:
        report = remove_from_surface(
            open_database(), name, bbox=bbox, sources=names, operator=operator, progress=advance
        )
    _finish(report, as_json)


@command.command()
@click.argument("name")
@_model_options
@click.option("--window", "windows", multiple=True, type=Window(), help="Only this window, with another --wavelet.")
@bbox_option
@operator_option
@json_option
def refit(name: str, windows: Any, bbox: Any, operator: str | None, as_json: bool, **options: Any) -> None:
    """Fit a surface again from its stored points, or some of its windows with another wavelet.

    Without options, everything is chosen anew by cross-validation.
    """
    from citydb.city.surfaces import change_wavelet, refit_surface

    wishes, database = _wishes(options), open_database()
    with progress("fitting") as advance:
        if not windows and bbox is None:
            report = refit_surface(database, name, wishes, operator=operator, progress=advance)
        elif wishes.wavelet and wishes == type(wishes)(wishes.wavelet):
            where = {"windows": windows, "bbox": bbox}
            report = change_wavelet(database, name, wishes.wavelet, **where, operator=operator, progress=advance)
        else:
            raise click.UsageError("--window and --bbox go with --wavelet alone: all windows share the other settings")
    _finish(report, as_json, chosen=not (wishes.wavelet or wishes.step))


@command.command()
@click.argument("name", required=False)
@click.option("--none", is_flag=True, help="Have no terrain: walls go back to the ground points.")
@operator_option
@json_option
def terrain(name: str | None, none: bool, operator: str | None, as_json: bool) -> None:
    """Make a surface the project's terrain. Walls without a ground point of their own end on it."""
    from citydb.city.surfaces import set_terrain

    if none == (name is not None):
        raise click.UsageError("give the NAME of a surface, or --none")
    with progress("re-grounding") as advance:
        report = set_terrain(open_database(), name, operator=operator, progress=advance)
    _finish(report, as_json, f"{name} is the terrain" if name else "the project has no terrain")


@command.command()
@click.argument("name")
@operator_option
@json_option
def delete(name: str, operator: str | None, as_json: bool) -> None:
    """Delete a surface, with its points."""
    from citydb.city.surfaces import delete_surface

    with progress("deleting") as advance:
        report = delete_surface(open_database(), name, operator=operator, progress=advance)
    _finish(report, as_json, f"{name} is deleted")


for _each in surface_reading.COMMANDS:
    command.add_command(_each)


def _wishes(options: dict[str, Any]) -> Any:
    from citydb.surface.choice import Wishes

    return Wishes(*(options.pop(name) for name in ("wavelet", "resolution", "smoothing", "gap", "keep_blunders")))


def _finish(report: "SurfaceReport", as_json: bool, done: str = "", chosen: bool = False) -> None:
    buildings = report.buildings
    warn_of([f"note: {note}" for note in report.notes], "--json lists them")
    warn_of([f"not read: {fault}" for fault in report.faults], "--json lists them")
    troubled = [f"unit {unit.id}: {unit.status}: {unit.reason}" for unit in buildings.units if unit.status != "ok"]
    warn_of(troubled, "citydb review lists them")
    said = [done] if done else []
    if surface := report.surface:
        best = surface.trials[0] if surface.trials else None
        how = ", chosen by cross-validation" if chosen else ""
        say(f"{surface.name}: {described(surface.wavelet, surface.resolution)}{how}")
        if best:
            errors = f"RMSE {best['rmse']:.3f} m, typical error {best['typical_error']:.3f} m"
            say(f"at {counted(best['points'], 'point')} left out in turn: {errors}")
        if surface.blunders:
            say(f"{counted(surface.blunders, 'blunder')} down-weighted; see citydb surface blunders {surface.name}")
        factor = "" if surface.variance_factor is None else f", variance factor {surface.variance_factor:.2f}"
        said += [f"{counted(surface.points, 'point')} in {counted(surface.windows, 'window')}{factor}"]
        said += ["replaced the surface of that name"] * report.replaced + ["it is the terrain"] * surface.is_terrain
    elif not done and report.revision is not None:
        said += [f"{counted(report.points_added, 'point')} added"] * bool(report.points_added)
        said += [f"{counted(report.points_removed, 'point')} removed"] * bool(report.points_removed)
        said += [f"{counted(report.windows, 'window')} refitted"]
    said += [f"{counted(len(buildings.units), 'unit')} re-grounded"] * bool(buildings.units)
    say("; ".join([*said, "nothing changed" if report.revision is None else f"revision {report.revision}"]))
    if as_json:
        print_json(asdict(report))
    if report.faults or not buildings.complete:
        click.get_current_context().exit(PARTLY_FAILED)
