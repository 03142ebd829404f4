"""Works out each stream's prices from its layers, its base, and what has been sent as final."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta

from sqlalchemy import Connection, Row, Table, select

from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.prices.additions import (
    Origin,
    StoredAdditions,
    record_origins,
    recorded_origins,
    within_limits,
)
from ecogrid.market.settings import MarketSettings
from ecogrid.market.store import tables
from ecogrid.model.prices import Layer, Price, clip, gaps, overlay, price_at
from ecogrid.model.times import day_start, slot_starts

LONGEST_PRICE = timedelta(hours=25)
"""No stored price lasts longer, so a look-up by start never has far to search."""
_HOUR = timedelta(hours=1)


class Schedules:
    """The prices of some streams during `[start, end)`, as the store has them now."""

    def __init__(
        self,
        db: Connection,
        settings: MarketSettings,
        catalogue: Catalogue,
        streams: Iterable[MarketStream],
        start: datetime,
        end: datetime,
    ) -> None:
        self._settings, self._catalogue, self._start, self._end = settings, catalogue, start, end
        keys = {member.key for stream in streams for member in catalogue.lineage(stream)}
        self._layers: defaultdict[tuple[int, str], list[Price]] = defaultdict(list)
        for row in overlapping(db, tables.prices, keys, start, end):
            self._layers[row.stream, row.layer].append(stored_price(row, settings.currency))
        self._finals: defaultdict[int, list[Price]] = defaultdict(list)
        for row in overlapping(db, tables.final_prices, keys, start, end, longest=_HOUR):
            self._finals[row.stream].append(stored_price(row, settings.currency))
        members = [catalogue[key] for key in keys]
        self.additions = StoredAdditions(db, settings, catalogue, members, start, end)
        self._series: dict[int, list[Price]] = {}

    def finals(self, stream: MarketStream) -> list[Price]:
        return self._finals[stream.key]

    def series(self, stream: MarketStream) -> list[Price]:
        """At the source's resolution, except where a final price differs from today's layers."""
        for member in reversed(self._catalogue.lineage(stream)):
            if member.key not in self._series:
                layered = self._layered(member)
                kept = [final for final in self.finals(member) if not _agrees(layered, final)]
                self._series[member.key] = clip(overlay(kept, layered), self._start, self._end)
        return self._series[stream.key]

    def slots(self, stream: MarketStream, start: datetime, end: datetime) -> list[Price]:
        """One price for each slot that has one: the price at the slot's start.

        A final price keeps its own length, and after a change of slot length what it leaves of
        a slot is priced as a slot of its own.
        """
        series, slot = self.series(stream), self._settings.slot
        finals = [final for final in self.finals(stream) if final.end > start and final.start < end]
        spans = [(first, first + slot) for first in slot_starts(start, end, slot)]
        if finals:
            spans = [part for span in spans for part in gaps(finals, *span)]
        prices = [
            Price(first, last, price.value, price.currency, price.unit, price.layer)
            for first, last in spans
            if (price := price_at(series, first)) is not None
        ]
        return sorted([*finals, *prices], key=lambda price: price.start)

    def record_origins(self, db: Connection, stream: MarketStream, prices: Iterable[Price]) -> None:
        """Keep which imbalance rows are behind those of `prices` that now become final."""
        if stream.base is not None:
            for price in prices:
                if price.layer is Layer.REALTIME and price not in self.finals(stream):
                    origins = [*self._origins(db, stream, price.start)]
                    record_origins(db, stream.key, price.start, origins)

    def _origins(self, db: Connection, stream: MarketStream, start: datetime) -> Iterator[Origin]:
        for member in self._catalogue.lineage(stream):
            if final := price_at(self.finals(member), start):
                yield from recorded_origins(db, member.key, final.start)
                return
            if member.rule and any(spike.covers(start) for spike in member.rule.spikes):
                return
            if origin := self.additions.origin(member, start):
                yield origin

    def _layered(self, stream: MarketStream) -> list[Price]:
        if stream.base is not None:
            base = self._series[stream.base]
            if stream.rule is None:
                return base
            rule = within_limits(stream.rule, self._settings)
            return rule.apply(base, self._settings.zone, self.additions.of(stream))
        layers = [self._layers[stream.key, layer] for layer in Layer]
        if stream.flat is not None:
            currency, hours = self._settings.currency, slot_starts(self._start, self._end, _HOUR)
            layers.append(
                [Price(h, h + _HOUR, stream.flat, currency, layer=Layer.DAY_AHEAD) for h in hours]
            )
        return overlay(*layers)


def daily_span(now: datetime, settings: MarketSettings) -> tuple[datetime, datetime, datetime]:
    """The starts of today, of tomorrow and of the day after, in the market's zone."""
    zone = settings.zone
    today = now.astimezone(zone).date()
    first, second, third = (day_start(today + timedelta(days=n), zone) for n in range(3))
    return first, second, third


def overlapping(
    db: Connection,
    table: Table,
    streams: Iterable[int],
    start: datetime,
    end: datetime,
    *,
    longest: timedelta = LONGEST_PRICE,
) -> Sequence[Row[*tuple[object, ...]]]:
    """The rows of a table of prices that overlap `[start, end)`, each stream's in order."""
    query = select(table).where(
        table.c.stream.in_(streams),
        table.c.start > start - longest,
        table.c.start < end,
        table.c.until > start,
    )
    return db.execute(query.order_by(table.c.stream, table.c.start)).all()


def stored_price(row: Row[*tuple[object, ...]], currency: str) -> Price:
    return Price(row.start, row.until, row.value, currency, layer=Layer(row.layer))


def _agrees(series: Sequence[Price], final: Price) -> bool:
    price = price_at(series, final.start)
    return (
        price is not None
        and price.end >= final.end
        and (price.value, price.layer) == (final.value, final.layer)
    )
