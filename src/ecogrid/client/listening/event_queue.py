"""Events on their way to the program, in bounded memory."""

import threading
from collections import deque
from collections.abc import Callable

from ecogrid.client.events import Event, EventsDropped
from ecogrid.clock import Clock

_MAX_NAMED = 25_000_000
"""How many households the unread events may name together: 100 MB."""


def _named(event: Event) -> int:
    return len(getattr(event, "households", ()))


class EventQueue:
    """Keeps the newest `capacity` events, and tells the reader how many it lost before them."""

    def __init__(self, capacity: int, clock: Clock) -> None:
        self.capacity = capacity
        self.wake: Callable[[], None] = lambda: None
        self._clock = clock
        self._events: deque[Event] = deque()
        self._dropped = self._named = 0
        self._closed = False
        self._changed = threading.Condition()

    def put(self, event: Event) -> None:
        with self._changed:
            if not self._closed:
                self._named += _named(event)
                while self._events and (
                    len(self._events) == self.capacity or self._named > _MAX_NAMED
                ):
                    self._take()
                    self._dropped += 1
                self._events.append(event)
                self._changed.notify()
                if len(self._events) == 1:
                    self.wake()

    def skip(self, count: int) -> None:
        """Count events that were never made, because they would not have fitted."""
        with self._changed:
            self._dropped += count

    def get(self, timeout: float | None) -> Event | None:
        """The next event; None after `timeout` seconds, or once closed and empty."""
        with self._changed:
            self._changed.wait_for(lambda: self._events or self._closed, timeout)
            if self._dropped:
                count, self._dropped = self._dropped, 0
                return EventsDropped(self._clock.now(), count)
            return self._take() if self._events else None

    def _take(self) -> Event:
        self._named -= _named(self._events[0])
        return self._events.popleft()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
