"""One link for each broker that is needed, and events when one is lost or restored."""

import threading
from collections.abc import Callable

from ecogrid.client.events import Event, LinkLost, LinkRestored
from ecogrid.client.listening.brokers import Broker
from ecogrid.client.listening.inbox import Delivery
from ecogrid.clock import Clock
from ecogrid.transport.link import Link, LinkState, open_link


class Links:
    """One thread at a time changes the subscriptions. No method but `close` blocks."""

    def __init__(
        self,
        clock: Clock,
        *,
        on_message: Callable[[Delivery], None],
        on_event: Callable[[Event], None],
    ) -> None:
        self._clock = clock
        self._on_message = on_message
        self._on_event = on_event
        self._links: dict[str, Link] = {}
        self._topics: dict[str, set[str]] = {}
        self._states: dict[str, LinkState] = {}

    def state(self, broker: str) -> LinkState | None:
        """None while the first attempt is under way."""
        return self._states.get(broker)

    def subscribe(self, broker: Broker, topic: str) -> None:
        """Hear what the topic retains, even if it was heard before, and all that follows."""
        name = broker.name
        if name not in self._links:
            self._states.pop(name, None)
            self._links[name] = open_link(
                broker.url,
                broker.access,
                on_message=lambda on, payload: self._on_message(Delivery(name, on, payload)),
                on_state=lambda state: self._note(name, state),
            )
            self._topics[name] = set()
        if topic in self._topics[name]:
            self._links[name].replay(topic)
        else:
            self._links[name].subscribe(topic)
            self._topics[name].add(topic)

    def replay(self, broker: str, topic: str) -> None:
        """Ask again for what the topic retains, if it is still subscribed to."""
        if topic in self._topics.get(broker, ()):
            self._links[broker].replay(topic)

    def unsubscribe(self, broker: str, topic: str) -> None:
        self._links[broker].unsubscribe(topic)
        self._topics[broker].discard(topic)
        if not self._topics[broker]:
            del self._topics[broker]
            self._states.pop(broker, None)
            _close_aside(self._links.pop(broker))

    def close(self) -> None:
        for closing in [_close_aside(link) for link in self._links.values()]:
            closing.join()

    def _note(self, broker: str, state: LinkState) -> None:
        before = self._states.get(broker, LinkState(True))
        self._states[broker] = state
        if state.connected and not before.connected:
            self._on_event(LinkRestored(self._clock.now(), broker))
        elif not state.connected and (before.connected or state.refused > before.refused):
            self._on_event(LinkLost(self._clock.now(), broker, state.reason or "It is down."))


def _close_aside(link: Link) -> threading.Thread:
    """Closing waits for a link that is dialling, and one broker must not delay another."""
    closing = threading.Thread(target=link.close, name="ecogrid-link-close", daemon=True)
    closing.start()
    return closing
