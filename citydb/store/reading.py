"""Reading features in two steps: fetching their rows, and making entities of them, which any process can do."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import orjson

from citydb.model import Entity, Floats, Image, Ints, Rings, Shape, make_face
from citydb.store.binary import load_doubles
from citydb.store.database import Connection, scalar
from citydb.store.details import unpack_details
from citydb.store.queries import query

_SAMPLE = 200


@dataclass(frozen=True, slots=True)
class Rows:
    """Some features as the database gave them."""

    fids: Sequence[int]
    entities: list[tuple[Any, ...]]
    objects: list[tuple[Any, ...]]


def fetch_rows(
    connection: Connection, fids: Sequence[int], *, shown_only: bool = False, renamed: Mapping[int, str] | None = None
) -> Rows:
    """The rows of these features. `renamed` gives other ids for some entities, by key."""
    values = {"fids": list(fids), "shown_only": shown_only}
    entities = connection.execute(query("read_entities"), values, binary=True).fetchall()
    if renamed:
        entities = [(fid, parent, renamed.get(fid, id_), *rest) for fid, parent, id_, *rest in entities]
    return Rows(list(fids), entities, connection.execute(query("read_objects"), values, binary=True).fetchall())


def features_of(rows: Rows) -> dict[int, Entity]:
    """The features by key, in the order in which they were asked for."""
    shapes = defaultdict(list)
    for row, shape in zip(rows.objects, shapes_of(rows.objects), strict=True):
        shapes[row[0]].append(shape)
    below: defaultdict[int | None, dict[int, Entity]] = defaultdict(dict)
    for fid, parent, id_, type_, attributes, unit, extra in reversed(rows.entities):  # a part's key is the higher
        children = tuple(reversed(below[fid].values())) if fid in below else ()
        own = tuple(shapes[fid])
        below[parent][fid] = Entity(id_, type_, orjson.loads(attributes), own, children, unit, extra or {})
    return {fid: below[None][fid] for fid in rows.fids if fid in below[None]}


def distinct_ids(connection: Connection, fids: Sequence[int]) -> dict[int, str]:
    """New ids, by key, for the parts of these features whose id a feature or an earlier part has too."""
    clashing = connection.execute(query("clashing_parts"), {"fids": list(fids)})
    renamed = {fid: f"{id_}-part{number}" for fid, id_, number in clashing}
    while renamed and (taken := set(scalar(connection, "taken_ids", {"ids": list(renamed.values())}))):
        renamed = {fid: f"{id_}-{fid}" if id_ in taken else id_ for fid, id_ in renamed.items()}
    return renamed


def levels_of_detail(connection: Connection, fids: Sequence[int]) -> list[str]:
    """The levels that any of these features has."""
    return list(scalar(connection, "levels_of_detail", {"fids": list(fids)}))


def middle(connection: Connection, fids: Sequence[int]) -> Floats:
    """(3,): about the middle of these features in plan, at about their lowest; zeros if they have no points."""
    sample = list(fids[:: 1 + len(fids) // _SAMPLE])
    points = np.array(scalar(connection, "first_points", {"fids": sample}) or [(0.0, 0.0, 0.0)])
    return np.append((points[:, :2].min(axis=0) + points[:, :2].max(axis=0)) / 2, points[:, 2].min())


def shapes_of(objects: Sequence[tuple[Any, ...]]) -> list[Shape]:
    """The shapes of `Rows.objects`, in their order."""
    images: dict[tuple[Any, ...], Image] = {}
    every_ring = _rings(b"".join([row[5] or b"" for row in objects]))
    shapes, start = [], 0
    for _, type_, lod, points, details, _, kind_text, uncommon in objects:
        kinds = kind_text.split(",") if kind_text else []
        surfaces, extra, surface_numbers, finishes = unpack_details(details, images)
        rings, start = every_ring[start : start + len(kinds)], start + len(kinds)
        solids = shells = (0,) * len(kinds)
        if uncommon:
            solids, shells, holes = zip(*uncommon, strict=True)
            rings = [_cut(face[0], cuts) if cuts else face for face, cuts in zip(rings, holes, strict=True)]
        faces = tuple(map(make_face, zip(rings, kinds, solids, shells, surface_numbers, finishes, strict=False)))
        shapes.append(Shape(type_, lod, load_doubles(points).reshape(-1, 3), faces, surfaces, extra))
    return shapes


def _rings(data: bytes) -> list[Rings]:
    """Each of the `integer[]` that were sent one after another, as the one ring of a face."""
    words: Ints = np.frombuffer(data, ">i4").astype(np.int64)
    values = tuple(words.tolist())
    rings: list[Rings] = []
    at = 0
    while at < len(values):
        # The header is five words, with the count in the fourth; each element is its size and its value.
        end = at + 5 + 2 * values[at + 3] if values[at] else at + 3
        rings.append((values[at + 6 : end : 2],))
        at = end
    return rings


def _cut(corners: tuple[int, ...], holes: Sequence[int]) -> Rings:
    return tuple([corners[start:end] for start, end in pairwise([0, *holes, len(corners)])])
