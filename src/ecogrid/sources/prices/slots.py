"""From the times that a table's rows show to the slots that they mean."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import partial
from itertools import groupby, pairwise
from operator import attrgetter, sub

from ecogrid.errors import InputError
from ecogrid.model.times import EPOCH, local_instants
from ecogrid.sources.series import Interval
from ecogrid.sources.text.bulk import Memo

DAY = timedelta(days=1)
HOUR = timedelta(hours=1)
QUARTER = timedelta(minutes=15)
QUARTERS_BEGAN = datetime(2025, 9, 30, 22, tzinfo=UTC)
"""When Europe's day-ahead auction went from hours to quarters of an hour."""
_STEADY_RUN = 3
_SECOND, _MARK = timedelta(seconds=1), timedelta(minutes=5)
_NAIVE_EPOCH = EPOCH.replace(tzinfo=None)


def instants(shown: datetime, zone: tzinfo) -> list[datetime]:
    """What a time can mean: nothing in the hour that spring skips, two things in autumn's."""
    if shown.tzinfo is not None:
        return [shown]
    offset = zone.utcoffset(shown)
    if offset is not None and offset == zone.utcoffset(shown.replace(fold=1)):
        return [(shown - offset).replace(tzinfo=UTC)]
    return local_instants(shown, zone)


def steady_instants(shown: Sequence[datetime], zone: tzinfo) -> list[datetime | None]:
    """What each time means, or None on a day when the clocks change."""
    epochs = Memo(partial(_local_epoch, zone))
    return [
        time if time.tzinfo else (epoch := epochs[time.toordinal()]) and EPOCH + (time - epoch)
        for time in shown
    ]


def _local_epoch(zone: tzinfo, day: int) -> datetime | None:
    first = datetime.fromordinal(day)
    times = (first, first + DAY - _SECOND)
    offset, *others = {zone.utcoffset(each.replace(fold=fold)) for each in times for fold in (0, 1)}
    return None if others or offset is None else _NAIVE_EPOCH + offset


def without_drift(shown: list[datetime]) -> list[datetime]:
    """A spreadsheet that adds an hour to the cell above strays further with each row."""
    if not any(map(attrgetter("second"), shown)) and not any(map(attrgetter("microsecond"), shown)):
        return shown
    errors = [_error(time, _MARK) for time in shown]
    marks = list(map(sub, shown, errors))
    sizes = list(map(abs, errors))
    if min(sizes) <= _SECOND and max(sizes) < 60 * _SECOND:
        # Autumn's repeated hour comes to the same marks, though it has strayed a little more.
        gradual = all(abs(a - b) < _SECOND / 10 for a, b in pairwise(errors))
        if gradual or len(set(marks)) == len(set(shown)):
            return marks
    errors = [_error(time, _SECOND) for time in shown]
    return [t - e if abs(e) < _SECOND / 10 else t for t, e in zip(shown, errors, strict=True)]


def _error(time: datetime, step: timedelta) -> timedelta:
    return (time.replace(tzinfo=None) - _NAIVE_EPOCH + step / 2) % step - step / 2


def settle_starts(
    shown: Sequence[datetime], lines: Sequence[int], zone: tzinfo
) -> list[datetime | None]:
    """Each row's start, or None if there is no such time. Row order settles the repeated hour."""
    starts = steady_instants(shown, zone)
    meanings = {row: instants(shown[row], zone) for row, start in enumerate(starts) if not start}
    for row, meaning in meanings.items():
        starts[row] = meaning[0] if meaning else None
    repeated = [row for row, meaning in meanings.items() if len(meaning) > 1]
    for _, group in groupby(enumerate(repeated), key=lambda pair: pair[1] - pair[0]):
        run = [row for _, row in group]
        second_pass = _second_pass(run, starts)
        if second_pass is None:
            raise InputError(
                f"Line {lines[run[0]]}: {shown[run[0]]} is ambiguous in {zone}: the clocks go "
                "back, and the order of the rows does not show which hour is meant. "
                "Use times in UTC or with an offset."
            )
        for row in second_pass:
            starts[row] = meanings[row][1]
    return starts


def _second_pass(run: list[int], starts: Sequence[datetime | None]) -> list[int] | None:
    """Which rows of the repeated hour come after the clocks went back, if their order shows it."""
    times = [time for row in run if (time := starts[row])]
    before = [time for time in starts[max(run[0] - 2, 0) : run[0]] if time]
    after = [time for time in starts[run[-1] + 1 : run[-1] + 3] if time]
    steps = [*pairwise([*before, times[0]]), *pairwise([times[-1], *after])]
    rising = {a < b for a, b in steps if a != b}
    if len(rising) != 1:
        return None
    if not rising.pop():
        run, times = run[::-1], times[::-1]
    turns = [i for i in range(1, len(run)) if times[i] <= times[i - 1]]
    return run[turns[0] :] if len(turns) == 1 else None


def settle_end(start: datetime, shown: datetime, zone: tzinfo) -> datetime:
    """The first instant after `start` that an end can mean."""
    meanings = instants(shown, zone)
    if shown.tzinfo is None:
        # Exports write the end as the start's clock would show it: 02:00 - 03:00, twice.
        length = shown - start.astimezone(zone).replace(tzinfo=None)
        if length <= HOUR or not meanings:
            meanings = [*meanings, start + length]
    end = min((meaning for meaning in meanings if meaning > start), default=None)
    if end is None:
        raise InputError("The price does not end after it starts. Correct its times.")
    return end


def slots_ending(
    shown: Sequence[datetime], lines: Sequence[int], zone: tzinfo, resolution: timedelta | None
) -> list[Interval | None]:
    """The slots of a table that says only when each price ends."""

    def lengths(ends: Sequence[datetime]) -> list[timedelta]:
        if resolution:
            return [resolution] * len(ends)
        return infer_lengths([EPOCH - (end.replace(tzinfo=UTC) - EPOCH) for end in ends])

    # A day's last row may say 00:00 for 24:00, and keep the date.
    shown = [
        end + DAY
        if not end.tzinfo
        and not above.tzinfo
        and not (end.hour or end.minute)
        and timedelta(0) < end + DAY - above <= HOUR
        else end
        for above, end in zip([shown[0], *shown], shown, strict=False)
    ]
    with suppress(InputError):
        ends = list(filter(None, settle_starts(shown, lines, zone)))
        if len(ends) == len(shown):
            return [(end - length, end) for end, length in zip(ends, lengths(ends), strict=True)]
    # Or the ends are as the start's clock would show them: 02:00 in spring, 03:00 twice in autumn.
    steps = lengths(shown)
    starts = settle_starts(list(map(sub, shown, steps)), lines, zone)
    return [(s, s + step) if s else None for s, step in zip(starts, steps, strict=True)]


def infer_lengths(starts: Sequence[datetime]) -> list[timedelta]:
    """How long each price lasts, from how the rows are spaced. A missing row stays a gap.

    A spacing counts as a resolution where it holds for several rows running, so that a file may
    go from hours to quarters.
    """
    ordered = sorted(starts)
    spacings = list(map(sub, ordered[1:], ordered))
    if not all(spacings):
        ordered, spacings = list(dict.fromkeys(ordered)), list(filter(None, spacings))
    finest = min(spacings, default=None)
    even = len(spacings) >= _STEADY_RUN and len(set(spacings)) == 1
    if finest is None or (HOUR % finest and not even):
        raise InputError(
            "The rows do not show how long each price lasts. "
            "Give --resolution, such as 15m or 1h, or add a column of end times."
        )
    lengths: list[timedelta] = []
    current = finest
    for spacing, group in groupby(spacings):
        count = len(list(group))
        if spacing < current or (count >= _STEADY_RUN and not HOUR % spacing):
            current = finest if HOUR % spacing else spacing
        lengths += [current] * count
    if lengths.count(current) == len(lengths):
        return [current] * len(starts)
    return list(map(dict(zip(ordered, [*lengths, current], strict=True)).__getitem__, starts))
