"""Reads a price file of any known format, recognised by its content and never by its name."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ecogrid.errors import InputError
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices import dr_event, entsoe
from ecogrid.sources.prices.crosstabs import crosstab_score
from ecogrid.sources.prices.draft_json import read_price_object
from ecogrid.sources.prices.energinet import read_records
from ecogrid.sources.prices.json_records import read_json_records
from ecogrid.sources.prices.nord_pool import is_nord_pool, read_nord_pool
from ecogrid.sources.prices.roles import header_score, role_of
from ecogrid.sources.prices.tables import read_price_table
from ecogrid.sources.progress import Progress, stage
from ecogrid.sources.series import PriceSeries
from ecogrid.sources.text.bulk import collector_paused
from ecogrid.sources.text.content import decode, is_workbook, quoted, read_bytes
from ecogrid.sources.text.documents import json_objects, local_name, parse_json, parse_xml
from ecogrid.sources.text.tables import find_table
from ecogrid.sources.text.web_tables import has_web_table

__all__ = ["PriceOptions", "read_price_file"]

_NO_OPTIONS = PriceOptions()


@collector_paused()
def read_price_file(
    path: Path, options: PriceOptions = _NO_OPTIONS, progress: Progress | None = None
) -> PriceSeries:
    data = read_bytes(Path(path))
    if is_workbook(data):
        return _read_table(data, options, progress)
    text = decode(data)
    del data
    opening = "".join(text[:4096].split())[:2]
    if opening.startswith("<") and not has_web_table(text):
        return _read_xml(text, options, progress)
    # A title such as "[Export]" above a table is no JSON.
    if opening.startswith("{") or opening in ("[{", "[]", "[[", "["):
        return _read_json(text, options, progress)
    return _read_table(text, options, progress)


def _read_table(
    content: bytes | str, options: PriceOptions, progress: Progress | None
) -> PriceSeries:
    def score(cells: Sequence[str]) -> int:
        return crosstab_score(cells) or header_score(options, cells)

    table = find_table(content, score, options.sheet, stage(progress, 0, 40))
    return read_price_table(table, options, stage(progress, 40, 100))


def _read_xml(text: str, options: PriceOptions, progress: Progress | None) -> PriceSeries:
    root = parse_xml(dr_event.declare_prefix(text))
    if local_name(root) in (entsoe.PUBLICATION, entsoe.ACKNOWLEDGEMENT):
        return entsoe.read_entsoe([root], options, progress)
    if dr_event.has_schedule(root):
        return dr_event.read_schedule(root, options)
    raise InputError(
        f"The XML document {quoted(local_name(root))} is in no known price format. "
        "Use ENTSO-E's day-ahead prices (A44) or an OpenADR 1.0 price schedule."
    )


def _read_json(text: str, options: PriceOptions, progress: Progress | None) -> PriceSeries:
    document = parse_json(text)
    days = document if isinstance(document, list) else [document]
    if days and all(map(is_nord_pool, days)):
        return read_nord_pool(days, options)
    if isinstance(document, list):
        document = {"records": document} if _are_flat(document) else document
    elif isinstance(document.get("result"), dict) and "records" in document["result"]:
        document = document["result"]  # Energi Data Service's earlier API.
    if isinstance(document, dict):
        entries, labels = document.get("prices"), set(map(role_of, document))
        if _are_flat(document.get("records")) and not labels & {"unit", "currency", "area"}:
            return read_records(document, options, progress)
        if _are_flat(entries) and "unit" not in labels:
            if "format" not in document and _is_draft(document["prices"], options):
                return read_price_object(document, options)
            if "format" in document:  # As --json prints.
                area = {"area": document.get("area")}
                records = [area | entry for entry in json_objects(document, "prices")]
                return read_records({"records": records}, options, progress)
    return read_json_records(document, options, progress)


def _are_flat(entries: Any) -> bool:
    """Whether it is a list of records that hold plain values."""
    return isinstance(entries, list) and all(
        isinstance(entry, dict) and not {dict, list} & set(map(type, entry.values()))
        for entry in entries[:100]
    )


def _is_draft(entries: list[dict[str, Any]], options: PriceOptions) -> bool:
    """The draft's entries are per kWh and in UTC, which others with the same names need not be."""
    return (
        options.time_column in (None, "time")
        and options.price_column in (None, "price")
        and all(
            {"time", "price"} <= entry.keys() and "unit" not in map(role_of, entry)
            for entry in entries[:1]
        )
    )
