"""What the pilot's users rely on: ActiveMQ's URLs, and JMS."""

import subprocess
from base64 import b64decode

import pytest

from support.brokers import ACTIVEMQ_HOME
from support.environment import ROOT, free_port, require_program, wait_until
from support.listening import wait_delivered

pytestmark = pytest.mark.xdist_group("activemq")


def test_a_jms_consumer_gets_the_markets_text_messages_and_the_jdk_verifies_them(
    activemq, operate, listen, cleanup
):
    ecogrid = operate(activemq.auto_url, activemq.publisher)
    ecogrid.serve()
    full, changes = (f"{ecogrid.prefix}.membership.{each}" for each in ("full", "changes"))
    prices = [f"{ecogrid.prefix}.spot.{kind}" for kind in ("rtm", "hourly", "daily")]
    altered = f"{ecogrid.prefix}.altered"

    require_program("javac")
    command = [
        *(require_program("java"), "-XX:TieredStopAtLevel=1", "-cp", f"{ACTIVEMQ_HOME}/lib/*"),
        *(ROOT / "tests/support/JmsConsumer.java", activemq.openwire_url),
        *(activemq.party.username, activemq.party.password, ecogrid.directory / "trust.pem"),
        *(full, changes, *prices, altered),
    ]
    java = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    cleanup.enter_context(java)
    heard = []

    def expect(topic, words):
        while not (found := [text for on, text in heard if on == topic and words in text]):
            its_topic, verdict, text = java.stdout.readline().split(" ")
            assert verdict == ("refused" if its_topic == altered else "verified")
            heard.append((its_topic, b64decode(text).decode()))
        return found[0]

    expect(full, "77777")
    rtm, *_ = [expect(topic, ">750") for topic in prices]
    ecogrid("assign", 88888, "--to", "spot")
    expect(changes, "88888")
    link = listen(activemq.url, activemq.publisher).wait_connected().link
    link.publish(altered, rtm.replace(">750", ">150").encode())
    expect(altered, ">150")


def test_an_announced_openwire_url_works_through_dial_and_url_map(activemq, operate):
    ecogrid = operate(activemq.openwire_url, activemq.publisher)
    ecogrid.edit(broker={"dial": activemq.url})
    ecogrid.serve()
    mapped = {activemq.openwire_url: activemq.mqtt_url}
    with ecogrid.subscriber(activemq.party, activemq.mqtt_url, url_map=mapped) as market:
        assert market.resolve(77777).broker_url == activemq.openwire_url
        assert wait_until(lambda: market.price(77777)).value == 750


def test_a_failover_url_reaches_stomp_on_an_auto_connector(activemq, open_sender, listen, topic):
    url = f"failover:(tcp://127.0.0.1:{free_port()},{activemq.auto_url})?randomize=false"
    open_sender(url, activemq.publisher).put(topic, b"<a/>")
    listener = listen(url, activemq.party, topic)
    listener.wait_for(topic, b"<a/>")
    assert [state.connected for state in listener.states] == [True]


def test_a_port_for_openwire_alone_points_to_the_settings_that_map_it(activemq, listen):
    reason = listen(activemq.openwire_url, activemq.party).wait_failed().reason
    for words in (activemq.openwire_url, "OpenWire", "url_map=", "--map ANNOUNCED=URL", "dial"):
        assert words in reason


def test_stomp_and_mqtt_meet_on_the_same_dotted_topic(activemq, open_sender, listen, topic):
    sender = open_sender(activemq.url, activemq.publisher)
    sent = {f"{topic}.text": "<ø/>".encode(), f"{topic}.binary": b"\x1f\x8b\0"}
    for message in sent.items():
        sender.put(*message)
    wait_delivered(sender)
    listener = listen(activemq.mqtt_url, activemq.party, *sent)
    for message in sent.items():
        listener.wait_for(*message)
