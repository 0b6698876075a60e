"""Wavelet surfaces: their settings, the files that they came from, and their guides.

Geometry is stored in the project's CRS. What comes in and goes out here is in metres, as the engine has it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely
from psycopg.types.json import Jsonb

from citydb.errors import NotFoundError
from citydb.model import Box, Frame, Json
from citydb.store.binary import copy_rows
from citydb.store.database import Connection, Project, Transaction, scalar
from citydb.store.queries import query
from citydb.surface.model import Bridging, Guide, Key, Settings

Span = tuple[int, int, int, int]
"""First column and row, and last column and row, of some windows."""
EVERY_WINDOW: Span = (-(2**30), -(2**30), 2**30, 2**30)


@dataclass(frozen=True, slots=True)
class Surface:
    """A stored surface."""

    fid: int
    name: str
    is_terrain: bool
    revision: int
    settings: Settings
    project: Project

    def in_metres(self, box: Box) -> Box:
        west, south, east, north = (side * self.project.frame.plan_unit for side in box)
        return west, south, east, north

    def in_crs(self, box: Box) -> Box:
        west, south, east, north = (side / self.project.frame.plan_unit for side in box)
        return west, south, east, north

    def at(self, keys: Iterable[Key]) -> dict[str, Any]:
        """The values of a query about some windows."""
        wanted = list(keys)
        return {"surface": self.fid, "cols": [key[0] for key in wanted], "rows": [key[1] for key in wanted]}

    def within(self, span: Span) -> dict[str, Any]:
        """The values of a query about a span of windows."""
        sides = (min(max(side, EVERY_WINDOW[0]), EVERY_WINDOW[2]) for side in span)
        return {"surface": self.fid, **dict(zip(("west", "south", "east", "north"), sides, strict=True))}


@dataclass(frozen=True, slots=True)
class Description:
    """A surface in figures. Lengths are metres, but for the `bbox` around its windows."""

    name: str
    is_terrain: bool
    wavelet: str
    resolution: list[float]
    """dX and dY."""
    smoothing: float
    stiffness: float
    gap: float
    windows: int
    points: int
    blunders: int
    variance_factor: float | None
    rmse: float | None
    revision: int
    bbox: list[float] | None
    sources: list[str]
    trials: list[Json]
    """What cross-validation tried, the chosen one first."""


class Source(NamedTuple):
    fid: int
    name: str
    digest: bytes | None


def find_surface(connection: Connection, project: Project, name: str | None) -> Surface | None:
    """The surface of this name; with None, the terrain."""
    row = None if "\0" in (name or "") else connection.execute(query("find_surface"), {"name": name}).fetchone()
    if row is None:
        return None
    fid, found, is_terrain, revision, wavelet, dx, dy, smoothing, stiffness, x0, y0, *rest = row
    settings = Settings(wavelet, (dx, dy), Bridging(smoothing, stiffness), (x0, y0), *rest)
    return Surface(fid, found, is_terrain, revision, settings, project)


def named_surface(connection: Connection, project: Project, name: str | None) -> Surface:
    """As `find_surface`, but it must exist."""
    surface = find_surface(connection, project, name)
    if surface is None and name is None:
        raise NotFoundError("the project has no terrain; choose a surface for it with: citydb surface terrain NAME")
    if surface is None:
        raise NotFoundError(f"there is no surface {str(name)[:100]!r}; citydb surface list names those there are")
    return surface


def insert_surface(tx: Transaction, name: str, settings: Settings, trials: Sequence[Json], is_terrain: bool) -> Surface:
    values = asdict(settings) | asdict(settings.bridging)
    values |= dict(zip(("dx", "dy", "x0", "y0"), (*settings.step, *settings.origin), strict=True))
    values |= {"name": name, "revision": tx.revision, "is_terrain": is_terrain, "trials": Jsonb(trials)}
    scalar(tx.connection, "insert_surface", values)
    return named_surface(tx.connection, tx.project, name)


def delete_surface(tx: Transaction, surface: Surface) -> None:
    _ = tx.revision
    tx.connection.execute(query("delete_surface"), {"surface": surface.fid})


def rename_surface(tx: Transaction, surface: Surface, name: str) -> Surface:
    tx.connection.execute(query("rename_surface"), {"surface": surface.fid, "name": name, "revision": tx.revision})
    return named_surface(tx.connection, tx.project, name)


def touch_surface(tx: Transaction, surface: Surface) -> None:
    tx.connection.execute(query("touch_surface"), {"surface": surface.fid, "revision": tx.revision})


def set_is_terrain(tx: Transaction, surface: Surface, is_terrain: bool) -> None:
    values = {"surface": surface.fid, "is_terrain": is_terrain, "revision": tx.revision}
    tx.connection.execute(query("set_is_terrain"), values)


def announce_terrain(tx: Transaction) -> None:
    """Have the commit tell viewers, even if no building changes."""
    tx.connection.execute(query("announce_terrain"))


def analyze_surfaces(tx: Transaction) -> None:
    tx.connection.execute(query("analyze_surfaces"))


def describe_surfaces(connection: Connection, name: str | None = None) -> list[Description]:
    """All of them by name, or the one."""
    return [Description(*row) for row in connection.execute(query("describe_surfaces"), {"name": name})]


def insert_source(tx: Transaction, surface: Surface, name: str, digest: bytes | None) -> int:
    values = {"surface": surface.fid, "revision": tx.revision, "name": name, "digest": digest}
    return int(scalar(tx.connection, "insert_surface_source", values))


def read_sources(connection: Connection, surface: Surface) -> list[Source]:
    return [Source(*row) for row in connection.execute(query("surface_sources"), {"surface": surface.fid})]


def delete_sources(tx: Transaction, sources: Sequence[int]) -> None:
    """With their points and guides."""
    _ = tx.revision
    tx.connection.execute(query("delete_surface_sources"), {"sources": list(sources)})


def forget_digests(tx: Transaction, sources: Sequence[int]) -> None:
    tx.connection.execute(query("forget_surface_digests"), {"sources": list(sources)})


def insert_guides(tx: Transaction, surface: Surface, source: int, guides: Sequence[Guide]) -> None:
    scale = tx.project.frame.scale
    shapes = shapely.transform(shapely.force_3d([g.geometry for g in guides]), lambda xyz: xyz / scale, include_z=True)
    wrapped = shapely.geometrycollections(shapes, indices=np.arange(len(guides)))
    packed = shapely.to_wkb(shapely.set_srid(wrapped, tx.project.srid), include_srid=True)
    rows = ((surface.fid, source, guide.kind, wkb) for guide, wkb in zip(guides, packed, strict=True))
    copy_rows(
        tx.connection, "surface_guide", {"surface": "int8", "source": "int8", "kind": "text", "geom": "bytea"}, rows
    )


def guides_near(
    connection: Connection, surface: Surface, boxes: Sequence[Box], kinds: Sequence[str] = ()
) -> dict[int, Guide]:
    """By key, the guides of these kinds, or of any, whose own boxes meet one of these."""
    values = {"surface": surface.fid, "kinds": list(kinds), **_sides(surface.project, boxes)}
    return _guides(connection.execute(query("surface_guides"), values, binary=True), surface.project.frame)


def guides_of_source(connection: Connection, surface: Surface, source: int) -> list[Guide]:
    rows = connection.execute(query("surface_guides_of_source"), {"source": source}, binary=True)
    return list(_guides(rows, surface.project.frame).values())


def set_anchors(tx: Transaction, anchors: dict[int, tuple[float, ...] | None]) -> None:
    with tx.connection.cursor() as cursor:
        values = [{"fid": fid, "anchor": anchor and list(anchor)} for fid, anchor in anchors.items()]
        cursor.executemany(query("set_surface_anchor"), values)


def units_on_common_ground(tx: Transaction, boxes: Sequence[Box]) -> tuple[list[int], list[int]]:
    """The keys of the units of points, and of the groups of lines, that meet a box and need a ground from outside."""
    rows = tx.connection.execute(query("units_on_common_ground"), _sides(tx.project, boxes)).fetchall()
    return [fid for fid, is_block in rows if not is_block], [fid for fid, is_block in rows if is_block]


def _sides(project: Project, boxes: Sequence[Box]) -> dict[str, Any]:
    sides = np.reshape(boxes, (-1, 4)).T / project.frame.plan_unit
    return {"srid": project.srid, **dict(zip(("west", "south", "east", "north"), sides.tolist(), strict=True))}


def _guides(rows: Iterable[tuple[Any, ...]], frame: Frame) -> dict[int, Guide]:
    found = {}
    for fid, kind, anchor, wkb in rows:
        geometry = shapely.transform(shapely.from_wkb(wkb), lambda xyz: xyz * frame.scale, include_z=True)
        found[fid] = Guide(kind, geometry if kind == "crease" else shapely.force_2d(geometry), anchor and tuple(anchor))
    return found
