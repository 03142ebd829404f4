import pytest

from ecogrid import Verifier
from support.markets import create_market, trust_of
from support.web import answering, login


@pytest.mark.slow
@pytest.mark.parametrize(
    ("above", "media_type"), [(2**30, "application/xml"), (0, "application/gzip")]
)
def test_an_optimizer_can_verify_what_it_fetches(tmp_path, clock, above, media_type):
    settings = {"announcements": {"gzip_above_bytes": above}}
    with create_market(tmp_path / "market", clock, **settings) as market:
        market.streams.add("spot")
        market.streams.add("peak")
        market.assign(range(5000), "spot")
        full = market.announce("full")
        market.assign(7, "peak")
        market.announce("changes")
        verifier = Verifier(trust_of(market), clock=clock)
        with answering(market, auth=login(market, "optimizer")) as client:
            answers = [client.get(f"/api/announcements/{kind}") for kind in ("full", "changes")]
    assert (answers[0].content, answers[0].headers["content-type"]) == (full, media_type)
    for answer in answers:
        verifier.apply(answer.content)
    assert [verifier.resolve(number).name for number in (6, 7)] == ["spot", "peak"]


def test_announcements_need_a_login_on_loopback_too(market, client):
    expected = {
        None: 401,
        login(market, "home", household=1): 200,
        login(market, "optimizer"): 200,
        login(market, "engine", operator=True): 200,
    }
    market.announce("full")
    for path in ("/api/announcements/full", "/api/announcements/changes"):
        assert {auth: client.get(path, auth=auth).status_code for auth in expected} == expected


def test_a_household_with_no_portfolio_gets_none(tmp_path):
    with create_market(tmp_path, announcements={"max_portfolios": 0}) as market:
        market.announce("full")
        with answering(market, auth=login(market, "home", household=1)) as client:
            assert client.get("/api/announcements/full").status_code == 403
            assert client.get("/api/announcements").status_code == 403


def test_an_announcement_is_sent_again_only_when_it_is_new(market, client):
    client.auth = login(market, "optimizer")
    assert client.get("/api/announcements/full").status_code == 404
    market.announce("full")
    known = {"if-none-match": client.get("/api/announcements/full").headers["etag"]}
    assert client.get("/api/announcements/full", headers=known).status_code == 304
    newer = market.announce("full")
    assert client.get("/api/announcements/full", headers=known).content == newer


def test_the_list_has_the_newest_first(market, client):
    market.announce("full")
    size = len(market.announce("changes"))
    newest, _, full = client.get("/api/announcements").json()
    assert (newest["kind"], newest["size"], newest["base"]) == ("changes", size, full["sequence"])
    assert client.get("/api/announcements?limit=1").json() == [newest]
