"""Whether a file's dates have the day, the month or the year first."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import date
from functools import cached_property

from ecogrid.errors import InputError
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.workbooks import SheetTime

DATE_ORDERS = ("dmy", "mdy", "ymd")
NUMERIC_DATE = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})(?:[./-] ?| )(\d{4}|\d\d?)\.?", re.ASCII)
_WEEKDAY = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun|man|tir|ons|tor|fre|lør|søn)\w*[.,]* (?:den |d\. )?"
)


def tidy(text: str) -> str:
    """In small letters and single spaces, without a weekday."""
    return _WEEKDAY.sub("", " ".join(text.lower().lstrip("'").split()))


def full_year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) + (2000 if len(digits) == 2 else 0)


def in_order(numeric: re.Match[str], order: str) -> date:
    fields = dict(zip(order, numeric.group(1, 3, 4), strict=True))
    return date(full_year(fields["y"]), int(fields["m"]), int(fields["d"]))


class DateOrder:
    """The evidence in all of a file's dates. It is gathered only if some date needs it."""

    def __init__(self, texts: Iterable[str], usual: str | None, *, unbroken: bool) -> None:
        """`usual` is the order of the file's format. An `unbroken` one runs from day to day."""
        self._texts, self._usual, self._unbroken = texts, usual, unbroken
        self._in_sheet: set[date] = set()

    def of(self, numeric: re.Match[str]) -> str:
        text, (first, mark, second, third) = quoted(numeric[0]), numeric.groups()
        if self._half_converted:
            raise InputError(
                f"{text} is text, but all dates up to the 12th are dates of the spreadsheet, which "
                "has probably swapped their day and month. Use the file that it was made from, or "
                "give --date-order if they are right."
            )
        if self._day_by_day:
            return self._day_by_day
        if mark == "-" and len(third) < 4:
            raise InputError(
                f"{text} is ambiguous: the year may come first or last. "
                "Write the year in full, or give --date-order dmy or ymd."
            )
        if len(self._shown) > 1:
            raise InputError(
                f"{text} is ambiguous: some of the file's dates have the day first, "
                "and some the month. Write them all as 2027-01-31."
            )
        if self._shown:
            return next(iter(self._shown))
        # Points and hyphens are how Danes write dates; slashes are also how Americans do.
        if mark != "/" or int(first) == int(second):
            return "dmy"
        if self._usual:
            return self._usual
        raise InputError(
            f"{text} is ambiguous: the day or the month may come first, and no other date "
            "in the file settles it. Write it as 2027-01-31, or give --date-order dmy or mdy."
        )

    @cached_property
    def _dates(self) -> list[re.Match[str]]:
        """Each different date whose order is open."""
        found = {}
        for text in self._texts:
            if isinstance(text, SheetTime):
                self._in_sheet.add(date.fromisoformat(text[:10]))
            elif (numeric := NUMERIC_DATE.match(tidy(text))) and len(numeric[1]) <= 2:
                found[numeric[0]] = numeric
        return list(found.values())

    @cached_property
    def _shown(self) -> set[str]:
        pairs = ((int(numeric[1]), int(numeric[3])) for numeric in self._dates)
        return {"dmy" if a > 12 else "mdy" for a, b in pairs if (a > 12) != (b > 12)}

    @cached_property
    def _half_converted(self) -> bool:
        """A spreadsheet that expects the other order converts what it can, and leaves the rest."""
        left = all(n[2] != "." and max(int(n[1]), int(n[3])) > 12 for n in self._dates)
        swappable = all(day.day <= 12 for day in self._in_sheet)
        return left and swappable and any(day.day != day.month for day in self._in_sheet)

    @cached_property
    def _day_by_day(self) -> str | None:
        fitting = list(self._orders_without_a_break()) if self._unbroken else []
        return fitting[0] if len(fitting) == 1 else None

    def _orders_without_a_break(self) -> Iterator[str]:
        for order in DATE_ORDERS:
            with suppress(ValueError):
                days = {in_order(numeric, order) for numeric in self._dates}
                if len(days) > 1 and (max(days) - min(days)).days < len(days):
                    yield order
