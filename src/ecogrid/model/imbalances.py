"""The grid's imbalance price, and what its spread over spot adds to each slot."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal, localcontext

from ecogrid.model.times import MICROSECOND, ceil_time, slot_starts

AREAS = ("DK1", "DK2")
CURRENCIES = ("DKK", "EUR")
QUARTER = timedelta(minutes=15)
DELAY = timedelta(minutes=22)
"""From the end of a quarter until Energinet usually publishes its price."""
USUAL_MAX_AGE = timedelta(hours=1)
SHORTEST_MAX_AGE, LONGEST_MAX_AGE = timedelta(minutes=1), timedelta(days=1)

_CENTRAL_RATE = Decimal("7.46038")
"""The kroner for one euro at which the krone is pegged."""
_SHOWS_THE_RATE = 10
"""Two prices that are rounded to cents tell their rate within 0.1% from this many euros on."""


@dataclass(frozen=True, slots=True)
class Imbalance:
    """One quarter of an hour, per MWh. Energinet gives no spot price in DKK."""

    start: datetime
    price_eur: Decimal
    price_dkk: Decimal | None
    spot_eur: Decimal

    @property
    def end(self) -> datetime:
        return self.start + QUARTER

    def spread(self, currency: str) -> Decimal:
        """Over spot, to the cent. In DKK it is at the rate that the row's own two prices show."""
        with localcontext(prec=100):
            spread = self.price_eur - self.spot_eur
            if currency == "DKK" and self.price_dkk and abs(self.price_eur) >= _SHOWS_THE_RATE:
                spread = spread * self.price_dkk / self.price_eur
            elif currency == "DKK":
                spread *= _CENTRAL_RATE
            return round(spread, 2)

    def added(self, at: datetime, gain: Decimal, max_age: timedelta, currency: str) -> Decimal:
        """To the slot that starts `at`. It fades in a straight line from the quarter's end."""
        left = (self.end + max_age - at) // MICROSECOND
        with localcontext(prec=100):
            return round(gain * self.spread(currency) * left / (max_age // MICROSECOND), 2) + 0


@dataclass(frozen=True, slots=True)
class Version:
    """A quarter as the market learned of it. A revised row is a new version."""

    row: Imbalance
    known: datetime
    change: int


def latest_by_slot(
    versions: Iterable[Version], start: datetime, end: datetime, slot: timedelta, max_age: timedelta
) -> Iterator[tuple[datetime, Version]]:
    """Each slot of `[start, end)` that has a row young enough, with the latest one.

    What became known only after a slot had ended plays no part in it.
    """
    ordered = sorted(versions, key=lambda version: (version.row.start, version.change))
    if not ordered:
        return
    ends = [version.row.end for version in ordered]
    for first in slot_starts(
        max(start, ceil_time(ends[0], slot)), min(end, ends[-1] + max_age), slot
    ):
        young = ordered[bisect_right(ends, first - max_age) : bisect_right(ends, first)]
        if known := [version for version in young if version.known < first + slot]:
            yield first, known[-1]
