"""One connection of `RetainedTopics`, and the messages that wait for it."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from ecogrid.transport.access import Access
from ecogrid.transport.link import Link, LinkState
from ecogrid.transport.publishing.delivery import Delivery, travel_seconds
from ecogrid.transport.urls import Endpoint


class SendQueue:
    """At most `window` messages are with the link at once, so a slow broker builds no backlog.

    All of it is guarded by the condition of `RetainedTopics`, which is notified of each change.
    """

    def __init__(
        self,
        nodes: Sequence[Endpoint],
        access: Access,
        changed: threading.Condition,
        *,
        window: int,
        heartbeat_seconds: int,
        on_message: Callable[["SendQueue", str, bytes], None],
        on_hang_up: Callable[["SendQueue", Delivery], None],
    ) -> None:
        self.state = LinkState(False)
        self.connections = 0
        self._acknowledged_at = 0.0
        self.deliveries: dict[str, Delivery] = {}
        self.waiting: dict[str, Delivery] = {}
        self.unacknowledged: deque[Delivery] = deque()
        self._changed = changed
        self._window = window
        self._on_hang_up = on_hang_up
        self.link = Link(
            nodes,
            access,
            on_message=lambda topic, payload: on_message(self, topic, payload),
            on_state=self._on_state,
            on_acknowledged=self._on_acknowledged,
            heartbeat_seconds=heartbeat_seconds,
        )

    def add(self, delivery: Delivery) -> None:
        self.deliveries[delivery.topic] = delivery
        self.link.subscribe(delivery.topic)

    def remove(self, delivery: Delivery) -> None:
        del self.deliveries[delivery.topic]
        self.waiting.pop(delivery.topic, None)
        self.link.unsubscribe(delivery.topic)

    def enqueue(self, delivery: Delivery) -> None:
        self.waiting[delivery.topic] = delivery
        self._changed.notify_all()

    def next_to_send(self) -> Delivery | None:
        if self.state.connected and len(self.unacknowledged) < self._window:
            return next(iter(self.waiting.values()), None)
        return None

    def send(self, delivery: Delivery, now: float) -> None:
        self.link.publish(delivery.topic, delivery.payload)
        del self.waiting[delivery.topic]
        if not self.unacknowledged:
            self._acknowledged_at = now
        self.unacknowledged.append(delivery)
        delivery.sent(now)

    def is_stalled(self, now: float) -> bool:
        if not self.unacknowledged:
            return False
        return now - self._acknowledged_at > 2 * travel_seconds(self.unacknowledged[0].payload)

    def carries_anything_before(self, delivery: Delivery) -> bool:
        first = next(iter(self.waiting.values()), delivery)
        return self.state.connected and (
            first.order < delivery.order
            or any(each.order <= delivery.order for each in self.unacknowledged)
        )

    def _on_acknowledged(self, topic: str) -> None:
        with self._changed:
            self._acknowledged_at = time.monotonic()
            delivery = next((each for each in self.unacknowledged if each.topic == topic), None)
            if delivery is None:
                return
            self.unacknowledged.remove(delivery)
            cleared = not delivery.payload and self.deliveries.get(topic) is delivery
            if cleared and topic not in self.waiting and delivery not in self.unacknowledged:
                self.remove(delivery)
            self._changed.notify_all()

    def _on_state(self, state: LinkState) -> None:
        with self._changed:
            self.state = state
            if state.connected:
                self.connections += 1
                self._start_afresh()
            elif self.unacknowledged:
                suspect = max(self.unacknowledged, key=lambda each: len(each.payload))
                self.unacknowledged.clear()
                self._on_hang_up(self, suspect)
            self._changed.notify_all()

    def _start_afresh(self) -> None:
        """The broker may have restarted empty, or be another node, so it is sent everything."""
        self.waiting.clear()
        for delivery in sorted(self.deliveries.values(), key=lambda each: each.order):
            delivery.held = delivery.replayed = False
            delivery.awaited_since = None
            if not delivery.is_rejected:
                self.enqueue(delivery)
