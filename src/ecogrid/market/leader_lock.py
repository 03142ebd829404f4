"""The lock that lets only one `serve` publish: a file lock on SQLite, a session's on PostgreSQL."""

import fcntl
import os
import socket
import time
from contextlib import suppress
from typing import IO, Protocol

from sqlalchemy import Connection, select, text, update
from sqlalchemy.exc import SQLAlchemyError

from ecogrid.market.context import Context
from ecogrid.market.errors import ServiceError, StoreError
from ecogrid.market.record_faults.gaps import note_start
from ecogrid.market.store import tables
from ecogrid.market.store.marks import mark_never_served, mark_served

SILENCE_SECONDS = 5
"""PostgreSQL ends the session of a leader that has been silent this long, and so frees its lock."""
LEASE_SECONDS = 4
"""A leader stops sending this long after it last heard from PostgreSQL: before it can lose."""
RENEW_SECONDS = 0.5

_LEADER_LOCK = 0x65636F02
_SESSION_NAME = "ecogrid lock"
_FILE_LOCK_PATIENCE_SECONDS = 1.0


class LeaderLock(Protocol):
    def acquire(self) -> bool:
        """Take the lock if it is free."""

    def renew(self) -> bool:
        """Show that this process is alive, and say whether the lock is still its own."""

    def certain(self) -> bool:
        """Whether no other process can have the lock by now. It does no I/O."""

    def release(self) -> None: ...

    def taken(self) -> bool:
        """Whether any process has the lock."""

    def standbys(self) -> int:
        """How many processes are waiting for it."""


def leader_lock(context: Context) -> LeaderLock:
    return _FileLock(context) if context.store.on_sqlite else _SessionLock(context)


def begin_epoch(context: Context) -> int:
    """Fence off every former leader, whose transactions fail from here on, and note the gap."""
    market, leader = tables.market.c, f"process {os.getpid()} on {socket.gethostname()}"
    context.store.evict_other_services()
    with context.store.write() as db:
        note_start(db, context)
        db.execute(
            update(tables.market).values(
                leader_epoch=market.leader_epoch + 1, leader=leader, heartbeat=context.clock.now()
            )
        )
        db.execute(tables.alarms.delete())
        epoch = int(db.execute(select(market.leader_epoch)).scalar_one())
    mark_served(context.directory, context.store)
    return epoch


class _FileLock:
    """The kernel frees it when the process ends, however it ends."""

    def __init__(self, context: Context) -> None:
        self._directory, self._path = context.directory, context.directory.serve_lock
        self._file: IO[str] | None = None

    def acquire(self) -> bool:
        try:
            if not self._path.exists():
                mark_never_served(self._directory)
            file = self._path.open("a")
        except OSError as error:
            raise ServiceError(f"Cannot open {self._path}: {error.strerror}.") from None
        # `taken` holds the lock for an instant, which must not turn a new service away.
        deadline = time.monotonic() + _FILE_LOCK_PATIENCE_SECONDS
        while not _try_lock(file, fcntl.LOCK_EX):
            if time.monotonic() > deadline:
                file.close()
                return False
            time.sleep(0.02)
        self._file = file
        return True

    def renew(self) -> bool:
        return self.certain()

    def certain(self) -> bool:
        return self._file is not None

    def release(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    def taken(self) -> bool:
        try:
            with self._path.open() as file:
                return not _try_lock(file, fcntl.LOCK_SH)
        except FileNotFoundError:
            return False

    def standbys(self) -> int:
        return 0


def _try_lock(file: IO[str], kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class _SessionLock:
    """An advisory lock, on a connection of its own that the server closes if it falls silent."""

    def __init__(self, context: Context) -> None:
        self._store = context.store
        self._session: Connection | None = None
        self._certain_until = 0.0

    def acquire(self) -> bool:
        try:
            with self._store.explained():
                if self._session is None:
                    self._session = self._store.engine.connect()
                    self._session.execution_options(isolation_level="AUTOCOMMIT")
                    self._session.exec_driver_sql(
                        f"SET idle_session_timeout = '{SILENCE_SECONDS}s'; "
                        f"SET application_name = '{_SESSION_NAME}'"
                    )
                asked = _uptime()
                if not self._session.scalar(text(f"SELECT pg_try_advisory_lock({_LEADER_LOCK})")):
                    return False
        except StoreError:
            self.release()
            raise
        self._certain_until = asked + LEASE_SECONDS
        return True

    def renew(self) -> bool:
        if self._session is None:
            return False
        asked = _uptime()
        try:
            self._session.exec_driver_sql("SELECT 1")
        except SQLAlchemyError:
            self.release()
            return False
        self._certain_until = asked + LEASE_SECONDS
        return True

    def certain(self) -> bool:
        return _uptime() < self._certain_until

    def release(self) -> None:
        self._certain_until = 0.0
        if self._session is not None:
            with suppress(SQLAlchemyError):
                self._session.invalidate()  # Ends the session; closing would only pool it.
                self._session.close()
            self._session = None

    def taken(self) -> bool:
        holders = text(
            "SELECT count(*) FROM pg_locks JOIN pg_database ON database = pg_database.oid "
            f"WHERE locktype = 'advisory' AND objid = {_LEADER_LOCK} AND granted "
            "AND datname = current_database()"
        )
        with self._store.read() as db:
            return bool(db.scalar(holders))

    def standbys(self) -> int:
        waiting = text(
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() "
            f"AND application_name = '{_SESSION_NAME}' AND pid NOT IN (SELECT pid FROM pg_locks "
            f"WHERE locktype = 'advisory' AND objid = {_LEADER_LOCK} AND granted)"
        )
        with self._store.read() as db:
            return int(db.execute(waiting).scalar_one())


def _uptime() -> float:
    """Seconds that also count while the machine is suspended, where the system has them."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
