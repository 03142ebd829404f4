"""Runs an ASGI application under uvicorn, on a thread of its own."""

import resource
import socket
import ssl
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import uvicorn
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
from starlette.types import ASGIApp

from ecogrid.gateways.http.connection import Connection
from ecogrid.market.errors import ServiceError
from ecogrid.market.keys import read_certificates

RESERVED_FILES = 256
"""The file descriptors that clients may not use up: the store and the brokers need them."""

_BACKLOG = 4096
_STOP_SECONDS = 2
_KEEP_ALIVE_SECONDS = 15


@dataclass(frozen=True, slots=True)
class HttpTls:
    cert_file: Path
    key_file: Path
    client_ca_file: Path | None = None
    """With it, a client may show a certificate from this CA."""
    rsa_cipher_suite: bool = False

    def context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        try:
            # With no password at all, OpenSSL would ask the terminal for an encrypted key's.
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            cause = _cause(error, "they are not a PEM certificate and its unencrypted key")
            raise ServiceError(
                f"HTTP cannot use {self.cert_file} and {self.key_file}: {cause}. Run "
                "`ecogrid keys tls HOST`, or name your own files under [tls]."
            ) from None
        if self.client_ca_file is not None:
            try:
                context.load_verify_locations(self.client_ca_file)
            except OSError as error:
                cause = _cause(error, "it holds no PEM certificate")
                raise ServiceError(
                    f"HTTP cannot use {self.client_ca_file} as the clients' CA: {cause}. "
                    "Name another file in http_client_ca_file."
                ) from None
            context.verify_mode = ssl.CERT_OPTIONAL
        if self.rsa_cipher_suite:
            if not isinstance(read_certificates(self.cert_file)[0].public_key(), RSAPublicKey):
                raise ServiceError(
                    f"rsa_cipher_suite needs an RSA certificate, and {self.cert_file} is not one. "
                    "Name one and its key under [tls]."
                )
            # Last, so that only a client that has nothing better gets it.
            usual = [cipher["name"] for cipher in context.get_ciphers()]
            context.set_ciphers(":".join([*usual, "AES128-SHA256"]))
        return context


class HttpServer:
    def __init__(self, app: ASGIApp, host: str, port: int, tls: HttpTls | None = None) -> None:
        self._address = host, port
        config = uvicorn.Config(
            app,
            http=Connection,
            loop="asyncio",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            backlog=_BACKLOG,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=_STOP_SECONDS,
        )
        config.load()
        config.ssl = tls.context() if tls else None
        self._server = uvicorn.Server(config)
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def check_address(self) -> None:
        """Raise what `start` would, if the port is taken."""
        self._bind().close()

    def _bind(self) -> socket.socket:
        host, port = self._address
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            return socket.create_server(self._address, family=family, backlog=_BACKLOG)
        except OSError as error:
            cause = str(error.strerror).partition(" (while")[0]
            raise ServiceError(
                f"HTTP cannot listen on {host} port {port}: {cause}. Choose another address or "
                "port under [http]."
            ) from None

    def start(self) -> None:
        """When this returns, connections are accepted."""
        listener = _Listener(fileno=self._bind().detach())
        # Connections inherit it. Without it, a reply's body waits for its header's acknowledgement.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._thread = threading.Thread(
            target=self._server.run, args=([listener],), name="ecogrid http", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        self._server.should_exit = True
        if self._thread is not None:
            self._thread.join(2 * _STOP_SECONDS)


class _Listener(socket.socket):
    """Turns clients away while the process is short of file descriptors."""

    def accept(self) -> tuple[socket.socket, Any]:
        client, address = super().accept()
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        # A new descriptor is the lowest free one, so its number says how many are in use.
        if limit > 0 and client.fileno() >= max(limit - RESERVED_FILES, limit // 2):
            client.close()
            raise ConnectionAbortedError
        return client, address


def _cause(error: OSError, of_bad_content: str) -> str:
    return of_bad_content if isinstance(error, ssl.SSLError) else str(error.strerror).lower()
