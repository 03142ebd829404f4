"""The documents for evcc and EMHASS. evcc itself is not run: only the shape that it reads."""

from datetime import UTC
from decimal import Decimal

import httpx
import pytest

from ecogrid.gateways.energy_price.relay import Relay
from ecogrid.gateways.http.server import HttpServer
from ecogrid.model.signals import Rule
from support.environment import free_port
from support.homes import FixedUpstream
from support.markets import HOUR, MINUTE, NOON, series
from support.web import answering, login

pytestmark = pytest.mark.slow

EVCC, EMHASS = "/prices/evcc.json", "/prices/emhass.json"
PRICES = series(NOON, 5 * MINUTE, 900, 100, 400, -10, -10, -10, 5, None, 5, 0, 0, 0)


@pytest.fixture
def pump(market):
    market.streams.add("spot")
    market.prices.put("spot", PRICES)
    market.assign(1, "spot")
    return login(market, "pump", household=1)


@pytest.fixture(params=["market", "relay"])
def http(request, clock):
    if request.param == "market":
        market, pump = map(request.getfixturevalue, ("market", "pump"))
        with answering(market, auth=pump) as client:
            yield client
        return
    port, relay = free_port(), Relay(FixedUpstream(PRICES), Rule(), UTC, clock)
    with (
        HttpServer(relay, "127.0.0.1", port),
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client,
    ):
        yield client


def test_both_documents_give_whole_quarters_per_kwh_and_never_fill_a_gap(http, clock):
    clock.advance(5 * MINUTE)
    assert http.get(EVCC).json() == [
        {"start": "2027-01-12T11:00:00Z", "end": "2027-01-12T11:15:00Z", "value": 0.25},
        {"start": "2027-01-12T11:15:00Z", "end": "2027-01-12T11:30:00Z", "value": -0.01},
        {"start": "2027-01-12T11:45:00Z", "end": "2027-01-12T12:00:00Z", "value": 0},
    ]
    assert http.get(EMHASS).json() == {
        "load_cost_forecast": {"2027-01-12T11:00:00Z": 0.25, "2027-01-12T11:15:00Z": -0.01},
        "prediction_horizon": 2,
        "optimization_time_step": 15,
        "method_ts_round": "first",
    }
    assert http.put(EVCC).status_code == 405

    clock.set(NOON + 31 * MINUTE)
    assert [len(http.get(EVCC).json()), http.get(EMHASS).status_code] == [1, 404]
    clock.set(NOON + HOUR)
    assert [http.get(path).status_code for path in (EVCC, EMHASS)] == [404, 404]


def test_the_market_averages_across_a_move_and_serves_only_a_household(market, pump):
    market.streams.add("flat", flat=1000)
    market.streams.edit("flat", public=True)
    market.assign(1, "flat", start=NOON + 24 * MINUTE)
    with answering(market) as http:
        assert http.get(EVCC, auth=pump).json()[1]["value"] == 0.394
        for path in (EVCC, EMHASS):
            assert http.get(path).status_code == 401
            assert http.get(path, auth=login(market, f"optimizer{len(path)}")).status_code == 403


def test_a_relay_adds_the_homes_own_charges(clock):
    port, rule = free_port(), Rule(scale=Decimal(2), offset=Decimal(50))
    with HttpServer(Relay(FixedUpstream(PRICES), rule, UTC, clock), "127.0.0.1", port):
        reply = httpx.get(f"http://127.0.0.1:{port}{EVCC}", trust_env=False, timeout=60)
    assert reply.json()[1]["value"] == 0.03
