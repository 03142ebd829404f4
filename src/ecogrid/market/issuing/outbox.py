"""Numbers each message and stores it, in one transaction, before anything is sent."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, bindparam, insert, select, update

from ecogrid.market import archive
from ecogrid.market.context import Context
from ecogrid.market.errors import FencedError
from ecogrid.market.record_faults.gaps import STEP_BACK, Cause, gap_after, record_gap
from ecogrid.market.store import tables
from ecogrid.market.store.marks import mark_progress
from ecogrid.model.messages import Stamp
from ecogrid.model.streams import PriceKind, Update
from ecogrid.model.times import EPOCH, floor_time, to_micros

_MILLISECOND = timedelta(milliseconds=1)
_LEAP = timedelta(hours=2)
"""A running market issues something in every slot, and no slot lasts more than half of this."""
_PROBATION = timedelta(hours=1)
"""How long a clock that has leapt must keep its time before it is believed."""
_BEHIND = timedelta(minutes=10)
"""A clock that is this far before the last sequence is behind, so its next leap puts it right."""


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

    def __init__(
        self, db: Connection, market: str, now: datetime, last_sequence: int, least: int
    ) -> None:
        self.db = db
        self.now = now
        self.last_sequence = last_sequence
        self.rows: list[dict[str, object]] = []
        self._market, self._least = market, least

    def stamp(
        self, expires: datetime, base: int | None = None, slot_seconds: int | None = None
    ) -> Stamp:
        self.last_sequence = max(self.last_sequence + 1, self._least)
        return Stamp(self._market, self.last_sequence, self.now, expires, base, slot_seconds)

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
                "body": archive.pack(kind, body),
            }
        )


class Outbox:
    def __init__(self, context: Context, epoch: int | None = None) -> None:
        """With an `epoch`, it works only for as long as that is the leader's."""
        self._context = context
        self._epoch = epoch
        self._last_batch: datetime | None = None
        self._leapt, self._leapt_at = timedelta(), EPOCH
        self._reached: datetime | None = None

    def now(self) -> datetime:
        """The time, noted so that the record can say from where a clock was set back."""
        now = self._context.clock.now()
        self._reached = max(self._reached or now, now)
        return now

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
            reached, now = self._reached, floor_time(self._context.clock.now(), _MILLISECOND)
            previous = archive.last(db)
            least = self._least_sequence(now, last, previous)
            batch = Batch(db, self._context.settings.market.id, now, last, least)
            yield batch
            if batch.last_sequence != last:
                reached, self._reached = (
                    max(reached or now, previous.issued if previous else now),
                    now,
                )
                if reached - now > STEP_BACK:
                    record_gap(db, gap_after(db, Cause.CLOCK, now, reached))
            if batch.rows:
                db.execute(insert(tables.messages), batch.rows)
                db.execute(update(tables.market).values(last_sequence=batch.last_sequence))

    def _least_sequence(self, now: datetime, last: int, previous: archive.Archived | None) -> int:
        """Sequences follow the clock, so that they go on rising after a restore from backup.

        They do not follow a leap, or a restore after a wrong one would leave them behind.
        But a leap may have put the clock right, and then readers wait for sequences to catch up.
        """
        before, self._last_batch = self._last_batch, now
        if before is not None and not timedelta() <= now - before <= _LEAP:
            self._leapt = max(self._leapt + (now - before), timedelta())
            self._leapt_at = now
            if before < now and to_micros(before + _BEHIND) // 1000 < last:
                self._leapt = timedelta()
        if now - self._leapt_at >= _PROBATION:
            self._leapt = timedelta()
        least = to_micros(now - self._leapt) // 1000
        # Sequences that a wrong clock did carry off still keep its pace from one start to the next.
        if before is None and previous and previous.sequence > least:
            return previous.sequence + max((now - previous.issued) // _MILLISECOND, 0)
        return least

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
        if slots:
            mark_progress(self._context.directory, self._context.store)
