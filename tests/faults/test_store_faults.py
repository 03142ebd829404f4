"""A full disk and a locked database: an error or an alarm, a whole store, and recovery."""

import errno
import resource
import sqlite3
import subprocess
from contextlib import closing, contextmanager

import pytest
from sqlalchemy import text

from ecogrid.market.errors import StoreError
from ecogrid.market.market import Market
from ecogrid.market.service import Service
from ecogrid.market.service.own_broker import publisher_login
from ecogrid.transport.access import Access
from ecogrid.transport.publishing.retained_topics import RetainedTopics
from support.environment import require_program, wait_until
from support.listening import Listening
from support.markets import ECOGRID, HOUR, MINUTE, Serve, run
from support.namespaces import in_own_namespaces
from support.serving import (
    HOUSEHOLD,
    SHORT_SLOTS,
    Wiretap,
    alarm,
    await_agreement,
    probe,
    stocked_market,
    subscriber,
)


def assert_whole(market):
    with closing(sqlite3.connect(market.directory.database)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


@contextmanager
def filled(disk):
    with (disk / "ballast").open("wb", buffering=0) as ballast:

        def top_up():
            try:
                while True:
                    ballast.write(bytes(2**16))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
            return True

        top_up()
        yield top_up
    (disk / "ballast").unlink()


def write_to_the_brokers_store(market):
    """The market has stopped sending, but a message may be on its way as the disk fills."""
    sender = RetainedTopics(market.settings.broker.url, publisher_login(market.context).access())
    sender.put("ecogrideu.spare", bytes(20_000))
    sender.close()
    # Enough sessions to outgrow the last page of a file that held them.
    for _ in range(30):
        with Listening(market.settings.broker.url, Access()) as client:
            client.wait_connected()


@pytest.mark.slow
@in_own_namespaces
def test_a_full_disk_stops_the_market_only_until_there_is_space(tmp_path):
    mount = [require_program("mount"), "-t", "tmpfs", "-o", "size=150m", "tmpfs", tmp_path]
    subprocess.run(mount, check=True)
    root = tmp_path / "market"
    with stocked_market(root, market=SHORT_SLOTS) as market, Serve(root) as serve:
        credential = market.parties.add("heatco")
        url, login = market.settings.broker.url, Access(credential.username, credential.password)
        with Wiretap(market) as wiretap, subscriber(market) as optimizer:
            with filled(tmp_path) as top_up:
                many = range(1, 5000)
                refused = run("--dir", root, "assign", *many, "--to", "peak")
                assert (refused.code, "disk is full" in refused.err) == (1, True)
                wait_until(lambda: top_up() and "publisher is failing" in serve.log(), "an alarm")
                assert "MiB left" in alarm(lambda: market.status().alarms, "disk:low")
                wait_until(lambda: top_up() and probe(root, "/readyz") == 503)
                assert probe(root, "/healthz") == 200
                assert "nothing of it is left" in run("--dir", root, "backup", tmp_path / "b").err
                assert run("--dir", root, "keys", "rotate").code == 1
                write_to_the_brokers_store(market)

            assert market.resolve(many[0]) is None
            market.assign(HOUSEHOLD, "peak")
            await_agreement(optimizer, market)
            with subscriber(market) as late, Listening(url, login) as party:
                await_agreement(late, market)
                party.wait_connected()
            wait_until(lambda: not market.status().alarms, "the alarms to clear")
            wiretap.check_against_store()
        assert_whole(market)
        assert "Traceback" not in serve.log()
    assert [path.name for path in tmp_path.iterdir()] == ["market"]


@pytest.mark.slow
def test_a_write_that_is_cut_short_changes_nothing(tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**17, 2**17))

    with stocked_market(tmp_path) as market:
        numbers = map(str, range(1, 20_000))
        command = [*ECOGRID, "--dir", tmp_path, "assign", *numbers, "--to", "peak"]
        result = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit_files)

        assert result.returncode == 1
        assert "Error: The store's disk is full or failing" in result.stderr
        assert market.streams.member_counts() == {market.streams.get("spot").key: 1}
        assert_whole(market)


@pytest.mark.slow
def test_a_locked_store_gives_an_error_and_an_alarm_until_it_is_free(tmp_path, clock, store):
    store["lock_timeout_seconds"] = 0.5
    market = stocked_market(tmp_path, clock=clock, store=store)
    with market, Market.open(tmp_path) as other, Service(market) as service:
        wait_until(service.ready)
        with subscriber(market) as optimizer:
            with other.context.store.write():
                refused = run("--dir", tmp_path, "assign", HOUSEHOLD, "--to", "peak")
                clock.advance(5 * MINUTE)
                assert "locked by another" in alarm(service.alarms.current, "job publisher")
                assert "is paused" in alarm(lambda: market.status().alarms, "service:stalled")
                assert optimizer.price(HOUSEHOLD) is None
            await_agreement(optimizer, market)
        wait_until(lambda: not service.alarms.current(), "the alarms to clear")

        assert refused.code == 1
        assert "locked by another process" in refused.err
        assert market.resolve(HOUSEHOLD, clock.now() + HOUR).name == "spot"


def test_a_new_leader_rolls_back_the_write_that_the_old_one_paused_in(
    tmp_path, postgres, monkeypatch
):
    monkeypatch.setenv("ECOGRID_STORE_PASSWORD", "unprivileged")
    store = {"url": postgres.new_database("unprivileged"), "lock_timeout_seconds": 5}
    market = stocked_market(tmp_path, store=store)
    with market, Market.open(tmp_path) as paused:
        paused.context.store.write_as_service()

        def write_across_a_takeover():
            with paused.context.store.write() as db:
                db.execute(text("UPDATE market SET currency = 'EUR'"))
                with Service(market) as service:
                    wait_until(service.ready)

        with pytest.raises(StoreError, match="no connection to PostgreSQL"):
            write_across_a_takeover()
    Market.open(tmp_path).close()


def test_a_new_leader_leaves_a_commands_write_alone(tmp_path, postgres_url):
    market = stocked_market(tmp_path, store={"url": postgres_url})
    with market, Market.open(tmp_path) as command, command.context.store.write() as db:
        market.context.store.evict_other_services()
        assert db.scalar(text("SELECT currency FROM market")) == "DKK"


@pytest.mark.parametrize(
    ("damage", "words"), [(b"", "missing or empty"), (b"not a database", "damaged")]
)
def test_a_damaged_store_says_to_restore_a_backup(tmp_path, damage, words):
    stocked_market(tmp_path).close()
    (tmp_path / "market.db").write_bytes(damage)
    result = run("--dir", tmp_path, "status")
    assert result.code == 1
    assert words in result.err
    assert "backup" in result.err
