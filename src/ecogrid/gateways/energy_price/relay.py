"""A building's own price server: an upstream's prices, adjusted, with no login."""

import asyncio
from datetime import tzinfo

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from ecogrid.clock import SYSTEM_CLOCK, Clock
from ecogrid.errors import EcoGridError
from ecogrid.gateways.energy_price import PATH, resource
from ecogrid.gateways.energy_price.upstreams import Upstream
from ecogrid.gateways.home import forecasts
from ecogrid.gateways.http.problems import problem
from ecogrid.model.signals import Rule

_RETRY = {"Retry-After": "60"}


class Relay:
    """An ASGI application. `zone` is the one whose hours the rule's tariffs mean."""

    def __init__(
        self, upstream: Upstream, rule: Rule, zone: tzinfo, clock: Clock = SYSTEM_CLOCK
    ) -> None:
        self._upstream, self._rule, self._zone, self._clock = upstream, rule, zone, clock

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            # A subscriber may wait a moment for the prices of a stream that it has just joined.
            response = await asyncio.to_thread(self._answer, Request(scope))
        except HTTPException as refusal:
            headers = {**(refusal.headers or {}), "Cache-Control": "no-store"}
            response = problem(refusal.status_code, refusal.detail, headers)
        await response(scope, receive, send)

    def _answer(self, request: Request) -> Response:
        path = request.scope["path"]
        if path not in (*resource.PATHS, *forecasts.PATHS):
            raise HTTPException(404, f"The prices are at {PATH}, {' and '.join(forecasts.PATHS)}.")
        resource.check_method(request)
        try:
            prices = self._rule.apply(self._upstream.prices(), self._zone)
        except EcoGridError as error:
            raise HTTPException(503, f"The price is unknown. {error}", _RETRY) from None
        now = self._clock.now()
        if path in forecasts.PATHS:
            if reply := forecasts.respond(path, prices, now):
                return reply
        elif document := resource.make_document(prices, now):
            fresh = (document.changes - now).total_seconds()
            return resource.respond(request, document, fresh, shared=True)
        if self._upstream.heard:
            raise HTTPException(404, "The price is unknown: the upstream has none.")
        raise HTTPException(503, "The prices have run out, and the upstream is silent.", _RETRY)
