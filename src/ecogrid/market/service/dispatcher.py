"""Hands messages to their brokers, each through an outlet of its own, and collects receipts."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import partial

from ecogrid.errors import EcoGridError
from ecogrid.market.context import Context
from ecogrid.market.outbox import Outgoing, Receipt
from ecogrid.market.own_broker import publisher_login
from ecogrid.market.settings import BrokerLogin
from ecogrid.transport.access import Access
from ecogrid.transport.outlet import Outlet, OutletState

_UNRECORDED_RECEIPTS = 100_000


def read_logins(context: Context) -> dict[str, tuple[BrokerLogin, Access]]:
    """Every secret at once, by announced URL, so that a missing one stops the start, not a slot."""
    logins = (*context.settings.brokers, publisher_login(context))
    return {login.url: (login, login.access()) for login in logins}


class Dispatcher:
    def __init__(self, context: Context, may_send: Callable[[], bool]) -> None:
        self._clock = context.clock
        self._may_send = may_send
        self._logins = read_logins(context)
        self._own_url = context.settings.broker.url
        self._lock = threading.Lock()
        self._closed = False
        self._outlets: dict[str, Outlet] = {}
        self._unusable: dict[str, str] = {}
        self._topics: dict[str, dict[str, Outgoing]] = {}
        self.receipts: deque[tuple[Receipt, datetime]] = deque(maxlen=_UNRECORDED_RECEIPTS)
        """What has come back, and when, for the caller to take."""
        self._outlets[self._own_url] = self._open(self._own_url)

    def send(self, messages: Iterable[Outgoing]) -> None:
        """It waits for no broker."""
        for message in messages:
            with self._lock:
                topics = self._topics.setdefault(message.broker_url, {})
                if message.payload is None:
                    topics.pop(message.topic, None)
                else:
                    topics[message.topic] = message
                outlet = self._outlet(message.broker_url)
                if outlet is not None and message.payload is None:
                    outlet.drop(message.topic)
                elif outlet is not None and message.payload is not None:
                    outlet.put(message.topic, message.payload)

    def states(self) -> dict[str, OutletState]:
        """By announced URL."""
        with self._lock:
            outlets, unusable = dict(self._outlets), dict(self._unusable)
        states = {url: outlet.state() for url, outlet in outlets.items()}
        return states | {url: OutletState(False, problem, 0) for url, problem in unusable.items()}

    def close_unused(self) -> None:
        """Let go of the brokers that no stream is on any more."""
        with self._lock:
            unused = [url for url, topics in self._topics.items() if not topics]
            closing = []
            for url in unused:
                if url != self._own_url:
                    del self._topics[url]
                    self._unusable.pop(url, None)
                    closing += [self._outlets.pop(url)] if url in self._outlets else []
        _close_all(closing)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            closing, self._outlets = [*self._outlets.values()], {}
        _close_all(closing)

    def _outlet(self, url: str) -> Outlet | None:
        if url not in self._outlets and not self._closed:
            try:
                self._outlets[url] = self._open(url)
                self._unusable.pop(url, None)
            except EcoGridError as error:
                self._unusable[url] = str(error)
        return self._outlets.get(url)

    def _open(self, url: str) -> Outlet:
        anonymous = BrokerLogin(url=url)
        login, access = self._logins.get(url, (anonymous, anonymous.access()))
        return Outlet(
            login.dial or url,
            access,
            may_send=self._may_send,
            on_delivered=partial(self._delivered, url),
            resend_seconds=login.resend_seconds,
        )

    def _delivered(self, url: str, topic: str, payload: bytes) -> None:
        message = self._topics.get(url, {}).get(topic)
        if message is not None and message.receipt is not None and message.payload == payload:
            self.receipts.append((message.receipt, self._clock.now()))


def _close_all(outlets: list[Outlet]) -> None:
    """Together, so that each broker that is down does not add its own wait."""
    if outlets:
        with ThreadPoolExecutor(len(outlets)) as pool:
            for closed in [pool.submit(outlet.close) for outlet in outlets]:
                closed.result()
