"""A tile's textures: only the parts of the images that its faces use, at the size that it needs, on a few pages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from PIL import Image as Pillow

from citydb.formats.glb.mesh import STEEPEST_ROOF_COSINE, TRIANGLES, Mesh
from citydb.formats.glb.skins import Load, Skin, data_of, encoded, opened, wrap_of
from citydb.imagery.packing import Layout, lay_out
from citydb.model import Floats, Image, Ints
from citydb.tiles.recent import Recent

GUTTER = 2
OVERHANG = 0.005
"""Coordinates that pass an image's edge by less than this share are rounding, not a wish to repeat it."""
DENSE = 0.5
"""A feature's faces are cut out as one if they fill this share of their box in an image."""
SHARED_PIXELS = 400_000
"""A smaller image is seldom shared, and is not kept unpacked."""
CLAMPED = {"wrapMode": "clamp"}

_sizes: Recent[tuple[int, int]] = Recent(50_000, lambda size: 1)
_rasters: Recent[Pillow.Image] = Recent(256 << 20, lambda raster: 4 * raster.width * raster.height)
"""Imported models pack the faces of a whole district into a few images, which each of its tiles then needs."""


@dataclass(frozen=True, slots=True, eq=False)
class _Cuts:
    """Rectangles of the source images."""

    images: Ints
    boxes: Ints
    """(n, 4): left, top, right and bottom, in pixels. They pass the edge where an image repeats."""
    texels: Floats
    """(n,): metres to a pixel on the faces."""
    of_faces: Ints
    """(f,): -1 for a face without one."""


def with_atlas(mesh: Mesh, scale: Floats, load: Load, side: int, pages: int, finest: float = 0.0) -> Mesh:
    """The mesh with its textures on at most so many pages of this side, and no finer than `finest` metres a texel.

    `scale` takes its points to metres. The finest textures are the first to give way. A face whose image cannot be
    read has its colour. One source image is unpacked at a time.
    """
    if mesh.skin is None:
        return mesh
    skin = mesh.skin
    used = set(np.unique(skin.face_images).tolist())
    sizes = np.array([*(_size(image, load) if k in used else (0, 0) for k, image in enumerate(skin.images)), (0, 0)])
    face_images = np.where(sizes[skin.face_images, 0] > 0, skin.face_images, -1)
    if (face_images < 0).all():
        return replace(mesh, skin=None)
    places = (skin.uv * (1, -1) + (0, 1)) * sizes[face_images[mesh.corner_faces]]
    cuts = _cut(mesh, mesh.points * scale, face_images, places, sizes)
    wanted, layout = _fit(cuts, side, pages, finest)

    sheets, copied = _copy(skin.images, sizes, cuts, wanted, layout, load)
    spans = cuts.boxes[:, 2:] - cuts.boxes[:, :2]
    of_corners = cuts.of_faces[mesh.corner_faces]
    shares = ((places - cuts.boxes[of_corners, :2]) / spans[of_corners]).clip(0, 1)
    uv = shares * wanted[of_corners] + layout.corners[of_corners] + GUTTER
    uv = uv / np.array(layout.sizes)[layout.pages[of_corners]] * (1, -1) + (0, 1)
    images = [Image("atlas", encoded(Pillow.fromarray(sheet)), CLAMPED) for sheet in sheets]
    return replace(mesh, skin=Skin(images, np.where(copied[cuts.of_faces], layout.pages[cuts.of_faces], -1), uv))


def mean_colours(mesh: Mesh, scale: Floats, load: Load, count: int) -> Floats:
    """(count, 2, 3): each feature's textures in one colour for what faces up, and one for its sides; NaN for none."""
    sums = np.zeros((count * 2, 4))
    if mesh.skin is not None:
        triangles = mesh.elements[TRIANGLES]
        faces = mesh.corner_faces[triangles[:, 0]]
        a, b, c = (mesh.points * scale)[mesh.corners[triangles.T]]
        vectors = np.cross(b - a, c - a)
        areas = np.linalg.norm(vectors, axis=1)
        slots = 2 * mesh.face_features[faces] + (np.abs(vectors[:, 2]) < STEEPEST_ROOF_COSINE * areas)
        middles, images = mesh.skin.uv[triangles].mean(axis=1) % 1, mesh.skin.face_images[faces]
        order = np.argsort(images, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(images[order])) + 1):
            if len(own) and images[own[0]] >= 0 and (raster := _unpacked(mesh.skin.images[images[own[0]]], load, 0.1)):
                columns, rows = ((middles[own] * (1, -1) + (0, 1)) * raster.size).astype(np.int64).T
                colours = np.asarray(raster)[rows.clip(max=raster.height - 1), columns.clip(max=raster.width - 1), :3]
                np.add.at(sums, slots[own], np.column_stack([colours, np.ones(len(own))]) * areas[own, None])
    with np.errstate(invalid="ignore"):
        return (sums[:, :3] / sums[:, 3:]).reshape(count, 2, 3)


def painted(mesh: Mesh, colours: Floats) -> Mesh:
    """The mesh with one texel on each face, of these (f, 3) colours; a face with NaN has the colour of its kind."""
    known = ~np.isnan(colours[:, 0])
    if not known.any():
        return mesh
    distinct, numbers = np.unique(np.nan_to_num(colours).round().astype(np.uint8), axis=0, return_inverse=True)
    side = 1 << (len(distinct) - 1).bit_length() // 2 + 1
    palette = np.resize(distinct, (side, side, 3))
    rows, columns = np.divmod(numbers.ravel()[mesh.corner_faces], side)
    uv = np.column_stack([columns + 0.5, side - rows - 0.5]) / side
    image = Image("palette", encoded(Pillow.fromarray(palette), exact=True), CLAMPED)
    return replace(mesh, skin=Skin([image], np.where(known, 0, -1), uv))


def _size(image: Image, load: Load) -> tuple[int, int]:
    """0 by 0 if it cannot be read."""
    size = _sizes.get(image.digest) if image.digest else None
    if size is None:
        size = header.size if (header := opened(data_of(image, load))) else (0, 0)
        _sizes.put(image.digest, size)
    return size


def _unpacked(image: Image, load: Load, scale: float) -> Pillow.Image | None:
    key = _key(image, scale)
    raster = _rasters.get(key) or opened(data_of(image, load), key[1])
    if raster and image.digest and math.prod(_size(image, load)) >= SHARED_PIXELS:
        _rasters.put(key, raster)
    return raster


def _key(image: Image, scale: float) -> tuple[str | None, float]:
    """A JPEG is unpacked faster at a half, a quarter or an eighth of its size."""
    return image.digest, 2.0 ** min(0, max(-3, math.ceil(math.log2(scale))))


def _copy(
    images: Sequence[Image], sizes: Ints, cuts: _Cuts, wanted: Ints, layout: Layout, load: Load
) -> tuple[list[NDArray[np.uint8]], NDArray[np.bool_]]:
    """The pages, and which cuts are on them; one more entry stands for no cut."""
    sheets = [np.full((height, width, 3), 128, np.uint8) for width, height in layout.sizes]
    copied = np.zeros(len(wanted) + 1, bool)
    scales = (wanted / (cuts.boxes[:, 2:] - cuts.boxes[:, :2])).max(axis=1)
    groups = np.split(np.arange(len(wanted)), np.flatnonzero(np.diff(cuts.images)) + 1)
    sources = [(int(cuts.images[own[0]]), float(scales[own].max()), own) for own in groups]
    # Those that are at hand first, before the others push them out.
    for number, scale, own in sorted(sources, key=lambda each: not _rasters.get(_key(images[each[0]], each[1]))):
        if raster := _unpacked(images[number], load, scale):
            copied[own], whole, wrap = True, sizes[number].tolist(), wrap_of(images[number])
            for cut, page in zip(own.tolist(), layout.pages[own].tolist(), strict=True):
                patch = _patch(raster, whole, cuts.boxes[cut].tolist(), wanted[cut].tolist(), wrap)
                (x, y), (rows, columns, bands) = layout.corners[cut].tolist(), patch.shape
                if bands > sheets[page].shape[2]:
                    sheets[page] = np.pad(sheets[page], ((0, 0), (0, 0), (0, 1)), constant_values=255)
                sheets[page][y : y + rows, x : x + columns, :bands] = patch
    return sheets, copied


def _cut(mesh: Mesh, points: Floats, face_images: Ints, places: Floats, sizes: Ints) -> _Cuts:
    faces = np.flatnonzero(face_images >= 0)
    low, high = _bounds(mesh.corner_faces, places, places, len(face_images))
    low, high = low[faces], high[faces]
    keys = face_images[faces] * (mesh.face_features.max() + 1) + mesh.face_features[faces]
    groups = np.unique(keys, return_inverse=True)[1]
    group_low, group_high = _bounds(groups, low, high, groups.max() + 1)
    filled = np.bincount(groups, (high - low + 2 * GUTTER).prod(axis=1))
    dense = (filled >= DENSE * (group_high - group_low).prod(axis=1))[groups, None]
    boxes = np.where(dense, np.hstack([group_low, group_high])[groups], np.hstack([low, high]))

    whole = np.tile(sizes[face_images[faces]], 2)
    within = (np.abs(boxes / whole - 0.5) <= 0.5 + OVERHANG).all(axis=1, keepdims=True)
    boxes = np.hstack([np.floor(boxes[:, :2]), np.maximum(np.ceil(boxes[:, 2:]), np.floor(boxes[:, :2]) + 1)])
    boxes = np.where(within, boxes.clip((0, 0, 1, 1), whole - (1, 1, 0, 0)), boxes).astype(np.int64)
    of_faces = np.full(len(face_images), -1)
    distinct, numbers = np.unique(np.column_stack([face_images[faces], boxes]), axis=0, return_inverse=True)
    of_faces[faces] = numbers.ravel()

    triangles = mesh.elements[TRIANGLES]
    owners = of_faces[mesh.corner_faces[triangles[:, 0]]] + 1
    (a, b, c), (p, q, r) = points[mesh.corners[triangles.T]], (places @ (1, 1j))[triangles.T]
    areas = np.bincount(owners, np.linalg.norm(np.cross(b - a, c - a), axis=1), len(distinct) + 1)[1:]
    pixels = np.bincount(owners, np.abs(((q - p).conj() * (r - p)).imag), len(distinct) + 1)[1:]
    return _Cuts(distinct[:, 0], distinct[:, 1:], np.sqrt(areas / np.maximum(pixels, 1)).clip(min=1e-6), of_faces)


def _bounds(owners: Ints, lows: Floats, highs: Floats, count: int) -> tuple[Floats, Floats]:
    low, high = np.full((count, 2), 1e15), np.full((count, 2), -1e15)
    np.minimum.at(low, owners, lows)
    np.maximum.at(high, owners, highs)
    return np.minimum(low, high), high


def _fit(cuts: _Cuts, side: int, pages: int, finest: float) -> tuple[Ints, Layout]:
    """The size of each cut on the pages, and its place. More pages are taken only if a texel each is too much."""
    spans = cuts.boxes[:, 2:] - cuts.boxes[:, :2]
    largest = np.minimum(1, (side - 2 * GUTTER) / spans.max(axis=1))
    texel = max(finest, float(cuts.texels.min()))
    while True:
        sizes = np.maximum(np.rint(spans * np.minimum(largest, cuts.texels / texel)[:, None]), 1).astype(np.int64)
        if (sizes + 2 * GUTTER).prod(axis=1).sum() <= pages * side**2 or sizes.max() == 1:
            layout = lay_out(sizes + 2 * GUTTER, side)
            if len(layout.sizes) <= pages or sizes.max() == 1:
                return sizes, layout
        texel *= 1.12


def _patch(raster: Pillow.Image, whole: list[int], box: list[int], size: list[int], wrap: str) -> NDArray[np.uint8]:
    """A box of an image at a size, with its gutter. `raster` may have been unpacked smaller than its `whole` size."""
    if min(box) >= 0 and box[2] <= whole[0] and box[3] <= whole[1]:
        left, top, right, bottom = (edge * raster.size[k % 2] / whole[k % 2] for k, edge in enumerate(box))
        pixels = np.asarray(raster.resize((size[0], size[1]), Pillow.Resampling.BOX, (left, top, right, bottom)))
        columns, rows = (np.arange(-GUTTER, count + GUTTER) for count in size)
        return pixels.take(rows, axis=0, mode="clip").take(columns, axis=1, mode="clip")
    steps = [(box[k + 2] - box[k]) / size[k] for k in (0, 1)]
    width, height = (max(1, round(whole[k] / steps[k])) for k in (0, 1))
    pixels = np.asarray(raster.resize((width, height), Pillow.Resampling.BOX))
    for k, count in enumerate((width, height)):
        at = np.floor((box[k] + (np.arange(-GUTTER, size[k] + GUTTER) + 0.5) * steps[k]) * count / whole[k])
        at = count - 0.5 - np.abs(at % (2 * count) - count + 0.5) if wrap == "mirror" else at
        pixels = pixels.take((at.clip(0, count - 1) if wrap == "clamp" else at % count).astype(np.int64), axis=1 - k)
    return pixels
