"""Fetches the day-ahead layer of the streams that name a public feed."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from ecogrid.errors import InputError
from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.context import Context
from ecogrid.market.feeds.budget import Caller
from ecogrid.market.feeds.grid import GridFeeds
from ecogrid.market.prices.auction import auction_day
from ecogrid.market.prices.layers import PriceChange, Prices
from ecogrid.market.prices.schedules import overlapping, stored_price
from ecogrid.market.settings import read_secret
from ecogrid.market.store import tables
from ecogrid.model.prices import Layer, gaps
from ecogrid.model.times import day_start, format_utc
from ecogrid.sources.feeds.day_ahead import fetch_prices
from ecogrid.sources.series import PriceSeries


class Source(NamedTuple):
    """What one request serves. Streams that share it are fetched together."""

    feed: str
    area: str
    rate: Decimal | None


@dataclass(frozen=True, slots=True)
class Fetched:
    streams: tuple[str, ...]
    series: PriceSeries
    changes: tuple[PriceChange, ...]


class Feeds:
    def __init__(self, context: Context, prices: Prices) -> None:
        self._context, self._prices = context, prices
        self.grid = GridFeeds(context)

    def sources(self, stream: str | None = None) -> dict[Source, list[MarketStream]]:
        with self._context.store.read() as db:
            catalogue = Catalogue(db, self._context.settings)
        found = defaultdict(list)
        for each in catalogue.active if stream is None else [catalogue.find_active(stream)]:
            if each.feed:
                area = each.feed_area or self._context.settings.market.area
                found[Source(each.feed, area, each.feed_rate)].append(each)
        return dict(found)

    def fetch(
        self, stream: str | None = None, start: datetime | None = None, end: datetime | None = None
    ) -> list[Fetched]:
        """Fetch once, for one stream or all: by default what is missing, today and tomorrow.

        It waits where a service's limits call for it, for up to six minutes at a time.
        """
        caller, sources = Caller(self._context), self.wanted(stream)
        return [self.fetch_source(*entry, start, end, caller=caller) for entry in sources.items()]

    def wanted(self, stream: str | None) -> dict[Source, list[MarketStream]]:
        """`sources` for someone who asks for a fetch, and must be told if there is none."""
        if sources := self.sources(stream):
            return sources
        subject = "No stream has a" if stream is None else f"The stream {stream!r} has no"
        mend = "Give it one with `ecogrid stream edit NAME --feed energinet`."
        if stream is not None:
            with self._context.store.read() as db:
                catalogue = Catalogue(db, self._context.settings)
            if bases := catalogue.lineage(catalogue.find_active(stream))[1:]:
                mend = f"It derives from {bases[-1].name!r}, so fetch that."
        raise InputError(f"{subject} feed. {mend}")

    def fetch_source(
        self,
        source: Source,
        streams: Sequence[MarketStream],
        start: datetime | None = None,
        end: datetime | None = None,
        *,
        caller: Caller | None = None,
    ) -> Fetched:
        settings, now = self._context.settings.feeds, self._context.clock.now()
        start, end = start or self._backfill_from(streams, now), end or auction_day(now, 2)
        if end <= start:
            raise InputError(
                f"The end, {format_utc(end)}, is not after the start. Give a later one."
            )
        token = None
        if source.feed == "entsoe":
            token = read_secret(settings.entsoe_token_env, settings.entsoe_token_file)
            if not token:
                raise InputError(
                    f"ENTSO-E needs a security token. Put it in ${settings.entsoe_token_env}, or "
                    "in the file that entsoe_token_file names under [feeds]."
                )
        series = fetch_prices(
            source.feed,
            source.area,
            self._context.settings.market.currency,
            start,
            end,
            base_url=settings.entsoe_url if source.feed == "entsoe" else settings.energinet_url,
            token=token,
            rate=source.rate,
            fetch=(caller or Caller(self._context)).of(source.feed),
            other_areas=[each.area for each in self.sources() if each.feed == source.feed],
        )
        changes = tuple(
            self._prices.put(stream.name, series.prices, reason=f"{source.feed}, {source.area}")
            for stream in streams
            if series.prices
        )
        return Fetched(tuple(stream.name for stream in streams), series, changes)

    def first_gap(
        self, streams: Sequence[MarketStream], start: datetime, end: datetime
    ) -> datetime | None:
        """The first instant of `[start, end)` for which a stream has no day-ahead price."""
        with self._context.store.read() as db:
            rows = overlapping(db, tables.prices, [stream.key for stream in streams], start, end)
        currency = self._context.settings.market.currency
        held = defaultdict(list)
        for row in rows:
            if row.layer == Layer.DAY_AHEAD:
                held[row.stream].append(stored_price(row, currency))
        missing = (gap[0] for stream in streams for gap in gaps(held[stream.key], start, end))
        return min(missing, default=None)

    def _backfill_from(self, streams: Sequence[MarketStream], now: datetime) -> datetime:
        """Today, or the first gap since the streams were made, within the back-fill setting."""
        zone = self._context.settings.market.zone
        today = min(auction_day(now, 0), day_start(now.astimezone(zone).date(), zone))
        oldest = auction_day(min(stream.created for stream in streams), 0)
        earliest = max(oldest, auction_day(now, -self._context.settings.feeds.backfill_days))
        return self.first_gap(streams, earliest, today) or today
