"""A household's prices or levels, as PSS2 and DRAS 3.x tell them."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from decimal import Decimal

from ecogrid.gateways.pss2.soap import MAX_ENTRIES, FaultError, Schedule
from ecogrid.gateways.shared.levels import Level, LevelSpan
from ecogrid.gateways.shared.upcoming_prices import View
from ecogrid.model.prices import convert_unit

PENDING_WITHIN = timedelta(hours=21)
_LEVELS = {Level.NORMAL: Decimal("1.0"), Level.MODERATE: Decimal("3.0"), Level.HIGH: Decimal("5.0")}


def price_schedule(view: View, now: datetime) -> Schedule:
    per_kwh = ((p.start, p.end, convert_unit(p.value, p.unit, "kWh")) for p in view.prices)
    return _changes(per_kwh, now)


def level_schedule(levels: Sequence[LevelSpan], now: datetime) -> Schedule:
    return _changes(((span.start, span.end, _LEVELS[span.level]) for span in levels), now)


def event_pending(levels: Sequence[LevelSpan], now: datetime) -> bool:
    """Whether the level is to rise. One that has begun is not pending, nor is a step down."""
    horizon, before = now + PENDING_WITHIN, {span.end: span.level for span in levels}
    coming = (span for span in levels if now < span.start <= horizon)
    if any(span.level > before.get(span.start, Level.NORMAL) for span in coming):
        return True
    if not any(span.start <= now < span.end for span in levels):
        raise _unknown()
    return False


def _changes(spans: Iterable[tuple[datetime, datetime, Decimal]], now: datetime) -> Schedule:
    """A value holds until the next entry, so a schedule cannot bridge a gap and ends at one."""
    changes: list[tuple[datetime, Decimal]] = []
    known_until = now
    for start, end, value in spans:
        if start > known_until or len(changes) > MAX_ENTRIES:
            break
        if end > now:
            known_until = end
            if not changes or value != changes[-1][1]:
                changes.append((start, value))
    if not changes:
        raise _unknown()
    return Schedule(changes[0][1], tuple(changes[1:]))


def _unknown() -> FaultError:
    return FaultError(
        "The price is unknown: this household follows no stream now, or its stream has no price.",
        "Server",
    )
