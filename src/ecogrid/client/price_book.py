"""The newest verified prices of each stream. No I/O, no clock."""

from collections.abc import Collection, Sequence
from datetime import datetime

from ecogrid.client.ordering import SKEW, check_date, runs_ahead, starts_over
from ecogrid.model.messages import PriceMessage
from ecogrid.model.prices import Price, clip, overlay, price_at
from ecogrid.model.streams import PriceKind
from ecogrid.model.times import format_utc
from ecogrid.wire.errors import ExpiredError, RollbackError, WrongMarketError, WrongStreamError

Channel = tuple[str, PriceKind]
"""A stream's id and one of its three kinds of message."""


class PriceBook:
    """One thread writes; any may read, because a message is swapped in whole."""

    def __init__(self) -> None:
        # A floor outlives its message, so that leaving a stream and coming back forgets nothing.
        self._floors: dict[Channel, int] = {}
        self._messages: dict[Channel, PriceMessage] = {}

    def accept(
        self, message: PriceMessage, market: str | None, carried: Collection[Channel], now: datetime
    ) -> bool:
        """Take a signed message from a topic that is announced for `carried`. False on a repeat."""
        stamp, channel = message.stamp, (message.stream_id, message.kind)
        if market is not None and stamp.market != market:
            raise WrongMarketError(
                f"The prices are from market {stamp.market!r}, but this is market {market!r}."
            )
        if channel not in carried:
            expected = " and ".join(f"the {k} prices of stream {s!r}" for s, k in sorted(carried))
            raise WrongStreamError(
                f"These are the {message.kind} prices of stream {message.stream_id!r}, "
                f"but they came on the topic for {expected}."
            )
        floor, held = self._floors.get(channel, stamp.sequence), self._messages.get(channel)
        # Fast-forward: a sequence from a wrong clock does not bar all that comes after it.
        if starts_over(stamp, held.stamp, now) if held else runs_ahead(floor, now + SKEW):
            floor = -1
        if stamp.sequence < floor:
            raise RollbackError(
                f"The {message.kind} prices have sequence {stamp.sequence}, "
                f"but sequence {floor} has already been accepted."
            )
        if stamp.sequence == floor and channel in self._messages:
            if self._messages[channel] != message:
                raise RollbackError(f"The sequence {floor} was already used, for other content.")
            return False
        if now >= stamp.expires:
            raise ExpiredError(
                f"The {message.kind} prices expired at {format_utc(stamp.expires)}. "
                "Check that the market is running, and this machine's clock."
            )
        check_date(stamp, f"{message.kind} price message", now)
        self._floors[channel] = stamp.sequence
        self._messages[channel] = message
        return True

    def raise_floor(self, channel: Channel, sequence: int) -> None:
        self._floors[channel] = max(sequence, self._floors.get(channel, sequence))

    def forget(self, channel: Channel) -> None:
        """Its message and its floor, as when their signer has been revoked."""
        self._floors.pop(channel, None)
        self._messages.pop(channel, None)

    def copy(self) -> "PriceBook":
        book = PriceBook()
        book._floors, book._messages = self._floors.copy(), self._messages.copy()
        return book

    def holds_the_same(self, other: "PriceBook", stream_id: str) -> bool:
        channels = ((stream_id, kind) for kind in PriceKind)
        return all(self._messages.get(c) is other._messages.get(c) for c in channels)

    def keep_only(self, stream_ids: Collection[str]) -> None:
        self._messages = {c: m for c, m in self._messages.items() if c[0] in stream_ids}

    def price(self, stream_id: str, at: datetime, now: datetime) -> Price | None:
        """The final price that covers `at`."""
        rtm = self._live(stream_id, PriceKind.RTM, now)
        return price_at(rtm.prices, at) if rtm else None

    def next_change(self, stream_id: str, now: datetime) -> datetime | None:
        """When the final price next changes, if no message comes."""
        rtm = self._live(stream_id, PriceKind.RTM, now)
        if rtm is None:
            return None
        edges = [edge for price in rtm.prices for edge in (price.start, price.end) if edge > now]
        return min([*edges, rtm.stamp.expires])

    def forecast(self, stream_id: str, now: datetime) -> list[Price]:
        """The best price for every instant that has one, from the price in force on."""
        rtm, hourly, daily = (self._live(stream_id, kind, now) for kind in PriceKind)
        if hourly and daily:
            ahead = _reconcile(hourly, daily)
        else:
            ahead = [price for message in (hourly, daily) if message for price in message.prices]
        return [price for price in overlay(rtm.prices if rtm else (), ahead) if price.end > now]

    def _live(self, stream_id: str, kind: PriceKind, now: datetime) -> PriceMessage | None:
        message = self._messages.get((stream_id, kind))
        return message if message and now < message.stamp.expires else None


def _reconcile(hourly: PriceMessage, daily: PriceMessage) -> list[Price]:
    """Within its span the newer message rules, and so do its gaps: a price may be withdrawn."""
    if hourly.stamp.sequence > daily.stamp.sequence:
        return overlay(hourly.prices, _outside(daily.prices, hourly.prices))
    confirmed = [
        slot for slot in hourly.prices if clip(daily.prices, slot.start, slot.end) == [slot]
    ]
    return overlay(confirmed, daily.prices, _outside(hourly.prices, daily.prices))


def _outside(older: Sequence[Price], newer: Sequence[Price]) -> Sequence[Price]:
    if not (older and newer):
        return older
    return [*clip(older, older[0].start, newer[0].start), *clip(older, newer[-1].end)]
