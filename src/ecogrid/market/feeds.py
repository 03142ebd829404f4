"""Keeps the day-ahead layer of the streams that name a public feed up to date."""

import logging
import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from ecogrid.errors import EcoGridError, InputError
from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.context import Context
from ecogrid.market.prices.auction import auction_day, results_due
from ecogrid.market.prices.layers import PriceChange, Prices
from ecogrid.market.prices.schedules import overlapping, stored_price
from ecogrid.market.settings import read_secret
from ecogrid.market.store import tables
from ecogrid.model.prices import Layer, gaps
from ecogrid.model.times import day_start, format_utc
from ecogrid.sources.feeds.day_ahead import FeedError, fetch_prices
from ecogrid.sources.series import PriceSeries

LATE_AFTER = timedelta(hours=1)
REFRESH = timedelta(hours=1)
"""Complete days are asked for again this often, because a source may correct them."""
FIRST_RETRY = timedelta(minutes=1)
LAST_RETRY = timedelta(minutes=15)
_SPACING = {"energinet": timedelta(minutes=1)}

_log = logging.getLogger(__name__)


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
        """Fetch once, for one stream or all: by default what is missing, today and tomorrow."""
        return [self.fetch_source(*entry, start, end) for entry in self.wanted(stream).items()]

    def wanted(self, stream: str | None) -> dict[Source, list[MarketStream]]:
        """`sources` for someone who asks for a fetch, and must be told if there is none."""
        if not (sources := self.sources(stream)):
            subject = "No stream has a" if stream is None else f"The stream {stream!r} has no"
            raise InputError(
                f"{subject} feed. Give it one with `ecogrid stream edit NAME --feed energinet`."
            )
        return sources

    def fetch_source(
        self,
        source: Source,
        streams: Sequence[MarketStream],
        start: datetime | None = None,
        end: datetime | None = None,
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
            timeout=settings.timeout_seconds,
            clock=self._context.clock,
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


@dataclass(slots=True)
class _Attempts:
    streams: set[int]
    next: datetime
    last: datetime
    misses: int = 0
    error: str | None = None
    remarks: tuple[str, ...] = ()
    """The warnings about the last reply."""


class FeedSchedule:
    """Decides when `serve` fetches. It runs on a thread of its own, so no slot waits for it."""

    def __init__(self, context: Context, feeds: Feeds) -> None:
        self._clock, self._feeds = context.clock, feeds
        self._attempts: dict[Source, _Attempts] = {}
        self._quiet: dict[str, tuple[datetime, datetime]] = {}

    def step(self) -> dict[str, str]:
        """Fetch what is due, and return the problems that call for an alarm, by source."""
        sources, problems = self._feeds.sources(), {}
        self._attempts = {s: attempts for s, attempts in self._attempts.items() if s in sources}
        for source, streams in sources.items():
            now, keys = self._clock.now(), {stream.key for stream in streams}
            attempts = self._attempts.setdefault(source, _Attempts(keys, now, now))
            # A new stream has no prices yet; and a clock that stepped back must not mute the feed.
            if not keys <= attempts.streams or now < attempts.last:
                attempts.next, attempts.last = now, now
            attempts.streams = keys
            quiet_from, quiet_until = self._quiet.get(source.feed, (now, now))
            if now >= attempts.next and not quiet_from <= now < quiet_until:
                self._attempt(source, streams, attempts)
            if problem := self._problem(source, streams, attempts):
                problems[f"{source.feed}/{source.area}"] = problem
        return problems

    def _attempt(
        self, source: Source, streams: Sequence[MarketStream], attempts: _Attempts
    ) -> None:
        pause = _SPACING.get(source.feed, timedelta())
        try:
            fetched = self._feeds.fetch_source(source, streams)
            attempts.error = None
            if fetched.series.warnings != attempts.remarks:
                for warning in fetched.series.warnings:
                    _log.warning("%s, %s: %s", source.feed, source.area, warning)
            attempts.remarks = fetched.series.warnings
        except EcoGridError as error:
            attempts.error = str(error)
            if isinstance(error, FeedError) and error.retry_after:
                pause = max(pause, timedelta(seconds=error.retry_after))
        except Exception as fault:  # Left to the loop, it would ask the service every second.
            _log.exception("Fetching from %s failed.", source.feed)
            attempts.error = f"An unexpected {type(fault).__name__} is in the log."
        attempts.last = now = self._clock.now()
        self._quiet[source.feed] = now, now + pause
        due = results_due(now)
        needed = auction_day(now, 2 if now >= due else 1)
        if attempts.error is None and self._feeds.first_gap(streams, now, needed) is None:
            attempts.misses = 0
            attempts.next = min(now + REFRESH, due) if now < due else now + REFRESH
        else:
            backoff = min(FIRST_RETRY * 2 ** min(attempts.misses, 10), LAST_RETRY)
            attempts.misses += 1
            attempts.next = now + backoff * random.uniform(1, 1.2)

    def _problem(
        self, source: Source, streams: Sequence[MarketStream], attempts: _Attempts
    ) -> str | None:
        subject = f"The {source.feed} feed for {source.area}"
        if attempts.error is not None:
            return f"{subject} fails. {attempts.error}"
        now = self._clock.now()
        needed = auction_day(now, 2 if now >= results_due(now) + LATE_AFTER else 1)
        if attempts.misses and (gap := self._feeds.first_gap(streams, now, needed)):
            missing = "today's" if gap < auction_day(now, 1) else "tomorrow's"
            late = f"{subject} is late: {missing} prices are missing. It is being asked again."
            return " ".join([late, *attempts.remarks])
        return None
