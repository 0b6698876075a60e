"""The fitted windows of surfaces: coefficients, quality, blunders and coarser levels. All in metres."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import psycopg
import shapely

from citydb.model import Floats
from citydb.store.binary import copy_rows, point_ewkb
from citydb.store.database import Connection, Transaction, scalar
from citydb.store.queries import query
from citydb.store.selection import in_batches
from citydb.store.surfaces import Span, Surface
from citydb.surface.levels import level_span, means
from citydb.surface.model import Key, Patch, Singles, Window
from citydb.surface.wavelets import wavelet

READ_WINDOWS = 128

_WINDOW = {"fid": "int8", "surface": "int8", "col": "int4", "row": "int4", "revision": "int8", "digest": "int8"}
_WINDOW |= {"wavelet": "text", "has_gaps": "bool", "lowest": "float8", "highest": "float8", "points": "int4"}
_WINDOW |= {"blunders": "int4", "redundancy": "float8", "variance_factor": "float8", "rmse": "float8"}
_WINDOW |= {"largest_residual": "float8", "covered": "bytea", "top": "bytea", "levels": "bytea", "geom": "bytea"}
_PATCH = {"surface_window": "int8", "rank": "int4", "first_col": "int8", "first_row": "int8", "columns": "int4"}
_PATCH |= {"base": "float8", "coefficients": "bytea", "sigmas": "bytea", "geom": "bytea"}
_BLUNDER = {"surface_window": "int8", "residual": "float8", "geom": "bytea"}
_REAL = np.dtype([("size", ">i4"), ("value", ">f4")])


class Refitted(NamedTuple):
    """A window, and what is stored beside it."""

    window: Window
    digest: int
    has_gaps: bool
    levels: list[Singles]
    heights: tuple[float, float]
    """The lowest and the highest."""


class WindowState(NamedTuple):
    fid: int
    digest: int
    wavelet: str
    has_gaps: bool


@dataclass(frozen=True, slots=True)
class WindowQuality:
    """See view city.surface_window for the fields."""

    col: int
    row: int
    wavelet: str
    points: int
    blunders: int
    redundancy: float
    variance_factor: float | None
    rmse: float | None
    largest_residual: float | None
    revision: int


class Block(NamedTuple):
    """The windows in a square of them."""

    span: Span
    lowest: float
    highest: float
    stamp: int
    """Changes with any of them."""


def read_states(connection: Connection, surface: Surface, keys: Iterable[Key]) -> dict[Key, WindowState]:
    """Of those of the windows that exist."""
    rows = connection.execute(query("surface_window_states"), surface.at(keys), binary=True)
    return {(col, row): WindowState(*rest) for col, row, *rest in rows}


def count_windows(connection: Connection, surface: Surface) -> int:
    return int(scalar(connection, "count_surface_windows", {"surface": surface.fid}))


def save_windows(tx: Transaction, surface: Surface, fitted: Sequence[Refitted], emptied: Sequence[Key]) -> None:
    """Store windows, each in place of any at its key, and remove those that have no heights any more."""
    connection, frame, srid = tx.connection, tx.project.frame, tx.project.srid
    old = read_states(connection, surface, [*(each.window.key for each in fitted), *emptied])
    if old:
        connection.execute(query("delete_surface_windows"), {"fids": [state.fid for state in old.values()]})
    if not fitted:
        return
    for name in {each.window.wavelet for each in fitted}:
        if not scalar(connection, "has_wavelet", {"name": name}):
            values = ((name, step, weights) for step, weights in enumerate(wavelet(name).table.tolist()))
            copy_rows(connection, "wavelet", {"name": "text", "step": "int4", "weights": "float8[]"}, values)

    def ewkb(geometry: shapely.Geometry) -> bytes:
        scaled = shapely.transform(geometry, lambda xy: xy / frame.plan_unit)
        return bytes(shapely.to_wkb(shapely.set_srid(scaled, srid), include_srid=True))

    windows, patches, blunders = [], [], []
    for new_fid, (window, digest, has_gaps, levels, heights) in enumerate(
        fitted, tx.reserve("surface_window", len(fitted))
    ):
        fid = old[window.key].fid if window.key in old else new_fid
        packed = [level.astype("<f4").tobytes() for level in levels]
        covered, square = np.packbits(window.covered, bitorder="little"), shapely.box(*surface.settings.box(window.key))
        facts = (tx.revision, digest, window.wavelet, has_gaps, *heights, *window.quality)
        windows.append(
            (fid, surface.fid, *window.key, *facts, covered.tobytes(), packed[-1], b"".join(packed), ewkb(square))
        )
        for rank, patch in enumerate(window.patches):
            outline = None if patch.outline is None else ewkb(_polygons(patch.outline))
            numbers = _dump_reals(patch.coefficients), patch.sigmas.astype("<f2").tobytes()
            patches.append((fid, rank, *patch.corner, patch.coefficients.shape[1], patch.base, *numbers, outline))
        blunders += [
            (fid, off, point_ewkb((xyz / frame.scale).tolist(), srid)) for *xyz, off in window.blunders.tolist()
        ]
    copy_rows(connection, "surface_window", _WINDOW, windows)
    copy_rows(connection, "surface_patch", _PATCH, patches)
    copy_rows(connection, "surface_blunder", _BLUNDER, blunders)


def read_windows(connection: Connection, surface: Surface, keys: Sequence[Key]) -> Iterator[Window]:
    """Those of the windows that exist, with only what it takes to give heights."""
    size, unit = surface.settings.size, surface.project.frame.plan_unit
    for batch in in_batches(keys, READ_WINDOWS):
        rows = connection.execute(query("surface_windows"), surface.at(batch), binary=True).fetchall()
        for (col, row, name, covered), own in groupby(rows, itemgetter(0, 1, 2, 3)):
            patches = []
            for *_, first_col, first_row, columns, base, reals, halves, wkb in own:
                coefficients = np.frombuffer(reals, _REAL, offset=20)["value"].astype(np.float32).reshape(-1, columns)
                sigmas = np.frombuffer(halves, "<f2").reshape(-1, 2 * (columns - wavelet(name).support) + 3)
                outline = None if wkb is None else shapely.transform(shapely.from_wkb(wkb), lambda xy: xy * unit)
                patches.append(Patch((first_col, first_row), base, coefficients, sigmas, outline))
            bits = np.unpackbits(np.frombuffer(covered, np.uint8), bitorder="little")
            yield Window((col, row), name, bits.reshape(size, size).astype(bool), tuple(patches))


def read_level(connection: Connection, surface: Surface, level: int, first: Key, shape: tuple[int, int]) -> Floats:
    """(3, rows, columns) of a level of the decomposition, from its cell `first` on."""
    size, (rows, columns) = surface.settings.size, shape
    stored = min(level, size.bit_length() - 1)
    start, side = level_span(size, stored)
    corners = (*first, first[0] + columns - 1, first[1] + rows - 1)
    west, south, east, north = ((cell << level) // size for cell in corners)
    merged = 1 << (level - stored)
    values = surface.within((west, south, east + merged - 1, north + merged - 1))
    found = connection.execute(
        query("surface_level"), values | {"start": 4 * start, "length": 12 * side**2}, binary=True
    )
    sums = np.zeros((3, rows * columns))
    while batch := found.fetchmany(max(1, 65536 // side**2)):
        cells = np.frombuffer(b"".join(row[2] for row in batch), "<f4").reshape(-1, 3, side, side).astype(np.float64)
        cells[:, :2] *= cells[:, 2:]
        keys = np.array([row[:2] for row in batch])[:, :, None] * side + np.arange(side)
        x, y = np.broadcast_arrays(keys[:, 0, None, :] // merged - first[0], keys[:, 1, :, None] // merged - first[1])
        inside = (x >= 0) & (x < columns) & (y >= 0) & (y < rows)
        for band in range(3):
            sums[band] += np.bincount((y * columns + x)[inside], cells[:, band][inside], rows * columns)
    return means(sums.reshape(3, rows, columns) / merged**2)


def read_blocks(connection: Connection, surface: Surface, span: Span, shift: int) -> dict[Key, Block]:
    """The windows of a span, by the squares of 2^shift of them that have any."""
    rows = connection.execute(query("surface_blocks"), surface.within(span) | {"shift": shift}, binary=True)
    return {(row[0], row[1]): Block((row[2], row[3], row[4], row[5]), *row[6:]) for row in rows}


def read_whole(connection: Connection, surface: Surface, span: Span) -> Block | None:
    """The windows of a span as one block; None if there are none."""
    return joined(read_blocks(connection, surface, span, 31).values())


def joined(blocks: Iterable[Block]) -> Block | None:
    whole = None
    for block in blocks:
        if whole is not None:
            (west, south), (east, north) = (
                map(min, whole.span[:2], block.span),
                map(max, whole.span[2:], block.span[2:]),
            )
            heights = min(whole.lowest, block.lowest), max(whole.highest, block.highest)
            block = Block((west, south, east, north), *heights, whole.stamp ^ block.stamp)
        whole = block
    return whole


def read_qualities(connection: Connection, surface: Surface, span: Span) -> list[WindowQuality]:
    return [WindowQuality(*row) for row in connection.execute(query("surface_window_qualities"), surface.within(span))]


def read_blunders(connection: Connection, surface: Surface, span: Span) -> Floats:
    """(n, 4), the worst first: x, y and z in the project's CRS, and the residual in metres."""
    rows = connection.execute(query("surface_blunders"), surface.within(span), binary=True).fetchall()
    return np.array(rows, float).reshape(-1, 4)


def _polygons(geometry: shapely.Geometry) -> shapely.Geometry:
    parts = shapely.get_parts(geometry)
    return shapely.multipolygons(parts[shapely.get_dimensions(parts) == 2])


def _dump_reals(values: Singles) -> bytes:
    elements = np.empty(values.size, _REAL)
    elements["size"], elements["value"] = 4, values.ravel()
    return struct.pack(">5i", 1, 0, psycopg.postgres.types["float4"].oid, values.size, 1) + elements.tobytes()
