"""The bridge on a real Mosquitto, as any subscriber there hears it."""

import json
from datetime import UTC

import pytest

from ecogrid.errors import InputError
from ecogrid.gateways.energy_price.upstreams import Subscribed
from ecogrid.gateways.home.bridge import Bridge
from ecogrid.gateways.home.broker import HomeBroker
from ecogrid.gateways.home.sensor import EXPIRY_SECONDS, Sensor
from ecogrid.model.signals import Rule
from ecogrid.transport.access import Access
from ecogrid.transport.errors import RefusedError
from support.brokers import Embedded
from support.environment import wait_until
from support.homes import HOME, READER, FixedUpstream, HomeMosquitto
from support.markets import HOUR, NOON, run, series
from support.tls import TlsFiles
from support.trouble import SLOT, Scene, await_behind

pytestmark = pytest.mark.slow

SENSOR = Sensor("1", "ecogrid 1")


@pytest.fixture
def broker(tmp_path):
    with HomeMosquitto(tmp_path / "broker") as broker:
        yield broker


def bridge(url, clock, access=HOME, upstream=None):
    upstream = upstream or FixedUpstream(series(NOON, HOUR, 100, 200))
    return Bridge(HomeBroker(url, access), SENSOR, upstream, Rule(), UTC, clock=clock)


def last(heard, name):
    return next((m for m in reversed(heard) if m.topic == SENSOR.topic(name)), None)


def hears(heard, **payloads):
    def agrees():
        return all((m := last(heard, k)) and m.payload.decode() == v for k, v in payloads.items())

    wait_until(agrees, repr(payloads))


def test_the_price_follows_the_clock_and_goes_when_it_runs_out_or_the_relay_stops(broker, clock):
    with broker.listening() as heard:
        with bridge(broker.url, clock):
            hears(heard, price="0.1", availability="online")
            assert 0 < last(heard, "price").properties.MessageExpiryInterval <= EXPIRY_SECONDS
            clock.advance(HOUR)
            hears(heard, price="0.2")
            assert json.loads(last(heard, "attributes").payload)["current_price"] == 0.2
            clock.advance(HOUR)
            hears(heard, price="", availability="offline")
            clock.set(NOON)
            hears(heard, price="0.1", availability="online")
        hears(heard, availability="offline")


def test_a_price_handed_out_just_before_it_expires_is_gone_within_90_seconds(broker, clock):
    with broker.listening() as heard, bridge(broker.url, clock):
        hears(heard, price="0.1")
    config = json.loads(next(m for m in heard if m.topic == SENSOR.config_topic).payload)
    kept = last(heard, "price").properties.MessageExpiryInterval
    assert kept + config["expire_after"] <= 90


def test_a_broker_that_starts_late_or_comes_back_empty_gets_everything(broker, clock):
    broker.stop()
    with bridge(broker.url, clock):
        for _ in range(2):
            broker.start()
            with broker.listening() as heard:
                hears(heard, price="0.1", availability="online")
                wait_until(lambda: SENSOR.config_topic in [m.topic for m in heard], "discovery")
            broker.kill()


def test_a_wrong_login_is_refused_at_the_start(broker, clock):
    with pytest.raises(RefusedError, match="refused the login"):
        bridge(broker.url, clock, Access(HOME.username, "wrong")).__enter__()


def test_a_login_that_may_not_write_is_named_in_the_log(broker, clock, caplog):
    with bridge(broker.url, clock, READER):
        wait_until(lambda: f"refused a message on {SENSOR.config_topic}" in caplog.text)


def test_a_certificate_of_an_unknown_ca_is_refused(tmp_path, clock):
    with (
        HomeMosquitto(tmp_path / "broker", TlsFiles(tmp_path / "tls").server) as broker,
        pytest.raises(RefusedError, match="certificate"),
    ):
        bridge(broker.tls_url, clock).__enter__()


def test_the_markets_broker_is_refused_as_the_homes(tmp_path, clock):
    with Embedded(tmp_path) as broker, pytest.raises(RefusedError, match="MQTT 5"):
        bridge(broker.url, clock, Access()).__enter__()


def test_tls_files_are_never_taken_for_a_plain_connection(tmp_path):
    with pytest.raises(InputError, match="Write mqtts://"):
        HomeBroker("mqtt://127.0.0.1:1", Access(ca_file=tmp_path / "ca.pem"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--home-assistant-username", "home"], "need --home-assistant"),
        (["--home-assistant", "stomp://127.0.0.1:1"], "mqtt://HOST"),
        (["--home-assistant", "http://127.0.0.1:8123"], "not its web address"),
        (["--home-assistant", "127.0.0.1"], "--home-assistant takes"),
    ],
)
def test_a_slip_in_the_options_is_named(options, cause):
    result = run("relay", "--upstream", "127.0.0.1:1", *options)
    assert result.code != 0
    assert cause in result.err


def test_the_price_goes_while_a_move_is_withheld_and_is_the_new_one_after(broker, tmp_path):
    with Scene(tmp_path) as scene, broker.listening() as heard:
        scene.serve()
        sieve = scene.sieve()
        subscriber = scene.subscribe(sieve)
        with bridge(broker.url, scene.clock, upstream=Subscribed(subscriber, 7)):
            hears(heard, price="0.1", availability="online")
            sieve.withheld = lambda topic: topic.endswith(("full", "changes"))
            scene.move()
            scene.go(SLOT)
            scene.go(SLOT)
            await_behind(subscriber)
            hears(heard, price="", availability="offline")
            ahead = json.loads(last(heard, "attributes").payload)
            assert (ahead["current_price"], ahead["raw_tomorrow"]) == (None, [])
            sieve.withheld = lambda topic: False
            scene.move("a")
            scene.move("b")
            hears(heard, price="0.9", availability="online")
