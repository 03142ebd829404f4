"""The gateways together: who may see what, and the probes."""

import pytest

from ecogrid.errors import InputError
from ecogrid.gateways.app import serving
from ecogrid.market.errors import StoreError
from support.environment import port_is_open, wait_until
from support.markets import create_market, http_client
from support.web import answering, login

pytestmark = pytest.mark.slow

OPERATORS_ONLY = (
    "/",
    "/static/page.js",
    "/metrics",
    "/api/market",
    "/api/log",
    "/api/experiments",
    "/api/prices?stream=spot",
    "/api/members",
    "/api/households/77777",
    "/api/announcements",
)


@pytest.fixture(
    params=[{"listen": "0.0.0.0", "tls": True}, {"proxies": ["127.0.0.1"]}], ids=["tls", "proxy"]
)
def exposed(request, tmp_path):
    gateways = {"interop": {"enabled": True}}
    with create_market(tmp_path / "market", http=request.param, gateways=gateways) as market:
        market.streams.add("spot", flat=100, public=True)
        market.assign(77777, "spot")
        yield market


def test_off_loopback_only_an_operator_sees_the_market(exposed):
    expected = {
        None: 401,
        login(exposed, "home", household=77777): 403,
        login(exposed, "optimizer"): 403,
        login(exposed, "researcher", operator=True): 200,
    }
    with answering(exposed) as client:
        for path in OPERATORS_ONLY:
            assert {auth: client.get(path, auth=auth).status_code for auth in expected} == expected


def test_off_loopback_no_described_route_answers_a_stranger_unless_it_says_so(exposed):
    with answering(exposed) as client:
        assert client.get("/openapi.json").status_code == 401
        paths = client.get("/openapi.json", auth=login(exposed, "optimizer")).json()["paths"]
        private = [
            (method, path.replace("{number}", "77777").replace("{kind}", "full"))
            for path, operations in paths.items()
            for method, operation in operations.items()
            if operation.get("security") != [] and {} not in operation.get("security", [])
        ]
        assert ("get", "/api/households/77777") in private
        for method, path in private:
            assert client.request(method, path).status_code == 401, path


def test_on_loopback_viewing_needs_no_login(market):
    market.streams.add("spot", flat=100)
    with answering(market) as client:
        for path in (*OPERATORS_ONLY, "/openapi.json"):
            assert client.get(path).status_code == 200, path


def test_a_failing_store_tells_its_cause_only_to_a_party(exposed, monkeypatch):
    def fail(*_):
        raise StoreError("The store failed: db.internal refused the connection.")

    auth = login(exposed, "researcher", operator=True)
    with answering(exposed, auth=auth) as client:
        monkeypatch.setattr(exposed, "timeline", fail)
        to_a_party = client.get("/api/households/1")
        monkeypatch.setattr(exposed.parties, "roll", fail)
        to_anyone = client.get("/api/households/1")
    assert to_a_party.status_code == to_anyone.status_code == 503
    assert "db.internal" in to_a_party.text
    assert "db.internal" not in to_anyone.text


def test_a_process_that_does_not_publish_is_alive_but_not_ready(exposed):
    with answering(exposed) as client:
        assert client.get("/healthz").status_code == client.head("/healthz").status_code == 200
        ready = client.get("/readyz")
    assert (ready.status_code, ready.text) == (503, "standby\n")


def test_serving_becomes_ready_has_metrics_and_frees_its_port(market):
    with serving(market), http_client(market.directory.root) as client:
        wait_until(lambda: client.get("/readyz").status_code == 200, "readiness")
        assert "# TYPE ecogrid_" in client.get("/metrics").text
        assert client.get("/api/market").json()["state"] == "publishing"
    wait_until(lambda: not port_is_open(market.settings.http.port), "the port to close")


def test_settings_for_a_gateway_that_does_not_exist_stop_the_start(tmp_path):
    with (
        create_market(tmp_path / "market", gateways={"pss3": {}}) as market,
        pytest.raises(InputError, match=r"\[gateways\.pss3\]"),
        serving(market),
    ):
        pass
