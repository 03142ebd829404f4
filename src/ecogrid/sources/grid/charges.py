"""Reads Energinet's DatahubPricelist."""

import difflib
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from pathlib import Path

from ecogrid.errors import InputError
from ecogrid.model.charges import CURRENCY, ZONE, ChargeRow
from ecogrid.model.prices import convert_unit
from ecogrid.model.times import localize
from ecogrid.sources.grid.records import Record, Records, located, read_file
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import DateReader
from ecogrid.sources.text.numbers import PriceReader

DATASET = "DatahubPricelist"
TARIFF = "D03"
_OTHER_TYPES = {"D01": "subscription", "D02": "fee"}
_HOURS = tuple(f"Price{number}" for number in range(1, 25))
COLUMNS = (
    *("GLN_Number", "ChargeTypeCode", "ValidFrom", "ValidTo", "ChargeType"),
    *("ChargeOwner", "Note", "ResolutionDuration", *_HOURS),
)


@dataclass(frozen=True, slots=True)
class Charge:
    """A tariff, which is a price for energy."""

    name: str
    """`GLN:CODE`."""
    owner: str
    note: str
    rows: tuple[ChargeRow, ...]


def read_charge_file(path: Path) -> tuple[list[Charge], list[str]]:
    """The file's tariffs, and the names of its subscriptions and fees."""
    records = read_file(Path(path), DATASET, COLUMNS)
    return read_charges(records), sorted(_others(records))


def read_named_charges(path: Path, names: Collection[str]) -> dict[str, list[ChargeRow]]:
    """The rows of each of `names`. The file's other rows are not judged."""
    records = read_file(Path(path), DATASET, COLUMNS)
    found = {charge.name: [*charge.rows] for charge in read_charges(records, names)}
    for name in names:
        if name in found:
            continue
        if kind := _others(records).get(name):
            raise InputError(
                f"The charge {name} is a {kind}, and no price for energy. Leave it out."
            )
        listed = {_name(record) for _, record in records.rows if _is_tariff(record)}
        close = difflib.get_close_matches(name, listed, n=1, cutoff=0.8)
        hint = f"Did you mean {close[0]}? " if close else ""
        raise InputError(f"The file has no tariff {name}. {hint}`ecogrid charges FILE` lists them.")
    return found


def read_charges(records: Records, names: Collection[str] | None = None) -> list[Charge]:
    """The tariffs, or those among `names`, in order of name."""
    records.require(DATASET, "GLN_Number", "ChargeTypeCode", "ValidFrom", "ValidTo", "Price1")
    if "ResolutionDuration" not in records.present:
        records.require(DATASET, *_HOURS)
    dates = DateReader(records.cells("ValidFrom", "ValidTo"), None)
    numbers = records.prices(CURRENCY, *_HOURS)
    found: defaultdict[str, dict[ChargeRow, Record]] = defaultdict(dict)
    for place, record in records.rows:
        if not _is_tariff(record):
            continue
        with located(place):
            if re.fullmatch(r"[\d.,]+E\+?\d+", record["GLN_Number"], re.IGNORECASE):
                raise InputError(
                    f"The GLN {quoted(record['GLN_Number'])} has lost digits to a spreadsheet. "
                    "Use the file as it was downloaded."
                )
            if not (record["GLN_Number"] and record["ChargeTypeCode"]):
                raise InputError("The row has no GLN_Number or no ChargeTypeCode.")
            if names is not None and _name(record) not in names:
                continue
            start = _time(dates, record["ValidFrom"])
            end = _time(dates, record["ValidTo"]) if record["ValidTo"] else None
            if end is None or start < end:  # A row that ends as it starts has been withdrawn.
                found[_name(record)][ChargeRow(start, end, _hours(numbers, record))] = record
    charges = []
    for name, rows in sorted(found.items()):
        ordered = sorted(rows, key=lambda row: (row.start, str(row)))
        newest = rows[ordered[-1]]
        charges.append(Charge(name, newest["ChargeOwner"], newest["Note"], tuple(ordered)))
    return charges


def _name(record: Record) -> str:
    """A spreadsheet may have taken the GLN for a number, and given it decimals or thousands."""
    gln = re.sub(r"[.,]00?$|\W", "", record["GLN_Number"])
    return f"{gln}:{record['ChargeTypeCode']}"


def _is_tariff(record: Record) -> bool:
    return record["ChargeType"].upper() in (TARIFF, "")


def _others(records: Records) -> dict[str, str]:
    return {
        _name(record): _OTHER_TYPES.get(record["ChargeType"].upper(), "charge of another type")
        for _, record in records.rows
        if not _is_tariff(record)
    }


def _time(dates: DateReader, text: str) -> datetime:
    if text.startswith("9999-"):  # Some owners write this for no end.
        text = f"9000{text[4:]}"
    time = dates.read(text)
    instant = localize(time, ZONE) if time.tzinfo is None else time
    if instant.minute or instant.second:
        raise InputError(f"{quoted(text)} is not on the hour. A charge changes at midnight.")
    return instant


def _hours(numbers: PriceReader, record: Record) -> tuple[Decimal | None, ...]:
    values = [numbers.read(record[name]) for name in _HOURS]
    resolution = record["ResolutionDuration"].upper()
    if resolution == "P1D" or (not resolution and values[1:] == [None] * 23):
        values = values[:1] * 24
    elif resolution not in ("PT1H", "PT60M", ""):
        values = [None] * 24
    return tuple(None if value is None else convert_unit(value, "kWh", "MWh") for value in values)
