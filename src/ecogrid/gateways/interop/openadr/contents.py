"""The events that a VEN should hold. Thousands share a few streams, and so share these too."""

import hashlib
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from itertools import groupby

from ecogrid.gateways.interop.event_book import LINGER, Event, apart
from ecogrid.gateways.interop.node import Call
from ecogrid.gateways.interop.services import status
from ecogrid.gateways.interop.services.constraints import CONSTRAINTS
from ecogrid.gateways.interop.services.events import ANSWERS, OptType
from ecogrid.gateways.interop.services.optouts import OPTOUTS
from ecogrid.gateways.interop.services.programs import leg_levels
from ecogrid.gateways.interop.services.quotes import leg_prices
from ecogrid.gateways.interop.values import (
    LevelInterval,
    PriceInterval,
    extent,
    highest,
    inside,
    joined,
    whole_second,
)
from ecogrid.gateways.shared.upcoming_prices import View, lasting
from ecogrid.market.households.timelines import read_timelines
from ecogrid.market.parties import Party
from ecogrid.model.membership import Span

PRICES = "prices-"
_PART = "-part"

Levels = tuple[LevelInterval, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Content:
    """It is told from another by identity, which makes it a cheap key of a cache."""

    levels: Sequence[LevelInterval]
    prices: Sequence[PriceInterval]
    event: Event | None
    digest: str


Contents = dict[str, Content]
"""By source: the id of an operator's event or the name of a household's prices, and its part."""


def whole_of(source: str) -> str:
    """The event of the operator's that a source is, or is a part of."""
    return source.partition(_PART)[0]


def contents_of(call: Call, vens: Sequence[Party]) -> dict[str, Contents]:
    """By party id. It takes as few queries for many VENs as for one."""
    households = {ven.id: ven.household for ven in vens if ven.household is not None}
    timelines = read_timelines(call.db, {*households.values()})
    views, called = call.node.upcoming.of_timelines(call.db, timelines), _Called(call, vens)
    found: dict[str, Contents] = {}
    for party, household in households.items():
        parts, committed = called.of(party, household, timelines.get(household, []))
        found[party] = contents = {s: c for s, c in parts.items() if call.now < c.levels[-1].end}
        if view := views.get(household):
            edges = _edges(view := lasting(view))
            since = edges[max(bisect_right(edges, call.now) - 1, 0)]
            for number, run in enumerate(_runs(view, since, committed), 1):
                contents[_source(f"{PRICES}{household}", number)] = run
    return found


class _Called:
    """The operator's events, as each VEN's household, constraints and opts leave them."""

    def __init__(self, call: Call, vens: Sequence[Party]) -> None:
        self._zone = call.node.market.settings.market.zone
        self._entries = [e for e in call.node.events.recent(call.db) if not e.event.cancelled]
        self._known: dict[object, tuple[Contents, Levels]] = {}
        vens = vens if self._entries else ()
        self._constraints = CONSTRAINTS.of_each(call, vens)
        self._opts = OPTOUTS.of_each(call, vens, since=call.now - LINGER)
        self._answers = ANSWERS.of_each(call, vens, since=call.now - LINGER)

    def of(self, party: str, household: int, timeline: Sequence[Span]) -> tuple[Contents, Levels]:
        """What it is sent, and the levels that it has not opted out of."""
        if not self._entries:
            return {}, ()
        constraints = (*self._constraints[party],)
        opts = (*(opt.state for opt in self._opts[party] if not opt.deleted),)
        refusals = {a.event_id: a for a in self._answers[party] if a.opt_type is OptType.OUT}
        named = (*(household in entry.households for entry in self._entries),)
        key = (*timeline,), named, constraints, opts, (*refusals,)
        if key not in self._known:
            asked, committed = [], []
            for entry in self._entries:
                event, part = entry.event, entry.aimed_at(household, timeline)
                if levels := status.constrained(part, event.created, constraints, self._zone):
                    asked.append((event, levels))
                    if not event.test:
                        committed += status.not_opted_out(
                            event.id, levels, opts, refusals.get(event.id)
                        )
            self._known[key] = dict(_parts(asked)), (*highest(committed),)
        return self._known[key]


def _parts(asked: Sequence[tuple[Event, list[LevelInterval]]]) -> Iterator[tuple[str, Content]]:
    """No two events of a market context may overlap (rule 18 of the profile). So one that another
    interrupts goes on afterwards as a further part."""
    numbers: Counter[str] = Counter()
    for event, run in groupby(apart(asked), key=lambda claim: claim[0]):
        levels = [interval for _, interval in run]
        digest = _digest(event.modification_number, [(i.start, i.end, i.level) for i in levels])
        numbers[event.id] += 1
        yield _source(event.id, numbers[event.id]), Content(levels, (), event, digest)


@lru_cache(maxsize=512)
def _edges(view: View) -> list[datetime]:
    """From one to the next, the events of a view's prices stay the same."""
    return sorted({view.start, *(whole_second(t) for p in view.prices for t in (p.start, p.end))})


@lru_cache(maxsize=512)
def _runs(view: View, now: datetime, committed: Levels) -> Sequence[Content]:
    """An event has no gaps, and a price is never guessed, so each unbroken run is an event.

    Its level is never below what the VEN is committed to, whichever event a device then obeys.
    """
    runs: list[list[tuple[PriceInterval, int]]] = []
    for leg in view.legs:
        for price in leg_prices(leg):
            if price.end > now:
                if not runs or runs[-1][-1][0].end != price.start:
                    runs.append([])
                runs[-1].append((price, leg.stream.key))
    all_levels = joined(level for leg in view.legs for level in leg_levels(leg))
    if committed:
        all_levels = highest([*all_levels, *committed])
    contents = []
    for run in runs:
        prices = [price for price, _ in run]
        levels = inside(all_levels, [extent(prices)])
        digest = _digest(
            prices[0].start if prices[0].start > now else None,
            [(price.end, price.price.normalize(), stream) for price, stream in run],
            [(level.end, level.level) for level in levels],
        )
        contents.append(Content(levels, prices, None, digest))
    return contents


def _source(name: str, part: int) -> str:
    return name if part == 1 else f"{name}{_PART}{part}"


def _digest(*content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:32]
