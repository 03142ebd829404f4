"""`ecogrid init --broker URL`, `serve` and a `Subscriber`, on each broker."""

import random

import pytest

from support.brokers import Mosquitto
from support.environment import free_port, wait_until
from support.markets import Serve

pytestmark = pytest.mark.slow


def price_of(market):
    price = market.price(77777)
    return price and price.value


def test_a_late_subscriber_follows_a_market_whose_announcements_are_gzipped(peer, operate):
    ecogrid = operate(peer.url, peer.publisher)
    ecogrid.edit(announcements={"gzip_above_bytes": 0})
    ecogrid("stream", "add", "peak", "--flat", 2000)
    serve = ecogrid.serve()
    with ecogrid.subscriber(peer.party) as market:
        assert market.resolve(77777).name == "spot"
        assert wait_until(lambda: price_of(market)) == 750
        ecogrid("assign", 77777, "--to", "peak")
        wait_until(lambda: price_of(market) == 2000, "the new stream's price")
    assert serve.stop() == 0
    assert "WARNING" not in serve.log()
    assert peer.publisher.password not in serve.log()


def test_a_streams_broker_that_is_down_delays_no_other_and_is_filled_when_it_is_up(
    embedded, tmp_path, operate, cleanup
):
    other = Mosquitto(tmp_path / "other")
    ecogrid = operate(embedded.url, embedded.publisher)
    login = {"url": other.url, "username": other.publisher.username, "password_file": "password"}
    with (ecogrid.directory / "ecogrid.toml").open("a") as settings:
        settings.writelines(["[[brokers]]\n", *(f'{k} = "{v}"\n' for k, v in login.items())])
    ecogrid("stream", "add", "apart", "--flat", 10, "--broker", other.url)
    ecogrid.serve()
    with ecogrid.subscriber(embedded.party, logins={other.url: other.party}) as market:
        assert wait_until(lambda: price_of(market)) == 750
        ecogrid.wait_alarm(f"{other.url} cannot be reached")
        ecogrid("assign", 77777, "--to", "apart")
        wait_until(lambda: market.resolve(77777).name == "apart", "the move")
        assert price_of(market) is None
        cleanup.enter_context(other)
        assert wait_until(lambda: price_of(market)) == 10


def test_a_brokers_size_limit_is_an_alarm_that_names_the_message(tmp_path, operate, cleanup):
    broker = cleanup.enter_context(
        Mosquitto(tmp_path / "small", settings=["max_packet_size 99000"])
    )
    ecogrid = operate(broker.url, broker.publisher)
    ecogrid("assign", *random.Random(1).sample(range(1, 10**6), 3000), "--to", "spot")
    ecogrid.serve()
    alarm = ecogrid.wait_alarm("size limit")
    assert f"{ecogrid.prefix}.membership.full" in alarm


def test_a_wrong_password_is_an_alarm_that_does_not_repeat_it(mosquitto, operate, cleanup):
    ecogrid = operate(f"mqtt://127.0.0.1:{free_port()},{mosquitto.url}", mosquitto.publisher)
    (ecogrid.directory / "password").write_text("hunter2")
    serve = Serve(ecogrid.directory)
    cleanup.callback(serve.stop)
    assert "hunter2" not in ecogrid.wait_alarm("refused the login") + serve.log()
