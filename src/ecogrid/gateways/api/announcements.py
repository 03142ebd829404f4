"""The signed announcements: a list of the last ones, and the current ones as they travel."""

from collections.abc import AsyncIterator
from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Header, HTTPException, Request, Response
from fastapi.responses import StreamingResponse
from sqlalchemy import Connection

from ecogrid.errors import NotFoundError
from ecogrid.gateways.api.forms import Answer, Limit
from ecogrid.gateways.shared.site import Site
from ecogrid.market import archive, portfolios
from ecogrid.market.issuing import portfolio_archive
from ecogrid.market.parties import Role
from ecogrid.model.streams import Update

_GZIP_MAGIC = b"\x1f\x8b"
_PIECE = 64 * 1024
_RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {
        "description": "The bytes that went to the broker: signed XML, gzipped if it is large.",
        "content": {"application/xml": {}, "application/gzip": {}},
        "headers": {
            "ETag": {"description": "The sequence, in quotes.", "schema": {"type": "string"}}
        },
    },
    304: {"description": "It is still the one that `If-None-Match` names."},
}


class Announcement(Answer):
    kind: Update
    sequence: int
    base: int | None
    """Of a `changes`: the sequence of its `full`."""
    issued: datetime
    expires: datetime
    delivered: datetime | None
    """When the broker first gave it back, if it has."""
    size: int
    """In bytes."""


def add_routes(router: APIRouter, site: Site) -> None:
    store, logins = site.market.context.store, site.logins
    # A `full` can be tens of megabytes, so everyone who is fetching it shares one copy.
    bodies: dict[Update, tuple[int, bytes]] = {}

    @router.get("/announcements")
    def get_announcements(request: Request, limit: Limit = 20) -> list[Announcement]:
        """The last announcements, without their content.

        An optimizer with a portfolio gets its own. The whole market's are for an operator.
        """
        party = logins.identify(request)
        if party is not None and party.role is Role.OPTIMIZER and party.portfolio is not None:
            with store.read() as db:
                own = portfolio_archive.recent(db, party.portfolio, limit)
            return [Announcement.model_validate(message) for message in own]
        logins.admit(request, Role.OPERATOR)
        with store.read() as db:
            return [Announcement.model_validate(m) for m in archive.recent(db, [*Update], limit)]

    @router.get("/announcements/{kind}", response_class=Response, responses=_RESPONSES)
    def get_current_announcement(
        request: Request, kind: Update, if_none_match: Annotated[str, Header()] = ""
    ) -> Response:
        """The current signed announcement. It needs a login, on loopback too.

        The last `full` and then the last `changes` give the membership: of its portfolio for a
        party that has one, and of the whole market for any other optimizer or an operator.
        """
        party = logins.require(request)
        if party.portfolio is None and party.role is Role.HOUSEHOLD:
            raise HTTPException(403, "This party has no portfolio, and so no announcements.")
        with store.read() as db:
            sequence = _current(db, party.portfolio, kind)
            tag = f'"{sequence}"'
            known = {each.strip().removeprefix("W/") for each in if_none_match.split(",")}
            if known & {tag, "*"}:
                return Response(status_code=304, headers={"ETag": tag})
            if party.portfolio is not None:
                body = portfolio_archive.body(db, sequence)
            else:
                kept = bodies.get(kind)
                if kept is None or kept[0] != sequence:
                    kept = bodies[kind] = sequence, archive.body(db, sequence)
                body = kept[1]
        media_type = "application/gzip" if body.startswith(_GZIP_MAGIC) else "application/xml"
        headers = {"ETag": tag, "Content-Length": str(len(body))}
        return StreamingResponse(_pieces(body), headers=headers, media_type=media_type)


def _current(db: Connection, portfolio: int | None, kind: Update) -> int:
    """Its sequence. One from before the portfolio changed may name a household that has left it."""
    if portfolio is None:
        if message := archive.latest(db, kind):
            return message.sequence
    elif (own := portfolio_archive.latest(db, portfolio, kind)) and (
        own.change >= portfolios.by_key(db, portfolio).revision
    ):
        return own.sequence
    raise NotFoundError(f"No `{kind}` has been issued yet. Try again in a moment.")


async def _pieces(body: bytes) -> AsyncIterator[bytes]:
    for offset in range(0, len(body), _PIECE):
        yield body[offset : offset + _PIECE]
