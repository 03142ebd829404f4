"""Membership: each stream's members over time, and one household's timeline."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Path, Query

from ecogrid.gateways.api.census import NOBODY, Census, Integers, Steps
from ecogrid.gateways.api.forms import Answer, GivenTime, check_span
from ecogrid.gateways.api.overview import Change
from ecogrid.gateways.shared.site import Site
from ecogrid.model.membership import MAX_INSTALL_NUMBER, MIN_INSTALL_NUMBER
from ecogrid.model.times import from_micros, to_micros

MOST_TIMES = 500
_LONGEST_SPAN = timedelta(days=3660)
_DEFAULT_REACH = timedelta(days=7)


class StreamMembers(Answer):
    id: str
    name: str
    now: int
    counts: list[int]
    """One for each of `times`."""


class Members(Answer):
    change: int
    """The last change that the counts reflect."""
    end: datetime
    times: list[datetime]
    """The start, and each time at which a count changes."""
    sampled: bool
    """Counts change more than 500 times, so `times` are evenly spaced instead."""
    streams: list[StreamMembers]
    """A retired stream is listed only if it has members in the span."""


class Stay(Answer):
    stream: str
    start: datetime
    end: datetime | None
    """None is until further notice."""


class Move(Answer):
    change: Change
    stream: str | None
    """None is no stream."""
    start: datetime
    end: datetime | None


class Household(Answer):
    number: int
    stream: str | None
    """The one that it follows now."""
    timeline: list[Stay]
    """Past, present and planned. It is empty if the household has never been assigned."""
    history: list[Move]
    """Every change that touched the household, the oldest first."""


def add_routes(router: APIRouter, site: Site) -> None:
    market, census = site.market, Census(site.market.context.store)

    @router.get("/members")
    def get_members(
        start: Annotated[GivenTime | None, Query(description="By default, a week ago.")] = None,
        end: Annotated[
            GivenTime | None, Query(description="By default, two weeks after `start`.")
        ] = None,
    ) -> Members:
        """How many households follow each stream over time, planned moves included."""
        start = start or market.clock.now() - _DEFAULT_REACH
        end = end or start + 2 * _DEFAULT_REACH
        check_span(start, end, _LONGEST_SPAN)
        tally = census.tally()
        now = np.array([to_micros(market.clock.now())])
        times, sampled = _times(tally.steps.values(), to_micros(start), to_micros(end))
        streams = []
        for stream in market.streams.list(retired=True):
            steps = tally.steps.get(stream.key, NOBODY)
            counts = steps.at(times)
            if stream.retired is None or counts.any():
                streams.append(
                    StreamMembers(
                        id=stream.announced.id,
                        name=stream.name,
                        now=int(steps.at(now)[0]),
                        counts=counts.tolist(),
                    )
                )
        return Members(
            change=tally.change,
            end=end,
            times=[from_micros(time) for time in times.tolist()],
            sampled=sampled,
            streams=streams,
        )

    @router.get("/households/{number}")
    def get_household(
        number: Annotated[
            int,
            Path(ge=MIN_INSTALL_NUMBER, le=MAX_INSTALL_NUMBER, description="The install number."),
        ],
    ) -> Household:
        """Which streams a household follows and when, and who decided so."""
        stays = [
            Stay(stream=each.stream.name, start=each.start, end=each.end)
            for each in market.timeline(number)
        ]
        now = market.clock.now()
        current = (s.stream for s in stays if s.start <= now and (s.end is None or now < s.end))
        return Household(
            number=number,
            stream=next(current, None),
            timeline=stays,
            history=[Move.model_validate(entry) for entry in market.history(number)],
        )


def _times(streams: Iterable[Steps], start: int, end: int) -> tuple[Integers, bool]:
    changes = [steps.between(start, end)[:MOST_TIMES] for steps in streams]
    exact = np.unique(np.concatenate([[start], *changes]))
    if len(exact) <= MOST_TIMES:
        return exact, False
    return np.arange(start, end, -((start - end) // MOST_TIMES), dtype=np.int64), True
