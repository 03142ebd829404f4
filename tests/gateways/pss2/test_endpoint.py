from datetime import timedelta

import pytest
from lxml import etree
from suds import WebFault

from ecogrid.clock import SYSTEM_CLOCK
from ecogrid.gateways.app import build_app, serving
from ecogrid.gateways.http.server import HttpServer
from ecogrid.gateways.pss2.clients import read_clients
from ecogrid.gateways.shared.levels import Level, LevelSpan
from ecogrid.gateways.shared.site import Site
from ecogrid.market.service import Service
from ecogrid.model.times import floor_time
from support.devices import JSON_PATH, SOAP_PATH, Device, SoapFaultError, envelope, suds_client
from support.environment import public_file, wait_until
from support.markets import HOUR, MINUTE, NOON, create_market, http_client, series
from support.serving import subscriber
from support.web import answering, login

SECOND = timedelta(seconds=1)


@pytest.fixture
def http(market):
    market.streams.add("spot", moderate=1000, high=2000)
    market.streams.add("flat", flat=750)
    market.assign(1, "spot")
    with answering(market) as client:
        yield client


@pytest.fixture
def pump(market, http):
    return Device(http, login(market, "pump", household=1))


@pytest.fixture
def dras(market, http):
    return Device(http, login(market, "dras", household=1, dras=True))


def told(schedule):
    entries = [(entry.date, entry.priceDPKWH) for entry in schedule.entries]
    return schedule.currentPriceDPKWH, entries


@pytest.mark.slow
@pytest.mark.parametrize("wsdl", ["specs/PSS2WS.wsdl", None], ids=["original", "ours"])
def test_suds_gets_right_answers_over_tls_before_and_after_a_reassignment(tmp_path, clock, wsdl):
    wsdl = wsdl and public_file(wsdl)
    start = floor_time(SYSTEM_CLOCK.now(), HOUR)  # TLS goes by the machine's clock.
    clock.set(start)
    with create_market(tmp_path, clock, http={"tls": True}) as market:
        market.streams.add("calm", flat="412.5")
        market.streams.add("peak", flat=-20, moderate=1000, high=2000)
        market.prices.put("peak", series(start + HOUR, HOUR, 1500, 1600, 2500))
        market.assign([1, 2], "calm")
        logins = [
            login(market, "pump", household=1),
            login(market, "dras", household=1, dras=True),
            login(market, "neighbour", household=2),
        ]
        with serving(market):
            pump, dras, neighbour = (suds_client(market, pair, wsdl).service for pair in logins)
            schedule = pump.getPriceSchedule(None)
            assert (pump.getPrice(0.0), told(schedule)) == (0.4125, (0.4125, []))
            assert (dras.getPrice(1.0), told(dras.getPriceSchedule(None))) == (1.0, (1.0, []))
            assert (pump.isAPEEventPending(), dras.isAPEEventPending()) == (False, False)

            clock.advance(MINUTE)
            market.assign(1, "peak")
            schedule = pump.getPriceSchedule(schedule)
            one, two, three, four = (start + hours * HOUR for hours in (1, 2, 3, 4))
            assert pump.getPrice(0.4125) == -0.02
            assert told(schedule) == (-0.02, [(one, 1.5), (two, 1.6), (three, 2.5), (four, -0.02)])
            assert told(dras.getPriceSchedule(None)) == (1, [(one, 3), (three, 5), (four, 1)])
            assert (pump.isAPEEventPending(), dras.isAPEEventPending()) == (True, True)
            assert (neighbour.getPrice(0.0), neighbour.isAPEEventPending()) == (0.4125, False)

            clock.advance(MINUTE)
            market.unassign(1)
            with pytest.raises(WebFault, match="price is unknown"):
                pump.getPriceSchedule(schedule)
        recorded = {client.name: client for client in read_clients(market).clients}
        assert recorded["pump"].last_confirmed == start + 2 * MINUTE
        assert recorded["pump"].mismatches == 0


def test_our_wsdl_describes_what_the_original_does(market, http):
    def described(wsdl):
        definitions = suds_client(market, ("", ""), wsdl)
        return sorted(str(definitions).replace("ns1", "ns0").splitlines())

    assert described(None) == described(public_file("specs/PSS2WS.wsdl"))


def test_the_wsdl_names_the_address_that_it_was_asked_at(http):
    reply = http.get(f"{SOAP_PATH}?WSDL", headers={"Host": "localhost:99"})
    address = etree.fromstring(reply.content).find(".//{*}address").get("location")
    assert address == f"http://localhost:99{SOAP_PATH}"
    assert http.get(SOAP_PATH).status_code == 405


@pytest.mark.slow
def test_every_gateway_gives_the_brokers_price_after_a_late_change(market, clock):
    market.streams.add("spot", flat="612.345678")
    market.assign(1, "spot")
    pair = login(market, "pump", household=1)
    with (
        serving(market),
        subscriber(market, [1]) as optimizer,
        http_client(market.directory.root) as http,
    ):
        for minutes, expected in ((0, 0.612345678), (5, 9.0)):
            clock.advance(minutes * MINUTE)
            final = wait_until(lambda: optimizer.price(1), "a final price").per("kWh")
            market.prices.set("spot", 9000 + minutes, start=NOON, end=NOON + HOUR)
            device, document = Device(http, pair), http.get(JSON_PATH, auth=pair).json()
            served = {device.price(), device.schedule()[0], document["prices"][0]["price"]}
            assert served == {float(final.value)} == {expected}


def test_entries_are_changes_only_across_a_planned_move(market, pump, clock):
    market.prices.put("spot", series(NOON, HOUR, 100, "100.0", 0, 750, 300))
    move = NOON + 3.5 * HOUR
    market.assign(1, "flat", start=move, end=move + HOUR + SECOND)
    clock.advance(7 * MINUTE)
    changes = [(NOON + 2 * HOUR, 0), (NOON + 3 * HOUR, 0.75), (move + HOUR + SECOND, 0.3)]
    assert pump.schedule() == (0.1, changes)


def test_a_move_within_a_slot_takes_effect_at_its_instant(market, pump, clock):
    market.prices.put("spot", series(NOON, HOUR, 100))
    market.assign(1, "flat", start=NOON + 90 * SECOND, end=NOON + 100 * SECOND)
    prices = []
    for seconds in (89, 90, 99, 100):
        clock.set(NOON + seconds * SECOND)
        prices.append(pump.price())
    assert prices == [0.1, 0.75, 0.75, 0.1]


def test_a_schedule_ends_at_a_gap_and_the_gap_is_a_fault(market, pump, dras, clock):
    market.prices.put("spot", series(NOON, HOUR, 100, 200, None, 300))
    assert pump.schedule() == (0.1, [(NOON + HOUR, 0.2)])
    clock.advance(2 * HOUR)
    for call in (pump.price, pump.schedule, pump.pending, dras.price, dras.schedule):
        with pytest.raises(SoapFaultError, match="500 Server: The price is unknown"):
            call()


def test_a_schedule_is_never_longer_than_an_echo_may_be(tmp_path, clock):
    with create_market(tmp_path, clock, market={"slot_seconds": 60, "lead_seconds": 9}) as market:
        market.streams.add("spot")
        market.prices.put("spot", series(NOON, MINUTE, *range(1500)))
        market.assign(1, "spot")
        with answering(market) as http:
            pump = Device(http, login(market, "pump", household=1))
            assert len(pump.schedule(pump.schedule())[1]) == 1000


def test_an_event_is_pending_from_21_hours_before_it_until_it_starts(market, dras, clock):
    market.prices.put("spot", series(NOON, HOUR, *[0] * 22, 1000, 0))
    start, answers = NOON + 22 * HOUR, []
    for instant in (start - 21 * HOUR - SECOND, start - 21 * HOUR, start - SECOND, start):
        clock.set(instant)
        answers.append((dras.pending(), dras.price()))
    assert answers == [(False, 1), (True, 1), (True, 1), (False, 3)]


@pytest.mark.parametrize(
    ("prices", "pending"),
    [((2000, 1000, 0), False), ((1000, 2000, 0), True), ((2000, 0, 1000), True)],
)
def test_only_a_step_up_is_a_pending_event(market, dras, prices, pending):
    market.prices.put("spot", series(NOON, HOUR, *prices))
    assert dras.pending() is pending


def test_an_event_raises_the_level_at_once_and_leaves_the_price(market):
    market.streams.add("flat", flat=750)
    market.assign(1, "flat")
    site, events = Site(Service(market)), []
    site.levels.raisers.append(lambda *_: events)
    with (
        HttpServer(build_app(site), "127.0.0.1", market.settings.http.port),
        http_client(market.directory.root) as http,
    ):
        dras = Device(http, login(market, "dras", household=1, dras=True))
        pump = Device(http, login(market, "pump", household=1))
        assert (dras.schedule(), dras.pending()) == ((1, []), False)
        events.append(LevelSpan(NOON + HOUR, NOON + 2 * HOUR, Level.HIGH))
        assert dras.schedule() == (1, [(NOON + HOUR, 5), (NOON + 2 * HOUR, 1)])
        assert (dras.pending(), pump.schedule()) == (True, (0.75, []))


def test_a_party_cannot_learn_another_households_stream(market, http):
    market.prices.put("spot", series(NOON, HOUR, 123))
    market.assign(2, "flat")
    pair = login(market, "two", household=2)
    call = envelope("<p:getPrice><double_1>1</double_1><household>1</household></p:getPrice>")
    asked = {"auth": pair, "params": {"household": 1, "stream": "spot"}}
    for reply in (http.post(SOAP_PATH, content=call, **asked), http.get(JSON_PATH, **asked)):
        assert "0.750" in reply.text
        assert not any(secret in reply.text for secret in ("0.123", "spot", "flat"))
    for path in ("/api/clients", "/api/households/1", "/metrics"):
        assert http.get(path, auth=pair).status_code == 403


def test_only_a_households_login_is_answered_even_on_loopback(market, http, pump):
    market.streams.edit("spot", flat=750, public=True)
    assert "Basic" in http.post(SOAP_PATH).headers["www-authenticate"]
    for pair, refusal in (
        (None, "401 Client: Log in"),
        (("pump", "guess"), "401 Client: The user name or password is wrong"),
        (login(market, "fleet"), "500 Client: This login has no household"),
    ):
        with pytest.raises(SoapFaultError, match=refusal):
            Device(http, pair).price()
    assert pump.price() == 0.75
    market.parties.remove("pump")
    with pytest.raises(SoapFaultError, match="401"):
        pump.price()
