"""The pieces of an orthoimage: its grid, and any block of that."""

import math
from dataclasses import dataclass

import numpy as np

from citydb.city.album import Album
from citydb.city.scenery import Model
from citydb.errors import InputError, LimitError, NotFoundError
from citydb.formats.cog import Grid
from citydb.imagery.ortho import FEATHER_PIXELS, Block, rectify
from citydb.imagery.scene import Scene
from citydb.model import Box, Frame

MAX_PIXELS = 2 * 10**10
MAX_SIDE_PIXELS = 10**6


@dataclass(frozen=True, slots=True, eq=False)
class Rectifier:
    """Makes any block of one orthoimage, always the same. Threads may share one."""

    album: Album
    scene: Scene
    plan_unit: float
    feather: int = FEATHER_PIXELS

    def block(self, grid: Grid, margin: int = 0) -> Block:
        """The pixels of a grid in the project's system, and of a margin round it."""
        wide = margin + 2 * self.feather
        x, y = grid.part(-wide, -wide, grid.rows + 2 * wide, grid.columns + 2 * wide).centres()
        unit = self.plan_unit
        block = rectify(self.scene, self.album.photos, x * unit, y * unit, grid.step * unit, self.feather)
        return block.cropped(2 * self.feather)


def in_metres(bbox: Box, frame: Frame) -> Box:
    """A box of the project's system."""
    west, south, east, north = (edge * frame.plan_unit for edge in bbox)
    return west, south, east, north


def plan_grid(album: Album, model: Model, frame: Frame, bbox: Box | None, resolution: float | None) -> Grid:
    """By default what both the images and the model cover, at the images' resolution to two figures."""
    if model.box is None:
        raise NotFoundError("the project has no buildings and no terrain to project on; add some, or give --dsm")
    unit = frame.plan_unit
    wanted = in_metres(bbox, frame) if bbox else model.box
    covered = album.cover(wanted)
    if covered is None:
        middle = np.median(album.boxes[:, :2] + album.boxes[:, 2:], axis=0) / 2 / unit
        raise InputError(
            f"no image shows any of the {'box' if bbox else 'model'}: the images lie around {middle[0]:.0f}, "
            f"{middle[1]:.0f}, and it begins at {wanted[0] / unit:.0f}, {wanted[1] / unit:.0f}"
        )
    step = resolution / unit if resolution else float(f"{album.resolution(covered) / unit:.2g}")
    west, south, east, north = np.array(wanted if bbox else covered) / unit / step
    left, top = math.floor(west + 1e-6), math.ceil(north - 1e-6)
    columns, rows = max(1, math.ceil(east - 1e-6) - left), max(1, top - math.floor(south + 1e-6))
    if columns * rows > MAX_PIXELS or max(columns, rows) > MAX_SIDE_PIXELS:
        raise LimitError(
            f"the orthoimage would have {columns:,} by {rows:,} pixels, and the limit is {MAX_PIXELS:,} in all "
            f"and {MAX_SIDE_PIXELS:,} each way: give a coarser --resolution or a smaller --bbox"
        )
    return Grid(left * step, top * step, step, columns, rows)
