"""Keeps one broker's retained topics equal to what was last put."""

import itertools
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from ecogrid.transport.access import Access
from ecogrid.transport.errors import BrokerError
from ecogrid.transport.link import HEARTBEAT_SECONDS
from ecogrid.transport.publishing.delivery import Delivery
from ecogrid.transport.publishing.node_check import NodeCheck
from ecogrid.transport.publishing.problems import find_problem
from ecogrid.transport.publishing.retention_check import RetentionCheck
from ecogrid.transport.publishing.send_queue import SendQueue
from ecogrid.transport.topics import check_topic
from ecogrid.transport.urls import parse_broker_url

log = logging.getLogger(__name__)

_LARGE_BYTES = 256 * 1024
_MOST_SIDE_QUEUES = 3
_WINDOW = 64
_UPLOAD_HEARTBEAT_SECONDS = 120  # A ping cannot overtake a large message on its way up.
_TICK_SECONDS = 0.25


@dataclass(frozen=True)
class PublishingState:
    """`problem` is fit for an alarm; `pending` counts topics that have yet to come back."""

    connected: bool
    problem: str | None
    pending: int


class RetainedTopics:
    """Sends each topic's latest message, reads it back, and sends it again when that is needed.

    Small messages share the main queue and leave in the order put. A topic that is large, or on
    which the broker hung up, moves to a side queue, where it holds up no other. It still leaves
    after what was put before it. Both callbacks run on its own thread; `may_send` is asked
    before every message, so it must be cheap.
    """

    def __init__(
        self,
        url: str,
        access: Access,
        *,
        may_send: Callable[[], bool] = lambda: True,
        on_delivered: Callable[[str, bytes], None] = lambda topic, payload: None,
        resend_seconds: float | None = None,
    ) -> None:
        self._urls, self._access = parse_broker_url(url).urls, access
        self._may_send = may_send
        self._on_delivered = on_delivered
        self._resend_seconds = resend_seconds
        self._changed = threading.Condition()
        self._orders = itertools.count(1)
        self._delivered: deque[tuple[str, bytes]] = deque()
        self._retention = RetentionCheck(lambda topic: self._queue_of(topic).link.replay(topic))
        self._connections_seen = 0
        self._closed = False
        with self._changed:
            self._main = self._open_queue(_WINDOW, HEARTBEAT_SECONDS)
            self._queues = [self._main]
            cluster = self._urls if len(self._urls) > 1 else ()
            self._nodes = [NodeCheck(node, access, self._changed) for node in cluster]
        self._thread = threading.Thread(
            target=self._run, name="ecogrid-retained-topics", daemon=True
        )
        self._thread.start()

    def put(self, topic: str, payload: bytes) -> None:
        """Make this the topic's message, in place of any that has not left yet. Never blocks."""
        check_topic(topic)
        with self._changed:
            if self._closed:
                return
            queue = self._queue_of(topic)
            delivery = queue.deliveries.get(topic) or Delivery(topic, payload)
            if len(payload) > _LARGE_BYTES:
                queue = self._set_aside(delivery) if queue is self._main else queue
            elif queue is not self._main and delivery.is_settled:
                # Only now can no older message on the side queue land on top of this one.
                queue.remove(delivery)
                queue = self._main
            delivery.replace(payload, next(self._orders))
            self._retention.withdraw(delivery)
            queue.add(delivery)
            queue.waiting.pop(topic, None)
            if delivery.retry_at is None:
                queue.enqueue(delivery)

    def drop(self, topic: str) -> None:
        """Clear the retained message, and forget the topic."""
        self.put(topic, b"")

    def state(self) -> PublishingState:
        with self._changed:
            problem = find_problem(self._queues, self._nodes, time.monotonic())
            return PublishingState(self._main.state.connected, problem, self._pending())

    def close(self, timeout: float = 2.0) -> None:
        """Give pending messages that long, then disconnect."""
        with self._changed:
            self._changed.wait_for(lambda: self._closed or not self._pending(), timeout)
            self._closed = True
            self._changed.notify_all()
        if threading.current_thread() is not self._thread:
            self._thread.join(1.0)
        for link in [each.link for each in self._queues] + [each.link for each in self._nodes]:
            link.close()

    def _open_queue(self, window: int, heartbeat_seconds: int) -> SendQueue:
        return SendQueue(
            self._urls,
            self._access,
            self._changed,
            window=window,
            heartbeat_seconds=heartbeat_seconds,
            on_message=self._on_message,
            on_hang_up=self._on_hang_up,
        )

    def _queue_of(self, topic: str) -> SendQueue:
        return next((queue for queue in self._queues if topic in queue.deliveries), self._main)

    def _deliveries(self) -> list[Delivery]:
        return [each for queue in self._queues for each in queue.deliveries.values()]

    def _set_aside(self, delivery: Delivery) -> SendQueue:
        if delivery.topic in self._main.deliveries:
            self._main.remove(delivery)
        sides = self._queues[1:]
        if len(sides) < _MOST_SIDE_QUEUES and all(queue.deliveries for queue in sides):
            self._queues.append(self._open_queue(1, _UPLOAD_HEARTBEAT_SECONDS))
        queue = min(self._queues[1:], key=lambda queue: len(queue.deliveries))
        queue.add(delivery)
        return queue

    def _on_message(self, queue: SendQueue, topic: str, payload: bytes) -> None:
        with self._changed:
            delivery = queue.deliveries.get(topic)
            if delivery is None or not delivery.payload:
                return
            if payload == delivery.payload:
                delivery.came_back()
                self._retention.answered(delivery)
                if not delivery.reported:
                    delivery.reported = True
                    self._delivered.append((topic, delivery.payload))
            elif delivery.held and not self._retention.awaits(delivery):
                # An old message that answers the retention check is no rival's: the check mends it.
                delivery.overwritten(time.monotonic())
            self._changed.notify_all()

    def _on_hang_up(self, queue: SendQueue, suspect: Delivery) -> None:
        if self._closed or suspect.topic not in queue.deliveries:
            return
        suspect.hung_up(time.monotonic())
        queue.waiting.pop(suspect.topic, None)
        if queue is self._main and suspect.is_rejected:
            self._set_aside(suspect)

    def _run(self) -> None:
        next_tick = 0.0
        while not self._closed:
            with self._changed:
                if (now := time.monotonic()) >= next_tick:
                    self._review(now)
                    next_tick = now + _TICK_SECONDS
                ready = self._next_to_send() is not None
                if not (ready or self._delivered or self._closed):
                    self._changed.wait(next_tick - now)
            if ready and not self._send_next():
                time.sleep(0.05)  # Nothing tells us when `may_send` turns true.
            self._report_delivered()

    def _next_to_send(self) -> tuple[SendQueue | NodeCheck, Delivery] | None:
        for queue in self._queues[1:]:
            delivery = queue.next_to_send()
            if delivery and not self._main.carries_anything_before(delivery):
                return queue, delivery
        routes: list[SendQueue | NodeCheck] = [self._main, *self._nodes]
        return next(((each, found) for each in routes if (found := each.next_to_send())), None)

    def _send_next(self) -> bool:
        try:
            if not self._may_send():
                return False
        except Exception:
            log.exception("Nothing is sent, because it is unknown whether that is allowed.")
            return False
        with self._changed, suppress(BrokerError):
            if not self._closed and (ready := self._next_to_send()):
                route, delivery = ready
                self._retention.withdraw(delivery)
                route.send(delivery, time.monotonic())
            return True
        return False

    def _report_delivered(self) -> None:
        while self._delivered:
            try:
                self._on_delivered(*self._delivered.popleft())
            except Exception:
                log.exception("The callback for a delivered message failed.")

    def _review(self, now: float) -> None:
        """Queue what was lost, is due for another try, or is not retained."""
        deliveries = self._deliveries()
        if self._connections_seen != self._main.connections:
            self._connections_seen = self._main.connections
            for delivery in deliveries:
                if delivery.is_rejected:  # The broker may have come back with a higher limit.
                    delivery.retry_at = now
        for queue in self._queues:
            if queue.state.connected:
                for delivery in queue.deliveries.values():
                    if delivery.topic not in queue.waiting and self._is_due(queue, delivery, now):
                        queue.enqueue(delivery)
        if self._main.state.connected:
            missing = self._retention.missing(deliveries, now)
            for delivery in sorted(missing, key=lambda each: each.order):
                self._queue_of(delivery.topic).enqueue(delivery)
        for node in self._nodes:
            node.review(deliveries if self._retention.has_retained else (), now)

    def _is_due(self, queue: SendQueue, delivery: Delivery, now: float) -> bool:
        if delivery in queue.unacknowledged:
            return False
        if delivery.is_overdue(now):
            delivery.lost(now)
        if delivery.retry_at is not None:
            return now >= delivery.retry_at
        period = self._resend_seconds
        return period is not None and delivery.held and now - delivery.sent_at >= period

    def _pending(self) -> int:
        return sum(not each.held for each in self._deliveries())
