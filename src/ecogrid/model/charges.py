"""Danish grid tariffs and taxes, as Energinet's DatahubPricelist has them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal

from ecogrid.errors import InputError
from ecogrid.model.prices import Price
from ecogrid.model.times import find_zone, slot_starts

CURRENCY = "DKK"
ZONE = find_zone("Europe/Copenhagen")
"""A charge's hours and days are Danish, whatever the market's zone."""
_HOUR = timedelta(hours=1)


@dataclass(frozen=True, slots=True)
class ChargeRow:
    """What a charge costs during `[start, end)`, in DKK per MWh without VAT."""

    start: datetime
    end: datetime | None
    hours: tuple[Decimal | None, ...]
    """For each of the 24 local hours. None is no price."""

    def covers(self, instant: datetime) -> bool:
        return self.start <= instant and (self.end is None or instant < self.end)


def parse_charge(text: str) -> str:
    """The name of a charge, `GLN:CODE`. A code may hold spaces, and its letter case counts."""
    gln, _, code = (part.strip() for part in text.partition(":"))
    if not (re.fullmatch("[0-9]{13}", gln) and code and code.isprintable()):
        raise InputError(
            f"{text!r} is not a charge. Write its owner's GLN of 13 digits and its code, like "
            "5790000432752:40000. `ecogrid charges FILE` lists them."
        )
    return f"{gln}:{code}"


def charge_at(rows: Sequence[ChargeRow], instant: datetime) -> Decimal | None:
    """Of rows that overlap, the one that starts last wins. Two such that disagree give no price."""
    valid = [row for row in rows if row.covers(instant)]
    latest, hour = max((row.start for row in valid), default=None), instant.astimezone(ZONE).hour
    values = {row.hours[hour] for row in valid if row.start == latest}
    return values.pop() if len(values) == 1 else None


def charge_series(rows: Sequence[ChargeRow], start: datetime, end: datetime) -> list[Price]:
    """A price for each hour of `[start, end)` that has one."""
    rows = [row for row in rows if row.start < end and (row.end is None or row.end > start)]
    return [
        Price(hour, hour + _HOUR, value, CURRENCY)
        for hour in (slot_starts(start, end, _HOUR) if rows else ())
        if (value := charge_at(rows, hour)) is not None
    ]
