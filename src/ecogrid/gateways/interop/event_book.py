"""The market's events as the store has them, and which part of one is meant for a household."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum

from sqlalchemy import ColumnElement, Connection, select

from ecogrid.gateways.interop import tables
from ecogrid.gateways.interop.values import (
    Household,
    Id,
    LevelInterval,
    Period,
    Seconds,
    Text,
    Time,
    Value,
    device_level,
    extent,
    inside,
    outside,
    whole_second,
)
from ecogrid.gateways.shared.levels import LevelSpan
from ecogrid.gateways.shared.upcoming_prices import View
from ecogrid.market import log
from ecogrid.market.market import Market
from ecogrid.market.store import tables as market_tables
from ecogrid.model.membership import Span, within
from ecogrid.model.times import from_micros, to_micros

# A constraint can force an event into the rest of its last day, and into the night after it.
LINGER = timedelta(days=2)


class EventStatus(StrEnum):
    FAR = "far"
    NEAR = "near"
    """Within the notice period."""
    ACTIVE = "active"
    COMPLETED = "completed"
    CANCELLED = "cancelled"


def status_of(period: Period, notice_seconds: int, now: datetime) -> EventStatus:
    if now >= period.start:
        return EventStatus.ACTIVE if now < period.end else EventStatus.COMPLETED
    near = now >= period.start - timedelta(seconds=notice_seconds)
    return EventStatus.NEAR if near else EventStatus.FAR


class Event(Value):
    id: Id
    modification_number: int = 0
    status: EventStatus = EventStatus.FAR
    intervals: tuple[LevelInterval, ...]
    streams: tuple[str, ...]
    households: tuple[Household, ...]
    notice_seconds: Seconds
    recovery_seconds: Seconds
    test: bool
    comment: Text
    created: Time
    modified: Time
    modification_reason: Text = ""

    @property
    def cancelled(self) -> bool:
        return self.status is EventStatus.CANCELLED

    def at(self, now: datetime) -> "Event":
        if self.cancelled:
            return self
        return self.but(status=status_of(extent(self.intervals), self.notice_seconds, now))


@dataclass(frozen=True, slots=True)
class Entry:
    event: Event
    stream_keys: frozenset[int]
    households: frozenset[int]

    def aimed_at(self, household: int, timeline: Sequence[Span]) -> list[LevelInterval]:
        """All of it for a household that it names; otherwise, the time spent on its streams."""
        if household in self.households:
            return [*self.event.intervals]
        whole = extent(self.event.intervals)
        spans = within(timeline, to_micros(whole.start), to_micros(whole.end))
        return inside(
            self.event.intervals,
            _periods(
                (from_micros(span.start), from_micros(span.end))
                for span in spans
                if span.stream in self.stream_keys
            ),
        )


class EventBook:
    """Every change to an event is in the market's log, so one reading serves until the next."""

    def __init__(self, market: Market) -> None:
        self._market = market
        self._cached: tuple[int, list[Entry]] | None = None

    def recent(self, db: Connection) -> list[Entry]:
        """At least those that a VEN may still have to act on."""
        change, cached = log.last_change(db), self._cached
        if cached is None or cached[0] != change:
            since = self._market.clock.now() - LINGER
            self._cached = cached = change, load_events(db, tables.events.c.ends > since)
        return cached[1]

    def raised_levels(self, household: int, view: View) -> Iterator[LevelSpan]:
        """What the events ask of a household. A test event asks nothing."""
        if (cached := self._cached) is not None and cached[0] >= view.change:
            entries = cached[1]
        else:
            with self._market.context.store.read() as db:
                entries = self.recent(db)
        if not entries:
            return
        timeline = [Span(to_micros(g.start), to_micros(g.end), g.stream.key) for g in view.legs]
        for entry in entries:
            if not (entry.event.test or entry.event.cancelled):
                for part in entry.aimed_at(household, timeline):
                    if part.end > view.start and part.start < view.end:
                        yield LevelSpan(part.start, part.end, device_level(part.level))


def apart(
    asked: Iterable[tuple[Event, Sequence[LevelInterval]]],
) -> list[tuple[Event, LevelInterval]]:
    """Give each instant to one event: a real one before a test, then the higher, then the older.

    The result is in order of time.
    """
    claims = [(event, interval) for event, levels in asked for interval in levels]
    claims.sort(key=lambda claim: (claim[0].test, -claim[1].level, claim[0].created))
    won: list[tuple[Event, LevelInterval]] = []
    for event, interval in claims:
        rivals = [i for _, i in won if i.start < interval.end and interval.start < i.end]
        won += [(event, piece) for piece in outside([interval], rivals)]
    return sorted(won, key=lambda claim: claim[1].start)


def load_events(db: Connection, *conditions: ColumnElement[bool]) -> list[Entry]:
    """The earliest first."""
    rows = db.execute(select(tables.events).where(*conditions)).all()
    streams = market_tables.streams.c
    names = {row.key: row.name for row in db.execute(select(streams.key, streams.name))}
    entries = []
    for row in rows:
        event = Event.model_validate_json(row.body)
        event = event.but(streams=tuple(names[key] for key in row.streams))
        entries.append(Entry(event, frozenset(row.streams), frozenset(event.households)))
    return sorted(entries, key=lambda entry: (entry.event.intervals[0].start, entry.event.id))


def _periods(bounds: Iterable[tuple[datetime, datetime]]) -> Iterator[Period]:
    for start, end in bounds:
        if whole_second(start) < whole_second(end):
            yield Period(start=start, end=end)
