"""Stretches of time that the archive cannot speak for: stops, restores, and a clock set back."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import StrEnum

from sqlalchemy import Connection, func, insert, select

from ecogrid.market import archive
from ecogrid.market.context import Context
from ecogrid.market.store import tables
from ecogrid.market.store.marks import backup_time, is_copy
from ecogrid.model.streams import Update
from ecogrid.model.times import format_utc

STEP_BACK = timedelta(seconds=2)
"""The least by which a clock must go back for that to count as a step."""

_FAR = timedelta(days=1)
"""Subscribers refuse the messages of a clock that is wrong by more than this."""
_gaps, _finals = tables.gaps.c, tables.final_prices.c


class Cause(StrEnum):
    STOP = "stop"
    RESTORE = "restore"
    CLOCK = "clock"


@dataclass(frozen=True, slots=True)
class Gap:
    sequence: int
    """Of the last message before it."""
    cause: Cause
    start: datetime
    until: datetime
    change: int
    """The last change that had been announced before it."""

    def __str__(self) -> str:
        start, until = format_utc(self.start), format_utc(self.until)
        match self.cause:
            case Cause.STOP:
                return (
                    f"The store has no record from {start} to {until}: the market was stopped, or "
                    "was restored from a copy. If restored, households may have been told more."
                )
            case Cause.RESTORE:
                return (
                    f"The store was restored from a backup or is a copy, and has no record from "
                    f"{start} to {until}. Households may have been told other streams and "
                    "prices then."
                )
            case Cause.CLOCK:
                return f"The market's clock went back from {until} to {start}."


def open_gap(db: Connection, context: Context, *, serving: bool = False) -> Gap | None:
    """From the last that the store knows until now, unless `serve` is keeping the record."""
    now, taken = context.clock.now(), backup_time(context.directory)
    if taken is not None:
        return _restore_gap(db, taken, now)
    heartbeat, last = db.scalar(select(tables.market.c.heartbeat)), archive.last(db)
    if heartbeat is None or last is None:
        return None
    since = max(heartbeat, last.issued)
    if is_copy(context.directory, context.store):
        return _restore_gap(db, since, now)
    if serving:
        return None
    if since - now > STEP_BACK:
        return gap_after(db, Cause.CLOCK, now, since)
    return gap_after(db, Cause.STOP, since, now) if since < now else None


def _restore_gap(db: Connection, taken: datetime, now: datetime) -> Gap:
    if taken <= now:
        return gap_after(db, Cause.RESTORE, taken, now)
    # One of the two clocks is wrong. If it was the backup's, the record ends before now.
    issued = tables.messages.c.issued
    known = db.scalar(select(func.max(issued)).where(issued <= now))
    return gap_after(db, Cause.RESTORE, known or now, taken if taken - now <= _FAR else now)


def gap_after(db: Connection, cause: Cause, start: datetime, until: datetime) -> Gap:
    """One that follows all that the store holds now."""
    sequence = db.execute(select(tables.market.c.last_sequence)).scalar_one()
    announced = archive.latest(db, Update.CHANGES)
    return Gap(sequence, cause, start, until, (announced.change or 0) if announced else 0)


def record_gap(db: Connection, gap: Gap) -> None:
    """With no message in between, two of one cause are one."""
    same = (_gaps.sequence == gap.sequence) & (_gaps.cause == str(gap.cause))
    known = db.execute(select(_gaps.start, _gaps.until).where(same)).first()
    start, until = known or (gap.start, gap.until)
    span = {"start": min(start, gap.start), "until": max(until, gap.until)}
    db.execute(tables.gaps.delete().where(same))
    row = {"sequence": gap.sequence, "cause": str(gap.cause), "change": gap.change}
    db.execute(insert(tables.gaps).values(row | span))


def note_time_of_change(db: Connection, change: int) -> None:
    """A command may run on a clock that is behind, and is set right before anything is issued."""
    at = db.execute(select(tables.changes.c.at).where(tables.changes.c.id == change)).scalar_one()
    _note_if_behind(db, at)


def note_start(db: Connection, context: Context) -> None:
    """Record the gap that a start of `serve` ends. A restore may have a wrong clock besides."""
    if gap := open_gap(db, context):
        record_gap(db, gap)
        _note_if_behind(db, context.clock.now())


def _note_if_behind(db: Connection, at: datetime) -> None:
    if (last := archive.last(db)) and last.issued - at > STEP_BACK:
        record_gap(db, gap_after(db, Cause.CLOCK, at, last.issued))


def set_back_after(db: Connection, at: datetime) -> list[int]:
    """For each time that the clock went back within an hour of passing `at`, the next sequence.

    No message may lie between the two, and then only this shows that the instant had passed.
    """
    query = select(_gaps.sequence + 1).where(_gaps.cause == str(Cause.CLOCK), _gaps.start <= at)
    return [*db.scalars(query.where(_gaps.until.between(at, at + timedelta(hours=1))))]


def recorded_gaps(db: Connection) -> list[Gap]:
    """The oldest first, and those of restores as the clock's later steps have shown them to be."""
    rows = db.execute(select(tables.gaps).order_by(_gaps.sequence, _gaps.start))
    gaps = [Gap(sequence, Cause(cause), *rest) for sequence, cause, *rest in rows]
    steps = [gap for gap in gaps if gap.cause is Cause.CLOCK]
    return [
        part
        for gap in gaps
        for part in (_lost_stretches(db, gap, steps) if gap.cause is Cause.RESTORE else [gap])
    ]


def _lost_stretches(db: Connection, restore: Gap, steps: list[Gap]) -> Iterator[Gap]:
    """A restore's gap ends at the time that the clock showed, which may have been wrong."""
    rest = restore
    for step in steps:
        within = rest.start <= step.start < rest.until - _FAR
        # A step before the backup has the same sequence, if nothing could be signed after it.
        later_step = step.sequence >= restore.sequence and step.until + STEP_BACK >= restore.until
        if later_step and within:
            # It was far ahead. Or it has gone wrong now, if it later leaps to the gap's end.
            yield replace(rest, until=step.start)
            later = _finals.sequence > step.sequence
            lived = select(func.max(_finals.start)).where(later, _finals.start < rest.until)
            rest = replace(rest, start=db.scalar(lived) or step.start)
            if not _priced_again(db, step.sequence, rest.until):
                break
    else:
        yield rest
    for step in steps:
        # It was behind the store. What it then leapt over lies after the backup too.
        again = step.sequence == restore.sequence and _priced_again(db, step.sequence, step.until)
        if again and again > step.until:
            yield replace(restore, start=step.until, until=again)


def _priced_again(db: Connection, sequence: int, since: datetime) -> datetime | None:
    """The start of the first slot from `since` on that was priced after that message."""
    first = select(func.min(_finals.start)).where(_finals.sequence > sequence)
    start: datetime | None = db.scalar(first.where(_finals.until > since))
    return start


def read_gaps(db: Connection, context: Context, *, serving: bool = True) -> list[Gap]:
    """The recorded ones, and last the one that is still open."""
    return [*recorded_gaps(db), *filter(None, [open_gap(db, context, serving=serving)])]
