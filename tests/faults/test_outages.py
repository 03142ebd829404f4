"""A broker that is lost or deaf, a process that is suspended, and a clock that is set."""

import os
import signal
from collections import Counter
from datetime import timedelta

import pytest

from ecogrid.market.service import Service
from ecogrid.model.streams import PriceKind
from ecogrid.model.times import floor_time
from support.brokers import PARTY, PUBLISHER, Mosquitto
from support.environment import wait_until
from support.markets import DAY, HOUR, MINUTE, NOON, Serve, run
from support.serving import (
    HOUSEHOLD,
    SHORT_SLOTS,
    Wiretap,
    alarm,
    await_agreement,
    kill_broker,
    stocked_market,
    stored_messages,
    subscriber,
)

LOGIN = {"username": PARTY.username, "password": PARTY.password}
RTM = "ecogrideu.spot.rtm"
SLOT = 5 * MINUTE


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as broker:
        yield broker


def market_on(broker, access, tmp_path, clock):
    (tmp_path / "password").write_text(access.password)
    login = {"username": access.username, "password_file": "../password"}
    (tmp_path / "market").mkdir()
    table = {"embedded": False, "url": broker.url, **login}
    return stocked_market(tmp_path / "market", clock=clock, broker=table)


def await_slot(market):
    """Wait until the present slot has been issued on every stream, and return it for `spot`."""
    now = market.clock.now()
    start = floor_time(now, market.settings.market.slot)

    def issued(name):
        return next((f for f in market.prices.sent(name, start) if f.price.start == start), None)

    return wait_until(lambda: issued("peak") and issued("spot"), f"the slot of {now}")


def test_the_embedded_broker_is_started_again_and_filled_again(tmp_path, clock):
    with stocked_market(tmp_path, clock=clock) as market, Service(market) as service:
        wait_until(service.ready)
        issued = len(stored_messages(market))
        kill_broker(os.getpid())
        with Wiretap(market) as wiretap:
            wait_until(lambda: len(dict(wiretap.messages)) == issued, "every topic")
        wait_until(lambda: not service.alarms.current())
        assert len(stored_messages(market)) == issued


@pytest.mark.slow
def test_after_an_outage_the_broker_gets_what_is_current_and_no_backlog(mosquitto, tmp_path, clock):
    with market_on(mosquitto, PUBLISHER, tmp_path, clock) as market, Service(market) as service:
        wait_until(lambda: await_slot(market).delivered)
        mosquitto.kill()
        assert mosquitto.url in alarm(lambda: market.status().alarms, "broker:")
        assert run("--dir", market.directory.root, "status").code == 1
        assert not service.ready()
        for _ in range(6):
            clock.advance(SLOT)
            await_slot(market)
        market.assign(HOUSEHOLD, "peak")

        mosquitto.restart_empty()
        with Wiretap(market, PARTY) as wiretap, subscriber(market, **LOGIN) as optimizer:
            await_agreement(optimizer, market)
            wait_until(lambda: wiretap.heard(RTM) and await_slot(market).delivered)
            assert [m.prices[0].start for m in wiretap.prices(RTM)] == [clock.now()]
        # The store records that the slots in between reached nobody.
        delivered = [bool(final.delivered) for final in market.prices.sent("spot", NOON)]
        assert delivered == [True, *5 * [False], True]
        wait_until(lambda: not market.status().alarms, "the alarm to clear")


@pytest.mark.slow
def test_a_message_that_does_not_come_back_raises_an_alarm(mosquitto, tmp_path, clock):
    with market_on(mosquitto, PARTY, tmp_path, clock) as market, Service(market):
        wait_until(lambda: "does not send back" in alarm(lambda: market.status().alarms, "broker:"))
        assert not [row for row in stored_messages(market) if row.delivered]


@pytest.mark.parametrize("step", [3 * DAY + 7 * MINUTE, -HOUR], ids=["forward", "back"])
def test_a_stepped_clock_sends_one_message_a_topic(tmp_path, clock, step):
    with stocked_market(tmp_path, clock=clock) as market, Service(market) as service:
        wait_until(service.ready)
        before = stored_messages(market)
        clock.advance(step)
        await_slot(market)
        wait_until(lambda: market.status().full.issued == clock.now(), "a fresh full")
        wait_until(service.ready)
    after = stored_messages(market)[len(before) :]
    assert after[0].sequence > before[-1].sequence
    assert set(Counter((row.kind, row.stream) for row in after).values()) == {1}


def test_a_slot_that_the_clock_passes_twice_keeps_its_price(tmp_path, clock):
    with stocked_market(tmp_path, clock=clock) as market, Service(market), Wiretap(market) as tap:
        await_slot(market)
        clock.advance(HOUR)
        await_slot(market)
        wait_until(lambda: tap.prices(RTM) and tap.prices(RTM)[-1].prices[0].start == clock.now())
        market.prices.set("spot", 1, start=NOON - HOUR, end=NOON + DAY)
        for instant, value in ((NOON, 750), (NOON + SLOT, 1), (NOON + HOUR, 750)):
            clock.set(instant)
            wait_until(lambda: tap.prices(RTM)[-1].prices[0].start == clock.now())
            assert tap.prices(RTM)[-1].prices[0].value == value
        tap.check_against_store()


@pytest.mark.slow
def test_a_suspended_process_resumes_with_the_present_slot(tmp_path):
    with stocked_market(tmp_path, market=SHORT_SLOTS) as market, Serve(tmp_path) as serve:
        slot, clock = market.settings.market.slot, market.clock
        with Wiretap(market) as wiretap, subscriber(market) as optimizer:
            await_agreement(optimizer, market)
            serve.process.send_signal(signal.SIGSTOP)
            paused = clock.now()
            wait_until(lambda: clock.now() > paused + 4 * slot, "four slots to pass")
            assert optimizer.price(HOUSEHOLD) is None
            woken = clock.now()
            serve.process.send_signal(signal.SIGCONT)
            await_agreement(optimizer, market)
            wiretap.check_against_store()
        missed = market.prices.sent("spot", paused + 2 * slot, floor_time(woken, slot))
        since = [row for row in stored_messages(market) if row.issued > paused + timedelta(0, 1)]

    assert missed == []
    assert PriceKind.RTM in {row.kind for row in since}
    assert min(row.expires for row in since) > woken
