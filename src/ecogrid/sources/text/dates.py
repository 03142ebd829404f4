"""Dates and times as people and spreadsheets write them."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import repeat

from ecogrid.errors import InputError
from ecogrid.model.times import EPOCH, find_zone
from ecogrid.sources.text.bulk import Memo
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.date_orders import (
    DATE_ORDERS,
    NUMERIC_DATE,
    DateOrder,
    full_year,
    in_order,
    tidy,
)
from ecogrid.sources.text.tables import words

_YEARS = range(1900, 9999)
_ZONES = {
    "utc": "UTC",
    "gmt": "UTC",
    "dk": "Europe/Copenhagen",
    "dansk": "Europe/Copenhagen",
    "danish": "Europe/Copenhagen",
    "cet": "Europe/Brussels",
    "cest": "Europe/Brussels",
    "mez": "Europe/Brussels",
    "mesz": "Europe/Brussels",
    "eet": "Europe/Helsinki",
    "eest": "Europe/Helsinki",
    "wet": "Europe/Lisbon",
    "west": "Europe/Lisbon",
}
_OFFSET_HOURS = {"wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_MONTH_NAMES = (
    "january februar february marts march april maj may juni june juli july august september "
    "oktober october november december"
)
_MONTHS = {"maj": 5, "okt": 10} | {
    name: number
    for number, name in enumerate(re.findall("...", "janfebmaraprmayjunjulaugsepoctnovdec"), 1)
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ](?!24)\d\d:\d\d(?::\d\d)?(?:Z|[+-]\d\d:\d\d)?", re.ASCII)
_DAY_MONTH = re.compile(r"(\d\d?)(?:st|nd|rd|th)?[-./ ]*([a-z]{3,9})[-./, ]*(\d{4}|\d\d)", re.ASCII)
_MONTH_DAY = re.compile(r"([a-z]{3,9})\.? (\d\d?)(?:st|nd|rd|th)?,? (\d{4})", re.ASCII)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t ]?(\d\d)(\d\d)(\d\d)?)?(z)?", re.ASCII)
_UNIX = re.compile(r"(1[0-9]{9})((?:[0-9]{3}){0,3})(?:[.,]0*)?")
"""Seconds since 1970, or their thousandths, millionths or billionths."""
_DIGITS_AS_ZERO = str.maketrans("123456789", "0" * 9)
_NUMERIC_DAY = re.compile(r"\d+[-./]\d+[-./]\d+", re.ASCII)
_BARE_CLOCK = re.compile(r"\d\d?(?:[:.]\d\d){1,2}(?: ?[AP]M)?", re.ASCII)
_SOME_DAY = datetime.fromisoformat("2000-01-01")
_DATE_AND_TIME = re.compile(
    r"(?P<date>.{6,30}?)(?:(?:t|,? (?:- |kl\.? ?|at )?)"
    r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?\(?(?:(?P<name>[cew]es?t)|(?P<utc>z|utc|gmt)?"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?)\)?)?)?",
    re.ASCII,
)


def zone_named_in(name: str) -> tzinfo | None:
    """The zone that a column's name gives, as in `TimeDK`, `MTU (CET/CEST)` or `From (UTC+1)`."""
    if offset := re.search(r"(?i)(?:utc|gmt) ?([+-])([01]?\d)(?::?([0-5]\d))?", name):
        return _fixed_zone(*offset.groups())
    if region := re.search(r"\b(?:Europe|America|Asia|Africa|Atlantic|Australia)/[\w/]+", name):
        return find_zone(region[0])
    # In capitals or small letters throughout, TimeUTC is a single word.
    found = (re.sub("^(time|hour)", "", word) for word in words(name))
    return next((find_zone(_ZONES[word]) for word in found if word in _ZONES), None)


def looks_like_date(text: str) -> bool:
    """Whether a cell begins with a date, or is a Unix time. It may still be no valid one."""
    text = tidy(text[:60])
    return bool(
        re.match(r"\d{1,4}([-./]) ?\d\d?\1 ?\d{2}|\d{4}([-./])\d\d?\2\d", text)
        or _UNIX.fullmatch(text)
        or _COMPACT.fullmatch(text)
        or ((named := _DAY_MONTH.match(text)) and named[2][:3] in _MONTHS)
        or ((named := _MONTH_DAY.match(text)) and named[1][:3] in _MONTHS)
    )


def read_iso(text: str) -> datetime:
    """A time in a format that prescribes ISO 8601. It is naive if the text has no offset."""
    try:
        parsed = datetime.fromisoformat(text.upper())
        if parsed.year in _YEARS:
            return parsed if parsed.tzinfo is None else parsed.astimezone(UTC)
    except ValueError:
        pass
    raise _not_a_time(text)


def read_utc(text: str) -> datetime:
    """A time in a format that prescribes UTC."""
    return read_iso(text).replace(tzinfo=UTC)


class DateReader:
    """Reads one file's times. `03/04/2027` is read as its other dates show, and never guessed."""

    def __init__(
        self,
        texts: Iterable[str],
        order: str | None,
        usual: str | None = None,
        *,
        unbroken: bool = False,
    ) -> None:
        """`order` is what the operator said. The rest is what `DateOrder` goes by otherwise."""
        if order is not None and order not in DATE_ORDERS:
            raise InputError(f"{order!r} is not an order of dates. Use dmy, mdy or ymd.")
        self._order = order
        self._evidence = DateOrder(texts, usual, unbroken=unbroken)
        self._date = lru_cache(maxsize=4096)(self._read_date)
        self._midnights = Memo(self._midnight)
        self._clocks = Memo(self._since_midnight)

    def read_alike(self, texts: Sequence[str]) -> list[datetime] | None:
        """A column's times, if it keeps to one of the usual forms. Any other is left to `read`."""
        forms = set("\n".join(texts).translate(_DIGITS_AS_ZERO).split("\n"))
        try:
            if all(map(_ISO.fullmatch, forms)) and len(set(map(len, forms))) == 1:
                times = list(map(datetime.fromisoformat, texts))
                if min(texts) < str(_YEARS[0]) or max(texts) >= str(_YEARS.stop):
                    return None
                if all(form[-1] == "Z" for form in forms) or not any(t.tzinfo for t in times):
                    return times
                return [each.astimezone(UTC) if each.tzinfo else each for each in times]
            days, clocks = self._midnights, self._clocks
            parts = map(str.partition, texts, repeat(" "))
            return [days[day] + clocks[clock] for day, _, clock in parts]
        except (ValueError, InputError):
            return None

    def _midnight(self, text: str) -> datetime:
        if not _NUMERIC_DAY.fullmatch(text):
            raise ValueError(text)
        return self.read(text)

    def _since_midnight(self, text: str) -> timedelta:
        if text and not _BARE_CLOCK.fullmatch(text):
            raise ValueError(text)
        return self.read(f"{_SOME_DAY.date()} {text}") - _SOME_DAY

    def read(self, text: str) -> datetime:
        """The time in UTC, or naive if the text names no zone."""
        if _ISO.fullmatch(text):
            return read_iso(text)
        if unix := _UNIX.fullmatch(text.lstrip("'")):
            return EPOCH + timedelta(0, int(unix[1]), int(unix[2][:6].ljust(6, "0")))
        try:
            parsed = self._read_spelled(tidy(text))
        except InputError:
            raise
        except (ValueError, OverflowError):
            raise _not_a_time(text) from None
        if parsed.year not in _YEARS:
            raise _not_a_time(text)
        return parsed if parsed.tzinfo is None else parsed.astimezone(UTC)

    def _read_spelled(self, text: str) -> datetime:
        if compact := _COMPACT.fullmatch(text):
            year, month, day, hour, minute, second = (int(n or 0) for n in compact.groups()[:6])
            zone = UTC if compact[7] else None
            return datetime(year, month, day, hour, minute, second, tzinfo=zone)
        if re.fullmatch(r"[3-6][0-9]{4}([.,][0-9]+)?", text):
            raise InputError(
                f"{quoted(text)} looks like a spreadsheet's day number. "
                "Format the column as dates and save the file again."
            )
        if not (parts := _DATE_AND_TIME.fullmatch(text)):
            raise ValueError(text)
        wall = datetime.combine(self._date(parts["date"]), time()) + _time_of_day(parts)
        return wall.replace(tzinfo=_zone(parts, wall))

    def _read_date(self, text: str) -> date:
        if named := _DAY_MONTH.fullmatch(text):
            return date(full_year(named[3]), _month(named[2]), int(named[1]))
        if named := _MONTH_DAY.fullmatch(text):
            return date(int(named[3]), _month(named[1]), int(named[2]))
        if not (numeric := NUMERIC_DATE.fullmatch(text)):
            raise ValueError(text)
        order = "ymd" if len(numeric[1]) == 4 else self._order or self._evidence.of(numeric)
        return in_order(numeric, order)


def _month(name: str) -> int:
    if f" {name}" not in f" {_MONTH_NAMES}":
        raise ValueError(name)
    return _MONTHS[name[:3]]


def _time_of_day(parts: re.Match[str]) -> timedelta:
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    micros = int((parts["fraction"] or "")[:6].ljust(6, "0"))
    since_midnight = timedelta(hours=hour, minutes=minute, seconds=second, microseconds=micros)
    if minute > 59 or second > 59 or since_midnight > timedelta(days=1):
        raise ValueError(since_midnight)
    return since_midnight


def _zone(parts: re.Match[str], wall: datetime) -> tzinfo | None:
    if parts["sign"]:
        return _fixed_zone(*parts.group("sign", "hours", "minutes"))
    if not (name := parts["name"]):
        return UTC if parts["utc"] else None
    # People write CET all year round, and then it may or may not mean summer time.
    offset, zone = timedelta(hours=_OFFSET_HOURS[name]), find_zone(_ZONES[name])
    if all(wall.replace(tzinfo=zone, fold=fold).utcoffset() != offset for fold in (0, 1)):
        raise InputError(
            f"{quoted(parts.string)} is ambiguous: {name.upper()} is not in force on that date. "
            "Give an offset, such as +02:00."
        )
    return timezone(offset)


def _fixed_zone(sign: str, hours: str, minutes: str | None) -> tzinfo:
    offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
    return timezone(-offset if sign == "-" else offset)


def _not_a_time(text: str) -> InputError:
    return InputError(
        f"{quoted(text)} is not a date or time. Write it like 2027-01-31 18:00 or 31.01.2027 18:00."
    )
