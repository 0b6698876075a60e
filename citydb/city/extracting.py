"""Extracting CSG buildings from heights. The long work is done in a scratch folder; one short transaction stores it."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path

import numpy as np
import shapely

from citydb.city.extraction_pieces import (
    MAX_WINDOW_CELLS,
    Findings,
    Job,
    Result,
    model_jobs,
    survey_tile,
    tiles_of,
    whole_buildings,
)
from citydb.city.extraction_results import Coverage, Neighbours, store_results
from citydb.city.height_grid import HeightGrid, Window
from citydb.city.height_intake import grid_heights
from citydb.city.parallel import map_batches
from citydb.city.report import Progress, Report
from citydb.errors import InputError
from citydb.formats.areas import Areas
from citydb.geometry.crs import Reprojection
from citydb.geometry.placement import placement_warnings
from citydb.model import Frame
from citydb.store.database import Database
from citydb.store.measurements import project_extent

BATCH_CELLS = 4000
"""About half a second's work."""
_CELLS_PER_BUILDING = 150
"""What any building costs beyond its cells."""
_STAGES = (0, 10, 25, 95, 100)
"""Per cent of the work that is done before reading, finding, modelling and storing, and at the end."""


def extract_buildings(
    database: Database,
    paths: Sequence[Path],
    *,
    dtm: Sequence[Path] = (),
    footprints: Areas | None = None,
    ignore_classes: bool = False,
    crs: str | None = None,
    operator: str | None = None,
    progress: Progress | None = None,
) -> Report:
    """Find the buildings in surface models and point clouds, and store them in place of those found there before.

    Measured and imported buildings, and trees that were added or changed by hand, stay as they are. `crs` is that of
    the heights and the ground, whatever they say themselves.
    """
    if not paths:
        raise InputError("no heights were given")
    project, report, source = database.project, Report(), source_of(paths)

    def stage(number: int) -> Progress:
        start, share = _STAGES[number], _STAGES[number + 1] - _STAGES[number]
        return lambda done, total: progress(start + share * done // max(total or 1, 1), 100) if progress else None

    with database.read() as connection:
        extent = project_extent(connection)
    try:
        with tempfile.TemporaryDirectory(prefix="citydb-") as scratch, (Path(scratch) / "results").open("w+b") as spool:
            heights = grid_heights(
                paths,
                Path(scratch),
                project.frame,
                dtm=dtm,
                crs=crs,
                ignore_classes=ignore_classes,
                extent=extent,
                progress=stage(0),
            )
            grid, tiles, findings = heights.grid, tiles_of(heights.blocks), []
            report.notes += heights.notes
            survey = partial(survey_tile, grid, reduce(Window.joined, heights.blocks.values()), footprints is None)
            for number, found in enumerate(map_batches(survey, tiles), 1):
                findings += found
                stage(1)(number, len(tiles))
            coverage = Coverage(grid, project.frame, {each.key: each.covered for each in findings}, source)
            batches, refused = plan_models(database, coverage, findings, footprints, report)
            pickle.dump(refused, spool)
            for number, results in enumerate(map_batches(partial(model_jobs, grid, project.frame), batches), 1):
                pickle.dump(results, spool)
                stage(2)(number, len(batches))

            def spooled() -> Iterator[list[Result]]:
                spool.seek(0)
                for number in range(len(batches) + 1):
                    yield pickle.load(spool)
                    stage(3)(number, len(batches))

            with database.write("csg extract", source, operator) as tx:
                store_results(tx, spooled(), coverage, report, by_footprint=footprints is not None)
    except OSError as error:
        raise InputError(f"cannot work in {tempfile.gettempdir()}: {error.strerror or error}; set TMPDIR") from error
    return report


def source_of(paths: Sequence[Path]) -> str:
    """The files' names, as the history has them."""
    source = ", ".join(path.name for path in paths).encode(errors="backslashreplace").decode()
    return source if len(source) <= 200 else f"{source[:150]}... ({len(paths):,} files)"


def plan_models(
    database: Database, coverage: Coverage, findings: Sequence[Findings], footprints: Areas | None, report: Report
) -> tuple[list[list[Job]], list[Result]]:
    """The buildings to model, in batches, and the footprints that cannot be."""
    if footprints is None:
        with database.read() as connection:
            neighbours = Neighbours(connection, database.project, coverage, by_footprint=False)
        jobs, cut = whole_buildings(findings, coverage.grid.cell)
        if cut:
            report.notes.append(f"{cut:,} groups of roofs are too large for one building, and are cut in squares")
        jobs, refused = [replace(job, kept=neighbours.kept_in(job.window)) for job in jobs], list[Result]()
    else:
        jobs, refused = _footprint_jobs(footprints, coverage.grid, coverage.frame, coverage, report)
    if not jobs and not refused:
        report.notes.append(f"no building was found in {coverage.source}")
    return list(_batches(jobs)), refused


def _footprint_jobs(
    footprints: Areas, grid: HeightGrid, frame: Frame, coverage: Coverage, report: Report
) -> tuple[list[Job], list[Result]]:
    """A job for each footprint that has heights, and the failures of the others."""
    report.notes += footprints.notes
    report.faults += footprints.faults
    to_project = Reprojection(footprints.crs or frame.crs, frame.crs)
    polygons = shapely.transform(
        np.array(footprints.polygons), lambda xy: to_project(np.pad(xy, ((0, 0), (0, 1))))[:, :2]
    )
    jobs, refused, outside = [], [], []
    for name, polygon in zip(footprints.names, polygons, strict=True):
        if not (np.abs(polygon.bounds) < 1e8).all():
            report.faults.append(f"{footprints.source}: the footprint {name or ''} has no place in {frame.name}")
            continue
        metres = shapely.simplify(shapely.transform(polygon, lambda xy: xy * frame.plan_unit), 0.002)
        window = grid.window_over(metres.bounds)
        if window.rows * window.columns > MAX_WINDOW_CELLS:
            size = f"{window.columns * grid.cell:,.0f} by {window.rows * grid.cell:,.0f} m"
            refused.append(Result(name, polygon, failure=f"its footprint spans {size}, too much for one building"))
        elif not coverage.share_of(polygon):
            outside.append(Result(name, polygon, failure="there are no heights within its footprint"))
        else:
            jobs.append(Job(window, footprint=metres.wkb_hex, id=name, cells=round(metres.area / grid.cell**2)))
    if not jobs:
        corners = shapely.get_coordinates(np.array(footprints.polygons))
        hints = [*placement_warnings(corners, to_project.source.crs, frame), "check the coordinate systems of both"]
        raise InputError(f"no footprint of {footprints.source} lies on the heights: {hints[0]}")
    if len(outside) > len(jobs):
        # A whole city's footprints with one sheet of heights: the others are not meant.
        report.notes.append(
            f"{footprints.source}: {len(outside):,} footprints lie beyond the heights, and are passed over"
        )
        outside = []
    # Those without a name come last, as they may inherit only the ids that no other footprint has.
    return sorted(jobs, key=lambda job: (job.id is None, job.window)), refused + outside


def _batches(jobs: Iterable[Job]) -> Iterator[list[Job]]:
    batch, cells = list[Job](), 0
    for job in jobs:
        batch.append(job)
        cells += job.cells + _CELLS_PER_BUILDING
        if cells >= BATCH_CELLS:
            yield batch
            batch, cells = [], 0
    if batch:
        yield batch
