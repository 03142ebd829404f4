"""A link that remembers what it heard, and ways to wait for a sender."""

import contextlib
import queue
import uuid

import paho.mqtt.client as mqtt

from ecogrid.transport.link import open_link
from ecogrid.transport.publishing.retained_topics import PublishingState
from support.environment import wait_until


def new_topic():
    """A topic of one test's own, on a broker that tests share."""
    return f"test.t{uuid.uuid4().hex[:12]}"


class Listening:
    def __init__(self, url, access, *topics):
        self.messages = []
        self.states = []
        self.link = open_link(
            url,
            access,
            on_message=lambda topic, payload: self.messages.append((topic, payload)),
            on_state=self.states.append,
        )
        for topic in topics:
            self.link.subscribe(topic)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.link.close()

    def heard(self, topic):
        return [payload for each, payload in self.messages if each == topic]

    def wait_for(self, topic, payload):
        wait_until(lambda: payload in self.heard(topic), f"{payload[:40]!r} on {topic}")

    def wait_connected(self):
        wait_until(lambda: self.states and self.states[-1].connected, "a connection")
        return self

    def wait_failed(self):
        """The latest state, once it is a failure."""
        return wait_until(
            lambda: next((each for each in self.states[-1:] if not each.connected), None),
            "the link to fail",
        )


@contextlib.contextmanager
def plain_client(market, topic):
    """A plain MQTT client. Unlike a link, it also hears the empty message that clears a topic."""
    heard, granted = [], queue.Queue()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, message: heard.append(message)
    client.on_subscribe = lambda _client, _data, _id, codes, _properties: granted.put(codes)
    client.connect("127.0.0.1", market.settings.broker.port)
    client.subscribe(topic, qos=1)
    client.loop_start()
    try:
        assert granted.get(timeout=60) == [1]
        yield client, heard
    finally:
        client.disconnect()
        client.loop_stop()


def wait_delivered(sender):
    """Wait until all that was put has come back."""
    wait_until(lambda: sender.state() == PublishingState(True, None, 0), "the sender to deliver")


def wait_problem(sender, words):
    wait_until(lambda: words in (sender.state().problem or ""), f"a problem that says {words!r}")
    return sender.state().problem
