"""The sender's rules that do not depend on the kind of broker."""

import threading

import pytest

from support.brokers import PARTY, PUBLISHER, ActiveMq, Mosquitto
from support.environment import wait_until
from support.listening import wait_delivered, wait_problem


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda folder: Mosquitto(folder, settings=["max_packet_size 10000"]),
        lambda folder: Mosquitto(folder, settings=["message_size_limit 10000"]),
        lambda folder: ActiveMq(folder, stomp_options="&amp;wireFormat.maxDataLength=10000"),
    ],
    ids=["mqtt hangs up", "mqtt drops it", "stomp"],
)
def test_a_size_limit_is_a_problem_that_holds_up_no_other_topic(
    tmp_path, open_sender, listen, make
):
    with make(tmp_path) as broker:
        sender = open_sender(broker.url, PUBLISHER)
        listener = listen(broker.url, PARTY, "rtm", "full")
        sender.put("full", b"x" * 20_000)
        assert "full (20,000 bytes)" in wait_problem(sender, "size limit")
        sender.put("rtm", b"price")
        listener.wait_for("rtm", b"price")
        sender.put("full", b"smaller")
        listener.wait_for("full", b"smaller")
        wait_delivered(sender)


def test_nothing_leaves_while_sending_is_not_allowed(mosquitto, open_sender, listen):
    allowed, asked = threading.Event(), []

    def may_send():
        asked.append(True)
        return allowed.is_set()

    listener = listen(mosquitto.url, PARTY, "rtm").wait_connected()
    sender = open_sender(mosquitto.url, PUBLISHER, may_send=may_send)
    sender.put("rtm", b"fenced")
    wait_until(lambda: len(asked) > 3, "the sender to try")
    sender.put("rtm", b"allowed")
    allowed.set()
    listener.wait_for("rtm", b"allowed")
    assert b"fenced" not in listener.heard("rtm")


def test_a_message_is_sent_again_at_the_period_that_was_asked_for(mosquitto, open_sender, listen):
    listener = listen(mosquitto.url, PARTY, "rtm")
    open_sender(mosquitto.url, PUBLISHER, resend_seconds=0.1).put("rtm", b"price")
    wait_until(lambda: len(listener.heard("rtm")) > 4, "repeats")


@pytest.mark.slow
def test_a_rival_publisher_is_a_problem(mosquitto, open_sender):
    ours, rival = (open_sender(mosquitto.url, PUBLISHER) for _ in range(2))
    ours.put("rtm", b"ours")
    rival.put("rtm", b"theirs")
    wait_problem(ours, "another publisher that overwrites rtm")


@pytest.mark.slow
def test_brokers_that_share_nothing_are_all_filled(tmp_path, mosquitto, open_sender, listen):
    with Mosquitto(tmp_path / "spare") as spare:
        sender = open_sender(f"failover:({mosquitto.url},{spare.url})", PUBLISHER)
        sender.put("full", b"members")
        for broker in (mosquitto, spare):
            listen(broker.url, PARTY, "full").wait_for("full", b"members")


def test_closing_waits_for_what_was_put(mosquitto, open_sender, listen):
    sender = open_sender(mosquitto.url, PUBLISHER)
    sender.put("rtm", b"last")
    sender.close(60)
    listen(mosquitto.url, PARTY, "rtm").wait_for("rtm", b"last")
