"""Two `serve` processes on one PostgreSQL database and one Mosquitto."""

import os
import signal
from base64 import b64encode
from contextlib import ExitStack

import pytest
from cryptography.hazmat.primitives.serialization import Encoding
from sqlalchemy import text

from ecogrid.errors import InputError
from ecogrid.market.leader_lock import leader_lock
from ecogrid.market.market import Market
from ecogrid.market.service import Service
from support.environment import wait_until
from support.markets import run
from support.serving import (
    HOUSEHOLD,
    alarm,
    await_agreement,
    metrics,
    probe,
    stocked_market,
    stored_messages,
)
from support.standby import TAKEOVER_SECONDS, Pair


@pytest.fixture
def pair(tmp_path, postgres_url):
    with Pair(tmp_path, postgres_url) as made:
        yield made


def moves_and_agrees(pair, stream):
    pair.market.assign(HOUSEHOLD, stream)
    await_agreement(pair.optimizer, pair.market)


def test_the_standby_takes_over_from_a_killed_leader_and_from_a_stopped_one(pair):
    pair.start()
    status = pair.market.status()
    assert (status.serving, status.standbys, status.alarms) == (True, 1, ())
    assert probe(pair.standby.directory, "/readyz") == 503
    assert metrics(pair.standby.directory)["ecogrid_active",] == 0
    assert metrics(pair.standby.directory)["ecogrid_certificate_life_seconds", "signing"] > 0

    assert pair.take_over(signal.SIGKILL) < TAKEOVER_SECONDS
    moves_and_agrees(pair, "peak")
    pair.standby = pair.serve(pair.standby.directory, "/healthz")
    assert pair.take_over(signal.SIGTERM) < TAKEOVER_SECONDS
    moves_and_agrees(pair, "spot")

    assert pair.standby.process.wait(60) == 0
    assert f"process {pair.active.process.pid} " in pair.market.status().leader
    assert pair.wiretap.check_against_store() > 0


def test_a_paused_leader_that_wakes_sends_nothing_new(pair):
    # With a signer each, every message shows which process issued it.
    with Market.open(pair.directories[1]) as second:
        second.keys.rotate(ca_key=pair.market.directory.ca_key)
    mark = b64encode(pair.market.keys.signer().certificate.public_bytes(Encoding.DER))

    def issued_by_the_first():
        return {bytes(row.body) for row in stored_messages(pair.market) if mark in bytes(row.body)}

    pair.start()
    assert pair.take_over(signal.SIGSTOP) < TAKEOVER_SECONDS
    before = issued_by_the_first()
    moves_and_agrees(pair, "peak")
    pair.standby.process.send_signal(signal.SIGCONT)
    wait_until(lambda: "lost the leader's lock" in pair.standby.log(), "it to notice")
    wait_until(lambda: pair.market.status().standbys == 1, "it to stand by")
    moves_and_agrees(pair, "spot")

    assert before
    assert issued_by_the_first() == before
    assert probe(pair.standby.directory, "/readyz") == 503
    assert ("ecogrid_broker_up", pair.broker.url) not in metrics(pair.standby.directory)
    # A message that was already in its socket may arrive late, and subscribers refuse it.
    assert pair.wiretap.check_against_store(in_order=False) > 0
    assert pair.take_over(signal.SIGTERM) < TAKEOVER_SECONDS


def test_one_leader_comes_back_after_the_database_restarts(pair, postgres):
    pair.start()
    postgres.stop()
    try:
        for directory in pair.directories:
            wait_until(lambda d=directory: metrics(d)["ecogrid_alarms",], "an alarm")
            wait_until(lambda d=directory: probe(d, "/readyz") == 503, "publishing to stop")
            assert probe(directory, "/healthz") == 200
        refused = run("--dir", pair.directories[0], "assign", HOUSEHOLD, "--to", "peak")
    finally:
        postgres.start()

    assert refused.code == 1
    assert "There is no connection to PostgreSQL" in refused.err
    moves_and_agrees(pair, "peak")
    wait_until(lambda: sorted(probe(d, "/readyz") for d in pair.directories) == [200, 503])
    wait_until(lambda: not any(metrics(d)["ecogrid_alarms",] for d in pair.directories))
    assert pair.wiretap.check_against_store() > 0
    assert "Traceback" not in pair.active.log() + pair.standby.log()


def test_a_leader_whose_lock_goes_unconfirmed_stops_sending(tmp_path, postgres_url):
    holder = text("SELECT pid FROM pg_stat_activity WHERE application_name = 'ecogrid lock'")
    with stocked_market(tmp_path, store={"url": postgres_url}) as market, Service(market) as leader:
        wait_until(leader.ready)
        with market.context.store.read() as db:
            backend = db.execute(holder).scalar_one()
        os.kill(backend, signal.SIGSTOP)
        try:
            assert "nothing is sent" in alarm(leader.alarms.current, "lock:unconfirmed")
            assert not leader.active
        finally:
            os.kill(backend, signal.SIGCONT)
        wait_until(lambda: leader.ready() and not leader.alarms.current())


def test_a_standby_that_cannot_begin_leaves_the_lock_to_another(tmp_path, postgres_url):
    with ExitStack() as stack:
        market = stack.enter_context(stocked_market(tmp_path, store={"url": postgres_url}))
        first = stack.enter_context(Service(market))
        standby = stack.enter_context(Service(stack.enter_context(Market.open(tmp_path))))
        hidden = market.directory.signer.rename(tmp_path / "elsewhere")
        first.stop()

        assert "Cannot read the signing key" in alarm(standby.alarms.current, "takeover:failed")
        wait_until(lambda: not leader_lock(market.context).taken(), "the lock to be free")
        hidden.rename(market.directory.signer)
        wait_until(lambda: standby.ready() and not standby.alarms.current())


def test_a_standby_that_missed_a_rotation_says_so(pair):
    first, second = pair.directories
    rotated = run("--dir", first, "keys", "rotate")
    stale = run("--dir", second, "status")
    (second / "keys/signer.key").write_bytes((first / "keys/signer.key").read_bytes())

    assert "copy" in rotated.err
    assert stale.code == 1
    assert "rotated in another copy" in stale.out
    assert [run("--dir", each, "status").code for each in (first, second)] == [0, 0]


def test_a_standby_without_the_brokers_password_refuses_to_start(pair):
    pair.serve(pair.directories[0], "/readyz")
    with Market.open(pair.directories[1]) as market, pytest.raises(InputError, match="PASSWORD"):
        Service(market).start()
