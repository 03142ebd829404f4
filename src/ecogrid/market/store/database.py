"""Transactions: any number of readers, each on one snapshot, and one writer at a time."""

import secrets
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TypeVar

from sqlalchemy import Connection, Table, column, inspect, select, table, text
from sqlalchemy.exc import DBAPIError, IntegrityError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from ecogrid.market.directory import MarketDirectory
from ecogrid.market.errors import StoreError
from ecogrid.market.settings import StoreSettings
from ecogrid.market.store.engines import postgres_engine, sqlite_engine
from ecogrid.market.store.write_lock import WriteLock

MIGRATIONS = Path(__file__).with_name("migrations")
_ALEMBIC = Path(__file__).with_name("alembic")
_WRITE_LOCK = 0x65636F01
_SERVICE = "ecogrid serve"
_IDLE_WRITE_SECONDS = 20
_LOCKED = (
    "The store is locked by another process, which has held it for over {:g} s. Nothing was "
    "changed. Try again when that process has finished."
)
MOVED = "The store has moved to PostgreSQL. Open the market again."
_migrating = threading.Lock()  # Alembic keeps its context in module globals.

T = TypeVar("T")


class Store:
    def __init__(self, directory: MarketDirectory, settings: StoreSettings) -> None:
        self.on_sqlite = settings.url is None
        self.engine = (
            sqlite_engine(directory.database, settings)
            if self.on_sqlite
            else postgres_engine(settings)
        )
        self._timeout = settings.lock_timeout_seconds
        self._database, self._former = directory.database, directory.former_database
        # SQLite waits for its lock by sleeping. Threads that queue here are woken at once.
        self._writing = threading.Lock()
        self._committing = WriteLock(directory.root)
        self._marks = ""
        self._name = f"{_SERVICE} {secrets.token_hex(4)}"

    def write_as_service(self) -> None:
        """From now on, PostgreSQL or a new leader may end a write that this process pauses in."""
        self._marks = (
            f"SET LOCAL idle_in_transaction_session_timeout = '{_IDLE_WRITE_SECONDS}s'; "
            f"SET LOCAL application_name = '{self._name}'; "
        )

    def evict_other_services(self) -> None:
        """Roll back the write that a paused leader is in, or is waiting to begin.

        PostgreSQL's own time-out is too slow for a takeover, and misses a client that pauses
        within a pipeline of statements.
        """
        if self.on_sqlite:
            return
        writers = text(
            "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid) "
            f"WHERE locktype = 'advisory' AND objid = {_WRITE_LOCK} "
            "AND datname = current_database() AND usename = current_user "
            "AND starts_with(application_name, :service) AND application_name <> :own"
        )
        with self.read() as db:
            db.execute(writers, {"service": _SERVICE, "own": self._name})

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self.explained(), self.engine.connect() as db:
            db.exec_driver_sql(
                "BEGIN"
                if self.on_sqlite
                else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"
            )
            yield db

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """Commits when the block ends, and rolls back if it raises. It may not be nested."""
        if not self._writing.acquire(timeout=self._timeout):
            raise StoreError(_LOCKED.format(self._timeout))
        try:
            if self.on_sqlite and not self._committing.acquire(self._timeout):
                raise StoreError(_LOCKED.format(self._timeout))
            with self.explained(), self.engine.begin() as db:
                if self.on_sqlite:
                    db.exec_driver_sql("BEGIN IMMEDIATE")
                else:
                    db.exec_driver_sql(
                        f"{self._marks}SET LOCAL lock_timeout = '{self._timeout}s'; "
                        f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})",
                        execution_options={"no_parameters": True},
                    )
                yield db
        finally:
            self._committing.release()
            self._writing.release()

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn the driver's errors into sentences."""
        # Connecting would make an empty database, and an open connection would read the old one.
        if self.on_sqlite and not self._database.exists() and self._former.exists():
            raise StoreError(MOVED)
        try:
            yield
        except IntegrityError as error:
            if str(error.orig) == MOVED:
                raise StoreError(MOVED) from error
            raise  # A broken rule is the caller's to explain, or a bug.
        except DBAPIError as error:
            raise StoreError(self._explain(error)) from error
        except PoolTimeoutError as error:
            raise StoreError("Every connection to the store is busy. Try again.") from error

    def _explain(self, error: DBAPIError) -> str:
        cause = " ".join(str(error.orig).split()).rstrip(".")
        code = getattr(error.orig, "sqlite_errorname", None) or getattr(error.orig, "sqlstate", "")
        if str(code).startswith(("SQLITE_BUSY", "SQLITE_LOCKED", "55P03")):
            return _LOCKED.format(self._timeout)
        if str(code).startswith(("SQLITE_FULL", "SQLITE_IOERR", "53100")):
            return (
                f"The store's disk is full or failing ({cause}). Nothing was changed. "
                "Free some space and try again."
            )
        if str(code).startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
            return f"The store is damaged ({cause}). Restore the market from a backup."
        if str(code).startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY")):
            return (
                f"The store cannot be written ({cause}). Run ecogrid as the user who owns the "
                "market's directory, and check that its disk has space."
            )
        if not self.on_sqlite and (error.connection_invalidated or error.statement is None):
            return (
                f"There is no connection to PostgreSQL ({cause}). Check that it is running, and "
                "the store's URL and password."
            )
        return f"The store failed: {cause}."

    def version(self, version_table: str = "alembic_version") -> str | None:
        """The revision that the schema is at."""
        with self.read() as db:
            if not inspect(db).has_table(version_table):
                return None
            return db.scalar(select(column("version_num")).select_from(table(version_table)))

    def migrate(self, versions: Path = MIGRATIONS, version_table: str = "alembic_version") -> None:
        """Bring the schema up to date, in one transaction.

        A gateway with tables of its own passes its own folder of revisions, named `NNNN_*.py`,
        and its own version table.
        """
        known = sorted(path.name[:4] for path in versions.glob("[0-9][0-9][0-9][0-9]_*.py"))
        current = self.version(version_table)
        if current == known[-1]:
            return
        if current is not None and current not in known:
            raise StoreError(
                f"The store has schema version {current}, and this release knows only up to "
                f"{known[-1]}. Upgrade ecogrid."
            )
        # Alembic is slow to import, and nearly every command finds nothing to migrate.
        from alembic import command
        from alembic.config import Config

        config = Config()
        config.set_main_option("path_separator", "newline")
        config.set_main_option("script_location", str(_ALEMBIC).replace("%", "%%"))
        config.set_main_option("version_locations", str(versions).replace("%", "%%"))
        with _migrating, self.write() as db:
            config.attributes.update(connection=db, version_table=version_table)
            command.upgrade(config, "head")

    def close(self) -> None:
        self.engine.dispose()


def batches(items: Iterable[T], size: int) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


def insert_rows(db: Connection, into: Table, rows: Iterable[Sequence[object]]) -> None:
    """Insert plain values, in the table's column order, several times as fast as `insert()`."""
    quote = db.dialect.identifier_preparer.quote
    names = ", ".join(quote(c.name) for c in into.columns)
    marks = ", ".join(["?" if db.dialect.paramstyle == "qmark" else "%s"] * len(into.columns))
    statement = f"INSERT INTO {quote(into.name)} ({names}) VALUES ({marks})"
    for batch in batches(map(tuple, rows), 20_000):
        db.exec_driver_sql(statement, batch)
