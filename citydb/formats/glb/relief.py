"""A lattice of heights as a mesh in a GLB file."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from citydb.formats.glb.document import Document
from citydb.formats.glb.mesh import TRIANGLES, Primitive
from citydb.formats.glb.metadata import Properties, columns_of
from citydb.model import Floats, Ints, Json


class Relief(NamedTuple):
    """Triangles that run counter-clockwise seen from above."""

    points: Floats
    """(v, 3)."""
    normals: Floats
    """(v, 3), of the surface in metres."""
    triangles: Ints
    """(t, 3)."""


def relief_of(xs: Floats, ys: Floats, heights: Floats, scale: Floats, skirt: float | None = None) -> Relief:
    """The mesh of (len(ys), len(xs)) heights, without the outermost ones, which only serve the normals.

    `scale` takes coordinates to metres. With `skirt`, a curtain hangs down to that height wherever the surface goes
    on beyond the mesh, and hides the crack towards a neighbour of another level.
    """
    slopes = [_slopes(heights * scale[2], (each[1] - each[0]) * scale[0], axis) for axis, each in ((1, xs), (0, ys))]
    normals = np.stack([-slopes[0], -slopes[1], np.ones_like(heights)], axis=-1).reshape(-1, 3)
    points = np.stack([*np.meshgrid(xs, ys), heights], axis=-1).reshape(-1, 3)
    numbers = np.arange(heights.size).reshape(heights.shape)
    inner = numbers[1:-1, 1:-1]
    a, b, c, d = (corner.ravel() for corner in (inner[:-1, :-1], inner[:-1, 1:], inner[1:, 1:], inner[1:, :-1]))
    known = np.isfinite(points[:, 2])
    triangles = np.column_stack([a, b, c, a, c, d]).reshape(-1, 3)
    triangles = triangles[known[triangles].all(axis=1)]
    if skirt is not None:
        curtains = [triangles]
        for turned in (np.rot90(numbers, k) for k in range(4)):
            rim, beyond = turned[1, 1:-1], known[turned[0, 1:-1]]
            hanging = known[rim[:-1]] & known[rim[1:]] & (beyond[:-1] | beyond[1:])
            left, right = rim[:-1][hanging], rim[1:][hanging]
            below = np.column_stack([left, left + len(points), right, right, left + len(points), right + len(points)])
            curtains.append(below.reshape(-1, 3))
        triangles = np.concatenate(curtains)
        points = np.concatenate([points, np.column_stack([points[:, :2], np.full(len(points), skirt)])])
        normals = np.concatenate([normals, normals])
    used, triangles = np.unique(triangles, return_inverse=True)
    normals = normals[used] / np.linalg.norm(normals[used], axis=1, keepdims=True)
    return Relief(points[used], normals, triangles.reshape(-1, 3))


def relief_primitive(relief: Relief, local: Floats, mirrored: bool) -> Primitive:
    """With its points at `local` (v, 3), in metres. In a `mirrored` system, local y runs against y."""
    normals = relief.normals * (1, -1 if mirrored else 1, 1)
    triangles = relief.triangles[:, ::-1] if mirrored else relief.triangles
    features = np.zeros(len(local), np.int64)
    return Primitive(TRIANGLES, "land", _single(local), _single(normals), features, triangles.ravel())


def relief_document(name: str, primitive: Primitive, tangent: tuple[Floats, Floats] | None = None) -> Document:
    """With the one feature `name`."""
    document, attributes = Document(), dict[str, Json]()
    document.add_mesh([primitive] if len(primitive.indices) else [], tangent)
    document.add_table(columns_of([Properties(name, None, "TINRelief", None, None, None, None, None, attributes)]), 1)
    return document


def _single(values: Floats) -> NDArray[np.float32]:
    return values.astype(np.float32)


def _slopes(heights: Floats, step: float, axis: int) -> Floats:
    """From both neighbours, or from the one that has a height."""
    rises = np.diff(heights, axis=axis, prepend=np.nan, append=np.nan)
    pair = np.stack([np.delete(rises, 0, axis), np.delete(rises, -1, axis)])
    slopes: Floats = np.nansum(pair, axis=0) / np.maximum(np.isfinite(pair).sum(axis=0), 1) / step
    return slopes
