"""Looking up the signed messages that the market has issued."""

import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from datetime import datetime

from sqlalchemy import Connection, LargeBinary, bindparam, cast, select

from ecogrid.market.store import tables
from ecogrid.model.streams import PriceKind, Update


@dataclass(frozen=True, slots=True)
class Archived:
    """A stored message, without its bytes."""

    sequence: int
    kind: str
    stream: int | None
    issued: datetime
    expires: datetime
    delivered: datetime | None
    base: int | None
    change: int | None
    streams_digest: str | None
    size: int


_messages = tables.messages.c
ARCHIVED = select(*(_messages[field.name] for field in fields(Archived)))
_NEWEST = ARCHIVED.where(_messages.kind == bindparam("kind")).order_by(_messages.sequence.desc())
_LATEST = _NEWEST.limit(1)
_LAST = ARCHIVED.order_by(_messages.sequence.desc()).limit(1)
_PACKED_ABOVE = 8 * 1024
_ZLIB = b"\x78"
"""How a packed body begins, which neither XML nor gzip does."""
# Editing a body with SQLite's text functions turns it into text.
_BODY = select(cast(_messages.body, LargeBinary)).where(_messages.sequence == bindparam("sequence"))


def latest(db: Connection, kind: PriceKind | Update) -> Archived | None:
    row = db.execute(_LATEST, {"kind": str(kind)}).first()
    return None if row is None else Archived(*row)


def last(db: Connection) -> Archived | None:
    """Of any kind."""
    row = db.execute(_LAST).first()
    return None if row is None else Archived(*row)


def recent(db: Connection, kinds: Sequence[PriceKind | Update], limit: int) -> list[Archived]:
    """The newest first."""
    query = _NEWEST.limit(limit)
    found = [Archived(*row) for kind in kinds for row in db.execute(query, {"kind": str(kind)})]
    return sorted(found, key=lambda message: message.sequence, reverse=True)[:limit]


def body(db: Connection, sequence: int) -> bytes:
    """The message as it travelled, so gzipped if it was large."""
    return unpack(bytes(db.execute(_BODY, {"sequence": sequence}).scalar_one()))


def pack(kind: PriceKind | Update, message: bytes) -> bytes:
    """A message as it is stored. Each `changes` repeats the one before, so they are compressed."""
    large = kind == Update.CHANGES and len(message) > _PACKED_ABOVE
    return zlib.compress(message, 3) if large and message.startswith(b"<") else message


def unpack(stored: bytes) -> bytes:
    """One that is damaged is returned as it is, for its reader to refuse."""
    if stored.startswith(_ZLIB):
        with suppress(zlib.error):
            return zlib.decompress(stored)
    return stored
