"""Energi Data Service's JSON. Its records are the rows of its CSV, so they are read as a table."""

from dataclasses import replace
from typing import Any

from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.json_records import read_as_table
from ecogrid.sources.progress import Progress
from ecogrid.sources.series import PriceSeries, no_prices
from ecogrid.sources.text.documents import json_objects, json_text

FORMAT = "Energinet JSON"


def read_records(
    document: dict[str, Any], options: PriceOptions, progress: Progress | None = None
) -> PriceSeries:
    records = json_objects(document, "records")
    if not records:
        return no_prices(FORMAT, "The reply has no records.", options)
    series = read_as_table(records, options, progress)
    total = json_text(document.get("total"))
    if total.isascii() and total.isdigit() and float(total) > len(records):
        partial = f"The reply is one page: {len(records):,} of {total} records."
        return replace(series, warnings=(*series.warnings, partial))
    return series
