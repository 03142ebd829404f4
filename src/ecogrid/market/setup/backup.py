"""A consistent copy of a market, made while it runs."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from ecogrid.errors import InputError
from ecogrid.market.context import Context
from ecogrid.market.directory import PRIVATE, MarketDirectory, sync
from ecogrid.market.errors import StoreError
from ecogrid.market.record_faults.gaps import open_gap
from ecogrid.market.store.engines import postgres_url
from ecogrid.market.store.marks import mark_backup

POSTGRES_DUMP = "market.pgdump"


def back_up(context: Context, destination: Path) -> None:
    """Write the settings, keys and store into a new directory, whole or not at all."""
    with staged_copy(context, destination, "backup") as copy:
        with context.store.read() as db:
            gap = open_gap(db, context, serving=True)  # A backup of a backup is as old as that.
        mark_backup(copy, gap.start if gap else context.clock.now())
        if context.store.on_sqlite:
            _copy_sqlite(context.directory.database, copy.database)
        else:
            _dump_postgres(context, copy.root / POSTGRES_DUMP)


@contextmanager
def staged_copy(context: Context, destination: Path, what: str) -> Iterator[MarketDirectory]:
    """A copy of the market's files but the store, which becomes `destination` as the block ends."""
    source, destination = context.directory, destination.resolve()
    if destination.exists() and (not destination.is_dir() or any(destination.iterdir())):
        raise InputError(f"{destination} exists already. Name a new directory for the {what}.")
    if destination.is_relative_to(source.keys):
        raise InputError(f"A {what} cannot go inside the keys that it copies. Name another place.")
    files = {source.settings, source.trust, source.crl, source.tls_ca}
    files.update(_named_files(context.settings.model_dump(), source.root))
    try:
        destination.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=destination.parent, prefix=f".{what}-") as scratch:
            copy = MarketDirectory(Path(scratch, "market"))
            copy.root.mkdir(mode=0o700)
            # A name that starts with a dot is a file that another command is still writing.
            shutil.copytree(source.keys, copy.keys, ignore=shutil.ignore_patterns(".*"))
            for path in filter(Path.exists, files):
                target = copy.root / path.relative_to(source.root)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(path, target)
            yield copy
            for path in (*copy.root.rglob("*"), copy.root):
                sync(path)
            copy.root.replace(destination)
            sync(destination.parent)
    except (OSError, sqlite3.Error) as error:
        raise StoreError(f"The {what} failed, and nothing of it is left: {error}.") from None


def _named_files(setting: object, root: Path) -> Iterator[Path]:
    """The secrets and certificates that the settings name, as far as they lie within `root`."""
    if isinstance(setting, Path) and setting.is_relative_to(root) and ".." not in setting.parts:
        yield setting
    elif isinstance(setting, dict | tuple):
        for each in setting.values() if isinstance(setting, dict) else setting:
            yield from _named_files(each, root)


def _copy_sqlite(source: Path, copy: Path) -> None:
    copy.touch(mode=PRIVATE)
    with closing(sqlite3.connect(source)) as live, closing(sqlite3.connect(copy)) as target:
        live.backup(target)  # In one step, which reads one snapshot and blocks no writer.
        if (verdict := target.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
            raise StoreError(f"The store is damaged, so no backup was made: {verdict}.")


def _dump_postgres(context: Context, dump: Path) -> None:
    if shutil.which("pg_dump") is None:
        raise StoreError("Backing up PostgreSQL needs pg_dump. Install its client programs.")
    dump.touch(mode=PRIVATE)
    url = postgres_url(context.settings.store)
    address = url._replace(password=None).render_as_string()
    result = subprocess.run(
        ["pg_dump", "--format=custom", "--no-password", f"--file={dump}", f"--dbname={address}"],
        env=os.environ | ({"PGPASSWORD": url.password} if url.password else {}),
        capture_output=True,
        text=True,
        check=False,
    )
    if result.returncode:
        raise StoreError(f"pg_dump failed, so no backup was made: {result.stderr.strip()}")
