"""Roof lines and coded points from a DXF drawing, as stereo plotters and CAD programs write them.

Layers are the codes. Entities are numbered from 1, in the order of the model space.
"""

import logging
import re
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

import numpy as np
from ezdxf import recover, units
from ezdxf.document import Drawing
from ezdxf.filemanagement import read, readfile
from ezdxf.lldxf.const import DXFError
from ezdxf.lldxf.encoding import decode_dxf_unicode
from ezdxf.path import make_path

from citydb.errors import InputError, LimitError
from citydb.formats.cells import MAX_COORDINATE, shown
from citydb.formats.columns import point_code
from citydb.formats.drawn_units import DrawnUnits
from citydb.formats.grouping import SurveyDraft
from citydb.formats.layers import choose_layers
from citydb.formats.polylines import Polylines, check_segments
from citydb.formats.text import marked_encoding
from citydb.model import Floats
from citydb.survey import BOUNDARY, GROUND, INTERIOR, Survey

MAX_DXF_BYTES = 256 << 20
MAX_NESTING = 8
MAX_BLOCK_ENTITIES = 1_000_000
"""Of the entities that block references may add to a drawing."""

CHORD_M = 0.02
"""The furthest that the chords of an arc lie from it."""

_READ = frozenset({"POINT", "LINE", "POLYLINE", "LWPOLYLINE", "ARC", "CIRCLE", "3DFACE"})
_MOST_CHORDS = 256
_DAMAGE = (DXFError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError, StopIteration, struct.error)
_METRES = {
    1: 0.0254,
    2: 0.3048,
    3: 1609.344,
    4: 0.001,
    5: 0.01,
    6: 1.0,
    7: 1000.0,
    10: 0.9144,
    14: 0.1,
    21: 1200 / 3937,
}
"""By the value of $INSUNITS. 0 is a drawing without a unit."""

logging.getLogger("ezdxf").addHandler(logging.NullHandler())


def read_dxf(path: Path, layers: Sequence[str] = (), *, name: str | None = None) -> Survey:
    """The lines of the model space, and its points on the layers BP, IP and GP. `layers` chooses among the layers."""
    name = name or path.name
    if path.stat().st_size > MAX_DXF_BYTES:
        raise LimitError(f"{name} is larger than {MAX_DXF_BYTES >> 20} MB; split it")
    try:
        drawing = _open(path)
        _check_blocks(drawing, name)
        entities = list(_entities(drawing))
    except _DAMAGE as error:
        raise InputError(f"{name} is not a readable DXF drawing: {shown(str(error))}") from None
    chosen = set(choose_layers(dict.fromkeys(layer for _, layer, _ in entities), layers, name))

    draft = SurveyDraft(name)
    metres = _unit(drawing, draft)
    shapes = list(_shapes([each for each in entities if each[1] in chosen], draft, CHORD_M / (metres or 1.0)))
    # With ridges or hips beside it, a polyline on layer BP is a ring of eaves; alone, it is a boundary of coded points.
    has_lines = any(
        len(vertices) > 1 and point_code(layer) != GROUND and (len(vertices) == 2 or point_code(layer) != BOUNDARY)
        for _, layer, vertices in shapes
    )
    polylines, roofs, stray, has_points = Polylines(draft, "entity"), DrawnUnits(), Counter[str](), False
    for number, layer, vertices in shapes:
        code = point_code(layer)
        if code == GROUND:
            # Every vertex counts, so break lines serve too.
            for xyz in dict.fromkeys(map(tuple, vertices.tolist())):
                draft.add_point(None, xyz, GROUND, number, "")
            has_points = True
        elif len(vertices) > 1 and (has_lines or not vertices[:, 2].any()):
            polylines.add(vertices, number, layer)
        elif code in (BOUNDARY, INTERIOR):
            roofs.add(code, vertices, number)
        else:
            stray[layer] += 1
    roofs.finish(draft)
    for layer, count in stray.items():
        draft.notes.add(f"{name}: passed over {count:,} point(s) on layer {shown(layer)}, which is not BP, IP or GP")
    has_points |= bool(draft.units)
    polylines.finish(has_points=has_points)
    if not polylines.segments and not has_points:
        causes = (*draft.faults.all(name), *draft.notes.all(name))
        raise InputError("; ".join([f"{name} holds no 3D lines and no coded points", *causes[:3]]))
    return replace(draft.survey(), metres_per_unit=(metres, metres))


def _shapes(
    entities: list[tuple[int, str, Any]], draft: SurveyDraft, chord: float
) -> Iterator[tuple[int, str, Floats]]:
    """The vertices of the points and curves. What else there is goes into a note."""
    passed_over: Counter[str] = Counter()
    for number, layer, entity in entities:
        kind = entity.dxftype()
        if kind not in _READ or _is_mesh(entity):
            passed_over["mesh" if kind == "POLYLINE" else kind] += 1
            continue
        try:
            vertices = _vertices(entity, chord)
        except _DAMAGE:
            draft.faults.add(f"{draft.source} entity {number}: the {kind} is damaged")
            continue
        if not (np.abs(vertices) < MAX_COORDINATE).all():
            draft.faults.add(f"{draft.source} entity {number}: a coordinate is missing or too large")
        elif len(vertices):
            yield number, layer, vertices
    if passed_over:
        listed = ", ".join(f"{count:,} {kind}" for kind, count in passed_over.most_common(8))
        draft.notes.add(f"{draft.source}: passed over {listed}")


def _open(path: Path) -> Drawing:
    data = path.read_bytes()
    if data.startswith(b"AutoCAD Binary DXF"):
        return readfile(path)
    if encoding := marked_encoding(data[:8192]):
        data = data.decode(encoding).lstrip("\ufeff").encode()
    data = b"\n".join(line.rstrip() for line in data.splitlines())
    # Plotters write sloppy files. Those are mended, but not one that was cut short: its last lines would be lost.
    if b"EOF" not in data[-256:]:
        raise DXFError("it ends before its EOF mark")
    try:
        return read(StringIO(data.decode()))
    except _DAMAGE:  # This also reads the older code pages, by $DWGCODEPAGE.
        return recover.read(BytesIO(data))[0]


def _check_blocks(drawing: Drawing, name: str) -> None:
    """Refuse block references that draw too much, by counting, which is far quicker than drawing them."""
    too_much = LimitError(f"{name}: its blocks nest over {MAX_NESTING} deep or draw too much; explode them")

    @cache
    def in_block(block: str, depth: int) -> tuple[int, int]:
        if depth > MAX_NESTING:
            raise too_much
        own = drawing.blocks[block]
        entities, segments = drawn_by(own, depth)
        polylines = (each for each in own if each.dxftype() in ("POLYLINE", "LWPOLYLINE") and not _is_mesh(each))
        return entities + len(own) + 1, segments + sum(map(_segments, polylines))

    def drawn_by(layout: Any, depth: int) -> tuple[int, int]:
        entities = segments = 0
        for reference in filter(_is_reference, layout):
            copies, each = max(reference.mcount, 1), in_block(reference.dxf.name, depth + 1)
            entities, segments = entities + copies * each[0], segments + copies * each[1]
        return entities, segments

    entities, segments = drawn_by(drawing.modelspace(), 0)
    if entities > MAX_BLOCK_ENTITIES:
        raise too_much
    check_segments(segments, name)


def _segments(polyline: Any) -> int:
    return max(len(polyline) - 1, 0)


def _is_reference(entity: Any) -> bool:
    return entity.dxftype() == "INSERT" and entity.block() is not None


def _entities(drawing: Drawing) -> Iterator[tuple[int, str, Any]]:
    """Each entity with its number and layer, with block references replaced by what they draw."""

    def drawn(entity: Any, outer: str) -> Iterator[tuple[str, Any]]:
        layer = entity.dxf.layer if entity.dxf.is_supported("layer") else "0"
        layer = outer if layer == "0" else layer
        if not _is_reference(entity):
            yield layer, entity
            return
        for copy in entity.multi_insert() if entity.mcount > 1 else [entity]:
            for inner in copy.virtual_entities():
                yield from drawn(inner, layer)

    for number, entity in enumerate(drawing.modelspace(), 1):
        for layer, each in drawn(entity, "0"):
            yield number, _layer_name(layer), each


@lru_cache(maxsize=1024)
def _layer_name(text: str) -> str:
    """As it can be stored. An editor may have saved as Windows-1252 a drawing whose version promises UTF-8."""
    text = re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)
    # A character beyond the first 65,536 is escaped as two halves.
    halves = decode_dxf_unicode(text).encode("utf-16", "surrogatepass")
    return halves.decode("utf-16", "replace").replace("\0", "")


def _unit(drawing: Drawing, draft: SurveyDraft) -> float | None:
    # The library gives a file without a header one of its own, which says metres; R12 has no such variable.
    code = drawing.header.get("$INSUNITS", 0) if drawing.dxfversion > "AC1009" else 0
    if code and code not in _METRES:
        what = units.unit_name(code) if 0 < code < 25 else code
        raise InputError(f"{draft.source}: $INSUNITS says that its unit is {what}, which no survey uses; correct it")
    return _METRES.get(code)


def _is_mesh(entity: Any) -> bool:
    return bool(entity.dxftype() == "POLYLINE" and (entity.is_polygon_mesh or entity.is_poly_face_mesh))


def _vertices(entity: Any, chord: float) -> Floats:
    """(n, 3) in world coordinates; a closed curve repeats its first vertex, and arcs become chords."""
    kind = entity.dxftype()
    if kind == "POINT":
        points = [entity.dxf.location]
    elif kind == "LINE":
        points = [entity.dxf.start, entity.dxf.end]
    elif kind == "3DFACE":
        points = entity.wcs_vertices(close=True)
    elif kind in ("ARC", "CIRCLE") or entity.has_arc:
        curve = make_path(entity)
        size = float(np.ptp([point.xyz for point in curve.control_vertices()], axis=0).max())
        if not size < MAX_COORDINATE:
            raise ValueError("the curve is too large")
        points = list(curve.flattening(max(chord, size / _MOST_CHORDS**2), segments=1))
    else:
        points = list(entity.vertices_in_wcs() if kind == "LWPOLYLINE" else entity.points_in_wcs())
        points += points[:1] if entity.is_closed else []
    return np.array([point.xyz for point in points], np.float64).reshape(-1, 3)
