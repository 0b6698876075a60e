"""How far queued work has got."""

from dataclasses import asdict

from fastapi import APIRouter, Request, Response

from citydb.city.jobs import find_job
from citydb.server.openapi import answers
from citydb.server.replies import JSON, json_reply
from citydb.server.site import site_of

router = APIRouter(tags=["measurements"])


@router.get("/jobs/{number}", responses=answers(JSON))
def job(request: Request, number: int) -> Response:
    """A job's `status`, its `pieces` and how many are `done` or `failed`, and its `counts` of units by status."""
    # Causes and notes name hosts and folders, which are not for every reader.
    found = asdict(find_job(site_of(request).timed, number))
    return json_reply(request, {name: value for name, value in found.items() if name not in ("errors", "notes")})
