"""A loopback server that behaves as Energi Data Service and ENTSO-E are documented to.

with FeedServer() as feeds:
    feeds.publish("DK2", start, ["41.5", "-0.01"])   # EUR; again to correct them
    feeds.answer_next(429, headers={"Retry-After": "60"})
    ...  # feeds.energinet_url, feeds.entsoe_url, feeds.token, feeds.requests
"""

import gzip
import json
import math
import threading
from collections import defaultdict, deque
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import groupby
from time import monotonic
from urllib.parse import parse_qsl, urlsplit
from zoneinfo import ZoneInfo

from ecogrid.clock import SYSTEM_CLOCK
from support import price_documents as documents

DANISH = ZoneInfo("Europe/Copenhagen")
QUARTER = timedelta(minutes=15)
QUARTERS_BEGAN = datetime(2025, 9, 30, 22, tzinfo=UTC)
DKK_PER_EUR = Decimal("7.46")
_AREAS = {documents.DK1: "DK1", documents.DK2: "DK2", documents.DE_LU: "DE"}
_DATASETS = {
    "/dataset/Elspotprices": ("Hour", "SpotPrice"),
    "/dataset/DayAheadPrices": ("Time", "DayAheadPrice"),
}


@dataclass(frozen=True)
class Request:
    path: str
    query: dict


@dataclass(frozen=True)
class _Slot:
    start: datetime
    step: timedelta
    eur: Decimal
    dkk: Decimal | None


class FeedServer:
    token = "5f0c2b1e-test-token-7d3a"

    def __init__(self):
        self.requests = []
        self.page_size = None
        """A cap on Energinet's pages, whatever limit is asked for."""
        self.total_counts_page = False
        self.clock = SYSTEM_CLOCK
        """By which imbalance prices come out."""
        self.charges = []
        """The records of DatahubPricelist."""
        self.limit = None
        """So many calls in so many seconds. More are refused, and counted in `refused`."""
        self.refused = 0
        self._calls = []
        self._imbalances = defaultdict(list)
        self._slots = defaultdict(dict)
        self._scripted = deque()
        self._lock = threading.Lock()
        self._released = threading.Event()
        self._http = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._http.feeds = self
        self.energinet_url = f"http://127.0.0.1:{self._http.server_port}"
        self.entsoe_url = f"{self.energinet_url}/api"

    def __enter__(self):
        threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.release()
        self._http.shutdown()
        self._http.server_close()

    def publish(self, area, start, euros, *, step=QUARTER, dkk=True):
        """Prices from `start` on. Without `dkk`, Energinet's DKK column is empty for them."""
        with self._lock:
            for number, value in enumerate(euros):
                eur, at = Decimal(str(value)), start + number * step
                self._slots[area][at] = _Slot(at, step, eur, eur * DKK_PER_EUR if dkk else None)

    def publish_imbalance(self, start, euros, spot, *, dkk=None, area="DK2", at=None):
        """A row that is null from its quarter's end until `at`, by default 22 minutes later.

        Again with a later `at`, it is a revision. With `euros` None, it stays null.
        """
        if dkk is None and euros is not None:
            dkk = Decimal(str(euros)) * DKK_PER_EUR
        at = at or start + QUARTER + timedelta(minutes=22)
        with self._lock:
            self._imbalances[area, start].append((at, euros, dkk, spot))

    def answer_next(self, status, body=b"", *, headers=None, times=1):
        body = body.encode() if isinstance(body, str) else body
        self._scripted.extend([lambda peer: peer.reply(status, body, headers or {})] * times)

    def stall_next(self):
        """Say nothing until `release`, and then answer as usual."""

        def stall(peer):
            self._released.wait()
            peer.reply(*self._answer(peer.asked))

        self._scripted.append(stall)

    def trickle_next(self, *, in_headers=False):
        """Send a byte now and then, so that no single read ever times out."""

        def trickle(peer):
            peer.wfile.write(b"HTTP/1.0 200 OK\r\n" + (b"X-Slow: " if in_headers else b"\r\n"))
            while not self._released.wait(0.02):
                peer.wfile.write(b"x")

        self._scripted.append(trickle)

    def release(self):
        self._released.set()

    def ask_directly(self, url, query):
        """The status and the body of the usual answer, with no HTTP in between."""
        self.requests.append(request := Request(urlsplit(url).path, dict(query)))
        return self._answer(request)

    def _serve(self, peer):
        with self._lock:
            self.requests.append(peer.asked)
            script = self._scripted.popleft() if self._scripted else None
            if self.limit and not script:
                script = self._refusal(*self.limit)
        if script:
            script(peer)
        else:
            peer.reply(*self._answer(peer.asked))

    def _refusal(self, calls, seconds):
        now = monotonic()
        self._calls = [call for call in self._calls if call > now - seconds]
        if len(self._calls) < calls:
            self._calls.append(now)
            return None
        self.refused += 1
        wait = {"Retry-After": str(math.ceil(self._calls[0] + seconds - now))}
        return lambda peer: peer.reply(429, b"", wait)

    def _answer(self, request):
        try:
            if request.path == "/dataset/ImbalancePrice":
                return self._imbalance(request.query)
            if request.path == "/dataset/DatahubPricelist":
                return self._charges(request.query)
            if request.path == "/api":
                return self._entsoe(request.query)
            if request.path in _DATASETS:
                return self._energinet(*_DATASETS[request.path], request.query)
        except (KeyError, ValueError) as error:
            return 400, documents.acknowledgement(f"Bad parameter: {error}").encode()
        return 404, b"Not found"

    def _between(self, area, start, end):
        with self._lock:
            return [slot for at, slot in sorted(self._slots[area].items()) if start <= at < end]

    def _imbalance(self, query):
        (start, end), now, records = _bounds(query), self.clock.now(), []
        areas = json.loads(query["filter"])["PriceArea"]
        with self._lock:
            for area, at in sorted(key for key in self._imbalances if start <= key[1] < end):
                if area in areas and at + QUARTER <= now:
                    versions = self._imbalances[area, at]
                    out = [version[1:] for version in versions if version[0] <= now]
                    prices = out[-1] if out else (None, None, versions[0][3])
                    euros, kroner, spot = ("null" if p is None else p for p in prices)
                    records.append(
                        f'{{"TimeUTC":"{at:%Y-%m-%dT%H:%M:%S}","PriceArea":"{area}",'
                        f'"ImbalancePriceEUR":{euros},"ImbalancePriceDKK":{kroner},'
                        f'"SpotPriceEUR":{spot},"DominatingDirection":null}}'
                    )
        return self._page(records, query)

    def _charges(self, query):
        wanted = json.loads(query.get("filter", "{}")).items()
        records = [
            json.dumps(record)
            for record in sorted(self.charges, key=lambda record: record["ValidFrom"])
            if all(record[name] in values for name, values in wanted)
            and record["ValidFrom"] >= query.get("start", "")
        ]
        return self._page(records, query)

    def _energinet(self, clock, price, query):
        start, end = _bounds(query)
        old = clock == "Hour"
        records = [
            f'{{"{clock}UTC":"{slot.start:%Y-%m-%dT%H:%M:%S}",'
            f'"{clock}DK":"{slot.start.astimezone(DANISH):%Y-%m-%dT%H:%M:%S}","PriceArea":"{area}",'
            f'"{price}EUR":{slot.eur},"{price}DKK":{"null" if slot.dkk is None else slot.dkk}}}'
            for area in json.loads(query.get("filter", "{}")).get("PriceArea", list(self._slots))
            for slot in self._between(area, start, end)
            if (slot.start < QUARTERS_BEGAN) == old
        ]
        return self._page(records, query)

    def _page(self, records, query):
        if not query.get("sort", "").lower().endswith(" asc"):
            records.reverse()
        asked = int(query.get("limit", 100))
        limit = min(filter(None, (asked, self.page_size)), default=0)
        page = records[int(query.get("offset", 0)) :][: limit or None]
        total = len(page if self.total_counts_page else records)
        return 200, f'{{"total":{total},"limit":{limit},"records":[{",".join(page)}]}}'.encode()

    def _entsoe(self, query):
        if query.get("securityToken") != self.token:
            return 401, b"<html><body>Unauthorized</body></html>"
        start, end = (
            datetime.strptime(query[bound], "%Y%m%d%H%M").replace(tzinfo=UTC)
            for bound in ("periodStart", "periodEnd")
        )
        if query["documentType"] != "A44" or query["in_Domain"] != query["out_Domain"]:
            raise ValueError("documentType or out_Domain")
        if end - start > timedelta(days=366):
            raise ValueError("the interval is longer than a year")
        # The service answers with whole delivery days, one series for each.
        first = _midnight(start)
        last = _midnight(_midnight(end - timedelta(minutes=1)) + timedelta(hours=26))
        found = self._between(_AREAS.get(query["in_Domain"]), first, last)
        days = [list(day) for _, day in groupby(found, lambda slot: _midnight(slot.start))]
        page = days[int(query.get("offset", 0)) :][:100]
        if not page:
            return 200, documents.acknowledgement().encode()
        series = [documents.time_series(*_periods(day), area=query["in_Domain"]) for day in page]
        return 200, documents.publication(*series).encode()


def _bounds(query):
    zone = UTC if query.get("timezone", "").upper() == "UTC" else DANISH
    return [
        datetime.strptime(query[bound], "%Y-%m-%dT%H:%M").replace(tzinfo=zone)
        for bound in ("start", "end")
    ]


def _midnight(instant):
    return datetime.combine(instant.astimezone(DANISH).date(), time(), DANISH).astimezone(UTC)


def _periods(day):
    """One period for each unbroken run, in curve type A03: repeated prices are left out."""
    runs = groupby(enumerate(day), lambda each: each[1].start - each[0] * each[1].step)
    for _, run in runs:
        slots = [slot for _, slot in run]
        points = {
            number + 1: slot.eur
            for number, slot in enumerate(slots)
            if not number or slot.eur != slots[number - 1].eur
        }
        span = (f"{at:%Y-%m-%dT%H:%M}" for at in (slots[0].start, slots[-1].start + slots[-1].step))
        yield documents.period(*span, f"PT{slots[0].step.seconds // 60}M", points)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        self.asked = Request(url.path, dict(parse_qsl(url.query)))
        with suppress(ConnectionError):  # Clients that time out hang up.
            self.server.feeds._serve(self)

    def reply(self, status, body, headers=None):
        if headers is None and "gzip" in self.headers.get("Accept-Encoding", ""):
            body, headers = gzip.compress(body), {"Content-Encoding": "gzip"}
        self.send_response_only(status)
        for name, value in {"Content-Length": str(len(body)), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
