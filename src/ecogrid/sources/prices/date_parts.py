"""Tables that give the year, the month and the day a column each."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

from ecogrid.sources.text.dates import looks_like_date
from ecogrid.sources.text.grids import Row
from ecogrid.sources.text.tables import Table

_PARTS = (
    re.compile(r"(?i)(delivery[ _]?)?(year|yyyy|år|aar|jahr)"),
    re.compile(r"(?i)(delivery[ _]?)?(month|måned|maaned|monat)"),
    re.compile(r"(?i)(delivery[ _]?)?(day|dag|tag)"),
    re.compile(r"(?i)hour|time|stunde"),
    re.compile(r"(?i)minutes?|minut"),
)
_WHOLE = re.compile(r"([0-9]{1,4})(?:[.,]0*)?")


def with_whole_dates(table: Table) -> Table:
    """The day's cells get the whole date, and the hour's get the minute, if that has a column."""
    year, month, day, hour, minute = (
        next((p for p, name in enumerate(table.header) if part.fullmatch(name)), None)
        for part in _PARTS
    )
    if year is None or month is None or day is None:
        return table
    head = list(islice(table.rows, 1))
    rows = chain(head, table.rows)
    if any(looks_like_date(cell) for _, cells in head for cell in cells):
        return replace(table, rows=rows)

    def joined() -> Iterator[Row]:
        for line, cells in rows:
            if date := _numbers(cells, year, month, day):
                cells[day] = "{:0>4}-{:0>2}-{:0>2}".format(*date)
                if (
                    hour is not None
                    and minute is not None
                    and (clock := _numbers(cells, hour, minute))
                ):
                    cells[hour] = "{:0>2}:{:0>2}".format(*clock)
            yield line, cells

    return replace(table, rows=joined())


def _numbers(cells: list[str], *positions: int) -> list[str]:
    """Nothing, unless all these cells hold whole numbers."""
    found = [m[1] for p in positions if p < len(cells) and (m := _WHOLE.fullmatch(cells[p]))]
    return found if len(found) == len(positions) else []
