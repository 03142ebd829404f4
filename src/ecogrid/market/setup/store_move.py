"""Moving a store from SQLite to PostgreSQL: all of it, checked, or nothing."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import tomlkit
from sqlalchemy import JSON, Boolean, Connection, MetaData, Table, func, inspect, select

from ecogrid.errors import InputError
from ecogrid.market.context import Context
from ecogrid.market.directory import MarketDirectory, write_file
from ecogrid.market.errors import StoreError
from ecogrid.market.leader_lock import leader_lock
from ecogrid.market.store import tables
from ecogrid.market.store.database import MOVED, Store

_BATCH = 500
# Every change updates this table, so a process that still has the old store open changes nothing.
_FENCE = f"CREATE TRIGGER moved BEFORE UPDATE ON market BEGIN SELECT RAISE(ABORT, '{MOVED}'); END"


def move_store(context: Context, url: str, gateways: Mapping[str, Path]) -> dict[str, int]:
    """Copy the store, compare the copy, and point the settings to it. Returns each table's rows.

    `gateways` has their folders of revisions, by version table. `context` is of no use afterwards.
    """
    source, directory = context.store, context.directory
    if not source.on_sqlite:
        raise InputError(
            "The store is on PostgreSQL already. To move it to another server, restore a backup."
        )
    with ExitStack() as held:
        settings = context.settings.store.model_copy(update={"url": url})
        target = held.enter_context(closing(Store(directory, settings)))
        lock = leader_lock(context)
        if not lock.acquire():
            raise InputError(
                "The market is being served. Stop `ecogrid serve`, move the store, and start it "
                "again. Subscribers need no restart."
            )
        held.callback(lock.release)
        _prepare(context, target, gateways)
        with source.write() as old:
            with target.write() as new:
                rows = _copy(old, new, {"alembic_version", *gateways})
            old.exec_driver_sql(_FENCE)
            _point_settings(directory, url)
        source.close()
        for ending in ("", "-wal", "-shm"):
            with suppress(FileNotFoundError):
                Path(f"{directory.database}{ending}").replace(
                    f"{directory.former_database}{ending}"
                )
    return rows


def _prepare(context: Context, target: Store, gateways: Mapping[str, Path]) -> None:
    """Give the target the same tables, at the same revisions."""
    with target.read() as db:
        holds = inspect(db).has_table("market") and db.scalar(select(tables.market.c.id))
    if holds and holds != context.settings.market.id:
        raise InputError("That database holds another market. Name an empty one.")
    target.migrate()
    for version_table, revisions in gateways.items():
        if context.store.version(version_table) is not None:
            for store in (context.store, target):
                store.migrate(revisions, version_table)


def _copy(old: Connection, new: Connection, version_tables: set[str]) -> dict[str, int]:
    names = set(inspect(old).get_table_names()) - version_tables
    if unknown := names - set(inspect(new).get_table_names()):
        raise InputError(
            f"The store has tables that this release does not know: {', '.join(sorted(unknown))}. "
            "They would be lost, so nothing was moved."
        )
    schema = MetaData()
    schema.reflect(new, only=sorted(names))
    # After a move that was killed between its two commits, the copy is there and is only compared.
    copied_before = new.scalar(select(tables.market.c.id)) is not None
    counts = {}
    for table in schema.sorted_tables:
        if not copied_before:
            _fill(old, new, table)
        original = _digest(old, table)
        if _digest(new, table) != original:
            raise StoreError(
                "That database holds this market as it was at another time. Name an empty one."
                if copied_before
                else f"The copy of the table {table.name} differs, so nothing was moved."
            )
        counts[table.name] = original[0]
    return counts


def _fill(old: Connection, new: Connection, table: Table) -> None:
    quote = new.dialect.identifier_preparer.quote
    statement = f"COPY {quote(table.name)} ({', '.join(quote(c.name) for c in table.c)}) FROM STDIN"
    new.execute(table.delete())  # The rows that a revision puts in are among those copied.
    driver: Any = new.connection.driver_connection
    try:
        with driver.cursor() as cursor, cursor.copy(statement) as copy:
            for row in _rows(old, table):
                copy.write_row(row)
    except new.dialect.loaded_dbapi.Error as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise StoreError(
            f"The table {table.name} could not be copied, so nothing was moved: {cause}."
        ) from None
    for key in table.primary_key:
        if sequence := new.scalar(select(func.pg_get_serial_sequence(quote(table.name), key.name))):
            new.execute(select(func.setval(sequence, func.max(key))))
    new.exec_driver_sql(f"ANALYZE {quote(table.name)}")


def _rows(db: Connection, table: Table) -> Iterator[Sequence[object]]:
    """The values in the form in which SQLite stores them, from either database."""
    quote, columns = db.dialect.identifier_preparer.quote, []
    for column in table.c:
        stored_as = {JSON: "TEXT", Boolean: "INTEGER"}
        kind = next((stored_as[each] for each in stored_as if isinstance(column.type, each)), None)
        columns.append(f"CAST({quote(column.name)} AS {kind})" if kind else quote(column.name))
    query = f"SELECT {', '.join(columns)} FROM {quote(table.name)}"
    # One signed message can be many megabytes.
    batch = 1 if table.name == tables.messages.name else _BATCH
    with db.exec_driver_sql(query, execution_options={"yield_per": batch}) as result:
        yield from map(tuple, result)


def _digest(db: Connection, table: Table) -> tuple[int, int]:
    """The number of rows and the sum of their hashes, so that their order does not matter."""
    rows = total = 0
    for row in _rows(db, table):
        values = [hashlib.sha256(v).digest() if isinstance(v, bytes) else v for v in row]
        total += int.from_bytes(hashlib.sha256(repr(values).encode()).digest())
        rows += 1
    return rows, total


def _point_settings(directory: MarketDirectory, url: str) -> None:
    document = tomlkit.parse(directory.settings.read_text("utf-8-sig"))
    document.setdefault("store", {})["url"] = url
    mode = directory.settings.stat().st_mode & 0o777
    write_file(directory.settings, tomlkit.dumps(document).encode(), mode)
