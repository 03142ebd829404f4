"""Files beside the store, which show that the market may have gone on without it."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path

from sqlalchemy import select

from ecogrid.errors import InputError
from ecogrid.market.directory import PUBLIC, MarketDirectory, read_file, write_file
from ecogrid.market.store import tables
from ecogrid.market.store.database import Store
from ecogrid.model.times import format_utc, to_utc

_BACKUP = "backup-taken"
_SERVED = "last-served"
_NOWHERE = "-"


def mark_backup(copy: MarketDirectory, taken: datetime) -> None:
    write_file(copy.root / _BACKUP, f"{format_utc(taken)}\n".encode(), PUBLIC)


def backup_time(directory: MarketDirectory) -> datetime | None:
    """When `ecogrid backup` made this directory, unless it has been served since."""
    path = directory.root / _BACKUP
    if not path.exists():
        return None
    try:
        return to_utc(datetime.fromisoformat(read_file(path, "the file").decode().strip()))
    except ValueError:
        raise InputError(f"{path} must hold the time at which the backup was made.") from None


def mark_served(directory: MarketDirectory, store: Store) -> None:
    """The record goes on here. Call it once the gap before this start is in the store."""
    _write_served(directory, _place(directory), _last_sequence(store))
    try:
        (directory.root / _BACKUP).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot delete {error.filename}: {error.strerror}.") from None


def mark_never_served(directory: MarketDirectory) -> None:
    """Before its first `serve.lock` is made, which hides that a directory has had none."""
    _write_served(directory, _NOWHERE, 0)


def mark_progress(directory: MarketDirectory, store: Store) -> None:
    """It keeps the place, since the directory may have been replaced by a copy meanwhile."""
    if (served := _read_served(directory)) and served[1] < (sequence := _last_sequence(store)):
        _write_served(directory, served[0], sequence)


def is_copy(directory: MarketDirectory, store: Store) -> bool:
    """Whether a store that has been served is not the one that was last served here."""
    if (served := _read_served(directory)) is None:
        return store.on_sqlite and not directory.serve_lock.exists()
    place, sequence = served
    # Read after the mark, and not from a caller's snapshot, which a running `serve` has passed.
    return (store.on_sqlite and place != _place(directory)) or _last_sequence(store) < sequence


def _place(directory: MarketDirectory) -> str:
    """What no copy keeps. Inodes are used again, but nothing writes to the lock's file."""
    (database, _), (lock, changed) = map(_identity, (directory.database, directory.serve_lock))
    return f"{database}:{lock}:{changed}"


def _identity(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except OSError:
        return 0, 0
    return status.st_ino, status.st_ctime_ns


def _last_sequence(store: Store) -> int:
    with store.read() as db:
        return int(db.execute(select(tables.market.c.last_sequence)).scalar_one())


def _read_served(directory: MarketDirectory) -> tuple[str, int] | None:
    try:
        place, sequence = (directory.root / _SERVED).read_text(encoding="ascii").split()
        return place, int(sequence)
    except FileNotFoundError:
        return None
    except (OSError, ValueError):
        return _NOWHERE, 0


def _write_served(directory: MarketDirectory, place: str, sequence: int) -> None:
    # A mark that cannot be written is no reason to stop publishing.
    with suppress(InputError):
        write_file(directory.root / _SERVED, f"{place} {sequence}\n".encode(), PUBLIC)
