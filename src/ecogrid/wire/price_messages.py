"""The signed price message of `xsd/prices.xsd`."""

from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from itertools import pairwise

from ecogrid.errors import InputError
from ecogrid.model.messages import PriceMessage, Stamp
from ecogrid.model.prices import (
    Layer,
    Price,
    format_value,
    parse_currency,
    parse_unit,
    parse_value,
)
from ecogrid.model.streams import PriceKind
from ecogrid.model.times import format_utc, to_utc
from ecogrid.wire import limits
from ecogrid.wire.certificates import Chain
from ecogrid.wire.documents import Element
from ecogrid.wire.errors import MalformedError
from ecogrid.wire.schemas import PRICES
from ecogrid.wire.signer import Signer
from ecogrid.wire.stamps import stamp_fault
from ecogrid.wire.text import DECLARATION, read_time, text_element
from ecogrid.wire.trust import Trust
from ecogrid.wire.xmldsig.policy import Policy
from ecogrid.wire.xmldsig.verification import verify


def write_prices(message: PriceMessage, signer: Signer) -> bytes:
    if fault := _fault(message):
        raise InputError(f"The price message cannot be written: {fault}.")
    stamp = message.stamp
    fields = {
        "market": stamp.market,
        "stream": message.stream_id,
        "kind": PriceKind(message.kind),
        "sequence": str(stamp.sequence),
        "issued": _time(stamp.issued),
        "expires": _time(stamp.expires),
        "currency": parse_currency(message.currency),
        "unit": parse_unit(message.unit),
    }
    content = "".join(
        [
            f'<{PRICES.root} xmlns="{PRICES.namespace}">',
            *(text_element(name, text) for name, text in fields.items()),
            *map(_price_element, message.prices),
        ]
    ).encode()
    signed = DECLARATION + content + signer.closing(PRICES, content)
    if len(signed) > limits.MAX_PRICE_BYTES:
        raise InputError(f"{len(message.prices):,} prices are too many for one message.")
    return signed


def read_prices(data: bytes, trust: Trust, now: datetime, *, legacy: bool = False) -> PriceMessage:
    """Check the signature, the signer at `now` and the format.

    The caller knows which market, stream, kind and sequence to expect, and checks those.
    """
    return read_signed_prices(data, trust, now, legacy=legacy)[0]


def read_signed_prices(
    data: bytes, trust: Trust, now: datetime, *, legacy: bool = False
) -> tuple[PriceMessage, Chain]:
    """`read_prices`, and who signed."""
    verified = verify(data, Policy(PRICES, trust, to_utc(now), legacy), limits.MAX_PRICE_BYTES)
    root = verified.root
    market, stream_id, kind, sequence, issued, expires, currency, unit = (
        field.text or "" for field in root[:8]
    )
    message = PriceMessage(
        Stamp(market, int(sequence), read_time(issued), read_time(expires)),
        stream_id,
        PriceKind(kind),
        currency,
        unit,
        tuple(_read_price(element, currency, unit) for element in root[8:]),
    )
    if fault := _fault(message):
        raise MalformedError(f"The price message is wrong: {fault}.")
    return message, verified.chain


def _fault(message: PriceMessage) -> str | None:
    if not message.stream_id:
        return "it names no stream"
    if any((p.currency, p.unit) != (message.currency, message.unit) for p in message.prices):
        return f"not every price is in {message.currency} per {message.unit}"
    if not _is_series(message.prices):
        return "its prices must be in order of time, none empty and none overlapping another"
    return stamp_fault(message.stamp, needs_base=False)


def _is_series(prices: Sequence[Price]) -> bool:
    spans = [(to_utc(price.start), to_utc(price.end)) for price in prices]
    return all(start < end for start, end in spans) and all(
        one[1] <= following[0] for one, following in pairwise(spans)
    )


def _price_element(price: Price) -> str:
    layer = "" if price.layer is None else f' layer="{Layer(price.layer)}"'
    value = format_value(parse_value(price.value))
    # Canonical form has attributes in alphabetical order.
    return f'<price from="{_time(price.start)}"{layer} to="{_time(price.end)}">{value}</price>'


def _time(instant: datetime) -> str:
    return _format_once(to_utc(instant))


_format_once = lru_cache(maxsize=2048)(format_utc)
"""Every stream's messages name the same few hundred slots."""


def _read_price(element: Element, currency: str, unit: str) -> Price:
    layer = element.get("layer")
    try:
        value = parse_value(element.text or "")
    except InputError as error:
        raise MalformedError(str(error)) from None
    return Price(
        read_time(element.attrib["from"]),
        read_time(element.attrib["to"]),
        value,
        currency,
        unit,
        None if layer is None else Layer(layer),
    )
