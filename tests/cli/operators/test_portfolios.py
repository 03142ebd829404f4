import io

import pytest

from ecogrid.cli import questions
from ecogrid.market import portfolios
from support.markets import create_market, run
from support.portfolios import NOBODYS, OURS, populate
from support.web import answering


@pytest.fixture
def market(tmp_path, store):
    with create_market(tmp_path / "m", store=store, announcements={"max_portfolios": 4}) as made:
        yield made


@pytest.fixture
def party(market):
    return lambda *arguments: run("--dir", market.directory.root, "party", *arguments)


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "customers.csv").write_text("household;name\n3;Å\n1;B\n2;C\n1;B\n")
    return path


@pytest.mark.slow
def test_a_portfolio_is_read_from_a_file_shown_changed_and_logged(market, party, file):
    def held():
        return party("portfolio", "heatco", "--json").json()["households"]

    assert "has 3 households" in party("add", "heatco", "--portfolio", file).out
    assert held() == [1, 2, 3]
    edit = ["portfolio", "heatco", "--add", 9, "--add", 1, "--remove", 2, "--reason", "sold"]
    assert "Would add 1 household, and remove 1" in party(*edit, "--dry-run").out
    assert (held(), len(market.log())) == ([1, 2, 3], 1)
    assert party(*edit, "--json").json() == {"change": 2, "added": [9], "removed": [2], "size": 3}
    assert (market.log()[0].summary, market.log()[0].reason) == ("heatco gains 9; loses 2", "sold")
    assert party("portfolio", "heatco", "--replace", file).code == 0
    assert held() == [1, 2, 3]
    file.write_text(party("portfolio", "heatco").out)
    assert party("portfolio", "heatco", "--remove-file", file).code == 0
    assert held() == []
    assert party("list", "--json").json()[0]["portfolio_size"] == 0


def test_an_optimizer_is_warned_of_when_it_gets_its_first(party):
    party("add", "heatco")
    assert "reads every announcement" in party("portfolio", "heatco").out
    assert "must use --party heatco" in party("portfolio", "heatco", "--add", 7).err


def test_a_terminal_asks_before_an_optimizer_loses_the_whole_market(market, party, monkeypatch):
    monkeypatch.setattr(questions, "_on_terminal", lambda: True)
    monkeypatch.setattr("sys.stdin", io.StringIO("n\n"))
    party("add", "heatco")
    assert party("portfolio", "heatco", "--add", 7).code == 1
    assert market.parties.portfolio("heatco") is None
    assert party("portfolio", "heatco", "--add", 7, "--yes").code == 0
    assert party("portfolio", "heatco", "--add", 8).code == 0
    assert market.parties.portfolio("heatco") == (7, 8)


def test_a_refused_command_changes_nothing(market, party, file, tmp_path, monkeypatch):
    monkeypatch.setattr(portfolios, "MOST_HOLDINGS", 5)
    party("add", "heatco", "--portfolio", file)
    party("add", "home", "--household", 7)
    party("add", "desk", "--operator")
    (bad := tmp_path / "bad.csv").write_text("household\n1\nseven\n")
    for arguments, words in [
        (["add", "other", "--portfolio", bad], "Line 3"),
        (["add", "other", "--portfolio", tmp_path / "missing.csv"], "missing.csv"),
        (["add", "other", "--portfolio", file, "--household", 1], "only one of"),
        (["add", "other", "--portfolio", file], "the limit is 5"),
        (["portfolio", "nobody"], "no party"),
        (["portfolio", "desk", "--add", 1], "is an operator"),
        (["portfolio", "heatco", "--remove", 1, "--remove", 22], "not in the portfolio"),
        (["portfolio", "heatco", "--remove", 1, "--add", 1], "both added and removed"),
        (["portfolio", "heatco", "--add", "seven"], "install number"),
        (["portfolio", "home", "--remove", 7], "party remove home"),
    ]:
        result = party(*arguments)
        assert (result.code, result.out, words in result.err) == (1, "", True), result
    assert (len(market.log()), len(market.parties.list())) == (3, 3)


def test_at_the_limit_a_household_gets_only_a_login_and_a_portfolio_is_refused(market, party, file):
    homes = [party("add", f"home{n}", "--household", n) for n in range(3)]
    assert [(r.code, "no room" in r.err) for r in homes] == [(0, False), (0, False), (0, True)]
    others = [party("add", name, "--portfolio", file) for name in "abc"]
    assert [r.code for r in others] == [0, 0, 1]
    assert "limit of 4 portfolios" in others[-1].err
    market.parties.remove("a")
    assert party("add", "c", "--portfolio", file).code == 0


@pytest.mark.slow
def test_what_a_party_fetches_is_read_only_as_its_own(market, tmp_path):
    login = populate(market).parties.add("heatco", portfolio=OURS)
    market.announce("full")
    files = [tmp_path / kind for kind in ("full", "changes")]
    with answering(market, auth=(login.username, login.password)) as client:
        for path in files:
            path.write_bytes(client.get(f"/api/announcements/{path.name}").content)
        listed = client.get("/api/announcements").json()
        market.parties.change_portfolio("heatco", remove=[OURS[0]])
        assert client.get("/api/announcements/full").status_code == 404
    assert [each["size"] for each in listed] == [path.stat().st_size for path in files[::-1]]

    given = [*files, "--trust", market.directory.trust]
    assert "party heatco with 2 households" in run("verify", *given, "--party", "heatco").out
    assert "follows spot" in run("resolve", OURS[0], *given, "--party", "heatco").out
    for arguments, words in [
        (["verify", *given], "not for the whole market"),
        (["verify", *given, "--party", "other"], "not for the party 'other'"),
        (["resolve", NOBODYS, *given, "--party", "heatco"], "not in the portfolio"),
    ]:
        result = run(*arguments)
        assert (result.code, words in result.err) == (1, True), result
