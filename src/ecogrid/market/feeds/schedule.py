"""Decides when `serve` fetches. It runs on a thread of its own, so no feed holds up a slot."""

import logging
import random
import time
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

from ecogrid.errors import EcoGridError
from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.context import Context
from ecogrid.market.feeds.budget import Caller
from ecogrid.market.feeds.fetching import Feeds, Source
from ecogrid.market.feeds.grid import SERVICE
from ecogrid.market.prices import imbalances
from ecogrid.market.prices.auction import auction_day, results_due
from ecogrid.sources.feeds.services import NAMES

LATE_AFTER = timedelta(hours=1)
REFRESH = timedelta(hours=1)
"""Complete days are asked for again this often, because a source may correct them."""
FIRST_RETRY = timedelta(minutes=1)
LAST_RETRY = timedelta(minutes=15)
IMBALANCE_REFRESH = timedelta(minutes=1)
LAST_IMBALANCE_RETRY = timedelta(minutes=4)
CHARGES_REFRESH = timedelta(hours=6)
"""And every `REFRESH` while one is about to run out."""
_SPACING = {"energinet": timedelta(minutes=1)}
"""Between the day-ahead prices of two areas, which are in no hurry."""
_LONG_WAIT_SECONDS = 60
HOLD_SECONDS = 5
"""The longest that a real-time stream's messages wait for a first look at its imbalance."""
_LOOK_HOLDS = timedelta(minutes=4)
"""A longer pause between two steps is downtime, or a clock that was set."""

_log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Job:
    service: str
    subject: str
    next: datetime
    last: datetime
    last_retry: timedelta
    wants: frozenset[Hashable] = frozenset()
    """The streams, areas or charges that it serves."""
    misses: int = 0
    error: str | None = None
    remarks: tuple[str, ...] = ()
    """The warnings about the last reply."""


class FeedSchedule:
    def __init__(self, context: Context, feeds: Feeds) -> None:
        self._clock, self._settings, self._feeds = context.clock, context.settings.market, feeds
        self._caller = Caller(context, patient=False, tell=_log.debug)
        self._jobs: dict[Hashable, _Job] = {}
        self._last_day_ahead: dict[str, datetime] = {}
        self._looked: tuple[datetime, frozenset[str]] = self._clock.now(), frozenset()
        """When the imbalance prices of which areas and replays were last seen to."""
        self._held_since: dict[str, float] = {}

    def awaits(self, catalogue: Catalogue, stream: MarketStream) -> bool:
        """Whether to hold a stream's messages a moment, as its imbalance is about to be fetched.

        Else the first slot after downtime, or of a new stream, would be final at the base's price.
        Only the publisher's thread may ask.
        """
        (at, looked), now, held = self._looked, time.monotonic(), False
        for each, _ in imbalances.following(catalogue.lineage(stream)):
            source = imbalances.source_of(self._settings, catalogue, each)
            if source in looked and abs(self._clock.now() - at) < _LOOK_HOLDS:
                self._held_since.pop(source, None)
            else:
                held |= now < self._held_since.setdefault(source, now) + HOLD_SECONDS
        return held

    def step(self) -> dict[str, str]:
        """Fetch what is due, and return the problems that call for an alarm, by source."""
        grid = self._feeds.grid
        began, needs, sources = self._clock.now(), grid.needs(), self._feeds.sources()
        if needs.replays:
            grid.replay(needs.replays)
        kept = {*sources, "imbalance", "charges"}
        self._jobs = {key: job for key, job in self._jobs.items() if key in kept}
        # The imbalance goes first, since it loses its worth by the minute.
        problems = self._grid("imbalance", needs.areas, self._imbalances, LAST_IMBALANCE_RETRY)
        self._looked = began, needs.areas | needs.replays
        problems |= self._grid("charges", needs.charges, self._charges, LAST_RETRY)
        for source, streams in sources.items():
            keys = [stream.key for stream in streams]
            job, now = self._job(source, source.feed, source.area, keys), self._clock.now()
            last = self._last_day_ahead.get(source.feed)
            held = last is not None and last <= now < last + _SPACING.get(source.feed, timedelta())
            problem = self._run(job, partial(self._day_ahead, source, streams, job), held=held)
            if problem := problem or self._lateness(job, streams):
                problems[f"{source.feed}/{source.area}"] = problem
        return problems

    def _grid(
        self,
        key: str,
        wants: Collection[str],
        fetch: Callable[[Collection[str]], datetime],
        last_retry: timedelta,
    ) -> dict[str, str]:
        job = self._job(key, SERVICE, f"the {key}", wants, last_retry)
        problem = self._run(job, partial(fetch, wants)) if wants else None
        return {f"{SERVICE}/{key}": problem} if problem else {}

    def _job(
        self,
        key: Hashable,
        service: str,
        what: str,
        wants: Collection[Hashable],
        last_retry: timedelta = LAST_RETRY,
    ) -> _Job:
        now, subject = self._clock.now(), f"The {service} feed for {what}"
        job = self._jobs.setdefault(key, _Job(service, subject, now, now, last_retry))
        # A new stream has no prices yet; and a clock that stepped back must not mute the feed.
        if not job.wants.issuperset(wants) or now < job.last:
            job.next, job.last = now, now
        job.wants = frozenset(wants)
        return job

    def _run(
        self, job: _Job, fetch: Callable[[], datetime | None], *, held: bool = False
    ) -> str | None:
        """Fetch if due, and say what is wrong. `fetch` returns when next, or None to back off."""
        wait = 0.0
        if self._clock.now() >= job.next and not (held or (wait := self._caller.wait(job.service))):
            self._attempt(job, fetch)
        if job.error is not None:
            return f"{job.subject} fails. {job.error}"
        if wait > _LONG_WAIT_SECONDS:
            return f"{job.subject} waits, as {NAMES[job.service]} has asked."
        return None

    def _attempt(self, job: _Job, fetch: Callable[[], datetime | None]) -> None:
        following = None
        try:
            following, job.error = fetch(), None
        except EcoGridError as error:
            job.error = str(error)
        except Exception as fault:  # Left to the loop, it would ask the service every second.
            _log.exception("%s failed.", job.subject)
            job.error = f"An unexpected {type(fault).__name__} is in the log."
        job.last = now = self._clock.now()
        if following is not None:
            job.misses, job.next = 0, following
        else:
            backoff = min(FIRST_RETRY * 2 ** min(job.misses, 10), job.last_retry)
            job.misses, job.next = job.misses + 1, now + backoff * random.uniform(1, 1.2)

    def _imbalances(self, areas: Collection[str]) -> datetime:
        self._feeds.grid.fetch_imbalances(areas, self._caller)
        return self._clock.now() + IMBALANCE_REFRESH

    def _charges(self, names: Collection[str]) -> datetime:
        self._feeds.grid.fetch_charges(names, self._caller)
        soon = self._feeds.grid.charges_run_out(names)
        return self._clock.now() + (REFRESH if soon else CHARGES_REFRESH)

    def _day_ahead(
        self, source: Source, streams: Sequence[MarketStream], job: _Job
    ) -> datetime | None:
        try:
            warnings = self._feeds.fetch_source(
                source, streams, caller=self._caller
            ).series.warnings
        finally:
            self._last_day_ahead[source.feed] = now = self._clock.now()
        if warnings != job.remarks:
            for warning in warnings:
                _log.warning("%s, %s: %s", source.feed, source.area, warning)
        job.remarks, due = warnings, results_due(now)
        if self._feeds.first_gap(streams, now, auction_day(now, 2 if now >= due else 1)):
            return None
        return min(now + REFRESH, due) if now < due else now + REFRESH

    def _lateness(self, job: _Job, streams: Sequence[MarketStream]) -> str | None:
        now = self._clock.now()
        needed = auction_day(now, 2 if now >= results_due(now) + LATE_AFTER else 1)
        if job.misses and (gap := self._feeds.first_gap(streams, now, needed)):
            missing = "today's" if gap < auction_day(now, 1) else "tomorrow's"
            late = f"{job.subject} is late: {missing} prices are missing. It is being asked again."
            return " ".join([late, *job.remarks])
        return None
