"""The price schedule of OpenADR 1.0: a `drEventData` with absolute prices per kWh."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import pairwise

from lxml import etree

from ecogrid.errors import InputError
from ecogrid.model.prices import Price, format_value
from ecogrid.model.times import ceil_time, format_utc, localize
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.series import PriceSeries, Quote, build_series, no_prices
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import read_iso
from ecogrid.sources.text.documents import Element, child_text, children, required_text
from ecogrid.sources.text.numbers import read_plain

FORMAT = "OpenADR 1.0 price schedule"
NAMESPACE = "http://www.openadr.org/DRAS/EventState"

_ABSOLUTE = "PRICE_ABSOLUTE"
_SECOND = timedelta(seconds=1)


def declare_prefix(text: str) -> str:
    """Give a `drEventData` that was cut out of its document the namespace that it left behind."""
    root = re.match(r"\s*(?:<\?xml[^>]*>\s*)?<(\w+):drEventData(?=\s*>)", text)
    if root is None:
        return text
    return f'{text[: root.end()]} xmlns:{root[1]}="{NAMESPACE}"{text[root.end() :]}'


def has_schedule(root: Element) -> bool:
    return next(root.iter("{*}drEventData"), None) is not None


def read_schedule(root: Element, options: PriceOptions) -> PriceSeries:
    if not has_schedule(root):
        raise InputError("The XML has no drEventData. Check where it came from.")
    quotes = [quote for event in root.iter("{*}drEventData") for quote in _quotes(event, options)]
    if not quotes:
        return no_prices(FORMAT, "The schedule has no values.", options)
    currency = options.choose_currency([])
    unit = options.money.unit or options.unit or "kWh"
    return build_series(
        quotes,
        options,
        format=FORMAT,
        warnings=options.assumptions(()),
        currency=currency,
        unit=unit,
    )


def write_dr_event(prices: Sequence[Price], now: datetime) -> bytes:
    """A schedule with times in UTC. It cannot express a gap, so a series with one is refused."""
    _check_writable(prices)
    root = etree.Element(f"{{{NAMESPACE}}}drEventData", nsmap={"p": NAMESPACE})
    start = prices[0].start
    _add(root, "notificationTime", format_utc(now))
    _add(root, "startTime", format_utc(start))
    _add(root, "endTime", format_utc(prices[-1].end))
    instance = _add(root, "eventInfoInstances")
    _add(instance, "eventInfoTypeID", _ABSOLUTE)
    _add(instance, "eventInfoName", "Price")
    for price in prices:
        entry = _add(instance, "eventInfoValues")
        _add(entry, "value", format_value(price.per("kWh").value))
        _add(entry, "timeOffset", str((price.start - start) // _SECOND))
    return etree.tostring(root, encoding="UTF-8", xml_declaration=True, pretty_print=True)


def _check_writable(prices: Sequence[Price]) -> None:
    if not prices:
        raise InputError("There are no prices to write. Choose a span that has some.")
    if _stands_for_the_hour(prices[-1].end):
        raise InputError("An end in an hour's last minute is read as that hour's. Choose another.")
    for price, following in pairwise(prices):
        if price.end != following.start:
            raise InputError(
                f"The prices have a gap or overlap at {format_utc(price.end)}, which an OpenADR "
                "schedule cannot express. Choose an unbroken span."
            )
        if price.currency != following.currency:
            raise InputError("The prices are in several currencies. Choose a span with one.")
        if (following.start - price.start) % _SECOND:
            raise InputError("A schedule counts whole seconds. Choose a span that begins on one.")


def _add(parent: Element, name: str, text: str | None = None) -> Element:
    element = etree.SubElement(parent, f"{{{NAMESPACE}}}{name}")
    element.text = text
    return element


def _quotes(event: Element, options: PriceOptions) -> list[Quote]:
    instances = list(children(event, "eventInfoInstances"))
    kinds = [required_text(instance, "eventInfoTypeID") for instance in instances]
    if _ABSOLUTE not in kinds:
        raise InputError(
            f"The schedule has {quoted(', '.join(kinds) or 'no values')}, but only {_ABSOLUTE} "
            "gives prices. Ask its source for absolute prices."
        )
    start, end = _time(event, "startTime", options), _end_time(event, options)
    quotes = []
    for instance, kind in zip(instances, kinds, strict=True):
        entries = list(children(instance, "eventInfoValues")) if kind == _ABSOLUTE else []
        times = [start + _offset(entry) for entry in entries]
        for entry, (first, last) in zip(entries, pairwise([*times, end]), strict=True):
            if last <= first:
                raise InputError(
                    f"Line {entry.sourceline}: the timeOffset is not before the next one and the "
                    "endTime. Put the values in order."
                )
            value = read_plain(child_text(entry, "value"))
            quotes.append(Quote(first, last, value, f"line {entry.sourceline}"))
    return quotes


def _offset(entry: Element) -> timedelta:
    text = required_text(entry, "timeOffset")
    if not re.fullmatch(r"[0-9]{1,7}(\.0*)?|[0-9]{8,9}", text):
        raise InputError(
            f"Line {entry.sourceline}: {quoted(text)} is not a timeOffset. Write whole seconds."
        )
    return _SECOND * int(Decimal(text))


def _time(event: Element, name: str, options: PriceOptions) -> datetime:
    shown = read_iso(required_text(event, name))
    return shown if shown.tzinfo else localize(shown, options.zone())


def _end_time(event: Element, options: PriceOptions) -> datetime:
    end = _time(event, "endTime", options)
    return ceil_time(end, timedelta(hours=1)) if _stands_for_the_hour(end) else end


def _stands_for_the_hour(end: datetime) -> bool:
    """Servers write the end of a day as its last minute or second, such as 23:59:00."""
    return end.astimezone(UTC).minute == 59
