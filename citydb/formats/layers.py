"""The value type of a GIS layer, as every vector reader returns it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from citydb.errors import InputError, LimitError
from citydb.formats.cells import shown
from citydb.formats.tables import MAX_COLUMNS

MAX_FEATURES = 5_000_000
MAX_VALUES = 100_000_000
"""Features times fields."""


@dataclass(frozen=True, slots=True, eq=False)
class VectorLayer:
    """Features in the order of their file, easting or longitude first."""

    name: str
    crs: str | None
    geometries: NDArray[np.object_]
    """Shapely geometries; None where a feature has none that can be read, which `faults` then says."""
    numbers: Sequence[int]
    """What messages call each feature: its id in a GeoPackage, elsewhere its place, from 1."""
    fields: Mapping[str, Sequence[Any]]
    """By field, a JSON value for each feature."""
    faults: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def check_layer_size(features: int, fields: int, place: str) -> None:
    """Refuse a layer of this size, if that is past a limit."""
    if features > MAX_FEATURES:
        raise LimitError(f"{place} has more than {MAX_FEATURES:,} features; split it")
    if fields > MAX_COLUMNS:
        raise LimitError(f"{place} has more than {MAX_COLUMNS:,} properties")
    if features * fields > MAX_VALUES:
        raise LimitError(f"{place} has more than {MAX_VALUES:,} values, its features times its properties; split it")


def choose_layers(present: Iterable[str], wanted: Sequence[str], source: str, what: str = "layer") -> list[str]:
    """The names that were asked for, in any letter case; all of them if none were."""
    names = list(present)
    folded = {name.casefold() for name in names}
    for name in wanted:
        if name.casefold() not in folded:
            raise InputError(
                f"{source} has no {what} {shown(name)}; it has {', '.join(map(shown, names[:30])) or 'none'}"
            )
    chosen = {name.casefold() for name in wanted} or folded
    return [name for name in names if name.casefold() in chosen]
