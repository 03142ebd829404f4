import random
import subprocess
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.serialization import Encoding
from sqlalchemy import select

from ecogrid import Verifier
from ecogrid.client.verifier import OutsidePortfolioError
from ecogrid.market.issuing import portfolio_archive, portfolio_issuer
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.market.issuing.portfolio_announcer import PortfolioAnnouncer
from ecogrid.market.issuing.portfolio_ledger import Entry
from ecogrid.market.store import tables
from ecogrid.wire import limits
from ecogrid.wire.announcements import read_announcement
from support.markets import DAY, HOUR, MINUTE, create_market, trust_of
from support.portfolios import NOBODYS, OURS, THEIRS, households_in, populate
from support.release import release_python
from support.xmldsig import running_jdk, xmlsec1_verifies

CURRENT = "ecogrideu.portfolios.current"


def topic(name, kind):
    return f"ecogrideu~party.{name}.membership.{kind}"


def both(*names):
    return {topic(name, kind) for name in names for kind in ("full", "changes")}


class Rig:
    """An announcer, and the topics as a broker would retain them."""

    def __init__(self, market):
        self.market, self.retained = market, {}
        self.announcer = PortfolioAnnouncer(market.context, market.keys, Outbox(market.context))

    def step(self):
        return self.take(self.announcer.step())

    def take(self, outgoing):
        self.retained |= {each.topic: each.payload for each in outgoing}
        return {each.topic for each in outgoing}

    def messages(self, name):
        return [self.retained[topic(name, kind)] for kind in ("full", "changes")]

    def verifier(self, name):
        verifier = Verifier(trust_of(self.market), party=name, clock=self.market.clock)
        for message in self.messages(name):
            verifier.apply(message)
        verifier.confirm(self.retained[CURRENT])
        return verifier

    def streams(self, name):
        trust, now = trust_of(self.market), self.market.clock.now()
        read = [read_announcement(each, trust, now) for each in self.messages(name)]
        return {stream.name for each in read for stream in each.members.streams}


def start(market):
    populate(market).parties.add("ours", portfolio=OURS)
    market.parties.add("theirs", portfolio=THEIRS)
    rig = Rig(market)
    assert rig.step() == {*both("ours", "theirs"), CURRENT}
    return rig


@pytest.fixture
def rig(market):
    return start(market)


def test_a_move_issues_only_for_the_portfolios_that_it_touches(market, rig):
    market.assign(NOBODYS, "peak")
    market.streams.add("new")
    assert rig.step() == set()
    market.assign(OURS[0], "peak")
    assert rig.step() == {topic("ours", "changes")}
    assert [each.name for each in rig.verifier("ours").resolve_many(OURS)] == ["peak", "spot"]
    assert households_in(*rig.messages("ours")) == set(OURS)
    assert rig.streams("ours") == {"spot", "peak"}


def test_a_move_looks_at_no_other_portfolio(market, rig, monkeypatch):
    asked, lacks_full = set(), Entry.lacks_full.fget
    spy = property(lambda entry: asked.add(entry.portfolio.name) or lacks_full(entry))
    monkeypatch.setattr(Entry, "lacks_full", spy)
    market.assign(OURS[0], "peak")
    assert (rig.step(), asked) == ({topic("ours", "changes")}, {"ours"})


def test_a_household_on_no_stream_is_held_and_names_no_stream_of_others(market, clock, rig):
    market.assign(7, "secret", end=clock.now() + HOUR)
    clock.advance(2 * DAY)
    market.parties.add("idle", portfolio=[7, 8])
    market.parties.change_portfolio("ours", add=[7])
    rig.step()
    assert (rig.streams("idle"), rig.streams("ours")) == ({"none"}, {"spot"})
    assert rig.verifier("idle").resolve_many([7, 8]) == [None, None]
    market.unassign(OURS)
    rig.step()
    assert rig.streams("ours") == {"spot"}
    assert rig.verifier("ours").resolve_many([7, *OURS]) == [None] * 3


def test_a_household_that_is_taken_out_is_no_longer_named_down_to_the_last(market, rig):
    for count, household in enumerate(OURS, 1):
        market.assign(household, "peak")
        rig.announcer.issue_changes()
        market.parties.change_portfolio("ours", remove=[household])
        assert rig.announcer.unsent() == []
        assert rig.step() == both("ours")
        assert households_in(*rig.messages("ours")) == set(OURS[count:])
        with pytest.raises(OutsidePortfolioError):
            rig.verifier("ours").resolve(household)
    assert rig.verifier("ours").portfolio == ()
    assert market.audit().problems == []


def test_an_edited_stream_is_told_only_to_those_who_use_it(market, rig):
    market.streams.edit("secret", daily_topic="ecogrideu.moved.daily")
    assert rig.step() == both("theirs")
    assert rig.verifier("theirs").resolve(THEIRS[0]).daily_topic == "ecogrideu.moved.daily"


def test_all_are_issued_again_with_age_a_new_key_and_a_new_term(market, clock, rig):
    clock.advance(5 * HOUR)
    assert rig.step() == {CURRENT}
    clock.advance(HOUR)
    assert rig.step() == {*both("ours", "theirs"), CURRENT}
    market.keys.rotate()
    assert rig.step() == both("ours", "theirs")
    assert Rig(market).step() == {*both("ours", "theirs"), CURRENT}


def test_what_a_command_issues_is_sent_too(market, rig):
    market.announce("full")
    assert rig.take(rig.announcer.unsent()) == both("ours", "theirs")
    market.assign(OURS[0], "peak")
    market.announce("changes")
    assert rig.take(rig.announcer.unsent()) == {topic("ours", "changes")}


def test_a_removed_party_s_topics_are_cleared_also_by_a_later_term(market, rig):
    reader = rig.verifier("ours")
    market.parties.remove("ours")
    for each in (rig, Rig(market)):
        each.step()
        assert each.messages("ours") == [None, None]
    reader.confirm(rig.retained[CURRENT])
    assert reader.behind
    market.parties.add("ours", portfolio=[NOBODYS])
    for each in (rig, Rig(market)):
        each.step()
        assert households_in(*each.messages("ours")) == {NOBODYS}


def test_a_move_that_waits_holds_the_confirmation_back_and_is_then_left_out(market, clock, rig):
    ours, theirs = rig.verifier("ours"), rig.verifier("theirs")
    clock.advance(5 * MINUTE)
    market.assign(OURS[0], "peak")
    assert rig.announcer.unsent() == []
    clock.advance(3 * MINUTE)
    (confirmation,) = rig.announcer.unsent()
    for reader in (ours, theirs):
        reader.confirm(confirmation.payload)
    assert (ours.behind, theirs.behind) == (True, False)


def test_what_changes_while_a_full_is_drafted_is_not_lost(market, rig, monkeypatch):
    batch = Outbox.batch

    def interrupted(outbox):
        monkeypatch.undo()
        market.assign(THEIRS[0], "peak")
        market.parties.change_portfolio("ours", remove=[OURS[0]])
        return batch(outbox)

    market.keys.rotate()
    monkeypatch.setattr(Outbox, "batch", interrupted)
    rig.announcer.issue_fulls()
    assert rig.take(rig.announcer.unsent()) == both("theirs")
    assert rig.verifier("theirs").resolve(THEIRS[0]).name == "peak"
    rig.step()
    assert rig.verifier("ours").portfolio == OURS[1:]


def test_fulls_give_way_before_each_draft_and_the_write_and_hold_no_lock(market, rig, monkeypatch):
    monkeypatch.setattr(portfolio_issuer, "_DRAFTING_SECONDS", 60)
    streams = ["later", "secret", "peak"]

    def give_way():
        market.assign(OURS[0], streams.pop(0))
        rig.announcer.problems()

    market.keys.rotate()
    rig.announcer.issue_fulls(give_way)
    assert (streams, rig.take(rig.announcer.unsent())) == ([], both("ours", "theirs"))
    assert rig.verifier("ours").resolve(OURS[0]).name == "peak"


def test_slow_changes_let_go_of_the_store_s_lock_between_portfolios(market, rig, monkeypatch):
    monkeypatch.setattr(portfolio_issuer, "_LOCKED_SECONDS", -1)
    market.assign([OURS[0], THEIRS[0]], "peak")
    rig.announcer.issue_changes()
    first = rig.take(rig.announcer.unsent())
    assert len(first) == 1
    assert first | rig.step() == {topic("ours", "changes"), topic("theirs", "changes")}


def test_a_portfolio_that_is_too_large_holds_up_no_other(market, rig, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MEMBERS", 2)
    market.parties.change_portfolio("ours", add=[7])
    market.assign(THEIRS[0], "peak")
    assert rig.step() == {topic("theirs", "changes")}
    assert "'ours' is told nothing" in rig.announcer.problems()["ours"]
    market.parties.change_portfolio("ours", remove=[7])
    assert (rig.step(), rig.announcer.problems()) == (both("ours"), {})


@pytest.mark.slow
def test_parties_agree_with_the_store_after_any_moves_and_edits(tmp_path, clock, store):
    dice, numbers = random.Random(1), range(8)
    settings = {"store": store, "announcements": {"max_changes": 2}}
    with create_market(tmp_path, clock, **settings) as market:
        rig = start(market)
        for _ in range(60):
            chosen = dice.sample(numbers, dice.randint(1, 4))
            begin = clock.now() + dice.choice([0, 0, 3]) * HOUR
            span = {"start": begin, "end": dice.choice([None, begin + HOUR])}
            match dice.randrange(5):
                case 0:
                    name = dice.choice(["ours", "theirs"])
                    market.parties.change_portfolio(name, add=chosen, replace=True)
                case 1:
                    market.unassign(chosen, **span)
                case _:
                    market.assign(chosen, dice.choice(["spot", "peak"]), **span)
            clock.advance(dice.choice([MINUTE, HOUR]))
            rig.step()
            for name in ("ours", "theirs"):
                reader, held = rig.verifier(name), market.parties.portfolio(name)
                assert reader.portfolio == held
                for at in (clock.now() + n * HOUR for n in (0, 3, 9)):
                    assert reader.resolve_many(held, at) == [market.resolve(n, at) for n in held]
        assert market.audit().problems == []


def test_pruning_keeps_a_full_while_a_changes_on_it_is_kept(tmp_path, clock, store):
    with create_market(tmp_path, clock, store=store) as market:
        rig = start(market)
        clock.advance(HOUR)
        market.assign(OURS[0], "peak")
        rig.step()
        with market.context.store.write() as db:
            cutoff = clock.now() + DAY - MINUTE
            portfolio_archive.remove(db, portfolio_archive.prunable(db, cutoff, 100))
            messages = tables.portfolio_messages.c
            kept = db.execute(select(messages.portfolio, messages.kind).order_by(messages.sequence))
            assert kept.all() == [(1, "full"), (1, "changes")]


@pytest.mark.slow
def test_the_jdk_and_xmlsec1_verify_a_party_s_announcements(tmp_path):
    with create_market(tmp_path / "market") as market, running_jdk() as jdk:
        ca = SimpleNamespace(certificate_pem=market.directory.trust.read_bytes)
        pem = market.keys.signer().certificate.public_bytes(Encoding.PEM)
        signer = SimpleNamespace(certificate_pem=lambda: pem)
        for message in start(market).messages("ours"):
            for xml in (message, message.replace(b'party="ours"', b'party="theirs"')):
                verdicts = xmlsec1_verifies(xml, ca, tmp_path), jdk.verifies(xml, signer)
                assert verdicts == (xml == message,) * 2


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--legacy"]])
def test_the_released_reader_does_not_take_one_for_the_whole_market(tmp_path, options):
    with create_market(tmp_path / "market") as market:
        (full := tmp_path / "full.xml").write_bytes(start(market).messages("ours")[0])
        command = [release_python(), "-m", "ecogrid", "resolve", str(NOBODYS), full, *options]
        command += ["--trust", market.directory.trust]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, "has no market" in done.stderr) == (1, "", True)
