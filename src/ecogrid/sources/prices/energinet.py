"""Energi Data Service's JSON. Its records are the rows of its CSV, so they are read as a table."""

from dataclasses import replace
from typing import Any

from ecogrid.errors import InputError
from ecogrid.sources import limits
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.columns import header_score
from ecogrid.sources.prices.tables import read_price_table
from ecogrid.sources.progress import Progress
from ecogrid.sources.series import PriceSeries, no_prices
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.documents import json_objects, json_text
from ecogrid.sources.text.tables import Table

FORMAT = "Energinet JSON"


def read_records(
    document: dict[str, Any], options: PriceOptions, progress: Progress | None = None
) -> PriceSeries:
    records = json_objects(document, "records")
    if not records:
        return no_prices(FORMAT, "The reply has no records.", options)
    header = list(dict.fromkeys(name for record in records for name in record))
    limits.check_count(len(header), limits.MAX_COLUMNS, "columns")
    if not header_score(options, header):
        raise InputError(
            f"The records have no times and prices that are known: {quoted(', '.join(header))}. "
            "Name their fields with --time-column and --price-column."
        )
    rows = (
        (number, [json_text(record.get(name)) for name in header])
        for number, record in enumerate(records, 1)
    )
    try:
        series = read_price_table(Table(header, rows), options, progress)
    except InputError as error:
        message = str(error).replace("Line ", "Record ", 1).replace("(line ", "(record ")
        raise InputError(message) from None
    total = json_text(document.get("total"))
    if total.isascii() and total.isdigit() and float(total) > len(records):
        partial = f"The reply is one page: {len(records):,} of {total} records."
        return replace(series, warnings=(*series.warnings, partial))
    return series
