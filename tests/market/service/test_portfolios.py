"""What a party with a portfolio hears from real brokers and over HTTP."""

import json
import os
import re
import subprocess
from contextlib import contextmanager, suppress
from functools import partial
from urllib.parse import urlsplit

import pytest

from ecogrid import Subscriber
from ecogrid.gateways.app import serving
from support.brokers import PARTY, PUBLISHER, ActiveMq, Mosquitto
from support.environment import ROOT, wait_until
from support.markets import ECOGRID, create_market, http_client, trust_of
from support.portfolios import (
    EVERYONE,
    NOBODYS,
    OURS,
    THEIRS,
    households_in,
    populate,
    tapped,
)
from support.web import login

pytestmark = pytest.mark.slow
OWN = "ecogrideu~party/ours/membership"
FILTERS = ["#", "+/#", "+/+/+", "+/+/+/+", "+/membership/+", "ecogrideu/#", "ecogrideu/+/full"]
FILTERS += ["ecogrideu/membership/#", "ecogrideu/membership/full", "ecogrideu/membership/changes"]
FILTERS += ["ecogrideu~party/#", "ecogrideu~party/+/membership/full", "ecogrideu~party/theirs/#"]
FILTERS += ["ecogrideu~party/theirs/membership/full", "ecogrideu~party/ours/#"]


@contextmanager
def closed_market(directory):
    with create_market(directory, broker={"anonymous": False}) as market:
        yield populate(market)


@contextmanager
def market_on(broker, directory, name):
    (password := directory / "password").write_text(PUBLISHER.password)
    external = {"embedded": False, "url": broker.url, "username": PUBLISHER.username}
    external["password_file"] = str(password)
    with create_market(directory / "market", broker=external) as market:
        populate(market).parties.add(name, portfolio=OURS)
        market.parties.add("theirs", portfolio=THEIRS)
        with serving(market):
            yield market


def payloads(heard, ending=""):
    return [payload for topic, payload in [*heard] if topic.endswith(ending)]


def move(market, overseer, households, stream):
    """Return once the whole market and the other party have been told."""
    start = len(overseer)
    market.assign(households, stream)
    for ending in ("ecogrideu/membership/changes", "theirs/membership/changes"):
        wait_until(
            lambda e=ending: any(stream.encode() in p for p in payloads(overseer[start:], e))
        )


def check_hears_only_its_own(market, port, ours, everything, qos=0):
    with tapped(port, everything, ["#"]) as overseer:
        wait_until(lambda: payloads(overseer, "theirs/membership/full"))
        wait_until(lambda: households_in(*payloads(overseer)) == EVERYONE)
        with tapped(port, ours, FILTERS, qos) as heard:
            move(market, overseer, [*THEIRS, NOBODYS], "peak")
            market.assign(OURS[0], "peak")
            wait_until(lambda: any(b">peak<" in p for p in payloads(heard, f"{OWN}/changes")))
            assert households_in(*payloads(heard)) == set(OURS)
            assert b"secret" not in b"".join(payloads(heard, "/full") + payloads(heard, "/changes"))

            market.parties.change_portfolio("ours", remove=[OURS[0]])
            wait_until(lambda: households_in(payloads(heard, f"{OWN}/full")[-1]) == {OURS[1]})
        with tapped(port, ours, FILTERS, qos) as heard:
            move(market, overseer, EVERYONE, "later")
            wait_until(lambda: any(b">later<" in p for p in payloads(heard, f"{OWN}/changes")))
            assert households_in(*payloads(heard)) == {OURS[1]}

        market.parties.remove("ours")
        wait_until(lambda: payloads(overseer, f"{OWN}/full")[-1] == b"")
        wait_until(lambda: payloads(overseer, f"{OWN}/changes")[-1] == b"")


@pytest.mark.parametrize("qos", [0, 1])
def test_on_the_embedded_broker_a_party_hears_of_its_own_households_only(tmp_path, qos):
    with closed_market(tmp_path) as market:
        ours, desk = login(market, "ours", portfolio=OURS), login(market, "desk", operator=True)
        market.parties.add("theirs", portfolio=THEIRS)
        with serving(market):
            check_hears_only_its_own(market, market.settings.broker.port, ours, desk, qos)


def test_mosquitto_s_rules_do_the_same(tmp_path):
    ours, publisher = ("ours", "ours-secret"), (PUBLISHER.username, PUBLISHER.password)
    with (
        Mosquitto(tmp_path / "broker", logins=[ours]) as broker,
        market_on(broker, tmp_path, "ours") as market,
        tapped(broker.port, (PARTY.username, PARTY.password), ["#"]) as optimizer,
    ):
        given = {"party": "ours", "username": ours[0], "password": ours[1], "timeout": 60}
        with Subscriber(broker.url, trust_of(market), **given) as party:
            assert wait_until(lambda: party.price(OURS[0])).value == 100
        check_hears_only_its_own(market, broker.port, ours, publisher)
    assert households_in(*payloads(optimizer)) == EVERYONE
    assert not [topic for topic, _ in optimizer if topic.startswith("ecogrideu~party")]


def test_activemq_s_rules_in_the_manual_do_too(tmp_path):
    rules = re.findall(r"<authorizationEntry .*", (ROOT / "docs/brokers.md").read_text())
    user = '<authenticationUser username="heatco" password="pw" groups="portfolios,heatco"/>'
    edits = {"</users>": user, "</authorizationEntries>": "".join(rules)}
    with (
        ActiveMq(tmp_path / "broker", edits={end: new + end for end, new in edits.items()}) as mq,
        market_on(mq, tmp_path, "heatco") as market,
    ):
        given = {"party": "heatco", "username": "heatco", "password": "pw", "timeout": 60}
        port, filters = urlsplit(mq.mqtt_url).port, [*FILTERS, "ecogrideu~party/heatco/#"]
        with (
            Subscriber(mq.url, trust_of(market), **given) as party,
            tapped(port, (PUBLISHER.username, PUBLISHER.password), ["#"]) as overseer,
            tapped(port, ("heatco", "pw"), filters) as heard,
        ):
            move(market, overseer, [*THEIRS, NOBODYS], "later")
            market.assign(OURS[0], "peak")
            wait_until(lambda: (price := party.price(OURS[0])) and price.value == 900)
            wait_until(lambda: any(b">peak<" in p for p in payloads(heard, "/changes")))
    assert households_in(*payloads(heard)) <= set(OURS)


def test_watch_follows_a_whole_portfolio_as_it_changes(tmp_path):
    with closed_market(tmp_path) as market:
        _, password = login(market, "ours", portfolio=OURS)
        command = [*ECOGRID, "watch", "--party", "ours", "--username", "ours", "--json"]
        command += ["--broker", market.settings.broker.url, "--trust", market.directory.trust]
        env = os.environ | {"ECOGRID_PASSWORD": password}
        with (
            serving(market),
            subprocess.Popen(
                [*command, "--timeout", "60"], stdout=subprocess.PIPE, env=env
            ) as watch,
        ):
            try:
                lines = map(json.loads, watch.stdout)
                assert [next(lines)["household"] for _ in OURS] == [*OURS]
                market.parties.change_portfolio("ours", add=[NOBODYS], remove=[OURS[0]])
                changed = next(line for line in lines if line["event"] == "portfolio_changed")
            finally:
                watch.terminate()
    assert (changed["added"], changed["removed"]) == ([NOBODYS], [OURS[0]])


def test_no_route_tells_a_party_of_another_household(tmp_path):
    with closed_market(tmp_path) as market:
        ours = login(market, "ours", portfolio=OURS)
        market.parties.add("theirs", portfolio=THEIRS)
        market.parties.add("home", household=NOBODYS)
        with serving(market), http_client(tmp_path, auth=ours) as client:
            paths = {"/", "/metrics", "/api/announcements/full", "/api/announcements/changes"}
            for path, methods in client.get("/openapi.json").json()["paths"].items():
                if "get" in methods:
                    paths.add(path.replace("{number}", str(NOBODYS)))
            assert f"/api/households/{NOBODYS}" in paths

            def told():
                wait_until(lambda: client.get("/api/announcements/full").is_success)
                return households_in(*(client.get(path).content for path in paths))

            assert told() == set(OURS)
            market.parties.change_portfolio("ours", remove=[OURS[0]])
            assert told() == {OURS[1]}


def test_a_household_s_own_login_subscribes_and_no_login_is_refused(tmp_path):
    with closed_market(tmp_path) as market:
        name, password = login(market, "no.7", household=OURS[0])
        broker, given = market.settings.broker, {"username": name, "password": password}
        with (
            serving(market),
            Subscriber(broker.url, trust_of(market), party=name, timeout=60, **given) as home,
            tapped(broker.port, (name, password), FILTERS) as heard,
        ):
            market.assign(EVERYONE, "peak")
            wait_until(lambda: (price := home.price(OURS[0])) and price.value == 900)
            assert households_in(*payloads(heard)) == set()
            with pytest.raises(PermissionError), tapped(broker.port, None, []):
                pass


@pytest.mark.parametrize("qos", [0, 1])
def test_an_optimizer_that_is_given_a_portfolio_stops_hearing_the_whole_market(tmp_path, qos):
    with closed_market(tmp_path) as market:
        ours, desk = login(market, "ours"), login(market, "desk", operator=True)
        market.parties.add("theirs", portfolio=THEIRS)
        port = market.settings.broker.port

        def hears_its_own():
            with suppress(OSError), tapped(port, ours, [f"{OWN}/full", "ecogrideu/end"]) as own:
                return own

        with (
            serving(market) as site,
            tapped(port, ours, FILTERS, qos, session="kept") as heard,
            tapped(port, desk, ["#"]) as overseer,
        ):
            wait_until(lambda: households_in(*payloads(heard)) == EVERYONE)
            market.parties.change_portfolio("ours", add=OURS)
            wait_until(hears_its_own)
            start = len(heard)
            for stream in ("peak", "later"):
                move(market, overseer, THEIRS, stream)
                mark = stream.encode()
                send = partial(site.service.retain, "ecogrideu.end", mark)
                wait_until(lambda send=send, mark=mark: send() and mark in payloads(heard))
            assert not households_in(*payloads(heard[start:])) & set(THEIRS)
