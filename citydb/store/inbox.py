"""The changes that were made through the view city.measurement and wait to be built."""

from dataclasses import dataclass

from citydb.store.database import Connection, Transaction
from citydb.store.measurements import Measurement, read_measurements
from citydb.store.queries import query


@dataclass(frozen=True, slots=True)
class Posted:
    """An insertion has only a point, a deletion only what it replaces, and an update both."""

    unit: str | None
    point: Measurement | None
    replaced_unit: str | None
    replaced: Measurement | None


def waiting_operators(connection: Connection) -> list[str]:
    """The roles whose changes wait, and can be built."""
    return [name for (name,) in connection.execute(query("waiting_operators"))]


def stranded(connection: Connection) -> list[tuple[int, str]]:
    """For each unit that cannot take the points that wait for it: how many they are, and why."""
    return connection.execute(query("stranded_points")).fetchall()


def take(tx: Transaction) -> list[Posted]:
    """Take all that can be built, in the order in which it came. The points have no survey yet."""
    rows = tx.connection.execute(query("take_inbox"), binary=True).fetchall()
    replaced = read_measurements(tx.connection, [row[6] for row in rows if row[6] is not None])
    return [
        Posted(unit, None if x is None else Measurement(fid, 0, code, (x, y, z)), old_unit, replaced.get(old))
        for fid, unit, code, x, y, z, old, old_unit in rows
    ]
