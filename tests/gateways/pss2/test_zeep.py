import re

import zeep

from ecogrid.gateways.pss2.clients import read_clients
from support.environment import ROOT
from support.markets import HOUR, NOON, series
from support.web import http_only, login


def test_the_manuals_lines_for_zeep_read_and_echo_a_schedule(market, monkeypatch):
    market.streams.add("spot")
    market.prices.put("spot", series(NOON, HOUR, 750, 900))
    market.assign(1, "spot")
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/devices.md").read_text(), re.S)
    (lines,) = (block for block in blocks if "zeep" in block)
    load = zeep.Transport.load

    def load_from_loopback(self, url):
        assert url.startswith("http://127.0.0.1:")
        return load(self, url)

    monkeypatch.setattr(zeep.Transport, "load", load_from_loopback)
    monkeypatch.setenv("no_proxy", "*")
    names = {"PASSWORD": login(market, "heat-pump", household=1)[1]}
    with http_only(market):
        exec(lines.replace("8080", str(market.settings.http.port)), names)
    schedule = names["schedule"]
    assert schedule.currentPriceDPKWH == 0.75
    assert [(entry.date, entry.priceDPKWH) for entry in schedule.entries] == [(NOON + HOUR, 0.9)]
    (client,) = read_clients(market).clients
    assert (client.last_confirmed, client.mismatches) == (NOON, 0)
