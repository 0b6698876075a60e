"""Adding CSG buildings from files, looking at their trees, and changing their parameters."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from citydb.city.csg_units import Offer, store_trees
from citydb.city.parallel import map_batches
from citydb.city.report import Outcome, Progress, Report
from citydb.csg.evaluation import evaluate
from citydb.csg.notation import changed, parse_tree, tree_as_json
from citydb.csg.shapes import turned
from citydb.csg.tree import Tree
from citydb.errors import CityDBError, CRSError, InputError, NotFoundError
from citydb.formats.csg_json import Drawing, DrawnBuilding
from citydb.geometry.crs import Reprojection
from citydb.geometry.placement import placement_warnings
from citydb.model import Box, Frame, Json
from citydb.store import csg, units
from citydb.store.csg import StoredTree
from citydb.store.database import Connection, Database
from citydb.store.encoding import jsonb_field
from citydb.store.measurements import project_extent
from citydb.store.units import Version

BATCH = 100


@dataclass(frozen=True, slots=True)
class TreeDetail:
    """A CSG building as it stands."""

    id: str
    tree: Tree
    attributes: Json
    """Those of its file."""
    source: str
    extracted: bool
    rmse: float | None
    doubt: str | None

    def as_json(self) -> dict[str, Any]:
        """What `add_trees` reads."""
        return {
            "id": self.id,
            **({"attributes": self.attributes} if self.attributes else {}),
            **tree_as_json(self.tree),
        }


def add_trees(
    database: Database,
    drawings: Sequence[Drawing],
    *,
    crs: str | None = None,
    operator: str | None = None,
    progress: Progress | None = None,
) -> Report:
    """Store the buildings, each in place of a CSG or imported one with its id. One that fails is not stored.

    Raises InputError if none can be stored. `crs` is that of their origins, whatever the files say.
    """
    frame, report = database.project.frame, Report()
    failures = [(each.source, *fault) for each in drawings for fault in each.faults]
    given = {b.id: (each.source, replace(b, crs=crs or b.crs)) for each in drawings for b in each.buildings}
    if repeated := sum(len(each.buildings) for each in drawings) - len(given):
        report.notes.append(f"{repeated:,} ids are in more than one file; the last of each stands")
    jobs = list(given.values())
    with database.write("csg add", ", ".join(each.source for each in drawings), operator) as tx:
        extent = project_extent(tx.connection)
        for each in drawings:
            report.notes += each.notes
            report.notes += _placement_notes(each, crs, frame, extent)
        batches = (jobs[start : start + BATCH] for start in range(0, len(jobs), BATCH))
        for number, (offers, failed) in enumerate(map_batches(partial(_evaluated, frame), batches), 1):
            owners = csg.owners(tx.connection, [offer.id for offer in offers])
            taken = "a measured building or unit has this id; remove that first, or choose another id"
            failures += failed + [(o.tree.source, o.id, taken) for o in offers if owners.get(o.id) == "measured"]
            store_trees(tx, [offer for offer in offers if owners.get(offer.id) != "measured"], report)
            if progress:
                progress(min(number * BATCH, len(jobs)), len(jobs))
        if failures and not (report.units or report.unchanged):
            source, id_, reason = failures[0]
            others = f" (and {len(failures) - 1:,} more failed)" if len(failures) > 1 else ""
            raise InputError(f"{source}, {id_}: {reason}{others}")
        report.units += [Outcome(id_, "failed", f"{source}: {reason}") for source, id_, reason in failures]
        report.revision = tx.made_revision
    return report


def tree_detail(database: Database, id_: str) -> TreeDetail:
    """One CSG building."""
    with database.read() as connection:
        version, stored = _current(connection, id_)
    described = (stored.source, stored.extracted, stored.rmse, stored.doubt)
    return TreeDetail(id_, parse_tree(stored.document), version.attributes, *described)


def set_parameters(database: Database, id_: str, changes: Mapping[str, Any], *, operator: str | None = None) -> Report:
    """Give `NODE.PARAMETER`s new values, and build the building again. If it cannot be built, nothing changes."""
    report = Report()
    with database.write("csg set", id_, operator) as tx:
        _, stored = _current(tx.connection, id_)
        before = parse_tree(stored.document)
        try:
            tree = changed(before, changes)
            shape = evaluate(tree, tx.project.frame)
        except CityDBError as error:
            raise type(error)(f"{id_} is left as it was: {error}") from None
        if tree != before:
            said = ", ".join(f"{key} unset" if value is None else f"{key}={value}" for key, value in changes.items())
            store_trees(
                tx, [Offer(id_, StoredTree(tree_as_json(tree), stored.source), shape, f"set {said}"[:1000])], report
            )
        report.revision = tx.made_revision
    return report


def _current(connection: Connection, id_: str) -> tuple[Version, StoredTree]:
    version = units.versions_by_name(connection, [id_])[id_]
    if version.tree is not None:
        return version, version.tree
    owner = csg.owners(connection, [id_]).get(id_)
    if owner == "failed":
        raise NotFoundError(f"{id_!r} has no tree: {version.fault}")
    if owner is not None:
        raise InputError(f"{id_!r} is {owner}, and has no CSG tree")
    removed = "; it has been removed, and citydb revert brings it back" if version.fid else ""
    raise NotFoundError(f"there is no CSG building {id_!r}{removed}")


def _placement_notes(drawing: Drawing, crs: str | None, frame: Frame, extent: Box | None) -> list[str]:
    origins, notes = defaultdict(list), list[str]()
    for building in drawing.buildings:
        origins[crs or building.crs or frame.crs].append(building.tree.at)
    for system, own in origins.items():
        # A building with a system that cannot be used fails alone, when it is evaluated.
        with nullcontext() if crs else suppress(CRSError):
            notes += placement_warnings(np.array(own), system, frame, extent) + Reprojection(system, frame.crs).notes
    return [f"{drawing.source}: {note}" for note in notes]


def _evaluated(
    frame: Frame, jobs: Sequence[tuple[str, DrawnBuilding]]
) -> tuple[list[Offer], list[tuple[str, str, str]]]:
    offers, failures = [], []
    way_from = cache(partial(Reprojection, target=frame.crs))
    for source, building in jobs:
        try:
            jsonb_field(building.attributes)
            tree = _reprojected(building.tree, way_from(building.crs)) if building.crs else building.tree
            stored = StoredTree(tree_as_json(tree), source)
            offers.append(
                Offer(building.id, stored, evaluate(tree, frame), f"added from {source}", building.attributes)
            )
        except CityDBError as error:
            failures.append((source, building.id, str(error)))
    return offers, failures


def _reprojected(tree: Tree, to_project: Reprojection) -> Tree:
    """Grids differ in their north, too."""
    if to_project.is_identity:
        return tree
    origin, north = to_project(np.array([tree.at, np.add(tree.at, (0, 10 / to_project.source.plan_unit, 0))]))
    if not np.isfinite([origin, north]).all():
        raise InputError(f"its origin in {to_project.source.name} has no place in {to_project.target.name}")
    x, y = turned(north[:2] - origin[:2], tree.rotation - 90)
    x0, y0, z0 = origin.round(to_project.target.decimals).tolist()
    return Tree(tree.root, (x0, y0, z0), round(math.degrees(math.atan2(y, x)), 4))
