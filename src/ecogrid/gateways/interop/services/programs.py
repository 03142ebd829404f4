"""EiProgram: the levels that a stream's thresholds give, and the parties' own program calls."""

from collections.abc import Iterable

from ecogrid.gateways.interop.node import Call
from ecogrid.gateways.interop.records import Records
from ecogrid.gateways.interop.services import postings
from ecogrid.gateways.interop.services.quotes import leg_prices
from ecogrid.gateways.interop.values import (
    Amount,
    Id,
    Intervals,
    LevelInterval,
    Value,
    joined,
    program_level,
    since_time,
)
from ecogrid.gateways.shared.levels import Level, level_of
from ecogrid.gateways.shared.upcoming_prices import Leg


class LevelDescription(Value):
    level: int
    name: str
    from_price: Amount | None
    """The price per MWh at which the household's present stream reaches this level, if it can."""


class Program(Value):
    program_name: str
    response_upper_limit: int
    response_normal_value: int
    levels: tuple[LevelDescription, ...]


class ProgramCall(postings.Posting):
    intervals: tuple[LevelInterval, ...]


CALLS = Records("call", ProgramCall, postings.ends)


def request_program(call: Call, ven: Id | None = None) -> Program:
    """The levels, which of them is normal, and the thresholds of the VEN's present stream."""
    legs, now = _legs(call, call.ven(ven).household), call.node.market.clock.now()
    stream = next((leg.stream for leg in legs if leg.start <= now < leg.end), None)
    thresholds = {Level.MODERATE: stream.moderate, Level.HIGH: stream.high} if stream else {}
    return Program(
        program_name=call.node.vtn_id,
        response_upper_limit=program_level(max(Level)),
        response_normal_value=program_level(Level.NORMAL),
        levels=tuple(
            LevelDescription(
                level=program_level(level),
                name=level.name.lower(),
                from_price=thresholds.get(level),
            )
            for level in Level
        ),
    )


def create_call(call: Call, counterparty: Id, intervals: Intervals[LevelInterval]) -> ProgramCall:
    """Call levels to one party, or with `*` to all. Only an event asks for a commitment."""
    return postings.create(call, CALLS, counterparty, intervals)


def cancel_call(call: Call, call_id: Id) -> ProgramCall:
    """Cancel a program call of the caller's own, and take it off the broker."""
    return postings.cancel(call, CALLS, call_id)


def request_calls(
    call: Call, call_id: Id | None = None, after: Id | None = None, ended: bool = False
) -> list[ProgramCall]:
    """The calls by and for the caller. A VEN's begin with the levels of its household's prices."""
    found = CALLS.page(call, call_id, after, ended)
    legs = [] if call_id or after else _legs(call, call.party().household)
    return [*(own for leg in legs if (own := market_call(call, leg)).intervals), *found]


def distribute_call(call: Call, call_id: Id) -> ProgramCall:
    """Keep a program call of the caller's own on the broker, until it is cancelled or over."""
    return postings.distribute(call, CALLS, call_id)


def market_call(call: Call, leg: Leg) -> ProgramCall:
    stream = leg.stream.announced
    return ProgramCall(
        id=f"stream-{stream.id}",
        stream=stream.name,
        topic=postings.topic_of(call, CALLS.kind, f"stream-{stream.id}"),
        intervals=(*since_time(leg_levels(leg), call.now),),
    )


def leg_levels(leg: Leg) -> list[LevelInterval]:
    return joined(
        LevelInterval.model_construct(
            start=each.start, end=each.end, level=program_level(level_of(each.price, leg.stream))
        )
        for each in leg_prices(leg)
    )


def _legs(call: Call, household: int | None) -> Iterable[Leg]:
    return [] if household is None else call.node.upcoming.of_household(household).legs
