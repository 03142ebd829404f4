from decimal import Decimal

import pytest

from ecogrid import Subscriber
from ecogrid.gateways.api.prices import MOST_SLOTS
from ecogrid.gateways.app import serving
from ecogrid.model.prices import Layer
from ecogrid.model.signals import Rule
from support.environment import wait_until
from support.markets import DAY, HOUR, MINUTE, NOON, create_market, http_client, series, trust_of
from support.web import answering, login

SLOT = {"start": "2027-01-12T12:05:00+01:00", "value": "412.50"}
POSTED = {"stream": "spot", "layer": "realtime", "prices": [SLOT]}


@pytest.fixture
def engine(market):
    return login(market, "engine", operator=True)


def test_posting_needs_an_operator_on_loopback_too(market, client):
    others = [None, login(market, "optimizer"), login(market, "home", household=1)]
    statuses = [client.post("/api/prices", json=POSTED, auth=auth).status_code for auth in others]
    assert statuses == [401, 403, 403]
    assert market.prices.schedule("spot") == []


def test_a_posted_price_is_stored_exactly_and_logged_under_the_party(market, client, engine):
    exact = "0.123456789012345678901"
    posted = POSTED | {"unit": "kWh", "prices": [SLOT | {"value": exact}], "reason": "balancing"}
    answer = client.post("/api/prices", json=posted, auth=engine).json()
    [price], [change] = market.prices.schedule("spot"), market.log(1)
    assert (price.start, price.end) == (NOON + 5 * MINUTE, NOON + 10 * MINUTE)
    assert (price.value, price.layer) == (Decimal("123.456789012345678901"), Layer.REALTIME)
    assert (change.id, change.who, change.reason) == (answer["change"], "party engine", "balancing")


def test_posting_again_changes_nothing(client, engine):
    first, second = (client.post("/api/prices", json=POSTED, auth=engine) for _ in range(2))
    assert first.json()["change"] is not None
    assert second.json() == first.json() | {"change": None}


@pytest.mark.parametrize(
    ("wrong", "status", "cause"),
    [
        ({"stream": "sopt"}, 404, "Did you mean 'spot'?"),
        ({"stream": "doubled"}, 400, "derives from 'spot'"),
        ({"layer": "day-ahead"}, 422, "layer: "),
        ({"currency": "EUR"}, 400, "the market is in DKK"),
        ({"prices": []}, 422, "prices: "),
        ({"price": 5}, 422, "price: "),
        ({"prices": [SLOT, SLOT]}, 400, "overlap"),
        ({"prices": [SLOT, {"start": "2027-01-12T13:01:00Z", "value": 1}]}, 400, "whole slots"),
        ({"prices": [SLOT, SLOT | {"start": "2027-01-12T13:00:00"}]}, 422, "prices[1].start: "),
        ({"prices": [SLOT | {"start": 1799751900}]}, 422, "with its offset"),
        ({"prices": [SLOT | {"start": "9999-12-31T23:55:00-12:00"}]}, 422, "Use a year"),
        ({"prices": [SLOT | {"end": "2027-01-12T11:00:00Z"}]}, 400, "not after the start"),
        ({"prices": [SLOT | {"end": "2036-01-01T00:00:00Z"}]}, 400, "at most 31 days"),
        ({"prices": [SLOT | {"value": "NaN"}]}, 422, "finite"),
        ({"prices": [SLOT | {"value": "1e999999"}]}, 400, "out of range"),
        ({"prices": [SLOT | {"value": True}]}, 422, "prices[0].value: "),
    ],
)
def test_a_bad_post_names_its_cause_and_changes_nothing(
    market, client, engine, wrong, status, cause
):
    market.streams.add("doubled", base="spot", rule=Rule(scale=Decimal(2)))
    before = market.log(1)
    answer = client.post("/api/prices", json=POSTED | wrong, auth=engine)
    assert answer.status_code == status
    assert cause in answer.json()["detail"]
    assert market.log(1) == before


@pytest.mark.parametrize(
    ("content_type", "body", "cause"),
    [
        ("application/json", b'{"stream": ', "not JSON"),
        ("application/json", b'{"stream": NaN, "\\ud800": "\\ud800"}', "tring"),
        ("application/json", b"\xff\xfe\xfd", "parsing the body"),
        ("application/json", b"[" * 100_000, "parsing the body"),
        ("application/x-www-form-urlencoded", b"{}", "Content-Type: application/json"),
    ],
    ids=["cut", "surrogates", "binary", "nested", "form"],
)
def test_a_body_that_is_not_plain_json_is_explained(client, engine, content_type, body, cause):
    headers = {"content-type": content_type}
    answer = client.post("/api/prices", content=body, headers=headers, auth=engine)
    assert answer.status_code in (400, 422)
    assert cause in answer.json()["detail"]


@pytest.mark.slow
def test_a_posted_price_reaches_an_optimizer_and_is_then_final(market, clock, engine):
    market.streams.add("spot", flat=100)
    market.assign(77777, "spot")

    def delivered():
        sent = client.get("/api/prices", params={"stream": "spot"}).json()["sent"]
        return [(slot["value"], slot["layer"]) for slot in sent if slot["delivered"]]

    with serving(market), http_client(market.directory.root, auth=engine) as client:
        wait_until(delivered, "the first slot")
        assert client.post("/api/prices", json=POSTED).json()["final_slots"] == 0
        clock.advance(5 * MINUTE)
        url = market.settings.broker.url
        with Subscriber(url, trust_of(market), [77777], clock=clock) as optimizer:
            wait_until(lambda: getattr(optimizer.price(77777), "value", 0) == Decimal("412.50"))
        wait_until(lambda: len(delivered()) == 2, "the second slot")
        late = client.post("/api/prices", json=POSTED | {"prices": [SLOT | {"value": 1}]})
        assert late.json()["final_slots"] == 1
        assert delivered() == [("100", "day-ahead"), ("412.50", "realtime")]


def test_reading_covers_today_and_tomorrow_and_leaves_gaps_open(market, client):
    market.prices.put("spot", series(NOON - HOUR, HOUR, "0", None, "-1E+2"))
    answer = client.get("/api/prices", params={"stream": "spot"}).json()
    assert (answer["start"], answer["end"]) == ("2027-01-11T23:00:00Z", "2027-01-13T23:00:00Z")
    assert [(p["start"], p["value"]) for p in answer["schedule"]] == [
        ("2027-01-12T10:00:00Z", "0"),
        ("2027-01-12T12:00:00Z", "-100"),
    ]


def test_any_name_can_be_asked_for(market, client):
    for name in ("..", "a/b?c#d&e=%2F +", "<b>Æblø</b>"):
        market.streams.add(name)
        assert client.get("/api/prices", params={"stream": name}).json()["stream"] == name


def test_an_offset_may_be_typed_into_the_address_as_it_is(client):
    answer = client.get("/api/prices?stream=spot&start=2027-01-12T12:00:00+01:00")
    assert answer.json()["start"] == "2027-01-12T11:00:00Z"


def test_very_short_slots_do_not_make_an_answer_endless(tmp_path, clock):
    short = {"slot_seconds": 1, "lead_seconds": 0.5}
    with create_market(tmp_path / "m", clock, market=short) as market, answering(market) as client:
        market.streams.add("spot")
        span = {"start": (NOON - DAY).isoformat(), "end": NOON.isoformat()}
        answer = client.get("/api/prices", params={"stream": "spot", **span}).json()
    assert answer["sent_from"] == f"{NOON - MOST_SLOTS * MINUTE / 60:%FT%TZ}"


def test_an_implausible_price_is_answered_with_a_warning_and_can_be_cleared(market, client, engine):
    posted = client.post("/api/prices", json=POSTED | {"unit": "kWh"}, auth=engine).json()
    assert "412,500" in posted["warnings"][0]
    span = {"stream": "spot", "start": posted["start"], "end": posted["end"]}
    assert client.delete("/api/prices", params=span).status_code == 401
    other_layer = client.delete("/api/prices", params=span | {"layer": "forecast"}, auth=engine)
    assert (other_layer.json()["change"], len(market.prices.schedule("spot"))) == (None, 1)
    cleared = client.delete("/api/prices", params=span, auth=engine).json()
    [change] = market.log(1)
    assert (change.id, change.who) == (cleared["change"], "party engine")
    assert market.prices.schedule("spot") == []
