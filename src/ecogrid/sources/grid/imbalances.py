"""Reads Energinet's ImbalancePrice."""

from collections import defaultdict
from datetime import UTC
from pathlib import Path

from ecogrid.errors import InputError
from ecogrid.model.imbalances import QUARTER, Imbalance
from ecogrid.model.times import floor_time, format_utc
from ecogrid.sources.areas import known_area
from ecogrid.sources.grid.records import Records, located, read_file
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import DateReader

DATASET = "ImbalancePrice"
_PRICES = ("ImbalancePriceEUR", "ImbalancePriceDKK", "SpotPriceEUR")
COLUMNS = ("TimeUTC", *_PRICES, "PriceArea")


def read_imbalance_file(path: Path, area: str) -> list[Imbalance]:
    """The quarters of one area that have a price. A file that names no area is taken to be its."""
    found = read_imbalances(read_file(Path(path), DATASET, COLUMNS))
    if rows := found.get(area) or found.get(""):
        return rows
    others = f", only for {', '.join(sorted(found))}" if found else ""
    raise InputError(f"The file has no imbalance prices for {area}{others}. Check the area.")


def read_imbalances(records: Records) -> dict[str, list[Imbalance]]:
    """By area, in order of time. A row with a null price has not been published yet."""
    records.require(DATASET, "TimeUTC", "ImbalancePriceEUR", "SpotPriceEUR")
    dates = DateReader(records.cells("TimeUTC"), None)
    numbers = {name: records.prices(name[-3:], *_PRICES) for name in _PRICES}
    found: defaultdict[str, dict[object, Imbalance]] = defaultdict(dict)
    for place, record in records.rows:
        with located(place):
            euros, kroner, spot = (numbers[name].read(record[name]) for name in _PRICES)
            if euros is None or spot is None:
                continue
            start = dates.read(record["TimeUTC"]).replace(tzinfo=UTC)
            if start != floor_time(start, QUARTER):
                raise InputError(f"{format_utc(start)} does not start a quarter of an hour.")
            area = known_area(record["PriceArea"]) if "PriceArea" in records.present else ""
            if area is None:
                raise InputError(f"{quoted(record['PriceArea'])} is no PriceArea, as DK2 is.")
            # The krone is pegged near 7.46, and the margin is for rounding.
            if kroner is not None and abs(kroner - euros * 15 / 2) > abs(euros) / 4 + 1:
                raise InputError(f"{euros} EUR cannot be {kroner} DKK. Check the decimal marks.")
            row = Imbalance(start, euros, kroner, spot)
            if found[area].setdefault(start, row) != row:
                raise InputError(f"There are two prices for {format_utc(start)}. Keep one.")
    return {area: sorted(rows.values(), key=lambda row: row.start) for area, rows in found.items()}
