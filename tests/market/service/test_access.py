"""Who gets in, end to end: the real commands, a running service, and real subscribers."""

import json
import os
import stat

import httpx
import pytest
from paho.mqtt import client as mqtt

from ecogrid import Trust
from ecogrid.client.events import LinkLost, MessageRefused
from ecogrid.errors import InputError
from ecogrid.market.errors import ServiceError
from ecogrid.market.market import Market
from ecogrid.market.service import Service
from ecogrid.market.service.own_broker import publisher_login
from ecogrid.model.messages import Stamp
from ecogrid.model.streams import Update, membership_topic
from ecogrid.transport.access import Access
from ecogrid.transport.errors import RefusedError
from ecogrid.transport.publishing.retained_topics import RetainedTopics
from ecogrid.wire import pki
from ecogrid.wire.announcements import Draft
from ecogrid.wire.errors import UntrustedSignerError
from ecogrid.wire.signer import Signer
from support.environment import free_port, wait_until
from support.listening import Listening, wait_problem
from support.markets import Serve, edit_settings, http_client, run
from support.namespaces import in_own_namespaces
from support.serving import (
    HOUSEHOLD,
    Wiretap,
    await_agreement,
    kill_broker,
    stocked_market,
    stored_messages,
    subscriber,
)
from support.signing import DAY, members
from support.subscribing import await_event

FULL = membership_topic(Update.FULL)


@pytest.fixture
def served(tmp_path):
    with stocked_market(tmp_path, broker={"tls": True}) as market, Service(market) as service:
        wait_until(service.ready)
        yield market


def command(market, *arguments):
    return run("--dir", market.directory.root, *arguments, "--json").json()


def admitted(market, name, *options):
    """A new party's login, once the broker takes it."""
    login = command(market, "party", "add", name, *options)
    login["ca_file"] = market.directory.tls_ca
    with Listening(market.settings.broker.url, Access(**login)) as trial:
        trial.wait_connected()
    return login


def assert_refused(market, words, **options):
    with pytest.raises(RefusedError, match=words):
        subscriber(market, **options).start()


@pytest.mark.slow
def test_a_wrong_password_is_refused(served):
    login = admitted(served, "heatco")
    with subscriber(served, **login) as optimizer:
        await_agreement(optimizer, served)
    assert_refused(served, "login", **login | {"password": login["password"][:-1]})
    assert_refused(served, "login", **login | {"username": "nobody"})


@pytest.mark.slow
def test_a_removed_party_is_cut_off_and_refused_and_no_other_is_disturbed(served):
    leaving, staying = admitted(served, "leaving"), admitted(served, "staying")
    with subscriber(served, **leaving) as gone, Wiretap(served, Access(**staying)) as stays:
        stays.wait_connected()
        command(served, "party", "remove", "leaving")
        await_event(gone, LinkLost)
        announcement = served.announce("full")
        stays.wait_for(FULL, announcement)
        assert [state.connected for state in stays.states] == [True]
    assert_refused(served, "login", **leaving)

    kill_broker(os.getpid())
    with Wiretap(served, Access(**staying)) as stays:
        stays.wait_for(FULL, announcement)
    assert_refused(served, "login", **leaving)


@pytest.mark.slow
@pytest.mark.parametrize("role", [["--operator"], None], ids=["party", "anonymous"])
def test_only_the_market_may_publish(served, role):
    login = admitted(served, "meddler", *role) if role else {"ca_file": served.directory.tls_ca}
    topic = served.streams.get("spot").announced.rtm_topic
    with Wiretap(served, Access(**login)) as wiretap:
        wait_until(lambda: wiretap.heard(topic))
        sender = RetainedTopics(served.settings.broker.url, Access(**login))
        sender.put(topic, b"free power")
        wait_problem(sender, "may publish")
        sender.close(0)
        assert b"free power" not in wiretap.heard(topic)
    with subscriber(served, **login) as optimizer:
        await_agreement(optimizer, served)


@pytest.mark.slow
def test_a_subscriber_notices_nothing_of_a_rotation_with_the_ca_key_offline(served, tmp_path):
    offline = served.directory.ca_key.rename(tmp_path / "offline.key")
    with subscriber(served, ca_file=served.directory.tls_ca) as optimizer:
        assert "--ca-key" in run("--dir", served.directory.root, "keys", "rotate").err
        serial = command(served, "keys", "rotate", "--ca-key", offline)["serial"]
        served.assign(HOUSEHOLD, "peak")
        await_agreement(optimizer, served)
        while event := optimizer.next_event(0):
            assert not isinstance(event, MessageRefused | LinkLost)
    assert served.keys.signer().certificate.serial_number == int(serial, 16)


@pytest.mark.slow
def test_a_revoked_signer_is_refused_and_its_successor_is_not(served):
    files, stolen = served.directory, served.directory.signer.read_bytes()
    old = served.keys.signer().certificate.serial_number
    command(served, "keys", "rotate")
    command(served, "keys", "revoke", f"{old:x}")
    options = {"trust": Trust.from_file(files.trust, crl=files.crl), "ca_file": files.tls_ca}

    with subscriber(served, **options) as optimizer:
        await_agreement(optimizer, served)
        while optimizer.next_event(0):
            pass
        now, peak = served.clock.now(), served.streams.list()[1].announced
        stamp = Stamp(served.settings.market.id, 2**60, now, now + DAY)
        draft = Draft(Update.FULL, members([(HOUSEHOLD, peak, now, None)]))
        sender = RetainedTopics(
            served.settings.broker.url, publisher_login(served.context).access()
        )
        sender.put(FULL, draft.sign(stamp, Signer.from_pem(stolen, stolen)))
        sender.close()
        refusal = await_event(optimizer, MessageRefused, topic=FULL).error

        assert isinstance(refusal, UntrustedSignerError)
        assert "revoked" in str(refusal)
        assert optimizer.resolve(HOUSEHOLD).name == "spot"

    files.signer.write_bytes(stolen)
    with pytest.raises(InputError, match=r"nothing is issued.*revoked"):
        served.announce()


@pytest.mark.slow
def test_the_broker_can_ask_for_client_certificates_too(tmp_path):
    tables = {"broker": {"tls": True}, "tls": {"broker_client_ca_file": "tls-ca.pem"}}
    with stocked_market(tmp_path, **tables) as market:
        with pytest.raises(ServiceError, match="keys client market"):
            Service(market).start()
        for name in ("market", "heatco"):
            command(market, "keys", "client", name, "--out", market.directory.keys)
    edit_settings(tmp_path, broker={"cert_file": "keys/market.pem", "key_file": "keys/market.key"})
    own = {"cert_file": tmp_path / "keys/heatco.pem", "key_file": tmp_path / "keys/heatco.key"}

    with Market.open(tmp_path) as market, Service(market):
        with subscriber(market, ca_file=market.directory.tls_ca, **own) as optimizer:
            await_agreement(optimizer, market)
        assert_refused(market, "client certificate", ca_file=market.directory.tls_ca)


def test_a_certificate_for_the_announced_name_alone_will_do(tmp_path):
    port = free_port()
    broker = {"tls": True, "port": port, "url": f"mqtts://localhost:{port}"}
    with stocked_market(tmp_path, broker=broker) as market:
        files = market.directory
        ca = pki.Identity.from_pem(files.tls_ca_key.read_bytes(), files.tls_ca.read_bytes())
        server = pki.issue_server(ca, ["localhost"], market.clock.now())
        files.tls_key.write_bytes(server.key_pem())
        files.tls_certificate.write_bytes(server.certificate_pem())
        with Service(market), subscriber(market, ca_file=files.tls_ca) as optimizer:
            await_agreement(optimizer, market)


@pytest.mark.parametrize("server", ["broker", "http"])
def test_nothing_listens_off_loopback_without_tls(tmp_path, server):
    with pytest.raises(InputError, match="tls = true"):
        stocked_market(tmp_path, **{server: {"listen": "0.0.0.0"}})


@pytest.mark.slow
@in_own_namespaces
def test_off_loopback_everyone_needs_tls_the_right_name_and_a_login(tmp_path):
    run("init", tmp_path, "--host", "127.0.0.2", "--json").json()
    with Market.open(tmp_path) as market, Serve(tmp_path):
        assert market.settings.broker.listen == "0.0.0.0"
        topic = market.streams.add("spot", flat=750).announced.rtm_topic
        market.assign(HOUSEHOLD, "spot")
        login, device = admitted(market, "heatco"), admitted(market, "pump", "--household", 77777)
        with subscriber(market, **login) as optimizer:
            await_agreement(optimizer, market)

        assert_refused(market, "login", ca_file=market.directory.tls_ca)
        assert_refused(market, "mismatch", url="mqtts://127.0.0.3:8883", **login)
        assert_refused(market, "TLS check", **login | {"ca_file": market.directory.trust})
        plain = Access(login["username"], login["password"])
        with Listening("mqtt://127.0.0.2:8883", plain, FULL) as listening:
            listening.wait_failed()
            assert not listening.messages

        assert overhears_membership(market, login, topic, ["#"])
        public = [FULL.replace(".", "/"), "ecogrideu/membership/+", "ecogrideu/#", "#"]
        brokers_own = ["$MQTT/#", "$MQTT/sub/#", "$MQTT/JSA/#", "$JS/#", "+/sub/#"]
        with subscriber(market, **login):
            assert not overhears_membership(market, device, topic, public + brokers_own)

        with http_client(tmp_path) as client:
            assert client.get("/metrics").status_code == 401
            with pytest.raises(httpx.TransportError):
                client.get("http://127.0.0.2:8443/metrics")


def overhears_membership(market, login, price_topic, patterns):
    """Whether a plain MQTT client gets an announcement, retained or sent afterwards."""
    heard, client = [], mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.tls_set(login["ca_file"])
    client.username_pw_set(login["username"], login["password"])
    client.on_message = lambda _client, _data, message: heard.append(message.payload)
    client.connect("127.0.0.2", 8883)
    for pattern in (*patterns, price_topic.replace(".", "/")):
        client.subscribe(pattern)
    client.loop_start()
    try:
        wait_until(lambda: any(b">rtm<" in each for each in heard), "the retained price")
        market.announce("full")
        wait_until(lambda: market.status().full.delivered, "the full to be sent")
        known = set(heard)
        market.keys.rotate()  # Has every price sent again.
        wait_until(lambda: any(b">rtm<" in each for each in set(heard) - known), "a new price")
    finally:
        client.disconnect()
        client.loop_stop()
    return any(b"MembershipAnnouncement" in each for each in heard)


@pytest.mark.slow
def test_no_secret_is_logged_announced_or_left_readable(tmp_path, postgres):
    store_password = "store:secret@4711/%"
    url = postgres.new_database(store_password)
    tables = {"store": {"url": url, "password_file": "../password"}}
    (tmp_path / "password").write_text(store_password)
    root = tmp_path / "market"
    root.mkdir()
    with stocked_market(root, broker={"tls": True}, **tables) as market:
        with Serve(root, "--json-logs") as serve:
            login = admitted(market, "heatco")
            with pytest.raises(RefusedError) as refusal:
                subscriber(market, **login | {"username": "nobody"}).start()
            shown = [str(refusal.value), json.dumps(command(market, "keys", "rotate"))]
            for words in (["status"], ["log"], ["party", "list"], ["keys", "list"]):
                shown.append(run("--dir", root, *words, "--json").out)
        shown += [bytes(row.body).decode() for row in stored_messages(market)]
        market.backup(root / "backup")
        (tmp_path / "password").write_text(f"{store_password}!")
        shown.append(wrong := run("--dir", root, "status").err)
        (party,) = market.parties.list()
        secrets = [store_password, login["password"], market.directory.broker_password.read_text()]

    assert "password authentication failed" in wrong
    assert party.password_hash.startswith("$2")
    for path in filter(os.path.isfile, root.rglob("*")):
        if stat.S_IMODE(path.stat().st_mode) & 0o077:
            shown.append(path.read_text())
        elif path.name != "broker.password":
            assert not [each for each in secrets if each.encode() in path.read_bytes()], path
    for secret in (*secrets, party.password_hash, party.password_sha256, "PRIVATE KEY"):
        assert not [text for text in shown if secret in text]
    assert serve.log() in shown
