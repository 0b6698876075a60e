"""Refusing a tree whose solid would be far larger than itself: n bars across n others make n * n holes."""

from collections.abc import Sequence

import numpy as np
import shapely
from numpy.typing import NDArray

from citydb.csg.primitives import Block
from citydb.errors import ReconstructionError
from citydb.model import Floats

MAX_CROSSINGS = 50_000
"""Of the walls of primitives that reach the same heights. Each crossing gives the solid corners."""
MAX_NEIGHBOURS = 10_000_000
"""Pairs of walls whose boxes overlap in plan, which snapping has to look at."""
_WALLS_AT_ONCE = 50


def refuse_crowded(blocks: Sequence[Block]) -> None:
    """Raises ReconstructionError as soon as either limit is passed."""
    starts = np.concatenate([block.ring for block in blocks])
    if len(starts) * (len(starts) - 1) // 2 <= MAX_CROSSINGS:
        return
    ends = np.concatenate([np.roll(block.ring, -1, axis=0) for block in blocks])
    bottoms, tops = np.repeat([(b.bottom, _top(b)) for b in blocks], [len(b.ring) for b in blocks], axis=0).T
    walls = shapely.linestrings(np.stack([starts, ends], axis=1))
    tree, crossings, neighbours = shapely.STRtree(walls), 0, 0
    for first in range(0, len(walls), _WALLS_AT_ONCE):
        a, b = tree.query(walls[first : first + _WALLS_AT_ONCE]) + np.array([[first], [0]])
        neighbours += int((a < b).sum())
        met = (a < b) & (bottoms[a] <= tops[b]) & (bottoms[b] <= tops[a])
        one, other = (starts[a[met]], ends[a[met]]), (starts[b[met]], ends[b[met]])
        crossings += int((_parts(*one, *other) & _parts(*other, *one)).sum())
        if crossings > MAX_CROSSINGS:
            raise ReconstructionError(f"its walls cross more than {MAX_CROSSINGS:,} times; divide the building")
        if neighbours > MAX_NEIGHBOURS:
            raise ReconstructionError(
                f"more than {MAX_NEIGHBOURS:,} pairs of its walls lie beside or over each other; divide the building"
            )


def _top(block: Block) -> float:
    """No part of it is higher."""
    if block.apex is not None:
        return float(block.apex[2])
    return float((block.ring @ block.planes[:, :2].T + block.planes[:, 2]).max(axis=0).min())


def _parts(start: Floats, end: Floats, p: Floats, q: Floats) -> NDArray[np.bool_]:
    """(n,): whether the line through `start` and `end` has p on one side and q on the other. All are (n, 2)."""
    across = (end - start)[:, ::-1] * (1, -1)
    return np.asarray(((p - start) * across).sum(axis=1) * ((q - start) * across).sum(axis=1) < 0)
