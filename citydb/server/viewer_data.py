"""What the viewer asks for beyond the public routes. These change with the viewer, and are no part of the API."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response

from citydb.city.terrain import find_terrain, terrain_box, terrain_points
from citydb.errors import NotFoundError
from citydb.formats.glb.metadata import property_id
from citydb.model import Box, Floats
from citydb.server import geojson
from citydb.server.ground import NODES, ground_heights
from citydb.server.parameters import one_of
from citydb.server.replies import json_reply, reply
from citydb.server.site import Site, site_of
from citydb.server.units import unit_document
from citydb.store import drape, viewer
from citydb.store.database import Connection
from citydb.store.items import ATTRIBUTE_PREFIX, COLLECTIONS, Criteria, Item, read_items

STRAY_M = 2000
GROUND_MARGIN_M = 40
DRAPE_PIXELS = 3072
EVERYWHERE = (-1e8, -1e8, 1e8, 1e8)
MOST_PARTS = 3000
"""Faces, edges or units of one feature."""

MOST_RESULTS = 12
MOST_COLOURS = 10
SHARES = (1 / 6, 2 / 6, 3 / 6, 4 / 6, 5 / 6)

router = APIRouter(prefix="/viewer/data", include_in_schema=False)


@router.get("/city")
def city(request: Request) -> Response:
    site = site_of(request)
    # Taken first, so that following the changes from here misses none.
    change = site.tiles.last_change()
    with site.read() as connection:
        totals = viewer.read_totals(connection)
        has_terrain = find_terrain(connection, site.project) is not None
    frame = site.project.frame
    facts = {"change": change, "system": frame.name, "decimals": frame.decimals, "warning": site.tiles.earth().warning}
    return json_reply(request, totals._asdict() | facts | {"terrain": has_terrain})


@router.get("/ground")
def ground(request: Request) -> Response:
    site = site_of(request)
    unit = site.project.frame.plan_unit
    with site.read() as connection:
        box = viewer.read_box(connection, STRAY_M / unit)
        terrain = find_terrain(connection, site.project)
        if box is None and terrain:
            box = terrain_box(connection, terrain)
        if box is None:
            return json_reply(request, None)
        wider = _widened(box, unit)
        cell = float((wider[1] - wider[0])[:2].max()) / NODES
        points = viewer.read_ground(connection, wider, cell)
        if terrain:
            points = np.concatenate([points, terrain_points(connection, terrain, wider, cell)])
        plan = _plan_in_metres(wider, unit)
        draped = drape.stamp_of(connection, EVERYWHERE if terrain else plan)
    outline = site.geodetic(_corners(wider))
    (west, south), (east, north) = outline[:, :2].min(axis=0).tolist(), outline[:, :2].max(axis=0).tolist()
    heights = ground_heights(site.geodetic(points if len(points) else box[:1]), (west, south, east, north))
    grid = {"bbox": (west, south, east, north), "heights": heights.round(2), "corners": _on_globe(site, box)}
    version = "-".join(map(str, draped or ()))
    if terrain:
        return json_reply(request, grid | {"terrain": f"{terrain.fid}-{terrain.revision}-{version}"})
    # Without a terrain, the orthoimage lies on the viewer's own ground.
    corners = site.geodetic(wider[[[0, 0, 0], [1, 0, 0], [0, 1, 0]], [0, 1, 2]])[:, :2].tolist()
    return json_reply(request, grid | {"terrain": None, "drape": draped and {"version": version, "corners": corners}})


@router.get("/drape")
def drape_picture(request: Request) -> Response:
    """What lies over the box of `ground`."""
    site = site_of(request)
    unit = site.project.frame.plan_unit
    with site.read() as connection:
        box = viewer.read_box(connection, STRAY_M / unit)
        plan = None if box is None else _plan_in_metres(_widened(box, unit), unit)
        picture = plan and drape.read_picture(connection, plan, DRAPE_PIXELS)
    if not picture:
        raise NotFoundError("no orthoimage is draped")
    file = io.BytesIO()
    picture.save(file, "WEBP", quality=82, method=0)
    return reply(request, file.getvalue(), "image/webp")


def _widened(box: Floats, unit: float) -> Floats:
    return np.asarray(box + np.outer([-1, 1], [1, 1, 0]) * GROUND_MARGIN_M / unit)


def _plan_in_metres(box: Floats, unit: float) -> Box:
    (west, south, _), (east, north, _) = (box * unit).tolist()
    return west, south, east, north


@router.get("/attributes")
def attributes(request: Request) -> Response:
    with site_of(request).read() as connection:
        return json_reply(request, viewer.attribute_names(connection))


@router.get("/summary")
def summary(request: Request, by: str) -> Response:
    with site_of(request).read() as connection:
        if by.startswith(ATTRIBUTE_PREFIX):
            name = by.removeprefix(ATTRIBUTE_PREFIX)
            tiled, spread = property_id(name), viewer.attribute_spread(connection, name, SHARES, MOST_COLOURS + 1)
        else:
            tiled, spread = by, viewer.figure_spread(connection, one_of("by", by, viewer.FIGURES), SHARES)
    found: dict[str, Any] = {"property": tiled, "missing": spread.missing}
    if spread.quantiles and not 0 < len(spread.commonest) <= MOST_COLOURS:
        return json_reply(request, found | {"breaks": _round_breaks(spread.quantiles)})
    values = sorted(spread.commonest[:MOST_COLOURS], key=lambda value: (len(value) if spread.quantiles else 0, value))
    return json_reply(request, found | {"values": values, "others": len(spread.commonest) > MOST_COLOURS})


@router.get("/search")
def search(request: Request, text: str) -> Response:
    with site_of(request).read() as connection:
        return json_reply(request, viewer.search(connection, text, MOST_RESULTS))


@router.get("/feature")
def feature(request: Request, id: str) -> Response:
    site = site_of(request)
    with site.read() as connection:
        items = _parts(connection, "features", "id", id)
        if not items:
            raise NotFoundError(f"there is no building or other feature {id[:200]!r}; it may have been removed")
        box, time, operator = viewer.read_place(connection, id)
        faces, edges, units = (_parts(connection, name, "building_id", id) for name in ("faces", "edges", "units"))
    found = items[0].columns | {"attributes": items[0].attributes, "changed_at": time, "changed_by": operator}
    found |= {"corners": _on_globe(site, box), "units": [unit.columns for unit in units]}
    found |= {"faces": _placed(site, faces), "edges": _placed(site, edges), "all_faces": len(faces) < MOST_PARTS}
    return json_reply(request, found)


@router.get("/unit")
def unit(request: Request, id: str) -> Response:
    site = site_of(request)
    found = unit_document(site.timed, id)
    points = [(point["x"], point["y"], point["z"]) for point in found.get("points", ())]
    points += [line[end] for line in found.get("lines", ()) for end in ("start", "end")]
    return json_reply(request, found | {"positions": site.geodetic(np.array(points).reshape(-1, 3))})


def _parts(connection: Connection, collection: str, column: str, value: str) -> list[Item]:
    return read_items(connection, COLLECTIONS[collection], Criteria({column: value}), MOST_PARTS)


def _placed(site: Site, items: Sequence[Item]) -> list[dict[str, Any]]:
    shapes = geojson.geometries([item.wkb for item in items], site.systems.default(True), True)
    return [item.columns | {"geometry": shape} for item, shape in zip(items, shapes, strict=True)]


def _corners(box: Floats) -> Floats:
    """(8, 3) from the lowest and the highest (2, 3)."""
    return np.stack(np.meshgrid(*box.T), axis=-1).reshape(-1, 3)


def _on_globe(site: Site, box: Floats | None) -> list[list[float]]:
    corners: list[list[float]] = [] if box is None else site.geodetic(_corners(box)).tolist()
    return corners


def _round_breaks(quantiles: Sequence[float]) -> list[float]:
    """Numbers near the quantiles that are good to read in a legend."""
    step = (quantiles[-1] - quantiles[0]) / len(quantiles) or abs(quantiles[0]) / 10 or 1
    return sorted({round(value, -math.floor(math.log10(step))) for value in quantiles})
