"""A market's HTTP server without its broker and publisher, and raw connections to it."""

import socket
from contextlib import ExitStack, contextmanager

from ecogrid.gateways.app import build_app, http_tls
from ecogrid.gateways.http.server import HttpServer
from ecogrid.gateways.shared.site import Site
from ecogrid.market.service import Service
from support.markets import http_client


@contextmanager
def http_only(market):
    """The market's site. The server binds to loopback, whatever its settings say."""
    site = Site(Service(market))
    app, port = build_app(site), market.settings.http.port
    with ExitStack() as running:
        for close in site.on_close:
            running.callback(close)
        running.enter_context(HttpServer(app, "127.0.0.1", port, http_tls(market.settings)))
        yield site


@contextmanager
def answering(market, **options):
    """A client of the market."""
    with http_only(market), http_client(market.directory.root, **options) as client:
        yield client


def login(market, name, **role):
    """A new party's user name and password, as httpx takes them."""
    credential = market.parties.add(name, **role)
    return credential.username, credential.password


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=60)


def read_to_end(connection):
    received = bytearray()
    try:
        while piece := connection.recv(65536):
            received += piece
    except ConnectionResetError:
        pass
    return bytes(received)
