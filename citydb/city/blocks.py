"""Building groups of roof lines from their stored input. Adding, editing, reverting and rebuilding all end here."""

import zlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from citydb.city.block_names import Naming
from citydb.city.block_results import ENGINE, Group, Placed, block_of, place, reach_of, state_of
from citydb.city.ground import ground_under
from citydb.city.parallel import map_batches
from citydb.city.regrouping import in_metres, outlines
from citydb.city.report import Outcome, Progress
from citydb.city.succession import Predecessors
from citydb.model import Entity, Ints, Shape
from citydb.reconstruct.split_merge_shape.block import BlockInput, BlockResult, Choice
from citydb.reconstruct.split_merge_shape.coplanar import Plane
from citydb.reconstruct.split_merge_shape.engine import build_blocks as run_engine
from citydb.store import areas, blocks, features, lines, units
from citydb.store.blocks import Block
from citydb.store.database import Transaction
from citydb.store.selection import in_batches
from citydb.store.units import State
from citydb.survey import Sigma

BATCH_LINES = 1500
READ_BLOCKS = 500

Ahead: TypeAlias = Mapping[Hashable, BlockResult]
"""Groups that were built before the transaction began, by the identity of their input."""


def build_blocks(
    tx: Transaction,
    keys: Sequence[int],
    progress: Progress | None = None,
    *,
    spared: Sequence[str] = (),
    ahead: Ahead | None = None,
) -> list[Outcome]:
    """Build these groups from their lines, and store them and their buildings. One without lines is removed.

    Buildings that are no longer made are deleted, but for the `spared`, which the caller is about to replace.
    """
    rows = blocks.block_rows(tx.connection, keys)
    naming = Naming(tx.connection, blocks.block_buildings(tx.connection, keys))
    outcomes: dict[int, Outcome] = {}
    groups = _batches(tx, {key: row.id for key, row in rows.items()})
    for batch in map(partial(_caught_up, ahead), groups) if ahead else map_batches(_run, groups):
        broken = [each for each in batch if each.result.error]
        outcomes |= {each.group.key: _keep_earlier(tx, each, naming) for each in broken}
        placed = place(tx, [each for each in batch if not each.result.error])
        outcomes |= zip((each.group.key for each in placed), _save(tx, placed, naming), strict=True)
        if progress:
            progress(len(outcomes), len(rows))
    naming.given.update(spared)
    features.delete_features(tx, naming.left_over())
    emptied = {key: row.id for key, row in rows.items() if key not in outcomes}
    units.save_states(tx, [State(id_, "removed") for id_ in emptied.values()])
    blocks.save_blocks(tx, [Block(key) for key in emptied])
    return [*outcomes.values(), *(Outcome(id_, "removed") for id_ in emptied.values())]


def read_inputs(tx: Transaction, keys: Sequence[int]) -> list[Group]:
    """All that decides the roofs of these groups."""
    ids = {key: row.id for key, row in blocks.block_rows(tx.connection, keys).items()}
    return [group for batch in _batches(tx, ids) for group in batch]


def build_ahead(groups: list[Group]) -> Ahead:
    """The long part of building, which needs no database."""
    return {each.group.identity: each.result for each in _run(groups)} if groups else {}


def on_other_ground(tx: Transaction, keys: Sequence[int]) -> list[int]:
    """Those of the groups that have a roof under which the ground has changed. The others learn their new reach."""
    changed = []
    for batch in in_batches(keys, READ_BLOCKS):
        stored = blocks.read_blocks(tx.connection, batch)
        grounds = iter(ground_under(tx, [(x, y) for block in stored for x, y, _ in block.grounds]))
        reaches = {}
        for block in stored:
            now = [next(grounds) for _ in block.grounds]
            if [ground.height for ground in now] != [height for _, _, height in block.grounds]:
                changed.append(block.unit)
            elif reach := reach_of(now):
                reaches[block.unit] = reach
        units.set_reach(tx, reaches)
    return changed


def checksum(fids: Ints) -> int:
    """Stands for exactly these lines."""
    return zlib.crc32(np.sort(fids).astype("<i8").tobytes())


def _batches(tx: Transaction, ids: dict[int, str]) -> Iterator[list[Group]]:
    frame = tx.project.frame
    batch: list[Group] = []
    size = 0
    for keys in in_batches(list(ids), READ_BLOCKS):
        found = lines.lines_of_blocks(tx.connection, keys)
        if not len(found):
            continue
        found = found[np.argsort(found.blocks, kind="stable")]
        present, starts, labels = np.unique(found.blocks, return_index=True, return_inverse=True)
        hulls = list(outlines(found.ends, labels, frame))
        footprints, choices = areas.areas_at(tx, hulls, areas.FOOTPRINT), blocks.choices_at(tx, hulls)
        for number, (start, end) in enumerate(pairwise([*starts.tolist(), len(found)])):
            key, fids = int(present[number]), found.fids[start:end]
            given = BlockInput(
                found.ends[start:end] * frame.scale,
                Sigma(*found.sigmas[start:end].max(axis=0).tolist()),
                tuple(in_metres([area.geom for area in footprints[number]], frame)) if footprints[number] else (),
                tuple(
                    Choice(x * frame.plan_unit, y * frame.plan_unit, Plane(*plane) if plane else None)
                    for x, y, plane, accepts in choices[number]
                    if accepts is None
                ),
            )
            accepted = any(choice.accepts == checksum(fids) for choice in choices[number])
            names = tuple(area.name for area in footprints[number])
            batch.append(Group(key, ids[key], fids, hulls[number].wkb_hex, given, names, accepted))
            size += end - start
            if size >= BATCH_LINES:
                yield batch
                batch, size = [], 0
    if batch:
        yield batch


def _run(groups: list[Group]) -> list[Placed]:
    """Pure, so that it can run in a worker process."""
    return list(map(Placed, groups, run_engine([group.given for group in groups])))


def _caught_up(ahead: Ahead, groups: list[Group]) -> list[Placed]:
    results = {**ahead, **build_ahead([group for group in groups if group.identity not in ahead])}
    return [Placed(group, results[group.identity]) for group in groups]


def _keep_earlier(tx: Transaction, broken: Placed, naming: Naming) -> Outcome:
    """A group that cannot be built keeps the buildings that it had, so that a bad delivery does not cost them."""
    group, kept = broken.group, list(blocks.block_buildings(tx.connection, [broken.group.key]))
    naming.given.update(kept)
    reason = f"{broken.result.error}{'; the model keeps its earlier buildings' if kept else ''}"
    units.save_states(tx, [State(group.id, "failed", reason, ENGINE, geom=group.hull)])
    if not kept:
        blocks.save_blocks(tx, [Block(group.key, group.fids.tolist())])
    return Outcome(group.id, "failed", reason)


def _save(tx: Transaction, batch: list[Placed], naming: Naming) -> list[Outcome]:
    frame = tx.project.frame
    ids = naming.name([unnamed for each in batch for unnamed, _, _ in each.standing])
    old = Predecessors(tx, ids)

    named, written, states, details = iter(ids), [], [], []
    for each in batch:
        group, buildings = each.group, {}
        for unnamed, shapes, own in each.standing:
            id_ = next(named)
            if unnamed.footprint not in (None, id_):
                each.doubts.append(f"another feature has the id {unnamed.footprint}, so this building is {id_}")
            written.append(replace(_feature(id_, group.id, shapes), attributes=old.attributes(id_)))
            buildings[id_] = group.fids[sorted(own)].tolist()
        details.append(block_of(each, buildings, frame))
        states.append(state_of(each, list(buildings), frame))
    old.replace_with(written)
    units.save_states(tx, states)
    blocks.save_blocks(tx, details)
    return [Outcome(state.id, state.status, state.reason, state.building) for state in states]


def _feature(id_: str, unit: str, shapes: list[Shape]) -> Entity:
    if len(shapes) == 1:
        return Entity(id_, shapes=(shapes[0],), unit=unit)
    parts = (Entity(f"{id_}.{k}", "BuildingPart", shapes=(shape,), unit=unit) for k, shape in enumerate(shapes, 1))
    return Entity(id_, children=tuple(parts))
