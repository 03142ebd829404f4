"""Berkeley Lab's Price Server 2.0 and DRAS 3.x: one SOAP service, of prices or of levels."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fastapi import FastAPI

    from ecogrid.gateways.shared.site import Site


def install(app: "FastAPI", site: "Site") -> None:
    # Imported here, so that `status` can read about the clients without loading a web server.
    from ecogrid.gateways.pss2 import endpoint

    endpoint.install(app, site)
