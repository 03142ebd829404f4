"""The slot that each row of a price table is about."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta, tzinfo

from ecogrid.errors import InputError
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.columns import (
    ENERGINET_HOURS,
    ENERGINET_QUARTERS,
    ENTSOE_EXPORT,
    PLAIN,
    Layout,
    TimeColumn,
)
from ecogrid.sources.prices.slots import (
    HOUR,
    QUARTER,
    QUARTERS_BEGAN,
    infer_lengths,
    instants,
    settle_end,
    settle_starts,
)
from ecogrid.sources.progress import Progress, counted
from ecogrid.sources.series import Interval
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import DateReader, zone_named_in
from ecogrid.sources.text.tables import at_line
from ecogrid.sources.text.workbooks import Row, SheetTime

_DASH = "[-\N{EN DASH}]"
_RANGE = re.compile(rf"\s{_DASH}\s")
_CLOCK = r"\d\d?(?:[:.]\d\d){1,2}(?:\s?[AaPp][Mm])?"
_CLOCK_RANGE = re.compile(rf"({_CLOCK}|\d\d?)\s*{_DASH}\s*({_CLOCK}|\d\d?)")
_ONLY_CLOCK = re.compile(_CLOCK)
_END_OF_DAY = (" 24:00", " 24.00", " 24:00:00", "T24:00", "T24:00:00")
_MINUTE, _DAY = timedelta(minutes=1), timedelta(days=1)


def read_slots(
    rows: Sequence[Row],
    every_row: Sequence[Row],
    layout: Layout,
    options: PriceOptions,
    progress: Progress | None,
) -> list[Interval | None]:
    """A slot for each of `rows`, or None where its start is a time that the clocks skip."""
    usual = "dmy" if layout.format == ENTSOE_EXPORT else None
    texts, plain = _date_texts(every_row, layout), layout.format == PLAIN
    dates = DateReader(texts, options.date_order, usual, unbroken=not plain)
    layout, first_hour = _with_zone_of_cells(rows, layout), _first_hour(rows, layout)
    shown = []
    for line, cells in counted(rows, len(rows), progress):
        try:
            shown.append(_shown_times(cells, layout, dates, first_hour))
        except InputError as error:
            raise at_line(line, error) from None
    lines = [line for line, _ in rows]
    shown_starts = [start for start, _ in shown]
    zone = _zone(shown_starts, layout.start, options)
    starts = settle_starts(shown_starts, lines, zone)
    if all(end is None for _, end in shown):
        if _are_days(shown_starts, options):
            ends = (instants(start + _DAY, zone) for start in shown_starts)
            return [(a, b[0]) if a and b else None for a, b in zip(starts, ends, strict=True)]
        lengths = _lengths([start for start in starts if start], layout, options)
        return [(start, start + lengths[start]) if start else None for start in starts]
    if layout.end and layout.end.zone:
        zone = layout.end.zone
    elif zone is UTC:
        zone = _zone([end for _, end in shown if end], layout.start, options)
    slots: list[Interval | None] = []
    for line, start, (_, end) in zip(lines, starts, shown, strict=True):
        try:
            if end is None:
                raise InputError("The row has no end time, though others have. Add it.")
            if plain and end.minute % 5 == 4 and start and not start.minute % 5:
                end = end.replace(second=0, microsecond=0) + _MINUTE  # As in 13:00 to 13:59.
            slots.append((start, settle_end(start, end, zone)) if start else None)
        except InputError as error:
            raise at_line(line, error) from None
    return slots


def _date_texts(rows: Sequence[Row], layout: Layout) -> Iterator[str]:
    end = layout.end.position if layout.end else None
    for position in (layout.start.position, end, layout.date):
        if position is not None:
            for _, cells in rows:
                cell = cells[position]
                yield from [cell] if isinstance(cell, SheetTime) else _RANGE.split(cell)


def _with_zone_of_cells(rows: Sequence[Row], layout: Layout) -> Layout:
    """A column that names one zone throughout says what a header would."""
    names = set() if layout.zone is None else {cells[layout.zone] for _, cells in rows}
    if layout.start.zone or names <= {""}:
        return replace(layout, zone=None)
    if len(names) == 1 and (zone := zone_named_in(names.pop())):
        return replace(layout, start=TimeColumn(layout.start.position, zone), zone=None)
    return layout


def _first_hour(rows: Sequence[Row], layout: Layout) -> int | None:
    """What a day's first hour is called, where hours are bare numbers and they show it."""
    if layout.date is None:
        return None
    hours = {cells[layout.start.position].zfill(2) for _, cells in rows}
    return None if ("00" in hours) == ("24" in hours) else int("24" in hours)


def _are_days(starts: Sequence[datetime], options: PriceOptions) -> bool:
    """Whether each price is for a day of the calendar, which may have 23 or 25 hours."""
    if options.resolution not in (None, _DAY) or any(
        s.tzinfo or s.time() != time() for s in starts
    ):
        return False
    days = set(starts)
    return bool(options.resolution) or any({day + _DAY, day - _DAY} <= days for day in days)


def _shown_times(
    cells: Sequence[str], layout: Layout, dates: DateReader, first_hour: int | None
) -> tuple[datetime, datetime | None]:
    first, last = cells[layout.start.position], cells[layout.end.position] if layout.end else ""
    if layout.date is not None and (hours := _CLOCK_RANGE.fullmatch(first)):
        first, last = (f"{part}:00" if part.isdigit() else part for part in hours.groups())
    elif not last and len(parts := _RANGE.split(first)) == 2 and not _is_date_and_clock(*parts):
        first, last = parts
    if layout.date is not None and first.isdecimal() and len(first) <= 2:
        if first_hour is None:
            raise InputError(
                f"The hour {first!r} is ambiguous: hours may be counted from 0 or from 1. "
                "Write times of day, such as 13:00."
            )
        first = f"{int(first) - first_hour}:00"
    if layout.date is not None and _ONLY_CLOCK.fullmatch(first):
        first = f"{cells[layout.date].removesuffix('T00:00:00')} {first}"
    if not last and first.endswith(_END_OF_DAY):
        raise InputError(
            f"{quoted(first)} ends a day, so the times may be when the prices end. "
            "Give the times at which they start."
        )
    if layout.zone is not None and cells[layout.zone]:
        first, last = (text and f"{text} {cells[layout.zone]}" for text in (first, last))
    start = dates.read(first)
    if not last:
        return start, None
    if start.tzinfo is not None or not _ONLY_CLOCK.fullmatch(last):
        return start, dates.read(last)
    end = dates.read(f"{start.date()} {last}")
    # An end up to an hour before the start is the clocks going back, not the next day.
    return start, end + timedelta(days=1) if end < start - HOUR else end


def _is_date_and_clock(first: str, last: str) -> bool:
    """In `13.01.2027 - 00:00` the dash makes no range."""
    return " " not in first and ":" not in first and bool(_ONLY_CLOCK.fullmatch(last))


def _zone(times: Sequence[datetime], column: TimeColumn, options: PriceOptions) -> tzinfo:
    if column.zone:
        return column.zone
    return options.zone() if any(each.tzinfo is None for each in times) else UTC


def _lengths(
    starts: Sequence[datetime], layout: Layout, options: PriceOptions
) -> dict[datetime, timedelta]:
    if options.resolution:
        return dict.fromkeys(starts, options.resolution)
    if layout.format not in (ENERGINET_HOURS, ENERGINET_QUARTERS):
        return infer_lengths(starts)
    # People join the two datasets under either header.
    before = [start for start in starts if start < QUARTERS_BEGAN]
    since = [start for start in starts if start >= QUARTERS_BEGAN]
    quarters_since = layout.format == ENERGINET_QUARTERS or any(start.minute for start in since)
    return dict.fromkeys(
        before, QUARTER if any(start.minute for start in before) else HOUR
    ) | dict.fromkeys(since, QUARTER if quarters_since else HOUR)
