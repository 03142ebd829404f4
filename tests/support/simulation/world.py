"""True time, clocks that may be wrong about it, and a broker that may lose messages."""

from collections import defaultdict
from datetime import timedelta

from ecogrid.transport.link import LinkState
from support.markets import NOON


class Violation(AssertionError):
    """A promise was broken. `kind` says which."""

    def __init__(self, kind, what):
        super().__init__(f"{kind}: {what}")
        self.kind = kind


class World:
    def __init__(self):
        self.time = NOON
        self.retained = {}
        self.links = []
        self.dropped = ()
        """Words of the topics on which the broker takes nothing."""
        self._unsent = {}
        self._glances = 0

    def monotonic(self):
        """A little later at each glance, so that no wait for a moment to pass can last."""
        self._glances += 1
        return (self.time - NOON).total_seconds() + self._glances * 1e-6

    def publish(self, messages):
        """As the market does, it tries each topic's latest again. Returns those that were taken."""
        self._unsent.update((message.topic, message) for message in messages)
        taken = [m for topic, m in self._unsent.items() if not concerns(self.dropped, topic)]
        for message in taken:
            del self._unsent[message.topic]
            self.retained[message.topic] = message.payload
            for link in self.links:
                link.replay(message.topic)
        return taken

    def forget_unsent(self):
        self._unsent.clear()


class WrongClock:
    def __init__(self, world):
        self._world, self.error = world, timedelta()

    def now(self):
        return self._world.time + self.error


class Line:
    """Stands in for one subscriber's `Link`. What is withheld or lost is never sent unasked."""

    def __init__(self, world):
        self._world = world
        self._topics = set()
        self.withheld = ()
        self.up = True
        self.carried = defaultdict(list)

    def open(self, _url, _access, *, on_message, on_state):
        self._on_message, self._on_state, self._topics = on_message, on_state, set()
        self._world.links.append(self)
        on_state(LinkState(self.up))
        return self

    def subscribe(self, topic):
        self._topics.add(topic)
        self.replay(topic)

    def unsubscribe(self, topic):
        self._topics.discard(topic)

    def replay(self, topic):
        if not concerns(self.withheld, topic):
            self.deliver(topic, self._world.retained.get(topic))

    def deliver(self, topic, payload):
        if payload and self.up and topic in self._topics:
            self.carried[topic].append(payload)
            self._on_message(topic, payload)

    def connect(self, up):
        was_up, self.up = self.up, up
        if self in self._world.links and up != was_up:
            self._on_state(LinkState(up))
            for topic in sorted(self._topics):
                self.replay(topic)

    def close(self):
        self._world.links.remove(self)


def concerns(words, topic):
    return topic.rpartition(".")[2] in words
