"""Hours, half hours and quarters that are numbered through their day."""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta, tzinfo
from typing import NamedTuple

from ecogrid.errors import InputError
from ecogrid.model.times import day_start
from ecogrid.sources.prices.slots import DAY, HOUR, QUARTER, instants
from ecogrid.sources.series import Interval
from ecogrid.sources.text.tables import words

NUMBER = re.compile(r"(?i)(?:[a-zæøå]{1,8}[._ ]*)?([0-9]{1,3})(?:[.,]0*| ?[ab])?")
"""As in `7`, `H07`, `Hour 7` or `3B`."""

_STEPS = (HOUR, HOUR / 2, QUARTER, HOUR / 12)
_STEP_NAMES = (
    (QUARTER, re.compile(r"quarter\w*|kvarter|viertelstunde|qh")),
    (HOUR / 2, re.compile("half")),
    (HOUR, re.compile(r"hour\w*|time|stunde|he|kl|klokke\w*|tid|uhrzeit")),
)
_ORDINAL = re.compile(r"periode?|quarter\w*|kvarter|viertelstunde|interval|isp|ptu|mtu|qh")


class Numbered(NamedTuple):
    line: int
    day: datetime
    number: int
    priced: bool


def numbered_slots(
    rows: Sequence[Numbered], name: str, zone: tzinfo, resolution: timedelta | None, *, ending: bool
) -> list[Interval | None]:
    """A slot for each row, or None where its day has no such slot. `name` heads the numbers."""
    days: dict[datetime, list[Numbered]] = defaultdict(list)
    for row in rows:
        days[row.day].append(row)
    highest = {day: max(row.number for row in days[day]) for day in sorted(days)}
    lengths = {day: day_start(day.date() + DAY, zone) - day_start(day.date(), zone) for day in days}
    first = _first_number(rows, highest, lengths, name, ending)
    counts = {day: number + 1 - first for day, number in highest.items()}
    slots = {}
    for day, step in _steps(counts, lengths, name, resolution, rows[0].line).items():
        starts = _starts(days[day], first, step, lengths[day], zone)
        length = min(resolution or step, step)
        slots[day] = iter([(start, start + length) if start else None for start in starts])
    return [next(slots[row.day]) for row in rows]


def _first_number(
    rows: Sequence[Numbered],
    highest: dict[datetime, int],
    lengths: dict[datetime, timedelta],
    name: str,
    ending: bool,
) -> int:
    if not all(row.number for row in rows):
        # Hours from 0 to 24 on a day of 24 hours are counted in both ways.
        both = any(number == 24 and lengths[day] <= DAY for day, number in highest.items())
        if not ending and (not both or max(highest.values()) > 25):
            return 0
    elif ending or any(map(_ORDINAL.fullmatch, words(name))):
        return 1
    elif any(_whole_day(number, lengths[day]) for day, number in highest.items()):
        spring = all(number == 23 for number in highest.values())
        # Of a spring day's hours on the clock, 1 to 23 lack 2. Counted from 1, they lack none.
        if not spring or any(row.number == 2 for row in rows):
            return 1
    raise InputError(
        f"Line {rows[0].line}: The hour '{rows[0].number}' is ambiguous: hours may be counted from "
        "0 or from 1. Write times of day, such as 13:00, or head hours from 1 'Hour ending'."
    )


def _whole_day(count: int, length: timedelta) -> timedelta | None:
    """The step of which so many make a day."""
    return next((step for step in _STEPS if count * step in (length, DAY, DAY + HOUR)), None)


def _steps(
    counts: dict[datetime, int],
    lengths: dict[datetime, timedelta],
    name: str,
    resolution: timedelta | None,
    line: int,
) -> dict[datetime, timedelta]:
    """Each day's step. A file may go from hours to quarters, but a day cut short is no way back."""
    found = words(name)
    named = next((step for step, names in _STEP_NAMES if any(map(names.fullmatch, found))), None)
    if named == HOUR and max(counts.values()) > 25:
        named = None
    if told := named or resolution:
        return dict.fromkeys(counts, told)
    shown = {day: _whole_day(count, lengths[day]) for day, count in counts.items()}
    step = next(filter(None, shown.values()), None)
    if step is None:
        raise InputError(
            f"Line {line}: no day is whole, so the numbers do not show how long each price lasts. "
            "Give --resolution, such as 15m or 1h."
        )
    steps = {}
    for day, its_own in shown.items():
        steps[day] = step = min(step, its_own or step)
    return steps


def _starts(
    rows: Sequence[Numbered], first: int, step: timedelta, length: timedelta, zone: tzinfo
) -> list[datetime | None]:
    day, offsets = rows[0].day, [(row.number - first) * step for row in rows]
    priced = [offset for offset, row in zip(offsets, rows, strict=True) if row.priced]
    if length != DAY and _by_the_clock(rows[0], priced, length, zone):
        seen = set()
        starts: list[datetime | None] = []
        for offset in offsets:
            meanings = instants(day + offset, zone)
            starts.append(meanings[-1 if offset in seen else 0] if meanings else None)
            seen.add(offset)
        return starts
    for offset, row in zip(offsets, rows, strict=True):
        if offset >= length and row.priced:
            raise InputError(
                f"Line {row.line}: {day.date()} has {length / HOUR:g} hours in {zone}, so it has "
                f"no number {row.number} of {step / timedelta(minutes=1):g} minutes. "
                "Check --timezone and --resolution."
            )
    midnight = day_start(day.date(), zone)
    return [midnight + offset if offset < length else None for offset in offsets]


def _by_the_clock(
    first: Numbered, offsets: Sequence[timedelta], length: timedelta, zone: tzinfo
) -> bool:
    """Whether the numbers skip or repeat an hour as the clocks do, or just count on."""
    day, midnight = first.day, day_start(first.day.date(), zone)
    meanings = [instants(day + offset, zone) for offset in offsets]
    if all(each == [midnight + offset] for each, offset in zip(meanings, offsets, strict=True)):
        return False
    rising = offsets[0] <= offsets[-1]
    if length < DAY:
        if not all(meanings):
            return False
        if max(offsets) >= length:
            return True
    elif max(offsets) >= DAY:
        # Some sources give the repeated hour the last number, and list it in its place.
        if list(offsets) == sorted(offsets, reverse=not rising):
            return False
    else:
        repeated = [o for each, o in zip(meanings, offsets, strict=True) if len(each) > 1]
        if rising and 0 < len(repeated) == 2 * len(set(repeated)):
            return True
    raise InputError(
        f"Line {first.line}: the numbers of {day.date()} are ambiguous: the clocks change in "
        f"{zone}, and the rows do not show how its {length / HOUR:g} hours are counted. "
        "Give the whole day, or use times with an offset."
    )
