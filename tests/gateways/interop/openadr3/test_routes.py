from datetime import timedelta

import pytest

from ecogrid.gateways.interop.openadr3.tokens import LIFETIME
from support.interop import at, period
from support.markets import HOUR, MINUTE, NOON
from support.openadr3 import OPENADR3, Client, check_reply
from support.web import login

pytestmark = pytest.mark.slow

GRANT = {"grant_type": "client_credentials"}
TOKEN = f"{OPENADR3}/auth/token"


@pytest.fixture
def client(vtn):
    return Client(vtn.http, login(vtn.market, "pump.1@home", household=1))


def test_prices_are_per_kwh_across_a_move_and_a_gap_is_not_filled(market, client):
    market.assign(1, "peak", start=NOON + 90 * MINUTE)
    market.unassign(1, start=NOON + 2 * HOUR, end=NOON + 3 * HOUR)
    assert client.events() == {
        "prices-1": [(at(0), "PT1H30M", 0.5), (at(1.5), "PT30M", 2), (at(3), "PT33H", 2)]
    }
    (descriptor,) = client.get("/events/prices-1")["payloadDescriptors"]
    assert [descriptor[key] for key in ("payloadType", "units", "currency")] == [
        "PRICE",
        "KWH",
        "DKK",
    ]
    assert [p["programName"] for p in client.get("/programs")] == ["ecogrid"]


def test_a_household_with_no_prices_has_no_event(vtn):
    assert Client(vtn.http, login(vtn.market, "lost", household=99)).events() == {}


def test_a_change_renews_the_time_of_modification(market, clock, client):
    before = client.get("/events/prices-1")
    clock.advance(timedelta(seconds=1))
    assert client.get("/events/prices-1") == before
    market.streams.edit("spot", flat=1)
    assert client.get("/events/prices-1")["modificationDateTime"] == at(1 / 3600)


def test_operators_events_are_levels_that_never_overlap(clock, operator, client, call_event):
    long, short = call_event(1, 5, level=2), call_event(2, 3)
    call_event(6, 7, test=True)
    operator("EiCancelEvent", eventID=call_event(7, 8))
    events = client.events()
    assert events.pop("prices-1")
    assert events == {
        long: [(at(1), "PT1H", 1), (at(3), "PT2H", 1)],
        short: [(at(2), "PT1H", 2)],
    }
    clock.advance(3 * HOUR)
    client.renew()
    assert {*client.events()} == {"prices-1", long}


def test_no_token_reads_another_households_prices_events_or_ven(vtn, client, call_event):
    theirs = call_event(streams=["peak"]), call_event(5, 6, streams=[], households=[2]), "prices-2"
    other = Client(vtn.http, login(vtn.market, "other", household=2))
    assert {*other.events()} == {*theirs}
    ven = other.get("/vens")[0]["id"]
    topics = f"/notifiers/mqtt/topics/vens/{ven}"
    for path in (*(f"/events/{id}" for id in theirs), f"/vens/{ven}", topics, f"{topics}/events"):
        assert (other.status(path), client.status(path)) == (200, 404)
    assert client.get("/vens", venName="other") == []
    assert [v["venName"] for v in client.get("/vens", targets="other")] == ["pump.1@home"]
    assert [e["id"] for e in client.get("/events", targets="2")] == ["prices-1"]
    for name, role in (("boss", {"operator": True}), ("optimizer", {})):
        assert Client(vtn.http, login(vtn.market, name, **role)).status("/events") == 403
    client.token = f"other.{client.token.split('.', 2)[2]}"
    assert client.status("/events") == 401


def test_a_token_outlasts_a_restart_and_ends_with_its_hour_or_its_party(vtn, clock, client):
    vtn.restart()
    client.http = vtn.http
    clock.advance(LIFETIME - MINUTE)
    assert client.status("/events") == 200
    clock.advance(MINUTE)
    assert client.status("/events") == 401
    client.renew()
    assert client.status("/events") == 200
    vtn.market.parties.remove("pump.1@home")
    assert client.status("/events") == 401
    vtn.market.parties.add("pump.1@home", household=1)
    assert client.status("/events") == 401


def test_a_token_from_a_clock_that_was_far_ahead_is_refused(clock, client):
    clock.set(NOON + 24 * HOUR)
    client.renew()
    clock.set(NOON)
    assert client.status("/events") == 401


def test_credentials_may_come_by_basic_and_wrong_ones_are_limited(vtn, client):
    name, password = client.login
    for spelling in (name, name.replace("@", "%40")):
        client.token = vtn.http.post(TOKEN, data=GRANT, auth=(spelling, password)).json()[
            "access_token"
        ]
        assert client.status("/programs") == 200
    wrong = {**GRANT, "client_id": name, "client_secret": "ø"}
    replies = [vtn.http.post(TOKEN, data=wrong) for _ in range(11)]
    assert [reply.status_code for reply in replies] == [401] * 10 + [429]
    assert replies[0].json()["error"] == "invalid_client"


def test_lists_are_paged_and_filtered(client, call_event):
    name = call_event()
    pages = [client.get("/events", skip=skip, limit=1) for skip in range(3)]
    assert [[event["id"] for event in page] for page in pages] == [["prices-1"], [name], []]
    assert client.get("/events", programID="another") == client.get("/events", limit=0) == []
    for query in ({"limit": 51}, {"skip": -1}, {"skip": "²"}, {"limit": ""}):
        assert client.status("/events", **query) == 400


@pytest.mark.parametrize(
    ("settings", "base"),
    [({}, None), ({"public_url": "https://m.example/a/"}, "https://m.example/a")],
)
def test_the_token_url_is_where_the_device_reaches_the_market(vtn, base):
    named = vtn.http.get(f"{OPENADR3}/auth/server").json()["tokenURL"]
    assert named == (base or str(vtn.http.base_url).rstrip("/")) + TOKEN


def test_every_reply_is_valid_under_the_openapi_file(vtn, client, call_event):
    name = call_event(intervals=[period(1, 2, level=2), period(3, 4, level=3)], comment='"ø"')
    ven = client.get("/vens")[0]["id"]
    subjects = ["programs", "programs/ecogrid", "programs/ecogrid/events", "events", "vens"]
    subjects += [f"vens/{ven}{below}" for below in ("", "/events", "/programs", "/resources")]
    found = ["auth/server", "programs", "programs/ecogrid", "events", f"events/{name}", "vens"]
    found += [f"vens/{ven}", "reports", "subscriptions", "resources", "notifiers"]
    found += [f"notifiers/mqtt/topics/{subject}" for subject in subjects]
    replies = [(200, client.request("GET", f"/{path}")) for path in found]
    replies += [(404, client.request("GET", f"/{kind}/x")) for kind in ("events", "reports")]
    replies += [(403, client.request("POST", f"/{kind}")) for kind in ("vens", "subscriptions")]
    replies += [
        (403, client.request("DELETE", f"/events/{name}")),
        (400, client.request("GET", "/events?limit=x")),
        (401, vtn.http.get(f"{OPENADR3}/events")),
        (401, vtn.http.get(f"{OPENADR3}/events", auth=client.login)),
        (200, vtn.http.post(TOKEN, data=GRANT, auth=client.login)),
        (401, vtn.http.post(TOKEN, data=GRANT)),
        (400, vtn.http.post(TOKEN, data={"grant_type": "password"}, auth=client.login)),
        (400, vtn.http.post(TOKEN, content=b"\xff")),
    ]
    for status, reply in replies:
        assert reply.status_code == status, reply.url
        check_reply(reply.request.method, reply.url.path, status, reply.json())
    with pytest.raises(ValueError, match="required"):
        check_reply("GET", "/events", 200, [{"id": "x"}])
