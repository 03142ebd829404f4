"""The stretches of time over which loads are measured, and a household's mean load in them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ecogrid.errors import InputError
from ecogrid.model.times import day_start
from ecogrid.sources.readings.cleaning import Series
from ecogrid.sources.readings.times import HOUR, Seconds

Floats = NDArray[np.float64]
Span = tuple[int, int]
"""A start and an end, in seconds since 1970."""


@dataclass(frozen=True, slots=True)
class Hours:
    """The local hours `[first, last)` of each day, which may span midnight."""

    first: int = 0
    last: int = 24

    @classmethod
    def parse(cls, given: str | tuple[int, int] | None) -> Self:
        if given is None:
            return cls()
        text = given if isinstance(given, str) else "-".join(map(str, given))
        hour = r"\s*([0-9]{1,2})(?:[:.]00)?\s*"
        found = re.fullmatch(rf"{hour}[-\N{{EN DASH}}]{hour}", text)
        first, last = map(int, found.groups()) if found else (0, 0)
        if first == last or first > 23 or last > 24:
            raise InputError(
                f"{text!r} is not a range of hours. Give two different whole hours from 0 to 24, "
                "such as 17-21 or 22-6."
            )
        return cls(first, last)

    def __str__(self) -> str:
        return f"{self.first}-{self.last}"

    @property
    def chosen(self) -> NDArray[np.bool_]:
        """For each hour of the day."""
        return (np.arange(24) - self.first) % 24 < ((self.last - self.first) % 24 or 24)


@dataclass(frozen=True, slots=True)
class Windows:
    """Stretches of time, each of which belongs to one of `cells` results."""

    start: Seconds
    end: Seconds
    cell: NDArray[np.int64]
    cells: int

    @classmethod
    def during(cls, spans: Sequence[Span], hours: Hours, zone: tzinfo) -> Self:
        """A cell for each span. Neighbouring hours are joined, so that longer readings count."""
        each = cls.by_hour(spans, zone)
        wanted = hours.chosen[each.cell % 24]
        start, end, cell = each.start[wanted], each.end[wanted], each.cell[wanted] // 24
        apart = (start[1:] != end[:-1]) | (cell[1:] != cell[:-1])
        first, last = np.append(True, apart)[: len(start)], np.append(apart, True)[: len(start)]
        return cls(start[first], end[last], cell[first], len(spans))

    @classmethod
    def by_hour(cls, spans: Sequence[Span], zone: tzinfo) -> Self:
        """A cell for each span and local hour of the day."""
        rows = [
            (max(start, at), min(end, at + HOUR), 24 * number + _local(at, zone).hour)
            for number, (start, end) in enumerate(spans)
            if start < end
            for at in range(int(day_start(_local(start, zone).date(), zone).timestamp()), end, HOUR)
            if at + HOUR > start
        ]
        start, end, cell = np.array(rows, np.int64).reshape(-1, 3).T.copy()
        return cls(start, end, cell, 24 * len(spans))

    def since(self, instant: int) -> Self:
        start = np.maximum(self.start, instant)
        return type(self)(start, np.maximum(self.end, start), self.cell, self.cells)

    @property
    def seconds(self) -> Floats:
        return self.sums(self.end - self.start)

    def sums(self, values: NDArray[np.number]) -> Floats:
        return np.bincount(self.cell, values, self.cells).astype(np.float64)


def mean_loads(series: Series, windows: Iterable[Windows]) -> list[tuple[Floats, Floats]]:
    """For each cell the mean kW, or NaN, and the seconds that had readings.

    Only a reading that lies wholly in a window counts: no energy is shared out by guesswork.
    """
    energy, time = np.zeros(len(series) + 1), np.zeros(len(series) + 1, np.int64)
    np.cumsum(series.kwh, out=energy[1:])
    np.cumsum(series.end - series.start, out=time[1:])
    found = []
    for each in windows:
        first = np.searchsorted(series.start, each.start)
        last = np.maximum(first, np.searchsorted(series.end, each.end, "right"))
        kwh, seconds = (each.sums(total[last] - total[first]) for total in (energy, time))
        found.append((kwh * HOUR / np.where(seconds, seconds, np.nan), seconds))
    return found


def mean(values: Floats) -> float | None:
    """Of those that are known."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else None


def _local(seconds: int, zone: tzinfo) -> datetime:
    return datetime.fromtimestamp(seconds, zone)
