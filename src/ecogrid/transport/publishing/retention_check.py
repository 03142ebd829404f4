"""Finds out whether a broker would give a late subscriber what we sent it.

A message that comes back proves delivery, not retention: RabbitMQ's STOMP topics retain nothing,
and a NATS cluster that is electing a leader passes a message on without storing it.
"""

from collections.abc import Callable, Collection

from ecogrid.transport.publishing.delivery import Delivery, travel_seconds

ROUND_SECONDS = 5.0


class RetentionCheck:
    """Each round asks for the replay of one small message, and of all those not yet replayed.

    If nothing at all is replayed, everything is sent again. On a broker that cannot retain, that
    happens every round. No I/O; times are monotonic seconds.
    """

    def __init__(self, replay: Callable[[str], None]) -> None:
        self.retains = False
        self.has_retained = False
        """It stays true, which tells a broker that has stopped retaining from one that cannot."""
        self._replay = replay
        self._asked: dict[Delivery, float] = {}
        self._verdict_at: float | None = None
        self._next_round = 0.0

    def awaits(self, delivery: Delivery) -> bool:
        return delivery in self._asked

    def answered(self, delivery: Delivery) -> None:
        if self._asked.pop(delivery, None) is not None:
            delivery.replayed = self.has_retained = True
            self._verdict_at = None
            if not self.retains:
                self.retains, self._next_round = True, 0.0

    def withdraw(self, delivery: Delivery) -> None:
        """Forget the question, since an echo could now be mistaken for its answer."""
        self._asked.pop(delivery, None)
        if self.retains and not self._asked:
            self._verdict_at = None

    def missing(self, deliveries: Collection[Delivery], now: float) -> list[Delivery]:
        """Go on with the check, and return what must be sent again."""
        if self._verdict_at is not None and now > self._verdict_at:
            self.retains, self._verdict_at = False, None
            self._asked.clear()
            return [each for each in deliveries if each.held and each.may_repeat(now)]
        if overdue := [each for each, due in self._asked.items() if now > due]:
            for delivery in overdue:
                del self._asked[delivery]
        elif now >= self._next_round if self._verdict_at is None else not self._asked:
            self._ask([each for each in deliveries if each.is_settled], now)
        return overdue

    def _ask(self, settled: list[Delivery], now: float) -> None:
        if not settled:
            return
        sample = min(settled, key=lambda each: len(each.payload))
        if self._verdict_at is None:
            self._verdict_at = now + travel_seconds(sample.payload)
            self._next_round = now + ROUND_SECONDS
        for delivery in (sample, *(each for each in settled if self.retains and not each.replayed)):
            if delivery not in self._asked:
                self._asked[delivery] = now + travel_seconds(delivery.payload)
                self._replay(delivery.topic)
