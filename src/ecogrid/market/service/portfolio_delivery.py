"""The leader's jobs for portfolios. They have their own link, so no price waits behind them."""

import threading
from collections.abc import Callable

from ecogrid.market.alarms import Alarms
from ecogrid.market.errors import StoreError
from ecogrid.market.issuing import portfolio_archive
from ecogrid.market.issuing.outbox import Outbox, Outgoing
from ecogrid.market.issuing.portfolio_announcer import PortfolioAnnouncer
from ecogrid.market.market import Market
from ecogrid.market.service.dispatcher import Dispatcher
from ecogrid.market.service.loops import Loop
from ecogrid.market.service.metrics import Metrics

_BACKLOG = 64
"""The messages that may be on their way before the next `full`s wait. A move queues behind them."""
_BACKLOG_SECONDS = 0.02
_GIVING_WAY_SECONDS = 5


class PortfolioDelivery:
    def __init__(
        self,
        market: Market,
        outbox: Outbox,
        alarms: Alarms,
        metrics: Metrics,
        may_send: Callable[[], bool],
        publisher: Loop,
    ) -> None:
        """No `full` is begun while `publisher` is at work."""
        self._context, self._alarms, self._metrics = market.context, alarms, metrics
        self._announcer = PortfolioAnnouncer(market.context, market.keys, outbox)
        self._may_send, self._publisher = may_send, publisher
        self._dispatcher: Dispatcher | None = None
        self._handing_over = threading.Lock()
        self._unsent: list[Outgoing] = []
        self._closed = False
        self.begun = False
        """Whether every portfolio has been issued in this term."""
        self.loops = [
            Loop("announcer of portfolios' changes", 0.1, self._announce_changes, alarms),
            Loop("announcer of portfolios' fulls", 0.5, self._announce_fulls, alarms),
        ]

    def close(self) -> None:
        self._closed = True
        if self._dispatcher is not None:
            self._dispatcher.close()

    def keep_books(self) -> None:
        problems = self._announcer.problems()
        if self._dispatcher is not None:
            for state in self._dispatcher.states().values():
                # A broker that is down has its alarm already.
                if state.problem and state.connected:
                    problems["(broker)"] = state.problem
        self._alarms.report("portfolio", problems)
        self.record_receipts()

    def record_receipts(self) -> None:
        if self._dispatcher is None:
            return
        receipts = self._dispatcher.receipts
        if taken := [receipts.popleft() for _ in range(len(receipts))]:
            try:
                with self._context.store.write() as db:
                    portfolio_archive.record_deliveries(db, taken)
            except StoreError:
                receipts.extendleft(reversed(taken))
                raise
            lags = self._metrics.publish_lag.labels("portfolio")
            for receipt, at in taken:
                lags.observe(max(0, (at - receipt.due).total_seconds()))

    def _announce_changes(self) -> float | None:
        busy = self._announcer.issue_changes()
        self._hand_over()
        return 0 if busy else None

    def _announce_fulls(self) -> float | None:
        if 0 < self._publisher.busy_seconds() < _GIVING_WAY_SECONDS or self._is_backed_up():
            return _BACKLOG_SECONDS
        if not self._announcer.issue_fulls():
            self.begun = True
            return None
        self._hand_over()
        return 0

    def _is_backed_up(self) -> bool:
        """A broker that is down, or refuses messages, is not waited for: HTTP serves them too."""
        states = self._dispatcher.states().values() if self._dispatcher else ()
        return any(s.pending > _BACKLOG and s.connected and not s.problem for s in states)

    def _hand_over(self) -> None:
        with self._handing_over:
            self._unsent += self._announcer.unsent()
            if self._unsent and not self._closed:
                # A market with no portfolio opens no second link.
                self._dispatcher = self._dispatcher or Dispatcher(self._context, self._may_send)
                self._dispatcher.send(self._unsent)
                self._unsent = []
