"""Extracting CSG buildings in workers, in four stages: survey the tiles, plan the buildings, model them, store all.

The command grids the heights into a folder that the workers share, so they need not see the files themselves.
"""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import astuple, fields
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import shapely

from citydb.city.extracting import plan_models, source_of
from citydb.city.extraction_pieces import Findings, Job, Result, model_jobs, survey_tile, tiles_of
from citydb.city.extraction_results import Coverage, store_results
from citydb.city.height_grid import HeightGrid, Window
from citydb.city.height_intake import grid_heights
from citydb.city.job_folders import new_folder, remove_folder, working_in
from citydb.city.jobs import Task, Work, submit
from citydb.city.report import Progress, Report
from citydb.csg.extraction.modelling import Model
from citydb.csg.notation import parse_tree, tree_as_json
from citydb.formats.areas import Areas
from citydb.model import Face, Json, Shape
from citydb.store import jobs
from citydb.store.database import Connection, Database, Transaction
from citydb.store.jobs import Piece, Yield
from citydb.store.measurements import project_extent
from citydb.store.units import as_tuples

_FOOTPRINTS = "footprints.json"


def queue_extraction(
    database: Database,
    paths: Sequence[Path],
    *,
    scratch: Path | None = None,
    footprints: Areas | None = None,
    operator: str | None = None,
    progress: Progress | None = None,
    **reading: Any,
) -> Report:
    """As `extract_buildings`. The job's folder is made in `scratch`, by default among the temporary files."""
    with database.read() as connection:
        extent = project_extent(connection)
    with new_folder(scratch or Path(tempfile.gettempdir())) as folder:
        told = progress or (lambda done, total: None)
        heights = grid_heights(paths, folder, database.project.frame, extent=extent, progress=told, **reading)
        if footprints:
            given = {field.name: getattr(footprints, field.name) for field in fields(footprints)}
            given["polygons"] = [polygon.wkb_hex for polygon in footprints.polygons]
            (folder / _FOOTPRINTS).write_bytes(orjson.dumps(given))
        plan = {"folder": str(folder), "grid": astuple(heights.grid)[1:], "by_footprint": footprints is not None}
        plan["extent"] = tuple(reduce(Window.joined, heights.blocks.values()))
        pieces = [Piece("csg.survey", [tuple(window) for window in tile]) for tile in tiles_of(heights.blocks)]
        pieces += [Piece("csg.plan", stage=1), Piece("csg.store", stage=3)]
        with database.write("csg extract", source_of(paths), operator) as tx:
            return Report(notes=list(heights.notes), job=submit(tx, "csg", pieces, plan, notes=heights.notes))


def discard(tx: Transaction, job: int, plan: Json) -> None:
    remove_folder(plan)


def _survey(work: Work) -> None:
    with working_in(work.plan):
        tile = [Window(*window) for window in work.items]
        found = survey_tile(_grid(work), Window(*work.plan["extent"]), not work.plan["by_footprint"], tile)
    packed = [[f.key, list(map(_values, f.parts)), f.borders.tolist(), f.covered.astype(int).tolist()] for f in found]
    work.finish(Yield(result=packed))


def _plan(work: Work) -> None:
    report, footprints = Report(), None
    with working_in(work.plan) as folder, work.database.read() as connection:
        findings = list(_findings(connection, work))
        if work.plan["by_footprint"]:
            given = orjson.loads((folder / _FOOTPRINTS).read_bytes())
            given = {name: as_tuples(value) for name, value in given.items()}
            given["polygons"] = tuple(shapely.from_wkb(given["polygons"]))
            footprints = Areas(**given)
    with working_in(work.plan):
        batches, refused = plan_models(work.database, _coverage(work, findings), findings, footprints, report)
    more = [Piece("csg.model", list(map(_values, batch)), 2) for batch in batches]
    work.finish(Yield({"unread": len(report.faults)}, [*report.notes, *report.faults], _packed(refused), more))


def _model(work: Work) -> None:
    with working_in(work.plan):
        results = model_jobs(_grid(work), work.database.project.frame, map(_job, work.items))
    work.finish(Yield(result=_packed(results)))


def _store(work: Work) -> None:
    report = Report()
    with working_in(work.plan), work.writing() as (tx, left):
        coverage = _coverage(work, list(_findings(tx.connection, work)))
        texts = (
            text for task in ("csg.plan", "csg.model") for text in jobs.results(tx.connection, work.piece.job, task)
        )
        store_results(tx, map(_unpacked, texts), coverage, report, by_footprint=work.plan["by_footprint"])
        left.counts, left.notes = {**report.counts, "unchanged": len(report.unchanged)}, report.notes
    remove_folder(work.plan)


def _grid(work: Work) -> HeightGrid:
    return HeightGrid(work.plan["folder"], *as_tuples(work.plan["grid"]))


def _coverage(work: Work, findings: Sequence[Findings]) -> Coverage:
    squares = {each.key: each.covered for each in findings}
    return Coverage(_grid(work), work.database.project.frame, squares, work.piece.summary)


def _findings(connection: Connection, work: Work) -> Iterator[Findings]:
    for tile in jobs.results(connection, work.piece.job, "csg.survey"):
        for key, parts, borders, covered in tile:
            yield Findings(tuple(key), list(map(_job, parts)), np.array(borders), np.array(covered, bool))


def _values(job: Job) -> list[Any]:
    window, *rest = astuple(job)
    return [tuple(window), *rest]


def _job(values: list[Any]) -> Job:
    return Job(Window(*values[0]), *as_tuples(values[1:]))


def _packed(results: Sequence[Result]) -> str:
    """As JSON in a string, of which the database keeps the order of members and the sign of zero."""
    rows = []
    for result in results:
        packed = None
        if model := result.model:
            shape = model.shape
            solid = [shape.type, shape.lod, shape.points.tolist(), list(map(tuple, shape.faces)), shape.surfaces]
            packed = [tree_as_json(model.tree), solid, model.rmse, model.doubt]
        rows.append([result.id, result.outline.wkb_hex, packed, result.failure])
    return orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def _unpacked(text: str) -> list[Result]:
    results = []
    for id_, outline, packed, failure in orjson.loads(text):
        model = None
        if packed:
            tree, (type_, lod, points, faces, surfaces), rmse, doubt = packed
            solid = Shape(
                type_, lod, np.array(points), tuple(Face(*f) for f in as_tuples(faces)), surfaces=tuple(surfaces)
            )
            model = Model(parse_tree(tree), solid, rmse, doubt)
        results.append(Result(id_, shapely.from_wkb(outline), model, failure))
    return results


TASKS = {"survey": Task(_survey), "plan": Task(_plan), "model": Task(_model, divisible=True), "store": Task(_store)}
