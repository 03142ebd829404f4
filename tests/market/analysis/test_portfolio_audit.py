import shlex

import pytest
from sqlalchemy import text

from support.markets import MINUTE, create_market, run
from support.portfolios import EVERYONE, NOBODYS, OURS, THEIRS, households_in, populate

LAST = "sequence = (SELECT max(sequence) FROM portfolio_messages WHERE kind = '{}')".format
FIRST = "sequence = (SELECT min(sequence) FROM portfolio_messages)"


def announce(market):
    populate(market).parties.add("large", portfolio=[*OURS, *THEIRS])
    market.parties.add("home", household=OURS[0])
    market.announce("full")
    market.clock.advance(MINUTE)
    market.assign(OURS[0], "peak")
    market.announce("changes")
    return market


def named(proof):
    return households_in(*(path.read_bytes() for path in proof.files))


def test_the_audit_counts_them_and_a_proof_uses_the_smallest(tmp_path, clock, store):
    with create_market(tmp_path / "market", clock, store=store) as market:
        report = announce(market).audit()
        assert (report.problems, report.messages, report.announcements) == ([], 9, 9)
        home, large, whole = (market.prove(n, tmp_path / str(n)) for n in (*OURS, NOBODYS))
        earlier = market.prove(OURS[0], tmp_path / "earlier", at=clock.now() - MINUTE)
    assert [each.stream for each in (home, earlier, large)] == ["peak", "spot", "spot"]
    assert [named(each) for each in (home, large, whole)] == [{OURS[0]}, {*OURS, *THEIRS}, EVERYONE]


def test_a_proof_says_whether_it_names_others_and_its_commands_work(market, tmp_path, monkeypatch):
    announce(market)
    for number, words in ((OURS[0], "no other household"), (OURS[1], "3 other households")):
        market.prove(number, out := tmp_path / str(number))
        monkeypatch.chdir(out)
        readme = (out / "README.txt").read_text()
        assert words in readme
        commands = [shlex.split(line)[1:] for line in readme.splitlines() if "  ecogrid " in line]
        assert [run(*command).code for command in commands] == [0, 0]


@pytest.mark.parametrize("leave", ["removed", "taken out"])
def test_a_proof_is_not_from_a_portfolio_that_was_no_longer_told(market, clock, tmp_path, leave):
    announce(market).parties.add("small", portfolio=OURS)
    market.announce("changes")
    then = clock.now()
    clock.advance(MINUTE)
    if leave == "removed":
        market.parties.remove("small")
    else:
        market.parties.change_portfolio("small", remove=[OURS[1]])
    market.assign(OURS[1], "peak")
    market.announce("changes")
    now, before = (
        market.prove(OURS[1], tmp_path / "a"),
        market.prove(OURS[1], tmp_path / "b", at=then),
    )
    assert (now.stream, named(now)) == ("peak", {*OURS, *THEIRS})
    assert (before.stream, named(before)) == ("spot", set(OURS))


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (f"DELETE FROM holdings WHERE household = {THEIRS[0]}", "was not in its portfolio"),
        (f"INSERT INTO holdings VALUES (2, {NOBODYS}, 0, NULL)", f"lacks household {NOBODYS}"),
        (
            f"UPDATE portfolio_messages SET portfolio = 3 - portfolio WHERE {LAST('full')}",
            "in party",
        ),
        (f"UPDATE portfolio_messages SET households = 2 WHERE {FIRST}", "in households"),
        (f"UPDATE portfolio_messages SET body = x'00' WHERE {LAST('changes')}", "(changes, "),
        (f"UPDATE portfolio_messages SET change = change + 1 WHERE {FIRST}", "in the log"),
        (f"UPDATE portfolio_messages SET issued = 'x' WHERE {FIRST}", "no whole number"),
        (f"DELETE FROM portfolio_messages WHERE {FIRST}", "builds on, is missing"),
        (f"DELETE FROM portfolio_messages WHERE {LAST('changes')}", "the last to be issued"),
        (
            "UPDATE messages SET body = (SELECT body FROM portfolio_messages WHERE "
            f"{FIRST}) WHERE kind = 'full'",
            "party",
        ),
    ],
)
def test_an_edit_is_caught(market, edit, words):
    with announce(market).context.store.write() as db:
        db.execute(text(edit))
    assert words in " ".join(market.audit().problems)
