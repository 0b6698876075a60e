"""Reading any measurement file: the one entry point, which chooses the reader by the file's content."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from citydb.errors import InputError, LimitError
from citydb.formats.cells import shown
from citydb.formats.columns import ColumnChoice
from citydb.formats.grouping import MAX_ROWS, SurveyDraft
from citydb.formats.kinds import Kind, inspected
from citydb.formats.layers import VectorLayer, choose_layers
from citydb.formats.measurement_table import NoTableError, RowJudge, read_table
from citydb.formats.tables import text_table
from citydb.formats.text import open_text
from citydb.survey import Survey


def read_survey(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    columns: str | Sequence[str] | None = None,
    layers: Sequence[str] = (),
    encoding: str | None = None,
) -> Survey:
    """Read a table, a workbook, a GIS file or a drawing.

    `name` is what messages call the file. `columns` names the columns of a list without a header, in order
    (`point,n,e,z,code`), or the columns or fields that play some roles (`unit=roof_no`). `layers` chooses among the
    layers or sheets. A bad row faults its unit and the rest is read; a file with nothing usable is an InputError.
    """
    name = os.fsencode(name or Path(path).name or path).decode(errors="replace")
    choice = ColumnChoice.parse(columns)
    with inspected(Path(path), name) as (plain, kind):
        if kind is Kind.TEXT:
            return _read_text(plain, name, choice, encoding)
        if kind is Kind.WORKBOOK:
            return _read_workbook(plain, name, choice, layers)
        if kind is Kind.DXF:
            from citydb.formats.dxf_lines import read_dxf

            return read_dxf(plain, layers, name=name)
        from citydb.formats.geojson import count_edges
        from citydb.formats.polylines import check_segments
        from citydb.formats.vectors import read_layers

        if kind is Kind.JSON:
            check_segments(count_edges(plain), name)
        return _read_vectors(read_layers(plain, name=name, layers=layers, encoding=encoding), name, choice)


def _read_text(path: Path, name: str, choice: ColumnChoice, encoding: str | None) -> Survey:
    text = open_text(path, name, encoding)
    if text.count_lines() > MAX_ROWS + 1:  # with the header
        raise LimitError(f"{name} has more than {MAX_ROWS:,} rows; split it")
    draft = SurveyDraft(name)
    draft.notes.add(*text.notes)
    lengths = read_table(text_table(text, RowJudge(choice)), choice, draft)
    return replace(draft.survey(), metres_per_unit=lengths)


def _read_workbook(path: Path, name: str, choice: ColumnChoice, wanted: Sequence[str]) -> Survey:
    from citydb.formats.workbooks import open_workbook

    draft = SurveyDraft(name)
    lengths, refusals = set(), []
    with open_workbook(path, name) as sheets:
        for title in choose_layers(sheets, wanted, name, "sheet"):
            table, visible = sheets[title]
            if not visible and not wanted:
                draft.notes.add(f"{table.name} is hidden, and is passed over")
                continue
            try:
                lengths.add(read_table(table, choice, draft))
            except NoTableError as error:
                refusals.append(error)
                if error.partly:
                    draft.faults.add(str(error))
                elif next(table.rows(), None):
                    draft.notes.add(f"{table.name} has no table of measurements, and is passed over")
    if not lengths:
        raise max(refusals, key=lambda error: error.partly, default=InputError(f"{name} has no visible sheet"))
    if len(lengths) > 1:
        raise InputError(f"{name}: its sheets state different units of length; add them one by one with --layer")
    return replace(draft.survey(), metres_per_unit=lengths.pop())


def _read_vectors(layers: Sequence[VectorLayer], name: str, choice: ColumnChoice) -> Survey:
    from citydb.formats.vector_points import read_points, split_layer

    crs = _common_crs(layers, name)
    draft = SurveyDraft(name)
    edges = []
    for layer in layers:
        points, others = split_layer(layer)
        draft.notes.add(*layer.notes)
        if len(others.geometries):
            edges.append(others)
        if not len(points.geometries):
            draft.faults.add(*layer.faults)
            continue
        try:
            read_points(points, f"{name} layer {shown(layer.name)}" if len(layers) > 1 else name, choice, draft)
        except LimitError:
            raise
        except InputError as error:
            draft.faults.add(str(error))
    lines = None
    if edges:
        from citydb.formats.vector_lines import read_lines

        try:
            found = read_lines(edges, name)
            lines = found.lines
            draft.notes.add(*found.notes)
            draft.faults.add(*found.faults)
        except LimitError:
            raise
        except InputError as error:
            draft.faults.add(str(error))
    return replace(draft.survey(lines), crs=crs)


def _common_crs(layers: Iterable[VectorLayer], name: str) -> str | None:
    named = {layer.crs: layer.name for layer in layers if layer.crs and len(layer.geometries)}
    if len(named) > 1:
        first, second = map(shown, list(named.values())[:2])
        raise InputError(f"{name}: layers {first} and {second} differ in CRS; add them one by one with --layer")
    return next(iter(named), None)
