"""One budget of calls for each service, which all feeds and processes of a market share."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

from sqlalchemy import Connection, delete, insert, select

from ecogrid.market.context import Context
from ecogrid.market.store import tables
from ecogrid.sources.feeds.client import FeedError, Get, Reply, get
from ecogrid.sources.feeds.services import CALLS_IN_WINDOW, NAMES, SCARCE_DATASETS, WINDOW_SECONDS

PATIENCE_SECONDS = 360
"""The longest wait that a command sits out."""
_UNSTATED_WAITS = (WINDOW_SECONDS, 61, 301)
"""After each refusal in a row that does not say how long to wait."""

_log = logging.getLogger(__name__)

Tell = Callable[[str], object]


@dataclass(frozen=True, slots=True)
class _Spent:
    """In seconds from now."""

    calls: list[float]
    quiet: float

    def wait(self, service: str) -> float:
        allowed = CALLS_IN_WINDOW[service]
        paced = self.calls[-allowed] + WINDOW_SECONDS if len(self.calls) >= allowed else 0
        return max(self.quiet, paced, 0)


class Caller:
    """Makes requests within the budget. One that is not `patient` only waits between pages."""

    def __init__(self, context: Context, *, patient: bool = True, tell: Tell = _log.info) -> None:
        self._context, self._tell = context, tell
        self._patience = PATIENCE_SECONDS if patient else WINDOW_SECONDS
        self._retries = len(_UNSTATED_WAITS) if patient else 0
        self._scarce: dict[tuple[str, str], tuple[datetime, Reply]] = {}

    def of(self, service: str) -> Get:
        return partial(self._call, service)

    def wait(self, service: str) -> float:
        """The seconds until the service may be called."""
        with self._context.store.read() as db:
            return _read(db, service, self._context.clock.now()).wait(service)

    def _call(self, service: str, url: str, query: Mapping[str, str]) -> Reply:
        """A scarce dataset's reply is kept for as long as it cannot be asked for again."""
        if (dataset := url.rpartition("/")[2]) not in SCARCE_DATASETS:
            return self._insist(service, url, query, None)
        now, key = self._context.clock.now(), (url, repr(query))
        life = timedelta(seconds=SCARCE_DATASETS[dataset])
        self._scarce = {k: v for k, v in self._scarce.items() if v[0] <= now < v[0] + life}
        if key in self._scarce:
            return self._scarce[key][1]
        # The further pages of one answer do not wait for the dataset.
        reply = self._insist(service, url, query, dataset if query["offset"] == "0" else None)
        if reply.status == 200:
            self._scarce[key] = self._context.clock.now(), reply
            self._keep_quiet(dataset, SCARCE_DATASETS[dataset])
        return reply

    def _insist(
        self, service: str, url: str, query: Mapping[str, str], scarce: str | None
    ) -> Reply:
        """A `scarce` dataset has a budget of its own, so that its limit holds up no other feed."""
        timeout, refusals = self._context.settings.feeds.timeout_seconds, 0
        while True:
            self._book(service, scarce)
            reply = get(url, query, timeout, self._context.clock)
            budget, wait = service, reply.retry_after
            if reply.status == 429 and wait is None and scarce:
                budget, wait = scarce, SCARCE_DATASETS[scarce]
            elif reply.status == 429 and wait is None:
                wait = _UNSTATED_WAITS[min(refusals, len(_UNSTATED_WAITS) - 1)]
            if reply.status == 200 or wait is None:
                return reply
            self._keep_quiet(budget, wait)
            if refusals == self._retries or wait > self._patience:
                return reply
            refusals += 1

    def _keep_quiet(self, budget: str, seconds: float) -> None:
        with self._context.store.write() as db:
            now = self._context.clock.now()
            spent = _read(db, budget, now)
            _write(db, budget, now, _Spent(spent.calls, max(spent.quiet, seconds)))

    def _book(self, service: str, scarce: str | None) -> None:
        clock, slept_until = self._context.clock, None
        while True:
            with self._context.store.write() as db:
                # A simulated clock stands still while this sleeps.
                now = max(clock.now(), slept_until or clock.now())
                spent = _read(db, service, now)
                wait = max(spent.wait(service), _read(db, scarce, now).quiet if scarce else 0)
                if not wait:
                    _write(db, service, now, _Spent([*spent.calls, 0], 0))
                    return
            self._sleep(service, wait)
            slept_until = now + timedelta(seconds=wait, milliseconds=1)

    def _sleep(self, service: str, seconds: float) -> None:
        if seconds > self._patience:
            raise FeedError(f"is not to be asked yet. Try again in {seconds:.0f} s.", seconds)
        self._tell(f"Waiting {math.ceil(seconds)} s, as the limits of {NAMES[service]} ask.")
        time.sleep(seconds)


def _read(db: Connection, budget: str, now: datetime) -> _Spent:
    """`budget` is a service, or a scarce dataset."""
    stored = tables.feed_budgets.c
    row = db.execute(select(tables.feed_budgets).where(stored.service == budget)).first()
    if row is None:
        return _Spent([], 0)
    # What was noted before the clock went back counts only until it is that far from now.
    passed = abs((now - row.noted).total_seconds())
    calls = [call - passed for call in row.calls if call - passed > -WINDOW_SECONDS]
    return _Spent(calls, row.quiet - passed)


def _write(db: Connection, budget: str, now: datetime, spent: _Spent) -> None:
    db.execute(delete(tables.feed_budgets).where(tables.feed_budgets.c.service == budget))
    row = {"service": budget, "noted": now, "calls": spent.calls, "quiet": math.ceil(spent.quiet)}
    db.execute(insert(tables.feed_budgets).values(row))
