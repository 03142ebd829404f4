"""A real Home Assistant core, beside a real Mosquitto, and `ecogrid relay` as a process."""

import json
import sqlite3
import subprocess
from contextlib import ExitStack, closing

import pytest

from ecogrid.gateways.app import serving
from support.environment import free_port
from support.homes import HOME, HomeAssistant, HomeMosquitto
from support.markets import ECOGRID
from support.serving import HOUSEHOLD, stocked_market
from support.tls import TlsFiles

pytestmark = pytest.mark.slow


def tomorrow_costs(value):
    return lambda attributes: {q["value"] for q in attributes.get("raw_tomorrow", ())} == {value}


def test_home_assistant_finds_the_sensor_follows_a_move_and_drops_a_killed_relay(tmp_path):
    tls = TlsFiles(tmp_path / "tls")
    (tmp_path / "password").write_text(f"{HOME.password}\r\n")
    with ExitStack() as running:
        broker = running.enter_context(HomeMosquitto(tmp_path / "broker", tls.server))
        home = running.enter_context(HomeAssistant(tmp_path / "home", broker))
        market = running.enter_context(stocked_market(tmp_path / "market"))
        party = market.parties.add("house", household=HOUSEHOLD)
        (tmp_path / "market-password").write_text(party.password)
        running.enter_context(serving(market))
        options = {
            "--broker": market.settings.broker.url,
            "--trust": market.directory.trust,
            "--household": HOUSEHOLD,
            "--party": "house",
            "--username": party.username,
            "--password-file": tmp_path / "market-password",
            "--port": free_port(),
            "--home-assistant": broker.tls_url,
            "--home-assistant-username": HOME.username,
            "--home-assistant-password-file": tmp_path / "password",
            "--home-assistant-ca-file": tls.ca_file,
        }
        command = [*ECOGRID, "relay", *(f"{name}={value}" for name, value in options.items())]
        relay = running.enter_context(subprocess.Popen(command))
        running.callback(relay.kill)

        sensor = home.shows("0.75", tomorrow_costs(0.75))
        assert sensor["entity"] == "sensor.ecogrid_77777_electricity_price"
        assert sensor["device"] == "ecogrid 77777"
        assert sensor["attributes"]["unit_of_measurement"] == "DKK/kWh"

        market.assign(HOUSEHOLD, "peak")
        home.shows("2.0", tomorrow_costs(2))
        market.unassign(HOUSEHOLD)
        home.shows("unavailable")
        market.assign(HOUSEHOLD, "spot")
        home.shows("0.75", tomorrow_costs(0.75))

        relay.kill()
        home.shows("unavailable")

    assert home.log.read_text() == ""
    with closing(sqlite3.connect(home.database)) as recorder:
        rows = recorder.execute("SELECT shared_attrs FROM state_attributes").fetchall()
    assert any(tomorrow_costs(2)(json.loads(text)) for (text,) in rows)
