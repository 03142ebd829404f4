"""Keeps the subscriptions in step with the membership, and turns passing time into events."""

import threading
import time
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from ecogrid.client.events import (
    ForecastChanged,
    MembershipBehind,
    MembershipExpired,
    MembershipRestored,
    PortfolioChanged,
    PriceChanged,
    PriceUnknown,
    StreamSwitched,
)
from ecogrid.client.forecast_changes import ForecastChanges
from ecogrid.client.freshness import State
from ecogrid.client.households import Households
from ecogrid.client.lag import USUAL_SLOT, Doubt, find_doubt
from ecogrid.client.listening.event_queue import EventQueue
from ecogrid.client.listening.price_feed import PriceFeed
from ecogrid.client.listening.switches import MembershipSnapshot
from ecogrid.model.index import MembershipIndex
from ecogrid.model.prices import Price
from ecogrid.model.streams import PriceKind, Stream
from ecogrid.model.times import FOREVER, to_micros

_LONGEST_SETTLING = 2.0


class Follower:
    """Compares how things stand with how they stood when it last looked.

    So a clock that jumps gives the net change, and no burst of what lay between.
    """

    def __init__(
        self, prices: PriceFeed, events: EventQueue, *, whole_market: bool, grace: float
    ) -> None:
        self._grace = grace
        self._prices = prices
        self._events = events
        self._whole_market = whole_market
        self._snapshot: MembershipSnapshot | None = None
        self._portfolio: NDArray[np.int32] | None = None
        self._occupied: list[Stream] = []
        self._told: dict[str, Price | None] = {}
        self._members: dict[str, Households] = {}
        self.forecasts = ForecastChanges()
        self._lapse: type[MembershipExpired | MembershipBehind] | None = None
        self._behind_since: float | None = None
        self._looked = self._next_edge = self._next_price = -FOREVER
        self._subscribed_for: MembershipIndex | None = None
        self._subscribed = threading.Condition()

    @property
    def has_lapsed(self) -> bool:
        """Whether the last word to the caller was that answers have stopped."""
        return self._lapse is not None

    def settling_seconds(self, state: State) -> float:
        """Messages that left the market together get this long to arrive, whatever their order."""
        slot = (state.slot or USUAL_SLOT).total_seconds()
        return min(self._grace, _LONGEST_SETTLING, slot / 8)

    def look(self, state: State, now: datetime, *, news: bool) -> int:
        """Report what changed, and return when something next will, in microseconds.

        `news` says that the prices may have changed. Where nothing did, this costs next to nothing.
        """
        index, instant, doubt = state.index, to_micros(now), find_doubt(state, now)
        assert index is not None
        expiry = FOREVER if state.expires is None else to_micros(state.expires)
        if instant >= expiry:
            if self._lapse is not MembershipExpired:
                self._lapse = MembershipExpired
                self.forecasts.lapse()
                self._events.put(MembershipExpired(now))
            self._behind_since = None
            return FOREVER
        if doubt and doubt.is_due(now):
            self._report_behind(state, doubt, now)
            return FOREVER
        if self._lapse:
            self._lapse = None
            self._events.put(MembershipRestored(now))
            self._told.clear()
            news = True
        news, self._behind_since = news or self._behind_since is not None, None
        stepped_back, self._looked = instant < self._looked, instant
        if (
            self._snapshot is None
            or index is not self._snapshot.index
            or stepped_back
            or not self._snapshot.instant <= instant < self._next_edge
        ):
            self._follow_membership(index, now, self._follow_portfolio(state, now))
            news = True
        if news or instant >= self._next_price:
            self._report_prices(index, now)
        # The three messages of a stream that has just been joined make one change.
        if news and not self._prices.awaits_any:
            changed = self.forecasts.look(index, self._prices.book, state.portfolio, now)
            if changed:
                self._events.put(ForecastChanged(now, changed))
        return min(self._next_edge, self._next_price, expiry)

    def await_subscriptions(self, index: MembershipIndex | None, timeout: float) -> None:
        """Block for the moment between a new membership and the subscriptions that it needs."""
        with self._subscribed:
            seen = self._subscribed_for
            if seen is not index:
                self._subscribed.wait_for(lambda: self._subscribed_for is not seen, timeout)

    def _report_behind(self, state: State, doubt: Doubt, now: datetime) -> None:
        if self._behind_since is None:
            self._behind_since = time.monotonic()
        settled = time.monotonic() - self._behind_since >= self.settling_seconds(state)
        if settled and self._lapse is not MembershipBehind:
            self._lapse = MembershipBehind
            self.forecasts.lapse()
            self._events.put(MembershipBehind(now, doubt.reason))
            # A caller that knows only the price events must stop using its price too.
            for stream in self._occupied:
                if self._told.pop(stream.id, None):
                    self._events.put(PriceUnknown(now, stream))

    def _follow_portfolio(self, state: State, now: datetime) -> set[int]:
        """The households that came or went. What they followed outside it is not known."""
        before, after = self._portfolio, state.portfolio
        self._portfolio = after
        if before is None or after is None or np.array_equal(before, after):
            return set()
        added, removed = np.setdiff1d(after, before).tolist(), np.setdiff1d(before, after).tolist()
        self._events.put(PortfolioChanged(now, tuple(added), tuple(removed)))
        return {*added, *removed}

    def _follow_membership(self, index: MembershipIndex, now: datetime, passing: set[int]) -> None:
        before, snapshot = self._snapshot, MembershipSnapshot(index, to_micros(now), self._snapshot)
        if self._whole_market:
            self._occupied = needed = list(index.streams)
        else:
            self._occupied, needed = (snapshot.streams(planned=ahead) for ahead in (False, True))
        self._prices.follow(needed)
        with self._subscribed:
            self._subscribed_for = index
            self._subscribed.notify_all()
        self._snapshot, self._next_edge = snapshot, snapshot.next_edge()
        self._members.clear()

        joined: set[str] = set()
        if before:
            switches = snapshot.switches_since(before, self._events.capacity)
            self._events.skip(switches.unlisted)
            for switch in zip(switches.households, switches.old, switches.new, strict=True):
                if switch[0] not in passing:
                    self._events.put(StreamSwitched(now, *switch))
            joined = switches.joined
        # A price is news again to a household that has just come to it.
        unchanged = {stream.id for stream in self._occupied} - joined
        self._told = {key: price for key, price in self._told.items() if key in unchanged}

    def _members_of(self, stream: Stream, index: MembershipIndex, now: datetime) -> Households:
        if stream.id not in self._members:
            self._members[stream.id] = Households(index.households_on(stream, to_micros(now)))
        return self._members[stream.id]

    def _report_prices(self, index: MembershipIndex, now: datetime) -> None:
        book = self._prices.book
        for stream in self._occupied:
            price = book.price(stream.id, now, now)
            if stream.id in self._told and self._told[stream.id] == price:
                continue
            if price is None and self._prices.awaits((stream.id, PriceKind.RTM)):
                continue
            self._told[stream.id] = price
            self._events.put(
                PriceChanged(now, stream, price, self._members_of(stream, index, now))
                if price
                else PriceUnknown(now, stream)
            )
        changes = (book.next_change(stream.id, now) for stream in self._occupied)
        self._next_price = min((to_micros(at) for at in changes if at), default=FOREVER)
