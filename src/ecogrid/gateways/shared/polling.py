"""Answers devices that poll, a round at a time.

A round takes every request that is waiting, and reads the store once for them all, off the event
loop. It begins after they arrived, so none is answered from before a change that it could know of.
A lone request is a round of its own, and waits for nothing.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from ecogrid.errors import EcoGridError
from ecogrid.gateways.shared.batches import Batches
from ecogrid.gateways.shared.site import Site
from ecogrid.gateways.shared.upcoming_prices import View
from ecogrid.market.parties import Party, Roll

_LARGEST_ROUND = 200

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Poll:
    request: Request
    body: bytes
    party: Party | None
    """None for a request with no login."""
    view: View | None
    """Of the party's household, if it has one."""
    now: datetime


class Answerer(Protocol):
    def answer(self, poll: Poll) -> Response:
        """The reply. It may raise `HTTPException`."""

    def refuse(self, refusal: HTTPException) -> Response:
        """A refusal, in the protocol's own form."""


class Rounds:
    """An ASGI application."""

    def __init__(self, site: Site, answerer: Answerer) -> None:
        self._site, self._answerer = site, answerer
        self._rounds = Batches(self._round, _LARGEST_ROUND)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        reply = await self._rounds.ask((request, await request.body()))
        await reply(scope, receive, send)

    def _round(self, requests: Sequence[tuple[Request, bytes]]) -> list[Response]:
        market = self._site.market
        try:
            roll = market.parties.roll()
            callers = [self._identify(request, roll) for request, _ in requests]
            households = [c.household for c in callers if isinstance(c, Party)]
            views = self._site.upcoming.of_households([h for h in households if h is not None])
        except Exception as error:
            refusal = _refusal(error)
            return [self._answerer.refuse(refusal) for _ in requests]
        # Read last, so that a move that took effect as it was committed is not still to come.
        now, answers = market.clock.now(), []
        for (request, body), caller in zip(requests, callers, strict=True):
            try:
                if isinstance(caller, HTTPException):
                    raise caller
                view = None if not caller or caller.household is None else views[caller.household]
                answers.append(self._answerer.answer(Poll(request, body, caller, view, now)))
            except Exception as error:
                answers.append(self._answerer.refuse(_refusal(error)))
        return answers

    def _identify(self, request: Request, roll: Roll) -> Party | HTTPException | None:
        try:
            return self._site.logins.identify(request, roll)
        except HTTPException as refusal:
            return refusal


def login_needed(detail: str) -> HTTPException:
    """Many toolkits send their login only once they have been asked for it."""
    return HTTPException(401, detail, {"WWW-Authenticate": 'Basic realm="ecogrid"'})


def _refusal(error: Exception) -> HTTPException:
    """What is wrong with the store is the operator's to know, by an alarm, and no device's."""
    if isinstance(error, HTTPException):
        return error
    if not isinstance(error, EcoGridError):
        _log.error("A poll could not be answered.", exc_info=error)
    return HTTPException(503, "The market cannot answer at the moment. Poll again as usual.")
