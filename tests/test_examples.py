"""The programs in examples/ run as they are."""

import os
import runpy
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from ecogrid.gateways.app import serving
from ecogrid.model.resampling import QUARTER
from ecogrid.model.times import floor_time
from support.environment import ROOT, wait_until
from support.markets import HOUR, NOON, create_market, series

pytestmark = pytest.mark.slow

HEAT_PUMP = ROOT / "examples/heat_pump.py"


def test_the_heat_pump_plans_again_for_a_planned_move_and_falls_back_without_a_price(tmp_path):
    start = floor_time(datetime.now(UTC), HOUR)
    # A zone in which the day has just begun, whenever this runs.
    env = os.environ | {"TZ": f"TEST{start.hour:+}"}
    out = tmp_path / "out"

    def orders(state, *hours):
        times = " ".join(f"{hour:02}:{minute:02}" for hour in hours for minute in (0, 15, 30, 45))
        order = f"{state}, planned: {times}" if hours else state
        wait_until(lambda: out.read_text().endswith(f"{order}\n"), repr(order))

    with create_market(tmp_path / "market") as market, out.open("wb") as file:
        market.streams.add("spot")
        market.streams.add("free", flat=0)
        market.prices.put("spot", series(start, HOUR, 900, 900, 100, 800, 200, 700, 300, 600))
        market.assign(77777, "spot")
        command = [sys.executable, HEAT_PUMP, market.settings.broker.url, market.directory.trust]
        with (
            serving(market),
            subprocess.Popen([*command, "77777"], cwd=tmp_path, env=env, stdout=file) as process,
        ):
            try:
                orders("off", 2, 4, 6)
                market.assign(77777, "free", start=start + 3 * HOUR, end=start + 4 * HOUR)
                orders("off", 2, 3, 4)
                market.unassign(77777)
                orders("thermostat: the price is unknown")
            finally:
                process.kill()


def test_the_heat_pump_counts_what_it_has_run_today():
    plan = runpy.run_path(str(HEAT_PUMP))["plan"]
    now = NOON.astimezone().replace(hour=12)
    heated = {now - n * QUARTER for n in (*range(11), 96)}
    assert plan(series(now, QUARTER, 3, 1, 4, 2), heated, now) == [now + QUARTER, now + 3 * QUARTER]
