"""Building units of points from their stored input. Adding, editing, reverting and rebuilding all end here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import TypeAlias

import numpy as np
import shapely

from citydb.city.assembly import Piece, assemble
from citydb.city.csg_units import built_from_tree, note_faces
from citydb.city.ground import EVERYWHERE, Ground, ground_of
from citydb.city.parallel import map_batches
from citydb.city.report import Outcome, Progress
from citydb.model import Floats, Frame
from citydb.reconstruct.roof import UnitInput, UnitResult
from citydb.reconstruct.unit import build_units
from citydb.store import units
from citydb.store.csg import StoredTree
from citydb.store.database import Transaction
from citydb.store.selection import in_batches
from citydb.store.units import OUTLINE_MARGIN_M, State, Version
from citydb.survey import BOUNDARY

BATCH = 250


@dataclass(frozen=True, slots=True)
class _Built:
    state: State
    piece: Piece | None = None
    previous: int | None = None
    tree: StoredTree | None = None


Ahead: TypeAlias = Mapping[tuple[int | None, Ground], _Built]
"""Units that were built before the transaction began, by the key of their version and their ground."""


def build(
    tx: Transaction, unit_keys: Sequence[int], progress: Progress | None = None, *, ahead: Ahead | None = None
) -> list[Outcome]:
    """Build these units from their newest versions, and store them and the features that they are part of."""
    keys = sorted(set(unit_keys))
    jobs = (read_inputs(tx, batch) for batch in in_batches(keys, BATCH))
    outcomes: list[Outcome] = []
    frame = tx.project.frame
    for batch in (
        (_caught_up(frame, ahead, job) for job in jobs) if ahead else map_batches(partial(_build_batch, frame), jobs)
    ):
        batch = [built if built.piece or built.state.status == "removed" else _fall_back(tx, built) for built in batch]
        states = assemble(tx, [built.state for built in batch], [built.piece for built in batch if built.piece])
        note_faces(tx, [(built.tree, built.piece) for built in batch if built.tree and built.piece])
        outcomes += [Outcome(state.id, state.status, state.reason, state.building) for state in states]
        if progress:
            progress(len(outcomes), len(keys))
    return outcomes


def read_inputs(tx: Transaction, unit_keys: Sequence[int]) -> list[tuple[Version, Ground]]:
    """All that decides what these units become."""
    return _with_ground(tx, units.newest_versions(tx.connection, unit_keys))


def build_ahead(frame: Frame, inputs: Sequence[tuple[Version, Ground]]) -> Ahead:
    """The long part of building, which needs no database."""
    return dict(zip(((version.fid, ground) for version, ground in inputs), _build_batch(frame, inputs), strict=True))


def _caught_up(frame: Frame, ahead: Ahead, inputs: Sequence[tuple[Version, Ground]]) -> list[_Built]:
    overtaken = [(version, ground) for version, ground in inputs if (version.fid, ground) not in ahead]
    built = {**ahead, **build_ahead(frame, overtaken)}
    return [built[version.fid, ground] for version, ground in inputs]


def _with_ground(tx: Transaction, versions: Sequence[Version]) -> list[tuple[Version, Ground]]:
    """A unit's lowest own ground point, so that no wall floats; else the terrain or the common ground points."""
    without = [version for version in versions if version.roof and not version.ground]
    centres = [tuple(_xyz(version)[:, :2].mean(axis=0).tolist()) for version in without]
    grounds = ground_of(tx, lambda: [_outline(version, tx.project.frame) for version in without], centres)
    common = dict(zip((version.fid for version in without), grounds, strict=True))
    return [
        (version, common.get(version.fid) or Ground(min((p.xyz[2] for p in version.ground), default=None), None))
        for version in versions
    ]


def _fall_back(tx: Transaction, unbuilt: _Built) -> _Built:
    """Keep a unit's last geometry that can be built, so that a bad measurement does not cost a good building."""
    if unbuilt.previous is None:
        return unbuilt
    reverted = units.reverted_surveys(tx.connection)
    [start] = units.read_versions(tx.connection, [unbuilt.previous])
    for version in islice(units.lineage(tx.connection, start), 100):
        if version.removed:
            break
        if reverted.isdisjoint(point.survey for point in (*version.roof, *version.ground)):
            [earlier] = _build_batch(tx.project.frame, _with_ground(tx, [version]))
            if earlier.piece:
                state = replace(
                    unbuilt.state,
                    reason=f"{unbuilt.state.reason}; the model keeps its earlier geometry",
                    built_version=version.fid,
                    building=earlier.state.building,
                    # Either version may depend on the common ground.
                    centre=unbuilt.state.centre or earlier.state.centre,
                    reach=EVERYWHERE if unbuilt.state.centre or earlier.state.centre else None,
                )
                return _Built(state, earlier.piece, tree=earlier.tree)
    return unbuilt


def _build_batch(frame: Frame, jobs: Sequence[tuple[Version, Ground]]) -> list[_Built]:
    """Pure, so that it can run in a worker process."""
    buildable = [(version, ground) for version, ground in jobs if version.roof and not version.fault]
    results = build_units([_input(version, ground, frame) for version, ground in buildable])
    by_version = {version.fid: result for (version, _), result in zip(buildable, results, strict=True)}
    return [_built(version, ground, by_version.get(version.fid), frame) for version, ground in jobs]


def _input(version: Version, ground: Ground, frame: Frame) -> UnitInput:
    return UnitInput(
        points=_xyz(version) * frame.scale,
        codes=tuple(point.code for point in version.roof),
        labels=tuple(_label(number, point.name, point.row) for number, point in enumerate(version.roof, 1)),
        ground=None if ground.height is None else ground.height * frame.height_unit,
        kind=version.kind,
        sigma=version.sigma,
        engine=version.engine,
        forced=version.edits.forced,
        forbidden=version.edits.forbidden,
        chosen=version.edits.chosen,
    )


def _label(number: int, name: str, row: int | None) -> str:
    known = [*([f"no. {name}"] if name else []), *([f"line {row}"] if row else [])]
    return f"point {number} ({', '.join(known)})" if known else f"point {number}"


def _built(version: Version, ground: Ground, result: UnitResult | None, frame: Frame) -> _Built:
    if version.removed:
        return _Built(State(version.unit, "removed"))
    if version.tree:
        return _Built(*built_from_tree(version, frame), version.previous, version.tree)
    geom = shapely.to_wkb(_outline(version, frame), hex=True)
    if result is None:
        status, reason = ("failed", version.fault) if version.fault else ("review", "it has only ground points so far")
        return _Built(State(version.unit, status, reason, version.engine, geom=geom), None, version.previous)
    state = State(
        id=version.unit,
        status=result.status,
        reason=result.reason,
        engine=result.engine,
        rmse=result.rmse,
        residuals=result.residuals.round(4).ravel().tolist() or None,
        alternatives=result.alternatives or None,
        ground=ground.height,
        centre=ground.centre,
        reach=ground.reach,
        geom=geom,
    )
    if result.shape is None:
        return _Built(state, None, version.previous)
    is_part = result.type == "Building" and version.building is not None
    shape = replace(result.shape, points=(result.shape.points / frame.scale).round(frame.decimals))
    state = replace(state, built_version=version.fid, building=version.building if is_part else version.unit)
    return _Built(state, Piece(version.unit, result.type, shape))


def _outline(version: Version, frame: Frame) -> shapely.Geometry | None:
    """The measured boundary if it is a simple polygon, else the hull of the points."""
    boundary = [point.xyz[:2] for point in version.roof if point.code == BOUNDARY]
    outline = shapely.polygons(boundary) if len(boundary) >= 3 else None
    if not shapely.is_valid(outline):
        points = [point.xyz[:2] for point in version.roof or version.ground]
        if not points:
            return None
        outline = shapely.multipoints(points).convex_hull
        if outline.geom_type != "Polygon":
            outline = outline.buffer(OUTLINE_MARGIN_M / frame.plan_unit, cap_style="square")
    return outline


def _xyz(version: Version) -> Floats:
    return np.array([point.xyz for point in version.roof])
