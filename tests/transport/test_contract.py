"""What links and senders do on every broker that ecogrid supports."""

import gzip
import logging
import random
import signal
from dataclasses import replace

import pytest

from ecogrid.transport.link import Link
from ecogrid.transport.urls import parse_broker_url
from support.environment import wait_until
from support.listening import wait_delivered, wait_problem

pytestmark = pytest.mark.slow

XML = '<?xml version="1.0"?>\r\n<prices name="Rønne €">\n\n</prices>\n'.encode()


@pytest.fixture
def sender(peer, open_sender):
    return open_sender(peer.url, peer.publisher)


def subscribed(listen, peer, *topics):
    """A link whose subscriptions are known to be in force, since it has heard itself."""
    listener = listen(peer.url, peer.publisher, *topics, f"{topics[0]}.ready").wait_connected()
    listener.link.publish(f"{topics[0]}.ready", b"ready")
    listener.wait_for(f"{topics[0]}.ready", b"ready")
    listener.messages.clear()
    return listener


def test_text_and_binary_arrive_unchanged_and_in_order(peer, sender, listen, topic):
    payloads = [XML, gzip.compress(XML), b"\0", b"\n", b"\xff\xfe", "🔌".encode()]
    sent = [(f"{topic}.n{number}", payload) for number, payload in enumerate(payloads)]
    listener = subscribed(listen, peer, *dict(sent))
    for message in sent:
        sender.put(*message)
    wait_delivered(sender)
    wait_until(lambda: len(dict(listener.messages)) == len(sent), "every message")
    assert dict(listener.messages) == dict(sent)
    if peer.broker.retains:  # RabbitMQ keeps order only within a subscription.
        assert list(dict(listener.messages)) == list(dict(sent))


def test_a_late_subscriber_gets_the_latest_of_its_own_topics(peer, sender, listen, topic):
    rtm = f"{topic}.rønne-2_a.rtm"
    for payload in (b"old", XML):
        sender.put(f"{rtm}.json", b"beside")
        sender.put(rtm, payload)
        wait_delivered(sender)
    listener = listen(peer.url, peer.party, rtm)
    listener.wait_for(rtm, XML)
    assert set(listener.messages) == {(rtm, XML)}


def test_a_gzipped_message_of_25_mb_survives(peer, sender, listen, topic):
    payload = gzip.compress(random.Random(1).randbytes(25_000_000), 0)
    listener = subscribed(listen, peer, topic)
    sender.put(topic, payload)
    wait_delivered(sender)
    listener.wait_for(topic, payload)
    if peer.broker.retains:
        listen(peer.url, peer.party, topic).wait_for(topic, payload)
    sender.drop(topic)
    wait_delivered(sender)


def test_the_topics_of_200_streams_are_all_confirmed(peer, open_sender, topic):
    delivered = {}
    sender = open_sender(peer.url, peer.publisher, on_delivered=delivered.__setitem__)
    sent = {f"{topic}.s{number}": b"%d" % number * 500 for number in range(1200)}
    for message in sent.items():
        sender.put(*message)
    wait_until(lambda: delivered == sent, "every topic to come back", timeout=180)


def test_a_dropped_topic_is_neither_heard_nor_retained(peer, sender, listen, topic):
    marker = f"{topic}.marker"
    early = subscribed(listen, peer, topic, marker)
    sender.put(topic, XML)
    wait_delivered(sender)
    sender.drop(topic)
    sender.put(marker, b"after")
    wait_delivered(sender)
    late = listen(peer.url, peer.party, topic, marker)
    for listener in (early, late):
        listener.wait_for(marker, b"after")
    assert set(early.heard(topic)) == {XML}
    assert late.heard(topic) == []


def test_an_unsubscribed_topic_falls_silent(peer, sender, listen, topic):
    listener = subscribed(listen, peer, topic, f"{topic}.marker")
    listener.link.unsubscribe(topic)
    sender.put(topic, XML)
    sender.put(f"{topic}.marker", b"after")
    listener.wait_for(f"{topic}.marker", b"after")
    assert listener.heard(topic) == []


@pytest.mark.parametrize("foreign", [b"foreign", b""], ids=["overwritten", "cleared"])
def test_a_topic_that_another_changed_is_restored(peer, sender, listen, topic, foreign):
    other = subscribed(listen, peer, topic)
    sender.put(topic, XML)
    wait_delivered(sender)
    other.wait_for(topic, XML)
    other.link.publish(topic, foreign)
    wait_until(lambda: other.heard(topic)[1:][-1:] == [XML], "the message to be restored")


def test_both_sides_recover_from_a_broker_that_restarts_empty(peer, sender, listen, topic):
    kept, changed = f"{topic}.kept", f"{topic}.changed"
    running = subscribed(listen, peer, changed)
    sender.put(kept, XML)
    wait_delivered(sender)
    peer.broker.kill()
    try:
        wait_problem(sender, peer.url)
        assert not running.wait_failed().refused
        for slot in range(100):
            sender.put(changed, b"slot %d" % slot)
    finally:
        peer.broker.wipe()
        peer.broker.start()
    running.wait_for(changed, b"slot 99")
    assert set(running.heard(changed)) == {b"slot 99"}
    listen(peer.url, peer.party, kept).wait_for(kept, XML)
    wait_delivered(sender)


def test_a_frozen_broker_is_noticed_by_its_missing_heartbeat(peer, cleanup):
    states = []
    nodes = parse_broker_url(peer.url).urls
    link = Link(nodes, peer.party, on_message=print, on_state=states.append, heartbeat_seconds=1)
    cleanup.callback(link.close)
    wait_until(lambda: states and states[-1].connected, "a connection")
    peer.broker.signal(signal.SIGSTOP)
    try:
        wait_until(lambda: not states[-1].connected, "the link to give up")
        assert "stopped answering" in states[-1].reason
    finally:
        peer.broker.signal(signal.SIGCONT)
    wait_until(lambda: states[-1].connected, "a new connection")


def test_a_wrong_password_is_refused_and_never_repeated(peer, listen, caplog):
    caplog.set_level(logging.DEBUG)
    state = listen(peer.url, replace(peer.party, password="wrong: hunter2")).wait_failed()
    assert state.refused
    assert "refused the login" in state.reason
    assert "hunter2" not in state.reason + caplog.text


def test_a_partys_publish_reaches_nobody(peer, sender, open_sender, listen, topic):
    listener = subscribed(listen, peer, topic)
    party = open_sender(peer.url, peer.party)
    party.put(topic, b"forged")
    wait_problem(party, "publish")
    party.close(0)
    sender.put(topic, XML)
    listener.wait_for(topic, XML)
    assert b"forged" not in listener.heard(topic)


def test_small_and_large_messages_travel_over_tls(secure, tls, open_sender, listen, topic):
    sender = open_sender(secure.url, tls.trusting(secure.publisher))
    sent = {topic: XML, f"{topic}.large": random.Random(2).randbytes(3_000_000)}
    listener = listen(secure.url, tls.trusting(secure.party), *sent).wait_connected()
    for message in sent.items():
        sender.put(*message)
    for message in sent.items():
        listener.wait_for(*message)


def test_a_wrong_host_name_is_refused(secure, tls, listen):
    url = secure.url.replace("127.0.0.1", "localhost")
    state = listen(url, tls.trusting(secure.party)).wait_failed()
    assert state.refused
    assert "Hostname mismatch" in state.reason


def test_a_certificate_from_an_unknown_ca_is_refused(secure, listen):
    state = listen(secure.url, secure.party).wait_failed()
    assert state.refused
    assert "failed the TLS check" in state.reason
