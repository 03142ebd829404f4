"""EiEvent: the operator calls for a level, from streams or households, and each VEN answers."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from enum import StrEnum
from typing import Annotated

from pydantic import Field
from sqlalchemy import delete, func, insert, select

from ecogrid.errors import InputError, NotFoundError
from ecogrid.gateways.interop import tables
from ecogrid.gateways.interop.errors import ConflictError
from ecogrid.gateways.interop.event_book import Entry, Event, EventStatus, load_events
from ecogrid.gateways.interop.node import Call, check_modification
from ecogrid.gateways.interop.records import MAX_KEPT, Record, Records
from ecogrid.gateways.interop.values import (
    Count,
    Household,
    Id,
    Intervals,
    LevelInterval,
    Period,
    Seconds,
    Text,
    Time,
    inside,
    joined,
    since_time,
)
from ecogrid.market import log
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.households.timelines import read_timelines
from ecogrid.market.parties import Party

MAX_OPEN = 200
LONGEST = timedelta(days=31)
_LATENESS = timedelta(minutes=5)

Streams = Annotated[tuple[Id, ...], Field(max_length=1000)]
Households = Annotated[tuple[Household, ...], Field(max_length=10_000)]


class OptType(StrEnum):
    IN = "optIn"
    OUT = "optOut"


class Answer(Record):
    event_id: Id
    modification_number: int
    opt_type: OptType
    answered: Time
    event_end: Time


ANSWERS = Records("answer", Answer, lambda answer: answer.event_end, MAX_KEPT)


def create(
    call: Call,
    intervals: Intervals[LevelInterval],
    streams: Streams = (),
    households: Households = (),
    notice_seconds: Seconds = 0,
    recovery_seconds: Seconds = 0,
    test: bool = False,
    comment: Text = "",
) -> Event:
    """For an operator: call an event on the households of some streams, and on named ones."""
    call.require_operator()
    still_open = select(func.count()).where(tables.events.c.ends > call.now)
    if call.db.execute(still_open).scalar_one() >= MAX_OPEN:
        raise ConflictError(f"There are {MAX_OPEN} events still to end. Cancel one first.")
    if intervals[0].start < call.now - _LATENESS:
        raise InputError("The event starts in the past. Let it start now or later.")
    event = Event(
        id=f"event-{log.last_change(call.db) + 1}",
        intervals=_from_now(call, intervals),
        streams=streams,
        households=households,
        notice_seconds=notice_seconds,
        recovery_seconds=recovery_seconds,
        test=test,
        comment=comment,
        created=call.now,
        modified=call.now,
    )
    return _save(call, event, "create", comment)


def change(
    call: Call,
    event_id: Id,
    modification_number: Count,
    intervals: Intervals[LevelInterval] | None = None,
    streams: Streams | None = None,
    households: Households | None = None,
    notice_seconds: Seconds | None = None,
    recovery_seconds: Seconds | None = None,
    comment: Text | None = None,
    reason: Text = "",
) -> Event:
    """For an operator: replace the fields that are given. What has passed stays as it was."""
    event = _still_open(call, event_id)
    check_modification("event", event.modification_number, modification_number)
    if intervals is not None:
        begun = event.intervals[0].start
        past = [Period(start=begun, end=call.now)] if begun < call.now else []
        intervals = (*joined([*inside(event.intervals, past), *_from_now(call, intervals)]),)
    given = {
        "intervals": intervals,
        "streams": streams,
        "households": households,
        "notice_seconds": notice_seconds,
        "recovery_seconds": recovery_seconds,
        "comment": comment,
    }
    changed = event.but(**{name: value for name, value in given.items() if value is not None})
    if changed == event:
        return event
    # Why its aims changed is about other households, so that reason stays in the log.
    same_aims = _aims(changed) == _aims(event)
    return _save(call, _modified(call, changed, reason if same_aims else ""), "change", reason)


def cancel(call: Call, event_id: Id, reason: Text = "") -> Event:
    """For an operator: cancel an event that has not ended."""
    event = _still_open(call, event_id).but(status=EventStatus.CANCELLED)
    return _save(call, _modified(call, event, reason), "cancel", reason)


def request(call: Call, event_id: Id | None = None, ended: bool = False) -> list[Event]:
    """An operator gets the market's events. A VEN gets the part of each that is aimed at it."""
    entries = select_events(call, event_id, ended)
    if call.by_operator:
        events = [entry.event.at(call.now) for entry in entries]
    else:
        events = aimed_at(call, call.ven(), entries)
    if event_id is not None and not events:
        raise _unknown(event_id)
    return [event for event in events if event_id or ended or not is_over(call, event)]


def answer(call: Call, event_id: Id, modification_number: Count, opt_type: OptType) -> Answer:
    """A VEN's answer to an event that is aimed at it. A later answer replaces it."""
    ven = call.ven()
    event = own_event(call, ven, event_id)
    check_modification("event", event.modification_number, modification_number)
    if event.intervals[-1].end + timedelta(days=2) <= call.now:
        raise ConflictError("The event ended days ago, so it takes no more answers.")
    given = Answer(
        id=ANSWERS.id_for(ven, event_id),
        event_id=event_id,
        modification_number=modification_number,
        opt_type=opt_type,
        answered=call.now,
        event_end=event.intervals[-1].end,
    )
    earlier = ANSWERS.find(call, ven, given.id)
    if earlier is not None and earlier.but(answered=call.now) == given:
        return earlier
    return ANSWERS.put(call, ven, given)


def select_events(call: Call, event_id: str | None = None, ended: bool = False) -> list[Entry]:
    if event_id is not None:
        return load_events(call.db, tables.events.c.id == event_id)
    return load_events(call.db) if ended else call.node.events.recent(call.db)


def aimed_at(call: Call, ven: Party, entries: Sequence[Entry]) -> list[Event]:
    """The events as one VEN may know them: they name no stream and no other household."""
    household = ven.household
    if household is None or not entries:
        return []
    timeline = read_timelines(call.db, [household]).get(household, [])
    return [
        entry.event.but(intervals=(*part,), streams=(), households=(household,)).at(call.now)
        for entry in entries
        if (part := entry.aimed_at(household, timeline))
    ]


def own_event(call: Call, ven: Party, event_id: str) -> Event:
    if found := aimed_at(call, ven, select_events(call, event_id)):
        return found[0]
    raise _unknown(event_id)


def is_over(call: Call, event: Event) -> bool:
    """Whether its recovery period has passed too."""
    return event.intervals[-1].end + timedelta(seconds=event.recovery_seconds) <= call.now


def _still_open(call: Call, event_id: str) -> Event:
    call.require_operator()
    (event,) = request(call, event_id)
    if event.status in (EventStatus.COMPLETED, EventStatus.CANCELLED):
        raise ConflictError(f"{event_id} is {event.status}, so it stays as it is. Create another.")
    return event


def _from_now(call: Call, intervals: Iterable[LevelInterval]) -> tuple[LevelInterval, ...]:
    if coming := since_time(intervals, call.now):
        return (*coming,)
    raise InputError("The event would be over already. Let it end later than now.")


def _aims(event: Event) -> set[str | int]:
    return {*event.streams, *event.households}


def _modified(call: Call, event: Event, reason: str) -> Event:
    number = event.modification_number + 1
    return event.but(modification_number=number, modified=call.now, modification_reason=reason)


def _save(call: Call, event: Event, action: str, reason: str) -> Event:
    market = call.node.market
    catalogue = Catalogue(call.db, market.settings)
    find = catalogue.find if event.cancelled else catalogue.find_active
    streams = {name: find(name).key for name in event.streams}
    event = Event.model_validate(
        vars(event) | {"streams": [*streams], "households": sorted({*event.households})}
    )
    if not (event.streams or event.households):
        raise InputError("The event is aimed at nobody. Name a stream or a household.")
    start, end = event.intervals[0].start, event.intervals[-1].end
    if end - start > LONGEST:
        raise InputError(f"An event may last {LONGEST.days} days at most. Make it shorter.")
    row = {
        "id": event.id,
        "ends": call.now if event.cancelled else end + timedelta(seconds=event.recovery_seconds),
        "streams": [*streams.values()],
        "body": event.model_dump_json(),
    }
    call.db.execute(delete(tables.events).filter_by(id=event.id))
    call.db.execute(insert(tables.events).values(row))
    context = replace(market.context, who=call.caller.name) if call.caller else market.context
    summary = f"{event.id}, modification {event.modification_number}"
    log.record(call.db, context, f"event {action}", summary, reason)
    return event.at(call.now)


def _unknown(event_id: str) -> NotFoundError:
    return NotFoundError(f"There is no event {event_id!r}. List the events to see their ids.")
