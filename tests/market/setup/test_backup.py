import shutil
import stat
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from ecogrid.client.events import MessageRefused
from ecogrid.market.market import Market
from ecogrid.market.service import Service
from support.environment import require_program, wait_until
from support.markets import MINUTE, edit_settings, run
from support.serving import HOUSEHOLD, await_agreement, stocked_market, stored_messages, subscriber


@pytest.fixture
def restore(request, store):
    """What the runbook says to do with a backup."""

    def restored(backup, clock):
        if store:
            url = request.getfixturevalue("postgres").new_database()
            options = ["--no-owner", "--single-transaction", f"--dbname={url}"]
            dump = backup / "market.pgdump"
            subprocess.run([require_program("pg_restore"), *options, dump], check=True)
            edit_settings(backup, store={"url": url})
        return Market.open(backup, clock=clock)

    return restored


def test_a_backup_amid_changes_holds_each_of_them_whole(tmp_path, store, restore):
    market, done = stocked_market(tmp_path / "market", store=store), threading.Event()
    group = range(1, 200)

    def keep_moving():
        while not done.is_set():
            for name in ("spot", "peak"):
                market.assign(group, name)

    with market, Service(market), ThreadPoolExecutor(1) as pool:
        moving = pool.submit(keep_moving)
        try:
            before = wait_until(lambda: (last := market.log(1)[0].id) > 5 and last)
            result = run("--dir", market.directory.root, "backup", tmp_path / "backup")
        finally:
            done.set()
        moving.result()

    assert result.code == 0, result.err
    assert stat.S_IMODE((tmp_path / "backup").stat().st_mode) == 0o700
    with restore(tmp_path / "backup", market.clock) as copy:
        last = copy.log(1)[0]
        assert last.id >= before
        assert {copy.resolve(household).name for household in group} == {last.summary.split()[-1]}


def test_running_subscribers_accept_a_restored_market(tmp_path, clock, store, restore):
    market = stocked_market(tmp_path / "market", clock=clock, store=store)
    with subscriber_of_lost_market(market, tmp_path / "backup") as optimizer:
        last_sent = stored_messages(market)[-1].sequence
        market.close()
        shutil.rmtree(market.directory.root)
        clock.advance(5 * MINUTE)

        with restore(tmp_path / "backup", clock) as copy, Service(copy):
            await_agreement(optimizer, copy)
            assert optimizer.resolve(HOUSEHOLD).name == "spot"
            assert copy.status().full.sequence > last_sent
            while event := optimizer.next_event(0):
                assert not isinstance(event, MessageRefused), event


def subscriber_of_lost_market(market, backup):
    """It has heard of a move that the backup lacks."""
    with Service(market):
        optimizer = subscriber(market).start()
        market.backup(backup)
        market.clock.advance(MINUTE)
        market.assign(HOUSEHOLD, "peak")
        await_agreement(optimizer, market)
    return optimizer


def test_a_backup_has_the_secrets_that_the_settings_name_within_the_market(tmp_path):
    files = {"entsoe_token_file": "secrets/token"}
    with stocked_market(tmp_path / "market", feeds=files) as market:
        (market.directory.root / "secrets").mkdir()
        (market.directory.root / "secrets/token").touch(mode=0o600)
        market.backup(tmp_path / "backup")
    assert stat.S_IMODE((tmp_path / "backup/secrets/token").stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ("market", "exists already"),
        ("market/trust.pem", "exists already"),
        ("market/keys/copy", "inside the keys"),
        ("market/trust.pem/copy", "nothing of it is left"),
    ],
)
def test_a_backup_overwrites_nothing(market, tmp_path, place, words):
    before = set(tmp_path.rglob("*"))
    result = run("--dir", market.directory.root, "backup", tmp_path / place)
    assert (result.code, words in result.err) == (1, True)
    assert set(tmp_path.rglob("*")) == before
