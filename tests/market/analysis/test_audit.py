import shlex
import sqlite3
from contextlib import closing

import pytest
from sqlalchemy import text

from ecogrid.errors import EcoGridError
from ecogrid.market.issuing.retention import prune
from ecogrid.market.market import Market
from support.experiments import Issuer, first_in, populate, write_design
from support.markets import DAY, HOUR, MINUTE, NOON, create_market, edit_settings, run

SLOT = f"stream = 1 AND start = {int((NOON + 10 * MINUTE).timestamp() * 1e6)}"
ITS_MESSAGE = f"sequence = (SELECT sequence FROM final_prices WHERE {SLOT})"
LAST = "sequence = (SELECT max(sequence) FROM messages WHERE kind = '{}')".format
UNLOCK = "DROP TRIGGER {0}_no_update; UPDATE {0}".format


def make_history(market, folder):
    """Twenty minutes in which an experiment begins and a household leaves it."""
    issuer = Issuer(populate(market))
    issuer.step()
    plan = market.experiments.apply(write_design(folder, start="+5m"))
    issuer.run(3)
    market.experiments.withdraw("trial", first_in(plan, "dear"))
    issuer.run(1)
    return issuer, first_in(plan, "dear")


@pytest.fixture
def history(market, tmp_path):
    return make_history(market, tmp_path)


def edit(market, script):
    with closing(sqlite3.connect(market.directory.database)) as db:
        db.executescript(script)


@pytest.mark.slow
def test_an_untouched_market_passes_and_an_edited_row_and_message_fail(tmp_path, clock, store):
    with create_market(tmp_path / "market", clock, store=store) as market:
        make_history(market, tmp_path)
        report = market.audit()
        assert (report.problems, report.notes) == ([], [])
        assert (report.final_prices, report.announcements, report.households) == (15, 4, 6)
        assert market.prove(1, tmp_path / "proof").price is not None
        with market.context.store.write() as db:
            assert report.messages == db.scalar(text("SELECT count(*) FROM messages"))
            db.execute(text(f"UPDATE final_prices SET value = '499' WHERE {SLOT}"))
            body = db.scalar(text(f"SELECT body FROM messages WHERE {LAST('hourly')}"))
            db.execute(
                text(f"UPDATE messages SET body = :body WHERE {LAST('hourly')}"),
                {"body": body.replace(b">-12.50<", b">-13.50<")},
            )
        row, message = market.audit().problems
        assert "'spot' at 2027-01-12T11:10:00Z is stored as 499 (day-ahead)" in row
        assert "altered after it was signed" in message


@pytest.mark.slow
@pytest.mark.usefixtures("history")
def test_every_kind_of_edit_is_caught(market):
    edits = {
        f"UPDATE final_prices SET value = 'free' WHERE {SLOT}": "is stored as free",
        f"UPDATE final_prices SET layer = 'realtime' WHERE {SLOT}": "as 500 (realtime)",
        f"UPDATE final_prices SET until = until + 1 WHERE {SLOT}": "has no such slot",
        f"UPDATE final_prices SET issued = issued - 1 WHERE {SLOT}": "other times of sending",
        f"UPDATE final_prices SET delivered = NULL WHERE {SLOT}": "other times of sending",
        f"UPDATE final_prices SET until = '2027-01-12' WHERE {SLOT}": "no whole number",
        f"DELETE FROM final_prices WHERE {SLOT}": "has no row",
        "INSERT INTO final_prices SELECT stream, start + 9e9, until + 9e9, value, layer, sequence,"
        f" issued, delivered FROM final_prices WHERE {SLOT}": "is not in message",
        f"DELETE FROM messages WHERE {ITS_MESSAGE}": "which is missing",
        f"UPDATE final_prices SET value = '100' WHERE {SLOT}; UPDATE messages"
        f" SET body = replace(body, '>500<', '>100<') WHERE {ITS_MESSAGE}": "altered after",
        f"UPDATE messages SET body = (SELECT body FROM messages WHERE {LAST('rtm')})"
        f" WHERE {ITS_MESSAGE}": "differs from what was signed, in sequence",
        f"UPDATE messages SET stream = 2 WHERE {ITS_MESSAGE}": "signed, in stream",
        f"UPDATE messages SET issued = 9e18 WHERE {ITS_MESSAGE}": "impossible time",
        f"UPDATE messages SET body = x'00' WHERE {LAST('full')}": "not well-formed",
        "UPDATE messages SET body = replace(body, 'Number=\"3\"', 'Number=\"9\"')"
        f" WHERE {LAST('changes')}": "altered after",
        "DELETE FROM messages WHERE kind = 'full'": "builds on, is missing",
        f"DELETE FROM messages WHERE {LAST('hourly')}": "the last to be issued",
        "UPDATE memberships SET stream = 3 WHERE household = 4": "Household 4 is on 'low' at",
        "DELETE FROM memberships WHERE household = 4": "Household 4 is on no stream",
        f"{UNLOCK('moves')} SET household = 9 WHERE household = 4;"
        " UPDATE memberships SET household = 9 WHERE household = 4": "in the signed announcement",
        f"{UNLOCK('participants')} SET sequence = 1 - sequence WHERE household = 4": "other arms",
        f"{UNLOCK('participants')} SET sequence = 7": "do not fit",
        "DROP TRIGGER changes_no_delete; DELETE FROM changes WHERE id = 2": "the log has 5",
    }
    with (
        closing(sqlite3.connect(market.directory.database)) as live,
        closing(sqlite3.connect(":memory:")) as untouched,
    ):
        live.backup(untouched)
        for script, expected in edits.items():
            edit(market, script)
            assert expected in " ".join(market.audit().problems), script
            untouched.backup(live)
    assert market.audit().ok


@pytest.mark.slow
def test_messages_hold_after_they_and_their_signers_have_expired(market, clock, history):
    issuer, _ = history
    market.keys.rotate(days=1)
    issuer.run(1)
    market.keys.rotate()
    issuer.run(1)
    clock.advance(30 * DAY)
    report = market.audit()
    assert (report.problems, report.notes, report.final_prices) == ([], [], 21)
    market.keys.revoke(market.keys.former_signers()[0].serial_number)
    report = market.audit()
    assert report.ok
    assert "key that has since been revoked" in report.notes[0]


@pytest.mark.usefixtures("history")
def test_the_auditors_own_trust_decides(market, tmp_path, clock):
    with create_market(tmp_path / "other", clock) as other:
        report = market.audit(trust=other.directory.trust)
    assert (report.messages, report.ok) == (0, False)
    assert "is not trusted" in report.problems[0]


@pytest.mark.slow
def test_what_retention_has_removed_is_reported_as_not_checked(market, clock, history, tmp_path):
    issuer, _ = history
    edit_settings(market.directory.root, announcements={"full_every_seconds": 23 * 3600})
    clock.advance(DAY)
    for _ in range(91):
        issuer.step()
        clock.advance(DAY)
    issuer.step()
    with Market.open(market.directory.root, clock=clock) as daily:
        assert prune(daily.context, issuer.outbox)
    report = market.audit()
    assert (report.problems, report.final_prices) == ([], 91 * 3)
    prices, membership = report.notes
    assert "up to 2027-01-13T11:25:00Z (18) were not checked" in prices
    assert "Membership before 2027-01-12T11:20:00Z was compared only with the log" in membership
    with pytest.raises(EcoGridError, match=r"past retention_days \(90\)"):
        market.prove(1, tmp_path / "proof", at=NOON)


@pytest.mark.usefixtures("history")
def test_moves_that_were_backdated_or_not_yet_announced_are_noted(market):
    change = market.assign(4, "low", start=NOON, backdate=True).change
    report = market.audit()
    assert report.ok
    assert f"backdated ({change})" in report.notes[0]
    assert "(1) are in no archived announcement" in report.notes[1]


@pytest.mark.slow
def test_outages_gzip_sha1_and_a_new_slot_length_raise_no_false_alarm(market, clock, history):
    issuer, _ = history
    issuer.run(1, delivered=False)
    issuer.run(1)
    for slot_seconds in (900, 120):
        announcements = {"gzip_above_bytes": 0, "sha1": True}
        settings = {"market": {"slot_seconds": slot_seconds}, "announcements": announcements}
        edit_settings(market.directory.root, **settings)
        with Market.open(market.directory.root, clock=clock) as changed:
            changed.prices.set("spot", slot_seconds)
            changed.unassign(range(1, 7))
            Issuer(changed).run(2)
            clock.advance(5 * MINUTE)
    clock.advance(2 * DAY)
    issuer.step()
    assert market.audit().problems == []
    assert 0 < market.audit(end=NOON + 6 * MINUTE).messages < market.audit().messages


def test_a_proof_is_checked_by_the_commands_in_it_long_after_it_has_expired(
    market, clock, history, tmp_path, monkeypatch
):
    _, leaver = history
    clock.advance(30 * DAY)
    monkeypatch.setattr("ecogrid.clock.SystemClock.now", lambda _: clock.now())
    for minutes, stream, value in ((12, "high", 900), (20, "spot", 500)):
        out = tmp_path / f"proof {minutes}"
        proof = market.prove(leaver, out, at=NOON + minutes * MINUTE)
        assert (proof.stream, proof.price.value, proof.notes) == (stream, value, ())
        monkeypatch.chdir(out)
        lines = (out / "README.txt").read_text().splitlines()
        verify, resolve = (shlex.split(line)[1:] for line in lines if line.startswith("    "))
        kinds = [found["kind"] for found in run(*verify, "--json").json()]
        assert kinds == ["full", "changes", "rtm", "hourly", "daily"]
        assert run(*resolve, "--json").json()["stream"] == stream
        assert run(*verify[:-2]).code == 1


def test_a_proof_says_what_was_told_and_not_what_was_meant(market, history, tmp_path):
    _, leaver = history
    unheard = market.prove(leaver, tmp_path / "a", at=NOON + 16 * MINUTE)
    assert unheard.stream == "high"
    assert unheard.notes == ("The store has it on spot then, which had not been announced.",)
    assert str(market.prove(99, tmp_path / "b")).endswith("was told to follow no stream.")
    market.clock.advance(HOUR)
    assert str(market.prove(leaver, tmp_path / "c")).endswith("spot, which had no final price.")
    edit(market, "UPDATE messages SET delivered = NULL WHERE kind = 'rtm'")
    assert "not confirmed them: rtm." in market.prove(1, tmp_path / "d", at=NOON).notes[0]


@pytest.mark.usefixtures("history")
def test_no_proof_is_written_of_the_future_over_other_files_or_from_an_edit(market, tmp_path):
    edit(market, "UPDATE messages SET body = replace(body, 'spot', 'stop') WHERE kind = 'full'")
    for out, at, message in [
        (tmp_path / "proof", NOON + DAY, "in the future"),
        (tmp_path, NOON, "exists already"),
        (tmp_path / "proof", NOON, "proves nothing"),
    ]:
        with pytest.raises(EcoGridError, match=message):
            market.prove(1, out, at=at)
    assert not (tmp_path / "proof").exists()
