import json
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from ecogrid.gateways.app import serving
from ecogrid.transport.access import Access
from ecogrid.transport.topics import to_mqtt
from support.environment import wait_until
from support.interop import Party, interop_market
from support.listening import Listening, plain_client
from support.markets import HOUR, http_client

pytestmark = pytest.mark.slow


@contextmanager
def served(market, credential):
    with serving(market), http_client(market.directory.root) as http:
        yield Party(SimpleNamespace(http=http), "home", ("home", credential.password))


def wait_for(market, topic, condition):
    with Listening(market.settings.broker.url, Access(), topic) as listening:
        wait_until(lambda: any(condition(json.loads(m)) for m in listening.heard(topic) if m))


def test_a_households_prices_and_levels_are_on_the_topics_that_its_quote_names(tmp_path):
    with interop_market(tmp_path / "market") as market:
        credential = market.parties.add("home", household=1)
        with served(market, credential) as home:
            home("EiRegisterParty")
            (quote,), (call,) = home("EiRequestQuote"), home("EiRequestProgCall")
            wait_for(market, quote["topic"], lambda sent: sent["intervals"][0]["price"] == "500")
            market.streams.edit("spot", flat=5000)
            wait_for(market, quote["topic"], lambda sent: sent["intervals"][-1]["price"] == "5000")
            wait_for(market, call["topic"], lambda sent: sent["intervals"][-1]["level"] == 3)


def test_a_distributed_quote_outlasts_a_restart_and_leaves_when_cancelled(tmp_path):
    with interop_market(tmp_path / "market") as market:
        credential, now = market.parties.add("home", household=1), market.clock.now()
        times = {"start": now.isoformat(), "end": (now + HOUR).isoformat()}
        with served(market, credential) as home:
            home("EiRegisterParty")
            quote = home("EiCreateQuote", counterparty="*", intervals=[times | {"price": "7"}])
            quote = home("EiDistributeQuote", quoteID=quote["id"])
            call = home("EiCreateProgCall", counterparty="*", intervals=[times | {"level": 2}])
            call = home("EiDistributeProgCall", callID=call["id"])
            wait_for(market, call["topic"], lambda sent: sent == call)
        topic = to_mqtt(quote["topic"])
        with served(market, credential) as home, plain_client(market, topic) as (_, heard):
            assert json.loads(wait_until(lambda: heard)[0].payload) == quote
            home("EiCancelQuote", quoteID=quote["id"])
            wait_until(lambda: b"" in [m.payload for m in heard], "the topic to be cleared")
