"""Decides when `serve` fetches. It runs on a thread of its own, so no slot waits for it."""

import logging
import random
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

from ecogrid.errors import EcoGridError
from ecogrid.market.catalogue import MarketStream
from ecogrid.market.context import Context
from ecogrid.market.feeds.budget import Caller
from ecogrid.market.feeds.fetching import Feeds, Source
from ecogrid.market.feeds.grid import SERVICE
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
        self._clock, self._feeds = context.clock, feeds
        self._caller = Caller(context, patient=False, tell=_log.debug)
        self._jobs: dict[Hashable, _Job] = {}
        self._last_day_ahead: dict[str, datetime] = {}

    def step(self) -> dict[str, str]:
        """Fetch what is due, and return the problems that call for an alarm, by source."""
        grid, problems = self._feeds.grid, {}
        needs, sources = grid.needs(), self._feeds.sources()
        if needs.replays:
            grid.replay(needs.replays)
        kept = {*sources, "imbalance", "charges"}
        self._jobs = {key: job for key, job in self._jobs.items() if key in kept}
        # The imbalance goes first, since it loses its worth by the minute.
        for key, wants, fetch, last_retry in (
            ("imbalance", needs.areas, self._imbalances, LAST_IMBALANCE_RETRY),
            ("charges", needs.charges, self._charges, LAST_RETRY),
        ):
            job = self._job(key, SERVICE, f"the {key}", wants, last_retry)
            if wants and (problem := self._run(job, partial(fetch, wants))):
                problems[f"{SERVICE}/{key}"] = problem
        for source, streams in sources.items():
            keys = [stream.key for stream in streams]
            job, now = self._job(source, source.feed, source.area, keys), self._clock.now()
            last = self._last_day_ahead.get(source.feed)
            held = last is not None and last <= now < last + _SPACING.get(source.feed, timedelta())
            problem = self._run(job, partial(self._day_ahead, source, streams, job), held=held)
            if problem := problem or self._lateness(job, streams):
                problems[f"{source.feed}/{source.area}"] = problem
        return problems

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
