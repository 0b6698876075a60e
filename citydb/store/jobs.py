"""Jobs and their pieces. These tables are the record of the work; the queue only hands it out."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from psycopg.types.json import Jsonb

from citydb.errors import NotFoundError
from citydb.model import Json
from citydb.store.database import Connection, Transaction, scalar
from citydb.store.queries import query
from citydb.store.selection import in_batches

MOST_NOTES = 200
WORKER_PREFIX = "citydb worker "
_BATCH = 1000


@dataclass(frozen=True, slots=True)
class Job:
    """A row of city.job."""

    number: int
    command: str
    summary: str
    operator: str
    status: str
    """`queued`, `running`, `done`, `cancelled` or `failed`."""
    pieces: int
    done: int
    failed: int
    errors: list[str]
    counts: dict[str, int]
    """What it has made so far: units by status, `tiles`, `windows`, ..."""
    notes: list[str]
    made_at: datetime
    ended_at: datetime | None

    @property
    def active(self) -> bool:
        """Whether workers have anything left to do for it."""
        return self.status in ("queued", "running")


@dataclass(frozen=True, slots=True)
class Piece:
    """What one worker is to do in one go."""

    task: str
    items: Sequence[Any] = ()
    stage: int = 0


class Taken(NamedTuple):
    """A piece in a worker's hands, with what it needs of its job."""

    fid: int
    job: int
    stage: int
    task: str
    items: list[Any]
    command: str
    summary: str
    operator: str
    plan: Json


@dataclass(slots=True)
class Yield:
    """What a piece leaves."""

    counts: Mapping[str, int] = field(default_factory=dict)
    notes: Sequence[str] = ()
    result: Any = None
    more: Sequence[Piece] = ()
    """Further pieces of the job, of this stage or of later ones."""


class Locked(NamedTuple):
    kind: str
    command: str
    plan: Json
    ended: bool


def insert_job(
    tx: Transaction, kind: str, pieces: Sequence[Piece], plan: Json, priority: int, notes: Sequence[str]
) -> int:
    """Store a job and queue its first stage, under the command, summary and operator of the transaction."""
    values = {"kind": kind, "command": tx.action, "summary": tx.summary, "operator": tx.operator, "plan": Jsonb(plan)}
    job = int(scalar(tx.connection, "insert_job", values | {"priority": priority, "notes": [*notes[:MOST_NOTES]]}))
    _insert_pieces(tx.connection, job, pieces)
    _advance(tx.connection, job, -1, [])
    return job


def take_piece(connection: Connection, piece: int, worker: str) -> Taken | None:
    """None if it is done, given up or cancelled."""
    row = connection.execute(query("take_piece"), {"piece": piece, "worker": worker}).fetchone()
    return Taken(*row) if row else None


def lock_job(connection: Connection, job: int) -> Locked:
    row = connection.execute(query("lock_job"), {"job": job}).fetchone()
    if row is None:
        raise NotFoundError(f"there is no job {job}")
    return Locked(*row)


def claim_piece(connection: Connection, piece: Taken) -> bool:
    """Make this the one transaction that stores the piece's work. False if another was, or the job is cancelled."""
    connection.execute(query("lock_job"), {"job": piece.job})
    return scalar(connection, "claim_piece", {"piece": piece.fid}) is not None


def close_piece(connection: Connection, piece: Taken, left: Yield) -> None:
    """Record what a claimed piece has left. The last of a stage queues the next stage, or ends the job."""
    values = {"piece": piece.fid, "job": piece.job, "result": Jsonb(left.result), "counts": Jsonb(dict(left.counts))}
    connection.execute(query("close_piece"), values | {"notes": [*left.notes[:MOST_NOTES]], "most_notes": MOST_NOTES})
    _advance(connection, piece.job, piece.stage, _insert_pieces(connection, piece.job, left.more))


def fail_piece(connection: Connection, piece: Taken, error: str) -> None:
    text = error[:1000].replace("\0", "").encode(errors="backslashreplace").decode()
    connection.execute(query("fail_piece"), {"piece": piece.fid, "error": text})


def revive_pieces(connection: Connection, job: int) -> int:
    """Queue the pieces that were given up again, and say how many they are."""
    revived = [fid for (fid,) in connection.execute(query("revive_pieces"), {"job": job})]
    _enqueue(connection, job, revived)
    return len(revived)


def cancel_job(connection: Connection, job: int) -> None:
    connection.execute(query("end_job"), {"job": job, "cancelled": True})


def results(connection: Connection, job: int, task: str) -> Iterator[Any]:
    """What the job's pieces of one task have left, in the order in which they were planned."""
    for (piece,) in connection.execute(query("done_pieces"), {"job": job, "task": task}).fetchall():
        if (result := scalar(connection, "piece_result", {"piece": piece})) is not None:
            yield result


def read_job(connection: Connection, job: int) -> Job:
    row = connection.execute(query("read_job"), {"job": job}).fetchone() if 0 < job < 1 << 63 else None
    if row is None:
        raise NotFoundError(f"there is no job {job}")
    return Job(*row)


def read_jobs(connection: Connection, ended: int = 0) -> list[Job]:
    """All that have not ended, and so many of the newest that have."""
    return [Job(*row) for row in connection.execute(query("read_jobs"), {"ended": ended})]


def work_remains(connection: Connection, kinds: Sequence[str]) -> bool:
    return bool(scalar(connection, "work_remains", {"kinds": list(kinds)}))


def forget_jobs(connection: Connection, days: int) -> None:
    connection.execute(query("forget_jobs"), {"days": days})


def worker_names(connection: Connection) -> list[str]:
    """The host and process of each that is connected."""
    return [name.removeprefix(WORKER_PREFIX) for (name,) in connection.execute(query("worker_names"))]


def mark_queued(tx: Transaction, outlines: Mapping[int, str | None], reason: str) -> list[tuple[str, str | None]]:
    """Mark the units with these keys, some with a new outline as WKB in hexadecimal. Gives their ids and buildings."""
    values = {"units": list(outlines), "outlines": list(outlines.values()), "reason": reason, "srid": tx.project.srid}
    return tx.connection.execute(query("mark_queued"), values).fetchall()


def built_groups(connection: Connection, units: Sequence[int]) -> dict[int, bytes]:
    """Those of the groups of lines that have buildings, with their outlines as WKB."""
    return dict(connection.execute(query("built_groups"), {"units": list(units)}).fetchall())


def units_by_building(connection: Connection, units: Sequence[int]) -> list[list[int]]:
    """The keys of units of points, with those that form one building together."""
    return [keys for (keys,) in connection.execute(query("units_by_building"), {"units": list(units)}, binary=True)]


def groups_among(connection: Connection, units: Sequence[int]) -> list[int]:
    return [fid for (fid,) in connection.execute(query("groups_among"), {"units": list(units)})]


def queued_units(connection: Connection) -> set[int]:
    return {fid for (fid,) in connection.execute(query("queued_units"))}


def later_surface_input(connection: Connection, name: str, draft: str) -> str | None:
    """A file that the surface of this name was given after the draft of its successor was stored."""
    found: str | None = scalar(connection, "later_surface_input", {"name": name, "draft": draft})
    return found


def _insert_pieces(connection: Connection, job: int, pieces: Sequence[Piece]) -> list[int]:
    batches = ({"job": job, "pieces": Jsonb(batch)} for batch in in_batches(pieces, _BATCH))
    return [fid for values in batches for fid in scalar(connection, "insert_pieces", values)]


def _advance(connection: Connection, job: int, stage: int, added: list[int]) -> None:
    now = scalar(connection, "open_stage", {"job": job})
    if now is None:
        connection.execute(query("end_job"), {"job": job, "cancelled": False})
    elif now > stage or added:
        _enqueue(connection, job, None if now > stage else added)


def _enqueue(connection: Connection, job: int, only: list[int] | None) -> None:
    from citydb.store.queue import enqueue  # Procrastinate is slow to load, and most commands queue nothing.

    enqueue(connection, job, only)
