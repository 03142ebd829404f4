"""The running market. It leads while it holds the lock, and on PostgreSQL stands by until then."""

import logging
import os
import time
from collections.abc import Callable
from datetime import datetime
from typing import Self

from sqlalchemy import select

from ecogrid.errors import EcoGridError
from ecogrid.market.alarms import Alarms
from ecogrid.market.errors import AlreadyServingError
from ecogrid.market.issuing.outbox import Outgoing
from ecogrid.market.leader_lock import RENEW_SECONDS, leader_lock
from ecogrid.market.local_problems import certificate_expiries, local_problems
from ecogrid.market.market import Market
from ecogrid.market.service.dispatcher import read_logins
from ecogrid.market.service.leader import Leader
from ecogrid.market.service.loops import Job, Loop
from ecogrid.market.service.metrics import Metrics, set_all
from ecogrid.market.status import SlipWatch
from ecogrid.market.store import tables

_STOP_SECONDS = 5
_ABSTAIN_SECONDS = 3

_log = logging.getLogger(__name__)


class Service:
    """Publishes in background threads between `start` and `stop`, or inside a `with` block."""

    def __init__(self, market: Market) -> None:
        self.market = market
        self._home = market.directory.root.stat()
        self.alarms = Alarms(market.clock, self._homeless)
        self.warnings = Alarms(market.clock, label="warning")
        self.metrics = Metrics()
        self.metrics.active.set_function(lambda: self.active)
        self.metrics.alarms.set_function(lambda: len(self.alarms.current()))
        self._lock = leader_lock(market.context)
        self._holding = self._resigning = self._stopping = False
        self._abstain_until = 0.0
        self._served_tls_expiry: datetime | None = None
        self._leader: Leader | None = None
        slips = SlipWatch(market.context, self.alarms, self.warnings)
        # The lock has a thread of its own, since beginning or ending a term can take seconds.
        self._loops = [
            Loop("leader's lock", RENEW_SECONDS, self._keep_lock, self.alarms),
            Loop("takeover", 0.1, self._take_over, self.alarms),
            Loop("check of the files", 5, self._check_files, self.alarms),
            Loop("check of the directory", 0.25, self._check_directory, self.alarms),
            Loop("check for slips", 2, slips.step, self.alarms),
        ]
        self._checks: list[Callable[[], object]] = []
        self._locks_won = self._leader_of = 0

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def active(self) -> bool:
        """Whether this process is the one that publishes."""
        return self._leader is not None and self._lock.certain()

    def ready(self) -> bool:
        leader = self._leader
        return leader is not None and self._lock.certain() and leader.ready()

    def stuck(self) -> list[str]:
        leader = self._leader
        return [] if leader is None else leader.stuck()

    def add_job(self, name: str, every: float, job: Job) -> None:
        """Before `start`: run a gateway's job every so many seconds, on standby too.

        When it raises, that is an alarm until it next succeeds.
        """
        self._loops.append(Loop(name, every, job, self.alarms))

    def add_check(self, check: Callable[[], object]) -> None:
        """Before `start`: what it raises stops the start, before anything has been published."""
        self._checks.append(check)

    def retain(self, topic: str, payload: bytes | None) -> bool:
        """Keep a gateway's message on the market's broker until this term as leader ends.

        No payload clears the topic. On standby nothing is sent, and the result is false.
        """
        if (leader := self._leader) is not None:
            leader.dispatcher.send([Outgoing(self.market.settings.broker.url, topic, payload)])
        return leader is not None

    def start(self) -> None:
        store = self.market.context.store
        store.write_as_service()
        # What a standby lacks must stop it now, and not when it is needed.
        self.market.keys.signer()
        read_logins(self.market.context)
        self._served_tls_expiry = certificate_expiries(self.market.keys).get("TLS")
        self._keep_lock()
        if not self._holding and store.on_sqlite:
            with store.read() as db:
                leader = db.scalar(select(tables.market.c.leader)) or "another process"
            raise AlreadyServingError(
                f"This market is already being served, by {leader}. Stop that one first."
            )
        if not self._holding:
            _log.info("Standing by: another process is publishing.")
            if self.market.settings.broker.embedded:
                _log.warning(
                    "Subscribers cannot follow a takeover to another machine's embedded broker. "
                    "Give the market an external one."
                )
        self._loops[0].start()
        try:
            for check in self._checks:
                check()
            self._follow_lock()
        except BaseException:
            self.stop()
            raise
        for loop in self._loops[1:]:
            loop.start()

    def stop(self) -> None:
        self._stopping = True
        keeper, *others = self._loops
        deadline = time.monotonic() + _STOP_SECONDS
        for loop in others:
            loop.stop()
        for loop in others:
            loop.join(deadline)
        self._step_down()
        keeper.stop()
        keeper.join(time.monotonic() + _STOP_SECONDS)
        self._lock.release()

    def _keep_lock(self) -> None:
        if self._resigning:
            self._lock.release()
            self._abstain_until = time.monotonic() + _ABSTAIN_SECONDS
            self._holding = False
            self._resigning = False
        elif self._holding:
            self._holding = self._lock.renew()
        elif self._leader is None and time.monotonic() >= self._abstain_until:
            if self._lock.acquire():
                self._locks_won += 1
                self._holding = True
            else:
                self.alarms.report("takeover", {})

    def _take_over(self) -> None:
        try:
            self._follow_lock()
        except EcoGridError as error:
            self.alarms.report("takeover", {"failed": f"This process cannot take over. {error}"})
            self._resigning = True  # Another may do better.

    def _follow_lock(self) -> None:
        if (leader := self._leader) is not None:
            if leader.fenced() or not (self._holding and self._leader_of == self._locks_won):
                _log.warning("Standing by: this process has lost the leader's lock.")
                self._resigning = self._holding
                self._step_down()
        elif not self._resigning and self._holding:
            won = self._leader_of = self._locks_won
            self._leader = Leader(
                self.market,
                self.alarms,
                self.metrics,
                may_send=lambda: self._locks_won == won and self._lock.certain(),
            )
            self.alarms.report("takeover", {})
            _log.info("Publishing on %s.", self.market.settings.broker.url)
            if self._stopping:  # `stop` gave up waiting for this.
                self._step_down()
        unsure = self._leader is not None and not self._lock.certain()
        silent = "PostgreSQL does not confirm the leader's lock, so nothing is sent. Check on it."
        self.alarms.report("lock", {"unconfirmed": silent} if unsure else {})

    def _homeless(self) -> bool:
        try:
            return not os.path.samestat(self.market.directory.root.stat(), self._home)
        except FileNotFoundError:
            return True

    def _check_directory(self) -> None:
        root, problems = self.market.directory.root, {}
        if self._homeless():
            problems["moved"] = (
                f"The market's directory {root} has been moved, deleted or replaced under "
                "`ecogrid serve`, which cannot publish without it. Move it back, or stop `serve` "
                "and start it in the new place."
            )
        self.alarms.report("directory", problems)

    def _check_files(self) -> None:
        context, keys = self.market.context, self.market.keys
        now, expiries = context.clock.now(), certificate_expiries(keys)
        if self._served_tls_expiry is not None:  # A renewed file counts only after a restart.
            expiries["TLS"] = min(expiries["TLS"], self._served_tls_expiry)
        lives = {purpose: (expiry - now).total_seconds() for purpose, expiry in expiries.items()}
        set_all(self.metrics.certificate_life, lives)
        for group, problems in local_problems(context, keys, expiries).items():
            self.alarms.report(group, problems)

    def _step_down(self) -> None:
        if (leader := self._leader) is not None:
            try:
                leader.end()
            finally:
                self._leader = None
