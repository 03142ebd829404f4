"""The three-node NATS cluster."""

import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from ecogrid.transport.nats.jetstream import RETAINED
from ecogrid.transport.publishing import node_check, retention_check
from support.environment import wait_until
from support.listening import Listening, wait_delivered, wait_problem
from support.markets import ECOGRID
from support.nats_cluster import NatsCluster

pytestmark = pytest.mark.slow

SLOT = timedelta(seconds=12)
"""An election takes up to 9 s, in which nobody can log in."""


@pytest.fixture
def cluster(tmp_path):
    with NatsCluster(tmp_path) as cluster:
        yield cluster


def first_heard(node, topic):
    with Listening(node.url, node.party, topic) as listener:
        return wait_until(lambda: listener.heard(topic), f"{topic} on {node.name}")[0]


def test_losing_each_node_in_turn_costs_no_slot(cluster, operate, cleanup):
    ecogrid = operate(cluster.url, cluster.publisher)
    ecogrid.edit(market={"slot_seconds": SLOT.seconds, "lead_seconds": SLOT.seconds - 1})
    ecogrid.serve()
    urls = [node.url for node in cluster.nodes]
    running = [
        cleanup.enter_context(ecogrid.subscriber(cluster.party, ",".join(urls[n:] + urls[:n])))
        for n in range(3)
    ]
    starts = [set() for _ in running]

    def note_prices():
        for market, seen in zip(running, starts, strict=True):
            while event := market.next_event(0):
                if price := getattr(event, "price", None):
                    seen.add(price.start)

    for turn, victim in enumerate(cluster.nodes):
        cluster.wait_whole()
        victim.kill()
        # Only a slot that was priced after the loss shows that everybody has got over it.
        unpriced = datetime.now(UTC) + SLOT
        ecogrid("stream", "add", f"new{turn}", "--flat", turn + 1)
        wait_until(lambda at=unpriced: all(each.price(77777, at) for each in running), "a slot")
        ecogrid("assign", 77777, "--to", f"new{turn}")
        for market in running:
            wait_until(lambda m=market, t=turn: m.resolve(77777).name == f"new{t}", "the move")
        for survivor in set(cluster.nodes) - {victim}:
            with ecogrid.subscriber(cluster.party, survivor.url) as newcomer:
                wait_until(
                    lambda m=newcomer, t=turn: getattr(m.price(77777), "value", None) == t + 1,
                    f"a new subscriber of {survivor.name} to have its price",
                )
        victim.start()

    note_prices()
    for seen in starts:
        first, last = min(seen), max(seen)
        assert last - first >= 2 * SLOT
        assert seen == {first + n * SLOT for n in range((last - first) // SLOT + 1)}


def test_every_survivor_replays_what_a_plain_publisher_sent_after_the_loss(cluster, listen):
    """With no sender to make up for anything, and whichever node the consumers lived on."""
    for node in cluster.nodes:
        listen(node.url, node.party).wait_connected()
    cluster.wait_whole()
    consumers = cluster.nodes[0].ask_jetstream(f"CONSUMER.LIST.{RETAINED}")["consumers"]
    hosts = [each["cluster"]["leader"] for each in sorted(consumers, key=lambda c: c["created"])]
    # The last resort is for the rare cluster whose consumers each live on their own node.
    host = next((h for h, n in zip(hosts, cluster.nodes, strict=True) if h != n.name), hosts[0])
    survivors = [node for node in cluster.nodes if node.name != host]
    next(node for node in cluster.nodes if node.name == host).kill()

    def has_leader():
        stream = survivors[0].ask_jetstream(f"STREAM.INFO.{RETAINED}")
        return stream.get("cluster", {}).get("leader", host) != host

    wait_until(has_leader, "an election")
    listen(survivors[0].url, cluster.publisher).wait_connected().link.publish("rtm", b"new")
    assert [first_heard(node, "rtm") for node in survivors] == [b"new"] * 2


def test_a_node_that_replays_old_messages_is_an_alarm_and_its_subscribers_are_served(
    tmp_path, cleanup, open_sender, listen, monkeypatch
):
    # Long enough for the check to find that the sender's own node has stopped retaining.
    monkeypatch.setattr(node_check, "_ELECTION_SECONDS", 2 * retention_check.ROUND_SECONDS)
    cluster = cleanup.enter_context(NatsCluster(tmp_path, bare=True))
    first = cluster.nodes[0]
    sender = open_sender(cluster.url, cluster.publisher)
    sender.put("rtm", b"old")
    wait_delivered(sender)
    assert [first_heard(node, "rtm") for node in cluster.nodes] == [b"old"] * 3
    wait_until(lambda: sender._retention.has_retained, "the first check")
    # The same as losing the nodes that these consumers live on, but without the luck.
    for name in first.ask_jetstream(f"CONSUMER.NAMES.{RETAINED}")["consumers"]:
        assert first.ask_jetstream(f"CONSUMER.DELETE.{RETAINED}.{name}")["success"]

    sender.put("rtm", b"new")
    sender.put("daily", b"new")
    assert "ecogrid cluster-node" in wait_problem(sender, "gives new subscribers old messages")
    for listener in [listen(node.url, node.party, "rtm", "daily") for node in cluster.nodes]:
        listener.wait_for("rtm", b"new")
        listener.wait_for("daily", b"new")


def test_a_node_stops_cleanly_when_it_is_asked_to(cluster):
    node = cluster.nodes[0]
    node.stop()
    assert "Server Exiting" in node.log.read_text()
    assert "WARNING" not in node.log.read_text()


def test_a_node_whose_server_cannot_start_says_why_and_fails(tmp_path):
    config = tmp_path / "cluster.conf"
    config.write_text("# $KEEPER_PASSWORD\nserver_name: $UNSET_NAME\n")
    ended = subprocess.run([*ECOGRID, "cluster-node", config], capture_output=True, text=True)
    assert ended.returncode == 1
    assert "UNSET_NAME" in ended.stderr
    assert "Traceback" not in ended.stderr


def test_a_configuration_without_the_keeper_is_refused(tmp_path):
    config = tmp_path / "cluster.conf"
    config.write_text("server_name: a\n")
    ended = subprocess.run([*ECOGRID, "cluster-node", config], capture_output=True, text=True)
    assert ended.returncode == 1
    assert "docker/nats/cluster.conf" in ended.stderr
