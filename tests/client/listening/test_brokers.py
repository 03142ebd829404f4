import threading
from dataclasses import replace

import pytest

from ecogrid import Access, LinkLost, LinkRestored, PriceChanged, StreamSwitched
from ecogrid.client.listening.brokers import Brokers
from ecogrid.transport.nats.embedded import Login
from support.brokers import PARTY, login_for
from support.environment import free_port, wait_until
from support.signing import NOW, SLOT, series
from support.subscribing import Stage, await_event, events_until, of_kind

HOME = "failover:(mqtts://one.example,mqtts://localhost:9883)"
LOGIN = Access("me", "secret", "ca.pem", "me.pem", "me.key")


def link_threads():
    return {thread for thread in threading.enumerate() if thread.name == "ecogrid-link"}


@pytest.mark.parametrize(
    "announced",
    [
        "mqtts://one.example:8883",
        "mqtt+ssl://ONE.example.",
        "mqtts://127.0.0.1:9883",
        "mqtt://one.example:8883",
        "failover:(mqtts://stranger.example,mqtts://one.example)?randomize=true",
    ],
)
def test_another_spelling_of_the_first_broker_is_dialled_as_the_caller_wrote_it(announced):
    broker = Brokers(HOME, LOGIN, {}, {}).find(announced)
    assert (broker.url, broker.access) == (HOME, LOGIN)


@pytest.mark.parametrize("announced", ["mqtts://stranger.example", "mqtt://one.example:1883"])
def test_another_broker_gets_neither_password_nor_client_certificate(announced):
    broker = Brokers(HOME, LOGIN, {}, {}).find(announced)
    assert (broker.url, broker.access) == (announced, Access(ca_file="ca.pem"))


@pytest.mark.parametrize("announced", ["tcp://old.example:61616?jms.x=1", "wmq://pilot"])
def test_a_mapped_url_is_dialled_with_the_login_of_its_target(announced):
    target, login = "stomp://new.example", Access("other", "other-secret")
    url_map = {"tcp://old.example": target, "wmq://pilot": target}
    broker = Brokers(HOME, LOGIN, {target: login}, url_map).find(announced)
    assert (broker.url, broker.access) == (target, login)


def test_a_household_is_followed_to_another_broker_whose_link_closes_afterwards(
    stage, other_broker
):
    a, b = stage.priced("a", 1, 1), stage.priced("b", 2, broker=other_broker)
    stage.announce([(77777, b, NOW, NOW + SLOT), (77777, a, NOW + SLOT, None)])
    before = link_threads()
    market = stage.subscribe()
    assert market.price(77777).value == 2
    assert len(link_threads() - before) == 2
    stage.clock.advance(SLOT)
    await_event(market, StreamSwitched)
    wait_until(lambda: len(link_threads() - before) == 1, "the needless link to close")


def test_the_login_of_the_first_broker_is_not_shown_to_the_second(stage, other_broker):
    # There the same name has another password, so showing ours would get us refused.
    other_broker.embedded.set_logins([login_for(replace(PARTY, password="another"))])
    stage.announce([(77777, stage.priced("b", 2, broker=other_broker), NOW, None)])
    market = stage.subscribe(username=PARTY.username, password=PARTY.password)
    assert market.price(77777).value == 2

    market = stage.subscribe(logins={other_broker.url: PARTY})
    assert "login" in await_event(market, LinkLost, broker=other_broker.url).reason


def test_an_announced_url_can_be_mapped_to_one_that_works(stage):
    announced = f"tcp://127.0.0.1:{free_port()}"
    stage.announce([(77777, stage.priced("a", 1, url=announced), NOW, None)])
    assert stage.subscribe(url_map={announced: stage.broker.url}).price(77777).value == 1


def test_a_broker_that_is_down_is_reported_and_delays_no_other(stage):
    down = stage.stream("down", f"mqtt://127.0.0.1:{free_port()}")
    stage.announce([(1, down, NOW, None), (2, stage.priced("up", 2), NOW, None)])
    market = stage.subscribe([1, 2], grace=3600)
    assert (market.price(1), market.price(2).value) == (None, 2)
    assert "cannot be reached" in await_event(market, LinkLost, broker=down.broker_url).reason


@pytest.mark.parametrize(
    ("fault", "reason"),
    [({"broker_url": "wmq://pilot"}, "starts with mqtt://"), ({"rtm_topic": "#"}, "be a topic")],
)
def test_a_stream_that_cannot_be_dialled_is_reported_and_harms_no_other(stage, fault, reason):
    odd = replace(stage.stream("odd"), **fault)
    stage.announce([(1, odd, NOW, None), (2, stage.priced("plain", 2), NOW, None)])
    market = stage.subscribe([1, 2])
    assert (market.resolve(1), market.price(1), market.price(2).value) == (odd, None, 2)
    assert reason in await_event(market, LinkLost, broker="stream odd").reason


def test_answers_last_through_an_outage_and_catch_up_after_it(other_broker):
    with Stage(other_broker) as stage:
        a = stage.priced("a", 1)
        stage.announce([(77777, a, NOW, None)])
        market = stage.subscribe()
        other_broker.stop()
        await_event(market, LinkLost, broker=other_broker.url)
        assert market.price(77777).value == 1

        stage.forget(other_broker)
        other_broker.start()
        stage.prices(a, "rtm", series(NOW, [2]))
        seen = events_until(market, PriceChanged, price=series(NOW, [2])[0])
        assert of_kind(seen, LinkRestored) == [LinkRestored(NOW, other_broker.url)]
        assert of_kind(seen, LinkLost) == []


def test_a_login_that_is_removed_is_reported_as_refused(other_broker):
    with Stage(other_broker) as stage:
        stage.announce([(77777, stage.priced("a", 1), NOW, None)])
        market = stage.subscribe(username=PARTY.username, password=PARTY.password)
        other_broker.embedded.set_logins([Login("other", login_for(PARTY).password_hash)])
        reasons = (await_event(market, LinkLost).reason for _ in range(2))
        assert any("login" in reason for reason in reasons)
