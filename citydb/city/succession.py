"""What a feature that is built again keeps of the one that it replaces."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from citydb.model import Entity, Json, Shape
from citydb.store import features
from citydb.store.database import Transaction


class Predecessors:
    """The features that have some ids now, locked until the transaction ends."""

    def __init__(self, tx: Transaction, ids: Sequence[str]) -> None:
        self._tx = tx
        self.keys = features.lock_features(tx, ids)
        self.stored = {f.id: f for f in features.read_features(tx.connection, list(self.keys.values())).values()}
        self._retired = features.retired_attributes(tx.connection, ids)

    def attributes(self, id_: str) -> Json:
        """Those of the stored feature, else those that one of this id had when it was removed."""
        return self.stored[id_].attributes if id_ in self.stored else self._retired.get(id_, {})

    def replace_with(self, successors: Iterable[Entity]) -> None:
        """Write those that differ from what is stored. Each keeps the address that an import gave it."""
        addressed = (self._addressed(new) for new in successors)
        written = [new for new in addressed if not (new.id in self.stored and _same_feature(new, self.stored[new.id]))]
        features.write_features(self._tx, written)

    def _addressed(self, new: Entity) -> Entity:
        extra = self.stored[new.id].extra if new.id in self.stored else {}
        return replace(new, extra={"address": extra["address"]}) if "address" in extra else new


def _same_feature(a: Entity, b: Entity) -> bool:
    """Whether writing one in place of the other would change nothing, so that its keys, date and tiles can stay."""
    return (
        (a.id, a.type, a.attributes, a.unit, a.extra) == (b.id, b.type, b.attributes, b.unit, b.extra)
        and (len(a.shapes), len(a.children)) == (len(b.shapes), len(b.children))
        and all(map(same_shape, a.shapes, b.shapes))
        and all(map(_same_feature, a.children, b.children))
    )


def same_shape(a: Shape, b: Shape) -> bool:
    """Textures aside."""
    same_points = (a.type, a.lod) == (b.type, b.lod) and np.array_equal(a.points, b.points)
    return same_points and a.without_photos().faces == b.without_photos().faces
