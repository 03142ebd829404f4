"""What `serve` runs while it leads: the broker, the publisher, the announcer and chores."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta

from sqlalchemy import select, update

from ecogrid.market import archive
from ecogrid.market.alarms import Alarm, Alarms, store_alarms
from ecogrid.market.errors import FencedError, StoreError
from ecogrid.market.feeds import FeedSchedule
from ecogrid.market.issuing.announcer import Announcer
from ecogrid.market.issuing.confirmer import Confirmer
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.market.issuing.publisher import Publisher
from ecogrid.market.issuing.retention import prune
from ecogrid.market.leader_lock import begin_epoch
from ecogrid.market.market import Market
from ecogrid.market.service import own_broker
from ecogrid.market.service.clock_watch import ClockWatch
from ecogrid.market.service.dispatcher import Dispatcher
from ecogrid.market.service.loops import Loop
from ecogrid.market.service.metrics import Metrics, set_all
from ecogrid.market.service.portfolio_delivery import PortfolioDelivery
from ecogrid.market.status import HEARTBEAT_SECONDS, known_prices
from ecogrid.market.store import tables
from ecogrid.transport.nats.embedded import EmbeddedBroker

_WATCH_SECONDS = 0.02
_STOP_SECONDS = 3
_STUCK_SECONDS = 300
_COUNTERS = select(tables.market.c.last_change, tables.market.c.last_sequence)

_log = logging.getLogger(__name__)


class Leader:
    def __init__(
        self, market: Market, alarms: Alarms, metrics: Metrics, may_send: Callable[[], bool]
    ) -> None:
        """Start publishing. The caller holds the leader's lock."""
        self._market, self._context = market, market.context
        self._all_alarms, self._metrics = alarms, metrics
        self._alarms = alarms = Alarms(market.clock)
        self._loops: list[Loop] = []
        market.keys.signer()  # A missing key stops the start, rather than raising an alarm.
        self._roll = market.parties.roll()
        self._shared_topics = own_broker.shared_topics(market.context)
        with self._context.store.read() as db:
            last = archive.last(db)
        retention = timedelta(days=market.settings.store.retention_days)
        self._clock_watch = ClockWatch(market.clock, last.issued if last else None, retention)
        self._broker: EmbeddedBroker | None = None

        def in_office() -> bool:
            return may_send() and not self.fenced()

        try:
            if market.settings.broker.embedded:
                self._broker = own_broker.embedded_broker(self._context, self._roll)
                self._broker.start()
            self._outbox = Outbox(self._context, begin_epoch(self._context))
            self.dispatcher = Dispatcher(self._context, in_office)
        except BaseException:
            if self._broker is not None:
                self._broker.stop()
            raise
        self._publisher = Publisher(self._context, market.keys, self._outbox)
        self._announcer = Announcer(self._context, market.keys, self._outbox)
        self._confirmer = Confirmer(self._context, market.keys, self._announcer)
        publishing = Loop("publisher", 0.2, self._publish, alarms)
        announcers = [
            Loop("announcer of changes", 1, self._announce_changes, alarms),
            Loop("announcer of fulls", 0.5, self._announce_full, alarms),
        ]
        self._portfolios = PortfolioDelivery(
            market, self._outbox, alarms, metrics, in_office, publishing, announcers
        )
        self._feeds = FeedSchedule(self._context, market.feeds)
        self._handing_over = threading.Lock()
        self._counters: tuple[int, int] | None = None
        self._unpriced: set[tuple[str, datetime]] = set()
        self._stored_alarms: tuple[list[Alarm], float] = [], time.monotonic()

        self._announcing = [*announcers, *self._portfolios.loops]
        self._sending = [publishing, *self._announcing]
        self._loops = [
            *self._sending,
            Loop("store watch", _WATCH_SECONDS, self._watch, alarms),
            Loop("broker watch", 0.25, self._watch_brokers, alarms),
            Loop("login watch", 0.25, self._watch_logins, alarms),
            Loop("bookkeeping", 0.25, self._keep_books, alarms),
            Loop("survey", 15, self._survey, alarms),
            Loop("pruning", 60, self._prune, alarms),
            Loop("feed schedule", 1, self._fetch, alarms),
        ]
        self._all_alarms.of_term = alarms
        for loop in self._loops:
            loop.start()

    def ready(self) -> bool:
        """Whether everything due has been issued, and the market's own broker is linked."""
        own = self.dispatcher.states().get(self._market.settings.broker.url)
        issued = self._portfolios.begun and all(loop.succeeding for loop in self._sending)
        issued = issued and not self._publisher.holding
        return issued and own is not None and own.connected

    def fenced(self) -> bool:
        """Whether the store has turned this term away, because a later one has begun."""
        return any(loop.fenced for loop in self._loops)

    def stuck(self) -> list[str]:
        """The sending jobs that have hung. Only a restart mends that."""
        return [loop.name for loop in self._sending if loop.busy_seconds() > _STUCK_SECONDS]

    def end(self) -> None:
        for loop in self._loops:
            loop.stop()
        deadline = time.monotonic() + _STOP_SECONDS
        for loop in self._loops[:-1]:  # A feed may hang until its time-out, and holds no lock.
            loop.join(deadline)
        self.dispatcher.close()
        self._portfolios.close()
        if self._broker is not None:
            self._broker.stop()
        self._all_alarms.of_term = None
        self._metrics.end_term()
        # On a thread, so that a store that is locked or gone does not hold up the stop.
        last_entry = threading.Thread(target=self._close_books, daemon=True)
        last_entry.start()
        last_entry.join(_STOP_SECONDS)

    def _watch(self) -> None:
        """Notice what other processes commit, and when the clock is set."""
        if self._clock_watch.has_stepped():
            for loop in self._loops:
                loop.wake()
        self._alarms.report("clock", self._clock_watch.problems(self._market.settings.market.when))
        with self._context.store.read() as db:
            change, sequence = db.execute(_COUNTERS).one()
        if (change, sequence) != self._counters:
            # A new message alone is no news to the publisher, and portfolios make thousands.
            changed = self._counters is None or change != self._counters[0]
            self._counters = change, sequence
            for loop in self._sending if changed else self._announcing:
                loop.wake()

    def _publish(self) -> float:
        due = self._publisher.next_due()
        self._hand_over_announcements()  # A slot's confirmation goes before its prices.
        self.dispatcher.send(self._publisher.step(held=self._feeds.awaits))
        unpriced = self._publisher.unpriced()
        slots = {(name, slot) for name, starts in unpriced.items() for slot in starts}
        for name, _ in slots - self._unpriced:
            self._metrics.unpriced_slots.labels(name).inc()
        self._unpriced = slots
        mend, when = "Import or set prices for it.", self._context.settings.market.when
        self._alarms.report(
            "price",
            {
                name: f"The stream {name!r} has no price for {when(starts[0])}. {mend}"
                for name, starts in unpriced.items()
            },
        )
        return (due - self._context.clock.now()).total_seconds()

    def _announce_changes(self) -> None:
        if self._announcer.changes_due():
            self._announcer.issue_changes()
        self._hand_over_announcements()

    def _announce_full(self) -> None:
        """On a thread of its own, so that moves are announced while a large `full` is drafted."""
        if self._announcer.full_due():
            self._hand_over_announcements()  # The new one's time to arrive counts from this.
            self._announcer.issue_full()
            self._hand_over_announcements()

    def _hand_over_announcements(self) -> None:
        with self._handing_over:
            self.dispatcher.send(self._confirmer.step())

    def _watch_brokers(self) -> None:
        states = self.dispatcher.states()
        problems = {url: state.problem for url, state in states.items() if state.problem}
        if self._broker is not None and self._broker.problem:
            problems["embedded"] = self._broker.problem
        self._alarms.report("broker", problems)
        set_all(self._metrics.broker_up, {url: s.connected for url, s in states.items()})
        set_all(self._metrics.unconfirmed, {url: s.pending for url, s in states.items()})

    def _watch_logins(self) -> None:
        if self._broker is None:
            return
        # A problem may be that the last logins did not take, as on a full disk.
        roll, shared = self._market.parties.roll(), own_broker.shared_topics(self._context)
        if roll is not self._roll or shared != self._shared_topics or self._broker.problem:
            self._broker.set_logins(own_broker.broker_logins(self._context, roll))
            self._roll, self._shared_topics = roll, shared

    def _keep_books(self) -> None:
        self._record_receipts()
        self._portfolios.keep_books()
        alarms, (stored, stored_at) = self._all_alarms.current(), self._stored_alarms
        if alarms != stored or time.monotonic() - stored_at > HEARTBEAT_SECONDS:
            with self._outbox.fenced() as db:
                store_alarms(db, alarms)
                db.execute(update(tables.market).values(heartbeat=self._context.clock.now()))
            self._stored_alarms = alarms, time.monotonic()

    def _close_books(self) -> None:
        try:
            self._record_receipts()
            self._portfolios.record_receipts()
            with suppress(FencedError), self._outbox.fenced() as db:
                db.execute(update(tables.market).values(heartbeat=self._context.clock.now()))
        except StoreError as error:
            _log.warning("The last deliveries were not recorded. %s", error)

    def _record_receipts(self) -> None:
        receipts = self.dispatcher.receipts
        if taken := [receipts.popleft() for _ in range(len(receipts))]:
            try:
                self._outbox.record_deliveries(taken)
            except StoreError:
                receipts.extendleft(reversed(taken))
                raise
            for receipt, at in taken:
                lag = max(0, (at - receipt.due).total_seconds())
                self._metrics.publish_lag.labels(receipt.kind).observe(lag)

    def _survey(self) -> None:
        now = self._context.clock.now()
        with self._context.store.read() as db:
            known = known_prices(db, self._context, now)
        horizons = {name: ((end or now) - now).total_seconds() for _, name, _, end in known}
        set_all(self._metrics.price_horizon, horizons)
        for name in horizons:
            self._metrics.unpriced_slots.labels(name)  # From zero, so that the first one shows.
        self.dispatcher.close_unused()

    def _prune(self) -> float | None:
        return 5 if prune(self._context, self._outbox) else None

    def _fetch(self) -> None:
        self._alarms.report("feed", self._feeds.step())
