"""Finds archived prices whose certificate was not valid at the time, so that readers refused them.

Such messages are no longer issued, but an archive may hold them from an earlier release.
"""

import re
from base64 import b64decode
from datetime import datetime
from itertools import groupby

from cryptography import x509
from sqlalchemy import Connection, select

from ecogrid.market import archive
from ecogrid.market.store import tables
from ecogrid.model.streams import PriceKind, Update
from ecogrid.wire.certificates import UNREADABLE
from ecogrid.wire.compression import inflate
from ecogrid.wire.errors import VerificationError

_SIGNER = re.compile(rb"<ds:X509Certificate>([^<]*)<")
_messages = tables.messages.c


def refused_prices(db: Connection) -> set[int]:
    """The sequences of those `rtm` messages.

    Each `full` names its signer, so messages are read only around a `full` that is out of time.
    """
    query = select(_messages.sequence, _messages.issued, _messages.streams_digest)
    query = query.where(_messages.kind == str(Update.FULL)).order_by(_messages.sequence)
    fulls, last = db.execute(query).all(), archive.last(db)
    refused: set[int] = set()
    end = 0
    for _, of_signer in groupby(fulls, lambda full: (full[2] or "").rpartition(":")[2]):
        first, end = end, end + len([*of_signer])
        # Prices take up a new signer a moment before or after the full does.
        around = [(full[0], full[1]) for full in fulls[max(first - 1, 0) : end + 1]]
        if end == len(fulls) and last:
            around.append((last.sequence, last.issued))
        its_changes = db.scalar(
            select(_messages.sequence)
            .where(_messages.kind == str(Update.CHANGES), _messages.sequence > fulls[first][0])
            .order_by(_messages.sequence)
            .limit(1)
        )
        valid = _validity(db, its_changes or fulls[first][0])
        if valid is None or all(valid[0] <= issued <= valid[1] for _, issued in around):
            continue
        suspects = select(_messages.sequence, _messages.issued).where(
            _messages.kind == str(PriceKind.RTM),
            _messages.sequence.between(around[0][0] if first else 0, around[-1][0]),
            ~_messages.issued.between(*valid),
        )
        for sequence, issued in db.execute(suspects).all():
            if (own := _validity(db, sequence)) and not own[0] <= issued <= own[1]:
                refused.add(sequence)
    return refused


def _validity(db: Connection, sequence: int) -> tuple[datetime, datetime] | None:
    """Of a message's certificate. A damaged message is for the audit to report."""
    try:
        found = _SIGNER.search(inflate(archive.body(db, sequence)))
        signer = x509.load_der_x509_certificate(b64decode(found[1] if found else b""))
        return signer.not_valid_before_utc, signer.not_valid_after_utc
    except (VerificationError, *UNREADABLE):
        return None
