"""Asks an MQTT broker again for retained messages that it may have failed to replay.

nats-server grants a subscription even when it could not load the retained message, as during an
election in a cluster. It also loads before it subscribes, so a message published between the two
is missed. Subscribing again mends both, and what it repeats is kept from the caller.
"""

from dataclasses import dataclass

_FIRST_PAUSE = 1.0
_LONGEST_PAUSE = 30.0
_MOST_BYTES_ASKED_TWICE = 1 << 20


@dataclass
class _Subscription:
    pause: float | None = _FIRST_PAUSE  # None once there is no need to ask again
    replayed: int | None = None  # the hash of the retained message
    live: bool = False


class ReplayRequests:
    """No I/O; times are monotonic seconds."""

    def __init__(self) -> None:
        self._subscriptions: dict[str, _Subscription] = {}
        self._due: dict[str, float] = {}

    def subscribing(self, topic: str, *, later: bool = False) -> bool:
        """A caller who subscribes a second time is minding the topic, and wants the repeat.

        With `later`, that is left to `take_due`. Returns whether to ask the broker now.
        """
        minded = topic in self._subscriptions
        self._subscriptions[topic] = _Subscription(None if minded else _FIRST_PAUSE)
        self._due.pop(topic, None)
        if minded and later:
            self._due[topic] = 0.0
        return topic not in self._due

    def forget(self, topic: str) -> None:
        self._subscriptions.pop(topic, None)
        self._due.pop(topic, None)

    def answered(self, topic: str, now: float) -> None:
        """The broker has answered a subscription, one way or the other."""
        if (subscription := self._subscriptions.get(topic)) and subscription.pause:
            self._due[topic] = now + subscription.pause
            subscription.pause = min(2 * subscription.pause, _LONGEST_PAUSE)

    def is_news(self, topic: str, payload: bytes, retained: bool) -> bool:
        subscription = self._subscriptions.get(topic)
        if subscription is None or (retained and subscription.live):
            return False
        subscription.pause = None
        if not retained or len(payload) > _MOST_BYTES_ASKED_TWICE:
            self._due.pop(topic, None)
        if not retained:
            subscription.live = True
            return True
        previous, subscription.replayed = subscription.replayed, hash(payload)
        return previous != subscription.replayed

    def take_due(self, now: float) -> list[str]:
        topics = [topic for topic, due in self._due.items() if due <= now]
        for topic in topics:
            del self._due[topic]
        return topics
