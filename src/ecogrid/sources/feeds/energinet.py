"""Energi Data Service's datasets: any one's records, the imbalance prices and the charges."""

import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ecogrid.errors import InputError
from ecogrid.model.charges import ChargeRow
from ecogrid.model.imbalances import Imbalance
from ecogrid.sources.feeds.client import FeedError, Get
from ecogrid.sources.feeds.services import check_status, explained, service_url
from ecogrid.sources.grid import charges, imbalances
from ecogrid.sources.grid.records import from_json
from ecogrid.sources.series import Interval
from ecogrid.sources.text.content import decode
from ecogrid.sources.text.documents import json_objects, json_text, parse_json

_SERVICE = "energinet"
_MAX_PAGES = 1_000


def fetch_imbalances(
    fetch: Get, base_url: str | None, areas: Collection[str], span: Interval
) -> dict[str, list[Imbalance]]:
    """Each area's quarters that have a price, in one request."""
    url, wanted = service_url(_SERVICE, base_url), {"PriceArea": sorted(areas)}
    with explained(_SERVICE):
        found = [*fetch_records(fetch, url, imbalances.DATASET, wanted, "TimeUTC", span)]
        rows = imbalances.read_imbalances(from_json({"records": found}, imbalances.COLUMNS))
        if "" in rows:
            raise InputError("It does not say which area its prices are for.")
    return {area: rows.get(area, []) for area in areas}


def fetch_charges(
    fetch: Get, base_url: str | None, names: Collection[str]
) -> dict[str, list[ChargeRow]]:
    """All rows of each charge, in one request. A start would drop the row that is in force."""
    owners, codes = zip(*(name.split(":", 1) for name in names), strict=True)
    wanted = {
        "GLN_Number": sorted({*owners}),
        "ChargeType": [charges.TARIFF],
        "ChargeTypeCode": sorted({*codes}),
    }
    url = service_url(_SERVICE, base_url)
    with explained(_SERVICE):
        found = [*fetch_records(fetch, url, charges.DATASET, wanted, "ValidFrom")]
        records = from_json({"records": found, "filters": json.dumps(wanted)}, charges.COLUMNS)
        listed = {each.name: [*each.rows] for each in charges.read_charges(records, names)}
    return {name: listed.get(name, []) for name in names}


def fetch_records(
    fetch: Get,
    url: str,
    dataset: str,
    wanted: Mapping[str, list[str]],
    order: str,
    span: Interval | None = None,
) -> Iterator[dict[str, Any]]:
    query = {
        "filter": json.dumps(wanted, separators=(",", ":")),
        "sort": f"{order} asc",
        "limit": "0",  # All at once, since calls are scarce.
    }
    if span is not None:
        start, end = (f"{bound:%Y-%m-%dT%H:%M}" for bound in span)
        query |= {"start": start, "end": end, "timezone": "UTC"}
    address = f"{url.removesuffix('/dataset')}/dataset/{dataset}"
    offset, previous = 0, None
    for _ in range(_MAX_PAGES):
        reply = fetch(address, query | {"offset": str(offset)})
        check_status(_SERVICE, reply)
        document = parse_json(decode(reply.body))
        if not isinstance(document, dict):
            raise InputError("It is not the service's JSON. Check the base URL.")
        records = json_objects(document, "records")
        if records == previous:
            break
        yield from records
        offset, previous = offset + len(records), records
        # The service may apply a limit of its own, and `total` may count only this page.
        total, limit = (_count(document.get(name)) for name in ("total", "limit"))
        if not records or (total <= offset and not 0 < limit <= len(records)):
            return
    raise FeedError("sends pages without end. Check the base URL.")


def _count(value: object) -> int:
    text = json_text(value)
    return int(text) if text.isascii() and text.isdigit() and len(text) < 12 else 0
