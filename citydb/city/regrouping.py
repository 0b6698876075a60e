"""Keeping the groups of roof lines true as lines and areas come and go: groups grow, merge and split."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray

from citydb.model import Floats, Frame, Ints
from citydb.reconstruct.split_merge_shape.regions import Geometries, find_regions, hulls_of, influence
from citydb.store import areas, blocks, lines
from citydb.store.database import Transaction
from citydb.store.lines import NO_BLOCK, NO_LINES, LineSet
from citydb.store.units import OUTLINE_MARGIN_M


@dataclass(frozen=True, slots=True, eq=False)
class Regrouped:
    changed: list[int]
    """The keys of the groups to build: those whose lines have changed, emptied ones too."""
    arrived: Ints
    """The group of each arriving line."""


def regroup(
    tx: Transaction,
    arriving: LineSet = NO_LINES,
    touched: Iterable[int] = (),
    places: Sequence[shapely.Geometry] = (),
) -> Regrouped:
    """Group again around arriving lines, `touched` groups that lost lines, and `places` where areas have changed.

    Stored lines are moved to their new groups; the arriving ones are the caller's to store or move.
    """
    frame = tx.project.frame
    distance = influence(lines.coarsest_sigma(tx.connection)) / frame.plan_unit
    forced = set(touched) | blocks.blocks_near(tx, places, 0.0)
    loaded = set(forced)
    known = arriving + lines.lines_of_blocks(tx.connection, loaded)
    known.blocks[: len(arriving)] = NO_BLOCK
    joining: dict[int, shapely.Geometry] = {}
    labels = _regions(known, [], frame)
    # A changed group can reach or enclose further ones, and those have areas of their own.
    while len(known):
        hulls = outlines(known.ends, labels, frame)
        changing = _changing(known, labels, forced)
        found = areas.areas_at(tx, list(hulls), areas.FOOTPRINT, areas.ROI)
        near = {area.fid: area.geom for number in np.flatnonzero(changing).tolist() for area in found[number]}
        more_areas = {area.fid: area.geom for some in found.values() for area in some if area.fid not in joining}
        more = blocks.blocks_near(tx, [*hulls[changing], *near.values()], distance) - loaded
        if not more and not more_areas:
            break
        loaded |= more
        joining |= more_areas
        known += lines.lines_of_blocks(tx.connection, more)
        labels = _regions(known, list(joining.values()), frame)

    changing = _changing(known, labels, forced)
    keys = _inherit_keys(tx, known.blocks, labels)[labels]
    moved = (keys != known.blocks) & (known.blocks != NO_BLOCK)
    lines.move_lines(tx, known.fids[moved], keys[moved])
    changed = forced | set(keys[changing[labels]].tolist()) | set(known.blocks[moved].tolist())
    return Regrouped(sorted(changed), keys[: len(arriving)])


def outlines(ends: Floats, labels: Ints, frame: Frame) -> Geometries:
    """For each label, a convex polygon around its lines."""
    hulls = hulls_of(ends, labels)
    thin = shapely.get_type_id(hulls) != shapely.GeometryType.POLYGON
    hulls[thin] = shapely.buffer(hulls[thin], OUTLINE_MARGIN_M / frame.plan_unit, cap_style="square")
    return hulls


def in_metres(geometries: Sequence[shapely.Geometry], frame: Frame) -> list[shapely.Geometry]:
    return list(shapely.transform(np.array(geometries, object), lambda xy: xy * frame.plan_unit))


def _regions(known: LineSet, joining: Sequence[shapely.Geometry], frame: Frame) -> Ints:
    return find_regions(known.ends * frame.scale, known.sigmas[:, 0], in_metres(joining, frame))


def _changing(known: LineSet, labels: Ints, forced: set[int]) -> NDArray[np.bool_]:
    """For each label, whether its lines are anything but exactly those of one stored group that needs no building."""
    pairs = set(zip(labels.tolist(), known.blocks.tolist(), strict=True))
    per_label, per_block = Counter(label for label, _ in pairs), Counter(block for _, block in pairs)
    changing = np.zeros(len(per_label), bool)
    for label, block in pairs:
        changing[label] |= block == NO_BLOCK or block in forced or per_label[label] > 1 or per_block[block] > 1
    return changing


def _inherit_keys(tx: Transaction, stored: Ints, labels: Ints) -> Ints:
    """For each label the key of the stored group that gives it the most lines, or a new one."""
    keys = np.full(labels.max(initial=-1) + 1, NO_BLOCK)
    shares = Counter(zip(stored.tolist(), labels.tolist(), strict=True))
    used = {NO_BLOCK}
    for block, label in sorted(shares, key=lambda pair: (-shares[pair], pair)):
        if block not in used and keys[label] == NO_BLOCK:
            keys[label] = block
            used.add(block)
    keys[keys == NO_BLOCK] = blocks.new_blocks(tx, int((keys == NO_BLOCK).sum()))
    return keys
