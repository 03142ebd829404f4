"""Each stream's and household's prices from now on, worked out as the publisher does.

They are kept until the next slot or the next entry in the market's log. So whatever changes a
price must be logged in the same transaction, also when no person made the change.
"""

import threading
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import lru_cache

from sqlalchemy import Connection

from ecogrid.market import log
from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.households.timelines import read_timelines
from ecogrid.market.market import Market
from ecogrid.market.prices.schedules import Schedules, daily_span
from ecogrid.model.membership import Span, within
from ecogrid.model.prices import Price, clip
from ecogrid.model.times import ceil_time, floor_time, from_micros, to_micros


@dataclass(frozen=True, slots=True)
class Leg:
    """A stretch of time that a household spends on one stream, with that stream's prices."""

    stream: MarketStream
    start: datetime
    end: datetime
    prices: Sequence[Price]


@dataclass(frozen=True, slots=True)
class View:
    """From the start of the current slot to the end of tomorrow. It may have gaps."""

    change: int
    """The market's last change. Until it or `start` differs, nothing in the view does."""
    start: datetime
    end: datetime
    legs: Sequence[Leg]

    @property
    def prices(self) -> list[Price]:
        return [price for leg in self.legs for price in leg.prices]

    def steady_since(self, now: datetime) -> datetime:
        """When the price in force at `now`, or the gap, began. Answers are the same since then."""
        edges = [self.start]
        for leg in self.legs:
            begun = bisect_right(leg.prices, now, key=lambda price: price.start)
            edges += [edge for p in leg.prices[:begun][-1:] for edge in (p.start, p.end)]
        return max((edge for edge in edges if edge <= now), default=self.start)

    def __hash__(self) -> int:
        """Cheap, so that what is made from a view can be cached by it."""
        return hash((self.change, self.start, *((leg.stream.key, leg.end) for leg in self.legs)))


@lru_cache(maxsize=512)
def lasting(view: View) -> View:
    """One object for all views with these prices, whatever else in the market has changed. What is
    cached by it is made again only after a change that touches it. Its `change` means nothing."""
    return _first_equal(replace(view, change=0))


@lru_cache(maxsize=512)
def _first_equal(view: View) -> View:
    return view


class UpcomingPrices:
    def __init__(self, market: Market) -> None:
        self._market = market
        self._lock = threading.Lock()
        self._cached: _Snapshot | None = None

    def of_household(self, household: int) -> View:
        """Spliced across its planned moves."""
        return self.of_households([household])[household]

    def of_households(self, households: Sequence[int]) -> dict[int, View]:
        """In one reading of the store. Households that move alike share one view."""
        with self._market.context.store.read() as db:
            snapshot, timelines = self._snapshot(db), read_timelines(db, set(households))
            return {each: snapshot.spliced(db, timelines.get(each, [])) for each in households}

    def of_timelines(
        self, db: Connection, timelines: Mapping[int, Sequence[Span]]
    ) -> dict[int, View]:
        """For a caller that has read the households' timelines in a transaction of its own."""
        snapshot = self._snapshot(db)
        return {each: snapshot.spliced(db, timeline) for each, timeline in timelines.items()}

    def of_stream(self, name: str) -> View:
        with self._market.context.store.read() as db:
            snapshot = self._snapshot(db)
            return snapshot.view([snapshot.whole(db, snapshot.catalogue.find(name))])

    def of_public_stream(self) -> View | None:
        with self._market.context.store.read() as db:
            snapshot = self._snapshot(db)
            public = next((s for s in snapshot.catalogue.active if s.public), None)
            return None if public is None else snapshot.view([snapshot.whole(db, public)])

    def _snapshot(self, db: Connection) -> "_Snapshot":
        change = log.last_change(db)
        start = floor_time(self._market.clock.now(), self._market.settings.market.slot)
        with self._lock:
            cached = self._cached
            if cached is None or (cached.change, cached.start) != (change, start):
                self._cached = cached = _Snapshot(self._market, db, change, start)
            return cached


class _Snapshot:
    """Its methods take a connection that sees the store as of `change`."""

    def __init__(self, market: Market, db: Connection, change: int, start: datetime) -> None:
        self._settings = market.settings.market
        self.catalogue = Catalogue(db, market.settings)
        self.change, self.start = change, start
        self.end = daily_span(start, self._settings)[2]
        self._whole: dict[int, Leg] = {}
        self._spliced: dict[tuple[Span, ...], View] = {}

    def view(self, legs: Sequence[Leg]) -> View:
        return View(self.change, self.start, self.end, legs)

    def whole(self, db: Connection, stream: MarketStream) -> Leg:
        if stream.key not in self._whole:
            span = self.start, self.end
            prices = Schedules(db, self._settings, self.catalogue, [stream], *span).series(stream)
            self._whole[stream.key] = Leg(
                stream, *span, tuple(_on_slots(prices, self._settings.slot))
            )
        return self._whole[stream.key]

    def spliced(self, db: Connection, timeline: Sequence[Span]) -> View:
        spans = tuple(within(timeline, to_micros(self.start), to_micros(self.end)))
        if spans not in self._spliced:
            self._spliced[spans] = self.view([*self._legs(db, spans)])
        return self._spliced[spans]

    def _legs(self, db: Connection, spans: Iterable[Span]) -> Iterator[Leg]:
        for span in spans:
            whole = self.whole(db, self.catalogue[span.stream])
            start, end = from_micros(span.start), from_micros(span.end)
            if (start, end) == (whole.start, whole.end):
                yield whole
            else:
                yield Leg(whole.stream, start, end, clip(whole.prices, start, end))


def _on_slots(prices: Iterable[Price], slot: timedelta) -> Iterator[Price]:
    """A slot goes out with the price at its start, even where a tariff changes within it."""
    for price in prices:
        start, end = ceil_time(price.start, slot), ceil_time(price.end, slot)
        if start < end:
            yield replace(price, start=start, end=end)
