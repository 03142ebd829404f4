"""The prices that a subscriber hears: subscribed to where they are announced, and verified."""

import threading
import time
from collections.abc import Callable, Collection, Iterable

from ecogrid.client.events import Event, LinkLost, MessageRefused, StateNotSaved
from ecogrid.client.listening.brokers import Broker, Brokers
from ecogrid.client.listening.inbox import Delivery
from ecogrid.client.listening.links import Links
from ecogrid.client.price_book import Channel, PriceBook
from ecogrid.client.state import OUTLIVED, Record, StateDirectory, StateError
from ecogrid.clock import Clock
from ecogrid.errors import InputError
from ecogrid.model.streams import PriceKind, Stream
from ecogrid.transport.topics import check_topic
from ecogrid.wire.errors import VerificationError
from ecogrid.wire.price_messages import read_prices
from ecogrid.wire.trust import Trust

_Route = tuple[str, str]
"""A broker's name and a topic."""
_FILE = "prices"


class PriceFeed:
    """One thread calls all but `await_retained`; any may read `book`."""

    def __init__(
        self,
        trust: Trust,
        brokers: Brokers,
        links: Links,
        *,
        legacy: bool,
        clock: Clock,
        grace: float,
        reserved: Collection[str],
        on_event: Callable[[Event], None],
    ) -> None:
        """`reserved` are the membership topics, which share the first broker's link."""
        self.book = PriceBook()
        self._trust, self._legacy, self._clock = trust, legacy, clock
        self._brokers, self._links, self._reserved = brokers, links, reserved
        self._grace = grace
        self._on_event = on_event
        self._streams: dict[str, Stream] = {}
        self._routes: dict[_Route, set[Channel]] = {}
        self._awaited: dict[Channel, tuple[str, float]] = {}
        self._changed = threading.Condition()
        self._state: StateDirectory | None = None
        self._records: dict[Channel, Record] = {}
        self._unsaved = False

    def resume(self, state: StateDirectory) -> None:
        self._state, now = state, self._clock.now()
        for record in state.read(_FILE):
            kind, _, stream_id = record.subject.partition(" ")
            try:
                channel = stream_id, PriceKind(kind)
                self._records[channel] = record
                self.book.raise_floor(channel, record.sequence)
                if record.payload:
                    message = read_prices(record.payload, self._trust, now, legacy=self._legacy)
                    self.book.accept(message, record.market, [channel], now)
            except OUTLIVED:
                continue
            except (VerificationError, ValueError) as error:
                raise state.damaged(_FILE, f"a message is refused ({error})") from None

    def follow(self, streams: Iterable[Stream]) -> None:
        """Hear these streams and no others."""
        wanted = {stream.id: stream for stream in streams}
        if wanted == self._streams:
            return
        routes: dict[_Route, set[Channel]] = {}
        for stream in wanted.values():
            try:
                self._subscribe(stream, routes)
            except InputError as error:
                if stream != self._streams.get(stream.id):
                    self._on_event(LinkLost(self._clock.now(), f"stream {stream.name}", str(error)))
        # After the new ones, so that a link that is still needed is never left empty and closed.
        for broker, topic in self._routes.keys() - routes.keys():
            self._links.unsubscribe(broker, topic)
        self._routes, self._streams = routes, wanted
        self.book.keep_only(wanted)

    def take(self, delivery: Delivery, market: str | None) -> None:
        carried = self._routes.get((delivery.broker, delivery.topic))
        if not carried:
            return
        now = self._clock.now()
        try:
            message = read_prices(delivery.payload, self._trust, now, legacy=self._legacy)
            if self.book.accept(message, market, carried, now) and self._state:
                stamp, subject = message.stamp, f"{message.kind} {message.stream_id}"
                record = Record(stamp.market, stamp.sequence, None, subject, delivery.payload)
                self._records[message.stream_id, message.kind] = record
                self._unsaved = True
        except VerificationError as error:
            # Its traceback would keep the message alive for as long as the event.
            self._on_event(MessageRefused(now, delivery.topic, type(error)(*error.args)))
        self._stop_awaiting(carried)

    def save(self) -> None:
        """Write what is new. What cannot be written is tried again the next time."""
        if not (self._state and self._unsaved):
            return
        for channel, record in self._records.items():
            if channel[0] not in self._streams:
                self._records[channel] = Record(
                    record.market, record.sequence, None, record.subject
                )
        try:
            self._state.write(_FILE, list(self._records.values()))
            self._unsaved = False
        except StateError as error:
            self._on_event(StateNotSaved(self._clock.now(), str(error)))

    def follows(self, stream_id: str) -> bool:
        return stream_id in self._streams

    def awaits(self, channel: Channel) -> bool:
        """Whether its topic is so newly subscribed to that a retained message may be under way."""
        return channel in self._awaited

    def await_retained(self, channels: Collection[Channel] | None = None) -> None:
        """Block while `awaits` holds for any of these, or of all; at most for the grace."""

        def settled() -> bool:
            awaited = self._awaited
            return not awaited or (channels is not None and awaited.keys().isdisjoint(channels))

        with self._changed:
            self._changed.wait_for(settled, self._grace)

    def give_up(self, *, everything: bool = False) -> bool:
        """Stop awaiting what is overdue, or on a broker that is down. True if there was any."""
        now = time.monotonic()
        hopeless = [
            channel
            for channel, (broker, deadline) in self._awaited.items()
            if everything
            or now >= deadline
            or ((state := self._links.state(broker)) and not state.connected)
        ]
        self._stop_awaiting(hopeless)
        return bool(hopeless)

    def _subscribe(self, stream: Stream, routes: dict[_Route, set[Channel]]) -> None:
        broker = self._brokers.find(stream.broker_url)
        for kind in PriceKind:
            self._check_topic(broker, stream.topic(kind))
        for kind in PriceKind:
            route, channel = (broker.name, stream.topic(kind)), (stream.id, kind)
            if channel not in self._routes.get(route, ()):
                self._links.subscribe(broker, stream.topic(kind))
                with self._changed:
                    self._awaited[channel] = broker.name, time.monotonic() + self._grace
            routes.setdefault(route, set()).add(channel)

    def _check_topic(self, broker: Broker, topic: str) -> None:
        check_topic(topic)
        if broker is self._brokers.home and topic in self._reserved:
            raise InputError(f"{topic} carries membership, so it cannot carry prices.")

    def _stop_awaiting(self, channels: Collection[Channel]) -> None:
        if channels and self._awaited:
            with self._changed:
                for channel in channels:
                    self._awaited.pop(channel, None)
                self._changed.notify_all()
