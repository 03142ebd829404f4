"""Setting and looking up the prices of a stream."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise

from sqlalchemy import Connection, delete, select, update

from ecogrid.errors import InputError
from ecogrid.market import log
from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.context import Context
from ecogrid.market.prices.schedules import (
    LONGEST_PRICE,
    Schedules,
    daily_span,
    overlapping,
    stored_price,
)
from ecogrid.market.store import tables
from ecogrid.market.store.database import insert_rows
from ecogrid.market.streams import Number
from ecogrid.model.prices import (
    Layer,
    Price,
    convert_unit,
    format_value,
    overlay,
    parse_value,
    price_at,
)
from ecogrid.model.times import EPOCH, ceil_time, floor_time, format_utc, to_micros, to_utc

LONGEST_SPAN = timedelta(days=3660)
"""The most that one price may last, and that one look-up may cover."""
_LAST = EPOCH.replace(year=9000)


@dataclass(frozen=True, slots=True)
class PriceChange:
    """What setting prices did."""

    change: int | None
    """Its number in the log, unless the stream already had these prices."""
    start: datetime
    end: datetime
    prices: int
    final_slots: int
    """The slots that keep another price, because it had already been sent as final."""


@dataclass(frozen=True, slots=True)
class FinalPrice:
    """A slot's price as it was sent."""

    price: Price
    sequence: int
    issued: datetime
    delivered: datetime | None
    """When the broker first gave it back, if it ever did."""


class Prices:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._settings = context.settings.market

    def put(
        self,
        stream: str,
        prices: Iterable[Price],
        layer: Layer | str = Layer.DAY_AHEAD,
        *,
        reason: str | None = None,
    ) -> PriceChange:
        """Replace one layer wherever `prices` has a value. What was sent as final stays."""
        series = self._checked(prices, _layer(layer))
        with self._context.store.write() as db:
            return self._store(db, self._settable(db, stream), series, reason)

    def set(
        self,
        stream: str,
        value: Number,
        *,
        start: datetime | None = None,
        end: datetime | None = None,
        layer: Layer | str = Layer.REALTIME,
        unit: str = "MWh",
        reason: str | None = None,
    ) -> PriceChange:
        """Give one price to every slot that `[start, end)` touches.

        By default it starts at the first slot that is not yet final, and lasts one slot.
        """
        amount, slot = convert_unit(parse_value(value), unit, "MWh"), self._settings.slot
        with self._context.store.write() as db:
            target = self._settable(db, stream)
            start = self._first_open_slot(db, target) if start is None else _in_range(start)
            end = floor_time(start, slot) + slot if end is None else _in_range(end)
            _check_span(start, end)
            price = Price(
                floor_time(start, slot), ceil_time(end, slot), amount, self._settings.currency
            )
            return self._store(db, target, self._checked([price], _layer(layer)), reason)

    def schedule(
        self, stream: str, start: datetime | None = None, end: datetime | None = None
    ) -> list[Price]:
        """The prices that apply, by default from the current slot to the end of tomorrow."""
        start, end = self._span(start, end)
        with self._context.store.read() as db:
            catalogue = Catalogue(db, self._context.settings)
            target = catalogue.find(stream)
            return Schedules(db, self._settings, catalogue, [target], start, end).series(target)

    def sent(
        self, stream: str, start: datetime | None = None, end: datetime | None = None
    ) -> list[FinalPrice]:
        """The slots whose price has been issued as final."""
        start, end = self._span(start, end)
        with self._context.store.read() as db:
            key = Catalogue(db, self._context.settings).find(stream).key
            rows = overlapping(db, tables.final_prices, [key], start, end)
        currency = self._settings.currency
        return [
            FinalPrice(stored_price(r, currency), r.sequence, r.issued, r.delivered) for r in rows
        ]

    def _span(self, start: datetime | None, end: datetime | None) -> tuple[datetime, datetime]:
        if start is None:
            start = floor_time(self._context.clock.now(), self._settings.slot)
        start = _in_range(start)
        end = daily_span(start, self._settings)[2] if end is None else _in_range(end)
        _check_span(start, end)
        return start, end

    def _settable(self, db: Connection, name: str) -> MarketStream:
        catalogue = Catalogue(db, self._context.settings)
        stream = catalogue.find_active(name)
        if stream.base is not None:
            raise InputError(
                f"The stream {name!r} derives from {catalogue[stream.base].name!r}, and follows "
                "it on all layers. Set the prices there, or edit the rule."
            )
        return stream

    def _first_open_slot(self, db: Connection, stream: MarketStream) -> datetime:
        slot, finals = (
            floor_time(self._context.clock.now(), self._settings.slot),
            tables.final_prices,
        )
        ends = select(finals.c.until).where(finals.c.stream == stream.key)
        while (end := db.scalar(ends.where(finals.c.start == slot))) is not None:
            slot = ceil_time(end, self._settings.slot)
        return slot

    def _checked(self, prices: Iterable[Price], layer: Layer) -> list[Price]:
        """The prices as a series, per MWh."""
        currency, slot = self._settings.currency, self._settings.slot
        series: list[Price] = []
        for price in prices:
            start, end = _in_range(price.start), _in_range(price.end)
            _check_span(start, end)
            if price.currency != currency:
                raise InputError(
                    f"The prices are in {price.currency}, and the market is in {currency}. "
                    "Convert them at a rate of your choice, with --rate."
                )
            if (start - EPOCH) % slot or (end - EPOCH) % slot:
                raise InputError(
                    f"The price from {format_utc(start)} to {format_utc(end)} does not cover "
                    f"whole slots of {self._settings.slot_seconds} s, and a slot has one price."
                )
            value = parse_value(convert_unit(parse_value(price.value), price.unit, "MWh"))
            series += _in_days(Price(start, end, value, currency, layer=layer))
        if not series:
            raise InputError("There are no prices to set.")
        series.sort(key=lambda price: price.start)
        for one, other in pairwise(series):
            if other.start < one.end:
                raise InputError(f"Two prices overlap at {format_utc(other.start)}. Keep one.")
        return series

    def _store(
        self, db: Connection, stream: MarketStream, series: Sequence[Price], reason: str | None
    ) -> PriceChange:
        start, end, layer = series[0].start, series[-1].end, series[0].layer
        old = [
            stored_price(row, self._settings.currency)
            for row in overlapping(db, tables.prices, [stream.key], start, end)
            if row.layer == layer
        ]
        new = overlay(series, old)
        change = None
        if new != old:
            summary = f"{stream.name}: {layer} from {format_utc(start)} to {format_utc(end)}"
            if len(series) == 1:
                summary += f" at {format_value(series[0].value)}"
            change = log.record(db, self._context, log.PRICES, summary, reason)
            self._replace(db, stream, new, change)
        final_slots = sum(
            (price := price_at(series, row.start)) is not None and price.value != row.value
            for row in overlapping(db, tables.final_prices, [stream.key], start, end)
        )
        return PriceChange(change, start, end, len(series), final_slots)

    @staticmethod
    def _replace(db: Connection, stream: MarketStream, new: Sequence[Price], change: int) -> None:
        stored, layer = tables.prices.c, str(new[0].layer)
        db.execute(
            delete(tables.prices).where(
                stored.stream == stream.key,
                stored.layer == layer,
                stored.start >= new[0].start,
                stored.start < new[-1].end,
            )
        )
        insert_rows(
            db,
            tables.prices,
            (
                (stream.key, to_micros(p.start), layer, to_micros(p.end), format_value(p.value))
                for p in new
            ),
        )
        db.execute(
            update(tables.streams).where(tables.streams.c.key == stream.key).values(revision=change)
        )


def _layer(layer: Layer | str) -> Layer:
    try:
        return Layer(layer)
    except ValueError:
        raise InputError(f"There is no layer {layer!r}. Use {', '.join(Layer)}.") from None


def _in_range(instant: datetime) -> datetime:
    instant = to_utc(instant)
    if not EPOCH <= instant < _LAST:
        raise InputError(f"The time {format_utc(instant)} is out of range for a price.")
    return instant


def _check_span(start: datetime, end: datetime) -> None:
    if end <= start:
        raise InputError(
            f"The end, {format_utc(end)}, is not after the start, {format_utc(start)}. "
            "Give a later end."
        )
    if end - start > LONGEST_SPAN:
        raise InputError(
            f"From {format_utc(start)} to {format_utc(end)} is over ten years. Give a shorter "
            "span; for a price that never changes, give the stream a flat price."
        )


def _in_days(price: Price) -> Iterator[Price]:
    while price.end - price.start > LONGEST_PRICE:
        cut = price.start + timedelta(days=1)
        yield replace(price, end=cut)
        price = replace(price, start=cut)
    yield price
