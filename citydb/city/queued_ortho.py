"""An orthoimage made by workers: they leave its blocks in a folder beside it, and the last piece writes the files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from citydb.city.album import Album, choose_photos, stamp_of
from citydb.city.draping import drape_file
from citydb.city.job_folders import new_folder, remove_folder, working_in
from citydb.city.jobs import Task, Work, submit
from citydb.city.ortho import NEIGHBOURHOOD, Layers, Ortho, OrthoReport, Place, blocks_of, planned_ortho, write_files
from citydb.city.rectifier import Rectifier
from citydb.city.scenery import open_model
from citydb.errors import InputError
from citydb.formats.cog import Grid
from citydb.formats.output import replacing
from citydb.imagery.sun import Sun
from citydb.model import Floats, Json
from citydb.store.database import Database, Transaction
from citydb.store.jobs import Piece, Yield
from citydb.store.selection import in_batches

_GAINS = "gains.npz"


def queue_ortho(
    database: Database, out: Path, *, drape: bool = False, operator: str | None = None, **settings: Any
) -> tuple[int, OrthoReport]:
    """As `write_ortho`. Gives the job's number, and the report as far as it is known."""
    with planned_ortho(database, out, **settings) as ortho:
        album, report = ortho.rectifier.album, ortho.report
        plan = {
            "out": str(out.absolute()),
            "dsm": [str(Path(path).absolute()) for path in settings.get("dsm", ())],
            "images": [photo.fid for photo in album.stored],
            "stamp": stamp_of(album.stored),
            "balance": settings.get("balance", True),
            "feather": ortho.rectifier.feather,
            "grid": astuple(ortho.grid),
            "sun": report.sun and [report.sun.azimuth, report.sun.elevation],
            "factors": None if ortho.factors is None else ortho.factors.tolist(),
            "drape": drape,
        }
    pieces = [Piece("ortho.blocks", batch) for batch in in_batches(list(blocks_of(ortho.grid)), NEIGHBOURHOOD**2)]
    pieces.append(Piece("ortho.files", stage=1))
    with new_folder(out.parent) as folder, database.write("ortho", out.name, operator) as tx:
        np.savez(folder / _GAINS, keys=list(album.gains), gains=list(album.gains.values()))
        notes = [*report.notes, *report.failures]
        return submit(tx, "ortho", pieces, plan | {"folder": str(folder)}, notes=notes), report


def discard(tx: Transaction, job: int, plan: Json) -> None:
    remove_folder(plan)


@contextmanager
def _opened(work: Work) -> Iterator[Ortho]:
    """The orthoimage as it was planned. Blocks from other images would not fit together, so those must be the same."""
    plan, project = work.plan, work.database.project
    with work.database.read() as connection, open_model(connection, project, plan["dsm"]) as model:
        wanted = set(plan["images"])
        stored = [photo for photo in choose_photos(connection, project.frame) if photo.fid in wanted]
        if stamp_of(stored) != plan["stamp"]:
            raise InputError("the images have changed since this job was queued; cancel it, and queue it again")
        album, grid = Album(connection, stored, model, balance=_balance(plan)), Grid(*plan["grid"])
        step = grid.step * project.frame.plan_unit
        report = OrthoReport({}, grid.columns, grid.rows, step, grid.box, sun=plan["sun"] and Sun(*plan["sun"]))
        rectifier = Rectifier(album, model.scene(step), project.frame.plan_unit, plan["feather"])
        yield Ortho(grid, rectifier, plan["factors"] and np.array(plan["factors"], np.float32), report)
        report.notes += model.notes


def _balance(plan: Json) -> bool | dict[int, Floats]:
    """The gains that the command found, if it left them."""
    if not (file := Path(plan["folder"]) / _GAINS).exists():
        return bool(plan["balance"])
    found = _read(file)
    return dict(zip(found["keys"].tolist(), found["gains"], strict=True))


def _blocks(work: Work) -> None:
    with working_in(work.plan) as folder, _opened(work) as ortho:
        for place in map(tuple, work.items):
            _, layers = ortho.block(place)
            for name, reason in ortho.rectifier.album.failures.items():
                raise InputError(f"the worker cannot read the image {name}: {reason}")
            with replacing(_path(folder, place)) as draft:
                np.savez_compressed(draft, allow_pickle=False, **layers)
    work.finish(Yield({"blocks": len(work.items)}, ortho.report.notes))


def _files(work: Work) -> None:
    out = Path(work.plan["out"])
    with working_in(work.plan) as folder, _opened(work) as ortho:
        for place in blocks_of(ortho.grid):
            _path(folder, place).stat()  # While the files are being written, any such error would be taken for theirs.
        blocks = ((place, _read(_path(folder, place))) for place in blocks_of(ortho.grid))
        write_files(out, work.database.project.frame, ortho, blocks)
    if work.plan["drape"]:
        drape_file(work.database, out, ortho.rectifier.album.white, work.piece.operator)
    work.finish(Yield({"files": len(ortho.report.files)}))
    remove_folder(work.plan)


def _path(folder: Path, place: Place) -> Path:
    return folder / f"{place[0]:d}_{place[1]:d}.npz"


def _read(path: Path) -> Layers:
    with np.load(path) as layers:
        return dict(layers)


TASKS = {"blocks": Task(_blocks), "files": Task(_files)}
