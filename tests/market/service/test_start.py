"""Slips around `serve` itself."""

import socket

import pytest

from ecogrid.errors import EcoGridError
from ecogrid.gateways.app import serving
from ecogrid.market.market import Market
from ecogrid.market.service import Service
from support.environment import wait_until
from support.serving import alarm, stocked_market, stored_messages

pytestmark = pytest.mark.slow


def test_with_the_http_port_taken_nothing_is_published(tmp_path):
    with stocked_market(tmp_path / "market") as market:
        with (
            socket.create_server(("127.0.0.1", market.settings.http.port)),
            pytest.raises(EcoGridError, match="HTTP cannot listen"),
            serving(market),
        ):
            pass
        status = market.status()
        assert (stored_messages(market), status.heartbeat, status.serving) == ([], None, False)


def test_a_moved_directory_is_one_alarm_and_is_not_made_again(tmp_path, caplog):
    old, new = tmp_path / "market", tmp_path / "moved"
    with stocked_market(old) as market, Service(market) as service:
        wait_until(service.ready, "the service")
        old.rename(new)
        with Market.open(new) as moved:
            moved.assign(8, "peak")
        assert str(old) in alarm(service.alarms.current, "directory:moved")
        wait_until(lambda: not service.ready(), "the key to be missed")
        assert [each.key for each in service.alarms.current()] == ["directory:moved"]
        with Market.open(new) as moved:
            moved.parties.add("acme")
        wait_until(lambda: old.exists() or "old logins" in caplog.text, "the new login to fail")
        assert not old.exists()
        assert "signer.key" not in caplog.text
        new.rename(old)
        wait_until(lambda: service.ready() and not service.alarms.current(), "the recovery")


def test_the_service_raises_the_alarm_of_a_slip(tmp_path):
    with stocked_market(tmp_path / "market") as market, Service(market) as service:
        market.prices.set("spot", 750, unit="kWh")
        assert "750,000" in alarm(service.alarms.current, "implausible:spot")
