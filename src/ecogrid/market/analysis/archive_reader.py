"""Verifies an archived message again, as at the time of its issue, and checks its row."""

from collections.abc import Collection
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, null, select

from ecogrid.market import archive
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.issuing import portfolio_archive
from ecogrid.market.store import tables
from ecogrid.model.messages import Announcement, PriceMessage
from ecogrid.model.streams import Update
from ecogrid.model.times import from_micros, to_micros
from ecogrid.wire.announcements import read_announcement
from ecogrid.wire.certificates import Chain
from ecogrid.wire.errors import VerificationError
from ecogrid.wire.price_messages import read_signed_prices
from ecogrid.wire.trust import Trust

STORED_MESSAGES = tables.as_stored(tables.messages)
MESSAGES = STORED_MESSAGES.c
ROWS = select(*(column for column in MESSAGES if column.name != "body"))
PORTFOLIO_MESSAGES = tables.as_stored(tables.portfolio_messages).c
_PARTY = select(tables.portfolios.c.name).where(
    tables.portfolios.c.key == PORTFOLIO_MESSAGES.portfolio
)
PORTFOLIO_ROWS = select(
    *(column for column in PORTFOLIO_MESSAGES if column.name != "body"),
    _PARTY.scalar_subquery().label("party"),
    null().label("stream"),
)
ANNOUNCEMENTS = [str(update) for update in Update]


class ArchiveReader:
    """A revoked signer's messages are read, and noted. `serials` are those of such signers."""

    def __init__(
        self,
        db: Connection,
        catalogue: Catalogue,
        market: str,
        trust: Trust,
        serials: Collection[int],
    ) -> None:
        self._db, self._market = db, market
        self.trust, self._serials = trust, serials
        self.stream_keys = {stream.announced.id: stream.key for stream in catalogue}
        self.revoked: set[int] = set()
        """The sequences of the messages read so far whose signer has been revoked."""
        self.chain: Chain = ()
        """Who signed the message that was read last."""

    def body(self, row: Any) -> bytes:
        read = portfolio_archive.body if is_portfolio(row) else archive.body
        return read(self._db, row.sequence)

    def read(self, row: Any) -> Announcement | PriceMessage:
        """Of one of `ROWS` or `PORTFOLIO_ROWS`, or a `VerificationError` with what is wrong."""
        body = self.body(row)
        try:
            issued = from_micros(row.issued)
        except OverflowError:
            raise VerificationError("Its row has an impossible time of issue.") from None
        message, self.chain = _verified(row.kind, body, self.trust, issued)
        if any(certificate.serial_number in self._serials for certificate in self.chain):
            self.revoked.add(row.sequence)
        if (stamp := message.stamp) is None or stamp.market != self._market:
            raise VerificationError("It is not from this market.")
        signed: dict[str, object] = {
            "sequence": stamp.sequence,
            "issued": to_micros(stamp.issued),
            "expires": to_micros(stamp.expires),
            "base": stamp.base,
            "size": len(body),
        }
        if isinstance(message, PriceMessage):
            signed |= {"kind": message.kind, "stream": self.stream_keys.get(message.stream_id)}
        else:
            signed |= {"kind": message.update, "stream": None}
        signed |= {"party": stamp.party, "households": stamp.households}
        if wrong := [name for name, value in signed.items() if getattr(row, name, None) != value]:
            raise VerificationError(f"Its row differs from what was signed, in {', '.join(wrong)}.")
        return message


def is_portfolio(row: Any) -> bool:
    return "portfolio" in row._fields


def _verified(
    kind: str, body: bytes, trust: Trust, at: datetime
) -> tuple[Announcement | PriceMessage, Chain]:
    # Legacy, because the market may have been set to sign with SHA-1 at the time.
    if kind in ANNOUNCEMENTS:
        announcement = read_announcement(body, trust, at, legacy=True)
        return announcement, announcement.chain
    return read_signed_prices(body, trust, at, legacy=True)
