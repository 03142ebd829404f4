"""The times that the cells of a price table show, before any zone is applied."""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime, time

from ecogrid.errors import InputError
from ecogrid.sources.prices.columns import Layout
from ecogrid.sources.prices.numbered import NUMBER, Numbered
from ecogrid.sources.prices.slots import DAY, HOUR
from ecogrid.sources.text.bulk import Memo
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import DateReader
from ecogrid.sources.text.grids import Row
from ecogrid.sources.text.numbers import is_blank
from ecogrid.sources.text.tables import at_line
from ecogrid.sources.text.workbooks import SheetTime

_DASH = "[-\N{EN DASH}\N{EM DASH}]"
_RANGE = re.compile(rf"\s{_DASH}\s")
_CLOCK = r"\d\d?(?:[:.]\d\d){1,2}(?:[.,]\d+)?(?:\s?[AaPp][Mm])?"
_KL = r"(?:[Kk][Ll]\.?\s*)"
_HOURS = rf"{_KL}?({_CLOCK}|\d\d?)\s*{_DASH}\s*({_CLOCK}|\d\d?)(?: Uhr)?"
_CLOCK_RANGE = re.compile(_HOURS)
_DATE_AND_RANGE = re.compile(rf"(\S.{{5,30}}?)(?<![-\s,])[,\s]+{_HOURS}")
_ONLY_CLOCK = re.compile(rf"{_KL}?({_CLOCK})(?: Uhr)?")
_END_OF_DAY = (" 24:00", " 24.00", " 24:00:00", "T24:00", "T24:00:00")
_MIDNIGHT = re.compile(r"[T ]0?0[:.]00(?:[:.]00)?$| 12:00(?::00)? ?AM$")
_SAMPLE = 50


def date_texts(rows: Sequence[Row], layout: Layout) -> Iterator[str]:
    end = layout.end.position if layout.end else None
    for position in (layout.start.position, end, layout.date):
        if position is not None:
            for _, cells in rows:
                cell = cells[position]
                if isinstance(cell, SheetTime):
                    yield cell
                else:
                    yield from cell.split(" - ") if " - " in cell else _RANGE.split(cell)


def numbered_rows(rows: Sequence[Row], layout: Layout, dates: DateReader) -> list[Numbered]:
    """The rows, if their times are numbers beside a date."""
    position, date = layout.start.position, layout.date
    if date is None or not rows or not NUMBER.fullmatch(rows[0][1][position]):
        return []
    texts = {cells[position] for _, cells in rows}
    numbers = {text: int(found[1]) for text in texts if (found := NUMBER.fullmatch(text))}
    if layout.end or any(map(_ONLY_CLOCK.fullmatch, texts)):
        return []
    days = Memo[str, datetime](lambda text: _day(text, dates))
    price, numbered = layout.prices[0].position, []
    for line, cells in rows:
        try:
            if cells[position] not in numbers:
                raise InputError(f"{quoted(cells[position])} is not an hour's number. Correct it.")
            number, priced = numbers[cells[position]], not is_blank(cells[price])
            numbered.append(Numbered(line, days[cells[date]], number, priced))
        except InputError as error:
            raise at_line(line, error) from None
    return numbered


def _day(text: str, dates: DateReader) -> datetime:
    day = dates.read(text)
    if day.tzinfo or day.time() != time():
        raise InputError(f"{quoted(text)} is more than a date. Write it like 2027-01-31.")
    return day


def shown_times(
    rows: Sequence[Row], layout: Layout, dates: DateReader
) -> tuple[list[datetime], list[datetime]]:
    """Each row's time, and its end if the table has ends."""
    firsts = [cells[layout.start.position] for _, cells in rows]
    ranges = _have_ranges(firsts[:_SAMPLE])
    if not ranges and layout.zone is None and (alike := _alike(firsts, rows, layout, dates)):
        return alike
    starts, ends, endless = [], [], []
    for line, cells in rows:
        try:
            start, end = _row_times(cells, layout, dates, ranges)
        except InputError as error:
            raise at_line(line, error) from None
        starts.append(start)
        if end:
            ends.append(end)
        else:
            endless.append(line)
    if ends and endless:
        raise InputError(f"Line {endless[0]}: The row has no end time, though others have. Add it.")
    return starts, ends


def _alike(
    firsts: list[str], rows: Sequence[Row], layout: Layout, dates: DateReader
) -> tuple[list[datetime], list[datetime]] | None:
    """The times of a table whose rows all have one simple form, a column at a time."""
    lasts: list[str] = []
    if layout.end:
        lasts = [cells[layout.end.position] for _, cells in rows]
    elif firsts and " - " in firsts[0]:
        parts = [text.partition(" - ") for text in firsts]
        firsts, lasts = [part[0] for part in parts], [part[2] for part in parts]
    elif firsts and layout.date is not None and _ONLY_CLOCK.fullmatch(firsts[0]):
        firsts = [f"{row[1][layout.date]} {text}" for row, text in zip(rows, firsts, strict=True)]
    if not (lasts or layout.ending) and any(text.endswith(_END_OF_DAY) for text in firsts):
        return None
    starts = dates.read_alike(firsts)
    ends = dates.read_alike(lasts) if starts and lasts else []
    return None if starts is None or ends is None else (starts, ends)


def _have_ranges(texts: Sequence[str]) -> bool:
    """Whether the cells are like `2027-01-13 00:00-01:00`, where the end may pass for an offset."""
    found = [_DATE_AND_RANGE.fullmatch(text) for text in texts]
    lengths = [(_minutes(each[3]) - _minutes(each[2])) % 1440 for each in found if each]
    # An offset stays while the clock moves on, so few of its "lengths" are an hour or less.
    return bool(lengths) and 2 * sum(0 < length <= 60 for length in lengths) > len(found)


def _minutes(clock: str) -> int:
    hour, minute, *_ = map(int, [*re.findall(r"\d+", clock), "0"])
    return hour * 60 + minute


def _row_times(
    cells: Sequence[str], layout: Layout, dates: DateReader, ranges: bool
) -> tuple[datetime, datetime | None]:
    first, last = cells[layout.start.position], cells[layout.end.position] if layout.end else ""
    day = None if layout.date is None else _MIDNIGHT.sub("", cells[layout.date])
    if ranges and (dated := _DATE_AND_RANGE.fullmatch(first)):
        day, first, last = dated.groups()
    elif day is not None and (hours := _CLOCK_RANGE.fullmatch(first)):
        first, last = hours.groups()
    elif not last and len(parts := _RANGE.split(first)) == 2 and not _is_date_and_clock(*parts):
        first, last = parts
    if day is not None:
        first, last = (f"{t}:00" if t.isdecimal() and len(t) <= 2 else t for t in (first, last))
        if clock := _ONLY_CLOCK.fullmatch(first):
            first = f"{day} {clock[1]}"
    if not (last or layout.ending) and first.endswith(_END_OF_DAY):
        raise InputError(
            f"{quoted(first)} ends a day, so the times may be when the prices end. "
            f"If they are, give --end-column {layout.start.name!r}."
        )
    if layout.zone is not None and cells[layout.zone]:
        first, last = (text and f"{text} {cells[layout.zone]}" for text in (first, last))
    start = dates.read(first)
    if not last:
        return start, None
    if start.tzinfo is not None or not (clock := _ONLY_CLOCK.fullmatch(last)):
        return start, dates.read(last)
    end = dates.read(f"{start.date()} {clock[1]}")
    # An end up to an hour before the start is the clocks going back, not the next day.
    return start, end + DAY if start - end > HOUR else end


def _is_date_and_clock(first: str, last: str) -> bool:
    """In `13.01.2027 - 00:00` the dash makes no range."""
    return " " not in first and ":" not in first and bool(_ONLY_CLOCK.fullmatch(last))
