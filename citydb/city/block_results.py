"""From what the engine made of a group of roof lines to solids on the ground, and a verdict for the operator."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import shapely

from citydb.city.block_names import Unnamed
from citydb.city.ground import Ground, ground_of
from citydb.model import Box, Frame, Ints, Shape
from citydb.reconstruct.classes import WAITING
from citydb.reconstruct.solid import LOWEST_WALL
from citydb.reconstruct.split_merge_shape.block import BlockInput, BlockResult, Building, Question
from citydb.reconstruct.split_merge_shape.tolerances import SNAP
from citydb.store.blocks import Block
from citydb.store.database import Transaction
from citydb.store.units import State

ENGINE = "split-merge-shape"
LISTED = 3

LOWEST_ROOF_M = 0.5
"""What nowhere stands higher above the ground is a kerb, a road or a yard."""


@dataclass(frozen=True, slots=True, eq=False)
class Group:
    """A group of lines, as it goes to the engine."""

    key: int
    id: str
    fids: Ints
    hull: str
    given: BlockInput
    footprints: tuple[str | None, ...]
    accepted: bool

    @property
    def identity(self) -> Hashable:
        """Equal for equal input to the engine."""
        given = self.given
        return given.lines.tobytes(), given.sigma, tuple(each.wkb for each in given.footprints), given.choices


@dataclass(slots=True)
class Placed:
    """A built group on its ground."""

    group: Group
    result: BlockResult
    grounds: list[Ground] = field(default_factory=list)
    standing: list[tuple[Unnamed, list[Shape], set[int]]] = field(default_factory=list)
    """For each building its solids in the project's CRS, and the numbers of its lines."""
    used: set[int] = field(default_factory=set)
    doubts: list[str] = field(default_factory=list)

    @property
    def unused(self) -> Ints:
        """The numbers of the lines that bound no face."""
        return np.setdiff1d(np.arange(len(self.group.fids)), list(self.used))


def place(tx: Transaction, batch: list[Placed]) -> list[Placed]:
    """Stand each part on its ground."""
    frame = tx.project.frame
    parts = [part for each in batch for building in each.result.buildings for part in building.parts]
    middles = shapely.get_coordinates(shapely.centroid([part.outline for part in parts])) / frame.plan_unit
    centres = [(x, y) for x, y in middles.round(frame.decimals).tolist()]
    grounds = iter(ground_of(tx, lambda: [_from_metres(part.outline, frame) for part in parts], centres))
    for each in batch:
        for building in each.result.buildings:
            own = [next(grounds) for _ in building.parts]
            each.grounds += own
            _stand(each, building, own, frame)
    return batch


def _stand(placed: Placed, building: Building, grounds: list[Ground], frame: Frame) -> None:
    shapes, covered, own = [], [], set[int]()
    for part, ground in zip(building.parts, grounds, strict=True):
        if ground.height is None:
            placed.used.update(part.lines)
            continue
        height = ground.height * frame.height_unit
        if part.highest < height + LOWEST_ROOF_M:
            continue
        placed.used.update(part.lines)
        if part.lowest < height + 2 * LOWEST_WALL:
            x, y = part.outline.point_on_surface().coords[0]
            where = _at(x, y, frame)
            placed.doubts.append(f"the roof {where} reaches below the ground, so its walls end just under its eaves")
            height = part.lowest - 2 * LOWEST_WALL
        shape = part.grounded(height)
        shapes.append(replace(shape, points=(shape.points / frame.scale).round(frame.decimals)))
        covered.append(part.outline)
        own.update(part.lines)
    if shapes:
        outline = covered[0] if len(covered) == 1 else shapely.union_all(covered)
        name = None if building.footprint is None else placed.group.footprints[building.footprint]
        placed.standing.append((Unnamed(_from_metres(outline, frame), name), shapes, own))


def block_of(placed: Placed, buildings: dict[str, list[int]], frame: Frame) -> Block:
    """What is stored of a group for its review and its next building. `buildings` has the keys of each one's lines."""
    grounds = [(*ground.centre, ground.height) for ground in placed.grounds if ground.centre]
    questions = [_as_json(question, frame) for question in placed.result.questions]
    return Block(placed.group.key, placed.group.fids[placed.unused].tolist(), buildings, grounds, questions)


def state_of(placed: Placed, buildings: list[str], frame: Frame) -> State:
    """The group's status, and the reasons for it."""
    group, result, unused = placed.group, placed.result, placed.unused
    doubts = [f"{cause} ({_at(x, y, frame)})" for x, y, cause in result.faults]
    doubts += [f"the face {_at(q.x, q.y, frame)}: {q.doubt}" for q in result.questions if q.doubt]
    doubts += placed.doubts
    if len(doubts) > LISTED:
        doubts[LISTED:] = [f"and {len(doubts) - LISTED:,} more"]
    # What is too short to resolve is listed as unused, but is nothing that an operator could mend.
    ends = group.given.lines[unused]
    idle = unused[np.hypot(*(ends[:, 1, :2] - ends[:, 0, :2]).T) > 2 * SNAP * group.given.sigma.plan] + 1
    if result.buildings and not placed.used:
        doubts.append("its lines lie at or below the ground, and bound no roof face")
    elif not placed.used:
        doubts.append("its lines bound no face: they do not close, or are no roof")
    elif len(idle):
        listed = ", ".join(map(str, idle[:8].tolist())) + (", ..." if len(idle) > 8 else "")
        doubts.append(
            f"line {listed} bounds no face" if len(idle) == 1 else f"{len(idle):,} lines bound no face: {listed}"
        )
    waiting = [WAITING] if any(ground.height is None for ground in placed.grounds) else []
    reason = "; ".join(waiting + ([] if group.accepted else doubts)) or None
    failed = result.faults and not result.buildings
    return State(
        id=group.id,
        status="failed" if failed and reason else "review" if reason else "ok",
        reason=reason,
        engine=ENGINE,
        building=buildings[0] if len(buildings) == 1 else None,
        rmse=result.rmse,
        ground=min((ground.height for ground in placed.grounds if ground.height is not None), default=None),
        reach=reach_of(placed.grounds),
        geom=group.hull,
    )


def reach_of(grounds: Sequence[Ground]) -> Box | None:
    """The box outside which no common ground point bears on any of them."""
    boxes = [ground.reach for ground in grounds if ground.reach]
    if not boxes:
        return None
    west, south, east, north = zip(*boxes, strict=True)
    return min(west), min(south), max(east), max(north)


def _as_json(question: Question, frame: Frame) -> dict[str, object]:
    rings = shapely.get_rings(_from_metres(question.outline, frame))
    return {
        "x": question.x / frame.plan_unit,
        "y": question.y / frame.plan_unit,
        "outline": [shapely.get_coordinates(ring)[:-1].round(frame.decimals).tolist() for ring in rings],
        "planes": [plane and list(plane) for plane in question.planes],
        "costs": [round(cost, 3) for cost in question.costs],
        "doubt": question.doubt,
    }


def _from_metres(geometry: shapely.Geometry, frame: Frame) -> shapely.Geometry:
    return geometry if frame.plan_unit == 1 else shapely.transform(geometry, lambda xy: xy / frame.plan_unit)


def _at(x: float, y: float, frame: Frame) -> str:
    return f"at {x / frame.plan_unit:.1f}, {y / frame.plan_unit:.1f}"
