import json
import threading
from contextlib import ExitStack, contextmanager
from datetime import UTC
from decimal import Decimal

import httpx
import pytest
from starlette.responses import Response

from ecogrid.errors import InputError
from ecogrid.gateways.app import local_url, serving
from ecogrid.gateways.energy_price.client import MAX_BYTES, PriceClient, UnreachableError
from ecogrid.gateways.energy_price.relay import Relay
from ecogrid.gateways.energy_price.upstreams import Polled, Subscribed
from ecogrid.gateways.http.server import HttpServer
from ecogrid.model.prices import price_at
from ecogrid.model.signals import Rule
from support.devices import JSON_PATH
from support.environment import free_port, wait_until
from support.markets import DAY, HOUR, MINUTE, NOON, series
from support.serving import subscriber
from support.web import answering, login

pytestmark = pytest.mark.slow

SURCHARGE = Rule(scale=Decimal(2), offset=Decimal(50))
DOCUMENT = json.dumps(
    {"prices": [{"time": f"2027-01-12T{hour}:00:00Z", "price": 0.25} for hour in (11, 12)]}
).encode()


@pytest.fixture
def pump(market):
    market.streams.add("spot")
    market.streams.add("flat", flat=750)
    market.prices.put("spot", series(NOON, HOUR, 100, 200, 300))
    market.assign(1, "spot")
    return login(market, "pump", household=1)


@contextmanager
def relaying(upstream, clock):
    """A client of a relay that doubles each price and adds 50."""
    port, stop = free_port(), threading.Event()
    follower = threading.Thread(target=upstream.follow, args=(stop,))
    follower.start()
    try:
        with HttpServer(Relay(upstream, SURCHARGE, UTC, clock), "127.0.0.1", port):
            yield PriceClient(f"127.0.0.1:{port}", timeout=60)
    finally:
        stop.set()
        follower.join()


@contextmanager
def replying(*replies):
    """The address of a server that gives these in turn, and then the last for ever."""
    port, left = free_port(), [*replies]

    async def app(scope, receive, send):
        await (left.pop(0) if left[1:] else left[0])(scope, receive, send)

    with HttpServer(app, "127.0.0.1", port):
        yield f"127.0.0.1:{port}"


def polled(market, pair, state_dir=None):
    client = PriceClient(local_url(market.settings), login=pair, timeout=60)
    return Polled(client, 0.1, state_dir).start()


def price_now(client, clock):
    fetched = client.fetch()
    price = fetched and price_at(fetched.prices, clock.now())
    return price and price.value


@pytest.mark.parametrize("source", ["broker", "json"])
def test_a_relay_goes_on_through_an_outage_and_stops_at_valid_till(market, pump, clock, source):
    with ExitStack() as upstream_up, ExitStack() as building:
        upstream_up.enter_context(serving(market))
        if source == "broker":
            upstream = Subscribed(building.enter_context(subscriber(market, [1])), 1)
        else:
            upstream = polled(market, pump)
        device = building.enter_context(relaying(upstream, clock))
        wait_until(lambda: (got := device.fetch()) and got.prices[-1].value == 650, "all prices")
        assert price_now(device, clock) == 250

        market.assign(1, "flat", start=NOON + 2 * HOUR, end=NOON + 4 * HOUR)
        wait_until(lambda: device.fetch().prices[-1].value == 1550, "the planned move")
        assert json.loads(device.fetch().body)["validTill"] == "2027-01-12T15:00:00Z"

        upstream_up.close()
        wait_until(lambda: not upstream.heard, "the outage to be noticed")
        for minutes, price in ((30, 250), (90, 450), (239.99, 1550)):
            clock.set(NOON + minutes * MINUTE)
            assert price_now(device, clock) == price
        clock.set(NOON + 4 * HOUR)
        with pytest.raises(UnreachableError, match="HTTP 503"):
            device.fetch()

        market.assign(1, "flat")
        with serving(market):
            wait_until(lambda: upstream.heard, "the upstream to be back")
            wait_until(lambda: price_now(device, clock) == 1550, "prices again")


def test_a_relay_stops_when_the_membership_has_expired(market, pump, clock):
    market.assign(1, "flat")
    with ExitStack() as building:
        with serving(market):
            upstream = Subscribed(building.enter_context(subscriber(market, [1])), 1)
            device = building.enter_context(relaying(upstream, clock))
            wait_until(lambda: (got := device.fetch()) and got.prices[-1].end > NOON + DAY + HOUR)
        clock.advance(DAY)
        reply = httpx.get(device.url, trust_env=False, timeout=60)
    assert reply.status_code == 503
    assert "expired" in reply.text


def test_a_party_s_relay_serves_only_while_it_holds_the_household(market, pump, clock, caplog):
    def warnings():
        return caplog.text.count("Household 1 is not in the party's portfolio")

    market.parties.add("heatco", portfolio=[2])
    with (
        serving(market),
        subscriber(market, [1], party="heatco") as party,
        relaying(Subscribed(party, 1), clock) as device,
    ):
        wait_until(lambda: warnings() == 1, "the warning at the start")
        market.parties.change_portfolio("heatco", add=[1])
        wait_until(lambda: 1 in party.portfolio and party.price(1), "the household's price")
        assert price_now(device, clock) == 250
        market.parties.change_portfolio("heatco", remove=[1])
        wait_until(lambda: warnings() == 2, "the warning that it was taken")
        with pytest.raises(UnreachableError, match="HTTP 503"):
            device.fetch()


def test_prices_that_the_upstream_withdraws_are_dropped_at_once(market, pump, clock, tmp_path):
    with answering(market), relaying(polled(market, pump, tmp_path / "state"), clock) as device:
        assert price_now(device, clock) == 250
        market.unassign(1)
        wait_until(lambda: device.fetch() is None, "the relay to have no prices")
    assert polled(market, pump, tmp_path / "state").prices() == ()


def test_saved_prices_outlast_a_restart_and_are_no_other_logins(market, pump, clock, tmp_path):
    state = tmp_path / "state"
    with answering(market):
        polled(market, pump, state)
    with relaying(polled(market, pump, state), clock) as device:
        assert price_now(device, clock) == 250
    assert polled(market, ("other", "password"), state).prices() == ()
    next(state.iterdir()).write_text("{")
    assert polled(market, pump, state).prices() == ()


@pytest.mark.parametrize(
    ("reply", "error", "cause"),
    [
        (Response(b"<html>Log in to the Wi-Fi</html>"), InputError, "no usable prices"),
        (Response(b" " * (MAX_BYTES + 1)), InputError, "sent over"),
        (Response(DOCUMENT.replace(b"{", b'{"currency":"EUR",', 1)), InputError, "in EUR, not"),
        (Response(None, 401), InputError, "--username"),
        (Response(None, 302, {"Location": "/elsewhere"}), InputError, "points to '/elsewhere'"),
        (Response(None, 502), UnreachableError, "HTTP 502"),
    ],
)
def test_a_bad_answer_is_explained_and_never_replaces_good_prices(clock, reply, error, cause):
    with replying(Response(DOCUMENT), reply) as address:
        client = PriceClient(address, currency="DKK", timeout=60)
        upstream = Polled(client, 0.1).start()
        with pytest.raises(error, match=cause):
            client.fetch()
        with relaying(upstream, clock) as device:
            wait_until(lambda: not upstream.heard, "the bad answer")
            assert price_now(device, clock) == 550


def test_a_server_that_says_nothing_is_given_up_on():
    async def mute(scope, receive, send):
        while (await receive())["type"] != "http.disconnect":
            pass

    port = free_port()
    with HttpServer(mute, "127.0.0.1", port), pytest.raises(UnreachableError, match="not answer"):
        PriceClient(f"127.0.0.1:{port}", timeout=0.2).fetch()


def test_a_relay_serves_only_the_prices_and_honours_their_etag(clock):
    with replying(Response(DOCUMENT)) as address:
        upstream = Polled(PriceClient(address, currency="USD", timeout=60), 60).start()
    with relaying(upstream, clock) as device:
        first = device.fetch()
        assert device.fetch(first) is first
        assert first.prices[0].currency == "USD"
        assert PriceClient(device.url.replace(JSON_PATH, "/metrics")).fetch() is None
        assert httpx.put(device.url, trust_env=False, timeout=60).status_code == 405
