"""Membership announcements: `Draft` writes them and `read_announcement` reads them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache

import numpy as np
from lxml import etree
from numpy.typing import NDArray

from ecogrid.model.members import Members
from ecogrid.model.messages import Announcement, Stamp
from ecogrid.model.streams import Stream, Update
from ecogrid.model.times import FOREVER, to_micros, to_utc
from ecogrid.wire import limits
from ecogrid.wire.certificates import Chain
from ecogrid.wire.compression import inflate
from ecogrid.wire.documents import Element
from ecogrid.wire.drafts import STREAM_ELEMENTS, Draft
from ecogrid.wire.errors import LegacyError, MalformedError, TooLargeError
from ecogrid.wire.member_scan import check_member_count
from ecogrid.wire.schemas import MEMBERSHIP
from ecogrid.wire.stamps import read_stamp
from ecogrid.wire.text import collapse, read_time
from ecogrid.wire.trust import Trust
from ecogrid.wire.xmldsig.policy import Policy, Verified
from ecogrid.wire.xmldsig.verification import verify

__all__ = ["Draft", "VerifiedAnnouncement", "inflate", "read_announcement"]


@dataclass(frozen=True, slots=True)
class VerifiedAnnouncement(Announcement):
    digest: bytes
    """Of what was signed: the same for the same content, however it was spelled or packed."""
    chain: Chain
    portfolio: NDArray[np.int32] | None = field(default=None, compare=False)
    """Of a party's `full`: all its households, in rising order."""


def read_announcement(
    data: bytes, trust: Trust, now: datetime, *, legacy: bool = False
) -> VerifiedAnnouncement:
    """Check the signature, the signer at `now` and the format. Freshness is the `Verifier`'s."""
    verified = verify(data, Policy(MEMBERSHIP, trust, to_utc(now), legacy))
    root = verified.root
    update = Update(collapse(root.findtext(MEMBERSHIP.tag("update"), "")))
    stamp = None
    if isinstance(root[0], etree._ProcessingInstruction):
        stamp = read_stamp(root[0].text or "", update)
    elif not legacy:
        raise LegacyError(
            "The announcement has no sequence or expiry, so it could be a replay. "
            "Only legacy mode accepts that."
        )
    members = _members(verified)
    portfolio = _portfolio(members, stamp) if stamp and update is Update.FULL else None
    return VerifiedAnnouncement(update, members, stamp, verified.digest, verified.chain, portfolio)


def _portfolio(members: Members, stamp: Stamp) -> NDArray[np.int32] | None:
    if stamp.households is None:
        return None
    # The format needs a member, so an empty portfolio lists one with an empty interval.
    listed = members.household
    listed = np.sort(listed if stamp.households else listed[members.start < members.end])
    listed = np.delete(listed, np.flatnonzero(listed[1:] == listed[:-1]))
    if len(listed) != stamp.households:
        raise MalformedError(
            f"The portfolio has {stamp.households:,} households, but its full announcement "
            f"lists {len(listed):,}."
        )
    return listed


def _members(verified: Verified) -> Members:
    entries = verified.root.findall(MEMBERSHIP.tag("pricestreams"))
    if len(entries) > limits.MAX_STREAMS:
        raise TooLargeError(f"The announcement has more than {limits.MAX_STREAMS:,} streams.")
    streams = tuple(map(_stream, entries))
    if len({stream.id for stream in streams}) < len(streams):
        raise MalformedError("The announcement lists two streams with the same id.")

    if (scanned := verified.members) is not None:
        members = Members(streams, scanned.household, scanned.start, scanned.end, scanned.stream)
    else:
        check_member_count(sum(len(entry[-1]) for entry in entries))
        members = Members.from_rows(streams, _rows(entries))
    if len(backwards := np.flatnonzero(members.end < members.start)):
        raise MalformedError(
            f"An interval of household {members.household[backwards[0]]} ends before it starts."
        )
    return members


def _stream(entry: Element) -> Stream:
    texts = (entry.findtext(MEMBERSHIP.tag(name), "") for name in STREAM_ELEMENTS)
    return Stream(collapse(entry.attrib["id"]), *texts)


def _rows(entries: Sequence[Element]) -> Iterator[tuple[int, int, int, int]]:
    @lru_cache(maxsize=4096)
    def micros(text: str | None) -> int:
        return FOREVER if text is None else to_micros(read_time(text))

    for position, entry in enumerate(entries):
        for member in entry[-1]:
            try:
                household = int(member.attrib["dsoInstallNumber"])
            except ValueError:
                raise MalformedError("An install number has thousands of leading zeros.") from None
            yield household, micros(member.get("from")), micros(member.get("to")), position
