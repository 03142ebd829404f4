"""Each party's own topics on the embedded broker, as a plain MQTT client meets them."""

import queue
from contextlib import contextmanager

import paho.mqtt.client as mqtt
import pytest

from ecogrid.market.service import Service
from support.environment import wait_until
from support.markets import create_market
from support.web import login

pytestmark = pytest.mark.slow
OWN, OTHER = "ecogrideu~party.a.news", "ecogrideu~party.a~b.news"
FILTERS = ("#", "+/#", "+/+/+", "ecogrideu~party/#", "ecogrideu~party/+/news")
FILTERS += ("ecogrideu~party/a/#", "ecogrideu~party/a~b/news", "ecogrideu/#")


@contextmanager
def subscribed(market, credential, filters, qos):
    """The messages that it hears, and whether each filter was granted."""
    heard, answers = set(), queue.Queue()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.username_pw_set(*credential)
    client.on_message = lambda _client, _data, message: heard.add(message.payload)
    client.on_subscribe = lambda _client, _data, _id, codes, _more: answers.put(codes[0])
    client.connect("127.0.0.1", market.settings.broker.port)
    client.loop_start()
    try:
        for each in filters:
            client.subscribe(each, qos)
        yield heard, [not answers.get(timeout=60).is_failure for _ in filters]
    finally:
        client.disconnect()
        client.loop_stop()


@pytest.mark.parametrize("qos", [0, 1])
def test_a_party_hears_its_own_topics_and_no_others_even_by_wildcard(tmp_path, qos):
    with create_market(tmp_path / "market") as market:
        home, other = login(market, "a", household=1), login(market, "a.b", household=2)
        optimizer = login(market, "heatco")
        with Service(market) as service:
            wait_until(service.ready)

            def send(round_):
                for topic, who in ((OWN, "own"), (OTHER, "other"), ("ecogrideu.end", "end")):
                    service.retain(topic, f"{who} {round_}".encode())

            send(1)
            with subscribed(market, other, ["ecogrideu~party/a~b/#"], qos) as (theirs, _):
                wait_until(lambda: b"other 1" in theirs)
            with (
                subscribed(market, home, FILTERS, qos) as (at_home, _),
                subscribed(market, optimizer, FILTERS, qos) as (at_optimizer, _),
            ):
                send(2)
                wait_until(lambda: {b"own 1", b"own 2", b"end 2"} <= at_home)
                wait_until(lambda: b"end 2" in at_optimizer)
            assert not at_home & {b"other 1", b"other 2"}
            assert not at_optimizer & {b"own 1", b"own 2", b"other 1", b"other 2"}


def test_a_household_reads_a_price_topic_that_is_later_put_outside_the_prefix(tmp_path):
    with create_market(tmp_path / "market") as market:
        home = login(market, "a", household=1)
        with Service(market) as service:
            wait_until(service.ready)
            market.streams.add("spot", flat=1, rtm_topic="pilot.rtm")

            def granted():
                with subscribed(market, home, ["pilot/rtm", "pilot/rtm/json"], 1) as (_, answers):
                    return all(answers)

            wait_until(granted)
