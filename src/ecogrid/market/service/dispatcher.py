"""Hands messages to their brokers, and collects receipts."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import partial

from ecogrid.errors import EcoGridError
from ecogrid.market.context import Context
from ecogrid.market.issuing.outbox import Outgoing, Receipt
from ecogrid.market.service.own_broker import publisher_login
from ecogrid.market.settings import BrokerLogin
from ecogrid.transport.access import Access
from ecogrid.transport.publishing.retained_topics import PublishingState, RetainedTopics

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
        self._brokers: dict[str, RetainedTopics] = {}
        self._unusable: dict[str, str] = {}
        self._topics: dict[str, dict[str, Outgoing]] = {}
        self.receipts: deque[tuple[Receipt, datetime]] = deque(maxlen=_UNRECORDED_RECEIPTS)
        """What has come back, and when, for the caller to take."""
        self._brokers[self._own_url] = self._open(self._own_url)

    def send(self, messages: Iterable[Outgoing]) -> None:
        """It waits for no broker."""
        for message in messages:
            with self._lock:
                topics = self._topics.setdefault(message.broker_url, {})
                if message.payload is None:
                    topics.pop(message.topic, None)
                else:
                    topics[message.topic] = message
                broker = self._broker(message.broker_url)
                if broker is not None and message.payload is None:
                    broker.drop(message.topic)
                elif broker is not None and message.payload is not None:
                    broker.put(message.topic, message.payload)

    def states(self) -> dict[str, PublishingState]:
        """By announced URL."""
        with self._lock:
            brokers, unusable = dict(self._brokers), dict(self._unusable)
        states = {url: broker.state() for url, broker in brokers.items()}
        return states | {
            url: PublishingState(False, problem, 0) for url, problem in unusable.items()
        }

    def close_unused(self) -> None:
        """Let go of the brokers that no stream is on any more."""
        with self._lock:
            unused = [url for url, topics in self._topics.items() if not topics]
            closing = []
            for url in unused:
                if url != self._own_url:
                    del self._topics[url]
                    self._unusable.pop(url, None)
                    closing += [self._brokers.pop(url)] if url in self._brokers else []
        _close_all(closing)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            closing, self._brokers = [*self._brokers.values()], {}
        _close_all(closing)

    def _broker(self, url: str) -> RetainedTopics | None:
        if url not in self._brokers and not self._closed:
            try:
                self._brokers[url] = self._open(url)
                self._unusable.pop(url, None)
            except EcoGridError as error:
                self._unusable[url] = str(error)
        return self._brokers.get(url)

    def _open(self, url: str) -> RetainedTopics:
        anonymous = BrokerLogin(url=url)
        login, access = self._logins.get(url, (anonymous, anonymous.access()))
        return RetainedTopics(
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


def _close_all(brokers: list[RetainedTopics]) -> None:
    """Together, so that each broker that is down does not add its own wait."""
    if brokers:
        with ThreadPoolExecutor(len(brokers)) as pool:
            for closed in [pool.submit(broker.close) for broker in brokers]:
                closed.result()
