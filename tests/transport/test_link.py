"""A link that is given something wrong says what."""

from dataclasses import replace

import pytest

from ecogrid.errors import InputError
from ecogrid.transport.access import Access
from ecogrid.transport.errors import BrokerError, TopicError
from support.brokers import PARTY, Mosquitto
from support.environment import free_port, wait_until


def test_a_link_that_began_before_its_broker_connects_once_that_is_up(tmp_path, listen):
    broker = Mosquitto(tmp_path)
    listener = listen(broker.url, PARTY)
    assert "cannot be reached (connection refused)" in listener.wait_failed().reason
    with pytest.raises(BrokerError, match="no connection"):
        listener.link.publish("rtm", b"lost")
    with broker:
        listener.wait_connected()
        assert [state.connected for state in listener.states] == [False, True]


def test_a_login_in_the_url_is_used_and_not_shown(mosquitto, listen):
    url = mosquitto.url.replace("//", f"//party:{PARTY.password}@")
    listener = listen(url, Access()).wait_connected()
    mosquitto.kill()
    assert PARTY.password not in listener.wait_failed().reason


def test_a_broker_that_wants_a_login_says_so_to_a_client_with_none(mosquitto, listen):
    state = listen(mosquitto.url, Access()).wait_failed()
    assert state.refused
    assert "needs a login" in state.reason


@pytest.mark.parametrize("scheme", ["stomp", "mqtts"])
def test_a_wrong_scheme_for_the_port_is_pointed_out(mosquitto, listen, scheme):
    state = listen(mosquitto.url.replace("mqtt", scheme), PARTY).wait_failed()
    assert "scheme" in state.reason


def test_a_plain_url_for_a_tls_port_is_pointed_out(mosquitto, listen):
    state = listen(mosquitto.tls_url.replace("mqtts", "mqtt"), PARTY).wait_failed()
    assert "scheme" in state.reason


@pytest.mark.slow
def test_mosquitto_admits_only_a_client_with_a_certificate_when_it_is_told_to(
    tmp_path, tls, listen
):
    settings = ["require_certificate true", f"cafile {tls.ca_file}"]
    with Mosquitto(tmp_path, tls.server, settings) as broker:
        listen(broker.tls_url, tls.with_client_certificate(tls.trusting(PARTY))).wait_connected()
        without = listen(broker.tls_url, tls.trusting(PARTY))
        wait_until(lambda: any(state.refused for state in without.states), "a refusal")
        assert not any(state.connected for state in without.states)


@pytest.mark.parametrize("field", ["ca_file", "cert_file"])
@pytest.mark.parametrize("content", [None, "not a certificate"])
def test_a_tls_file_that_cannot_be_used_is_named(tmp_path, listen, field, content):
    path = tmp_path / "mine.pem"
    if content:
        path.write_text(content)
    with pytest.raises(InputError, match=r"mine\.pem"):
        listen(f"mqtts://127.0.0.1:{free_port()}", replace(PARTY, **{field: path}))


@pytest.mark.parametrize(
    "topic", ["", "a.#", "a.*", "a/b", "a,b", "a?x=1", "a\nb:c", "$SYS", "a..b"]
)
def test_a_topic_that_a_broker_would_read_as_more_is_refused(listen, topic):
    link = listen(f"mqtt://127.0.0.1:{free_port()}", PARTY).link
    with pytest.raises(TopicError):
        link.subscribe(topic)


def test_a_password_cannot_add_a_header_and_is_never_shown():
    with pytest.raises(InputError, match="line break"):
        Access("party", "secret\nlogin:publisher")
    assert PARTY.password not in repr(PARTY)
