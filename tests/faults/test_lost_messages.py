"""A subscriber that has missed a move says so, gives no answer, and catches up by itself."""

import re
from itertools import count, product

import pytest

from ecogrid.clock import SimulatedClock
from support.brokers import Embedded, Mosquitto
from support.environment import ROOT, wait_until
from support.listening import Listening
from support.markets import DAY
from support.sieve import Sieve
from support.trouble import SECOND, SLOT, Scene, answer, await_answer, await_behind, await_event

pytestmark = pytest.mark.slow


def test_a_full_that_outgrows_the_broker_stops_the_answers(tmp_path, monkeypatch):
    with Mosquitto(tmp_path / "broker", settings=["max_packet_size 50000"]) as broker:
        monkeypatch.setenv("ECOGRID_BROKER_PASSWORD", broker.publisher.password)
        external = {"embedded": False, "url": broker.url, "username": broker.publisher.username}
        external["password_env"] = "ECOGRID_BROKER_PASSWORD"
        with Scene(tmp_path, broker=external, announcements={"max_changes": 100}) as scene:
            scene.serve()
            optimizer = scene.subscribe(username="party", password=broker.party.password)
            await_answer(optimizer, "a", 100)
            scene.market.assign(range(1, 2000), "b")
            wait_until(lambda: scene.archived("full") > 1)
            scene.go(SLOT)
            scene.go(SLOT)
            await_behind(optimizer)

            for path in broker.directory.glob("*.conf"):
                path.write_text(path.read_text().replace("max_packet_size 50000", ""))
            broker.restart_empty()
            await_answer(optimizer, "b", 900)


def test_a_full_without_its_changes_is_no_ground_for_an_answer(scene):
    scene.serve()
    scene.move()
    sieve = scene.sieve()
    sieve.withheld = lambda topic: topic.endswith("changes")
    optimizer = scene.subscribe(sieve)
    assert answer(optimizer) == "unknown"
    await_behind(optimizer)
    sieve.withheld = lambda topic: False
    await_answer(optimizer, "b", 900)


def test_a_move_that_a_wrong_clock_refused_is_asked_for_again(scene):
    scene.serve()
    own_clock = SimulatedClock(scene.clock.now())
    optimizer = scene.subscribe(clock=own_clock)
    own_clock.advance(2 * DAY)
    await_event(optimizer, "MembershipExpired")
    scene.move()
    await_event(optimizer, "MessageRefused")
    own_clock.advance(-2 * DAY)
    assert answer(optimizer)[0] != "a"
    await_answer(optimizer, "b", 900)


def test_prices_without_announcements_stop_the_answers_within_two_slots(scene):
    scene.serve()
    sieve = scene.sieve()
    optimizer = scene.subscribe(sieve)
    sieve.withheld = lambda topic: "membership" in topic
    scene.move()
    scene.go(SLOT)
    scene.go(SLOT - SECOND)
    await_behind(optimizer)
    sieve.withheld = lambda topic: False
    await_event(optimizer, "MembershipRestored")
    await_answer(optimizer, "b", 900)


def test_in_a_complete_outage_the_membership_holds_until_it_expires(scene):
    scene.serve()
    optimizer = scene.subscribe()
    scene.stop()
    await_event(optimizer, "LinkLost")
    scene.clock.advance(DAY - SECOND)
    assert answer(optimizer) == ("a", None)
    scene.clock.advance(SECOND)
    assert answer(optimizer) == "unknown"


def test_a_message_that_takes_over_a_minute_arrives_and_is_not_sent_twice(tmp_path):
    payload = bytes(17_800_000)
    with (
        Embedded(tmp_path) as broker,
        Sieve(broker.port, bytes_a_second=200_000) as line,
        Listening(broker.url, broker.publisher) as sender,
        Listening(line.url, broker.party, "large", "small") as slow,
    ):
        # Once a topic has carried something live, the link asks for no more by itself.
        for topic, word in product(("small", "large"), (b"one", b"two")):
            sender.wait_connected().link.publish(topic, word)
            slow.wait_for(topic, word)
        slow.messages.clear()
        line.passed.clear()
        sender.link.publish("large", payload)
        wait_until(lambda: "large" in line.passed)
        waited = count()

        def ended():
            # A subscriber that knows of a full asks for it again and again.
            if next(waited) % 500 == 499 and not slow.heard("large"):
                slow.link.replay("large")
            return slow.heard("large") or not slow.states[-1].connected

        wait_until(ended, timeout=280)
        assert [*map(len, slow.heard("large"))] == [len(payload)]
        sender.link.publish("small", b"after")
        wait_until(lambda: len(line.passed) > 1)
        assert (line.passed, len(slow.states)) == (["large", "small"], 1)


def test_the_clusters_file_allows_its_largest_message_a_slow_line():
    text = (ROOT / "docker/nats/cluster.conf").read_text()
    number, unit = re.search(r'write_deadline: "(\d+)([smh])"', text).groups()
    largest = int(re.search(r"max_payload: (\d+)", text)[1])
    assert int(number) * {"s": 1, "m": 60, "h": 3600}[unit] > largest / 125_000
