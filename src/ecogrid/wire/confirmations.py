"""The signed confirmations of `xsd/confirmation.xsd`: which announcements are current."""

from datetime import datetime
from itertools import accumulate, pairwise

from ecogrid.errors import InputError
from ecogrid.model.messages import AnyConfirmation, Confirmation, PortfolioConfirmation
from ecogrid.model.times import format_utc, to_utc
from ecogrid.wire import limits
from ecogrid.wire.certificates import Chain
from ecogrid.wire.errors import MalformedError
from ecogrid.wire.schemas import CONFIRMATION, PORTFOLIO_CONFIRMATION, Format
from ecogrid.wire.signer import Signer
from ecogrid.wire.text import DECLARATION, read_time, text_element
from ecogrid.wire.trust import Trust
from ecogrid.wire.xmldsig.policy import Policy
from ecogrid.wire.xmldsig.verification import verify


def write_confirmation(confirmation: Confirmation, signer: Signer) -> bytes:
    current = {
        "full": confirmation.full,
        "fullBytes": confirmation.full_bytes,
        "changes": confirmation.changes,
    }
    return _write(CONFIRMATION, confirmation, signer, **current)


def write_portfolio_confirmation(confirmation: PortfolioConfirmation, signer: Signer) -> bytes:
    if len(confirmation.changes) > limits.MAX_PORTFOLIOS:
        raise InputError(f"Readers take at most {limits.MAX_PORTFOLIOS:,} portfolios.")
    steps = (str(b - a) for a, b in pairwise([0, *sorted(confirmation.changes)]))
    return _write(PORTFOLIO_CONFIRMATION, confirmation, signer, changes=" ".join(steps))


def read_confirmation(
    data: bytes, trust: Trust, now: datetime, *, legacy: bool = False
) -> tuple[Confirmation, Chain]:
    """Check the signature, the signer at `now` and the format. Also returns who signed."""
    (market, sequence, issued, *numbers), chain = _read(CONFIRMATION, data, trust, now, legacy)
    confirmation = Confirmation(market, int(sequence), read_time(issued), *map(int, numbers))
    if not confirmation.full < confirmation.changes <= confirmation.sequence:
        raise MalformedError("The confirmation's full, changes and sequence are out of order.")
    return confirmation, chain


def read_portfolio_confirmation(
    data: bytes, trust: Trust, now: datetime, *, legacy: bool = False
) -> tuple[PortfolioConfirmation, Chain]:
    """As `read_confirmation`."""
    fields, chain = _read(PORTFOLIO_CONFIRMATION, data, trust, now, legacy)
    market, sequence, issued, slot, steps = fields
    changes = frozenset(accumulate(map(int, steps.split())))
    if max(changes, default=0) > int(sequence):
        raise MalformedError("The confirmation names changes that are later than its sequence.")
    found = PortfolioConfirmation(market, int(sequence), read_time(issued), int(slot), changes)
    return found, chain


def _write(form: Format, confirmation: AnyConfirmation, signer: Signer, **current: object) -> bytes:
    fields = {
        "market": confirmation.market,
        "sequence": confirmation.sequence,
        "issued": format_utc(to_utc(confirmation.issued)),
        "slotSeconds": confirmation.slot_seconds,
        **current,
    }
    elements = "".join(text_element(name, str(value)) for name, value in fields.items())
    content = f'<{form.root} xmlns="{form.namespace}">{elements}'.encode()
    return DECLARATION + content + signer.closing(form, content)


def _read(
    form: Format, data: bytes, trust: Trust, now: datetime, legacy: bool
) -> tuple[list[str], Chain]:
    verified = verify(data, Policy(form, trust, to_utc(now), legacy), limits.MAX_CONFIRMATION_BYTES)
    return [field.text or "" for field in verified.root], verified.chain
