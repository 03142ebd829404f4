"""What a row of a household file asks for: a stream, a start and an end."""

import re
from collections.abc import Collection, Sequence
from datetime import datetime, time, timedelta, tzinfo
from difflib import get_close_matches
from typing import NamedTuple

from ecogrid.errors import InputError
from ecogrid.model.times import day_start, localize, parse_time
from ecogrid.sources.households.columns import column, includes_last_day, time_columns
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import DateReader, zone_named_in

_SUGGESTIONS = 1_000
_DRIFTED = 900_000
"""Microseconds. A spreadsheet's midnight may be saved as 23:59:59.995."""
_NO_TIME = ("", "-", "\N{EN DASH}", "null", "none", "n/a", "na", "nan", "nat")
_NO_END = re.compile(r"indtil videre|until further notice|9999-12-31.*|(31.12|12.31).9999.*")


def term_columns(header: Sequence[str]) -> list[int | None]:
    """Where the stream, the start, its time of day, the end and its time of day stand."""
    return [column(header, "stream"), *time_columns(header, "from"), *time_columns(header, "to")]


class Reading(NamedTuple):
    stream: str | None
    start: datetime | None
    end: datetime | None
    from_today: bool
    """Whether the start was today's date, and so is now."""
    faults: list[str]


class Terms:
    """Reads a row's cells in `term_columns`, and says everything that is wrong with them."""

    def __init__(
        self,
        header: Sequence[str],
        default_stream: str | None,
        streams: Collection[str] | None,
        dates: DateReader,
        zone: tzinfo,
        now: datetime,
        backdate: bool,
    ) -> None:
        names = ["" if position is None else header[position] for position in term_columns(header)]
        self._start_zone = zone_named_in(" ".join(names[1:3])) or zone
        self._end_zone = zone_named_in(" ".join(names[3:])) or zone
        self._includes_last_day = includes_last_day(names[3])
        self._default_stream = default_stream
        self._streams = None if streams is None else set(streams)
        self._dates = dates
        self._now = now
        self._suggestions: dict[str, str] = {}
        today = day_start(now.astimezone(self._start_zone).date(), self._start_zone)
        self._today = None if backdate or today == now else today

    def read(self, cells: tuple[str, ...]) -> Reading:
        faults = []
        stream = start = end = None
        since, until = _with_clock(*cells[1:3]), _with_clock(*cells[3:])
        try:
            stream = self.stream(str(cells[0]) or self._default_stream)
        except InputError as error:
            faults.append(str(error))
        try:
            start = self._time(since, self._start_zone)
        except InputError as error:
            faults.append(str(error))
        try:
            if not _NO_END.fullmatch(until.lower()):
                whole_day = self._includes_last_day and not cells[4]
                end = self._time(until, self._end_zone, whole_day=whole_day)
        except InputError as error:
            faults.append(str(error))
        from_today = start is not None and start == self._today
        if from_today:
            start = self._now
        if start and end and end <= start:
            faults.append(
                f"The end {quoted(until)} is not after the start {quoted(since)}. "
                "A date alone means the midnight that begins it."
            )
        return Reading(stream, start, end, from_today, list(dict.fromkeys(faults)))

    def stream(self, name: str | None) -> str:
        if name is None:
            raise InputError("There is no stream. Fill it in, or name one with --to.")
        if self._streams is None or name in self._streams:
            return name
        alike = [stream for stream in self._streams if stream.casefold() == name.casefold()]
        if len(alike) == 1:
            return alike[0]
        if name not in self._suggestions and len(self._suggestions) < _SUGGESTIONS:
            close = get_close_matches(name, self._streams, 1)
            self._suggestions[name] = f"Did you mean {close[0]!r}?" if close else ""
        advice = self._suggestions.get(name) or "See `ecogrid stream list`."
        raise InputError(f"There is no stream {quoted(name)}. {advice}")

    def _time(self, text: str, zone: tzinfo, *, whole_day: bool = False) -> datetime | None:
        if text.lower() in _NO_TIME:
            return None
        if text.lower() in ("now", "nu"):
            return self._now
        if text.startswith("+"):
            return parse_time(text, zone, self._now)
        shown = self._dates.read(text)
        if shown.microsecond >= _DRIFTED:
            shown = shown.replace(microsecond=0) + timedelta(seconds=1)
        if whole_day and shown.tzinfo is None and shown.time() == time():
            shown += timedelta(days=1)
        return shown if shown.tzinfo else localize(shown, zone)


def _with_clock(day: str, clock: str) -> str:
    if clock.lower() in _NO_TIME:
        return day
    return f"{day.removesuffix('T00:00:00')} {clock}{':00' * clock.isdecimal()}".strip()
