"""Setting and looking up the prices of a stream."""

import shlex
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import islice, pairwise

from sqlalchemy import Connection

from ecogrid.errors import InputError
from ecogrid.market import log
from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.context import Context
from ecogrid.market.prices import edits, plausibility
from ecogrid.market.prices.edits import NO_PRICE, PriceEdit
from ecogrid.market.prices.schedules import (
    LONGEST_PRICE,
    Schedules,
    daily_span,
    overlapping,
    stored_price,
)
from ecogrid.market.store import tables
from ecogrid.model.prices import (
    Layer,
    Price,
    clip,
    convert_unit,
    format_value,
    gaps,
    overlay,
    parse_value,
    price_at,
)
from ecogrid.model.times import EPOCH, ceil_time, floor_time, format_utc, to_utc

LONGEST_SPAN = timedelta(days=3660)
"""The most that one price may last, and that one look-up may cover."""
_LAST = EPOCH.replace(year=9000)
_EDITS_SHOWN = 20
_LONG_OVERRIDE = timedelta(days=7)

Number = Decimal | int | float | str


@dataclass(frozen=True, slots=True)
class PriceChange:
    """What setting or clearing prices did, or in a dry run would do."""

    change: int | None
    """Its number in the log, unless it was a dry run or the stream already had these prices."""
    start: datetime
    end: datetime
    prices: int
    final_slots: int
    """The slots that keep another price, because it had already been sent as final."""
    added_slots: int = 0
    """Those that had no price in this layer."""
    changed_slots: int = 0
    """Those that had another price in this layer, which is replaced or removed."""
    masked_slots: int = 0
    """Those still to come in which a higher layer wins."""
    edits: tuple[PriceEdit, ...] = ()
    """The first 20 spans in which a price is replaced or removed."""
    warnings: tuple[str, ...] = ()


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
        dry_run: bool = False,
    ) -> PriceChange:
        """Replace one layer wherever `prices` has a value. What was sent as final stays."""
        series = self._checked(prices, _layer(layer))
        with self._transaction(dry_run) as db:
            return self._store(db, self._settable(db, stream), series, reason, dry_run)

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
        dry_run: bool = False,
    ) -> PriceChange:
        """Give one price to every slot that `[start, end)` touches.

        By default it starts at the first slot that is not yet final, and lasts one slot.
        """
        amount, slot = convert_unit(parse_value(value), unit, "MWh"), self._settings.slot
        with self._transaction(dry_run) as db:
            target, now = self._settable(db, stream), self._context.clock.now()
            if start is None:
                start = edits.first_open_slot(db, self._settings, target.key, now)
            start = _in_range(start)
            end = floor_time(start, slot) + slot if end is None else _in_range(end)
            _check_span(start, end)
            price = Price(
                floor_time(start, slot), ceil_time(end, slot), amount, self._settings.currency
            )
            done = self._store(db, target, self._checked([price], _layer(layer)), reason, dry_run)
        return replace(done, warnings=(*done.warnings, *self._odd_span(price, _layer(layer), now)))

    def clear(
        self,
        stream: str,
        start: datetime,
        end: datetime,
        layer: Layer | str = Layer.REALTIME,
        *,
        reason: str | None = None,
        dry_run: bool = False,
    ) -> PriceChange:
        """Empty one layer in every slot that `[start, end)` touches. Final prices stay."""
        start, end, slot = _in_range(start), _in_range(end), self._settings.slot
        _check_span(start, end)
        span = floor_time(start, slot), ceil_time(end, slot)
        hole = Price(*span, NO_PRICE, self._settings.currency, layer=_layer(layer))
        with self._transaction(dry_run) as db:
            return self._store(db, self._settable(db, stream), [hole], reason, dry_run)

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

    def _transaction(self, dry_run: bool) -> AbstractContextManager[Connection]:
        return self._context.store.read() if dry_run else self._context.store.write()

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
        self,
        db: Connection,
        stream: MarketStream,
        series: Sequence[Price],
        reason: str | None,
        dry_run: bool,
    ) -> PriceChange:
        settings, now = self._settings, self._context.clock.now()
        start, end, layer = series[0].start, series[-1].end, Layer(series[0].layer or "")
        clearing = series[0].value is NO_PRICE
        old = edits.read_layer(db, stream.key, layer, start, end, settings.currency)
        new, made = edits.overwritten(old, series), [*edits.compare(old, series)]
        masked, warnings = self._masked(db, stream, series, layer)
        if clearing:
            masked, warnings = 0, self._left_unpriced(db, stream, old, series[0])
        else:
            warnings = self._implausible(db, stream, series, new != old) + warnings
        change = None
        if new != old and not dry_run:
            summary = f"{stream.name}: {layer} from {format_utc(start)} to {format_utc(end)}"
            if clearing or len({price.value for price in series}) == 1:
                summary += " cleared" if clearing else f" at {format_value(series[0].value)}"
            change = log.record(db, self._context, log.PRICES, summary, reason)
            edits.write_layer(db, stream.key, layer, old, new, change)
            edits.remember(db, stream.key, layer, made, change, now)
        final_slots = sum(
            row.layer == layer
            if clearing
            else (price := price_at(series, row.start)) is not None and price.value != row.value
            for row in overlapping(db, tables.final_prices, [stream.key], start, end)
        )
        slots: Counter[bool] = Counter()
        for edit in made:
            if edit.old != edit.new:
                slots[edit.old is None] += (edit.end - edit.start) // settings.slot
        replaced = (edit for edit in made if edit.old not in (None, edit.new))
        return PriceChange(
            change,
            start,
            end,
            prices=len(old) if clearing else len(series),
            final_slots=final_slots,
            added_slots=slots[True],
            changed_slots=slots[False],
            masked_slots=masked,
            edits=tuple(islice(replaced, _EDITS_SHOWN)),
            warnings=tuple(warnings),
        )

    def _odd_span(self, price: Price, layer: Layer, now: datetime) -> Iterator[str]:
        """What a wrong day or year in a typed time looks like."""
        end = self._settings.when(price.end)
        if price.end <= now:
            yield f"This price ended at {end}, so it will not be published."
        elif layer != Layer.DAY_AHEAD and price.end - max(price.start, now) > _LONG_OVERRIDE:
            yield f"This {layer} price masks every day-ahead price until {end}."

    def _implausible(
        self, db: Connection, stream: MarketStream, series: Sequence[Price], differs: bool
    ) -> list[str]:
        settings, now = self._settings, self._context.clock.now()
        warnings = plausibility.review(settings, stream.name, series)
        if not differs:
            return warnings
        catalogue = Catalogue(db, self._context.settings)
        derived = [*plausibility.review_derived(settings, catalogue, stream, series, now)]
        first = Schedules(db, settings, catalogue, [stream], series[0].start, series[0].end)
        values = [[price.value for price in each] for each in (series, first.series(stream))]
        return warnings or derived or plausibility.look_per_kwh(settings, *values)

    def _masked(
        self, db: Connection, stream: MarketStream, series: Sequence[Price], layer: Layer
    ) -> tuple[int, list[str]]:
        """How many slots of the series, from now on, a higher layer hides; and the warnings."""
        settings, end = self._settings, series[-1].end
        start = max(series[0].start, floor_time(self._context.clock.now(), settings.slot))
        hidden, warnings = [], []
        for higher in [*Layer][: [*Layer].index(layer)]:
            above = edits.read_layer(db, stream.key, higher, start, end, settings.currency)
            spans = [p for each in above for p in clip(series, max(each.start, start), each.end)]
            if spans:
                hidden.append(spans)
                warnings.append(
                    f"The {higher} layer of {stream.name!r} masks {self._slots(spans):,} of these "
                    f"slots, from {settings.when(spans[0].start)}. To remove it, run `ecogrid "
                    f"prices clear --stream {shlex.quote(stream.name)} --layer {higher} --from "
                    f"{format_utc(spans[0].start)} --until {format_utc(spans[-1].end)}`."
                )
        return self._slots(overlay(*hidden)), warnings

    def _left_unpriced(
        self, db: Connection, stream: MarketStream, old: Sequence[Price], hole: Price
    ) -> list[str]:
        settings, now = self._settings, self._context.clock.now()
        start = max(hole.start, edits.first_open_slot(db, settings, stream.key, now))
        others = overlay(
            *(
                edits.read_layer(db, stream.key, layer, start, hole.end, settings.currency)
                for layer in Layer
                if layer != hole.layer
            )
        )
        bare = [price for gap in gaps(others, start, hole.end) for price in clip(old, *gap)]
        if stream.flat is not None or not bare:
            return []
        return [
            f"This leaves {stream.name!r} with no price in {self._slots(bare):,} of these slots, "
            f"from {settings.when(bare[0].start)}."
        ]

    def _slots(self, series: Iterable[Price]) -> int:
        return sum((price.end - price.start) // self._settings.slot for price in series)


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
