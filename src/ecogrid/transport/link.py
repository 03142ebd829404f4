"""A connection to a broker that comes back by itself, whatever the protocol."""

import logging
import random
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ecogrid.transport.access import Access
from ecogrid.transport.connection import Connection
from ecogrid.transport.errors import BrokerError, RefusedError
from ecogrid.transport.session import Session
from ecogrid.transport.tls import client_context, refusal
from ecogrid.transport.topics import check_topic
from ecogrid.transport.urls import BrokerAddress, Endpoint, parse_broker_url

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 15
_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 3.0
_STEADY_SECONDS = 3.0


@dataclass(frozen=True)
class LinkState:
    """`refused` tells a wrong login or a failed TLS check from a broker that is out of reach."""

    connected: bool
    reason: str | None = None
    refused: bool = False


class Link:
    """Reconnects for ever, with capped and jittered pauses, and restores its subscriptions.

    Callbacks run on the link's own thread, one at a time, and may call any method. One that takes
    longer than a heart-beat can cost the connection.
    """

    def __init__(
        self,
        nodes: Sequence[Endpoint],
        access: Access,
        *,
        on_message: Callable[[str, bytes], None],
        on_state: Callable[[LinkState], None],
        on_acknowledged: Callable[[str], None] = lambda topic: None,
        heartbeat_seconds: int = HEARTBEAT_SECONDS,
    ) -> None:
        self.address = BrokerAddress(tuple(nodes))
        self._access = access
        self._tls = client_context(access) if self.address.tls else None
        self._on_message = on_message
        self._on_state = on_state
        self._on_acknowledged = on_acknowledged
        self._heartbeat_seconds = heartbeat_seconds
        self._lock = threading.Lock()
        self._topics: dict[str, None] = {}
        self._changed: dict[str, None] = {}
        self._denied: set[str] = set()
        self._session: Session | None = None
        self._state: LinkState | None = None
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="ecogrid-link", daemon=True)
        self._thread.start()

    def subscribe(self, topic: str) -> None:
        """Hear what the broker retains on the topic, and all that follows."""
        check_topic(topic)
        with self._lock:
            if topic not in self._topics:
                self._topics[topic] = None
                self._note_change(topic)

    def unsubscribe(self, topic: str) -> None:
        with self._lock:
            if topic in self._topics:
                del self._topics[topic]
                self._note_change(topic)

    def replay(self, topic: str) -> None:
        """Ask again for what the broker retains on a subscribed topic."""
        with self._lock:
            if topic in self._topics:
                self._note_change(topic)

    def publish(self, topic: str, payload: bytes, *, retain: bool = True) -> None:
        """Send a message on the present connection, or lose it with that connection."""
        check_topic(topic)
        session = self._session
        if session is None or session.accepted_at is None or self._closed.is_set():
            raise BrokerError(f"There is no connection to the broker at {self.address}.")
        session.request(lambda connection: connection.publish(topic, payload, retain=retain))

    def close(self) -> None:
        self._closed.set()
        if session := self._session:
            session.wake()
        if threading.current_thread() is not self._thread:
            self._thread.join(1.0)  # A thread that is still dialling ends when that does.

    def _note_change(self, topic: str) -> None:
        self._changed[topic] = None
        if session := self._session:
            session.wake()

    def _run(self) -> None:
        nodes = deque(self.address.urls)
        pause = _FIRST_PAUSE
        failures: list[LinkState] = []
        while not self._closed.is_set():
            failure, lasted = self._visit(nodes[0])
            nodes.rotate(-1)
            failures.append(failure)
            if lasted is None and len(failures) < len(nodes):
                continue
            if lasted is None:
                failure = next((each for each in failures if each.refused), failure)
            elif lasted > _STEADY_SECONDS:
                pause = _FIRST_PAUSE
            failures.clear()
            self._report(failure)
            self._closed.wait(random.uniform(pause / 2, pause))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _visit(self, node: Endpoint) -> tuple[LinkState, float | None]:
        """Stay with a node until that fails. Returns why, and how long we were logged in."""
        failure = LinkState(False)
        try:
            self._session = Session(node, self._access, self._tls, self, self._heartbeat_seconds)
            self._session.run(self._update_subscriptions, self._closed.is_set)
        except Exception as error:  # Whatever a peer provokes, the link must go on.
            logged_in = self._session is not None and self._session.accepted_at is not None
            failure = _explain(node, error, logged_in)
        session, self._session = self._session, None
        if session is None or session.accepted_at is None:
            return failure, None
        return failure, time.monotonic() - session.accepted_at

    def _update_subscriptions(self, connection: Connection) -> None:
        with self._lock:
            wanted = [topic for topic in self._changed if topic in self._topics]
            unwanted = [topic for topic in self._changed if topic not in self._topics]
            self._changed.clear()
        connection.unsubscribe(unwanted)
        connection.subscribe(wanted)

    def _report(self, state: LinkState) -> None:
        if state != self._state:
            self._state = state
            self._call(self._on_state, state)

    def _call(self, callback: Callable[..., None], *arguments: object) -> None:
        if self._closed.is_set():
            return
        try:
            callback(*arguments)
        except Exception:
            log.exception("A callback of the link to %s failed.", self.address)

    # What follows is the `Listener` of the present connection.

    def accepted(self) -> None:
        assert self._session
        with self._lock:
            self._changed = dict(self._topics)
        self._session.accepted_at = time.monotonic()
        self._report(LinkState(True))

    def received(self, topic: str, payload: bytes) -> None:
        if topic in self._topics:
            self._call(self._on_message, topic, payload)

    def acknowledged(self, topic: str) -> None:
        self._call(self._on_acknowledged, topic)

    def subscribed(self, topic: str, granted: bool) -> None:
        if granted:
            self._denied.discard(topic)
        elif topic not in self._denied:
            self._denied.add(topic)
            log.warning("The broker at %s does not let this login read %s.", self.address, topic)


def open_link(
    url: str,
    access: Access,
    *,
    on_message: Callable[[str, bytes], None],
    on_state: Callable[[LinkState], None],
) -> Link:
    """Return at once, and connect in the background. A cleared topic is not a message."""

    def unless_cleared(topic: str, payload: bytes) -> None:
        if payload:
            on_message(topic, payload)

    return Link(parse_broker_url(url).urls, access, on_message=unless_cleared, on_state=on_state)


def _explain(node: Endpoint, error: Exception, logged_in: bool) -> LinkState:
    refused = isinstance(error, RefusedError)
    if isinstance(error, BrokerError):
        what = str(error)
    elif not isinstance(error, OSError):
        log.debug("The connection to %s failed.", node, exc_info=error)
        what = f"sent what could not be read ({type(error).__name__})."
    elif objection := refusal(error):
        what, refused = objection, True
    elif isinstance(error, ConnectionResetError | BrokenPipeError | ssl.SSLError):
        what = "closed the connection."
        if not logged_in:
            what = "hung up before the login. If that lasts, check the URL's scheme and port."
    else:
        what = f"cannot be reached ({(error.strerror or 'timed out').lower()})."
    return LinkState(False, f"The broker at {node} {what}", refused)
