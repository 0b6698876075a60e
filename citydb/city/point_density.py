"""How many points clouds have to the square metre, in bounded memory and whatever the order of files and points.

Points are counted in an even sample of squares: those whose hash is below a bound, which falls as the area grows.
"""

import numpy as np

from citydb.model import Floats

_SQUARE_M, _SQUARES = 4.0, 40_000
"""At most so many squares of this size are counted."""
_USUAL_PERCENTILE = 40
"""Trees return several points for a pulse, so the count of open ground and roofs is below the middle."""
_FEWEST_SQUARES = 20
"""To say anything of one file."""


class Density:
    """Of all points that have been counted."""

    def __init__(self) -> None:
        self._bound = 1 << 64
        self._squares: dict[int, tuple[int, str]] = {}
        """By its hash, the points in each square, and the last file to have some there."""

    def count(self, file: str, places: Floats) -> None:
        """Enter (n, 2) places, in metres."""
        x, y = np.floor(places / _SQUARE_M).astype(np.int64).T
        squares, counts = np.unique((x << 32) + y, return_counts=True)
        for key, count in zip(_hashed(squares), counts.tolist(), strict=True):
            if key < self._bound:
                self._squares[key] = self._squares.get(key, (0,))[0] + count, file
        while len(self._squares) > _SQUARES:
            self._bound //= 2
            self._squares = {key: each for key, each in self._squares.items() if key < self._bound}

    @property
    def usual(self) -> float:
        """Points a square metre; 0 if there are none."""
        counts = [count for count, _ in self._squares.values()]
        return float(np.percentile(counts or [0], _USUAL_PERCENTILE)) / _SQUARE_M**2

    def by_file(self) -> dict[str, float]:
        """Points a square metre in the better covered part of each file, so that a lake does not make it thin."""
        counts: dict[str, list[int]] = {}
        for count, file in self._squares.values():
            counts.setdefault(file, []).append(count)
        return {
            file: float(np.percentile(own, 75)) / _SQUARE_M**2
            for file, own in counts.items()
            if len(own) >= _FEWEST_SQUARES
        }


def _hashed(numbers: np.ndarray) -> list[int]:
    """Multiplying by the golden ratio of 2**64 spreads a lattice evenly; the shift breaks up its stripes."""
    mixed = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return list(((mixed ^ (mixed >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)).tolist())
