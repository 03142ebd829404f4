"""Starting, stopping and watching `serve`."""

import json
import signal
import socket
import subprocess

import pytest

from ecogrid.gateways.app import serving
from ecogrid.market.leader_lock import begin_epoch
from ecogrid.market.market import Market
from ecogrid.market.service import Service
from support.environment import port_is_open, wait_until
from support.markets import DAY, ECOGRID, HOUR, MINUTE, NOON, Serve, run, series
from support.serving import (
    HOUSEHOLD,
    alarm,
    await_agreement,
    metrics,
    probe,
    stocked_market,
    stored_messages,
    subscriber,
)

pytestmark = pytest.mark.slow


def failed_start(directory, *options):
    command = [*ECOGRID, "--dir", directory, "serve", *options]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr.splitlines()[-1]


def test_a_second_serve_refuses_and_sigterm_stops_the_first_cleanly(tmp_path):
    with stocked_market(tmp_path) as market, Serve(tmp_path, "--json-logs") as serve:
        refusal = json.loads(failed_start(tmp_path, "--json-logs"))["message"]
        assert f"already being served, by process {serve.process.pid}" in refusal
        market.streams.add("unpriced")
        with subscriber(market) as optimizer:
            await_agreement(optimizer, market)
        alarm(lambda: market.status().alarms, "price:")

        assert serve.stop() == 0
        assert not port_is_open(market.settings.broker.port)
        assert market.status().full.delivered
    stopped = run("--dir", tmp_path, "status")
    assert (stopped.code, "Nothing is publishing" in stopped.out) == (1, True)
    entries = [json.loads(line) for line in serve.log().splitlines()]
    assert all(entry.keys() >= {"time", "level", "logger", "message"} for entry in entries)
    assert [e["alarm"] for e in entries if e["level"] != "info"] == ["price:unpriced"]


def test_sigterm_does_not_wait_for_a_locked_store(tmp_path):
    patient = {"lock_timeout_seconds": 600}
    market = stocked_market(tmp_path, store=patient, market={"slot_seconds": 1, "lead_seconds": 0})
    with market, Serve(tmp_path) as serve, subscriber(market) as optimizer:
        await_agreement(optimizer, market)
        with market.context.store.write():
            wait_until(lambda: optimizer.price(HOUSEHOLD) is None, "the publisher to be held up")
            assert serve.stop() == 0


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_the_broker_never_outlives_serve(tmp_path, number):
    with stocked_market(tmp_path) as market, Serve(tmp_path) as serve:
        assert port_is_open(market.settings.broker.port)
        serve.process.send_signal(number)
        serve.process.wait(60)
        wait_until(lambda: not port_is_open(market.settings.broker.port), "the broker to end")
        assert not market.status().serving


@pytest.mark.parametrize("server", ["broker", "http"])
def test_a_taken_port_is_named_and_nothing_is_left_running(tmp_path, server):
    with stocked_market(tmp_path) as market:
        port = getattr(market.settings, server).port
        with socket.create_server(("127.0.0.1", port)):
            error = failed_start(tmp_path)
        assert str(port) in error
        assert "in use" in error
        assert not port_is_open(market.settings.broker.port)


def test_a_leader_that_the_store_turns_away_begins_again(tmp_path, clock):
    with stocked_market(tmp_path, clock=clock) as market, Service(market) as service:
        wait_until(service.ready)
        with Market.open(tmp_path, clock=clock) as usurper:
            begin_epoch(usurper.context)
        clock.advance(5 * MINUTE)
        wait_until(lambda: market.prices.sent("spot"), "the next slot")
        wait_until(service.ready)


def test_metrics_and_status_tell_of_lag_horizon_links_certificates_and_gaps(tmp_path, clock):
    with stocked_market(tmp_path, clock=clock) as market:
        market.streams.add("short")
        market.prices.put("short", series(NOON, HOUR, 100, 200))
        assert run("--dir", tmp_path, "status").code == 0
        with serving(market):
            wait_until(lambda: probe(tmp_path, "/readyz") == 200)
            count = "ecogrid_publish_lag_seconds_count", "rtm"
            wait_until(lambda: metrics(tmp_path).get(count) == 3, "three deliveries")
            found = metrics(tmp_path)
            assert found["ecogrid_active",] == 1
            assert found["ecogrid_alarms",] == 0
            assert found["ecogrid_broker_up", market.settings.broker.url] == 1
            assert found["ecogrid_price_horizon_seconds", "short"] == 7200
            assert found["ecogrid_unpriced_slots_total", "short"] == 0
            assert found["ecogrid_certificate_life_seconds", "signing"] == 730 * 86_400

            clock.advance(2 * HOUR + MINUTE / 2)
            assert "'short' has no price" in alarm(lambda: market.status().alarms, "price:short")
            wait_until(lambda: metrics(tmp_path).get(count) == 6, "three more")
            found = metrics(tmp_path)
            assert found["ecogrid_unpriced_slots_total", "short"] == 1
            assert found["ecogrid_publish_lag_seconds_sum", "rtm"] == 3 * 90
            assert found["ecogrid_alarms",] == 1
            assert probe(tmp_path, "/healthz") == 200

            market.prices.set("short", 300)
            wait_until(lambda: not market.status().alarms, "the alarm to clear")


def test_a_certificate_near_expiry_raises_an_alarm_until_it_is_replaced(tmp_path, clock):
    with stocked_market(tmp_path, clock=clock) as market:
        clock.advance(699 * DAY)
        assert market.status().alarms == ()
        clock.advance(2 * DAY)
        assert "keys rotate" in alarm(lambda: market.status().alarms, "certificate:signing")
        with Service(market) as service:
            alarm(service.alarms.current, "certificate:signing")
            market.keys.rotate()
            wait_until(lambda: not service.alarms.current(), "the alarm to clear")


def test_a_renewed_tls_certificate_counts_only_once_it_is_served(tmp_path, clock):
    with stocked_market(tmp_path, clock=clock, http={"tls": True}) as market:
        clock.advance(800 * DAY)
        with Service(market) as service:
            alarm(service.alarms.current, "certificate:signing")
            market.keys.issue_tls(["localhost"])
            market.keys.rotate()
            wait_until(lambda: len(service.alarms.current()) == 1, "the next check")
            assert "restart" in alarm(service.alarms.current, "certificate:TLS")
        with Service(market):
            assert market.status().alarms == ()


def test_old_messages_go_after_the_retention_and_final_prices_stay(tmp_path, clock, store):
    store["retention_days"] = 2
    tables = {"store": store, "announcements": {"full_every_seconds": 12 * 3600}}
    with stocked_market(tmp_path, clock=clock, **tables) as market, Service(market) as service:
        wait_until(service.ready)
        first = {row.sequence: row.kind for row in stored_messages(market)}

        def kinds_left():
            return {row.kind for row in stored_messages(market) if row.sequence in first}

        def live_through(hours):
            for _ in range(hours // 12):
                clock.advance(12 * HOUR)
                wait_until(lambda: last_full() == clock.now(), "a full")
            # The pruning is woken by any step, and may have run before that full.
            clock.advance(MINUTE)

        def last_full():
            return max(row.issued for row in stored_messages(market) if row.kind == "full")

        live_through(60)
        wait_until(lambda: kinds_left() == {"daily", "full", "changes"}, "the prices to go")
        live_through(36)
        wait_until(lambda: not kinds_left(), "the rest to go")
        assert market.prices.sent("spot", NOON)[0].price.start == NOON
