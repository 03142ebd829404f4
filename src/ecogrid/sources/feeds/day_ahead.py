"""Fetches day-ahead prices from Energi Data Service or ENTSO-E's Transparency Platform."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from ecogrid.clock import SYSTEM_CLOCK, Clock
from ecogrid.errors import InputError
from ecogrid.model.prices import clip
from ecogrid.model.times import ceil_time, floor_time, to_utc
from ecogrid.sources.areas import area_name, eic_code
from ecogrid.sources.feeds.client import FeedError, Reply, get, without_token
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices import entsoe
from ecogrid.sources.prices.energinet import read_records
from ecogrid.sources.prices.slots import HOUR, QUARTERS_BEGAN
from ecogrid.sources.series import Interval, PriceSeries
from ecogrid.sources.text.content import decode
from ecogrid.sources.text.documents import (
    Element,
    children,
    json_objects,
    json_text,
    local_name,
    parse_json,
    parse_xml,
)

__all__ = ["BASE_URLS", "FeedError", "fetch_prices"]

BASE_URLS = {
    "energinet": "https://api.energidataservice.dk",
    "entsoe": "https://web-api.tp.entsoe.eu/api",
}
_NAMES = {"energinet": "Energi Data Service", "entsoe": "ENTSO-E"}
_YEAR = timedelta(days=365)
_SERIES_PER_PAGE = 100
_MAX_PAGES = 1_000

Get = Callable[[str, Mapping[str, str]], Reply]


def fetch_prices(
    feed: str,
    area: str,
    currency: str,
    start: datetime,
    end: datetime,
    *,
    base_url: str | None = None,
    token: str | None = None,
    rate: Decimal | None = None,
    timeout: float = 30.0,
    clock: Clock = SYSTEM_CLOCK,
) -> PriceSeries:
    """The prices within `[start, end)`, or a series whose `no_data` says why there are none.

    `timeout` bounds each request. Nothing is retried: that is for the caller, who knows when.
    """
    start, end = to_utc(start), to_utc(end)
    url = _check_request(feed, area, start, end, base_url, token)
    options = PriceOptions(area=area, currency=currency, rate=rate)
    fetch = partial(get, timeout=timeout, clock=clock)
    span = floor_time(start, HOUR), ceil_time(end, HOUR)
    try:
        if feed == "energinet":
            series = read_records({"records": _energinet(fetch, url, area, span)}, options)
        else:
            series = entsoe.read_entsoe(_entsoe(fetch, url, area, span, token or ""), options)
        if series.prices and series.area is None:
            raise InputError("It does not say which area its prices are for.")
    except FeedError as error:
        problem, retry_after = f"{_NAMES[feed]} {error}", error.retry_after
    except InputError as error:
        problem, retry_after = f"The reply of {_NAMES[feed]} was refused. {error}", None
    else:
        prices = tuple(clip(series.prices, start, end))
        reason = without_token(series.no_data or "The reply has no prices for that span.", token)
        return replace(
            series, prices=prices, format=_NAMES[feed], no_data=None if prices else reason
        )
    raise FeedError(without_token(problem, token), retry_after)


def _check_request(
    feed: str, area: str, start: datetime, end: datetime, base_url: str | None, token: str | None
) -> str:
    if feed not in BASE_URLS:
        raise InputError(f"{feed!r} is not a feed. Use {' or '.join(BASE_URLS)}.")
    if end <= start:
        raise InputError("The span to fetch does not end after it starts. Correct its times.")
    if feed == "entsoe":
        eic_code(area)
        if not token:
            raise InputError(
                "ENTSO-E needs a security token. Ask its Transparency Platform for one."
            )
    url = (base_url or BASE_URLS[feed]).rstrip("/")
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or "?" in url:
        raise InputError(f"The feed's base URL is not usable. Write it like {BASE_URLS[feed]}.")
    return url


def _energinet(fetch: Get, url: str, area: str, span: Interval) -> list[dict[str, Any]]:
    """The records of both datasets, under the newer one's names."""
    start, end = span
    name = {"DE-LU": "DE"}.get(area_name(area), area_name(area))
    records = []
    for dataset, time, price, first, last in (
        ("Elspotprices", "HourUTC", "SpotPrice", start, min(end, QUARTERS_BEGAN)),
        ("DayAheadPrices", "TimeUTC", "DayAheadPrice", max(start, QUARTERS_BEGAN), end),
    ):
        if first >= last:
            continue
        query = {
            "start": f"{first:%Y-%m-%dT%H:%M}",
            "end": f"{last:%Y-%m-%dT%H:%M}",
            "timezone": "UTC",
            "filter": json.dumps({"PriceArea": [name]}, separators=(",", ":")),
            "sort": f"{time} asc",
            "limit": "0",  # All at once, since the service allows about one request a minute.
        }
        fields = {"TimeUTC": time, "PriceArea": "PriceArea"}
        fields |= {f"DayAheadPrice{code}": f"{price}{code}" for code in ("EUR", "DKK")}
        address = f"{url.removesuffix('/dataset')}/dataset/{dataset}"
        for record in _energinet_pages(fetch, address, query):
            records.append({ours: record.get(theirs) for ours, theirs in fields.items()})
    return records


def _energinet_pages(fetch: Get, url: str, query: dict[str, str]) -> Iterator[dict[str, Any]]:
    offset, previous = 0, None
    for _ in range(_MAX_PAGES):
        reply = fetch(url, query | {"offset": str(offset)})
        _check_status(reply)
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


def _entsoe(fetch: Get, url: str, area: str, span: Interval, token: str) -> list[Element]:
    start, end = span
    documents: list[Element] = []
    while start < end:
        last = end if end - start <= _YEAR else start + _YEAR
        query = {
            "securityToken": token,
            "documentType": "A44",
            "in_Domain": eic_code(area),
            "out_Domain": eic_code(area),
            "periodStart": f"{start:%Y%m%d%H%M}",
            "periodEnd": f"{last:%Y%m%d%H%M}",
            "contract_MarketAgreement.type": "A01",
        }
        documents += _entsoe_pages(fetch, url if urlsplit(url).path else f"{url}/api", query)
        start = last
    return documents


def _entsoe_pages(fetch: Get, url: str, query: dict[str, str]) -> Iterator[Element]:
    # The service takes offsets up to 4,800.
    for offset in range(0, 49 * _SERIES_PER_PAGE, _SERIES_PER_PAGE):
        reply = fetch(url, query | {"offset": str(offset)})
        if not (reply.status == 400 and entsoe.ACKNOWLEDGEMENT.encode() in reply.body):
            _check_status(reply)
        # Before anything can quote it, or cut it in half to fit a message.
        root = parse_xml(without_token(decode(reply.body), _if_echoed(reply, query)))
        if local_name(root) == entsoe.ACKNOWLEDGEMENT:
            entsoe.no_data_reason(root)
        elif local_name(root) != entsoe.PUBLICATION:
            raise InputError("It is not a price document. Check the base URL.")
        yield root
        if len(list(children(root, "TimeSeries"))) < _SERIES_PER_PAGE:
            return
    raise FeedError("sends pages without end. Check the base URL.")


def _if_echoed(reply: Reply, query: Mapping[str, str]) -> str | None:
    """The token, where the reply is prose that may repeat it. Prices are never rewritten."""
    token = query["securityToken"]
    return token if len(token) > 8 and entsoe.PUBLICATION.encode() not in reply.body else None


def _check_status(reply: Reply) -> None:
    if reply.status == 200:
        return
    if reply.status in (401, 403):
        advice = "Check the token."
    elif reply.status == 429 or reply.status >= 500:
        wait = reply.retry_after
        advice = "Try again later." if wait is None else f"Try again in {wait:.0f} s."
    else:
        advice = "Check the base URL and the area."
    raise FeedError(f"answered HTTP {reply.status}. {advice}", reply.retry_after)
