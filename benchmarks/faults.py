"""Eight operators write overlapping units while readers fetch tiles, and processes are killed at seeded moments.

    python -m benchmarks.faults [--rounds 200] [--seed 1] [--seconds S]

In a round each operator makes a delivery: by `citydb add`, by POST, each with and without the queue, and in SQL.
Meanwhile a client, a worker, the server and all of PostgreSQL may each get SIGKILL, and all but the client are started
again. Once the queue is empty, the round is audited. The processes are forked from this one, which has loaded the
libraries already, and run the real commands. Needs Linux.
"""

import argparse
import gc
import multiprocessing
import os
import random
import signal
import socket
import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any
from unittest.mock import patch

import click

from benchmarks import fault_actors as actors
from benchmarks import fault_audit as audit
from benchmarks.harness import family
from citydb.city.checking import find_problems
from citydb.city.rebuilding import rebuild
from citydb.errors import UnavailableError
from citydb.geometry.crs import project_frame
from citydb.geometry.earth import Earth
from citydb.store.cluster import Cluster
from citydb.store.database import Database
from citydb.store.postmaster import is_locked
from citydb.store.schema import create_project

DELIVERIES = 1
CHANCES = {"client": 0.8, "worker": 0.7, "server": 0.5, "postgres": 0.5}
"""Of being killed in a round. The first round kills all."""
JITTER_S = 0.04
GEOID_OFFSET = 43.0
TILE_WEIGHT = 10_000
"""So that this small town has a tree of tiles."""
PRELOADED = (
    "citydb.server.running",
    "citydb.city.worker",
    "uvicorn.protocols.http.h11_impl",
    "anyio._backends._asyncio",
)
SETTINGS = "fsync = off\nshared_preload_libraries = 'postgis-3, plpgsql'\nshared_buffers = 32MB\n"
"""For quick rounds. What a killed process has written is with the system, whether it was synced or not."""
BUSY = "select worker from v3d.job_piece where not done and worker is not null"
UNFINISHED = """select from v3d.inbox
    union all select from city.job where status in ('queued', 'running') and command <> 'warm' limit 1"""
LEFT_OVER = """select p::text from v3d.job_piece p union all select q::text from v3d_queue.procrastinate_jobs q
    union all select i::text from v3d.inbox i"""
FAILED = """select format('job %s failed: %s', fid, errors) from city.job where failed > 0
    union all select format('unit %s is %s: %s', id, status, reason) from city.unit where status <> 'ok'"""


class Trial:
    """A cluster, a server and two workers, which last over the rounds."""

    def __init__(self, folder: Path, listener: socket.socket) -> None:
        self.cluster, self.listener, self.tally = Cluster(folder / "db"), listener, Counter[str]()
        self.cluster.start(create=True)
        self.cluster.stop()
        with (self.cluster.data / "citydb.conf").open("a") as settings:
            settings.write(SETTINGS)
        self.database = Database(self.cluster.start())
        self.office = actors.Office(self.database.url, listener.getsockname()[1], folder)
        self.processes: list[BaseProcess] = []
        self.history: list[dict[str, Any]] = []

    def open(self) -> None:
        create_project(self.database, project_frame(f"EPSG:{actors.SRID}"))
        # Done here once, so that no child has to load or compile anything.
        for module in PRELOADED:
            import_module(module)
        for way in ("ground", "lines"):
            actors.operate(self.office, way, range(len(way), len(way) + 1), way)
        first = self.office.folder / "first.csv"
        rows = actors.roofs(0, list(actors.BUILDINGS))
        first.write_text("unit,building,code,x,y,z\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
        actors.run_command(self.office, "add", str(first))
        actors.run_command(self.office, "warm")
        gc.freeze()  # Or each child's collector would copy all these pages.
        self.server = self.start(self._keep_up, self._serve)
        self.workers = [
            self.start(self._keep_up, actors.run_command, self.office, "worker", *more) for more in ((), ("--warm",))
        ]

    def close(self) -> None:
        for process in self.processes:
            process.kill()
            process.join()
        self.database.close()
        self.cluster.stop()

    def start(self, work: Callable[..., object], *arguments: object) -> BaseProcess:
        def run() -> None:
            with (self.office.folder / "log").open("a") as log:
                for stream in (1, 2):
                    os.dup2(log.fileno(), stream)
            try:
                work(*arguments)
            except Exception:
                self.office.note("breach", what=traceback.format_exc()[-1500:])

        self.database.close()
        self.processes = [process for process in self.processes if process.is_alive()]
        self.processes.append(multiprocessing.get_context("fork").Process(target=run))
        self.processes[-1].start()
        return self.processes[-1]

    def play(self, number: int, seed: int) -> list[str]:
        """One round, and what is wrong after it."""
        draw, office = random.Random(f"{seed} {number}"), self.office
        # A round is over before a walk from the root gets far, so one reader looks only where the operators write.
        contested = {entry["address"] for entry in office.journal() if entry["event"] == "tile"}
        (office.folder / "journal").write_text("")
        [(stored,)] = self._ask("select max(fid) from v3d.measurement")
        readers = [self.start(read, office) for read in (actors.read_tiles, actors.read_views)]
        readers.append(self.start(actors.read_tiles, office, contested or None))
        operators, total = [], len(actors.WAYS) * DELIVERIES
        for k, way in enumerate(actors.WAYS):
            first = 10 + number * total + k * DELIVERIES
            operators.append(
                self.start(actors.operate, office, way, range(first, first + DELIVERIES), f"{seed} {first}")
            )
        victims = [victim for victim, chance in CHANCES.items() if draw.random() < chance or not number]
        # A moment is so many acknowledgements into the round, which holds on a machine of any speed, and a little more.
        moments = sorted((draw.randrange(total - 1), draw.uniform(0, JITTER_S), draw.random(), v) for v in victims)
        for acknowledged, jitter, choice, victim in moments:
            while self._count("acknowledged") < acknowledged and any(each.is_alive() for each in operators):
                time.sleep(0.01)
            time.sleep(jitter)
            self._kill(victim, choice, operators)
        for operator in operators:
            operator.join()
        deadline = time.monotonic() + actors.PATIENCE_S
        while self._ask(UNFINISHED) and time.monotonic() < deadline:
            time.sleep(0.05)
        for reader in readers:
            reader.kill()
            reader.join()
        return list(self._audit(stored))

    def conclude(self) -> Iterator[str]:
        """After the last round, all that was ever acknowledged is still there, and a real rebuild changes nothing."""
        yield from audit.lost_measurements(self.database, self.history)
        if rebuild(self.database).revision is not None:
            yield "a rebuild changed the model"

    def _audit(self, stored: int) -> Iterator[str]:
        journal = self.office.journal()
        self.history += [entry for entry in journal if entry["event"] in ("begun", "acknowledged")]
        self.tally += Counter(entry["event"] for entry in journal)
        yield from (entry["what"] for entry in journal if entry["event"] == "breach")
        if not all(process.is_alive() for process in (self.server, *self.workers)):
            yield "the server or a worker ended by itself"
            return
        if self._ask(UNFINISHED):
            yield f"the workers did not finish: {self._ask(LEFT_OVER)}"
        yield from (sentence for (sentence,) in self._ask(FAILED))
        yield from audit.lost_measurements(self.database, journal, stored)
        yield from audit.stale_answers(self.database, journal)
        yield from audit.stale_tiles(self.database, self.office, GEOID_OFFSET)
        yield from find_problems(self.database, geoid_offset=GEOID_OFFSET)

    def _kill(self, victim: str, choice: float, operators: list[BaseProcess]) -> None:
        if victim == "postgres":
            postmaster = int((self.cluster.data / "postmaster.pid").read_text().split()[0])
            os.kill(postmaster, signal.SIGSTOP)  # It starts no more children.
            for pid in reversed(list(family(postmaster))):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            while is_locked(self.cluster.folder / "server.lock"):
                time.sleep(0.005)
            self.cluster.start()
        elif victim == "server":
            self._end(self.server)
            self.server = self.start(self._keep_up, self._serve)
        elif victim == "worker":
            number = self._busy_worker(choice)
            self._end(self.workers[number])
            self.tally["worker with a piece"] += self.workers[number].pid in self._busy_pids()
            self.workers[number] = self.start(
                self._keep_up, actors.run_command, self.office, "worker", *["--warm"] * number
            )
        elif alive := [operator for operator in operators if operator.is_alive()]:
            self._end(alive[int(choice * len(alive))])
        else:
            return
        self.tally[victim] += 1

    def _busy_worker(self, choice: float) -> int:
        """One that has a piece in hand, if either soon has."""
        for _ in range(20):
            busy = self._busy_pids()
            if numbers := [number for number, worker in enumerate(self.workers) if worker.pid in busy]:
                return numbers[int(choice * len(numbers))]
            time.sleep(0.01)
        return int(choice * len(self.workers))

    def _busy_pids(self) -> set[int]:
        return {int(name.rpartition(":")[2]) for (name,) in self._ask(BUSY)}

    def _serve(self) -> None:
        # Each server gets the one socket, so that the port is never free for another program to take.
        with patch("citydb.server.running._listen", lambda host, port: self.listener.dup()):
            actors.run_command(self.office, "serve")

    def _keep_up(self, work: Callable[..., object], *arguments: object) -> None:
        """A service that finds no database as it starts ends, and is started again by what runs it."""
        while True:
            try:
                work(*arguments)
                return
            except click.ClickException as error:
                if not isinstance(error.__cause__, UnavailableError):
                    raise
                time.sleep(0.1)

    def _end(self, process: BaseProcess) -> None:
        process.kill()
        process.join()

    def _count(self, event: str) -> int:
        return (self.office.folder / "journal").read_text().count(f'"{event}"')

    def _ask(self, statement: str) -> list[tuple[Any, ...]]:
        with self.database.read() as connection:
            return connection.execute(statement).fetchall()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=float("inf"), help="begin no round after this long")
    options = parser.parse_args()
    os.environ |= {"CITYDB_TOKEN": actors.TOKEN, "CITYDB_GEOID_OFFSET": str(GEOID_OFFSET), "CITYDB_PROCESSES": "1"}
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    started, played, problems = time.monotonic(), 0, list[str]()
    with (
        tempfile.TemporaryDirectory(prefix="citydb-faults-") as folder,
        socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP) as listener,
        patch("citydb.tiles.quadtree.TILE_WEIGHT", TILE_WEIGHT),
        # So that no server and no audit has to search for the way onto the globe again.
        patch("citydb.city.tiling.Earth", cache(Earth)),
    ):
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        trial = Trial(Path(folder), listener)
        try:
            trial.open()
            while played < options.rounds and not problems and time.monotonic() - started < options.seconds:
                problems = trial.play(played, options.seed)
                played += 1
            problems = problems or list(trial.conclude())
        finally:
            trial.close()
        if problems:
            print((Path(folder) / "log").read_text()[-3000:], file=sys.stderr)
            sys.exit("\n".join([f"round {played} of seed {options.seed} went wrong:", *problems[:10]]))
    columns = {"deliveries acknowledged": "acknowledged", "tiles read": "tile", "views read": "view"}
    columns |= {f"kills: {name}": name for name in ("client", "worker", "worker with a piece", "server", "postgres")}
    print("| seed | rounds | s | " + " | ".join(columns) + " | breaches |\n" + "|---" * (len(columns) + 4) + "|")
    counts = " | ".join(str(trial.tally[name]) for name in columns.values())
    print(f"| {options.seed} | {played} | {time.monotonic() - started:.0f} | {counts} | {len(problems)} |")


if __name__ == "__main__":
    main()
