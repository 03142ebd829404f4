"""One household's prices for the tools that homes run: Home Assistant, evcc and EMHASS."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fastapi import FastAPI

    from ecogrid.gateways.shared.site import Site


def install(app: "FastAPI", site: "Site") -> None:
    # Imported here, so that the relay does not load a market.
    from ecogrid.gateways.home import endpoint

    endpoint.install(site)
