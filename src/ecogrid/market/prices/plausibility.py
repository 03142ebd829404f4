"""Prices that are probably slips: a warning, or a refusal where the settings give limits."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from statistics import median

from sqlalchemy import Connection

from ecogrid.errors import InputError
from ecogrid.market.catalogue import Catalogue, MarketStream
from ecogrid.market.prices.schedules import Schedules, daily_span
from ecogrid.market.settings import MarketSettings
from ecogrid.model.prices import Price, clip, format_value
from ecogrid.model.signals import Rule
from ecogrid.model.times import floor_time

PLAUSIBLE_EUROS = 10_000
"""Per MWh, on either side of zero. Danish imbalance prices have reached 8,200."""
_PER_EURO = {
    **dict.fromkeys(("EUR", "GBP", "CHF", "USD"), "1"),
    **dict.fromkeys(("AUD", "BAM", "BGN", "CAD", "NZD", "SGD"), "2"),
    **dict.fromkeys(("BRL", "PLN", "RON"), "5"),
    **dict.fromkeys(("CNY", "DKK"), "7.5"),
    **dict.fromkeys(("NOK", "SEK"), "11"),
    **dict.fromkeys(("CZK", "MDL", "MXN", "ZAR"), "25"),
    "HUF": "400",
    "KRW": "1500",
}
_OTHERS_PER_EURO = "150"
_DERIVED_REACH = timedelta(days=31)
_MANY_PRICES = 20


def plausible_range(settings: MarketSettings) -> tuple[Decimal, Decimal]:
    """The operator's limits, and where there is none, what real markets have stayed within."""
    usual = Decimal(int(PLAUSIBLE_EUROS * _euro(settings)))
    return (
        -usual if settings.min_price is None else settings.min_price,
        usual if settings.max_price is None else settings.max_price,
    )


def outliers(settings: MarketSettings, prices: Iterable[Price]) -> list[Price]:
    low, high = plausible_range(settings)
    return [price for price in prices if not low <= price.value <= high]


def describe(settings: MarketSettings, stream: str, found: Sequence[Price]) -> str:
    (low, high), first = plausible_range(settings), found[0]
    more = f", and {len(found) - 1:,} more prices are too" if len(found) > 1 else ""
    return (
        f"The price of {stream!r} for {settings.when(first.start)} is {first.value:,f} "
        f"{settings.currency}/MWh, which is outside the plausible {low:,f} to {high:,f}{more}."
    )


def review(settings: MarketSettings, stream: str, prices: Iterable[Price]) -> list[str]:
    """Refuse a price beyond `min_price` or `max_price`, and warn of an implausible one."""
    found, low, high = outliers(settings, prices), settings.min_price, settings.max_price
    for price in found:
        if low is not None and price.value < low:
            limit = f"below min_price, {low:,f}"
        elif high is not None and price.value > high:
            limit = f"above max_price, {high:,f}"
        else:
            continue
        raise InputError(
            f"The price of {stream!r} for {settings.when(price.start)} would be {price.value:,f} "
            f"{settings.currency}/MWh, which is {limit}. Check the unit and any rule, or change "
            "the limit under [market] in ecogrid.toml."
        )
    return [f"{describe(settings, stream, found)} Check the unit."] if found else []


def review_derived(
    settings: MarketSettings,
    catalogue: Catalogue,
    base: MarketStream,
    series: Sequence[Price],
    now: datetime,
) -> Iterator[str]:
    """`review` what the rules of other streams make of the coming prices of their base."""
    for stream in catalogue.active:
        if stream.base == base.key:
            derived = clip(series, floor_time(now, settings.slot), now + _DERIVED_REACH)
            if stream.rule is not None:
                derived = _without_charges(stream.rule).apply(derived, settings.zone)
                yield from review(settings, stream.name, derived)
            yield from review_derived(settings, catalogue, stream, derived, now)


def review_stream(
    db: Connection,
    settings: MarketSettings,
    catalogue: Catalogue,
    stream: MarketStream,
    now: datetime,
) -> list[str]:
    """`review` what a stream's settings give it and those that derive from it."""
    start, end = floor_time(now, settings.slot), daily_span(now, settings)[2]
    schedules = Schedules(db, settings, catalogue, [stream], start, end)
    own = [*foreseen(settings, stream, now)]
    # Final prices stay whatever is set, so they must not stand in the way of a mend.
    finals = schedules.finals(stream)
    series = clip(schedules.series(stream), finals[-1].end if finals else start)
    warnings = review(settings, stream.name, own) or review(settings, stream.name, series)
    derived = [*review_derived(settings, catalogue, stream, series, now)]
    return warnings or derived


def foreseen(settings: MarketSettings, stream: MarketStream, now: datetime) -> Iterator[Price]:
    """What a flat price or a rule's window will give, however far ahead, on a base of zero."""
    start = floor_time(now, settings.slot)
    if stream.flat is not None:
        yield Price(start, start + settings.slot, stream.flat, settings.currency)
    if (rule := stream.rule) is None:
        return
    for window in (*rule.steps, *rule.spikes):
        first = max(window.start, start)
        if first < window.end:
            zero = Price(first, first + settings.slot, Decimal(0), settings.currency)
            # A step adds to a base that is not known yet, so only an absurd one tells.
            absurd = abs(window.amount) > PLAUSIBLE_EUROS * _euro(settings)
            if window in rule.spikes or absurd:
                yield from _without_charges(rule).apply([zero], settings.zone)


def look_per_kwh(
    settings: MarketSettings, values: Sequence[Decimal], replaced: Sequence[Decimal] | None
) -> list[str]:
    """A warning for prices a thousand times too small. One alone may well be real.

    `replaced` are the prices that apply without them, or None if they are to last.
    """
    largest = max(map(abs, values))
    if largest >= _euro(settings) or not any(value % 1 for value in values):
        return []
    usual = median(replaced) if replaced else Decimal(0)
    if replaced is None or len(values) >= _MANY_PRICES or largest * 100 < usual:
        return [
            f"No price is above {format_value(largest)} {settings.currency}/MWh. If these are "
            "prices per kWh, give --unit kWh."
        ]
    return []


def _without_charges(rule: Rule) -> Rule:
    """They are small beside a slip, and may not be known yet for the time in question."""
    return replace(rule, charges=())


def _euro(settings: MarketSettings) -> Decimal:
    """Roughly. It only sets the scale of a warning, and no price is converted by it."""
    return Decimal(_PER_EURO.get(settings.currency, _OTHERS_PER_EURO))
