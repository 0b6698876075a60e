"""The stored model, or a surface model from files, as the scene that images are projected on. In metres."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from citydb.city.terrain import find_terrain, terrain_box
from citydb.errors import InputError
from citydb.geometry.crs import Reprojection, parse_crs, plan_of
from citydb.geometry.triangulation import triangulate
from citydb.imagery.ground import ground_through
from citydb.imagery.relief import Heights, Relief
from citydb.imagery.scene import Features, Scene
from citydb.model import Box, Floats, Frame, Ints
from citydb.store import photos as store
from citydb.store.database import Connection, Project
from citydb.store.surface_heights import heights_at
from citydb.store.surfaces import Surface
from citydb.store.tiles import read_geometry
from citydb.tiles.recent import Recent

if TYPE_CHECKING:
    from citydb.formats.rasters import Mosaic

TRIANGLE_BYTES = 128 << 20
GUESS_STEP_M = 2.0
GUESS_MARGIN_M = 25.0
"""By default, a guessed ground is used this far round what it was guessed from."""
OVERVIEW_NODES = 200
NODES_PER_PIXEL = 4
"""Of a finer surface model, only so many cells to a pixel are used. Its walls are then placed well within one."""
EVERYWHERE: Box = (-(2.0**26), -(2.0**26), 2.0**26, 2.0**26)


class StoredModel:
    """The features and the terrain in one snapshot. Threads may share one."""

    def __init__(self, connection: Connection, project: Project) -> None:
        self._connection, self._project, self._scale = connection, project, project.frame.scale
        self.fids, boxes = store.feature_boxes(connection)
        self.boxes = boxes * np.tile(self._scale, 2)
        self._triangles: Recent[Floats] = Recent(TRIANGLE_BYTES, lambda triangles: triangles.nbytes + 300)
        self._terrain: tuple[Heights, Box, float] | None = None
        self.ground_stamp = 0
        """Changes with the terrain."""
        if (terrain := find_terrain(connection, project)) and (box := terrain_box(connection, terrain)) is not None:
            (west, south, _), (east, north, _) = (box * self._scale).tolist()
            heights = partial(_heights_of, connection, terrain)
            self._terrain = heights, (west, south, east, north), min(terrain.settings.step) / 2
            self.ground_stamp = terrain.revision
        self.notes: list[str] = []

    @cached_property
    def box(self) -> Box | None:
        """What it covers; None if it is empty."""
        points = np.vstack([self.boxes[:, :2], self.boxes[:, 3:5], self._known[:, :2]])
        corners = [points.min(axis=0) - GUESS_MARGIN_M, points.max(axis=0) + GUESS_MARGIN_M] if len(points) else []
        corners += np.reshape(self._terrain[1], (2, 2)).tolist() if self._terrain else []
        return (*np.min(corners, axis=0).tolist(), *np.max(corners, axis=0).tolist()) if corners else None

    @property
    def has_terrain(self) -> bool:
        """If not, the ground is a guess."""
        return self._terrain is not None

    def heights(self, places: Floats) -> Floats:
        """Of the ground: the terrain where there is one, else a surface through the feet of the buildings."""
        found = self._terrain[0](places) if self._terrain else np.full(len(places), np.nan)
        if len(self._known) and (bare := np.isnan(found)).any():
            found[bare] = self._guess(places[bare])
        return found

    def scene(self, step: float) -> Scene:
        """With as much relief as pixels of this size can show."""
        relief = None
        if self._terrain:
            heights, box, cell = self._terrain
            relief = Relief(heights, box, cell * max(1, math.floor(step / cell)))
        guess = Relief(self._guess, EVERYWHERE, max(GUESS_STEP_M, step)) if len(self._known) else None
        return Scene(relief, Features(self.boxes, self._fetch), guess)

    @cached_property
    def _known(self) -> Floats:
        points = store.known_ground(self._connection, self._project.frame) * self._scale
        feet = np.column_stack([(self.boxes[:, :2] + self.boxes[:, 3:5]) / 2, self.boxes[:, 2]])
        return points if len(points) else feet

    @cached_property
    def _guess(self) -> Heights:
        return ground_through(self._known)

    def _fetch(self, numbers: Ints) -> Floats:
        found = {fid: self._triangles.get(fid) for fid in self.fids[numbers].tolist()}
        if missing := [fid for fid, triangles in found.items() if triangles is None]:
            packed, owners = read_geometry(self._connection, missing)
            cut = triangulate(packed)
            triangles = packed.points[packed.corners[cut.corners]] * self._scale
            of_triangles = np.repeat(np.array(owners, np.int64), np.diff(packed.shape_starts))[cut.faces]
            firsts = np.flatnonzero(np.diff(of_triangles, prepend=-1))
            pieces = dict(zip(of_triangles[firsts].tolist(), np.split(triangles, firsts[1:]), strict=False))
            for fid in missing:
                found[fid] = own = pieces.get(fid, triangles[:0]).copy()
                self._triangles.put(fid, own)
        return np.concatenate([triangles for triangles in found.values() if triangles is not None])


class SurfaceModel:
    """Height rasters, in the project's system or another."""

    has_terrain = True

    def __init__(self, mosaic: "Mosaic", project: Project) -> None:
        frame = project.frame
        self._mosaic, self._scale = mosaic, frame.scale
        self._into = self._back = None
        if (system := mosaic.system) and not _serves_as(system, frame):
            self._into, self._back = Reprojection(system, frame.crs), Reprojection(frame.crs, system)
        west, south, east, north = mosaic.bounds
        across, along = np.meshgrid(np.linspace(west, east, 9), np.linspace(south, north, 9))
        rim = np.column_stack([across.ravel(), along.ravel(), np.zeros(across.size)])
        rim = (self._into(rim) if self._into else rim) * self._scale
        if not np.isfinite(rim).all():
            raise InputError(f"{mosaic.rasters[0].name} lies outside the area of {frame.name}")
        self.box: Box = (*rim[:, :2].min(axis=0).tolist(), *rim[:, :2].max(axis=0).tolist())
        self._cell = mosaic.cell * math.dist(rim[0, :2], rim[-1, :2]) / math.hypot(east - west, north - south)
        a, b, _, d, e, _ = mosaic.rasters[0].transform
        on_grid = len(mosaic.rasters) == 1 and b == d == 0 and math.isclose(a, -e, rel_tol=1e-9)
        self._aligned = on_grid and np.allclose(rim[0, :2] / frame.plan_unit, (west, south), rtol=0, atol=1e-6)

    @property
    def notes(self) -> list[str]:
        """What was assumed about the files."""
        return [*self._mosaic.notes, *(self._into.notes if self._into else ())]

    def heights(self, places: Floats) -> Floats:
        """From a coarse copy, for asking all over it would read it whole each time."""
        west, south, east, north = self.box
        cells = np.floor((places - (west, south)) / (east - west, north - south) * OVERVIEW_NODES)
        columns, rows = np.nan_to_num(cells, nan=-1).clip(-1, OVERVIEW_NODES).astype(np.int64).T + 1
        return np.asarray(self._overview[rows, columns])

    def scene(self, step: float) -> Scene:
        """With as much relief as pixels of this size can show."""
        (west, south, east, north), half = self.box, self._cell / 2
        box = (west + half, south + half, east - half, north - half)
        spacing = self._cell * max(1, math.ceil(step / self._cell / NODES_PER_PIXEL - 1e-6))
        return Scene(Relief(self._sample, box, spacing, walled=True))

    @cached_property
    def _overview(self) -> Floats:
        (west, south, east, north), shares = self.box, (np.arange(OVERVIEW_NODES) + 0.5) / OVERVIEW_NODES
        places = np.stack(np.meshgrid(west + shares * (east - west), south + shares * (north - south)), axis=2)
        return np.pad(self._sample(places.reshape(-1, 2)).reshape(OVERVIEW_NODES, -1), 1, constant_values=np.nan)

    def _sample(self, places: Floats) -> Floats:
        points = np.column_stack([places / self._scale[:2], np.zeros(len(places))])
        points = self._back(points) if self._back else points
        points[:, 2] = self._mosaic.sample(points[:, :2], smooth=not self._aligned)
        known = np.isfinite(points[:, 2])
        if self._into:
            points[known] = self._into(points[known])
        return np.asarray(points[:, 2] * self._scale[2])


Model = StoredModel | SurfaceModel


@contextmanager
def open_model(connection: Connection, project: Project, dsm: Sequence[str | os.PathLike[str]] = ()) -> Iterator[Model]:
    """The rasters if there are any, else what is stored."""
    if not dsm:
        yield StoredModel(connection, project)
        return
    from citydb.formats.rasters import open_rasters

    with open_rasters(dsm) as mosaic:
        yield SurfaceModel(mosaic, project)


def _serves_as(crs: str, frame: Frame) -> bool:
    """Whether coordinates need no change. A reprojection would say so too, after searching for the systems' codes."""
    theirs, ours = parse_crs(crs), parse_crs(frame.crs)
    same_heights = len(ours.axis_info) == 2 and theirs.axis_info[-1].unit_conversion_factor == frame.height_unit
    return (plan_of(theirs) if same_heights else theirs).equals(ours, ignore_axis_order=True)


def _heights_of(connection: Connection, terrain: Surface, places: Floats) -> Floats:
    frame = terrain.project.frame
    return heights_at(connection, terrain, places / frame.plan_unit)[:, 0] * frame.height_unit


def usual_height(model: Model, places: Floats) -> float | None:
    """The median height of the ground at some places (n, 2) or, if it is known at none of them, all over the model."""
    if model.box is None:
        return None
    west, south, east, north = model.box
    all_over = np.stack(np.meshgrid(np.linspace(west, east, 24), np.linspace(south, north, 24)), axis=2).reshape(-1, 2)
    for tried in (places, all_over):
        if np.isfinite(heights := model.heights(tried)).any():
            return float(np.nanmedian(heights))
    return None
