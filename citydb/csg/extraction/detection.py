"""Which cells are buildings. Classes say so where there are any; elsewhere a roof is what is raised and planar.

A crown is rough or rounded, and a laser goes through it. So roofs are the planar segments, in the highest or the lowest
points of the cells, that are too flat for their size to be part of a crown. What is not planar belongs to a building
only if it has level lines, is narrow, or has roofs around it. And a building has walls, as no hillside or wood has.
"""

import math

import numpy as np
from scipy import ndimage

from citydb.csg.extraction.cells import SQUARE, Mask, Patch, above, bodies, local_planes, nearest, neighbour_pairs
from citydb.csg.extraction.level_lines import lined
from citydb.csg.extraction.segments import Segment, grown_segments
from citydb.model import Floats

LOWEST_M = 2.0
SMALLEST_M2 = 6.0
SMALLEST_CELLS = 9

_SMOOTH_M = 0.04
_SMOOTH_PER_CELL = (0.06, 0.14)
"""The roughness that a roof may have however smooth the ground is: tiles, and the place of a height within its cell.

This and the next two are for heights whose steps are smeared, and for those with sharp ones. Image matching smears
walls and smooths crowns alike; where walls are sharp, crowns are rough, and more can be allowed to a roof.
"""
_CROWN_RADIUS_M = (10.0, 6.0)
_KNOLL_RADIUS_M = (60.0, 15.0)
_WOOD_RADIUS_M = 25.0
"""What is as round as a crown is no roof; as a knoll, only with eaves; as a wood, only on sheer walls."""
_SHARPNESS = (0.65, 0.8)
_LEAST_CELLS = 8
_EAVE_M, _EAVE_SHARE = 1.5, 0.15
_WALL_SHARE, _SHEER_SHARE = 0.35, 0.6
_MANY_ROOFS_M2 = 200.0
"""So much of small planar roofs in one body proves as much as one that is flatter than a wood."""
_CLIMBABLE, _STEEPEST_SOIL = 1.0, 0.7
"""Rise per metre."""
_CROWN_M = 3.0
"""What is rough and wider than this is a tree, unless roofs are along this share of its border:"""
_ENCLOSED_SHARE = 0.45
_LARGEST_GAP_M2 = 400.0
"""Of what is taken for roof because roofs surround it: a dome, or the gap that glass leaves in the data."""
_SMALLEST_YARD_M2 = 2.0
_NARROWEST_M = 1.2


def building_cells(patch: Patch) -> Mask:
    """(rows, columns)."""
    heights = patch.samples[..., 2] - patch.terrain
    raised = (heights > LOWEST_M) & ~patch.classified
    mask = (heights[0] > LOWEST_M / 2) & patch.classified
    if raised.any():
        mask |= _by_shape(patch, raised, heights)
    return _tidied(mask, patch.cell, np.asarray(patch.floor - patch.terrain < LOWEST_M / 2))


def smallest_cells(cell: float) -> float:
    """The number of cells below which nothing is a building."""
    return max(SMALLEST_CELLS, SMALLEST_M2 / cell**2)


def _by_shape(patch: Patch, raised: Mask, heights: Floats) -> Mask:
    on_ground = local_planes(patch.samples[-1], np.abs(heights[-1]) < LOWEST_M / 2).roughness
    noise = float(np.median(on_ground[np.isfinite(on_ground)])) if np.isfinite(on_ground).any() else 0.0
    hillsides = _hillsides(patch, _CLIMBABLE)
    radii = _planar_roofs(patch, raised, hillsides, noise)
    # Level lines run along a bank too; and those of a large roof say nothing of the crown beside it.
    unsure = raised[-1] & (radii <= _WOOD_RADIUS_M) & ~_hillsides(patch, _STEEPEST_SOIL)
    roofs = (radii > 0) | lined(np.where(raised[-1], patch.samples[-1, ..., 2], np.nan), unsure, patch.cell, noise)
    if not roofs.any():
        return roofs
    rough, width = raised[-1] & ~roofs, max(3, round(_CROWN_M / patch.cell))
    crowns = ndimage.binary_opening(rough, np.ones((width, width), bool))
    crowns = ndimage.binary_dilation(crowns, SQUARE, width // 2 + 1, rough)
    mask = (
        roofs | (rough & ~crowns & (nearest(roofs)[0] <= width)) | (_enclosed(crowns, roofs, patch.cell) & ~hillsides)
    )
    # A grid smears a wall over a cell or two; the wall stands where the heights are half way up.
    tallest = ndimage.maximum_filter(np.where(mask, heights[0], 0), 3)
    mask &= roofs | (heights[0] >= tallest / 2) | ~ndimage.binary_dilation(~mask, SQUARE)
    return _walled(mask, np.where(mask, heights[0], patch.floor - patch.terrain), radii, patch.cell)


def _hillsides(patch: Patch, steepest: float) -> Mask:
    """The cells to which one could climb from the ground. The ground filter cuts steep knolls off."""
    one, other = neighbour_pairs(patch.floor.shape)
    body = bodies(
        patch.floor.shape, np.abs(patch.floor.ravel()[one] - patch.floor.ravel()[other]) < steepest * patch.cell
    )
    return np.asarray(np.bincount(body.ravel(), (patch.floor - patch.terrain < LOWEST_M / 4).ravel())[body] > 0)


def _planar_roofs(patch: Patch, raised: Mask, hillsides: Mask, noise: float) -> Floats:
    """For each cell of a roof, the radius of the roundest thing that its segment could be part of; elsewhere 0."""
    layers = np.where(raised[..., None], patch.samples, np.nan)
    sharpness = _sharpness(patch)
    limits = _SMOOTH_PER_CELL, _CROWN_RADIUS_M, _KNOLL_RADIUS_M
    per_cell, crown, knoll = (float(np.interp(sharpness, _SHARPNESS, each)) for each in limits)
    smooth = max(1.7 * noise, _SMOOTH_M + per_cell * patch.cell)
    labels, radii = np.full(hillsides.shape, -1), np.zeros(hillsides.shape)
    seeds = [local_planes(layer, valid) for layer, valid in zip(layers, raised, strict=True)]
    for segment in grown_segments(layers, labels, seeds, smooth, 2 * smooth):
        # A cap of area A on a sphere of radius R strays from its plane by A / (2 pi R sqrt(12)), root mean square.
        variance = float(above(segment.points, segment.plane).var())
        deviation = math.sqrt(max(variance - noise**2, variance / 5)) / math.hypot(1, *segment.plane[:2])
        radius = len(segment.points) * patch.cell**2 / (2 * math.pi * math.sqrt(12) * max(deviation, 1e-4))
        if (
            len(segment.points) >= _LEAST_CELLS
            and radius > crown
            and (radius > _WOOD_RADIUS_M or not _is_domed(segment))
        ):
            on_a_hill = hillsides[segment.window][segment.cells].mean() > 0.5 and math.hypot(*segment.plane[:2]) > 0.1
            if (radius > knoll and not on_a_hill) or _has_eaves(
                segment, patch, 2 if radius > _KNOLL_RADIUS_M[0] else 1
            ):
                labels[segment.window][segment.cells], radii[segment.window][segment.cells] = 0, radius
    return radii


def _sharpness(patch: Patch) -> float:
    """Of the rises from the ground to a storey's height within five cells, the share that is made in one step."""
    shares = [np.ones(1)]
    for heights in (patch.samples[0, ..., 2] - patch.terrain, (patch.samples[0, ..., 2] - patch.terrain).T):
        steps = np.diff(heights, axis=0)
        if len(steps) >= 5:
            runs = np.lib.stride_tricks.sliding_window_view(steps, 5, axis=0)
            rises, low = np.abs(heights[5:] - heights[:-5]), np.minimum(heights[5:], heights[:-5])
            walls = (rises > 1.5 * LOWEST_M) & (low < LOWEST_M / 2)
            shares.append(np.abs(runs[walls]).max(axis=1, initial=0) / rises[walls])
    return float(np.nanmedian(np.concatenate(shares)))


def _is_domed(segment: Segment) -> bool:
    """Whether it bends down in every direction, as no vault or cone does."""
    x, y = (segment.points[:, :2] - segment.points[:, :2].mean(axis=0)).T
    residuals = above(segment.points, segment.plane)
    terms = np.column_stack([x * x, x * y, y * y, x, y, np.ones(len(x))])
    fitted = np.linalg.lstsq(terms, residuals)[0]
    bend = (math.hypot(fitted[0] - fitted[2], fitted[1]) + fitted[0] + fitted[2]) / math.hypot(1, *segment.plane[:2])
    return bool(bend < -1 / _WOOD_RADIUS_M and (residuals - terms @ fitted).var() < residuals.var() / 3)


def _has_eaves(segment: Segment, patch: Patch, reach: int) -> bool:
    """Whether part of its border is a step within `reach` cells, and not where the plane merely ceases to fit."""
    beside = ndimage.distance_transform_cdt(~segment.cells) == reach
    places = (np.argwhere(beside) + [each.start + 0.5 for each in segment.window])[:, ::-1] * patch.cell
    steps = np.abs(above(np.column_stack([places, patch.floor[segment.window][beside]]), segment.plane))
    return bool((steps > _EAVE_M * max(1, patch.cell)).sum() >= _EAVE_SHARE * np.isfinite(steps).sum())


def _enclosed(blobs: Mask, roofs: Mask, cell: float) -> Mask:
    """Those blobs that have roofs along much of their border: towers, domes and plant rooms."""
    labels, count = ndimage.label(blobs)
    beside = np.where(blobs, 0, ndimage.maximum_filter(labels, 3)).ravel()
    along = np.bincount(beside, roofs.ravel(), count + 1) > _ENCLOSED_SHARE * np.bincount(beside, minlength=count + 1)
    return np.asarray(blobs & (along & (np.bincount(labels.ravel()) * cell**2 < _LARGEST_GAP_M2))[labels])


def _walled(mask: Mask, heights: Floats, radii: Floats, cell: float) -> Mask:
    """Those bodies that have walls along enough of their border."""
    labels, count = ndimage.label(mask)
    outside = np.where(mask, np.inf, np.nan_to_num(heights, nan=np.inf))

    def walls(reach: int) -> Floats:
        low = ndimage.minimum_filter(outside, 2 * reach + 1)
        border = mask & ndimage.binary_dilation(~mask) & np.isfinite(low)
        steep = np.bincount(labels[border], (low < heights / 3)[border], count + 1)
        return np.asarray((steep + 1e-9) / (np.bincount(labels[border], minlength=count + 1) + 1e-9))

    flat = np.bincount(labels.ravel(), (radii > _WOOD_RADIUS_M).ravel()) > 0
    flat |= np.bincount(labels.ravel(), (radii > 0).ravel()) * cell**2 > _MANY_ROOFS_M2
    kept = (flat & (walls(max(2, round(1 / cell))) >= _WALL_SHARE)) | (walls(1) >= _SHEER_SHARE)
    return np.asarray(mask & kept[labels])


def _tidied(mask: Mask, cell: float, open_ground: Mask) -> Mask:
    """Without cracks, threads, and holes in which no yard is seen."""
    mask = mask | (ndimage.binary_closing(mask, SQUARE) & ~open_ground)
    holes, _ = ndimage.label(~mask)
    sizes, yards = np.bincount(holes.ravel()), np.bincount(holes.ravel(), open_ground.ravel())
    shut = (yards < np.maximum(max(2, _SMALLEST_YARD_M2 / cell**2), sizes / 5)) & (sizes * cell**2 < _LARGEST_GAP_M2)
    shut[np.concatenate([holes[0], holes[-1], holes[:, 0], holes[:, -1]])] = False
    mask = mask | shut[holes]
    width = max(2, round(_NARROWEST_M / cell))
    # The opening also takes the corners of what lies askew to the grid; one step back restores them.
    return np.asarray(mask & ndimage.binary_dilation(ndimage.binary_opening(mask, np.ones((width, width), bool))))
