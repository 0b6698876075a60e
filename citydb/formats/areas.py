"""Footprints and regions of interest, from the polygons of a GIS file."""

import os
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from citydb.errors import InputError
from citydb.formats.cells import MAX_COORDINATE, as_text, shown
from citydb.formats.columns import is_identifier
from citydb.formats.grouping import MAX_ID_CHARACTERS, Messages
from citydb.formats.layers import VectorLayer
from citydb.formats.vectors import read_layers

ID_FIELDS = ("building", "building_id", "id", "identificatie", "egid", "toid", "gml_id", "name")
"""The fields that name a footprint, in order of preference."""


@dataclass(frozen=True, slots=True, eq=False)
class Areas:
    """The polygons of one file, in plan, in its own coordinates. Features of one name are one area."""

    source: str
    polygons: tuple[shapely.Geometry, ...]
    names: tuple[str | None, ...]
    crs: str | None = None
    notes: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()


def read_areas(path: str | os.PathLike[str], *, named: bool = True, id_field: str | None = None) -> Areas:
    """The polygons of all layers. If `named`, each gets its name from `id_field`, or from a field that holds ids."""
    source = Path(path).name
    layers = [layer for layer in read_layers(Path(path)) if (shapely.get_dimensions(layer.geometries) == 2).any()]
    if not layers:
        raise InputError(f"{source} holds no polygons")
    if len({layer.crs for layer in layers}) > 1:
        raise InputError(f"{source}: its polygon layers differ in CRS; save the one that is meant as a file of its own")
    notes, faults = Messages("notes"), Messages("polygons that could not be read")
    pieces: dict[str | bytes, list[shapely.Geometry]] = defaultdict(list)
    for layer in layers:
        notes.add(*layer.notes)
        faults.add(*layer.faults)
        field = _id_field(layer, id_field, source) if named else None
        if named:
            notes.add(f"{source}: " + (f"ids are taken from {shown(field)}" if field else "no field holds ids"))
        values = layer.fields[field] if field else [None] * len(layer.geometries)
        for number, geometry, value in zip(layer.numbers, layer.geometries, values, strict=True):
            if geometry is None:
                continue
            name = as_text(value)
            if (polygon := _polygon(geometry)) is None:
                faults.add(f"{source} feature {number}: it is no polygon with an area")
            elif len(name) > MAX_ID_CHARACTERS or not name.isprintable():
                faults.add(f"{source} feature {number}: its id is too long or has control characters: {shown(name)}")
            else:
                pieces[name or polygon.wkb].append(polygon)
    if not pieces:
        raise InputError(f"{faults.all(source)[0]}; nothing in the file is usable")
    polygons = tuple(parts[0] if len(parts) == 1 else shapely.union_all(parts) for parts in pieces.values())
    names = tuple(key if isinstance(key, str) else None for key in pieces)
    return Areas(source, polygons, names, layers[0].crs, notes.all(source), faults.all(source))


def _polygon(geometry: shapely.Geometry) -> shapely.Geometry | None:
    """The geometry's area in plan, mended if it crosses itself."""
    if not (np.abs(shapely.get_coordinates(geometry)) < MAX_COORDINATE).all():
        return None
    parts = shapely.get_parts(shapely.make_valid(shapely.force_2d(geometry), method="structure", keep_collapsed=False))
    parts = parts[shapely.area(parts) > 0]
    return shapely.union_all(parts) if len(parts) > 1 else parts[0] if len(parts) else None


def _id_field(layer: VectorLayer, wanted: str | None, source: str) -> str | None:
    fields = {name.casefold(): name for name in layer.fields if any(map(as_text, layer.fields[name]))}
    if wanted is not None:
        if wanted.casefold() not in fields:
            present = ", ".join(map(shown, list(fields.values())[:30])) or "none"
            raise InputError(f"{source} has no field {shown(wanted)}; it has {present}")
        return fields[wanted.casefold()]

    def distinct(name: str) -> bool:
        return len(set(map(as_text, layer.fields[name]))) > len(layer.geometries) / 2

    # OpenStreetMap's `building` says "yes" or "house": a field of ids tells most features apart.
    likely = [fields[name] for name in ID_FIELDS if name in fields] + [f for f in fields.values() if is_identifier(f)]
    return next((name for name in likely if distinct(name) or name.casefold() == "id"), None)
