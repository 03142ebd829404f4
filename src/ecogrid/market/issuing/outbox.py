"""Numbers each message and stores it, in one transaction, before anything is sent."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, bindparam, delete, insert, select, update

from ecogrid.market.context import Context
from ecogrid.market.errors import FencedError
from ecogrid.market.store import tables
from ecogrid.model.messages import Stamp
from ecogrid.model.streams import PriceKind, Update
from ecogrid.model.times import floor_time, to_micros

_MILLISECOND = timedelta(milliseconds=1)
_PRUNED_AT_ONCE = 2000


@dataclass(frozen=True, slots=True)
class Receipt:
    """What to record once a message has come back from its broker."""

    sequence: int
    kind: PriceKind | Update
    due: datetime
    final_slots: tuple[tuple[int, datetime], ...] = ()
    """The stream's key and the slot's start, for each final price in it."""


@dataclass(frozen=True, slots=True)
class Outgoing:
    """What a topic should hold from now on. No payload clears it."""

    broker_url: str
    topic: str
    payload: bytes | None
    receipt: Receipt | None = None


class Batch:
    """The messages of one transaction."""

    def __init__(self, db: Connection, market: str, now: datetime, last_sequence: int) -> None:
        self.db = db
        self.now = now
        self.last_sequence = last_sequence
        self.rows: list[dict[str, object]] = []
        self._market = market

    def stamp(self, expires: datetime, base: int | None = None) -> Stamp:
        # Never below the time, so that it goes on rising after a restore from backup.
        self.last_sequence = max(self.last_sequence + 1, to_micros(self.now) // 1000)
        return Stamp(self._market, self.last_sequence, self.now, expires, base)

    def store(
        self,
        stamp: Stamp,
        kind: PriceKind | Update,
        body: bytes,
        *,
        stream: int | None = None,
        change: int | None = None,
        streams_digest: str | None = None,
    ) -> None:
        self.rows.append(
            {
                "sequence": stamp.sequence,
                "kind": str(kind),
                "stream": stream,
                "issued": stamp.issued,
                "expires": stamp.expires,
                "base": stamp.base,
                "change": change,
                "streams_digest": streams_digest,
                "size": len(body),
                "body": body,
            }
        )


class Outbox:
    def __init__(self, context: Context, epoch: int | None = None) -> None:
        """With an `epoch`, it works only for as long as that is the leader's."""
        self._context = context
        self._epoch = epoch

    @contextmanager
    def fenced(self) -> Iterator[Connection]:
        """A write transaction that only the present leader can begin."""
        with self._context.store.write() as db:
            if self._epoch not in (None, db.scalar(select(tables.market.c.leader_epoch))):
                raise FencedError("Another `ecogrid serve` has taken over this market.")
            yield db

    @contextmanager
    def batch(self) -> Iterator[Batch]:
        with self.fenced() as db:
            last = db.execute(select(tables.market.c.last_sequence)).scalar_one()
            now = floor_time(self._context.clock.now(), _MILLISECOND)
            batch = Batch(db, self._context.settings.market.id, now, last)
            yield batch
            if batch.rows:
                db.execute(insert(tables.messages), batch.rows)
                db.execute(update(tables.market).values(last_sequence=batch.last_sequence))

    def record_deliveries(self, deliveries: Sequence[tuple[Receipt, datetime]]) -> None:
        messages, finals = tables.messages.c, tables.final_prices.c
        slots = [
            {"key": stream, "slot": start, "at": at}
            for receipt, at in deliveries
            for stream, start in receipt.final_slots
        ]
        with self._context.store.write() as db:
            db.execute(
                update(tables.messages)
                .where(messages.sequence == bindparam("number"), messages.delivered.is_(None))
                .values(delivered=bindparam("at")),
                [{"number": receipt.sequence, "at": at} for receipt, at in deliveries],
            )
            if slots:
                db.execute(
                    update(tables.final_prices)
                    .where(finals.stream == bindparam("key"), finals.start == bindparam("slot"))
                    .where(finals.delivered.is_(None))
                    .values(delivered=bindparam("at")),
                    slots,
                )

    def prune(self) -> int:
        """Delete some of the messages that expired before the retention began; say how many.

        A `full` stays for as long as a `changes` on it does. Final prices are never deleted.
        """
        retention = timedelta(days=self._context.settings.store.retention_days)
        cutoff, messages = self._context.clock.now() - retention, tables.messages.c
        oldest_needed = (
            select(messages.base)
            .where(messages.kind == str(Update.CHANGES), messages.expires >= cutoff)
            .order_by(messages.sequence)
            .limit(1)
        )
        with self.fenced() as db:
            old = select(messages.sequence).where(
                messages.expires < cutoff, messages.sequence != (db.scalar(oldest_needed) or 0)
            )
            doomed = db.scalars(old.order_by(messages.expires).limit(_PRUNED_AT_ONCE)).all()
            db.execute(delete(tables.messages).where(messages.sequence.in_(doomed)))
        return len(doomed)
