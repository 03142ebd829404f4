import json
import signal
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest

from ecogrid.gateways.app import local_url, serving
from ecogrid.market.market import Market
from ecogrid.transport.access import Access
from ecogrid.transport.topics import from_mqtt
from support.brokers import Mosquitto
from support.environment import wait_until
from support.interop import Party, interop_market
from support.listening import Listening, new_topic
from support.markets import ECOGRID, HOUR, Serve, edit_settings, http_client
from support.openadr3 import OPENADR3, Client, check_notification, intervals, run_stock_clients
from support.serving import HOUSEHOLD
from support.standby import Pair
from support.web import answering, login

pytestmark = pytest.mark.slow


@pytest.fixture
def market(tmp_path):
    with interop_market(tmp_path / "market") as made:
        yield made


def topics_of(client):
    topics = client.get("/notifiers/mqtt/topics/programs/ecogrid/events")["topics"]
    return [from_mqtt(topics[operation]) for operation in ("CREATE", "UPDATE", "DELETE")]


@contextmanager
def listening(market, client, topics):
    """Subscribed once the last topic, which is retained, has been heard."""
    last = market.streams.get("spot").announced.rtm_topic
    with Listening(market.settings.broker.url, Access(*client.login), *topics, last) as made:
        wait_until(lambda: made.heard(last), "the subscriptions")
        yield lambda: [json.loads(message) for topic, message in made.messages if topic != last]


def summary(messages):
    return [(message["operation"], message["object"]["id"]) for message in messages]


def test_both_stock_clients_follow_a_move_and_the_first_hears_of_it(market):
    name, password = login(market, "heat-pump", household=1)
    move = [*ECOGRID, "--dir", market.directory.root, "assign", 1, "--to", "peak"]
    with Serve(market.directory.root):
        url = local_url(market.settings).rstrip("/") + OPENADR3
        seen = run_stock_clients(url=url, name=name, password=password, command=[*map(str, move)])
    assert seen == {
        "before": {"oa3": [0.5], "toadr3": [0.5]},
        "heard": ["UPDATE", 2],
        "after": {"oa3": [2], "toadr3": [2]},
    }


def test_a_party_hears_of_its_own_changes_and_another_cannot_listen_in(market):
    logins = login(market, "my.home", household=1), login(market, "other", household=2)
    desk = login(market, "desk", operator=True)
    start = market.clock.now() + HOUR
    times = {"start": start.isoformat(), "end": (start + HOUR).isoformat(), "level": 3}
    with serving(market), http_client(market.directory.root) as http:
        home, other = (Client(http, each) for each in logins)
        operator = Party(SimpleNamespace(http=http), "desk", desk)
        with (
            listening(market, home, topics_of(home)) as heard,
            listening(market, other, topics_of(home) + topics_of(other)) as overheard,
        ):
            name = operator("EiCreateEvent", households=[1], intervals=[times])["id"]
            wait_until(lambda: len(heard()) == 1)
            assert intervals(heard()[0]["object"]) == home.events()[name]
            market.assign(1, "peak")
            wait_until(lambda: len(heard()) == 2)
            operator("EiCancelEvent", eventID=name)
            wait_until(lambda: len(heard()) == 3)
            market.unassign(2)
            wait_until(overheard)
            assert summary(heard()) == [("CREATE", name), ("UPDATE", "prices-1"), ("DELETE", name)]
            assert {event for _, event in summary(overheard())} == {"prices-2"}
    for message in heard() + overheard():
        check_notification(message)


@contextmanager
def market_on_mosquitto(folder):
    with Mosquitto(folder / "broker") as broker:
        (secret := folder / "secret").write_text(broker.publisher.password)
        table = {"embedded": False, "url": broker.url, "username": broker.publisher.username}
        table["password_file"] = str(secret)
        settings = {"mqtt_notifier": True}
        with interop_market(folder / "market", settings=settings, broker=table) as market:
            yield market, broker


@contextmanager
def tapping(broker, *topics):
    probe = new_topic().replace("test", "ecogrideu")
    with Listening(broker.url, broker.publisher, *topics, probe) as link:
        link.wait_connected().link.publish(probe, b"subscribed")
        link.wait_for(probe, b"subscribed")
        yield link


def last_prices(link, topic):
    return [intervals(json.loads(message)["object"])[-1][2] for message in link.heard(topic)]


def test_what_changed_while_serve_was_off_is_announced_on_an_external_broker(tmp_path):
    with market_on_mosquitto(tmp_path) as (market, broker):
        with answering(market) as http:
            topics = [topics_of(Client(http, login(market, f"v{n}", household=n))) for n in (1, 2)]
        market.assign(1, "peak")
        market.unassign(2, start=market.clock.now())
        with tapping(broker, *topics[0], *topics[1]) as link, serving(market):
            wait_until(lambda: link.heard(topics[0][1]) and link.heard(topics[1][2]))
    assert last_prices(link, topics[0][1])[0] == 2
    assert summary(map(json.loads, link.heard(topics[1][2]))) == [("DELETE", "prices-2")]


def test_every_event_is_sent_again_once_the_broker_is_back(tmp_path):
    with market_on_mosquitto(tmp_path) as (market, broker):
        with answering(market) as http:
            moved, still = (
                topics_of(Client(http, login(market, f"v{n}", household=n)))[1] for n in (1, 2)
            )
        with Serve(market.directory.root) as serve:
            with tapping(broker, moved, still) as link:
                market.streams.edit("spot", flat=600)
                market.streams.edit("peak", flat=2500)
                wait_until(lambda: 0.6 in last_prices(link, moved))
                wait_until(lambda: 2.5 in last_prices(link, still))
            # Held still, so that the listener is back on the broker first.
            serve.process.send_signal(signal.SIGSTOP)
            broker.restart_empty()
            with tapping(broker, moved, still) as link:
                serve.process.send_signal(signal.SIGCONT)
                wait_until(lambda: link.heard(moved) and link.heard(still))
                market.assign(1, "peak")
                wait_until(lambda: 2.5 in last_prices(link, moved))
    assert (last_prices(link, moved)[0], last_prices(link, still)) == (0.6, [2.5])


def test_a_standby_that_takes_over_sends_every_event_again(tmp_path, postgres_url, monkeypatch):
    with Pair(tmp_path, postgres_url) as pair, ExitStack() as leading:
        monkeypatch.setenv("ECOGRID_BROKER_PASSWORD", pair.broker.publisher.password)
        for directory in pair.directories:
            edit_settings(directory, gateways={"interop": {"enabled": True, "mqtt_notifier": True}})
        first, second = (pair.enter_context(Market.open(each)) for each in pair.directories)
        with answering(first) as http:
            client = Client(http, login(first, "home", household=HOUSEHOLD))
            update = topics_of(client)[1]
        link = pair.enter_context(tapping(pair.broker, update))
        leading.enter_context(serving(first))
        wait_until(lambda: link.heard(update), "the leader's notification")
        with serving(second), http_client(second.directory.root) as client.http:
            assert [*client.events()] == [f"prices-{HOUSEHOLD}"]
            assert last_prices(link, update) == [0.75]
            leading.close()
            wait_until(lambda: last_prices(link, update) == [0.75, 0.75], "the standby's")
            second.assign(HOUSEHOLD, "peak")
            wait_until(lambda: last_prices(link, update) == [0.75, 0.75, 2], "the move")


def test_a_broker_that_demands_logins_on_loopback_is_not_said_to_be_open(tmp_path):
    with interop_market(tmp_path / "market", broker={"anonymous": False}) as market:
        own = login(market, "home", household=1)
        with serving(market), http_client(market.directory.root) as http:
            home = Client(http, own)
            how = home.get("/notifiers")["MQTT"]["authentication"]
            assert how == {"method": "OAUTH2_BEARER_TOKEN", "username": "home"}
            with listening(market, home, topics_of(home)) as heard:
                market.assign(1, "peak")
                assert summary(wait_until(heard)) == [("UPDATE", "prices-1")]
            with Listening(market.settings.broker.url, Access(), *topics_of(home)) as nobody:
                assert nobody.wait_failed().refused


def test_an_external_broker_is_not_trusted_with_notifications_unasked(tmp_path):
    table = {"embedded": False, "url": "mqtt://127.0.0.1:1"}
    with interop_market(tmp_path / "market", broker=table) as market, answering(market) as http:
        client = Client(http, login(market, "home", household=1))
        assert client.get("/notifiers") == {"WEBHOOK": False}
        assert client.status("/notifiers/mqtt/topics/events") == 404
