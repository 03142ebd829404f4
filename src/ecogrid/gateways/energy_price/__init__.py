"""The JSON prices of draft-jennings-energy-pricing-01: served, relayed, found and fetched."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fastapi import FastAPI

    from ecogrid.gateways.shared.site import Site

PATH = "/.well-known/electricity-price.json"
MEDIA_TYPE = "application/energyprice+json"


def install(app: "FastAPI", site: "Site") -> None:
    # Imported here, so that the client and the relay do not load a market.
    from ecogrid.gateways.energy_price import endpoint

    endpoint.install(site)
