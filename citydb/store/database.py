"""Connections and transactions. The driver's errors become citydb's here, and nowhere else."""

import getpass
import os
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

import orjson
import psycopg
from psycopg import sql
from psycopg.pq import TransactionStatus
from psycopg.types.json import set_json_dumps, set_json_loads

from citydb.errors import DatabaseError, InputError, ProjectError, QueryTimeoutError, ReadOnlyError, UnavailableError
from citydb.model import Frame
from citydb.store.cluster import Cluster
from citydb.store.queries import query

Connection: TypeAlias = psycopg.Connection[tuple[Any, ...]]

CONNECT_OPTIONS: dict[str, Any] = {
    "autocommit": True,
    "connect_timeout": 10,
    "client_encoding": "utf8",
    "fallback_application_name": "citydb",
    # A server whose machine has gone is noticed in a minute, where the system would take two hours.
    "keepalives_idle": 30,
    "keepalives_interval": 10,
    "keepalives_count": 3,
}
IDLE_CONNECTIONS = 8

_MISTYPED_URL = r"(?i)://|^\s*postgres(ql)?:|(^|[ ;:?&])(host|dbname|password|pwd|service) *="
"""Taken for a folder, such a text would show its password in messages."""


@dataclass(frozen=True, slots=True)
class Project:
    """The coordinate system of a database."""

    frame: Frame
    srid: int


@dataclass
class Transaction:
    """One write. Everything done through it is committed together or not at all."""

    connection: Connection
    project: Project
    action: str
    summary: str
    operator: str

    @cached_property
    def revision(self) -> int:
        """This transaction's revision. It is made on first use, so a write that changes nothing leaves none."""
        values = {"action": self.action, "summary": self.summary, "operator": self.operator}
        return int(scalar(self.connection, "revise", values))

    @property
    def made_revision(self) -> int | None:
        """The revision, if anything has been changed."""
        return self.revision if "revision" in vars(self) else None

    def analyze(self) -> None:
        """Refresh the planner's statistics after a bulk write, so that the first query is planned well."""
        self.connection.execute(query("analyze"))

    def reserve(self, table: str, count: int) -> int:
        """The first of `count` consecutive keys for new rows of a table in schema v3d."""
        return int(scalar(self.connection, "reserve_keys", {"sequence": f"v3d.{table}_fid_seq", "count": count}))


class Database:
    """A PostgreSQL database, named by a URL or by the folder of a private cluster. Threads may share one."""

    def __init__(self, target: str | os.PathLike[str] | None = None) -> None:
        text = os.fspath(target or os.environ.get("CITYDB_DB") or ".citydb")
        self.cluster: Cluster | None = None
        self._url: str | None = None
        if re.match(r"postgres(ql)?://", text, re.IGNORECASE):
            self._url = "postgresql://" + text.partition("://")[2]
        elif re.search(_MISTYPED_URL, text):
            raise InputError("the database must be a postgresql:// URL or a folder")
        else:
            self.cluster = Cluster(Path(text).expanduser().absolute())
        self._passwords = _passwords(text) if self._url else []
        self.name = self.redact(text)
        self._idle: list[Connection] = []
        self._lock = threading.Lock()

    @property
    def url(self) -> str:
        """A URL for psql or QGIS. A private cluster is started if it is not running."""
        return self.start()

    def start(self, *, create: bool = False) -> str:
        """Start the private cluster, making it first if `create`, and give the database's URL."""
        return self.cluster.start(create=create) if self.cluster else str(self._url)

    @cached_property
    def project(self) -> Project:
        """The project, which must be of this program's format version."""
        with self.snapshot() as connection:
            return self.confirm_format(connection)

    def confirm_format(self, connection: Connection) -> Project:
        """The project as it is now, for a process that may outlive an upgrade."""
        found = read_project(connection)
        if found is None:
            raise ProjectError(f"{self.name} holds no project; make one with: citydb init --crs EPSG:...")
        project, version = found
        refuse_newer(self.name, version)
        if version < format_version():
            raise ProjectError(f"{self.name} is of an older format; bring it up to date with: citydb db upgrade")
        return project

    def connect(self) -> Connection:
        """A new connection in autocommit mode, which the caller closes."""
        with self.translated():
            try:
                connection = psycopg.connect(self.url, **CONNECT_OPTIONS)
            except UnicodeError:
                raise InputError(f"the URL {self.name!a} is not UTF-8, or its host has no valid name") from None
            set_json_dumps(orjson.dumps, connection)
            set_json_loads(orjson.loads, connection)
            connection.execute(query("prepare_session"))
        return connection

    def snapshot(self) -> AbstractContextManager[Connection]:
        """A read-only snapshot, whatever the format of the project, if there is one."""
        return self.transaction(query("begin_reading"))

    @contextmanager
    def read(self, timeout: float | None = None) -> Iterator[Connection]:
        """A read-only snapshot, in which no statement runs for more than `timeout` seconds."""
        _ = self.project
        with self.snapshot() as connection:
            if timeout is not None:
                connection.execute(query("limit_time"), {"milliseconds": max(1, round(timeout * 1000))})
            yield connection

    def join(self, snapshot: str) -> Connection:
        """A new connection, which the caller closes, in the snapshot that another has named with `name_snapshot`."""
        with self.translated():
            connection = self.connect()
            connection.execute(sql.SQL(query("join_snapshot")).format(snapshot=snapshot))
        return connection

    @contextmanager
    def write(self, action: str, summary: str = "", operator: str | None = None) -> Iterator[Transaction]:
        """A write. Writers take turns, so each sees all that those before it did; readers never wait."""
        project = self.project
        with self.transaction(query("begin_writing")) as connection:
            connection.execute(query("take_turn"))
            yield Transaction(connection, project, action, summary, operator or _operator())

    @contextmanager
    def transaction(self, begin: str = "begin") -> Iterator[Connection]:
        """A plain transaction that takes no turn, for what is not the city itself: caches, roles."""
        with self.translated():
            connection = self._begin(begin)
            try:
                yield connection
                if connection.info.transaction_status == TransactionStatus.INERROR:
                    raise DatabaseError("a statement failed, so the transaction was rolled back")
                connection.commit()
            finally:
                self._release(connection)

    @contextmanager
    def translated(self) -> Iterator[None]:
        """Turn the driver's errors into citydb's, without the password."""
        try:
            yield
        except UnicodeEncodeError as error:
            # Such bytes come in arguments and file names, from a terminal or a share with another encoding.
            text = self.redact(error.object)[max(error.start - 40, 0) : error.end + 40]
            raise InputError(f"{text!a} is not valid {error.encoding} text") from None
        except psycopg.Error as error:
            cause = self.redact(error.diag.message_primary or " ".join(str(error).split()))
            if isinstance(error, psycopg.errors.QueryCanceled):
                raise QueryTimeoutError(f"the query was cancelled: {cause}") from None
            if isinstance(error, psycopg.errors.ReadOnlySqlTransaction | psycopg.errors.InsufficientPrivilege):
                raise ReadOnlyError(f"the database {self.name} refused: {cause}") from None
            # A replica cancels a reader that is in the way of its replay, with the code of a serialization failure.
            away = ("08", "57", "40001", "53300")
            if isinstance(error, psycopg.OperationalError) and (error.sqlstate or "08").startswith(away):
                raise UnavailableError(f"cannot reach the database {self.name}: {cause}") from None
            raise DatabaseError(f"the database {self.name} refused: {cause}") from (None if self._passwords else error)

    def redact(self, text: str) -> str:
        """The text without this database's password."""
        for password in self._passwords:
            text = re.sub(rf"(?<![^\W_]){re.escape(password)}(?![^\W_])", "***", text)
        return text

    def close(self) -> None:
        """Close the idle connections. A private cluster keeps running."""
        with self._lock:
            idle, self._idle = self._idle, []
        for connection in idle:
            connection.close()

    def _begin(self, begin: str) -> Connection:
        # An idle connection may have outlived its server; beginning is the test of that.
        while True:
            with self._lock:
                idle = self._idle.pop() if self._idle else None
            connection = idle or self.connect()
            try:
                connection.execute(begin, prepare=False)
            except psycopg.OperationalError:
                connection.close()
                if idle is None:
                    raise
            else:
                return connection

    def _release(self, connection: Connection) -> None:
        if connection.info.transaction_status in (TransactionStatus.INTRANS, TransactionStatus.INERROR):
            with suppress(psycopg.Error):
                connection.rollback()
        with self._lock:
            if connection.info.transaction_status == TransactionStatus.IDLE and len(self._idle) < IDLE_CONNECTIONS:
                self._idle.append(connection)
                return
        connection.close()


def scalar(connection: Connection, name: str, values: Mapping[str, Any] | None = None) -> Any:
    """The first value that a named query gives, or None if it gives no row."""
    row = connection.execute(query(name), values).fetchone()
    return row[0] if row else None


def name_snapshot(connection: Connection) -> str:
    """The name under which other processes can join this reader's snapshot, until it ends."""
    return str(scalar(connection, "export_snapshot"))


def read_project(connection: Connection) -> tuple[Project, str] | None:
    """The project and its format version, if the database has one."""
    row = connection.execute(query("project")).fetchone() if scalar(connection, "has_project") else None
    return (Project(Frame(*row[:4]), row[4]), row[5]) if row else None


def format_version() -> str:
    """The number of the newest migration, read from the file names, as Alembic is slow to load."""
    return max(file.name[:4] for file in files("citydb_migrations.versions").iterdir() if file.name[:4].isdigit())


def refuse_newer(name: str, version: str) -> None:
    """An older program must not touch what a newer one has written."""
    if version > format_version():
        raise ProjectError(
            f"{name} is of format {version}, and this citydb knows formats up to {format_version()}: update citydb"
        )


def _operator() -> str:
    try:
        return os.environ.get("CITYDB_OPERATOR") or getpass.getuser()
    except (KeyError, OSError):
        return "unknown"


def _passwords(url: str) -> list[str]:
    """Every way in which a message could quote a password in the URL, even one that was not properly escaped."""
    found = re.findall(r"^\w+://[^:/]*:(.*)@", url) + re.findall(r"(?i)[?&]\w*password=(.*?)(?=&\w+=|$)", url)
    pieces = {piece for password in found for piece in (password, unquote(password), *re.split(r"[@/:?&]", password))}
    return sorted(filter(None, pieces), key=len, reverse=True)
