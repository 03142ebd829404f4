"""The JSON of draft-jennings-energy-pricing-01: prices per kWh, each holding until the next."""

from itertools import pairwise
from typing import Any

from ecogrid.errors import InputError
from ecogrid.model.prices import parse_currency
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.series import PriceSeries, Quote, build_series, no_prices
from ecogrid.sources.text.content import decode
from ecogrid.sources.text.dates import read_utc
from ecogrid.sources.text.documents import json_objects, json_text, parse_json
from ecogrid.sources.text.numbers import read_plain

FORMAT = "energy price JSON"


def read_price_json(data: bytes, currency: str | None) -> PriceSeries:
    """`currency` is the one expected, and that of a document which names none."""
    document = parse_json(decode(data))
    if not isinstance(document, dict):
        raise InputError("The JSON is not an object with 'prices'. Check where it came from.")
    return read_price_object(document, PriceOptions(currency=currency))


def read_price_object(document: dict[str, Any], options: PriceOptions) -> PriceSeries:
    """No price outlasts `validTill`, and the last entry only closes the one before it."""
    entries = json_objects(document, "prices")
    if not entries:
        raise InputError("The JSON's 'prices' is empty. The format needs at least one entry.")
    valid_till = json_text(document.get("validTill"))
    limit = read_utc(valid_till) if valid_till else None
    quotes = []
    for number, (entry, following) in enumerate(pairwise(entries), 1):
        try:
            start, end = (read_utc(json_text(each.get("time"))) for each in (entry, following))
            value = read_plain(json_text(entry.get("price")))
            if end < start or (end == start and entry != following):
                raise InputError("The next entry's time is not later. Put the entries in order.")
        except InputError as error:
            raise InputError(f"Entry {number}: {error}") from None
        if start < (end := min(end, limit or end)):
            quotes.append(Quote(start, end, value, f"entry {number}"))
    if not quotes:
        reason = "No price is both closed by a later entry and before 'validTill'."
        return no_prices(FORMAT, reason, options)
    stated = json_text(document.get("currency"))
    named = [parse_currency(stated)] if stated else []
    return build_series(
        quotes,
        options,
        format=FORMAT,
        currency=options.choose_currency(named),
        unit="kWh",
        warnings=options.assumptions(named),
    )
