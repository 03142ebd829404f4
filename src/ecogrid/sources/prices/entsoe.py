"""ENTSO-E's price documents (A44) and acknowledgements, in any version of their namespaces."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import groupby

from ecogrid.errors import InputError
from ecogrid.model.prices import parse_currency, parse_unit
from ecogrid.sources import limits
from ecogrid.sources.areas import TWO_AUCTIONS, area_name
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.slots import HOUR, QUARTERS_BEGAN
from ecogrid.sources.progress import Progress
from ecogrid.sources.series import (
    SECOND_AUCTION_ONLY,
    SECOND_AUCTION_USED,
    PriceSeries,
    Quote,
    build_series,
    list_intervals,
    merge_intervals,
    no_prices,
)
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import read_utc
from ecogrid.sources.text.documents import Element, child_text, children, local_name, required_text
from ecogrid.sources.text.numbers import read_plain
from ecogrid.sources.text.tables import at_line

FORMAT = "ENTSO-E A44 XML"
PUBLICATION = "Publication_MarketDocument"
ACKNOWLEDGEMENT = "Acknowledgement_MarketDocument"

_DAY_AHEAD = ("", "A01")
_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
_RESOLUTION = re.compile(r"P(?:([0-9]{1,3})D)?(?:T(?:([0-9]{1,4})H)?(?:([0-9]{1,5})M)?)?")


@dataclass(frozen=True, slots=True)
class _Period:
    element: Element
    start: datetime
    end: datetime
    resolution: timedelta
    holds: bool
    """Curve type A03: a price holds until the next point. In A01 a missing point is a gap."""

    @property
    def slots(self) -> int:
        return (self.end - self.start) // self.resolution


def read_entsoe(
    documents: Sequence[Element], options: PriceOptions, progress: Progress | None = None
) -> PriceSeries:
    """Read one document, or the pages of one reply."""
    reasons = [no_data_reason(root) for root in documents if local_name(root) == ACKNOWLEDGEMENT]
    found = [s for root in documents if local_name(root) == PUBLICATION for s in _series(root)]
    if not found:
        return no_prices(FORMAT, reasons[0] if reasons else "The document has no series.", options)
    area = options.choose_area({_area(series) for series in found})
    found = [series for series in found if _area(series) == area]
    found = [s for s in found if child_text(s, "contract_MarketAgreement.type") in _DAY_AHEAD]
    if not found:
        return no_prices(FORMAT, "The document has intraday prices, but none day-ahead.", options)
    first = [series for series in found if _sequence(series) == 1]
    coupled = first if area in TWO_AUCTIONS else _first_sequences(found)
    if not coupled:
        return no_prices(FORMAT, SECOND_AUCTION_ONLY, options)
    currency = options.choose_currency({_currency(series) for series in coupled})
    chosen = [series for series in coupled if _currency(series) == currency]
    units = {parse_unit(required_text(series, "price_Measure_Unit.name")) for series in chosen}
    if len(units) > 1:
        raise InputError("The document's series have different units. Download it again.")
    periods = [period for series in chosen for period in _periods(series)]
    if area in TWO_AUCTIONS:
        periods = _without_local_auction(periods)
    warnings = _unpublished(periods, [p for series in found for p in _periods(series)])
    if len(coupled) > len(first):
        warnings.append(SECOND_AUCTION_USED)
    if len(chosen) < len(coupled):
        warnings.append(f"Left out the series that are not in {currency}.")
    return build_series(
        _quotes(periods, progress),
        options,
        format=FORMAT,
        currency=currency,
        unit=units.pop(),
        area=area,
        warnings=warnings,
    )


def no_data_reason(acknowledgement: Element) -> str:
    """Why there is no data. Code 999 also stands for requests that were refused."""
    reasons = list(children(acknowledgement, "Reason"))
    text = " ".join(word for reason in reasons for word in child_text(reason, "text").split())[:300]
    codes = {child_text(reason, "code") for reason in reasons}
    if codes == {"999"} and (not text or re.search(r"(?i)\bno\b.*\bdata\b", text)):
        return f"ENTSO-E has no data for the request: {text or 'reason 999'}"
    raise InputError(f"ENTSO-E refused the request: {text or 'no reason was given'}")


def _series(root: Element) -> list[Element]:
    if (kind := child_text(root, "type")) != "A44":
        raise InputError(
            f"The document is of type {quoted(kind)}, not A44. Download the day-ahead prices."
        )
    return list(children(root, "TimeSeries"))


def _area(series: Element) -> str:
    area = area_name(required_text(series, "in_Domain.mRID"))
    if area_name(child_text(series, "out_Domain.mRID")) not in ("", area):
        raise InputError(
            f"Line {series.sourceline}: the series is about a border, not one bidding zone. "
            "Download it with equal in and out domains."
        )
    return area


def _sequence(series: Element) -> int:
    text = child_text(series, _SEQUENCE).lstrip("0") or "1"
    if not re.fullmatch("[0-9]{1,9}", text):
        raise InputError(f"Line {series.sourceline}: {quoted(text)} is not a sequence. Correct it.")
    return int(text)


def _first_sequences(found: Sequence[Element]) -> list[Element]:
    """Each series, unless one of a lower sequence has any of its time."""
    kept: list[Element] = []
    for _, group in groupby(sorted(found, key=_sequence), key=_sequence):
        taken = merge_intervals((p.start, p.end) for series in kept for p in _periods(series))
        kept += [
            series
            for series in group
            if not any(
                p.start < end and start < p.end for start, end in taken for p in _periods(series)
            )
        ]
    return kept


def _currency(series: Element) -> str:
    return parse_currency(required_text(series, "currency_Unit.name"))


def _periods(series: Element) -> list[_Period]:
    curve = child_text(series, "curveType") or "A01"
    if curve not in ("A01", "A03"):
        raise InputError(
            f"Line {series.sourceline}: the curve type {quoted(curve)} is not one for prices. "
            "Only A01 and A03 are read."
        )
    return [_period(element, curve == "A03") for element in children(series, "Period")]


def _period(element: Element, holds: bool) -> _Period:
    interval = next(children(element, "timeInterval"), element)
    start, end = (read_utc(required_text(interval, name)) for name in ("start", "end"))
    text = required_text(element, "resolution")
    parts = _RESOLUTION.fullmatch(text)
    days, hours, minutes = map(int, parts.groups("0")) if parts else (0, 0, 0)
    resolution = timedelta(days=days, hours=hours, minutes=minutes)
    if not resolution or end <= start or (end - start) % resolution:
        raise InputError(
            f"Line {element.sourceline}: the period is not a whole number of slots of "
            f"{quoted(text)}. Download the file again."
        )
    return _Period(element, start, end, resolution, holds)


def _without_local_auction(periods: list[_Period]) -> list[_Period]:
    """Older documents have no sequences. Their quarters beside hours are the local auction's."""
    hourly = merge_intervals((p.start, p.end) for p in periods if p.resolution == HOUR)
    return [
        period
        for period in periods
        if period.resolution == HOUR
        or period.start >= QUARTERS_BEGAN
        or child_text(next(period.element.iterancestors()), _SEQUENCE)
        or not any(start <= period.start and period.end <= end for start, end in hourly)
    ]


def _unpublished(read: Sequence[_Period], offered: Sequence[_Period]) -> list[str]:
    last = max((period.end for period in read), default=None)
    later = merge_intervals((p.start, p.end) for p in offered if last and p.start >= last)
    return [f"Sequence 1 is not published yet for {list_intervals(later)}."] if later else []


def _quotes(periods: Sequence[_Period], progress: Progress | None) -> list[Quote]:
    # One point of curve type A03 can stand for any number of slots.
    total = sum(period.slots for period in periods)
    limits.check_count(total, limits.MAX_PRICES, "prices")
    quotes = []
    for period in periods:
        points, place = _points(period), f"period at line {period.element.sourceline}"
        start, value = period.start, None
        for position in range(1, period.slots + 1):
            value = points.get(position, value if period.holds else None)
            quotes.append(Quote(start, start := start + period.resolution, value, place))
        if progress:
            progress(len(quotes), total)
    return quotes


def _points(period: _Period) -> dict[int, Decimal | None]:
    points: dict[int, Decimal | None] = {}
    slots = period.slots
    for point in children(period.element, "Point"):
        text, amount = required_text(point, "position"), child_text(point, "price.amount")
        try:
            position = int(text) if re.fullmatch("[0-9]{1,9}", text) else 0
            if not 1 <= position <= slots:
                raise InputError(
                    f"The position {quoted(text)} is outside its period of {slots} slots. "
                    "Download the file again."
                )
            value = read_plain(amount)
            if points.setdefault(position, value) != value:
                raise InputError(f"There are two prices for position {position}. Remove one.")
        except InputError as error:
            raise at_line(point.sourceline or 0, error) from None
    return points
