"""One client's connection: its certificate, and how long and how much it may make us wait."""

import asyncio
from typing import Any, cast

from starlette.types import Scope
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

MAX_HEAD_BYTES = 32 * 1024
PATIENCE_SECONDS = 30.0
"""For a request's head, for its body, and for a client that reads none of its answer."""

_CERTIFICATE = "ecogrid.client_certificate"
_WHOLE = "ecogrid.arrived_whole"
_CHECKS_IN_PATIENCE = 4
_HEAD_TOO_LARGE = (
    b"HTTP/1.1 431 Request Header Fields Too Large\r\n"
    b"content-length: 0\r\nconnection: close\r\n\r\n"
)


def client_certificate(scope: Scope) -> bytes | None:
    """The DER certificate that the client proved to be its own in the TLS handshake."""
    certificate: bytes | None = scope.get(_CERTIFICATE)
    return certificate


def has_arrived(scope: Scope) -> bool:
    """Whether all of the request is here, so that reading its body will not wait."""
    return _WHOLE in scope


class _Replies:
    """Sends a reply's head together with its body, which spares both ends a packet."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self.is_closing = transport, transport.is_closing
        self._begun, self._head = False, b""

    def write(self, data: bytes) -> None:
        if self._begun or data.startswith(b"HTTP/1.1 100 "):
            head, self._head = self._head, b""
            self._transport.write(head + data)
        else:
            self._begun, self._head = True, data

    def end(self) -> None:
        if self._head:
            self.write(b"")
        self._begun = False

    def close(self) -> None:
        self.end()
        self._transport.close()


class Connection(HttpToolsProtocol):
    """uvicorn alone hides the certificate, and takes a head of any length at any pace."""

    _next_check: asyncio.TimerHandle

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._replies = _Replies(transport)
        tls = transport.get_extra_info("ssl_object")
        self._certificate = tls.getpeercert(binary_form=True) if tls else None
        self._head_bytes = self._unsent = 0
        self._head_since: float | None = self.loop.time()
        self._sent_at = self.loop.time()
        self._watch()

    def connection_lost(self, exc: Exception | None) -> None:
        self._next_check.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        while len(data) > (room := MAX_HEAD_BYTES - self._head_bytes):
            if room == 0:
                self.transport.write(_HEAD_TOO_LARGE)
                self.transport.close()
                return
            self._parse(data[:room])
            if self.transport.is_closing():
                return
            data = data[room:]
        self._parse(data)

    def on_headers_complete(self) -> None:
        self._head_bytes, self._head_since = 0, None
        scope: Any = self.scope
        scope[_CERTIFICATE] = self._certificate
        super().on_headers_complete()
        if self.cycle is not None:
            self.cycle.transport = cast(asyncio.Transport, self._replies)

    def on_body(self, body: bytes) -> None:
        # Whatever is not body counts as head, so a chunked body's trailers are bounded too.
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        cast(Any, self.scope)[_WHOLE] = True
        super().on_message_complete()

    def on_response_complete(self) -> None:
        self._replies.end()
        self._head_since = None if self.pipeline else self.loop.time()
        super().on_response_complete()

    def resume_writing(self) -> None:
        self._sent_at = self.loop.time()
        super().resume_writing()

    def _parse(self, data: bytes) -> None:
        self._head_bytes += len(data)
        super().data_received(data)

    def _watch(self) -> None:
        """One timer for the connection, since one for each request would slow polling down."""
        if self.scheme == "https" and self.transport.is_closing():
            return  # The closing of TLS has a time limit of its own.
        now, unsent = self.loop.time(), self.transport.get_write_buffer_size()
        if unsent == 0 or unsent != self._unsent:
            self._unsent, self._sent_at = unsent, now
        since = self._sent_at if unsent else self._head_since
        self._next_check = self.loop.call_later(PATIENCE_SECONDS / _CHECKS_IN_PATIENCE, self._watch)
        if since is not None and now - since > PATIENCE_SECONDS:
            self.transport.abort()
