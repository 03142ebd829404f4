import pytest

from support.markets import create_market, run


@pytest.fixture
def market(tmp_path, store):
    with create_market(tmp_path, store=store) as made:
        yield made


@pytest.fixture
def party(market):
    return lambda *arguments: run("--dir", market.directory.root, "party", *arguments)


def test_a_password_is_shown_once_and_dies_with_its_party(market, party):
    first = party("add", "pump", "--household", 77777, "--dras", "--json").json()
    assert party("add", "heatco").code == party("add", "desk", "--operator").code == 0
    listed = party("list", "--json")

    assert first.keys() == {"username", "password"}
    assert [(p["name"], p["role"], p["household"], p["dras"]) for p in listed.json()] == [
        ("desk", "operator", None, False),
        ("heatco", "optimizer", None, False),
        ("pump", "household", 77777, True),
    ]
    assert "password" not in listed.out
    assert market.parties.roll().by_password(*first.values()).name == "pump"

    assert party("remove", "pump", "--reason", "moved house").code == 0
    assert market.log(1)[0].reason == "moved house"
    second = party("add", "pump", "--json").json()
    assert market.parties.roll().by_password(*first.values()) is None
    assert market.parties.roll().by_password(*second.values()).household is None


@pytest.mark.slow
def test_a_refused_command_changes_nothing(market, party):
    party("add", "heatco", "--certificate", market.directory.trust)
    for arguments, words in [
        (["add", "heatco"], "already a party"),
        (["add", "other", "--certificate", market.directory.trust], "Give each party its own"),
        (["add", "other", "--certificate", market.directory.settings], "no certificate"),
        (["add", "Ecogrid-Publisher"], "broker's own"),
        (["add", 'a"}, {user: "b'], "cannot name a party"),
        (["add", "heatco\n"], "cannot name a party"),
        (["add", "other", "--dras"], "Give --household"),
        (["add", "other", "--operator", "--household", 1], "no household"),
        (["add", "other", "--household", "seven"], "install number"),
        (["remove", "nobody"], "no party"),
        (["remove", "nul\0"], "no party"),
    ]:
        result = party(*arguments)
        assert (result.code, result.out, words in result.err) == (1, "", True), result
    assert len(market.log()) == 1


def test_an_external_broker_is_said_to_have_its_own_logins(tmp_path):
    create_market(tmp_path, broker={"embedded": False, "url": "mqtt://broker.example"}).close()
    for verb in ("add", "remove"):
        assert "broker is external" in run("--dir", tmp_path, "party", verb, "heatco").err
