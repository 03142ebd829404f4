"""Exports, proofs and the audit say what was sent at the time, or name the gap."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from unittest.mock import patch

import pytest
from sqlalchemy import event, select

from ecogrid import EcoGridError, Trust, Verifier
from ecogrid.clock import SimulatedClock
from ecogrid.market.keys import Keys
from ecogrid.market.market import Market
from ecogrid.market.service import Service
from ecogrid.market.store import tables
from ecogrid.wire import pki
from support.environment import wait_until
from support.markets import DAY, HOUR, MINUTE, NOON, create_market, edit_settings
from support.trouble import SECOND, SLOT, YEAR, await_answer

pytestmark = pytest.mark.slow


def drawn(rows):
    return [(row["start_utc"][11:16], row["end_utc"][11:16], row["price"]) for row in rows]


def test_past_slots_keep_their_length_and_their_price_when_slots_grow(scene):
    scene.market.prices.set("a", 200, start=NOON + SLOT, end=NOON + 2 * SLOT)
    scene.serve()
    scene.go(SLOT)
    before = drawn(scene.slots())
    assert before == [("11:00", "11:05", "100"), ("11:05", "11:10", "200")]
    scene.reopen(market={"slot_seconds": 900})
    scene.serve()
    assert scene.subscribe().price(7).value == 200
    scene.go(2 * SLOT)
    assert drawn(scene.slots()) == [*before, ("11:10", "11:15", "100"), ("11:15", "11:30", "100")]
    assert scene.market.audit().problems == []


def test_the_hours_that_a_restore_lost_are_named(scene, tmp_path):
    scene.serve()
    scene.await_deliveries()
    scene.back_up()
    scene.go(SLOT)
    scene.move()
    scene.go(HOUR)
    scene.restore()
    scene.clock.advance(SLOT)
    scene.serve()
    lost = NOON + 2 * SLOT
    assert "restored from a backup" in str(scene.market.prove(7, tmp_path / "lost", at=lost).notes)
    assert scene.market.prove(7, tmp_path / "kept", at=NOON).notes == ()
    assert [row["status"] for row in scene.slots(start=lost, end=lost + SLOT)] == ["unrecorded"]
    assert "restored from a backup" in str(scene.market.audit().notes)


@pytest.mark.parametrize(
    ("at_backup", "at_restore"),
    [(YEAR, 0 * YEAR), (0 * YEAR, YEAR), (0 * YEAR, -HOUR)],
    ids=["backup ahead", "restore ahead", "restore behind"],
)
def test_a_wrong_clock_at_a_restore_hides_no_loss_and_costs_no_later_slot(
    scene, at_backup, at_restore
):
    scene.serve()
    with Market.open(scene.market.directory.root, clock=SimulatedClock(NOON + at_backup)) as other:
        other.backup(scene.folder / "backup")
    scene.restore()
    restored = NOON + 3 * SLOT + SECOND
    scene.clock.set(restored + at_restore)
    scene.serve()
    scene.clock.set(restored)
    scene.await_prices()
    scene.go(SLOT)
    statuses = [row["status"] for row in scene.slots(start=NOON + SLOT)]
    assert (statuses[:2], statuses[3:]) == (["unrecorded"] * 2, ["late"])


def test_a_restore_on_a_clock_too_far_behind_to_sign_keeps_the_past_and_names_the_loss(scene):
    scene.serve()
    scene.await_deliveries()
    before = scene.slots()
    scene.back_up()
    scene.restore()
    scene.clock.set(NOON - 20 * YEAR)
    with Service(scene.market) as service:
        wait_until(lambda: service.active)
        scene.clock.set(NOON + 3 * SLOT + SECOND)
        scene.await_prices()
    first, *later = scene.slots()
    assert [first] == before
    assert [row["status"] for row in later] == ["unrecorded", "unrecorded", "late"]


def test_a_clock_that_strays_into_the_lost_days_leaves_the_rest_of_them_lost(scene):
    scene.serve()
    scene.back_up()
    scene.restore()
    scene.clock.advance(3 * DAY)
    scene.serve()
    scene.go(-2 * DAY)
    scene.go(2 * DAY + SLOT)
    for lost in (NOON + HOUR, NOON + 2 * DAY):
        assert [row["status"] for row in scene.slots(start=lost, end=lost + SLOT)] == ["unrecorded"]


def put_back_whole(copy, root):
    shutil.rmtree(root)
    shutil.copytree(copy, root)


def put_back_over(copy, root):
    shutil.copytree(copy, root, dirs_exist_ok=True)


def put_back_the_store(copy, root):
    shutil.copyfile(copy / "market.db", root / "market.db")


def put_back_as_the_first_release_backed_up(copy, root):
    shutil.rmtree(root)
    shutil.copytree(copy, root, ignore=shutil.ignore_patterns("serve.lock", "last-served"))


@pytest.mark.parametrize(
    ("put_back", "status"),
    [
        (put_back_whole, "unrecorded"),
        (put_back_over, "unrecorded"),
        (put_back_the_store, "unrecorded"),
        (put_back_as_the_first_release_backed_up, "unrecorded"),
        (None, "never_sent"),
    ],
)
def test_the_slots_that_a_plain_copy_lacks_are_not_called_unsent(scene, tmp_path, put_back, status):
    root, lost = scene.market.directory.root, NOON + SLOT
    scene.serve()
    scene.stop()
    scene.market.close()
    copy = shutil.copytree(root, tmp_path / "copy")
    if put_back:
        scene.reopen()
        scene.serve()
        scene.go(SLOT)
        scene.stop()
        scene.market.close()
        put_back(copy, root)
    scene.clock.set(lost + SLOT)
    scene.reopen()
    assert [row["status"] for row in scene.slots(start=lost, end=lost + SLOT)] == [status]
    scene.serve()
    scene.stop()
    scene.clock.advance(SLOT)
    assert [row["status"] for row in scene.slots(start=lost)] == [status, "sent", "never_sent"]
    assert ("is a copy" in str(scene.market.audit().notes)) == bool(put_back)


def test_a_move_after_the_clock_went_back_changes_no_earlier_proof(scene, tmp_path):
    scene.serve()
    for _ in range(2):
        scene.go(HOUR)
    at = NOON + HOUR + MINUTE
    before = scene.market.prove(7, tmp_path / "before", at=at)
    scene.clock.set(NOON + SECOND)
    scene.move()
    for _ in range(2):
        fulls = scene.archived("full")
        scene.go(HOUR + SECOND)
        wait_until(lambda: scene.archived("full") > fulls)  # noqa: B023
        scene.await_deliveries()
    after = scene.market.prove(7, tmp_path / "after", at=at)
    assert (after.stream, after.price) == (before.stream, before.price)
    assert "followed b" in str(after.notes)
    assert [row["status"] for row in scene.slots(start=at, end=at + SECOND)] == ["ambiguous"]


@pytest.mark.parametrize("restarted", [False, True])
def test_the_proof_of_the_last_moment_before_the_clock_went_back_stays(scene, tmp_path, restarted):
    scene.serve()
    scene.go(SLOT)
    scene.clock.advance(MINUTE)
    at, heartbeat = scene.clock.now(), select(tables.market.c.heartbeat)

    def seen():
        with scene.market.context.store.read() as db:
            return db.scalar(heartbeat) == at

    wait_until(seen, "the service to see that time")
    if restarted:
        scene.stop()
    scene.clock.set(NOON + SECOND)
    if restarted:
        scene.serve()
    scene.move()
    scene.await_deliveries()
    scene.clock.set(at + SECOND)
    proof = scene.market.prove(7, tmp_path / "proof", at=at)
    assert (proof.stream, "followed b" in str(proof.notes)) == ("a", True)


def test_a_move_by_a_command_whose_clock_is_behind_does_not_redraw_the_past(scene):
    scene.serve()
    scene.go(SLOT)
    with Market.open(scene.market.directory.root, clock=SimulatedClock(NOON - HOUR)) as behind:
        behind.assign(7, "b")
    assert [row["status"] for row in scene.slots()] == ["ambiguous", "ambiguous"]


def test_no_price_is_sent_under_an_expired_certificate(scene):
    scene.market.keys.rotate(days=1)
    scene.clock.advance(DAY - MINUTE - SECOND)
    scene.serve()
    scene.clock.advance(2 * SLOT)
    wait_until(lambda: not scene.service.ready() or scene.slots()[-1]["status"] == "late")
    scene.stop()
    assert (scene.slots()[-1]["status"], scene.slots()[-1]["price"]) == ("never_sent", "")


def test_prices_that_were_once_sent_under_an_expired_certificate_are_exported_as_refused(scene):
    scene.market.keys.rotate(days=1)
    scene.clock.advance(DAY - 2 * SLOT)
    with patch.object(Keys, "accepted_signer", Keys.signer, create=True):
        scene.serve()
        scene.go(3 * SLOT)
        scene.stop()
    first, *_, last = scene.slots()
    assert (first["price"], last["price"], last["status"]) == ("100", "", "refused")
    assert "expired" in str(scene.market.audit().problems)


def test_audit_and_proofs_outlast_a_change_of_ca(scene, tmp_path):
    scene.serve()
    scene.go(SLOT)
    scene.stop()
    files, ca = scene.market.directory, pki.make_ca("next CA", NOON)
    signer = pki.issue_signer(ca, "next signer", NOON)
    (pem := tmp_path / "signer.pem").write_bytes(signer.key_pem() + signer.certificate_pem())
    files.trust.write_bytes(files.trust.read_bytes() + ca.certificate_pem())
    scene.market.keys.install(pem, pem)
    files.trust.write_bytes(ca.certificate_pem())
    files.ca_key.unlink()

    assert scene.market.audit().problems == []
    proof = scene.market.prove(7, tmp_path / "proof", at=NOON)
    reader = Verifier(Trust.from_file(tmp_path / "proof/trust.pem"), clock=SimulatedClock(NOON))
    reader.apply(proof.files[0].read_bytes())
    assert (proof.price.value, reader.resolve(7).name) == (100, "a")


def test_a_signer_that_is_newer_than_the_backup_can_be_revoked(scene):
    scene.back_up()
    newer = scene.market.keys.rotate().serial_number
    scene.restore()
    scene.market.keys.revoke(newer)
    assert scene.market.keys.revoked() == {newer}
    with pytest.raises(EcoGridError, match="No former signer"):
        scene.market.keys.revoke(newer >> 32)


def test_a_step_back_across_the_lead_does_not_cost_the_next_slot(scene):
    scene.market.streams.add("c")
    scene.market.prices.set("c", 1, start=NOON, end=NOON + SLOT)
    scene.market.assign(7, "c")
    scene.serve()
    optimizer, lead = scene.subscribe(), NOON + SLOT - MINUTE
    scene.clock.set(lead + SECOND)
    wait_until(lambda: "'c' has no price" in scene.alarms())
    scene.clock.set(lead - 2 * SECOND)
    hourlies = scene.archived("hourly")
    scene.market.prices.set("c", 2, start=NOON + SLOT, end=NOON + 2 * SLOT)
    wait_until(lambda: scene.archived("hourly") > hourlies)
    scene.clock.set(NOON + SLOT)
    await_answer(optimizer, "c", 2)


def test_single_moves_after_a_batch_add_little_to_the_archive(scene):
    market, size = scene.market, "SELECT sum(length(body)) FROM messages"
    market.announce()
    market.assign(range(10_000, 14_000), "a")
    market.announce("changes")
    before = scene.ask(size)
    for household in range(10_000, 10_040):
        market.assign(household, "b")
        market.announce("changes")
    assert scene.ask(size) - before < 2_000_000
    assert market.prove(10_039, scene.folder / "proof").stream == "b"


def test_assignments_at_once_succeed_under_repeatable_read(tmp_path, postgres_url):
    with create_market(tmp_path / "market", store={"url": postgres_url}) as market:
        market.streams.add("a", flat=100)
        with market.context.store.write() as db:
            name = postgres_url.rpartition("/")[2]
            setting = "default_transaction_isolation = 'repeatable read'"
            db.exec_driver_sql(f"ALTER DATABASE {name} SET {setting}")

    def assign(household):
        with Market.open(tmp_path / "market") as own:
            return own.assign(household, "a").change

    with ThreadPoolExecutor(10) as pool:
        assert len(set(pool.map(assign, range(1, 31)))) == 30


def test_nobody_writes_to_sqlite_until_anothers_checkpoint_is_over(scene):
    """SQLite frees its lock before it checkpoints, and both are over when the commit returns."""
    root, written = scene.market.directory.root, []
    edit_settings(root, store={"lock_timeout_seconds": 0.2})
    store = scene.market.context.store

    def intrude(*_):
        with suppress(EcoGridError):
            written.append(other.assign(8, "b"))

    with Market.open(root, clock=scene.clock) as other:
        with store.write():
            event.listen(store.engine, "checkin", intrude, once=True)
        assert not written
        intrude()
        assert written
