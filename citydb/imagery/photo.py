"""An oriented image: which places it shows, and in what colours."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from citydb.geometry.compiled import kernel, step
from citydb.imagery.camera import Camera, View
from citydb.imagery.zbuffer import Eye
from citydb.model import Floats

Colours: TypeAlias = NDArray[np.float32]

Reader: TypeAlias = Callable[[int, int, int, int, int], Colours]
"""Given a reduction and row, column, rows and columns of the image so reduced, gives (rows, columns, bands) values.

They are NaN where the image has no data. Beyond its edge, the edge is repeated.
"""

MOST_PIXELS = 1 << 22
"""Points that are spread over more pixels than this are looked up in parts."""
TERMS = 4
"""Of the logarithm of a gain: a constant, a slope along each of the frame's axes, and a fall to its corners."""


@dataclass(frozen=True, slots=True, eq=False)
class Photo:
    """A view and its pixels."""

    view: View
    read: Reader
    bands: int
    gain: Floats | None = None
    """(TERMS, bands): what brings its brightness into line with the others'. Only the constant differs by band."""

    @property
    def eye(self) -> Eye:
        """For the z-buffer."""
        return Eye(self.view.position, self.view.rotation)

    def colours(self, pixels: Floats, spacing: float = 1.0) -> Colours:
        """(n, bands) at (n, 2 or more) pixels of the frame, by cubic convolution; NaN where it has no data.

        Where samples lie `spacing` pixels apart, they are taken from an image averaged down to about that.
        """
        camera = self.view.camera
        colours = np.empty((len(pixels), self.bands), np.float32)
        if not len(pixels):
            return colours
        reduction = 1 << int(math.log2(max(1.0, min(1.2 * spacing, camera.width / 8, camera.height / 8))))
        ends = [(np.array([axis.min(), axis.max()]) + 0.5) // reduction for axis in pixels.T[:2]]
        (left, right), (top, bottom) = (np.array(ends) + np.array([-2, 3])).astype(np.int64).tolist()
        if (right - left) * (bottom - top) > MOST_PIXELS:
            axis = int(bottom - top > right - left)
            before = pixels[:, axis] + 0.5 < ends[axis].mean() * reduction
            for part in (before, ~before):
                colours[part] = self.colours(pixels[part], spacing)
            return colours
        window = np.ascontiguousarray(self.read(reduction, top, left, bottom - top, right - left), np.float32)
        gain = np.zeros((TERMS, self.bands)) if self.gain is None else self.gain
        given = np.array([1 / reduction, left, top, 2 / camera.width, 2 / camera.height, *gain[1:, 0]])
        _convolve(window, np.ascontiguousarray(pixels, np.float64), given, np.exp(gain[0]), colours)
        return colours


class Photos:
    """Many photos, among which those that may show a box are found at once."""

    def __init__(self, photos: Sequence[Photo], farthest: Floats) -> None:
        """`farthest` (n,) is the distance beyond which each is of no use."""
        self.all = photos
        self._positions = np.array([photo.view.position for photo in photos]).reshape(-1, 3)
        self._sides = np.array([photo.view.sides() for photo in photos]).reshape(-1, 4, 3)
        self._farthest = farthest

    def showing(self, low: Floats, high: Floats) -> list[int]:
        """The numbers of those that may have some of the box in their frame."""
        return list(np.flatnonzero(self._may_show(np.s_[:], self._sides, low[None], high[None])).tolist())

    def shown_in(self, number: int, boxes: Floats, part: View) -> NDArray[np.bool_]:
        """Which of some (n, 6) boxes may be in a part of one photo."""
        return self._may_show(np.s_[number : number + 1], part.sides()[None], boxes[:, :3], boxes[:, 3:])

    def _may_show(self, photos: slice, sides: Floats, low: Floats, high: Floats) -> NDArray[np.bool_]:
        offsets, half = (low + high) / 2 - self._positions[photos], (high - low) / 2
        inside = (sides @ offsets[..., None] + np.abs(sides) @ half[..., None] >= 0).all(axis=(1, 2))
        return np.asarray(inside & (np.hypot.reduce((np.abs(offsets) - half).clip(min=0), 1) <= self._farthest[photos]))


def gain_terms(camera: Camera, pixels: Floats) -> Colours:
    """(TERMS, n) at (n, 2 or more) pixels. All but the first have a mean of 0 over the frame."""
    terms = np.ones((TERMS, len(pixels)), np.float32)
    terms[1], terms[2] = pixels[:, 0] * (2 / camera.width) - 1, pixels[:, 1] * (2 / camera.height) - 1
    terms[3] = terms[1] ** 2 + terms[2] ** 2 - 2 / 3
    return terms


def eight_bit(colours: Colours, white: float) -> NDArray[np.uint8]:
    """(..., bands) as red, green and blue for a screen: the first three bands, or the first three times."""
    chosen: Any = colours[..., :3] if colours.shape[-1] >= 3 else colours[..., :1].repeat(3, axis=-1)
    return np.asarray(np.fmin(np.fmax(chosen * (255 / white) + 0.5, 0), 255).astype(np.uint8))


@step
def _weights(t: float) -> tuple[float, float, float, float]:
    """Keys' kernel for the four pixels round a place that is `t` past the second."""
    return (
        t * (-0.5 + t * (1 - 0.5 * t)),
        1 + t * t * (1.5 * t - 2.5),
        t * (0.5 + t * (2 - 1.5 * t)),
        t * t * (0.5 * t - 0.5),
    )


@kernel
def _convolve(window: Colours, pixels: Floats, given: Floats, factors: Floats, colours: Colours) -> None:
    """`given` has the window's scale and corner, two over the frame's size, and the gain's terms but the first."""
    scale, left, top = given[0], given[1], given[2]
    for n in range(len(pixels)):
        u, v = pixels[n, 0] * given[3] - 1, pixels[n, 1] * given[4] - 1
        gain = math.exp(given[5] * u + given[6] * v + given[7] * (u * u + v * v - 2 / 3))
        x, y = (pixels[n, 0] + 0.5) * scale - 0.5 - left, (pixels[n, 1] + 0.5) * scale - 0.5 - top
        column, row = max(1, min(int(x), window.shape[1] - 3)), max(1, min(int(y), window.shape[0] - 3))
        a, b, c, d = _weights(x - column)
        down = _weights(y - row)
        for band in range(colours.shape[1]):
            total = 0.0
            for k in range(4):
                at = row - 1 + k
                before = a * window[at, column - 1, band] + b * window[at, column, band]
                total += down[k] * (before + c * window[at, column + 1, band] + d * window[at, column + 2, band])
            colours[n, band] = total * gain * factors[band]
