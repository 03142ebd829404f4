"""The last refusal on each topic: reported once, and worth asking for again if the clock is set."""

import copy
import hashlib
from collections.abc import Callable

from ecogrid.client.events import Event, MessageRefused
from ecogrid.client.listening.inbox import Delivery
from ecogrid.clock import Clock
from ecogrid.wire.errors import (
    ExpiredError,
    PostdatedError,
    RollbackError,
    UntrustedSignerError,
    VerificationError,
)

Route = tuple[str, str]
"""A broker's name and a topic."""

_BY_THE_CLOCK = (ExpiredError, PostdatedError, RollbackError, UntrustedSignerError)


class Refusals:
    """Any thread may call any method."""

    def __init__(self, clock: Clock, on_event: Callable[[Event], None]) -> None:
        self._clock, self._on_event = clock, on_event
        self._last: dict[Route, tuple[bytes, VerificationError]] = {}
        self._asked: set[Route] = set()

    def refuse(self, delivery: Delivery, error: VerificationError) -> None:
        # Its traceback would keep the message alive for as long as the event.
        error = copy.copy(error)
        route, digest = (delivery.broker, delivery.topic), hashlib.sha256(delivery.payload).digest()
        before, self._last[route] = self._last.get(route), (digest, error)
        if not (route in self._asked and before and before[0] == digest):
            self._on_event(MessageRefused(self._clock.now(), delivery.topic, error))

    def accept(self, delivery: Delivery) -> None:
        self._last.pop((delivery.broker, delivery.topic), None)
        self._asked.discard((delivery.broker, delivery.topic))

    def asking_again(self, route: Route) -> None:
        """A repeat that we asked for is no news if it is refused again."""
        self._asked.add(route)

    def on(self, route: Route) -> VerificationError | None:
        """Why the last message there was refused, if it was."""
        last = self._last.get(route)
        return last[1] if last else None

    def by_the_clock(self) -> list[Route]:
        """Where the verdict might be another at another time."""
        refused = self._last.copy().items()
        return [route for route, (_, error) in refused if isinstance(error, _BY_THE_CLOCK)]
