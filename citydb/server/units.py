"""The review queue, and looking at, editing and reverting one unit."""

from dataclasses import asdict
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from citydb.city.block_corrections import group_detail
from citydb.city.corrections import edit_unit, review_queue, unit_detail
from citydb.city.editing import Edit
from citydb.city.reverting import revert_unit, unit_history
from citydb.errors import InputError
from citydb.server.measurements import DEFAULT_OPERATOR, report_reply
from citydb.server.openapi import answers, json_request
from citydb.server.parameters import described, parameters_of, whole_number
from citydb.server.replies import JSON, json_reply
from citydb.server.site import site_of
from citydb.server.writing import json_body, require_token
from citydb.store.database import Database
from citydb.store.viewer import count_waiting
from citydb.survey import Sigma

DEFAULT_PAGE = 100
LARGEST_PAGE = 10_000

Pair = Annotated[list[int], Field(min_length=2, max_length=2)]
Text = Annotated[str, Field(max_length=200, pattern=r"^[^\x00]*$")]
Item = TypeVar("Item")
Few = Annotated[list[Item], Field(max_length=1000)]


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Move(_Body):
    point: int
    x: float
    y: float
    z: float


class Addition(_Body):
    code: Text = ""
    x: float
    y: float
    z: float


class Recoding(_Body):
    point: int
    code: Text


class UnitEdit(_Body):
    """Points and alternatives have the numbers that GET /units/{id} gives them. Coordinates are the project's."""

    accept: bool = Field(False, description="The unit is right as it is built.")
    choose: int | None = Field(None, description="Keep this alternative.")
    force: Few[Pair] = []
    forbid: Few[Pair] = []
    move: Few[Move] = []
    add: Few[Addition] = []
    recode: Few[Recoding] = []
    drop: Few[int] = []
    swap: Few[Pair] = []
    reset: bool = Field(False, description="Forget the choice and the forced and forbidden edges.")
    engine: Text | None = None
    sigma: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    version: int | None = Field(None, description="Refuse with 409 unless the unit still has this version.")
    operator: Text = DEFAULT_OPERATOR

    def as_edit(self) -> Edit:
        if self.accept and self.choose is not None:
            raise InputError("give accept or choose, not both")
        return Edit(
            choose=1 if self.accept else self.choose,
            force=[(a, b) for a, b in self.force],
            forbid=[(a, b) for a, b in self.forbid],
            move=[(move.point, move.x, move.y, move.z) for move in self.move],
            add=[(point.code, point.x, point.y, point.z) for point in self.add],
            recode=[(recoding.point, recoding.code) for recoding in self.recode],
            drop=self.drop,
            swap=[(a, b) for a, b in self.swap],
            reset=self.reset,
            engine=self.engine,
            sigma=Sigma(*self.sigma) if self.sigma else None,
        )


class Reversal(_Body):
    to: int | None = Field(None, description="The number of a step of the history; by default, one step back.")
    steps: int | None = Field(None, description="Refuse with 409 unless the history still has this many steps.")
    operator: Text = DEFAULT_OPERATOR


_PAGING = [
    described("limit", "The most units on a page.", type="integer", minimum=1, default=DEFAULT_PAGE),
    described("offset", "How many to pass over.", type="integer", minimum=0, default=0),
]

router = APIRouter(tags=["review"])


@router.get("/review", responses=answers(JSON), openapi_extra={"parameters": _PAGING})
def review(request: Request) -> Response:
    """The units that have failed, then those that are in doubt or wait for ground."""
    site, given = site_of(request), parameters_of(request, ["limit", "offset"])
    limit = min(whole_number("limit", given.get("limit", str(DEFAULT_PAGE)), 1), LARGEST_PAGE)
    units = review_queue(site.timed, limit, whole_number("offset", given.get("offset", "0")))
    with site.read() as connection:
        return json_reply(request, {"count": count_waiting(connection), "units": units})


@router.get("/units/{id:path}", responses=answers(JSON))
def unit(request: Request, id: str) -> Response:
    """A unit's `points` with their residuals, or its roof `lines`; its alternatives; and its history."""
    return json_reply(request, unit_document(site_of(request).timed, id))


def unit_document(database: Database, unit_id: str) -> dict[str, Any]:
    """All about a unit of either kind."""
    detail = group_detail(database, unit_id) or unit_detail(database, unit_id)
    return asdict(detail) | {"history": unit_history(database, unit_id)}


@router.post(
    "/units/{id:path}/edit",
    responses=answers(JSON),
    dependencies=[Depends(require_token)],
    openapi_extra=json_request(UnitEdit),
)
async def edit(request: Request, id: str) -> Response:
    """Correct a unit and build it again. The edit is stored as input, and so survives a rebuild."""
    site, body = site_of(request), await json_body(request, UnitEdit)
    report = await site.as_write(
        edit_unit, site.database, id, body.as_edit(), version=body.version, operator=body.operator
    )
    return report_reply(request, report)


@router.post(
    "/units/{id:path}/revert",
    responses=answers(JSON),
    dependencies=[Depends(require_token)],
    openapi_extra=json_request(Reversal),
)
async def revert(request: Request, id: str) -> Response:
    """Take a unit back to an earlier step of its history."""
    site, body = site_of(request), await json_body(request, Reversal)
    report = await site.as_write(revert_unit, site.database, id, body.to, steps=body.steps, operator=body.operator)
    return report_reply(request, report)
