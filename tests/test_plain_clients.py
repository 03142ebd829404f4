"""A served market, as a client that knows only MQTT sees it."""

import json

import pytest

from ecogrid import Verifier
from ecogrid.wire.price_messages import read_prices
from support.environment import wait_until
from support.listening import plain_client
from support.markets import Serve, create_market, run, trust_of

pytestmark = pytest.mark.slow

TOPICS = {
    "ecogrideu/membership/full",
    "ecogrideu/membership/changes",
    "ecogrideu/membership/current",
    *(f"ecogrideu/spot/{k}{end}" for k in ("rtm", "hourly", "daily") for end in ("", "/json")),
}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with create_market(tmp_path_factory.mktemp("market")) as market:
        market.streams.add("spot", flat="812.5")
        market.assign(77777, "spot")
        with Serve(market.directory.root):
            with plain_client(market, "ecogrideu/#") as (_, first):
                wait_until(lambda: {message.topic for message in first} == TOPICS, "every topic")
            yield market


def retained(market):
    with plain_client(market, "ecogrideu/#") as (_, heard):
        wait_until(lambda: {m.topic for m in heard if m.retain} == TOPICS, "what is retained")
    return {message.topic: message.payload for message in heard if message.retain}


def test_a_late_client_receives_the_retained_prices_and_announcements(served):
    messages, verifier = retained(served), Verifier(trust_of(served))
    for update in ("full", "changes"):
        verifier.apply(messages[f"ecogrideu/membership/{update}"])
    topic = verifier.resolve(77777).rtm_topic.replace(".", "/")
    assert (
        read_prices(messages[topic], trust_of(served), served.clock.now()).prices[0].value == 812.5
    )
    assert json.loads(messages[f"{topic}/json"])["prices"][0]["price"] == 0.8125


def test_an_anonymous_publish_reaches_nobody(served):
    with (
        plain_client(served, "ecogrideu/#") as (_, heard),
        plain_client(served, "ecogrideu/none") as (stranger, _),
    ):
        for topic in ("ecogrideu/spot/rtm", "ecogrideu/membership/changes"):
            stranger.publish(topic, b"forged", qos=1, retain=True).wait_for_publish(60)
        # What the market sends afterwards arrives, so the forgeries would have.
        assert run("--dir", served.directory.root, "assign", 88888, "--to", "spot").code == 0
        wait_until(lambda: any(b'"88888"' in m.payload for m in heard), "the next announcement")
    assert b"forged" not in [*(m.payload for m in heard), *retained(served).values()]
