"""What a protocol provides to a link: one connection, driven by one thread, used once."""

import socket
from collections.abc import Sequence
from typing import Protocol

DIAL_SECONDS = 5.0


class Listener(Protocol):
    """Hears what the broker says. Topics are dotted."""

    def accepted(self) -> None:
        """The login was accepted."""

    def received(self, topic: str, payload: bytes) -> None: ...

    def acknowledged(self, topic: str) -> None:
        """The broker has read a message of ours, which is no proof that it passed it on."""

    def subscribed(self, topic: str, granted: bool) -> None: ...


class Connection(Protocol):
    """Never blocks once it is made. Any method may raise `OSError` or `BrokerError`.

    The text of a `BrokerError` goes on from "The broker at URL".
    """

    @property
    def socket(self) -> socket.socket: ...

    @property
    def wants_write(self) -> bool: ...

    def read(self) -> None: ...

    def write(self) -> None: ...

    def keep_alive(self) -> None:
        """Send a sign of life if one is due, and raise if the broker's is overdue."""

    def subscribe(self, topics: Sequence[str]) -> None:
        """Subscribe, or subscribe afresh. Either way the broker replays what it retains."""

    def unsubscribe(self, topics: Sequence[str]) -> None: ...

    def publish(self, topic: str, payload: bytes, *, retain: bool = True) -> None: ...

    def close(self) -> None: ...
