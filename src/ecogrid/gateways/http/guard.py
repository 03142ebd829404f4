"""What every request must pass before any gateway sees it."""

import asyncio
from contextlib import nullcontext
from functools import lru_cache
from ipaddress import ip_address, ip_network
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ecogrid.gateways.http import connection
from ecogrid.gateways.http.problems import problem
from ecogrid.market.settings import HttpSettings, is_loopback

_PROBES = ("/healthz", "/readyz")
_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")
_DEFAULT_HEADERS = (
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
    (b"content-security-policy", b"default-src 'none'; frame-ancestors 'none'"),
)

RawHeaders = dict[bytes, bytes]


class _RefusedError(Exception):
    def __init__(self, status: int, detail: str) -> None:
        self.status, self.detail = status, detail


class Guard:
    """Checks where a request comes from, reads its body up to a limit, and adds safe headers.

    A response that sets one of those headers itself keeps its own.
    """

    def __init__(self, app: ASGIApp, settings: HttpSettings) -> None:
        self._app, self._settings = app, settings
        self._local_only = settings.local_only
        self._proxies = [ip_network(proxy) for proxy in settings.proxies]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                given = [*message.get("headers", ())]
                names = {name for name, _ in given}
                message["headers"] = given + [h for h in _DEFAULT_HEADERS if h[0] not in names]
            await send(message)

        headers = dict(reversed(scope["headers"]))  # Of two with one name, the first counts.
        try:
            self._check_route(scope, headers)
            body = await self._read_body(scope, headers, receive)
        except _RefusedError as refusal:
            reply = problem(refusal.status, refusal.detail, {"connection": "close"})
            await reply(scope, receive, send_with_headers)
            return
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, replay, send_with_headers)

    def _check_route(self, scope: Scope, headers: RawHeaders) -> None:
        # A web page elsewhere can point a name of its own at 127.0.0.1, but not change the header.
        if self._local_only and not _is_local(headers.get(b"host", b"localhost")):
            raise _RefusedError(421, "This server answers only as localhost or 127.0.0.1.")
        # A browser sends its stored login along with a form that another site posts.
        if scope["method"] not in _SAFE_METHODS and _from_another_site(headers):
            raise _RefusedError(403, "Another site's page may not send this request.")
        if not self._proxies:
            return
        peer = scope["client"][0]
        if self._is_proxy(peer):
            if headers.get(b"x-forwarded-proto") == b"http" and scope["path"] not in _PROBES:
                raise _RefusedError(403, "The proxy got this request without TLS. Use https.")
            hops = ",".join(Headers(scope=scope).getlist("x-forwarded-for")).split(",")
            chain = [_without_port(hop.strip()) for hop in hops]
            client = next((hop for hop in reversed(chain) if hop and not self._is_proxy(hop)), peer)
            scope["client"], scope["scheme"] = (client, 0), "https"
        elif not (self._settings.tls or is_loopback(peer) or scope["path"] in _PROBES):
            raise _RefusedError(403, "Without TLS, this server answers only through its proxy.")

    def _is_proxy(self, address: str) -> bool:
        try:
            return any(ip_address(address) in network for network in self._proxies)
        except ValueError:
            return False

    async def _read_body(self, scope: Scope, headers: RawHeaders, receive: Receive) -> bytes:
        limit = self._settings.max_body_bytes
        if int(headers.get(b"content-length", 0)) > limit:
            raise _too_large(limit)
        # A poll comes in one piece, and is spared the cost of a timer.
        body, here = bytearray(), connection.has_arrived(scope)
        try:
            async with nullcontext() if here else asyncio.timeout(connection.PATIENCE_SECONDS):
                while (message := await receive())["type"] == "http.request":
                    body += message.get("body", b"")
                    if len(body) > limit:
                        raise _too_large(limit)
                    if not message.get("more_body"):
                        return bytes(body)
        except TimeoutError:
            pass
        raise _RefusedError(408, "The request's body did not arrive whole.")


def _too_large(limit: int) -> _RefusedError:
    return _RefusedError(413, f"The request's body is over the limit of {limit} bytes.")


@lru_cache(maxsize=16)
def _is_local(host: bytes) -> bool:
    return is_loopback(_host_name(host.decode("latin-1")))


def _from_another_site(headers: RawHeaders) -> bool:
    if (site := headers.get(b"sec-fetch-site")) is not None:
        return site not in (b"none", b"same-origin")
    # Older browsers send only this one, and programs send neither.
    origin = headers.get(b"origin")
    return origin is not None and origin.partition(b"://")[2] != headers.get(b"host")


def _without_port(hop: str) -> str:
    """Some proxies add the client's port, which would make each connection a new address."""
    return _host_name(hop) if hop.startswith("[") or hop.count(":") == 1 else hop


def _host_name(header: str) -> str:
    try:
        return urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""
