"""The leader's jobs for portfolios. They have their own link, so no price waits behind them."""

import threading
import time
from collections.abc import Callable, Sequence
from functools import partial

from ecogrid.market.alarms import Alarms
from ecogrid.market.errors import StoreError
from ecogrid.market.issuing import portfolio_archive
from ecogrid.market.issuing.outbox import Outbox, Outgoing
from ecogrid.market.issuing.portfolio_announcer import PortfolioAnnouncer
from ecogrid.market.market import Market
from ecogrid.market.service.dispatcher import Dispatcher
from ecogrid.market.service.loops import Loop
from ecogrid.market.service.metrics import Metrics

_BACKLOG = 32
"""The messages that may be on their way before the next `full`s wait. A move queues behind them."""
_BACKLOG_SECONDS = 0.02
_GIVING_WAY_SECONDS = 5
"""The longest wait for another job, which may have hung."""
_LOOK_SECONDS = 0.003


class PortfolioDelivery:
    def __init__(
        self,
        market: Market,
        outbox: Outbox,
        alarms: Alarms,
        metrics: Metrics,
        may_send: Callable[[], bool],
        publisher: Loop,
        announcers: Sequence[Loop],
    ) -> None:
        """Its work pauses for the `publisher`, and its `full`s for the market's `announcers` too.

        They share the interpreter and the store's lock, and those have a slot to keep.
        """
        self._context, self._alarms, self._metrics = market.context, alarms, metrics
        self._announcer = PortfolioAnnouncer(market.context, market.keys, outbox)
        self._may_send, self._publisher = may_send, publisher
        self._dispatcher: Dispatcher | None = None
        self._handing_over = threading.Lock()
        self._unsent: list[Outgoing] = []
        self._closed = False
        self.begun = False
        """Whether every portfolio has been issued in this term."""
        changes = Loop("announcer of portfolios' changes", 0.1, self._announce_changes, alarms)
        fulls = Loop("announcer of portfolios' fulls", 0.5, self._announce_fulls, alarms)
        self.loops = [changes, fulls]
        self._ahead_of_fulls = [publisher, *announcers, changes]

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
        if not busy:
            return None
        self._give_way([self._publisher])
        return 0

    def _announce_fulls(self) -> float | None:
        if self._is_backed_up():
            return _BACKLOG_SECONDS
        if not self._announcer.issue_fulls(partial(self._give_way, self._ahead_of_fulls)):
            self.begun = True
            return None
        self._hand_over()
        return 0

    def _give_way(self, loops: Sequence[Loop]) -> None:
        deadline = time.monotonic() + _GIVING_WAY_SECONDS
        while time.monotonic() < deadline and any(
            0 < loop.busy_seconds() < _GIVING_WAY_SECONDS for loop in loops
        ):
            time.sleep(_LOOK_SECONDS)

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
