"""A private cluster, and what commands cost on it. Needs Linux: memory and processor time are read from /proc."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psycopg
from psycopg.conninfo import conninfo_to_dict

from citydb.store.cluster import Cluster

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SAMPLE_S = 0.1


@dataclass(frozen=True, slots=True)
class Cost:
    """What a command took."""

    wall_s: float
    client_s: float
    """Processor time of the command and its workers."""
    server_s: float
    shared_mb: float
    """Peak of the summed proportional set sizes of its processes: pages that they share count once."""
    resident_mb: float
    """Peak of their summed resident sizes: shared libraries count once for each process."""


class Bench:
    """A cluster, and commands run against it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.cluster = folder, Cluster(folder / "db")
        self.url = self.cluster.start(create=True)
        self._postmaster = int(next(folder.glob("db/**/postmaster.pid")).read_text().split()[0])

    def citydb(self, *arguments: str | Path) -> Cost:
        return self.run([sys.executable, "-m", "citydb", "--db", self.url, *arguments])

    def cjdb(self, program: Path, *arguments: str | Path) -> Cost:
        socket = str(conninfo_to_dict(self.url)["host"])
        # Its import puts the host in a URL, where a folder cannot stand; its export takes it as it is.
        server = ["-H", "" if arguments[0] == "import" else socket, "-U", "citydb", "-P", "none", "-d", "citydb"]
        return self.run([program, *arguments, *server, "-s", "cjdb"], PGHOST=socket)

    def new_project(self) -> None:
        self.sql("drop schema if exists city, v3d cascade")
        self.citydb("init", "--crs", "EPSG:7415")
        self.sql("checkpoint")

    def sql(self, statement: str, *values: str) -> float:
        with psycopg.connect(self.url, autocommit=True) as connection:
            cursor = connection.execute(statement, values or None)
            return float(cursor.fetchall()[0][0]) if cursor.description else 0.0

    def run(self, command: Sequence[str | Path], **environment: str) -> Cost:
        cost, status, said = self.attempt(command, **environment)
        if status:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{said[-2000:]}")
        return cost

    def attempt(self, command: Sequence[str | Path], **environment: str) -> tuple[Cost, int, str]:
        """A command that may fail: what it took, its exit status, and what it said."""
        server, client, start = self._server_s(), sum(os.times()[2:4]), time.perf_counter()
        shared = resident = 0.0
        with tempfile.TemporaryFile() as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | environment)
            while process.poll() is None:
                sizes = [_memory_mb(pid) for pid in family(process.pid)]
                shared, resident = max(shared, sum(s for s, _ in sizes)), max(resident, sum(r for _, r in sizes))
                with suppress(subprocess.TimeoutExpired):
                    process.wait(SAMPLE_S)
            wall = time.perf_counter() - start
            log.seek(0)
            said = log.read().decode(errors="replace")
        cost = Cost(wall, sum(os.times()[2:4]) - client, self._server_s() - server, shared, resident)
        return cost, process.returncode, said

    def _server_s(self) -> float:
        ticks = 0
        for pid in family(self._postmaster):
            with suppress(OSError):
                ticks += sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]))
        return ticks / os.sysconf("SC_CLK_TCK")


def family(pid: int) -> Iterator[int]:
    yield pid
    with suppress(OSError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            for child in (task / "children").read_text().split():
                yield from family(int(child))


def _memory_mb(pid: int) -> tuple[float, float]:
    try:
        words = Path(f"/proc/{pid}/smaps_rollup").read_text().split()
        return int(words[words.index("Pss:") + 1]) * 1024e-6, int(words[words.index("Rss:") + 1]) * 1024e-6
    except (OSError, ValueError):
        return 0.0, 0.0


def repeated_city(folder: Path, copies: int) -> Path:
    """Den Haag, 845 features, this many times on a grid, as CityJSONSeq."""
    path = folder / f"city-{copies}.city.jsonl"
    with path.open("wb") as file:
        source = DATA / "cityjson" / "DenHaag_01.city.jsonl"
        subprocess.run([sys.executable, DATA / "repeat_city.py", source, str(copies)], stdout=file, check=True)
    return path
