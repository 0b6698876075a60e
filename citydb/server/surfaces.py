"""Wavelet surfaces: any box of one as a file, and the terrain as 3D Tiles."""

import tempfile
from pathlib import Path
from typing import Any

from fastapi import APIRouter, Request, Response

from citydb.city.surface_export import export_surface
from citydb.city.surface_queries import describe
from citydb.errors import InputError
from citydb.server.openapi import answers
from citydb.server.parameters import described, numbers, one_of, parameters_of
from citydb.server.replies import GLB, JSON, etag_of, has_etag, json_reply, packed_reply
from citydb.server.site import site_of
from citydb.store.surfaces import named_surface

TIFF, PNG = "image/tiff; application=geotiff; profile=cloud-optimized", "image/png"
MOST_CELLS = {"tif": 4_200_000, "glb": 1_100_000, "png": 4_200_000}

_BOX = [
    described("bbox", "West, south, east, north in the project's CRS. By default, all of the surface."),
    described("resolution", "The size of a cell in metres. By default the surface's, or coarser for a large box."),
]
_RESIDUALS = described("residuals", "Whether the points' residuals are drawn.", type="boolean", default=True)

router = APIRouter(tags=["surfaces"])


@router.get("/surfaces", responses=answers(JSON))
def surfaces(request: Request) -> Response:
    """The surfaces, with their settings and quality."""
    return json_reply(request, {"surfaces": describe(site_of(request).timed)})


@router.get("/surfaces/{name}.tif", responses=answers(TIFF), openapi_extra={"parameters": _BOX})
def surface_as_geotiff(request: Request, name: str) -> Response:
    """A box of a surface as a Cloud-Optimised GeoTIFF, with the bands height and sigma."""
    return _file(request, name, "tif", TIFF)


@router.get("/surfaces/{name}.glb", responses=answers(GLB), openapi_extra={"parameters": _BOX})
def surface_as_glb(request: Request, name: str) -> Response:
    """A box of a surface as a mesh in binary glTF, in metres around the origin that the file records."""
    return _file(request, name, "glb", GLB)


@router.get("/surfaces/{name}.png", responses=answers(PNG), openapi_extra={"parameters": [*_BOX, _RESIDUALS]})
def surface_as_picture(request: Request, name: str) -> Response:
    """A box of a surface as a shaded picture, with the residuals of its points."""
    return _file(request, name, "png", PNG)


@router.get("/terrain/tileset.json", responses=answers(JSON))
async def terrain_tileset(request: Request) -> Response:
    """The terrain as 3D Tiles 1.1, as it is now."""
    return await _tile(request, "tileset.json")


@router.get("/terrain/content/{name}", responses=answers(GLB, JSON))
async def terrain_tile(request: Request, name: str) -> Response:
    """A model or an external tileset of the terrain, at the address that a tileset gives."""
    return await _tile(request, f"content/{name}")


async def _tile(request: Request, path: str) -> Response:
    site = site_of(request)
    found = await site.as_tile(site.terrain.get, None, path, request.headers.get("if-none-match", ""))
    return packed_reply(request, found.body, found.etag, found.media_type)


def _file(request: Request, name: str, suffix: str, media_type: str) -> Response:
    site = site_of(request)
    given = parameters_of(request, ["bbox", "resolution", *(["residuals"] if suffix == "png" else [])])
    options: dict[str, Any] = {
        "residuals": one_of("residuals", given.get("residuals", "true"), ("true", "false")) == "true"
    }
    if "bbox" in given:
        options["bbox"] = tuple(numbers("bbox", given["bbox"], [4]))
    if "resolution" in given:
        if "," in given["resolution"]:
            raise InputError("resolution must be one number, with a decimal point")
        [options["resolution"]] = numbers("resolution", given["resolution"], [1])
    # Taken before the file is made, so that a change in between can only cause one download too many.
    with site.read() as connection:
        surface = named_surface(connection, site.project, name)
    etag = etag_of(repr((surface, suffix, options)).encode())
    if has_etag(request, etag):
        return packed_reply(request, None, etag, media_type)
    with tempfile.TemporaryDirectory(prefix="citydb-") as folder:
        path = Path(folder) / f"surface.{suffix}"
        export_surface(site.timed, name, path, **options, most_cells=MOST_CELLS[suffix])
        return Response(path.read_bytes(), media_type=media_type, headers={"ETag": etag, "Cache-Control": "no-cache"})
