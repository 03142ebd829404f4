"""The JSON API: what the page shows, prices from a market engine, and signed announcements."""

from fastapi import APIRouter, Depends, FastAPI, Request

from ecogrid.gateways.api import announcements, households, overview, prices
from ecogrid.gateways.shared.site import Site
from ecogrid.market.parties import Role


def install(app: FastAPI, site: Site) -> None:
    def operator_or_loopback(request: Request) -> None:
        site.logins.admit(request, Role.OPERATOR)

    viewing = APIRouter(tags=["viewing"], dependencies=[Depends(operator_or_loopback)])
    for module in (overview, prices, households):
        module.add_routes(viewing, site)
    app.include_router(viewing, prefix="/api")

    # These check a login themselves.
    parties = APIRouter(tags=["parties"])
    prices.add_posting(parties, site)
    announcements.add_routes(parties, site)
    app.include_router(parties, prefix="/api")
