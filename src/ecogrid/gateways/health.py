"""`/healthz`, `/readyz` and `/metrics`, for supervisors, load balancers and Prometheus."""

from fastapi import FastAPI, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from ecogrid.gateways.shared.site import Site
from ecogrid.market.parties import Role


def install(app: FastAPI, site: Site) -> None:
    service = site.service

    @app.api_route("/healthz", methods=["GET", "HEAD"], include_in_schema=False)
    async def alive() -> Response:
        """Fails only for what a restart would mend."""
        if stuck := service.stuck():
            return PlainTextResponse(f"stuck: {', '.join(stuck)}\n", 503)
        return PlainTextResponse("ok\n")

    @app.api_route("/readyz", methods=["GET", "HEAD"], include_in_schema=False)
    def ready() -> Response:
        if service.ready():
            return PlainTextResponse("ready\n")
        return PlainTextResponse("not publishing\n" if service.active else "standby\n", 503)

    @app.get("/metrics", include_in_schema=False)
    def metrics(request: Request) -> Response:
        site.logins.admit(request, Role.OPERATOR)
        return Response(generate_latest(service.metrics.registry), media_type=CONTENT_TYPE_LATEST)
