"""When the periods of a design begin and end."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from ecogrid.errors import InputError
from ecogrid.market.experiments.design import Design
from ecogrid.market.settings import MarketSettings
from ecogrid.model.times import ceil_time, format_utc, parse_time

_DAY = timedelta(days=1)
_FURTHEST = timedelta(days=36_500)


@dataclass(frozen=True, slots=True)
class Period:
    start: datetime
    end: datetime


def lay_out(
    design: Design, settings: MarketSettings, now: datetime, *, past_too: bool = False
) -> tuple[Period, ...]:
    """The periods, on whole slots. The gaps between them are the washouts."""
    start = _instant("start", design.start, settings, now, past_too)
    for key in ("duration", "period", "washout"):
        if (getattr(design, key) or timedelta()) % settings.slot:
            raise InputError(f"`{key}` must be whole slots of {settings.slot_seconds} s.")
    if design.period is None:
        if design.end is None:
            end = _after(start, design.duration or timedelta(), settings, design.duration)
        else:
            end = _instant("end", design.end, settings, now, past_too)
        if end <= start:
            raise InputError(
                f"The end, {format_utc(end)}, is not after the start, {format_utc(start)}."
            )
        return (Period(start, end),)
    lengths = design.period, design.washout
    offsets = (
        n * (design.period + (design.washout or timedelta())) for n in range(len(design.arms))
    )
    return tuple(
        Period(*(_after(start, by, settings, *lengths) for by in (offset, offset + design.period)))
        for offset in offsets
    )


def _instant(
    key: str, text: str, settings: MarketSettings, now: datetime, past_too: bool
) -> datetime:
    try:
        instant = parse_time(text, settings.zone, now)
    except InputError as error:
        raise InputError(f"`{key}`: {error}") from None
    if instant < now and not past_too:
        raise InputError(f"`{key}`, {format_utc(instant)}, is in the past. Give a later time.")
    if abs(instant - now) > _FURTHEST:
        raise InputError(f"`{key}`, {format_utc(instant)}, is over a hundred years away.")
    on_slot = ceil_time(instant, settings.slot)
    if on_slot != instant and text.strip()[0].isdigit():
        raise InputError(
            f"`{key}` falls inside a slot, which would then be in two arms. The next slot begins "
            f"at {on_slot.astimezone(settings.zone).isoformat()}."
        )
    return on_slot


def _after(
    start: datetime, by: timedelta, settings: MarketSettings, *lengths: timedelta | None
) -> datetime:
    """A design in whole days keeps its time of day when the clocks change."""
    if not by or any(length % _DAY for length in lengths if length):
        return start + by
    return (start.astimezone(settings.zone) + by).astimezone(UTC)
