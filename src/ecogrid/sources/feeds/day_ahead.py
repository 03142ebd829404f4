"""Fetches day-ahead prices from Energi Data Service or ENTSO-E's Transparency Platform."""

from collections.abc import Collection, Iterator, Mapping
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
from ecogrid.sources.feeds import energinet
from ecogrid.sources.feeds.client import FeedError, Get, Reply, get, without_token
from ecogrid.sources.feeds.services import BASE_URLS, NAMES, check_status, explained, service_url
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices import entsoe
from ecogrid.sources.prices.energinet import read_records
from ecogrid.sources.prices.slots import HOUR, QUARTERS_BEGAN
from ecogrid.sources.series import Interval, PriceSeries
from ecogrid.sources.text.content import decode
from ecogrid.sources.text.documents import Element, children, local_name, parse_xml

__all__ = ["BASE_URLS", "FeedError", "fetch_prices"]

_YEAR = timedelta(days=365)
_SERIES_PER_PAGE = 100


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
    fetch: Get | None = None,
    other_areas: Collection[str] = (),
) -> PriceSeries:
    """The prices within `[start, end)`, or a series whose `no_data` says why there are none.

    `timeout` bounds each request. Nothing is retried: that is for the caller, who knows when,
    and may make the requests with a `fetch` of its own. `other_areas` are asked for too where
    calls are scarce, so that one reply can serve them all.
    """
    start, end = to_utc(start), to_utc(end)
    url = _check_request(feed, area, start, end, base_url, token)
    options = PriceOptions(area=area, currency=currency, rate=rate)
    fetch = fetch or partial(get, timeout=timeout, clock=clock)
    span = floor_time(start, HOUR), ceil_time(end, HOUR)
    with explained(feed, token):
        if feed == "energinet":
            records = _energinet(fetch, url, area, other_areas, span)
            series = read_records({"records": records}, options)
        else:
            series = entsoe.read_entsoe(_entsoe(fetch, url, area, span, token or ""), options)
        if series.prices and series.area is None:
            raise InputError("It does not say which area its prices are for.")
    prices = tuple(clip(series.prices, start, end))
    reason = without_token(series.no_data or "The reply has no prices for that span.", token)
    return replace(series, prices=prices, format=NAMES[feed], no_data=None if prices else reason)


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
    return service_url(feed, base_url)


def _energinet(
    fetch: Get, url: str, area: str, other_areas: Collection[str], span: Interval
) -> list[dict[str, Any]]:
    """The records of both datasets, under the newer one's names."""
    start, end = span
    name = _energinet_name(area)
    others = [*{*map(_energinet_name, other_areas)} - {name}]
    records = []
    for dataset, time, price, first, last, more in (
        ("Elspotprices", "HourUTC", "SpotPrice", start, min(end, QUARTERS_BEGAN), others),
        ("DayAheadPrices", "TimeUTC", "DayAheadPrice", max(start, QUARTERS_BEGAN), end, []),
    ):
        if first >= last:
            continue
        fields = {"TimeUTC": time, "PriceArea": "PriceArea"}
        fields |= {f"DayAheadPrice{code}": f"{price}{code}" for code in ("EUR", "DKK")}
        wanted = {"PriceArea": sorted([name, *more])}
        for record in energinet.fetch_records(fetch, url, dataset, wanted, time, (first, last)):
            if record.get("PriceArea") not in more:
                records.append({ours: record.get(theirs) for ours, theirs in fields.items()})
    return records


def _energinet_name(area: str) -> str:
    return {"DE-LU": "DE"}.get(area_name(area), area_name(area))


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
            check_status("entsoe", reply)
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
