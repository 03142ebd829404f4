"""The prices that a subscriber hears: subscribed to where they are announced, and verified."""

import threading
import time
from collections.abc import Callable, Collection, Iterable

from ecogrid.client.events import Event, LinkLost, StateNotSaved
from ecogrid.client.listening.brokers import Broker, Brokers
from ecogrid.client.listening.inbox import Delivery
from ecogrid.client.listening.links import Links
from ecogrid.client.listening.refusals import Refusals, Route
from ecogrid.client.price_book import Channel, PriceBook
from ecogrid.client.state import OUTLIVED, Record, StateDirectory, StateError
from ecogrid.client.verifier import Verifier
from ecogrid.clock import Clock
from ecogrid.errors import InputError
from ecogrid.model.messages import PriceMessage
from ecogrid.model.streams import PriceKind, Stream
from ecogrid.transport.topics import check_topic
from ecogrid.wire.certificates import Chain
from ecogrid.wire.errors import UntrustedSignerError, VerificationError
from ecogrid.wire.price_messages import read_signed_prices

_FILE = "prices"


class PriceFeed:
    """One thread calls all but `await_retained`; any may read `book`."""

    def __init__(
        self,
        verifier: Verifier,
        brokers: Brokers,
        links: Links,
        refusals: Refusals,
        *,
        legacy: bool,
        clock: Clock,
        grace: float,
        reserved: Collection[str],
        on_event: Callable[[Event], None],
    ) -> None:
        """`reserved` are the membership topics, which share the first broker's link."""
        self.book = PriceBook()
        self._verifier, self._legacy, self._clock = verifier, legacy, clock
        self._trust, self._refusals = verifier.trust, refusals
        self._signers: dict[Channel, Chain] = {}
        self._brokers, self._links, self._reserved = brokers, links, reserved
        self._grace = grace
        self._on_event = on_event
        self._streams: dict[str, Stream] = {}
        self._routes: dict[Route, set[Channel]] = {}
        self._awaited: dict[Channel, tuple[str, float]] = {}
        self._changed = threading.Condition()
        self._state: StateDirectory | None = None
        self._records: dict[Channel, Record] = {}
        self._unsaved = False

    def resume(self, state: StateDirectory) -> None:
        self._state, self._trust = state, self._verifier.trust
        for record in state.read(_FILE):
            kind, _, stream_id = record.subject.partition(" ")
            try:
                channel = stream_id, PriceKind(kind)
                self._records[channel] = record
                self.book.raise_floor(channel, record.sequence)
                if record.payload:
                    self._accept(record.payload, record.market, [channel])
            except UntrustedSignerError as error:
                if error.revoked:
                    self._forget(channel)
            except OUTLIVED:
                continue
            except (VerificationError, ValueError) as error:
                raise state.damaged(_FILE, f"a message is refused ({error})") from None

    def follow(self, streams: Iterable[Stream]) -> None:
        """Hear these streams and no others."""
        wanted = {stream.id: stream for stream in streams}
        if wanted == self._streams:
            return
        routes: dict[Route, set[Channel]] = {}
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

    def take(self, delivery: Delivery) -> None:
        carried = self._routes.get((delivery.broker, delivery.topic))
        if not carried:
            return
        try:
            message = self._accept(delivery.payload, self._verifier.market, carried)
        except VerificationError as error:
            self._refusals.refuse(delivery, error)
        else:
            self._refusals.accept(delivery)
            if message and self._state:
                stamp, subject = message.stamp, f"{message.kind} {message.stream_id}"
                record = Record(stamp.market, stamp.sequence, None, subject, delivery.payload)
                self._records[message.stream_id, message.kind] = record
                self._unsaved = True
        self._stop_awaiting(carried)

    def drop_revoked(self) -> list[Route]:
        """Forget what signers said that have been revoked since. Returns where to ask anew."""
        if self._trust is self._verifier.trust:
            return []
        self._trust = self._verifier.trust
        # Who set a floor of an earlier run is not known, so it goes too.
        dropped = {channel for channel in self._records if channel not in self._signers}
        dropped |= {c for c, chain in self._signers.items() if self._trust.revokes(chain)}
        for channel in dropped:
            self._forget(channel)
        return [route for route, carried in self._routes.items() if carried & dropped]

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

    @property
    def routes(self) -> Collection[Route]:
        return self._routes.keys()

    def follows(self, stream_id: str) -> bool:
        return stream_id in self._streams

    @property
    def awaits_any(self) -> bool:
        return bool(self._awaited)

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

    def _accept(
        self, payload: bytes, market: str | None, carried: Collection[Channel]
    ) -> PriceMessage | None:
        """The message, unless it is a repeat."""
        now = self._clock.now()
        message, chain = read_signed_prices(payload, self._trust, now, legacy=self._legacy)
        new = self.book.accept(message, market, carried, now)
        self._signers[message.stream_id, message.kind] = chain
        self._verifier.heard_prices(message.stamp)
        return message if new else None

    def _forget(self, channel: Channel) -> None:
        self.book.forget(channel)
        self._signers.pop(channel, None)
        self._unsaved |= self._records.pop(channel, None) is not None

    def _subscribe(self, stream: Stream, routes: dict[Route, set[Channel]]) -> None:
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
