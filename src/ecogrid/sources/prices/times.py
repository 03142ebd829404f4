"""The slot that each row of a price table is about."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta, tzinfo

from ecogrid.errors import InputError
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.columns import (
    ENERGINET_HOURS,
    ENERGINET_QUARTERS,
    ENTSOE_EXPORT,
    OWN,
    PLAIN,
    Layout,
    TimeColumn,
)
from ecogrid.sources.prices.numbered import numbered_slots
from ecogrid.sources.prices.slots import (
    DAY,
    HOUR,
    QUARTER,
    QUARTERS_BEGAN,
    infer_lengths,
    instants,
    settle_end,
    settle_starts,
    slots_ending,
    steady_instants,
    without_drift,
)
from ecogrid.sources.prices.time_cells import date_texts, numbered_rows, shown_times
from ecogrid.sources.series import Interval
from ecogrid.sources.text.content import list_lines, quoted
from ecogrid.sources.text.dates import DateReader, zone_named_in
from ecogrid.sources.text.grids import Row
from ecogrid.sources.text.tables import at_line

_MINUTE = timedelta(minutes=1)


def read_slots(
    rows: Sequence[Row],
    every_row: Sequence[Row],
    layout: Layout,
    options: PriceOptions,
    warnings: list[str],
) -> Sequence[Interval | None]:
    """A slot for each of `rows`, or None where its start is a time that the clocks skip."""
    if (position := layout.quarter) is None:
        return _slots(rows, every_row, layout, options, warnings)
    hours = _slots(rows, every_row, layout, replace(options, resolution=HOUR), warnings)
    slots: list[Interval | None] = []
    for (line, cells), hour in zip(rows, hours, strict=True):
        if (number := cells[position].lstrip("Qq")) not in ("1", "2", "3", "4"):
            raise InputError(f"Line {line}: {quoted(cells[position])} is no quarter from 1 to 4.")
        end = hour and hour[0] + int(number) * QUARTER
        slots.append((end - QUARTER, end) if end else None)
    return slots


def _slots(
    rows: Sequence[Row],
    every_row: Sequence[Row],
    layout: Layout,
    options: PriceOptions,
    warnings: list[str],
) -> Sequence[Interval | None]:
    usual = "dmy" if layout.format == ENTSOE_EXPORT else None
    texts = date_texts(every_row, layout)
    dates = DateReader(texts, options.date_order, usual, unbroken=layout.format != PLAIN)
    layout = _with_zone_of_cells(rows, layout)
    if numbered := numbered_rows(rows, layout, dates):
        zone = layout.start.zone or options.zone()
        name, ending = layout.start.name, layout.ending
        return numbered_slots(numbered, name, zone, options.resolution, ending=ending)
    lines = [line for line, _ in rows]
    shown, ends = shown_times(rows, layout, dates)
    if layout.format != OWN:
        shown, ends = without_drift(shown), ends and without_drift(ends)
    zone = _zone(shown, layout.start, options)
    if layout.ending and not ends:
        return slots_ending(shown, lines, zone, options.resolution)
    starts = settle_starts(shown, lines, zone)
    if ends:
        if layout.end and layout.end.zone:
            zone = layout.end.zone
        elif zone is UTC:
            zone = _zone(ends, layout.start, options)
        return _with_ends(starts, ends, lines, zone, layout, warnings)
    if _are_days(shown, options):
        midnights = (instants(start + DAY, zone) for start in shown)
        return [(a, b[0]) if a and b else None for a, b in zip(starts, midnights, strict=True)]
    return _with_lengths(starts, layout, options)


def _with_ends(
    starts: Sequence[datetime | None],
    shown: Sequence[datetime],
    lines: Sequence[int],
    zone: tzinfo,
    layout: Layout,
    warnings: list[str],
) -> list[Interval | None]:
    slots: list[Interval | None] = []
    mended = []
    for line, start, end, sure in zip(
        lines, starts, shown, steady_instants(shown, zone), strict=True
    ):
        if start is None:
            slots.append(None)
            continue
        if end.minute % 5 == 4 and layout.format == PLAIN and not start.minute % 5:
            end = end.replace(second=0, microsecond=0) + _MINUTE  # As in 13:00 to 13:59.
        elif sure and sure > start and (end.tzinfo or end.hour or sure - start <= HOUR):
            slots.append((start, sure))
            continue
        if misdated := _misdated_end(start, end, zone):
            end = misdated
            mended.append(line)
        try:
            slots.append((start, settle_end(start, end, zone)))
        except InputError as error:
            raise at_line(line, error) from None
    if mended:
        warnings.append(
            f"The end has the wrong date in {list_lines(mended, 'line')}, where the clocks go "
            "forward. It is taken to be on the day of the start."
        )
    return slots


def _misdated_end(start: datetime, end: datetime, zone: tzinfo) -> datetime | None:
    """SMARD dates an end a day early where it falls into the hour that spring skips."""
    wall = start.astimezone(zone).replace(tzinfo=None)
    if end.tzinfo or not timedelta(0) < end + DAY - wall <= 2 * HOUR:
        return None
    before, after = (each.astimezone(zone).utcoffset() for each in (start, start + HOUR))
    return end + DAY if before != after else None


def _with_zone_of_cells(rows: Sequence[Row], layout: Layout) -> Layout:
    """A column that names one zone throughout says what a header would."""
    names = set() if layout.zone is None else {cells[layout.zone] for _, cells in rows}
    if layout.start.zone or names <= {""}:
        return replace(layout, zone=None)
    if len(names) == 1 and (zone := zone_named_in(names.pop())):
        return replace(layout, start=replace(layout.start, zone=zone), zone=None)
    return layout


def _are_days(starts: Sequence[datetime], options: PriceOptions) -> bool:
    """Whether each price is for a day of the calendar, which may have 23 or 25 hours."""
    if options.resolution not in (None, DAY) or any(s.tzinfo or s.time() != time() for s in starts):
        return False
    days = set(starts)
    return bool(options.resolution) or any({day + DAY, day - DAY} <= days for day in days)


def _zone(times: Sequence[datetime], column: TimeColumn, options: PriceOptions) -> tzinfo:
    if column.zone:
        return column.zone
    return options.zone() if any(each.tzinfo is None for each in times) else UTC


def _with_lengths(
    starts: Sequence[datetime | None], layout: Layout, options: PriceOptions
) -> list[Interval | None]:
    known = list(filter(None, starts))
    if options.resolution:
        before = since = options.resolution
    elif layout.format in (ENERGINET_HOURS, ENERGINET_QUARTERS):
        # People join the two datasets under either header.
        before = QUARTER if any(s.minute and s < QUARTERS_BEGAN for s in known) else HOUR
        quarters = any(s.minute and s >= QUARTERS_BEGAN for s in known)
        since = QUARTER if quarters or layout.format == ENERGINET_QUARTERS else HOUR
    else:
        lengths = iter(infer_lengths(known))
        return [(start, start + next(lengths)) if start else None for start in starts]
    return [(s, s + (before if s < QUARTERS_BEGAN else since)) if s else None for s in starts]
