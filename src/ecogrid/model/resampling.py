"""A series of prices on an even grid."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction

from ecogrid.errors import InputError
from ecogrid.model.prices import Layer, Price, clip, convert_unit
from ecogrid.model.times import MICROSECOND, slot_starts, to_utc

QUARTER = timedelta(minutes=15)
_SECOND, _DAY = timedelta(seconds=1), timedelta(days=1)
_DECIMALS = 12
_FIRMEST_FIRST = (*Layer, None)


def resample(
    series: Sequence[Price], now: datetime, step: timedelta | None, until: datetime | None = None
) -> list[Price]:
    """The time-weighted mean of each wholly known step, from the one that holds `now`.

    That one keeps its place on the grid, and is averaged over what is left of it. The last is the
    last that begins before `until`. Without a `step`, the prices keep their own lengths.
    """
    if step is not None and not (isinstance(step, timedelta) and _SECOND <= step <= _DAY):
        raise InputError(
            f"The step must be a timedelta from one second to one day, not {step!r}. "
            "Write it like timedelta(minutes=15)."
        )
    now, until = to_utc(now), None if until is None else to_utc(until)
    if not series or (until is not None and until <= now):
        return []
    end = series[-1].end if until is None else min(series[-1].end, until)
    if step is None:
        return [price for price in series if price.end > now and price.start < end]
    steps = []
    for start in slot_starts(max(now, series[0].start), end, step):
        first, last = max(start, now), start + step
        parts = clip(series, first, last)
        known = sum((part.end - part.start for part in parts), timedelta())
        if known == last - first and len({part.currency for part in parts}) == 1:
            layer = max((part.layer for part in parts), key=_FIRMEST_FIRST.index)
            steps.append(Price(start, last, _mean(parts), parts[0].currency, parts[0].unit, layer))
    return steps


def _mean(parts: Sequence[Price]) -> Decimal:
    """In fractions, so that the caller's decimal context has no say."""
    values = [convert_unit(part.value, part.unit, parts[0].unit) for part in parts]
    if len(set(values)) == 1:
        return values[0]
    weights = [(part.end - part.start) // MICROSECOND for part in parts]
    total = sum(Fraction(value) * weight for value, weight in zip(values, weights, strict=True))
    digits, decimals = round(total * 10**_DECIMALS / sum(weights)), _DECIMALS
    while decimals and digits % 10 == 0:
        digits, decimals = digits // 10, decimals - 1
    return Decimal(f"{digits}e-{decimals}")
