"""What every price reader returns, and the rules that they share in making it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Context, Decimal
from functools import partial
from itertools import repeat
from operator import eq, itemgetter, le, lt
from typing import NamedTuple

from ecogrid.errors import InputError
from ecogrid.model.prices import Price, convert_unit, format_value, gaps, parse_value
from ecogrid.model.times import format_utc
from ecogrid.sources import limits
from ecogrid.sources.areas import area_name
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.text.bulk import Memo

Interval = tuple[datetime, datetime]

EXACT = Context(prec=100)
"""Wide enough that the product of a price and a rate is never rounded."""
SECOND_AUCTION_ONLY = (
    "The coupled auction (sequence 1) is not published yet; there is only a local one (sequence 2)."
)
SECOND_AUCTION_USED = "Where there is no sequence 1, the prices are those of a later sequence."
_SPANS_LISTED = 10


@dataclass(frozen=True, slots=True)
class Summary:
    start: datetime
    end: datetime
    resolutions: tuple[timedelta, ...]
    """The lengths that prices have, in the order in which they first appear."""
    gaps: tuple[Interval, ...]
    lowest: Price
    highest: Price


@dataclass(frozen=True, slots=True)
class PriceSeries:
    """The prices of one area in one currency: per MWh, in order of time, none overlapping."""

    prices: tuple[Price, ...]
    currency: str | None
    """None only where there are no prices."""
    area: str | None
    format: str
    warnings: tuple[str, ...] = ()
    no_data: str | None = None
    """Why there are no prices, where there are none."""

    def summary(self) -> Summary | None:
        if not self.prices:
            return None
        start, end = self.prices[0].start, self.prices[-1].end
        return Summary(
            start,
            end,
            tuple(dict.fromkeys(price.end - price.start for price in self.prices)),
            tuple(gaps(self.prices, start, end)),
            min(self.prices, key=lambda price: price.value),
            max(self.prices, key=lambda price: price.value),
        )


class Quote(NamedTuple):
    """A slot as a source gives it. No `value` is a slot that it lists without a price."""

    start: datetime
    end: datetime
    value: Decimal | None
    place: str | int = ""
    """Where it stands, such as `entry 7`. A number is a line's."""


def no_prices(format: str, reason: str, options: PriceOptions) -> PriceSeries:
    return PriceSeries((), options.currency, options.area, format, no_data=reason)


def build_series(
    quotes: Sequence[Quote],
    options: PriceOptions,
    *,
    format: str,
    currency: str,
    unit: str | None,
    area: str | None = None,
    warnings: Iterable[str] = (),
    in_coins: bool = False,
) -> PriceSeries:
    """The series that `quotes` make. `currency` is what `options.choose_currency` chose.

    `in_coins` is whether the source counted in hundredths, which `quotes` no longer do.
    """
    if options.money.hundredths and not in_coins:
        raise InputError(f"The prices are in whole {currency}. Leave out --unit.")
    limits.check_count(len(quotes), limits.MAX_PRICES, "prices")
    target, per = options.currency or currency, options.choose_unit(unit)
    rate = options.rate if target != currency else None
    kept = collapse(quotes)
    starts, ends, values = (list(map(itemgetter(field), kept)) for field in range(3))
    if rate is not None or per != "MWh":
        values = list(
            map(Memo[str, Decimal](partial(_per_mwh, per, rate)).__getitem__, map(str, values))
        )
    prices = tuple(map(Price, starts, ends, values, repeat(target)))
    notes = list(warnings)
    if rate is not None and prices:
        notes.append(f"Converted from {currency} at {format_value(rate)} {target} for one.")
    if prices and not (unit or options.unit):
        notes.append("The file names no unit, so prices are taken as per MWh. If not, give --unit.")
    ours = options.area or options.default_area
    if area and ours and area_name(area) != area_name(ours):
        notes.append(f"The prices are for {area}, but the market's area is {ours}.")
    unbroken = len(kept) == len(quotes) and all(map(eq, ends, starts[1:]))
    if not unbroken and (unpriced := _unpriced(quotes, prices)):
        notes.append(f"There is no {currency} price for {list_intervals(unpriced)}.")
    no_data = None if prices else f"No slot has a price in {currency}."
    return PriceSeries(prices, target, area, format, tuple(notes), no_data)


def collapse(quotes: Iterable[Quote]) -> list[Quote]:
    """The priced quotes in order of time, with repeats dropped. Conflicting ones are refused."""
    priced = sorted([quote for quote in quotes if quote.value is not None], key=itemgetter(0))
    starts, ends = (list(map(itemgetter(field), priced)) for field in range(2))
    if all(map(lt, starts, ends)) and all(map(le, ends, starts[1:])):
        return priced
    kept: list[Quote] = []
    for quote in sorted(priced, key=itemgetter(0, 1)):
        if quote.end <= quote.start:
            raise InputError(
                f"The price{_at(quote)} from {format_utc(quote.start)} does not end after it "
                "starts. Correct its times."
            )
        if not kept or quote.start >= kept[-1].end:
            kept.append(quote)
        elif quote.value != kept[-1].value:
            raise InputError(
                f"There are two prices for {format_utc(quote.start)}: {kept[-1].value}"
                f"{_at(kept[-1])} and {quote.value}{_at(quote)}. Keep only the right one."
            )
        elif quote.end > kept[-1].end:
            kept.append(quote._replace(start=kept[-1].end))
    return kept


def merge_intervals(intervals: Iterable[Interval]) -> list[Interval]:
    merged: list[Interval] = []
    for start, end in sorted(intervals):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return merged


def list_intervals(intervals: Sequence[Interval]) -> str:
    shown = [f"{format_utc(a)} to {format_utc(b)}" for a, b in intervals[:_SPANS_LISTED]]
    more = len(intervals) - len(shown)
    return ", ".join(shown) + (f" and {more:,} more" if more else "")


def _unpriced(quotes: Sequence[Quote], prices: Sequence[Price]) -> list[Interval]:
    if not quotes:
        return []
    return gaps(prices, min(q.start for q in quotes), max(q.end for q in quotes))


def _per_mwh(unit: str, rate: Decimal | None, digits: str) -> Decimal:
    value = Decimal(digits)
    if rate is not None:
        value = EXACT.multiply(value, rate)
    return parse_value(convert_unit(value, unit, "MWh"))


def _at(quote: Quote) -> str:
    if isinstance(quote.place, int):
        return f" (line {quote.place})"
    return f" ({quote.place})" if quote.place else ""
