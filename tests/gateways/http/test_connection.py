"""Clients that are slow, endless or many, against a real server."""

import contextlib
import socket
import subprocess
import sys
import threading

import httpx
import pytest
from starlette.responses import StreamingResponse

from ecogrid.gateways.http import connection
from ecogrid.gateways.http.guard import Guard
from ecogrid.gateways.http.server import HttpServer
from ecogrid.market.errors import ServiceError
from ecogrid.market.settings import HttpSettings
from support.environment import free_port, port_is_open, wait_until
from support.web import connect, read_to_end

pytestmark = pytest.mark.slow

HEAD = b"GET / HTTP/1.1\r\nhost: localhost\r\n"
POST = b"POST / HTTP/1.1\r\nhost: localhost\r\n"


class App:
    def __init__(self):
        self.port = free_port()
        self.finished = threading.Event()

    async def __call__(self, scope, receive, send):
        pieces = [b"x" * 2**16] * 2000 if scope["path"] == "/large" else [b"ok"]
        await StreamingResponse(iter(pieces))(scope, receive, send)
        self.finished.set()


@pytest.fixture
def app():
    made = App()
    with HttpServer(Guard(made, HttpSettings()), "127.0.0.1", made.port):
        yield made


@pytest.fixture
def _impatient(monkeypatch):
    monkeypatch.setattr(connection, "PATIENCE_SECONDS", 0.3)


def is_cut_off(client, next_byte):
    try:
        client.sendall(next_byte)
    except OSError:
        return True
    return False


@pytest.mark.usefixtures("_impatient")
def test_a_client_that_says_nothing_is_cut_off(app):
    with connect(app.port) as client:
        assert read_to_end(client) == b""


@pytest.mark.usefixtures("_impatient")
@pytest.mark.parametrize(
    ("beginning", "drip"), [(HEAD + b"x: ", b"x"), (HEAD + b"\r\n", b"\n")], ids=["first", "later"]
)
def test_a_head_that_drips_in_is_cut_off(app, beginning, drip):
    with connect(app.port) as client:
        client.sendall(beginning)
        wait_until(lambda: is_cut_off(client, drip), "the server to hang up", timeout=12)


def test_a_body_that_never_ends_is_refused(app, monkeypatch):
    with connect(app.port) as client:
        client.sendall(HEAD + b"\r\n")
        assert app.finished.wait(60)
        monkeypatch.setattr(connection, "PATIENCE_SECONDS", 0.3)
        client.sendall(POST + b"content-length: 10\r\n\r\nhalf")
        assert b"HTTP/1.1 408" in read_to_end(client)


def test_a_client_that_reads_nothing_is_cut_off(app, monkeypatch):
    monkeypatch.setattr(connection, "PATIENCE_SECONDS", 1.5)
    with connect(app.port) as client:
        client.sendall(HEAD.replace(b" / ", b" /large ") + b"\r\n")
        assert app.finished.wait(60)
        assert 0 < len(read_to_end(client)) < 2000 * 2**16


@pytest.mark.parametrize(("excess", "status"), [(0, b"200"), (1, b"431")])
def test_a_head_has_a_limit(app, excess, status):
    head = HEAD + b"connection: close\r\nx: "
    with connect(app.port) as client:
        client.sendall(head.ljust(connection.MAX_HEAD_BYTES - 4 + excess, b"x") + b"\r\n\r\n")
        assert read_to_end(client).startswith(b"HTTP/1.1 " + status)


def test_trailers_have_a_limit_too(app):
    with connect(app.port) as client:
        chunks = b"transfer-encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n"
        client.sendall(POST + chunks + b"x: y\r\n" * (2 * connection.MAX_HEAD_BYTES // 6))
        assert read_to_end(client).startswith(b"HTTP/1.1 431")


def test_neither_a_large_body_nor_many_requests_count_as_a_long_head(app):
    large = POST + b"content-length: 500000\r\n\r\n" + b"x" * 500_000
    small = HEAD + b"x: " + b"x" * 1000 + b"\r\n\r\n"
    with connect(app.port) as client:
        client.sendall(large + small * 100 + HEAD + b"connection: close\r\n\r\n")
        assert read_to_end(client).count(b"HTTP/1.1 200") == 102


def test_replies_with_no_body_and_interim_ones_are_not_held_back(app):
    with connect(app.port) as client, client.makefile("rb") as replies:
        client.sendall(HEAD.replace(b"GET", b"HEAD") + b"\r\n")
        assert b"".join(iter(replies.readline, b"\r\n")).startswith(b"HTTP/1.1 200")
        client.sendall(POST + b"expect: 100-continue\r\ncontent-length: 1\r\n\r\n")
        assert replies.readline().startswith(b"HTTP/1.1 100")


SHORT_OF_FILES = """
import resource, sys
from starlette.responses import Response
from ecogrid.gateways.http.server import HttpServer

resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))
with HttpServer(Response("ok"), "127.0.0.1", int(sys.argv[1])):
    sys.stdin.readline()
    files = [open(sys.executable, "rb") for _ in range(50)]
    print(len(files), flush=True)
    sys.stdin.readline()
"""


def test_a_crowd_of_clients_leaves_file_descriptors_for_the_market():
    port = free_port()

    def answers():
        with contextlib.suppress(httpx.TransportError):
            return httpx.get(f"http://127.0.0.1:{port}/", trust_env=False).text == "ok"

    command = [sys.executable, "-c", SHORT_OF_FILES, str(port)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        wait_until(lambda: port_is_open(port), "the server")
        with contextlib.ExitStack() as crowd:
            clients = [crowd.enter_context(connect(port)) for _ in range(150)]
            assert read_to_end(clients[-1]) == b""
            server.stdin.write(b"\n")
            server.stdin.flush()
            assert server.stdout.readline() == b"50\n"
        wait_until(answers, "the server to answer again")


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(ServiceError, match=rf"port {port}: Address already in use"):
            HttpServer(App(), "127.0.0.1", port).start()
