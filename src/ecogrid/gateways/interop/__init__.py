"""Energy Interoperation: the market as a virtual top node, over OpenADR 2.0b, 3.1 and JSON."""

from typing import TYPE_CHECKING

from ecogrid.gateways.interop.settings import InteropSettings

if TYPE_CHECKING:
    from fastapi import FastAPI

    from ecogrid.gateways.shared.site import Site


def install(app: "FastAPI", site: "Site") -> None:
    settings = site.settings("interop", InteropSettings)
    if settings.enabled:
        # Most markets leave it off, and need not wait for its models to be built.
        from ecogrid.gateways.interop.gateway import assemble

        assemble(app, site, settings)
