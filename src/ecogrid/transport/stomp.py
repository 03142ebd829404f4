"""STOMP 1.2, through stomp.py, with heart-beats and receipts."""

import itertools
import re
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from stomp.protocol import Protocol12
from stomp.utils import Frame, calculate_heartbeats

from ecogrid.transport.access import Access
from ecogrid.transport.connection import DIAL_SECONDS, Listener
from ecogrid.transport.errors import BrokerError, login_refused
from ecogrid.transport.stomp_frames import FrameSocket, NotStompError
from ecogrid.transport.topics import to_stomp
from ecogrid.transport.urls import Endpoint

_OPENWIRE_HINT = (
    "does not answer STOMP: the port is probably for OpenWire alone. Make its connector auto://, "
    "or map this URL to the broker's STOMP or MQTT port, with url_map= on Subscriber, "
    "--map ANNOUNCED=URL on `ecogrid watch`, or dial under [[brokers]] in ecogrid.toml."
)
# STOMP has no error codes, so a refused login can be told from a busy broker only by its words.
_ABOUT_LOGIN = re.compile(r"passw|passcode|login|user|auth|access|credential|security", re.I)


class StompConnection:
    """One session, with ActiveMQ's headers for retained messages, which other brokers ignore."""

    def __init__(
        self,
        endpoint: Endpoint,
        access: Access,
        tls: ssl.SSLContext | None,
        listener: Listener,
        heartbeat_seconds: int,
    ) -> None:
        self._listener = listener
        self._username, self._password = access.username, access.password
        self._maybe_openwire = endpoint.openwire
        self._accepted = False
        self._numbers = map(str, itertools.count())
        self._ids: dict[str, str] = {}
        self._topics: dict[str, str] = {}
        self._receipts: dict[str, Callable[[], None]] = {}
        self._asked_beat = heartbeat_seconds * 1000
        self._our_beat = self._their_beat = 0.0
        self.socket = socket.create_connection((endpoint.host, endpoint.port), DIAL_SECONDS)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname=endpoint.host)
        self._frames = FrameSocket(self.socket, endpoint.host, endpoint.port, endpoint.virtual_host)
        self._protocol = Protocol12(self._frames, auto_content_length=False)
        self._protocol.connect(
            access.username,
            access.password,
            headers={"heart-beat": f"{self._asked_beat},{self._asked_beat}"},
            with_connect_command=True,
        )

    @property
    def wants_write(self) -> bool:
        return bool(self._frames.unsent)

    def read(self) -> None:
        try:
            for frame in self._frames.read():
                self._handle(frame)
        except (NotStompError, ConnectionError):
            if self._maybe_openwire and not self._accepted:
                raise BrokerError(_OPENWIRE_HINT) from None
            raise

    def write(self) -> None:
        self._frames.write()

    def keep_alive(self) -> None:
        now = time.monotonic()
        if self._their_beat and now - self._frames.last_read > 2 * self._their_beat:
            raise BrokerError("stopped answering.")
        # Beat early: ActiveMQ allows no grace at all.
        idle = not self.wants_write and now - self._frames.last_written > self._our_beat / 3
        if self._our_beat and idle:
            self._frames.transmit(Frame(None, {}, None))

    def subscribe(self, topics: Sequence[str]) -> None:
        for topic in topics:
            self.unsubscribe([topic])
            number = self._ids[topic] = next(self._numbers)
            self._topics[number] = topic
            receipt = self._receipt(partial(self._listener.subscribed, topic, True))
            headers = {"activemq.retroactive": "true", "receipt": receipt}
            self._protocol.subscribe(to_stomp(topic), number, headers=headers)

    def unsubscribe(self, topics: Sequence[str]) -> None:
        for topic in topics:
            if number := self._ids.pop(topic, None):
                del self._topics[number]
                self._protocol.unsubscribe(number)

    def publish(self, topic: str, payload: bytes, *, retain: bool = True) -> None:
        receipt = self._receipt(partial(self._listener.acknowledged, topic))
        headers = {"ActiveMQ.Retain": str(retain).lower(), "receipt": receipt}
        # ActiveMQ makes a JMS text message of a frame without a length, and bytes of one with it.
        if not _is_text(payload):
            headers["content-length"] = str(len(payload))
        self._protocol.send(to_stomp(topic), payload, headers=headers)

    def close(self) -> None:
        with suppress(OSError):
            self._protocol.send_frame("DISCONNECT")
            self._frames.write()
        self.socket.close()

    def _receipt(self, then: Callable[[], None]) -> str:
        number = next(self._numbers)
        self._receipts[number] = then
        return number

    def _handle(self, frame: Frame) -> None:
        match frame.cmd:
            case "CONNECTED":
                self._agree_on_heartbeats(frame.headers.get("heart-beat", "0,0"))
                self._accepted = True
                self._listener.accepted()
            case "MESSAGE" if topic := self._topics.get(frame.headers.get("subscription")):
                self._listener.received(topic, frame.body)
            case "RECEIPT" if then := self._receipts.pop(frame.headers.get("receipt-id"), None):
                then()
            case "ERROR":
                raise self._error(frame)

    def _agree_on_heartbeats(self, offer: str) -> None:
        if not (beats := re.fullmatch(r" *([0-9]{1,9}) *, *([0-9]{1,9}) *", offer)):
            raise NotStompError
        ours, theirs = calculate_heartbeats(beats.groups(), (self._asked_beat, self._asked_beat))
        self._our_beat, self._their_beat = ours / 1000, theirs / 1000

    def _error(self, frame: Frame) -> BrokerError:
        words = frame.headers.get("message", "no reason given")
        if not self._accepted and _ABOUT_LOGIN.search(words + frame.body.decode(errors="replace")):
            return login_refused(self._username)
        if self._password:
            words = words.replace(self._password, "***")
        return BrokerError(f"reported an error: {words[:200]!r}.")


def _is_text(payload: bytes) -> bool:
    if not payload or b"\0" in payload:
        return False
    try:
        payload.decode()
    except UnicodeDecodeError:
        return False
    return True
