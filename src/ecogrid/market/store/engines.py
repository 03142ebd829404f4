"""Connections to SQLite and PostgreSQL, set up so that both behave alike."""

import sqlite3
from pathlib import Path

from sqlalchemy import URL, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError

from ecogrid.errors import InputError
from ecogrid.market.settings import StoreSettings, read_secret

_POOL = {"pool_size": 8, "max_overflow": 56, "hide_parameters": True}
_WAL_KEPT_BYTES = 64 * 2**20


def sqlite_engine(path: Path, settings: StoreSettings) -> Engine:
    engine = create_engine(
        URL.create("sqlite", database=str(path)),
        connect_args={"timeout": settings.lock_timeout_seconds},
        **_POOL,
    )

    @event.listens_for(engine, "connect")
    def prepare(connection: sqlite3.Connection, _record: object) -> None:
        # The driver would begin a transaction only at the first write. The store begins its own.
        connection.isolation_level = None
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute(f"PRAGMA journal_size_limit = {_WAL_KEPT_BYTES}")

    return engine


def postgres_engine(settings: StoreSettings) -> Engine:
    url = postgres_url(settings).set(drivername="postgresql+psycopg")
    try:
        return create_engine(
            url,
            connect_args={
                "connect_timeout": 5,
                "client_encoding": "utf8",
                "fallback_application_name": "ecogrid",
                # Without these, a server that vanishes leaves a query waiting for hours.
                "tcp_user_timeout": 10_000,
                "keepalives_idle": 5,
                "keepalives_interval": 2,
                # A write begins with several statements in one, which cannot be prepared.
                "prepare_threshold": None,
            },
            # Whatever the server's default: a write must see what was committed while it waited.
            isolation_level="READ COMMITTED",
            pool_pre_ping=True,
            **_POOL,
        )
    except ImportError:
        raise InputError(
            "The store is on PostgreSQL, whose driver is missing. Install ecogrid with its "
            "`postgres` extra."
        ) from None


def postgres_url(settings: StoreSettings) -> URL:
    """The store's URL with its password."""
    try:
        url = make_url(settings.url or "")
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError(
            "The store's URL must be like postgresql://USER@HOST/DATABASE. Leave it out for SQLite."
        )
    if url.password or any("password" in key for key in url.query):
        raise InputError(
            f"The store's URL may not hold a password. Put it in ${settings.password_env}, or in "
            "the file that password_file names."
        )
    password = read_secret(settings.password_env, settings.password_file)
    return url.set(drivername="postgresql", password=password)
