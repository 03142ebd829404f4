"""A real EMHASS plans by a relay's prices. It is large, so only `make test-emhass` runs this."""

import random
from datetime import UTC, datetime

import httpx
import pytest

from ecogrid.gateways.app import serving
from ecogrid.model.resampling import QUARTER
from ecogrid.model.times import floor_time
from support.devices import running
from support.environment import free_port
from support.homes import emhass
from support.markets import create_market, series

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

THREE_HOUR_LOAD = {
    "costfun": "cost",
    "nominal_power_of_deferrable_loads": [3000, 750],
    "operating_hours_of_each_deferrable_load": [3, 0],
}


def test_emhass_puts_a_three_hour_load_in_the_cheapest_quarters(tmp_path):
    with (
        emhass(tmp_path / "emhass", THREE_HOUR_LOAD) as planner,
        create_market(tmp_path / "market") as market,
    ):
        # Under a day, and the last is the cheapest: a guess beyond it would draw the whole load.
        values = [2000, 2000, *random.Random(1).sample(range(200, 1900, 20), 57), 100]
        prices = series(floor_time(datetime.now(UTC), QUARTER), QUARTER, *values)
        market.streams.add("spot")
        market.prices.put("spot", prices)
        market.assign(1, "spot")
        port = free_port()
        relay = ["relay", "--broker", market.settings.broker.url, "--port", port]
        relay += ["--trust", market.directory.trust, "--household", 1]
        with serving(market), running(tmp_path / "log", "Serving prices", *relay):
            plan = None
            while plan is None:  # Again, if a quarter ended between the two calls.
                url = f"http://127.0.0.1:{port}/prices/emhass.json"
                document = httpx.get(url, trust_env=False, timeout=60).raise_for_status().json()
                horizon = document["prediction_horizon"]
                home = {"load_power_forecast": [500] * horizon, "pv_power_forecast": [0] * horizon}
                reply = planner.post("/action/naive-mpc-optim", json=document | home)
                assert reply.is_success, reply.text
                first = datetime.fromisoformat(next(iter(document["load_cost_forecast"])))
                if datetime.now(UTC) < first + QUARTER:
                    plan = planner.get("/api/v1/plan").json()["plan"]

    steps = {datetime.fromisoformat(step["timestamp"]): step for step in plan}
    ours = {price.start: float(price.value) / 1000 for price in prices if price.start >= first}
    assert {start: step["unit_load_cost"] for start, step in steps.items()} == pytest.approx(ours)
    heated = {start for start, step in steps.items() if step["P_deferrable0"] > 1}
    assert heated == set(sorted(ours, key=ours.get)[:12])
