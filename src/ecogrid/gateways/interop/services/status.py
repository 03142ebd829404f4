"""EiStatus: where each event stands for a VEN, and what it is committed to."""

from collections.abc import Sequence
from datetime import datetime, timedelta, tzinfo
from enum import StrEnum

from ecogrid.gateways.interop.event_book import Entry, Event, EventStatus
from ecogrid.gateways.interop.node import Call
from ecogrid.gateways.interop.services import events, feedback
from ecogrid.gateways.interop.services.constraints import CONSTRAINTS, Constraint
from ecogrid.gateways.interop.services.events import ANSWERS, Answer, OptType
from ecogrid.gateways.interop.services.optouts import OPTOUTS, OptState
from ecogrid.gateways.interop.services.register import registration_of
from ecogrid.gateways.interop.values import (
    Id,
    LevelInterval,
    Period,
    Time,
    Value,
    extent,
    highest,
    joined,
    outside,
)
from ecogrid.market.parties import Party

_SILENCE = timedelta(minutes=2)


class Outcome(StrEnum):
    COMMITTED = "committed"
    ALTERED = "altered"
    """A constraint or an opt-out has changed the times."""
    REJECTED = "rejected"
    """The constraints leave nothing."""
    OPTED_OUT = "optedOut"
    CANCELLED = "cancelled"


class Commitment(Value):
    event_id: Id
    event_modification_number: int
    event_state: EventStatus
    test_event: bool
    outcome: Outcome
    intervals: tuple[LevelInterval, ...]
    """What the VEN is to do, after its constraints and opt-outs."""
    answer: OptType | None
    answered_modification_number: int | None


class Status(Value):
    ven_id: Id
    ven_name: Id
    vtn_id: Id
    household: int | None
    last_seen: Time | None
    offline: bool
    resources: tuple[str, ...]
    """Those that the VEN has offered reports on."""
    events: tuple[Commitment, ...]


class ResponseSchedule(Value):
    intervals: tuple[LevelInterval, ...]
    """The highest level that the VEN is committed to at each time. Test events do not count."""
    feedback: tuple[feedback.Feedback, ...]
    """What it has been asked to report."""


def request(call: Call, event_id: Id | None = None, ven: Id | None = None) -> Status:
    """A VEN's events with its commitment to each. An operator names the VEN."""
    party = call.ven(ven)
    if event_id is None:
        found = _current(call, party)
    else:
        found = commitments(call, party, [events.own_event(call, party, event_id)])
    registration = registration_of(call, party)
    seen = registration.last_seen if registration else None
    return Status(
        ven_id=party.id,
        ven_name=party.name,
        vtn_id=call.node.vtn_id,
        household=party.household,
        last_seen=seen,
        offline=party != call.caller and is_offline(call, seen),
        resources=feedback.resources_of(call, party),
        events=(*found,),
    )


def response_schedule(call: Call, ven: Id | None = None) -> ResponseSchedule:
    """What a VEN is to do, over all its events, and what it is to report."""
    party = call.ven(ven)
    parts = [i for found in _current(call, party) if not found.test_event for i in found.intervals]
    return ResponseSchedule(
        intervals=(*highest(parts),),
        feedback=(*(f for f in feedback.FEEDBACK.of(call, party) if not f.cancelled),),
    )


def of_event(call: Call, entry: Entry) -> list[tuple[Party, Commitment]]:
    """The commitment of every registered VEN that an event is aimed at."""
    return [
        (party, commitment)
        for party in call.node.market.parties.list()
        if (aimed := events.aimed_at(call, party, [entry])) and call.is_registered(party.id)
        for commitment in commitments(call, party, aimed)
    ]


def is_offline(call: Call, last_seen: Time | None) -> bool:
    patience = _SILENCE + timedelta(seconds=3 * call.node.settings.poll_seconds)
    return last_seen is None or call.now - last_seen > patience


def constrained(
    intervals: Sequence[LevelInterval],
    created: datetime,
    constraints: Sequence[Constraint],
    zone: tzinfo,
) -> list[LevelInterval]:
    """What a VEN's constraints leave of an event."""
    left = [*intervals]
    for constraint in constraints:
        left = constraint.limits.apply(left, created, zone)
    return left


def commitments(call: Call, ven: Party, aimed: Sequence[Event]) -> list[Commitment]:
    opts = [opt.state for opt in OPTOUTS.of(call, ven, ended=True) if not opt.deleted]
    constraints, zone = CONSTRAINTS.of(call, ven), call.node.market.settings.market.zone
    found = []
    for event in aimed:
        intervals = () if event.cancelled else event.intervals
        asked = constrained(intervals, event.created, constraints, zone)
        answer = ANSWERS.find(call, ven, ANSWERS.id_for(ven, event.id))
        left = not_opted_out(event.id, asked, opts, answer) if asked else []
        found.append(
            Commitment(
                event_id=event.id,
                event_modification_number=event.modification_number,
                event_state=event.status,
                test_event=event.test,
                outcome=_outcome(event, asked, left),
                intervals=(*left,),
                answer=answer.opt_type if answer else None,
                answered_modification_number=answer.modification_number if answer else None,
            )
        )
    return found


def _current(call: Call, ven: Party) -> list[Commitment]:
    aimed = events.aimed_at(call, ven, events.select_events(call))
    return [
        commitment
        for event, commitment in zip(aimed, commitments(call, ven, aimed), strict=True)
        if not events.is_over(call, event) or any(i.end > call.now for i in commitment.intervals)
    ]


def not_opted_out(
    event_id: str, asked: Sequence[LevelInterval], opts: Sequence[OptState], answer: Answer | None
) -> list[LevelInterval]:
    """Schedules count first, then an answer of `optOut`, then the opts that name the event.

    An answer of `optIn` undoes nothing, because VENs repeat it whenever they get their events.
    Nor does an opt for some of its resources, since it is not known what share they are.
    """
    opts = [opt for opt in opts if not (opt.resources or opt.assets)]
    steps = [opt for opt in opts if opt.event_id is None]
    if answer is not None and answer.opt_type is OptType.OUT:
        steps.append(OptState(event_id=event_id))
    out: list[Period] = []
    for step in steps + [opt for opt in opts if opt.event_id == event_id]:
        periods = step.schedule or [extent(asked)]
        out = [*out, *periods] if step.opt_type is OptType.OUT else outside(out, periods)
    return outside(asked, out)


def _outcome(event: Event, asked: list[LevelInterval], left: list[LevelInterval]) -> Outcome:
    if event.cancelled:
        return Outcome.CANCELLED
    if not left:
        return Outcome.OPTED_OUT if asked else Outcome.REJECTED
    return Outcome.COMMITTED if joined(left) == joined(event.intervals) else Outcome.ALTERED
