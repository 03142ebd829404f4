"""From a household's rows, as its files have them, to readings that never overlap."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ecogrid.errors import InputError
from ecogrid.sources.readings.findings import Findings, spelled
from ecogrid.sources.readings.spool import ESTIMATED, GENERATED, REPEATED_HOUR, Channel, Rows
from ecogrid.sources.readings.times import HOUR, Seconds

_DAY = 24 * HOUR
_STEADY = 12
"""So many equal distances in a row are a resolution, and no run of gaps."""


@dataclass(frozen=True, slots=True)
class Series:
    """Readings in order of time. Times are seconds since 1970."""

    start: Seconds
    end: Seconds
    kwh: NDArray[np.float64]
    flags: NDArray[np.uint8]

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: NDArray[Any]) -> Self:
        return type(self)(self.start[rows], self.end[rows], self.kwh[rows], self.flags[rows])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate([getattr(p, name) for p in parts]) for name in cls.__slots__))


def clean(household: str, channels: Sequence[tuple[Channel, Rows]], findings: Findings) -> Series:
    whole = [pair for pair in channels if not pair[0].is_device]
    for channel, rows in channels:
        if whole and channel.is_device:
            findings.add("other", f"{channel.meter!r}, a part of {household}", len(rows))
    meters: defaultdict[str, list[Series]] = defaultdict(list)
    for channel, rows in whole or channels:
        meters[channel.meter].append(_placed(channel, rows, findings))
    if "" in meters:
        # Rows that name no meter are of the whole household, so nothing is added to them.
        unnamed = meters.pop("")
        if len(meters) == 1:
            unnamed += meters.popitem()[1]
    else:
        unnamed = []
    each = [_without_overlaps(household, Series.joined(p), findings) for p in meters.values()]
    if unnamed:
        parts = [*unnamed, *([_added_up(household, each, findings)] if each else [])]
        series = _without_overlaps(household, Series.joined(parts), findings)
    else:
        series = _added_up(household, each, findings)

    gaps = np.flatnonzero(series.start[1:] > series.end[:-1])
    findings.add_at("gaps", household, series.end[gaps], series.start[gaps + 1])
    findings.add_at("negative", household, series.start[series.kwh < 0])
    if series.flags.any():
        findings.add_at("estimated", household, series.start[series.flags & ESTIMATED > 0])
        if generated := int(np.count_nonzero(series.flags & GENERATED)):
            findings.add("generated", household, generated)
    rises = series.kwh[1:] >= series.kwh[:-1]
    if len(series) > 48 and rises.all() and np.count_nonzero(np.diff(series.kwh)) > len(series) / 2:
        findings.add("rising", household)
    return series


def _placed(channel: Channel, rows: Rows, findings: Findings) -> Series:
    """The rows that have a value, each with its start and end."""
    series = Series(
        rows["start"].astype(np.int64),
        rows["end"].astype(np.int64),
        rows["kwh"].copy(),
        rows["flags"].copy(),
    )
    if len(repeated := np.flatnonzero(series.flags & REPEATED_HOUR)):
        later, unknown = _second_hour(series.start, repeated)
        series.start[later] += HOUR
        series.end[later] += np.where(series.end[later], HOUR, 0)
        if len(unknown):
            findings.add_at("unplaced", channel.household, series.start[unknown])
            series = series[np.delete(np.arange(len(series)), unknown)]
    if not series.end.all():
        _give_lengths(channel, series)
    if channel.is_power:
        series.kwh[:] *= (series.end - series.start) / HOUR
    if (missing := np.isnan(series.kwh)).any():
        findings.add_at("missing", channel.household, series.start[missing])
        series = series[~missing]
    return series


def _second_hour(starts: Seconds, repeated: NDArray[np.intp]) -> tuple[list[int], list[int]]:
    """Of the rows in autumn's repeated hour: those in the second, and those that may be either."""
    later: list[int] = []
    unknown: list[int] = []
    backwards = (starts[1:] < starts[:-1]).sum() > (starts[1:] > starts[:-1]).sum()
    breaks = (np.diff(repeated) > 1) | (np.abs(np.diff(starts[repeated])) > HOUR)
    for run in np.split(repeated, np.flatnonzero(breaks) + 1):
        rows = run[::-1] if backwards else run
        steps_back = np.flatnonzero(np.diff(starts[rows]) <= 0)
        walls, counts = np.unique(starts[rows], return_counts=True)
        # Once through the hour and then again, unless it is one row that stands twice.
        if len(steps_back) == 1 and (len(walls) == 1 or np.diff(starts[rows]).all()):
            later += rows[steps_back[0] + 1 :].tolist()
            continue
        for wall, count in zip(walls, counts, strict=True):
            same = rows[starts[rows] == wall].tolist()
            if count % 2 or len(steps_back) == 1:
                unknown += same
            else:
                later += same[count // 2 :]
    return later, unknown


def _give_lengths(channel: Channel, series: Series) -> None:
    """A row with one time lasts as long as the rows are apart. A gap does not stretch it."""
    origin, open_rows = channel.origin, series.end == 0
    times = np.sort(series.start[open_rows])
    times = times[np.append(True, times[1:] != times[:-1])[: len(times)]]
    distances = np.diff(times)
    step = origin.seconds
    if step is None:
        step = _usual_distance(channel, times, distances)
    elif np.count_nonzero(distances < step - HOUR * (step >= _DAY)) > len(distances) / 2:
        raise InputError(
            f"{origin.name}: the rows of {channel.household} are less than {step // 60} minutes "
            "apart. Check --resolution."
        )
    lengths: int | Seconds = step
    if step >= _DAY - HOUR:
        # Days and months differ in length.
        usual = np.where(abs(distances - step) <= max(HOUR, step // 9), distances, step)
        usual = np.append(step, usual) if origin.times_are_ends else np.append(usual, step)
        lengths = usual[np.searchsorted(times, series.start[open_rows])]
    if origin.times_are_ends:
        series.start[open_rows] -= lengths
    series.end[open_rows] = series.start[open_rows] + lengths


def _usual_distance(channel: Channel, times: Seconds, distances: Seconds) -> int:
    origin = channel.origin
    firsts = np.flatnonzero(np.diff(distances, prepend=0))
    runs = np.diff(firsts, append=len(distances))
    steady = firsts[runs >= _STEADY]
    if not len(steady):
        if step := origin.usual_step:
            return step
        raise InputError(
            f"{origin.name}: the rows do not show how long a reading lasts. "
            "Give it with --resolution, such as 1h."
        )
    step = int(distances[firsts[runs.argmax()]])
    if len(other := steady[distances[steady] != step]):
        raise InputError(
            f"{origin.name}: the rows of {channel.household} are {step // 60} minutes apart, but "
            f"{distances[other[0]] // 60} from {spelled(times[other[0]])}. Add a column of ends or "
            "split the file. If only rows are missing, give --resolution."
        )
    return step


def _without_overlaps(household: str, series: Series, findings: Findings) -> Series:
    """One meter's readings. Of those that overlap, the shortest count."""
    if (series.start[1:] >= series.end[:-1]).all():
        return series
    series = series[np.lexsort((series.flags & ESTIMATED, series.end, series.start))]
    new = np.append(True, (np.diff(series.start) != 0) | (np.diff(series.end) != 0))
    group = np.cumsum(new) - 1
    first = np.flatnonzero(new)[group]
    differs = ~np.isclose(series.kwh, series.kwh[first], rtol=1e-9, atol=0)
    replaced = differs & (series.flags & ESTIMATED > series.flags[first] & ESTIMATED)
    disputed = np.isin(group, group[differs & ~replaced])
    findings.add_at("repeats", household, series.start[~new & ~differs & ~disputed])
    findings.add_at("replaced", household, series.start[replaced & ~disputed])
    findings.add_at("conflicts", household, series.start[disputed])
    series = series[new & ~disputed]
    if (series.start[1:] >= series.end[:-1]).all():
        return series

    lengths, kept = series.end - series.start, np.zeros(len(series), bool)
    for length in np.unique(lengths):
        rows, shorter = np.flatnonzero(lengths == length), series[kept]
        total = np.searchsorted(shorter.end, series.start[rows], "right") < np.searchsorted(
            shorter.start, series.end[rows]
        )
        findings.add_at("totals", household, series.start[rows[total]], series.end[rows[total]])
        rows = rows[~total]
        close = np.diff(series.start[rows]) < length
        clash = (np.append(close, False) | np.append(False, close))[: len(rows)]
        findings.add_at("conflicts", household, series.start[rows[clash]])
        kept[rows[~clash]] = True
    return series[kept]


def _added_up(household: str, meters: Sequence[Series], findings: Findings) -> Series:
    """A meter that begins after another ends replaces it. Those side by side are added."""
    places: list[Series] = []
    for meter in sorted(filter(len, meters), key=lambda meter: meter.start[0]):
        for number, place in enumerate(places):
            if place.end[-1] <= meter.start[0]:
                places[number] = Series.joined([place, meter])
                break
        else:
            places.append(meter)
    if len(places) < 2:
        return places[0] if places else meters[0]
    findings.add("summed", household)
    # A sum is known between two edges that all share, if none has a gap there.
    edges = np.union1d(places[0].start, places[0].end)
    for place in places[1:]:
        edges = np.intersect1d(edges, np.union1d(place.start, place.end))
    count = max(len(edges) - 1, 0)
    total = Series(edges[:-1], edges[1:], np.zeros(count), np.zeros(count, np.uint8))
    known = np.ones(count, bool)
    pieces = [np.searchsorted(edges, place.start, "right") - 1 for place in places]
    for place, piece in zip(places, pieces, strict=True):
        inside = (piece >= 0) & (piece < count)
        within, piece = place[inside], piece[inside]
        known &= np.bincount(piece, within.end - within.start, count) == np.diff(edges)
        total.kwh[:] += np.bincount(piece, within.kwh, count)
        np.bitwise_or.at(total.flags, piece, within.flags)
    for place, piece in zip(places, pieces, strict=True):
        findings.add_at("partial", household, place.start[~np.append(known, False)[piece]])
    return total[known]
