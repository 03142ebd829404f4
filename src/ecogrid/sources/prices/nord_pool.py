"""JSON files saved from Nord Pool's data portal."""

from typing import Any

from ecogrid.errors import InputError
from ecogrid.model.prices import parse_currency
from ecogrid.sources.areas import matching
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.series import PriceSeries, Quote, build_series, no_prices
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import read_utc
from ecogrid.sources.text.documents import json_objects, json_text
from ecogrid.sources.text.numbers import read_plain

FORMAT = "Nord Pool JSON"
_LISTS = ("multiAreaEntries", "multiIndexEntries", "multiDataEntries")


def is_nord_pool(document: object) -> bool:
    return isinstance(document, dict) and any(name in document for name in _LISTS)


def read_nord_pool(days: list[dict[str, Any]], options: PriceOptions) -> PriceSeries:
    """Read one reply, or several that were saved in a list."""
    entries = [(day, entry) for day in days for entry in _entries(day)]
    areas = {area for _, entry in entries for area in _prices(entry)}
    if not areas:
        return no_prices(FORMAT, "Nord Pool had not published these prices yet.", options)
    area = options.choose_area(areas) or ""
    currency = options.choose_currency({_currency(day) for day, _ in entries})
    quotes = []
    for number, (day, entry) in enumerate(entries, 1):
        if _currency(day) == currency:
            try:
                start, end = (json_text(entry.get(key)) for key in ("deliveryStart", "deliveryEnd"))
                value = read_plain(json_text(_prices(entry).get(area)))
                quotes.append(Quote(read_utc(start), read_utc(end), value, f"entry {number}"))
            except InputError as error:
                raise InputError(f"Entry {number}: {error}") from None
    warnings = {note for day in days for note in _state_warnings(day, area)}
    return build_series(
        quotes,
        options,
        format=FORMAT,
        currency=currency,
        unit="MWh",
        area=area,
        warnings=sorted(warnings),
    )


def _entries(day: dict[str, Any]) -> list[dict[str, Any]]:
    market = json_text(day.get("market"))
    if market and "dayahead" not in market.lower():
        raise InputError(f"The prices are of the market {quoted(market)}. Save the day-ahead ones.")
    return [entry for name in _LISTS if day.get(name) for entry in json_objects(day, name)]


def _prices(entry: dict[str, Any]) -> dict[str, Any]:
    prices = entry.get("entryPerArea", {"SYS": entry["price"]} if "price" in entry else None)
    if not isinstance(prices, dict):
        raise InputError("An entry has no 'entryPerArea' with its prices. Save the file again.")
    return prices


def _currency(day: dict[str, Any]) -> str:
    if not day.get("currency"):
        raise InputError("The file names no currency, so it may hold volumes. Save the prices.")
    return parse_currency(json_text(day["currency"]))


def _state_warnings(day: dict[str, Any], area: str) -> list[str]:
    states = [
        state
        for state in (json_objects(day, "areaStates") if day.get("areaStates") else [])
        if isinstance(areas := state.get("areas"), list) and matching(map(json_text, areas), area)
    ]
    if isinstance(day.get("areaState"), dict):  # The system price has only the one.
        states.append(day["areaState"])
    return [
        f"Nord Pool marks these prices as {quoted(state.get('state'))}, not final."
        for state in states
        if json_text(state.get("state")).lower() != "final"
    ]
