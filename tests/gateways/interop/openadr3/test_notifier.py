import json
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from ecogrid.gateways.app import local_url, serving
from ecogrid.transport.access import Access
from ecogrid.transport.topics import from_mqtt
from support.brokers import Mosquitto
from support.environment import wait_until
from support.interop import Party, interop_market
from support.listening import Listening
from support.markets import ECOGRID, HOUR, Serve, http_client
from support.openadr3 import OPENADR3, Client, check_notification, intervals, run_stock_clients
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


def test_what_changed_while_serve_was_off_is_announced_on_an_external_broker(tmp_path):
    with Mosquitto(tmp_path / "broker") as broker:
        (secret := tmp_path / "secret").write_text(broker.publisher.password)
        table = {"embedded": False, "url": broker.url, "username": broker.publisher.username}
        table["password_file"] = str(secret)
        settings = {"mqtt_notifier": True}
        with interop_market(tmp_path / "market", settings=settings, broker=table) as market:
            with answering(market) as http:
                topics = [
                    topics_of(Client(http, login(market, f"v{n}", household=n))) for n in (1, 2)
                ]
            market.assign(1, "peak")
            market.unassign(2, start=market.clock.now())
            probe = "ecogrideu.probe"
            with Listening(broker.url, broker.publisher, *topics[0], *topics[1], probe) as link:
                link.wait_connected().link.publish(probe, b"subscribed")
                link.wait_for(probe, b"subscribed")
                with serving(market):
                    wait_until(lambda: link.heard(topics[0][1]) and link.heard(topics[1][2]))
    assert intervals(json.loads(link.heard(topics[0][1])[0])["object"])[-1][2] == 2
    assert summary(map(json.loads, link.heard(topics[1][2]))) == [("DELETE", "prices-2")]


def test_an_external_broker_is_not_trusted_with_notifications_unasked(tmp_path):
    table = {"embedded": False, "url": "mqtt://127.0.0.1:1"}
    with interop_market(tmp_path / "market", broker=table) as market, answering(market) as http:
        client = Client(http, login(market, "home", household=1))
        assert client.get("/notifiers") == {"WEBHOOK": False}
        assert client.status("/notifiers/mqtt/topics/events") == 404
