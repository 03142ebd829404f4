"""Sees to it that every node of a cluster would give a late subscriber the latest messages.

A node may have missed a message during an election, which one repeat mends. A NATS node may also
have stopped learning of retained messages altogether (see `cluster_node`), and logs nothing. Its
subscribers still hear what is sent, so the repeats go on until it is restarted.
"""

import threading
import time
from collections.abc import Collection

from ecogrid.transport.access import Access
from ecogrid.transport.link import Link, LinkState
from ecogrid.transport.publishing.delivery import Delivery, travel_seconds
from ecogrid.transport.urls import Endpoint

# Time for a message to reach every node, so that its echo is not taken for a replay.
_SPREAD_SECONDS = 0.5
_REPEAT_SECONDS = 2.0
_ELECTION_SECONDS = 20.0


class NodeCheck:
    """Asks one node for each message once it is sent, and sends it through that node if need be.

    Everything here is guarded by the condition of `RetainedTopics`.
    """

    def __init__(self, node: Endpoint, access: Access, changed: threading.Condition) -> None:
        self._changed = changed
        self._connected = False
        self._current: dict[str, float] = {}  # topic: the `sent_at` that was found on the node
        self._asked: dict[str, tuple[Delivery, float, float]] = {}  # and `sent_at`, and deadline
        self._lacking: dict[Delivery, float] = {}  # the `sent_at` that was not found
        self._missing_since: dict[str, float] = {}
        self.link = Link([node], access, on_message=self._on_message, on_state=self._on_state)

    def review(self, deliveries: Collection[Delivery], now: float) -> None:
        for topic, (delivery, sent_at, deadline) in list(self._asked.items()):
            if delivery.sent_at != sent_at or not delivery.is_settled:
                self._withdraw(topic)
            elif now > deadline:
                self._conclude(topic, found=False)
        topics = {each.topic for each in deliveries}
        for by_topic in (self._current, self._missing_since):
            for topic in by_topic.keys() - topics:
                del by_topic[topic]
        for delivery in deliveries:
            if self._connected and self._needs_asking(delivery, now):
                deadline = now + travel_seconds(delivery.payload)
                self._asked[delivery.topic] = (delivery, delivery.sent_at, deadline)
                self.link.subscribe(delivery.topic)

    def is_behind(self, now: float) -> bool:
        return any(now - since > _ELECTION_SECONDS for since in self._missing_since.values())

    def next_to_send(self) -> Delivery | None:
        while self._lacking:
            delivery, sent_at = next(iter(self._lacking.items()))
            if delivery.is_settled and delivery.sent_at == sent_at:
                return delivery
            del self._lacking[delivery]
        return None

    def send(self, delivery: Delivery, now: float) -> None:
        self.link.publish(delivery.topic, delivery.payload)
        delivery.sent(now)  # So every node is asked again, this one too.

    def _needs_asking(self, delivery: Delivery, now: float) -> bool:
        pause = _REPEAT_SECONDS if delivery.topic in self._missing_since else _SPREAD_SECONDS
        return (
            self._current.get(delivery.topic) != delivery.sent_at
            and delivery.topic not in self._asked
            and delivery not in self._lacking
            and delivery.is_settled
            and delivery.may_repeat(now - pause)
        )

    def _withdraw(self, topic: str) -> None:
        del self._asked[topic]
        self.link.unsubscribe(topic)

    def _conclude(self, topic: str, *, found: bool) -> None:
        delivery, sent_at, _ = self._asked[topic]
        self._withdraw(topic)
        if delivery.sent_at != sent_at or not delivery.is_settled:
            return  # What was heard may be the echo of a newer message.
        if found:
            self._current[topic] = sent_at
            self._missing_since.pop(topic, None)
        else:
            self._missing_since.setdefault(topic, time.monotonic())
            self._lacking[delivery] = sent_at
            self._changed.notify_all()

    def _on_message(self, topic: str, payload: bytes) -> None:
        with self._changed:
            if asked := self._asked.get(topic):
                self._conclude(topic, found=payload == asked[0].payload)

    def _on_state(self, state: LinkState) -> None:
        with self._changed:
            self._connected = state.connected
            for topic in list(self._asked):
                self._withdraw(topic)
            self._current.clear()
            self._missing_since.clear()
            self._lacking.clear()
