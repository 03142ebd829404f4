"""MQTT 3.1.1, through paho."""

import secrets
import socket
import ssl
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

from paho.mqtt.client import Client, MQTTMessage, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from ecogrid.transport.access import Access
from ecogrid.transport.connection import DIAL_SECONDS, Listener
from ecogrid.transport.errors import BrokerError, login_refused
from ecogrid.transport.replay_requests import ReplayRequests
from ecogrid.transport.tls import TlsSocket
from ecogrid.transport.topics import from_mqtt, to_mqtt
from ecogrid.transport.urls import Endpoint

_TOPICS_A_PACKET = 100
_LARGE_BYTES = 64 * 1024
_QUIET_SECONDS = 0.25
_LONGEST_WAIT_FOR_QUIET = 10.0


class MqttConnection:
    """One clean session. paho runs no thread here and never reconnects by itself."""

    def __init__(
        self,
        endpoint: Endpoint,
        access: Access,
        tls: ssl.SSLContext | None,
        listener: Listener,
        heartbeat_seconds: int,
    ) -> None:
        self._listener = listener
        self._publishing: dict[int, str] = {}
        self._subscribing: dict[int | None, Sequence[str]] = {}
        self._replays = ReplayRequests()
        self._read_at = self._reminded_at = time.monotonic()
        self._rejection: BrokerError | None = None
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            client_id=f"ecogrid{secrets.token_hex(8)}",  # 23 characters, which any broker takes
            protocol=MQTTv311,
            reconnect_on_failure=False,
        )
        client.connect_timeout = DIAL_SECONDS
        client.max_inflight_messages = 0
        client.username_pw_set(access.username, access.password)
        if tls:
            client.tls_set_context(tls)
        client.on_connect = lambda _c, _u, _flags, code, _p: self._on_connect(code)
        client.on_message = lambda _c, _u, message: self._on_message(message)
        client.on_publish = lambda _c, _u, number, _code, _p: self._on_publish(number)
        client.on_subscribe = lambda _c, _u, number, codes, _p: self._on_subscribe(number, codes)
        # With this set, paho leaves all writing to `write`.
        client.on_socket_register_write = lambda *_: None
        client.connect(endpoint.host, endpoint.port, keepalive=heartbeat_seconds)
        self.socket = cast(socket.socket, client.socket())

    @property
    def wants_write(self) -> bool:
        return self._client.want_write()

    def read(self) -> None:
        self._check(self._client.loop_read())
        self._read_at = time.monotonic()
        # The answer to a ping cannot overtake a large message, and any byte is as good a sign of
        # life. paho has no public way to be told so.
        self._client._ping_t = 0.0

    def write(self) -> None:
        self._check(self._client.loop_write())

    def keep_alive(self) -> None:
        if self._client.loop_misc() or self._client.socket() is None:
            raise BrokerError("stopped answering.")
        # While bytes arrive, they may be the very message that seems to be missing.
        now = time.monotonic()
        if self._large_message_arriving():
            self._reminded_at = now
        elif now > min(self._read_at + _QUIET_SECONDS, self._reminded_at + _LONGEST_WAIT_FOR_QUIET):
            self._reminded_at = now
            self._send_subscribe(self._replays.take_due(now))

    def subscribe(self, topics: Sequence[str]) -> None:
        # The message that is arriving may be the one wanted, and copies would fill a slow line.
        arriving = self._large_message_arriving()
        self._send_subscribe([t for t in topics if self._replays.subscribing(t, later=arriving)])

    def _large_message_arriving(self) -> bool:
        return self._client._in_packet["remaining_length"] > _LARGE_BYTES

    def _send_subscribe(self, topics: Sequence[str]) -> None:
        # QoS 1 would add nothing to a clean session, which is never sent a message twice, and
        # would cost nats-server a JetStream consumer for each topic.
        for start in range(0, len(topics), _TOPICS_A_PACKET):
            batch = topics[start : start + _TOPICS_A_PACKET]
            _, number = self._client.subscribe([(to_mqtt(topic), 0) for topic in batch])
            self._subscribing[number] = batch

    def unsubscribe(self, topics: Sequence[str]) -> None:
        for topic in topics:
            self._replays.forget(topic)
        for start in range(0, len(topics), _TOPICS_A_PACKET):
            self._client.unsubscribe(list(map(to_mqtt, topics[start : start + _TOPICS_A_PACKET])))

    def publish(self, topic: str, payload: bytes, *, retain: bool = True) -> None:
        try:
            sent = self._client.publish(to_mqtt(topic), payload, qos=1, retain=retain)
        except ValueError:
            raise BrokerError("cannot be sent a message above MQTT's 256 MB.") from None
        self._publishing[sent.mid] = topic

    def close(self) -> None:
        with suppress(OSError):
            self._client.disconnect()
            self._client.loop_write()
        self.socket.close()
        # The callbacks close a cycle that would keep unsent megabytes until the next collection.
        self._client.on_connect = self._client.on_message = None
        self._client.on_publish = self._client.on_subscribe = None

    def _check(self, code: MQTTErrorCode) -> None:
        if self._rejection:
            raise self._rejection
        if not code:
            return
        if isinstance(self.socket, TlsSocket) and self.socket.failure:
            raise self.socket.failure
        if code == MQTTErrorCode.MQTT_ERR_PROTOCOL:
            raise BrokerError("does not speak MQTT 3.1.1. Check the URL's scheme and port.")
        raise ConnectionResetError

    def _on_connect(self, code: ReasonCode) -> None:
        if not code.is_failure:
            self._listener.accepted()
        elif code in ("Not authorized", "Bad user name or password"):
            self._rejection = login_refused(self._client.username)
        else:
            self._rejection = BrokerError(f"turned the connection down ({str(code).lower()}).")

    def _on_message(self, message: MQTTMessage) -> None:
        topic, payload = from_mqtt(message.topic), bytes(message.payload)
        if self._replays.is_news(topic, payload, message.retain):
            self._listener.received(topic, payload)

    def _on_publish(self, number: int) -> None:
        if topic := self._publishing.pop(number, None):
            self._listener.acknowledged(topic)

    def _on_subscribe(self, number: int, codes: list[ReasonCode]) -> None:
        for topic, code in zip(self._subscribing.pop(number, ()), codes, strict=False):
            self._replays.answered(topic, time.monotonic())
            self._listener.subscribed(topic, not code.is_failure)
