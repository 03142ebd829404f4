"""Reads a price file of any known format, recognised by its content and never by its name."""

from functools import partial
from pathlib import Path

from ecogrid.errors import InputError
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices import dr_event, entsoe
from ecogrid.sources.prices.columns import header_score
from ecogrid.sources.prices.draft_json import read_price_object
from ecogrid.sources.prices.energinet import read_records
from ecogrid.sources.prices.nord_pool import is_nord_pool, read_nord_pool
from ecogrid.sources.prices.tables import read_price_table
from ecogrid.sources.progress import Progress, stage
from ecogrid.sources.series import PriceSeries
from ecogrid.sources.text.content import decode, is_workbook, quoted, read_bytes
from ecogrid.sources.text.documents import json_objects, local_name, parse_json, parse_xml
from ecogrid.sources.text.tables import find_table

__all__ = ["PriceOptions", "read_price_file"]

_NO_OPTIONS = PriceOptions()


def read_price_file(
    path: Path, options: PriceOptions = _NO_OPTIONS, progress: Progress | None = None
) -> PriceSeries:
    data = read_bytes(Path(path))
    if is_workbook(data):
        return _read_table(data, options, progress)
    text = decode(data)
    del data
    opening = "".join(text[:4096].split())[:2]
    if opening.startswith("<"):
        return _read_xml(text, options, progress)
    # A title such as "[Export]" above a table is no JSON.
    if opening.startswith("{") or opening in ("[{", "[]", "[[", "["):
        return _read_json(text, options, progress)
    return _read_table(text, options, progress)


def _read_table(
    content: bytes | str, options: PriceOptions, progress: Progress | None
) -> PriceSeries:
    score = partial(header_score, options)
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
    if isinstance(document, list):
        if document and all(map(is_nord_pool, document)):
            return read_nord_pool(document, options)
        document = {"records": document}
    if is_nord_pool(document):
        return read_nord_pool([document], options)
    if isinstance(document.get("result"), dict):  # Energi Data Service's earlier API.
        document = document["result"]
    if "records" in document:
        return read_records(document, options, progress)
    if "prices" in document:
        entries = json_objects(document, "prices")
        if "format" in document or (entries and "time" not in entries[0]):  # As --json prints.
            return read_records({"records": entries}, options, progress)
        return read_price_object(document, options)
    raise InputError(
        f"The JSON is in no known price format: it has {quoted(', '.join(document))}. "
        "Use Energinet's, Nord Pool's or the energy price JSON."
    )
