"""What the services' values are made of. They are frozen, and checked as they are made."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from itertools import groupby, pairwise
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    model_validator,
)
from pydantic.alias_generators import to_camel

from ecogrid.errors import InputError
from ecogrid.gateways.shared import levels
from ecogrid.model.membership import MAX_INSTALL_NUMBER, MIN_INSTALL_NUMBER
from ecogrid.model.prices import format_value, parse_value

MAX_INTERVALS = 600
EVERYONE = "*"
_FIRST, _LAST = datetime(2000, 1, 1, tzinfo=UTC), datetime(2200, 1, 1, tzinfo=UTC)
_PRINTABLE = r"^[^\x00-\x1f\x7f\ufffe\uffff]*$"


class Value(BaseModel):
    """In JSON its fields are spelled as the draft spells them: `modificationNumber`, `eventID`."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        alias_generator=lambda name: to_camel(name).replace("Id", "ID"),
        populate_by_name=True,
        use_attribute_docstrings=True,
    )

    def but(self, **changes: Any) -> Self:
        """A copy with other values, which the caller has checked."""
        return self.model_copy(update=changes)


def _plausible(instant: datetime) -> datetime:
    if not _FIRST <= instant < _LAST:
        raise InputError(f"A time must be in the years {_FIRST.year} to {_LAST.year - 1}.")
    return instant.astimezone(UTC)


def whole_second(instant: datetime) -> datetime:
    """OpenADR's durations have no fractions, so no schedule has."""
    return instant.replace(microsecond=0)


Id = Annotated[str, Field(min_length=1, max_length=200, pattern=_PRINTABLE)]
Text = Annotated[str, Field(max_length=500, pattern=_PRINTABLE)]
Count = Annotated[int, Field(ge=0, lt=2**31, strict=True)]
Seconds = Annotated[int, Field(ge=0, le=31 * 86_400, strict=True)]
Household = Annotated[int, Field(ge=MIN_INSTALL_NUMBER, le=MAX_INSTALL_NUMBER, strict=True)]
Instant = Annotated[AwareDatetime, AfterValidator(_plausible)]
Time = Annotated[Instant, AfterValidator(whole_second)]
AS_DIGITS = PlainSerializer(format_value, when_used="json")
Amount = Annotated[Decimal, AfterValidator(parse_value), AS_DIGITS]
ProgramLevel = Annotated[
    int, Field(ge=1, le=len(levels.Level), strict=True, description="1 normal, 2 moderate, 3 high")
]


def program_level(level: levels.Level) -> int:
    """The draft counts levels from 1. DRAS and OpenADR count from 0."""
    return level + 1


def device_level(level: int) -> levels.Level:
    return levels.Level(level - 1)


class Period(Value):
    """From `start` up to, and not including, `end`."""

    start: Time
    end: Time

    @model_validator(mode="after")
    def _lasts(self) -> Self:
        if self.end <= self.start:
            raise InputError("An interval must end at least a second after it starts.")
        return self


class LevelInterval(Period):
    level: ProgramLevel


class PriceInterval(Period):
    price: Amount
    """In the market's currency, per MWh."""


P = TypeVar("P", bound=Period)


def _in_order(intervals: tuple[P, ...]) -> tuple[P, ...]:
    if any(later.start < earlier.end for earlier, later in pairwise(intervals)):
        raise InputError("Intervals must be in order of time, and may not overlap.")
    return intervals


Intervals = Annotated[
    tuple[P, ...], Field(min_length=1, max_length=MAX_INTERVALS), AfterValidator(_in_order)
]


def inside(intervals: Iterable[P], periods: Iterable[Period]) -> list[P]:
    """The parts of `intervals` that any of `periods` covers."""
    covers = joined(Period(start=p.start, end=p.end) for p in sorted(periods, key=_start))
    return [
        interval.but(start=max(interval.start, cover.start), end=min(interval.end, cover.end))
        for interval in intervals
        for cover in covers
        if cover.start < interval.end and interval.start < cover.end
    ]


def outside(intervals: Sequence[P], periods: Iterable[Period]) -> list[P]:
    """The parts of `intervals` that none of `periods` covers."""
    free, since = [], _FIRST
    for period in sorted(periods, key=_start):
        if since < period.start:
            free.append(Period(start=since, end=period.start))
        since = max(since, period.end)
    return inside(intervals, free) + since_time(intervals, since)


def since_time(intervals: Iterable[P], instant: datetime) -> list[P]:
    return [i if i.start >= instant else i.but(start=instant) for i in intervals if i.end > instant]


def joined(intervals: Iterable[P]) -> list[P]:
    """Make one of neighbours that touch and say the same. They must come in order of start."""
    result: list[P] = []
    for interval in intervals:
        last = result[-1] if result else None
        if last and interval.start <= last.end and _says(last) == _says(interval):
            result[-1] = last.but(end=max(last.end, interval.end))
        else:
            result.append(interval)
    return result


def highest(intervals: Iterable[LevelInterval]) -> list[LevelInterval]:
    """The highest level at each time, in order. They may overlap, and come in any order."""
    kept: list[LevelInterval] = []
    for _, level in groupby(sorted(intervals, key=lambda i: (-i.level, i.start)), _says):
        kept += outside(joined(level), kept)
    return joined(sorted(kept, key=_start))


def extent(intervals: Sequence[Period]) -> Period:
    return Period(start=intervals[0].start, end=intervals[-1].end)


def _start(period: Period) -> datetime:
    return period.start


def _says(interval: Period) -> list[object]:
    return [value for name, value in vars(interval).items() if name not in ("start", "end")]
