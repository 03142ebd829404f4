"""Issues each stream's `rtm`, `hourly` and `daily` on the slot clock.

The publisher keeps no queue of work. Each step compares what the topics should hold at this
instant with what it last issued, so a crash, a pause or a stepped clock leads to one current
message a topic, never to a backlog.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from sqlalchemy import Connection, insert

from ecogrid.market import log
from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.context import Context
from ecogrid.market.issuing.outbox import Batch, Outbox, Outgoing, Receipt
from ecogrid.market.keys import Keys
from ecogrid.market.prices.schedules import Schedules, daily_span
from ecogrid.market.store import tables
from ecogrid.market.store.database import batches
from ecogrid.model.messages import PriceMessage
from ecogrid.model.prices import Price, gaps
from ecogrid.model.streams import PriceKind, Stream, json_topic
from ecogrid.model.times import floor_time, slot_starts
from ecogrid.wire.price_json import write_price_json
from ecogrid.wire.price_messages import write_prices
from ecogrid.wire.signer import Signer

HOURLY_SLOTS = 12
_STREAMS_AT_ONCE = 50
"""The streams in one transaction. The first are on their way while the next are signed."""

Window = tuple[datetime, datetime]


@dataclass(frozen=True, slots=True)
class _Issued:
    """The last message on one topic."""

    window: Window
    prices: Sequence[Price]
    revision: int
    """Of the stream and its bases, when this was last found to be current."""


@dataclass(slots=True)
class _Published:
    stream: Stream
    issued: dict[PriceKind, _Issued] = field(default_factory=dict)


class Publisher:
    def __init__(self, context: Context, keys: Keys, outbox: Outbox) -> None:
        self._context, self._keys, self._outbox = context, keys, outbox
        self._settings = context.settings.market
        self._published: dict[int, _Published] = {}
        self._signer: Signer | None = None
        self._settled: tuple[int, list[Window]] | None = None
        self.holding = False
        """Whether the last step left a stream out."""

    def step(
        self, held: Callable[[Catalogue, MarketStream], bool] = lambda *_: False
    ) -> Iterator[Outgoing]:
        """Issue whatever is due. Each message is stored by the time that it is yielded.

        A stream that is `held` is left for a later step.
        """
        if (signer := self._keys.accepted_signer()) is not self._signer:
            self._signer, self._settled = signer, None
            for published in self._published.values():
                published.issued.clear()
        now = self._outbox.now()
        with self._context.store.read() as db:
            state = log.last_change(db), [self._window(kind, now) for kind in PriceKind]
            if state == self._settled and not self.holding:
                return
            catalogue = Catalogue(db, self._context.settings)
        yield from self._follow(catalogue)
        free = [stream for stream in catalogue.active if not held(catalogue, stream)]
        for kind, window in zip(PriceKind, state[1], strict=True):
            due = [s for s in free if self._may_be_due(catalogue, s, kind, window)]
            for streams in batches(due, _STREAMS_AT_ONCE):
                yield from self._issue(kind, [stream.key for stream in streams])
        self._settled, self.holding = state, len(free) < len(catalogue.active)

    def next_due(self) -> datetime:
        """The next instant at which the clock alone makes a message due."""
        now = self._context.clock.now()
        next_slot = floor_time(now, self._settings.slot) + self._settings.slot
        return early if (early := next_slot - self._settings.lead) > now else next_slot

    def unpriced(self) -> dict[str, list[datetime]]:
        """The slots that are due and have no price, by the name of their stream."""
        slot = self._settings.slot
        current = floor_time(self._context.clock.now(), slot)
        missing = {}
        for published in self._published.values():
            if rtm := published.issued.get(PriceKind.RTM):
                spans = gaps(rtm.prices, max(current, rtm.window[0]), rtm.window[1])
                if slots := [start for span in spans for start in slot_starts(*span, slot)]:
                    missing[published.stream.name] = slots
        return missing

    def _window(self, kind: PriceKind, now: datetime) -> Window:
        slot = self._settings.slot
        current = floor_time(now, slot)
        match kind:
            case PriceKind.RTM:
                return current, floor_time(now + self._settings.lead, slot) + slot
            case PriceKind.HOURLY:
                return current + slot, current + (1 + HOURLY_SLOTS) * slot
            case PriceKind.DAILY:
                today, _, day_after = daily_span(now, self._settings)
                return today, day_after

    def _follow(self, catalogue: Catalogue) -> Iterator[Outgoing]:
        """Take up new and edited streams, and clear the topics that no stream has any more."""
        active = {stream.key: stream.announced for stream in catalogue.active}
        for key, published in [*self._published.items()]:
            if published.stream != active.get(key):
                kept = set(_places(active[key])) if key in active else set()
                yield from (Outgoing(*p, None) for p in _places(published.stream) if p not in kept)
                del self._published[key]
        if self._settled is None:
            in_use = {place for stream in active.values() for place in _places(stream)}
            for stream in catalogue:
                # It may have been retired while nothing was serving. Another broker is left alone,
                # because it may be gone too.
                if stream.retired and not stream.own_broker:
                    places = _places(stream.announced)
                    yield from (Outgoing(*p, None) for p in places if p not in in_use)
        for key, announced in active.items():
            self._published.setdefault(key, _Published(announced))

    def _may_be_due(
        self, catalogue: Catalogue, stream: MarketStream, kind: PriceKind, window: Window
    ) -> bool:
        last = self._published[stream.key].issued.get(kind)
        return (
            last is None
            or not _serves(kind, last.window, window)
            or last.revision != _revision(catalogue, stream)
        )

    def _issue(self, kind: PriceKind, keys: Sequence[int]) -> list[Outgoing]:
        outgoing: list[Outgoing] = []
        issued: dict[int, _Issued] = {}
        with self._outbox.batch() as batch:
            # Read again under the lock, which may have taken a while to get.
            window, signer = self._window(kind, batch.now), self._keys.accepted_signer()
            catalogue = Catalogue(batch.db, self._context.settings)
            streams = [catalogue[key] for key in keys]
            schedules = Schedules(batch.db, self._settings, catalogue, streams, *window)
            finals: list[dict[str, object]] = []
            for stream in streams:
                prices = _prices(kind, schedules, stream, window, batch.now)
                revision = _revision(catalogue, stream)
                last = self._published[stream.key].issued.get(kind)
                current = last is not None and _serves(kind, last.window, window)
                if last and current and _during(last.prices, window) == prices:
                    # After a step back the window is shorter, and only that much was compared.
                    compared = last.window[0], window[1]
                    issued[stream.key] = _Issued(compared, _during(last.prices, compared), revision)
                    continue
                issued[stream.key] = _Issued(window, prices, revision)
                on_schedule = last is not None and not current
                due = self._due(kind, window) if on_schedule else batch.now
                outgoing += self._sign(batch, stream, kind, issued[stream.key], due, signer)
                if kind is PriceKind.RTM:
                    finals += _new_finals(batch, stream, prices, schedules.finals(stream))
                    schedules.record_origins(batch.db, stream, prices)
            _store_finals(batch.db, finals)
        for key, message in issued.items():
            self._published[key].issued[kind] = message
        return outgoing

    def _due(self, kind: PriceKind, window: Window) -> datetime:
        """When the clock first called for this window."""
        match kind:
            case PriceKind.RTM:
                return window[1] - self._settings.slot - self._settings.lead
            case PriceKind.HOURLY:
                return window[0] - self._settings.slot
            case PriceKind.DAILY:
                return window[0]

    def _sign(
        self,
        batch: Batch,
        stream: MarketStream,
        kind: PriceKind,
        content: _Issued,
        due: datetime,
        signer: Signer,
    ) -> list[Outgoing]:
        currency, prices = self._settings.currency, tuple(content.prices)
        announced = self._published[stream.key].stream
        stamp = batch.stamp(expires=content.window[1])
        message = PriceMessage(stamp, announced.id, kind, currency, "MWh", prices)
        body = write_prices(message, signer)
        batch.store(stamp, kind, body, stream=stream.key)
        slots = tuple((stream.key, p.start) for p in prices) if kind is PriceKind.RTM else ()
        url, topic = announced.broker_url, announced.topic(kind)
        return [
            Outgoing(url, topic, body, Receipt(stamp.sequence, kind, due, slots)),
            Outgoing(url, json_topic(topic), write_price_json(prices, currency, batch.now)),
        ]


def _prices(
    kind: PriceKind, schedules: Schedules, stream: MarketStream, window: Window, now: datetime
) -> list[Price]:
    if kind is PriceKind.DAILY:
        return schedules.series(stream)
    # After a change to longer slots, a part of this one may have passed with no price.
    finals = schedules.finals(stream)
    return [
        price for price in schedules.slots(stream, *window) if price.end > now or price in finals
    ]


def _during(prices: Sequence[Price], window: Window) -> list[Price]:
    return [price for price in prices if price.end > window[0] and price.start < window[1]]


def _serves(kind: PriceKind, sent: Window, wanted: Window) -> bool:
    """The `rtm` sent ahead of a slot still holds once the slot has begun."""
    if kind is PriceKind.RTM:
        return sent[0] <= wanted[0] and wanted[1] <= sent[1]
    return sent == wanted


def _revision(catalogue: Catalogue, stream: MarketStream) -> int:
    return max(member.revision for member in catalogue.lineage(stream))


def _places(stream: Stream) -> Iterator[tuple[str, str]]:
    for kind in PriceKind:
        yield stream.broker_url, stream.topic(kind)
        yield stream.broker_url, json_topic(stream.topic(kind))


def _new_finals(
    batch: Batch, stream: MarketStream, prices: Sequence[Price], known: Sequence[Price]
) -> Iterator[dict[str, object]]:
    """The rows for what the message just stamped makes final."""
    for price in prices:
        if price not in known:
            yield {
                "stream": stream.key,
                "start": price.start,
                "until": price.end,
                "value": price.value,
                "layer": str(price.layer),
                "sequence": batch.last_sequence,
                "issued": batch.now,
            }


def _store_finals(db: Connection, rows: Sequence[dict[str, object]]) -> None:
    if rows:
        db.execute(insert(tables.final_prices), rows)
