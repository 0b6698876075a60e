"""Storing what an extraction found, in place of what earlier ones found there and beside everything else."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from citydb.city.csg_units import Offer, store_trees
from citydb.city.extraction_pieces import COVER_CELLS, Result
from citydb.city.height_grid import BLOCK, HeightGrid, Key, Window
from citydb.city.refresh import refresh
from citydb.city.report import Outcome, Report
from citydb.csg.extraction.cells import Mask
from citydb.csg.notation import tree_as_json
from citydb.model import Box, Frame
from citydb.store import csg, units
from citydb.store.csg import ENGINE, StoredTree
from citydb.store.database import Connection, Project, Transaction
from citydb.store.units import Version

COVERED_SHARE = 0.75
"""An earlier result is replaced if there are heights for this much of it: a corner of a sheet must not cost a block."""
_SHARES = (COVERED_SHARE, 0.5, 1e-9)
"""Less will do for each sign that it had no more itself: the same file names, and a doubt on its footprint."""
SAME_BUILDING = 0.5
"""Two are one building if they overlap by this share of the smaller."""


@dataclass(frozen=True, slots=True, eq=False)
class Coverage:
    """Where an extraction has heights."""

    grid: HeightGrid
    frame: Frame
    squares: Mapping[Key, Mask]
    source: str

    def box_of(self, window: Window) -> Box:
        """In the project's CRS."""
        west, south = (self.grid.corner(window) / self.frame.plan_unit).tolist()
        cell = self.grid.cell / self.frame.plan_unit
        return west, south, west + window.columns * cell, south + window.rows * cell

    def share_of(self, polygon: shapely.Geometry) -> float:
        """Roughly, of a polygon in the project's CRS."""
        west, south, east, north = polygon.bounds
        places = np.reshape(np.meshgrid(np.linspace(west, east, 12), np.linspace(south, north, 12)), (2, -1)).T
        places = np.vstack([places[shapely.contains_xy(polygon, places)], polygon.point_on_surface().coords[0]])
        keys, cells = np.divmod(self.grid.cells_at(places * self.frame.plan_unit), BLOCK)
        covered = 0
        for key in {(row, column) for row, column in keys.tolist() if (row, column) in self.squares}:
            own = cells[(keys == key).all(axis=1)]
            own = own[self.squares[key][tuple((own // COVER_CELLS).T)]]
            # The squares along a sheet's edge reach over it, where the next sheet's houses stand.
            covered += int(self.grid.amid_heights(key, own, COVER_CELLS).sum())
        return covered / len(places)


class Neighbours:
    """The buildings that stand where the heights are: those to replace, and those to keep."""

    def __init__(self, connection: Connection, project: Project, coverage: Coverage, *, by_footprint: bool) -> None:
        self._coverage = coverage
        self.own: dict[str, shapely.Geometry] = {}
        kept = []
        boxes = [coverage.box_of(Window.of_block(key)) for key in coverage.squares]
        for id_, wkb, source, in_doubt in csg.standing(connection, boxes, project.srid):
            footprint = shapely.make_valid(shapely.from_wkb(wkb))
            share = 0.0 if source is None or footprint.is_empty else coverage.share_of(footprint)
            if share >= _SHARES[(source == coverage.source) + (by_footprint and in_doubt)]:
                self.own[id_] = footprint
            else:
                kept.append(footprint)
        self._kept, self._own, self._ids = (
            shapely.STRtree(kept),
            shapely.STRtree(list(self.own.values())),
            list(self.own),
        )

    def kept_in(self, window: Window) -> str | None:
        """The footprints to keep that touch a window, as a job takes them."""
        near = self._kept.geometries[self._kept.query(shapely.box(*self._coverage.box_of(window)))]
        unit = self._coverage.frame.plan_unit
        return str(shapely.transform(shapely.union_all(near), lambda xy: xy * unit).wkb_hex) if len(near) else None

    def is_taken(self, outline: shapely.Geometry) -> bool:
        """Whether buildings that are kept cover much of an outline."""
        near = self._kept.geometries[self._kept.query(outline, "intersects")]
        return bool(shapely.area(shapely.intersection(near, outline)).sum() > SAME_BUILDING * outline.area)

    def predecessors(self, outline: shapely.Geometry) -> list[str]:
        """The ids of earlier results for the same building, the most alike first."""
        numbers = self._own.query(outline, "intersects")
        near = self._own.geometries[numbers]
        shared, areas = shapely.area(shapely.intersection(near, outline)), shapely.area(near)
        same = shared > SAME_BUILDING * np.minimum(areas, outline.area)
        return [self._ids[numbers[n]] for n in np.argsort(-shared / (areas + outline.area), kind="stable") if same[n]]


def store_results(
    tx: Transaction, batches: Iterable[Sequence[Result]], coverage: Coverage, report: Report, *, by_footprint: bool
) -> None:
    """Store the results, and remove the earlier ones that they supersede."""
    # Asked again, as others may have written since the extraction began.
    neighbours = Neighbours(tx.connection, tx.project, coverage, by_footprint=by_footprint)
    given, superseded, spared = set[str](), set[str](), set[str]()
    passed = 0
    for batch in batches:
        offers, failed = [], []
        owners = csg.owners(tx.connection, [result.id for result in batch if result.id])
        for result in batch:
            owner = owners.get(result.id or "")
            if owner in ("measured", "imported", "drawn") or neighbours.is_taken(result.outline):
                passed += 1
                continue
            earlier = neighbours.predecessors(result.outline)
            id_ = result.id or next((each for each in earlier if each not in given), None) or _new_id(tx, result, given)
            given.add(id_)
            if (model := result.model) is not None:
                tree = StoredTree(tree_as_json(model.tree), coverage.source, True, model.rmse, model.doubt)
                offers.append(Offer(id_, tree, model.shape, f"extracted from {coverage.source}"))
                superseded.update(earlier)
            elif owner == "extracted" or id_ in earlier:
                report.units.append(
                    Outcome(id_, "failed", f"{result.failure}; the model keeps its earlier geometry", id_)
                )
                spared.update(earlier)
            else:
                failed.append(Version(id_, f"extracted from {coverage.source}", engine=ENGINE, fault=result.failure))
        store_trees(tx, offers, report)
        _store_failures(tx, failed, report)
    gone = sorted((superseded if by_footprint else set(neighbours.own) - spared) - given)
    versions = units.versions_by_name(tx.connection, gone).values()
    removals = [version.removal(f"replaced by the extraction from {coverage.source}") for version in versions]
    refresh(tx, report, units=units.save_versions(tx, removals))
    if passed:
        report.notes.append(
            f"passed over {passed:,} of the buildings: the id or the place belongs to one that was measured,"
            " imported, added or changed as a tree, or extracted earlier and is too little covered by these heights."
            " Remove that one first to replace it"
        )


def _new_id(tx: Transaction, result: Result, given: set[str]) -> str:
    x, y = result.outline.point_on_surface().coords[0]
    id_ = plain = f"csg_{round(x)}_{round(y)}"
    number = 1
    while id_ in given or csg.owners(tx.connection, [id_]).get(id_, "failed") != "failed":
        number += 1
        id_ = f"{plain}-{number}"
    return id_


def _store_failures(tx: Transaction, failed: Sequence[Version], report: Report) -> None:
    """As units without geometry, so that they are in the review queue."""
    current = units.versions_by_name(tx.connection, [version.unit for version in failed])
    report.unchanged += [Outcome(v.unit, "failed", v.fault) for v in failed if current[v.unit].fault == v.fault]
    news = [v.then(v.change, previous=current[v.unit].fid) for v in failed if current[v.unit].fault != v.fault]
    if news:
        refresh(tx, report, units=units.save_versions(tx, news))
