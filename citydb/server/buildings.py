"""One building, or other feature, as a model file."""

from fastapi import APIRouter, Request, Response

from citydb.city.exporting import feature_cityjson
from citydb.city.tiling import feature_glb
from citydb.server.openapi import answers
from citydb.server.replies import CITYJSON, GLB, reply
from citydb.server.site import site_of

router = APIRouter(tags=["buildings"])


@router.get("/buildings/{id:path}.glb", responses=answers(GLB))
def building_as_glb(request: Request, id: str) -> Response:
    """One building or other feature as binary glTF, in metres, standing on the origin."""
    return reply(request, feature_glb(site_of(request).timed, id), GLB)


@router.get("/buildings/{id:path}.city.json", responses=answers(CITYJSON))
def building_as_cityjson(request: Request, id: str) -> Response:
    """One building or other feature as CityJSON 2.0, in the project's coordinate system."""
    return reply(request, feature_cityjson(site_of(request).timed, id), CITYJSON)
