"""Brokers that start once. A test that stops one starts it again."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from ecogrid import Subscriber, Trust
from ecogrid.transport.publishing.retained_topics import RetainedTopics
from support.brokers import ActiveMq, Embedded, Mosquitto, RabbitMq
from support.environment import wait_until
from support.listening import Listening, new_topic
from support.markets import Serve, edit_settings, run
from support.tls import TlsFiles


@pytest.fixture(scope="session")
def tls(tmp_path_factory):
    return TlsFiles(tmp_path_factory.mktemp("tls"))


@pytest.fixture(scope="session")
def activemq(tmp_path_factory, tls):
    with ActiveMq(tmp_path_factory.mktemp("activemq"), tls.server) as broker:
        yield broker


@pytest.fixture(scope="session")
def rabbitmq(tmp_path_factory, tls):
    with RabbitMq(tmp_path_factory.mktemp("rabbitmq"), tls.server) as broker:
        yield broker


@pytest.fixture
def mosquitto(tmp_path, tls):
    with Mosquitto(tmp_path / "mosquitto", tls.server) as broker:
        yield broker


@pytest.fixture
def embedded(tmp_path):
    with Embedded(tmp_path / "embedded") as broker:
        yield broker


@pytest.fixture
def embedded_tls(tmp_path, tls):
    with Embedded(tmp_path / "embedded", tls.server) as broker:
        yield broker


def on(fixture, attribute, name):
    return pytest.param((fixture, attribute), id=name, marks=pytest.mark.xdist_group(fixture))


def peer_of(request):
    fixture, attribute = request.param
    broker = request.getfixturevalue(fixture)
    url = getattr(broker, attribute)
    return SimpleNamespace(broker=broker, url=url, publisher=broker.publisher, party=broker.party)


@pytest.fixture(
    params=[
        on("embedded", "url", "embedded"),
        on("mosquitto", "url", "mosquitto"),
        on("activemq", "url", "activemq-stomp"),
        on("activemq", "mqtt_url", "activemq-mqtt"),
        on("rabbitmq", "url", "rabbitmq-stomp"),
    ]
)
def peer(request):
    return peer_of(request)


@pytest.fixture(
    params=[
        on("embedded_tls", "tls_url", "embedded"),
        on("mosquitto", "tls_url", "mosquitto"),
        on("activemq", "tls_url", "activemq-stomp"),
        on("activemq", "auto_tls_url", "activemq-auto"),
        on("rabbitmq", "tls_url", "rabbitmq-stomp"),
    ]
)
def secure(request):
    return peer_of(request)


@pytest.fixture
def topic():
    return new_topic()


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def listen(cleanup):
    """Makes links that are closed after the test."""
    return lambda *arguments: cleanup.enter_context(Listening(*arguments))


@pytest.fixture
def open_sender(cleanup):
    """Makes senders that are closed after the test."""

    def open_one(*arguments, **options):
        sender = RetainedTopics(*arguments, **options)
        cleanup.callback(sender.close, 0)
        return sender

    return open_one


class Operator:
    """A market on another broker, made and run by the `ecogrid` command as the docs say."""

    def __init__(self, directory, url, login, cleanup):
        self.directory, self._url, self._cleanup = directory, url, cleanup
        self.prefix = new_topic()  # The broker may still hold an earlier test's market.
        self("init", "--broker", url, "--http-port", 0)
        (directory / "password").write_text(f"{login.password}\n")
        self.edit(
            broker={"username": login.username, "password_file": "password"},
            market={"topic_prefix": self.prefix},
        )
        self("stream", "add", "spot", "--flat", 750)
        self("assign", 77777, "--to", "spot")

    def __call__(self, *arguments):
        result = run("--dir", self.directory, *arguments)
        assert result.code == 0, result.err
        return result

    def edit(self, **tables):
        edit_settings(self.directory, **tables)

    def serve(self, *arguments):
        return self._cleanup.enter_context(Serve(self.directory, *arguments))

    def wait_alarm(self, words):
        def alarm():
            status = run("--dir", self.directory, "status", "--json")
            return status.code == 1 and words in status.out and status.out

        return wait_until(alarm, f"an alarm that says {words!r}", timeout=120)

    def subscriber(self, login, url=None, **options):
        """One that follows household 77777, and has yet to be started."""
        return Subscriber(
            url or self._url,
            Trust.from_file(self.directory / "trust.pem"),
            [77777],
            username=login.username,
            password=login.password,
            topic_prefix=self.prefix,
            timeout=60,
            **options,
        )


@pytest.fixture
def operate(tmp_path, cleanup):
    return lambda url, login: Operator(tmp_path / "market", url, login, cleanup)
