"""Any file of heights as a stream of points: a point cloud, a raster, a table or a GIS layer of 3D points."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import shapely

from citydb.errors import InputError, LimitError
from citydb.formats.cells import shown
from citydb.formats.columns import POINT_AXES, ColumnChoice
from citydb.formats.kinds import MAX_FILE_BYTES, Kind, inspected
from citydb.formats.point_clouds import is_point_cloud, open_cloud
from citydb.formats.point_tables import PointTable, split_text
from citydb.formats.text import open_text
from citydb.model import Floats
from citydb.surface.model import CONDITIONS

MAX_CONDITION_POINTS = 1_000_000
_NOT_POINTS = "lines and polygons go with --break-lines and --footprints"
_CONDITION = re.compile(rf"({'|'.join(CONDITIONS)})\s*[:=]\s*(\S+)", re.IGNORECASE)


@dataclass(slots=True)
class HeightFile:
    """An open file, in its own coordinates. `notes`, `faults` and `conditions` are whole once `chunks` is used up."""

    name: str
    chunks: Iterator[Floats] = field(default_factory=lambda: iter(()))
    """(n, 4): x, y, z, and the standard deviation of z in metres or NaN."""
    crs: str | None = None
    metres_per_unit: tuple[float | None, float | None] = (None, None)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    conditions: dict[tuple[str, str], list[list[float]]] = field(default_factory=lambda: defaultdict(list))
    """By the kind and the name of a condition, x, y and z of its points."""


@contextmanager
def open_heights(
    path: Path, classes: Collection[int] | None = None, columns: str | None = None, encoding: str | None = None
) -> Iterator[HeightFile]:
    """The file, by its content. `classes` chooses among the points of a cloud, or of a table with a `class` column."""
    file = HeightFile(name_of(path))
    if is_point_cloud(path):
        cloud = open_cloud(path)
        file.crs, file.metres_per_unit = cloud.crs, (None, cloud.height_unit)
        file.chunks = (_without_sigma(chunk.points) for chunk in cloud.chunks(classes))
        yield file
        return
    if path.is_file():
        from citydb.formats.rasters import is_raster, open_rasters

        if is_raster(path):
            with open_rasters([path]) as mosaic:
                file.crs, file.notes, file.chunks = mosaic.crs, mosaic.notes, map(_without_sigma, mosaic.points())
                if classes is not None:
                    file.notes.append(f"{file.name} is a raster and has no classes, so all its cells are used")
                yield file
            return
    with open_table(path, POINT_AXES, columns, encoding, file) as table:
        if table is not None:
            file.chunks = _table_points(table, classes, file)
        elif classes is not None:
            file.notes.append(f"{file.name} is a GIS file, whose classes are not read, so all its points are used")
        yield file


@contextmanager
def open_table(
    path: Path, axes: Sequence[str], columns: str | None, encoding: str | None, file: HeightFile
) -> Iterator[PointTable | None]:
    """A text or a workbook's first sheet of points. Of a GIS file there is none: its points become `file.chunks`."""
    choice, name = ColumnChoice.parse(columns), file.name
    with ExitStack() as stack:
        # Text is read as a stream, so the limit on the size of other files is none for it.
        endless = path.is_file() and path.stat().st_size > MAX_FILE_BYTES
        plain, kind = (path, Kind.TEXT) if endless else stack.enter_context(inspected(path, name))
        if kind is Kind.TEXT:
            text = open_text(plain, name, encoding)
            table = PointTable(split_text(text, choice), choice, axes)
        elif kind is Kind.WORKBOOK:
            from citydb.formats.workbooks import open_workbook

            found, refusals = [], []
            for sheet in (
                sheet for sheet, visible in stack.enter_context(open_workbook(plain, name)).values() if visible
            ):
                try:
                    found.append(PointTable(sheet, choice, axes))
                except InputError as error:
                    refusals.append(error)
            if len(found) != 1:
                several = InputError(f"{name} has points on {len(found)} sheets; save each as a file of its own")
                raise refusals[0] if refusals and not found else several
            [table] = found
        else:
            _read_layers(plain, encoding, "z" in axes, file)
            yield None
            return
        file.metres_per_unit = table.metres_per_unit
        yield table


def name_of(path: Path) -> str:
    """What messages and the database call a file."""
    return os.fsencode(path.name or path).decode(errors="replace")


def _without_sigma(points: Floats) -> Floats:
    return np.column_stack([points, np.full(len(points), np.nan)])


def _table_points(table: PointTable, classes: Collection[int] | None, file: HeightFile) -> Iterator[Floats]:
    if classes is not None and table.class_column is None:
        file.notes.append(f"{file.name} has no column of classes, so all its points are used")
    wanted, held = {str(number) for number in classes or ()}, 0
    for rows in table.chunks():
        kept = np.isfinite(rows.values[:, 0])
        if wanted and rows.classes:
            kept &= [re.sub(r"[.,]0*$", "", name) in wanted for name in rows.classes]
        for place in (place for place, text in enumerate(rows.conditions) if text and kept[place]):
            for part in filter(None, map(str.strip, re.split(r"[+;,|]|\s+(?=\w+\s*[:=])", rows.conditions[place]))):
                if match := _CONDITION.fullmatch(part):
                    file.conditions[match[1].lower(), match[2]].append(rows.values[place, :3].tolist())
                    held += 1
                else:
                    table.faults.add(
                        f"{table.place_of(rows.numbers[place])}: the condition {shown(part)} is not of the form"
                        " height:NAME, plane:NAME or line:NAME; the point is used without it"
                    )
        if held > MAX_CONDITION_POINTS:
            raise LimitError(f"{file.name} has more than {MAX_CONDITION_POINTS:,} points with conditions; split it")
        yield rows.values[kept]
    file.notes += table.notes.all(file.name)
    file.faults += table.faults.all(file.name)


def _read_layers(path: Path, encoding: str | None, with_heights: bool, file: HeightFile) -> None:
    from citydb.formats.vectors import read_layers

    layers = read_layers(path, name=file.name, encoding=encoding)
    others = sum(int((shapely.get_dimensions(layer.geometries) > 0).sum()) for layer in layers)
    layers = [layer for layer in layers if (shapely.get_dimensions(layer.geometries) == 0).any()]
    if len({layer.crs for layer in layers}) != 1:
        cause = "has point layers in different coordinate systems" if layers else "holds no points"
        raise InputError(f"{file.name} {cause}; {_NOT_POINTS}")
    if others:
        file.notes.append(f"{file.name}: {others:,} feature(s) are no points, and are passed over; {_NOT_POINTS}")
    shapes = np.concatenate([layer.geometries for layer in layers])
    points = shapely.get_coordinates(shapes[shapely.get_dimensions(shapes) == 0], include_z=True)
    if with_heights and (flat := int(np.isnan(points[:, 2]).sum())):
        file.faults.append(f"{file.name}: {flat:,} point(s) have no height")
        points = points[~np.isnan(points[:, 2])]
    file.crs, file.chunks = layers[0].crs, iter([_without_sigma(points)])
    file.notes += [note for layer in layers for note in layer.notes]
    file.faults += [fault for layer in layers for fault in layer.faults]
