"""Keeps the subscriptions in step with the membership, and turns passing time into events."""

import threading
from datetime import datetime

from ecogrid.client.events import (
    MembershipExpired,
    MembershipRestored,
    PriceChanged,
    PriceUnknown,
    StreamSwitched,
)
from ecogrid.client.listening.event_queue import EventQueue
from ecogrid.client.listening.price_feed import PriceFeed
from ecogrid.client.listening.switches import MembershipSnapshot
from ecogrid.model.index import MembershipIndex
from ecogrid.model.prices import Price
from ecogrid.model.streams import PriceKind, Stream
from ecogrid.model.times import FOREVER, to_micros


class Follower:
    """Compares how things stand with how they stood when it last looked.

    So a clock that jumps gives the net change, and no burst of what lay between.
    """

    def __init__(self, prices: PriceFeed, events: EventQueue, *, whole_market: bool) -> None:
        self._prices = prices
        self._events = events
        self._whole_market = whole_market
        self._snapshot: MembershipSnapshot | None = None
        self._occupied: list[Stream] = []
        self._told: dict[str, Price | None] = {}
        self._expired = False
        self._looked = self._next_edge = self._next_price = -FOREVER
        self._subscribed_for: MembershipIndex | None = None
        self._subscribed = threading.Condition()

    def look(
        self, index: MembershipIndex, expires: datetime | None, now: datetime, *, news: bool
    ) -> int:
        """Report what changed, and return when something next will, in microseconds.

        `news` says that the prices may have changed. Where nothing did, this costs next to nothing.
        """
        instant = to_micros(now)
        expiry = FOREVER if expires is None else to_micros(expires)
        stepped_back, self._looked = instant < self._looked, instant
        if self._expired != (instant >= expiry):
            self._expired = not self._expired
            self._events.put((MembershipExpired if self._expired else MembershipRestored)(now))
            self._told.clear()
            news = True
        if self._expired:
            return FOREVER
        if (
            self._snapshot is None
            or index is not self._snapshot.index
            or stepped_back
            or not self._snapshot.instant <= instant < self._next_edge
        ):
            self._follow_membership(index, now)
            news = True
        if news or instant >= self._next_price:
            self._report_prices(now)
        return min(self._next_edge, self._next_price, expiry)

    def await_subscriptions(self, index: MembershipIndex | None, timeout: float) -> None:
        """Block for the moment between a new membership and the subscriptions that it needs."""
        with self._subscribed:
            seen = self._subscribed_for
            if seen is not index:
                self._subscribed.wait_for(lambda: self._subscribed_for is not seen, timeout)

    def _follow_membership(self, index: MembershipIndex, now: datetime) -> None:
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

        joined: set[str] = set()
        if before:
            switches = snapshot.switches_since(before, self._events.capacity)
            self._events.skip(switches.unlisted)
            for switch in zip(switches.households, switches.old, switches.new, strict=True):
                self._events.put(StreamSwitched(now, *switch))
            joined = switches.joined
        # A price is news again to a household that has just come to it.
        unchanged = {stream.id for stream in self._occupied} - joined
        self._told = {key: price for key, price in self._told.items() if key in unchanged}

    def _report_prices(self, now: datetime) -> None:
        book = self._prices.book
        for stream in self._occupied:
            price = book.price(stream.id, now, now)
            if stream.id in self._told and self._told[stream.id] == price:
                continue
            if price is None and self._prices.awaits((stream.id, PriceKind.RTM)):
                continue
            self._told[stream.id] = price
            self._events.put(
                PriceChanged(now, stream, price) if price else PriceUnknown(now, stream)
            )
        changes = (book.next_change(stream.id, now) for stream in self._occupied)
        self._next_price = min((to_micros(at) for at in changes if at), default=FOREVER)
