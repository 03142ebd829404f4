"""Messages on their way from the links' threads to the thread that verifies them."""

import threading
from collections import deque
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Delivery:
    broker: str
    topic: str
    payload: bytes


class Inbox:
    """Never blocks a link. Under a flood it sheds the oldest messages of the flooded topic.

    Each message of a topic replaces the one before, so the newest is the one that matters.
    """

    def __init__(self, *, depth: int, size: int) -> None:
        """Each topic may queue `depth` messages and, unless it is one message, `size` bytes."""
        self._depth, self._size = depth, size
        self._topics: dict[tuple[str, str], deque[tuple[int, Delivery]]] = {}
        self._lock = threading.Lock()
        self.arrival = threading.Event()
        """Set by each message, and cleared by `take`. Set it to wake the reader for other ends."""
        self.received = 0
        """How many messages have ever been put. It also numbers them."""

    def put(self, delivery: Delivery) -> None:
        with self._lock:
            queue = self._topics.setdefault((delivery.broker, delivery.topic), deque())
            self.received += 1
            queue.append((self.received, delivery))
            while len(queue) > self._depth or (
                len(queue) > 1 and sum(len(held.payload) for _, held in queue) > self._size
            ):
                queue.popleft()
        self.arrival.set()

    def take(self) -> tuple[list[Delivery], int]:
        """All that is waiting, in order of arrival, and `received` as it then stood."""
        self.arrival.clear()
        with self._lock:
            topics, self._topics = self._topics, {}
            received = self.received
        numbered = sorted(entry for queue in topics.values() for entry in queue)
        return [delivery for _, delivery in numbered], received
