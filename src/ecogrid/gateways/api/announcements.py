"""The signed announcements: a list of the last ones, and the current ones as they travel."""

from collections.abc import AsyncIterator
from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Header, Request, Response
from fastapi.responses import StreamingResponse

from ecogrid.errors import NotFoundError
from ecogrid.gateways.api.forms import Answer, Limit
from ecogrid.gateways.shared.site import Site
from ecogrid.market import archive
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
    @router.get("/announcements")
    def get_announcements(limit: Limit = 20) -> list[Announcement]:
        """The last announcements, without their content."""
        with site.market.context.store.read() as db:
            return [Announcement.model_validate(m) for m in archive.recent(db, [*Update], limit)]


def add_downloads(router: APIRouter, site: Site) -> None:
    # A `full` can be tens of megabytes, so everyone who is fetching it shares one copy.
    bodies: dict[Update, tuple[int, bytes]] = {}

    @router.get("/announcements/{kind}", response_class=Response, responses=_RESPONSES)
    def get_current_announcement(
        request: Request, kind: Update, if_none_match: Annotated[str, Header()] = ""
    ) -> Response:
        """The current signed announcement, for an optimizer or an operator, on loopback too.

        The last `full` and then the last `changes` give the whole membership.
        """
        site.logins.require(request, Role.OPTIMIZER, Role.OPERATOR)
        with site.market.context.store.read() as db:
            if (message := archive.latest(db, kind)) is None:
                raise NotFoundError(f"No `{kind}` has been issued yet. Try again in a moment.")
            tag = f'"{message.sequence}"'
            known = {each.strip().removeprefix("W/") for each in if_none_match.split(",")}
            if known & {tag, "*"}:
                return Response(status_code=304, headers={"ETag": tag})
            kept = bodies.get(kind)
            if kept is None or kept[0] != message.sequence:
                kept = bodies[kind] = message.sequence, archive.body(db, message.sequence)
        body = kept[1]
        media_type = "application/gzip" if body.startswith(_GZIP_MAGIC) else "application/xml"
        headers = {"ETag": tag, "Content-Length": str(len(body))}
        return StreamingResponse(_pieces(body), headers=headers, media_type=media_type)


async def _pieces(body: bytes) -> AsyncIterator[bytes]:
    for offset in range(0, len(body), _PIECE):
        yield body[offset : offset + _PIECE]
