"""The processing instruction that gives an announcement its market, sequence and expiry."""

import re
from urllib.parse import quote, unquote

from ecogrid.errors import InputError
from ecogrid.model.messages import Stamp
from ecogrid.model.streams import Update
from ecogrid.model.times import format_utc, to_utc
from ecogrid.wire.errors import MalformedError
from ecogrid.wire.text import read_time

_PAIR = re.compile(r"""\s*+([\w-]++)\s*+=\s*+("[^"<]*+"|'[^'<]*+')\s*+""")
_NUMBER = re.compile(r"[0-9]{1,19}")
_MAX_SEQUENCE = 2**63 - 1
_MAX_LENGTH = 4096


def write_stamp(stamp: Stamp, update: Update) -> str:
    if fault := stamp_fault(stamp, needs_base=update == Update.CHANGES):
        raise InputError(f"The announcement cannot be stamped: {fault}.")
    base = "" if stamp.base is None else f' base="{stamp.base}"'
    slot = "" if stamp.slot_seconds is None else f' slot="{stamp.slot_seconds}"'
    whose = f'market="{_escaped(stamp.market)}"'
    if stamp.party is not None:
        # With no `market`, a reader that knows nothing of parties refuses it.
        whose = f'party="{_escaped(stamp.party)}" of="{_escaped(stamp.market)}"'
        whose += f' households="{stamp.households}"'
    return (
        f'<?ecogrid {whose} sequence="{stamp.sequence}"{base}'
        f' issued="{format_utc(to_utc(stamp.issued))}"'
        f' expires="{format_utc(to_utc(stamp.expires))}"{slot}?>'
    )


def read_stamp(text: str, update: Update) -> Stamp:
    """Names that are not known are passed over, so that a later version can add some."""
    fields = _pairs(text)
    party = fields.get("party")
    market = "market" if party is None else "of"
    for name in (market, "sequence", "issued", "expires"):
        if name not in fields:
            raise MalformedError(f"The announcement's <?ecogrid ...?> has no {name}.")
    stamp = Stamp(
        unquote(fields[market]),
        _number(fields["sequence"]),
        read_time(fields["issued"]),
        read_time(fields["expires"]),
        _number(fields["base"]) if "base" in fields else None,
        _number(fields["slot"]) if "slot" in fields else None,
        None if party is None else unquote(party),
        _number(fields["households"]) if party is not None and "households" in fields else None,
    )
    if fault := stamp_fault(stamp, needs_base=update == Update.CHANGES):
        raise MalformedError(f"The announcement's <?ecogrid ...?> is wrong: {fault}.")
    return stamp


def stamp_fault(stamp: Stamp, *, needs_base: bool) -> str | None:
    if not 0 < len(stamp.market) <= 256:
        return "the market's id must have 1 to 256 characters"
    if not 0 <= stamp.sequence <= _MAX_SEQUENCE:
        return f"the sequence must be from 0 to {_MAX_SEQUENCE}"
    if (stamp.base is not None) != needs_base:
        return "a changes names its full as base, and no other message has a base"
    if stamp.base is not None and not 0 <= stamp.base < stamp.sequence:
        return "the base must be lower than the sequence"
    if stamp.slot_seconds is not None and not 1 <= stamp.slot_seconds <= 3600:
        return "the slot must be from 1 to 3600 seconds"
    if stamp.party is not None and not 0 < len(stamp.party) <= 256:
        return "the party's name must have 1 to 256 characters"
    if (stamp.party is None) != (stamp.households is None) or (stamp.households or 0) < 0:
        return "a party's announcement says how many households it has, and no other does"
    return None


def _escaped(name: str) -> str:
    """An instruction has no entities, so names are escaped as in a URL."""
    return quote(name, safe=":/@")


def _pairs(text: str) -> dict[str, str]:
    fields: dict[str, str] = {}
    position = 0
    while position < len(text):
        pair = _PAIR.match(text, position, _MAX_LENGTH)
        if pair is None or pair[1] in fields:
            raise MalformedError(
                'The announcement\'s <?ecogrid ...?> must be a short list of name="value", '
                "with no name twice."
            )
        fields[pair[1]], position = pair[2][1:-1], pair.end()
    return fields


def _number(text: str) -> int:
    if not _NUMBER.fullmatch(text):
        raise MalformedError(f"{text[:40]!r} is not a sequence number.")
    return int(text)
