import shlex

import pytest

from support.feed_server import FeedServer
from support.markets import create_market, run


@pytest.fixture
def service(clock, monkeypatch):
    with FeedServer() as server:
        server.clock = clock
        monkeypatch.setenv("ECOGRID_ENTSOE_TOKEN", server.token)
        yield server


@pytest.fixture
def open_market(tmp_path, service):
    """A market whose feeds are the stand-in."""

    def create(clock, feeds=(), **tables):
        urls = {"energinet_url": service.energinet_url, "entsoe_url": service.entsoe_url}
        return create_market(tmp_path / "market", clock, feeds=urls | dict(feeds), **tables)

    return create


@pytest.fixture
def market(open_market, clock):
    with open_market(clock) as made:
        yield made


@pytest.fixture
def ecogrid(market, clock, monkeypatch):
    """The command, on `market` and its clock."""
    monkeypatch.setattr("ecogrid.clock.SystemClock.now", lambda _: clock.now())
    return lambda line: run("--dir", market.directory.root, *shlex.split(line))
