"""From the times that a table's rows show to the slots that they mean."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import groupby, pairwise

from ecogrid.errors import InputError
from ecogrid.model.times import local_instants

HOUR = timedelta(hours=1)
QUARTER = timedelta(minutes=15)
QUARTERS_BEGAN = datetime(2025, 9, 30, 22, tzinfo=UTC)
"""When Europe's day-ahead auction went from hours to quarters of an hour."""
_STEADY_RUN = 3


def instants(shown: datetime, zone: tzinfo) -> list[datetime]:
    """What a time can mean: nothing in the hour that spring skips, two things in autumn's."""
    if shown.tzinfo is not None:
        return [shown]
    offset = zone.utcoffset(shown)
    if offset is not None and offset == zone.utcoffset(shown.replace(fold=1)):
        return [(shown - offset).replace(tzinfo=UTC)]
    return local_instants(shown, zone)


def settle_starts(
    shown: Sequence[datetime], lines: Sequence[int], zone: tzinfo
) -> list[datetime | None]:
    """Each row's start, or None if there is no such time. Row order settles the repeated hour."""
    meanings = [instants(time, zone) for time in shown]
    starts = [meaning[0] if meaning else None for meaning in meanings]
    for repeated, group in groupby(range(len(shown)), key=lambda row: len(meanings[row]) > 1):
        if repeated:
            run = list(group)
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


def infer_lengths(starts: Sequence[datetime]) -> dict[datetime, timedelta]:
    """How long each price lasts, from how the rows are spaced. A missing row stays a gap.

    A spacing counts as a resolution where it holds for several rows running, so that a file may
    go from hours to quarters.
    """
    ordered = sorted(set(starts))
    spacings = [later - earlier for earlier, later in pairwise(ordered)]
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
    return dict(zip(ordered, [*lengths, current], strict=True))
