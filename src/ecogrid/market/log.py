"""The append-only log of who changed what, when and why."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, insert, select, update

from ecogrid.errors import NotFoundError
from ecogrid.market.context import Context
from ecogrid.market.store import tables

PRICES = "prices"
"""The action of a change to prices alone."""
IMBALANCE = "imbalance"
"""That of a new or revised imbalance price. It comes every quarter of an hour, from nobody."""
UNDO = "undo"

_LAST_CHANGE = select(tables.market.c.last_change)


@dataclass(frozen=True, slots=True)
class Change:
    id: int
    at: datetime
    who: str
    action: str
    summary: str
    reason: str | None
    details: dict[str, Any] | None = field(default=None, hash=False)
    """Of a change to a stream: its settings `before` and `after`, and the `experiments` on it.

    Of `experiment apply`: the market's `timezone`.
    """


class _DryRunError(Exception):
    pass


@contextmanager
def transaction(context: Context, *, dry_run: bool) -> Iterator[Connection]:
    """A write to the store. A dry run does all of it, and then rolls it back."""
    with suppress(_DryRunError), context.store.write() as db:
        yield db
        if dry_run:
            raise _DryRunError


def last_change(db: Connection) -> int:
    """A number that rises with every change, so that readers can tell when to look again."""
    return int(db.execute(_LAST_CHANGE).scalar_one())


def changed_since(db: Connection, change: int, *, besides: str) -> bool:
    """Whether there is a later change with any other action, and not an imbalance price."""
    changes = tables.changes.c
    other = changes.action.not_in((besides, IMBALANCE))
    later = select(changes.id).where(changes.id > change, other)
    return db.scalar(later.limit(1)) is not None


def record(
    db: Connection,
    context: Context,
    action: str,
    summary: str,
    reason: str | None = None,
    details: dict[str, Any] | None = None,
) -> int:
    """Log a change, in the transaction that makes it, and return its number."""
    number = last_change(db) + 1
    db.execute(update(tables.market).values(last_change=number))
    db.execute(
        insert(tables.changes).values(
            id=number,
            at=context.clock.now(),
            who=storable(context.who),
            action=action,
            summary=storable(summary),
            reason=storable(reason) if reason else None,
            details=details,
        )
    )
    return number


def find_change(db: Connection, number: int) -> Change:
    if not 0 < number <= last_change(db):
        raise NotFoundError(f"There is no change {number}. See `ecogrid log`.")
    return Change(*db.execute(select(tables.changes).where(tables.changes.c.id == number)).one())


def recent_changes(db: Connection, limit: int, *, imbalances: bool = True) -> list[Change]:
    """The newest first."""
    query = select(tables.changes).order_by(tables.changes.c.id.desc()).limit(limit)
    if not imbalances:
        query = query.where(tables.changes.c.action != IMBALANCE)
    return [Change(*row) for row in db.execute(query)]


def storable(text: str) -> str:
    """Text with the characters that a database cannot hold spelled out."""
    return text.encode("utf-8", "backslashreplace").decode().replace("\0", "\\x00")
