"""Looking up the announcements that were issued for portfolios."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import datetime

from sqlalchemy import Connection, LargeBinary, bindparam, cast, delete, func, select, update

from ecogrid.market import archive
from ecogrid.market.issuing.outbox import Receipt
from ecogrid.market.store import tables
from ecogrid.model.streams import Update


@dataclass(frozen=True, slots=True)
class Issued:
    """A stored announcement, without its bytes."""

    sequence: int
    portfolio: int
    kind: str
    issued: datetime
    expires: datetime
    delivered: datetime | None
    base: int | None
    change: int
    signer: str
    households: int
    size: int


_messages = tables.portfolio_messages.c
_ISSUED = select(*(_messages[field.name] for field in fields(Issued)))
_NEWEST = _ISSUED.where(
    _messages.portfolio == bindparam("portfolio"), _messages.kind == bindparam("kind")
).order_by(_messages.sequence.desc())
_LATEST = _NEWEST.limit(1)
_AFTER = _ISSUED.where(_messages.sequence > bindparam("sequence")).order_by(_messages.sequence)
_BODY = select(cast(_messages.body, LargeBinary)).where(_messages.sequence == bindparam("sequence"))
_DELIVERED = (
    update(tables.portfolio_messages)
    .where(_messages.sequence == bindparam("number"), _messages.delivered.is_(None))
    .values(delivered=bindparam("at"))
)


def latest(db: Connection, portfolio: int, kind: Update) -> Issued | None:
    row = db.execute(_LATEST, {"portfolio": portfolio, "kind": str(kind)}).first()
    return None if row is None else Issued(*row)


def recent(db: Connection, portfolio: int, limit: int) -> list[Issued]:
    """The newest first."""
    query = _NEWEST.limit(limit)
    rows = (db.execute(query, {"portfolio": portfolio, "kind": str(kind)}) for kind in Update)
    found = [Issued(*row) for each in rows for row in each]
    return sorted(found, key=lambda message: message.sequence, reverse=True)[:limit]


def after(db: Connection, sequence: int) -> list[Issued]:
    """Of every portfolio, the oldest first."""
    return [Issued(*row) for row in db.execute(_AFTER, {"sequence": sequence})]


def body(db: Connection, sequence: int) -> bytes:
    """The message as it travelled."""
    return archive.unpack(bytes(db.execute(_BODY, {"sequence": sequence}).scalar_one()))


def pack(message: bytes) -> bytes:
    """There are thousands, so the small ones are compressed too."""
    return zlib.compress(message, 3) if message.startswith(b"<") else message


def record_deliveries(db: Connection, deliveries: Sequence[tuple[Receipt, datetime]]) -> None:
    if deliveries:
        db.execute(_DELIVERED, [{"number": each.sequence, "at": at} for each, at in deliveries])


def prunable(db: Connection, cutoff: datetime, most: int) -> Sequence[int]:
    """Some that expired before `cutoff`. A `full` stays for as long as a `changes` on it does."""
    later = tables.portfolio_messages.alias().c
    first_kept = select(later.base).where(
        later.portfolio == _messages.portfolio,
        later.kind == str(Update.CHANGES),
        later.sequence > _messages.sequence,
        later.expires >= cutoff,
    )
    needed = func.coalesce(first_kept.order_by(later.sequence).limit(1).scalar_subquery(), 0)
    old = select(_messages.sequence).where(_messages.expires < cutoff, _messages.sequence != needed)
    return db.scalars(old.order_by(_messages.expires).limit(most)).all()


def remove(db: Connection, sequences: Sequence[int]) -> None:
    db.execute(delete(tables.portfolio_messages).where(_messages.sequence.in_(sequences)))
