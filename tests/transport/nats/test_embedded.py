"""The embedded broker as a process: its life, its logins and its size."""

import random
import resource
import socket
import subprocess
import sys
from dataclasses import replace

import pytest

from ecogrid.errors import InputError
from ecogrid.transport.access import Access
from ecogrid.transport.errors import BrokerError
from ecogrid.transport.nats.embedded import EmbeddedBroker, Login
from support.brokers import PARTY, PUBLISHER, Embedded, login_for
from support.environment import free_port, port_is_open, wait_until
from support.listening import wait_delivered, wait_problem

# Started from a thread that then ends, and with a forked worker that outlives it.
PARENT = """
import os, sys, threading, pathlib
from ecogrid.transport.access import Access
from ecogrid.transport.nats.embedded import EmbeddedBroker
broker = EmbeddedBroker(
    pathlib.Path(sys.argv[1]), host="127.0.0.1", port=int(sys.argv[2]), publisher=Access("a", "b")
)
starter = threading.Thread(target=broker.start)
starter.start()
starter.join()
if os.fork():
    print("started", flush=True)
sys.stdin.read()
"""


def broker_in(directory, **options):
    usual = {"host": "127.0.0.1", "port": free_port(), "publisher": PUBLISHER}
    return EmbeddedBroker(directory, **usual | options)


def test_it_does_not_outlive_a_parent_that_is_killed(tmp_path):
    port = free_port()
    command = [sys.executable, "-c", PARENT, tmp_path, str(port)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"started\n"
        assert port_is_open(port)
        parent.kill()
        wait_until(lambda: not port_is_open(port), "the broker to follow its parent")


@pytest.mark.slow
def test_it_is_started_again_when_it_dies_and_is_filled_again(embedded, open_sender, listen):
    sender = open_sender(embedded.url, PUBLISHER)
    sender.put("full", b"members")
    running = listen(embedded.url, PARTY, "full")
    running.wait_for("full", b"members")
    for _ in range(3):
        dead = embedded.embedded.pid
        embedded.crash()
        wait_until(lambda old=dead: embedded.embedded.pid not in (None, old), "another process")
        listen(embedded.url, PARTY, "full").wait_for("full", b"members")
    wait_until(lambda: embedded.embedded.problem is None, "the problem to pass")
    assert not any(state.refused for state in running.states)


@pytest.mark.slow
def test_an_anonymous_client_may_subscribe_and_not_publish(embedded, open_sender, listen):
    anonymous = listen(embedded.url, Access(), "rtm", "marker").wait_connected()
    sender = open_sender(embedded.url, PUBLISHER)
    sender.put("rtm", b"real")
    anonymous.wait_for("rtm", b"real")
    sender.close()
    forger = open_sender(embedded.url, Access())
    forger.put("rtm", b"forged")
    wait_problem(forger, "may publish")
    late = listen(embedded.url, Access(), "rtm")
    late.wait_for("rtm", b"real")
    assert set(anonymous.heard("rtm") + late.heard("rtm")) == {b"real"}


def test_parties_come_and_go_with_no_restart(embedded, open_sender, listen):
    leaver, joiner = Access("leaver", "goodbye"), Access('Søren "$HOME" #1', "pæss word")
    broker, pid = embedded.embedded, embedded.embedded.pid
    sender = open_sender(embedded.url, PUBLISHER)
    sender.put("rtm", b"first")
    broker.set_logins([login_for(PARTY), login_for(leaver)])
    staying, leaving = (listen(embedded.url, each, "rtm") for each in (PARTY, leaver))
    for listener in (staying, leaving):
        listener.wait_for("rtm", b"first")

    broker.set_logins([login_for(PARTY), login_for(joiner)])
    wait_until(lambda: leaving.states[-1].refused, "the removed party to be refused")
    sender.put("rtm", b"second")
    for listener in (staying, listen(embedded.url, joiner, "rtm")):
        listener.wait_for("rtm", b"second")
    assert leaving.heard("rtm") == [b"first"]
    assert [state.connected for state in staying.states] == [True]
    assert broker.pid == pid


def test_a_party_hears_nothing_of_a_topic_that_it_is_denied(embedded, open_sender, listen):
    embedded.embedded.set_logins([login_for(PARTY, deny=("membership.>",))])
    sender = open_sender(embedded.url, PUBLISHER)
    sender.put("membership.full", b"retained")
    sender.put("rtm", b"retained")
    wait_delivered(sender)
    party = listen(embedded.url, PARTY, "membership.full", "rtm")
    party.wait_for("rtm", b"retained")
    sender.put("membership.full", b"live")
    sender.put("rtm", b"live")
    party.wait_for("rtm", b"live")
    assert party.heard("membership.full") == []


def test_a_client_certificate_can_be_required(tmp_path, tls, listen):
    with Embedded(tmp_path, replace(tls.server, client_ca_file=tls.ca_file)) as broker:
        listen(broker.url, tls.with_client_certificate(tls.trusting(PARTY))).wait_connected()
        without = listen(broker.url, tls.trusting(PARTY))
        refusal = wait_until(lambda: [each for each in without.states if each.refused])[0]
        assert "client certificate" in refusal.reason
        assert not any(state.connected for state in without.states)


@pytest.mark.slow
def test_it_serves_2000_clients(embedded, open_sender, cleanup):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 4096), hard))
    cleanup.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
    clients = []
    for number in range(2000):
        client = cleanup.enter_context(socket.create_connection(("127.0.0.1", embedded.port), 60))
        # MQTT 3.1.1: CONNECT with a clean session and no keep-alive, and SUBSCRIBE at QoS 1.
        client.sendall(b"\x10\x10\0\4MQTT\4\2\0\0\0\4%04d" % number)
        client.sendall(b"\x82\x08\0\1\0\3rtm\1")
        clients.append(cleanup.enter_context(client.makefile("rb")))
    assert {client.read(9) for client in clients} == {b"\x20\2\0\0\x90\3\0\1\1"}
    open_sender(embedded.url, PUBLISHER).put("rtm", b"price")
    assert {client.read(14)[-5:] for client in clients} == {b"price"}


@pytest.mark.slow
def test_it_retains_a_message_as_large_as_five_million_households_gzipped(
    embedded, open_sender, listen
):
    payload = random.Random(5).randbytes(1_000_000) * 90
    sender = open_sender(embedded.url, PUBLISHER)
    sender.put("full", payload)
    wait_delivered(sender)
    sender.close()
    listen(embedded.url, PARTY, "full").wait_for("full", payload)


def test_its_files_hold_no_password_and_are_private(embedded):
    config = embedded.data / "nats.conf"
    assert config.stat().st_mode & 0o077 == 0
    assert PUBLISHER.password not in config.read_text()


def test_a_port_in_use_is_named(embedded, tmp_path):
    with pytest.raises(BrokerError, match=f"127.0.0.1:{embedded.port}: the port is in use"):
        broker_in(tmp_path / "second", port=embedded.port).start()


def test_a_certificate_that_is_missing_is_named(tmp_path, tls):
    broker = broker_in(tmp_path, tls=replace(tls.server, cert_file=tmp_path / "gone.pem"))
    with pytest.raises(BrokerError, match=r"gone\.pem"):
        broker.start()


def test_it_does_not_leave_loopback_without_tls(tmp_path):
    with pytest.raises(BrokerError, match="without TLS"):
        broker_in(tmp_path, host="127.1").start()  # Not loopback by its name, yet harmless.


def test_a_directory_may_have_any_name(tmp_path, listen):
    with Embedded(tmp_path / 'Rønne "$x" #1\\') as broker:
        listen(broker.url, PARTY).wait_connected()


def test_a_login_is_refused_with_a_plain_password_or_the_publishers_name(tmp_path):
    with pytest.raises(InputError, match="bcrypt"):
        Login("party", "plain")
    with pytest.raises(InputError, match="is taken"):
        broker_in(tmp_path, logins=[login_for(PUBLISHER)])
