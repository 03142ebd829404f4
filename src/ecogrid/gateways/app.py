"""Everything that `serve` runs: the service, and the gateways on one HTTP server."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version

from fastapi import FastAPI
from starlette.types import ASGIApp, Receive, Scope, Send

from ecogrid.errors import InputError
from ecogrid.gateways import api, energy_price, health, home, interop, page, pss2
from ecogrid.gateways.http import problems
from ecogrid.gateways.http.description import describe
from ecogrid.gateways.http.guard import Guard
from ecogrid.gateways.http.server import HttpServer, HttpTls
from ecogrid.gateways.shared.site import Site
from ecogrid.market.market import Market
from ecogrid.market.service import Service
from ecogrid.market.service.own_broker import local_address
from ecogrid.market.settings import Settings

GATEWAYS = (health, api, page, pss2, energy_price, home, interop)


def build_app(site: Site) -> ASGIApp:
    http = site.market.settings.http
    app = FastAPI(
        title="ecogrid",
        version=version("ecogrid"),
        summary="The prices, membership and announcements of one market.",
        responses=problems.RESPONSES,
        generate_unique_id_function=lambda route: route.name,
        # FastAPI's own description needs no login, and its pages load scripts from other sites.
        openapi_url=None,
        # A redirect would be built from the Host header, and would lose a proxy's prefix.
        redirect_slashes=False,
    )
    problems.explain_errors(app, local_only=http.local_only)
    describe(app, site.logins)
    for gateway in GATEWAYS:
        gateway.install(app, site)
    if site.unread_settings:
        name = min(site.unread_settings)
        raise InputError(f"ecogrid.toml has [gateways.{name}], and there is no such gateway.")

    async def route(scope: Scope, receive: Receive, send: Send) -> None:
        await site.direct.get(scope["path"], app)(scope, receive, send)

    return Guard(route, http)


@contextmanager
def serving(market: Market) -> Iterator[Site]:
    """Publish and answer HTTP until the block ends."""
    site, http = Site(Service(market)), market.settings.http
    server = HttpServer(build_app(site), http.listen, http.port, http_tls(market.settings))
    site.service.add_check(server.check_address)
    with ExitStack() as running:
        running.enter_context(site.service)
        for close in site.on_close:
            running.callback(close)
        running.enter_context(server)
        yield site


def local_url(settings: Settings) -> str:
    http = settings.http
    return f"{'https' if http.tls else 'http'}://{local_address(http.listen, http.port)}/"


def http_tls(settings: Settings) -> HttpTls | None:
    tls = settings.tls
    client_ca = tls.http_client_ca_file or (tls.ca_file if tls.ca_file.exists() else None)
    if not settings.http.tls:
        return None
    return HttpTls(tls.cert_file, tls.key_file, client_ca, settings.http.rsa_cipher_suite)
