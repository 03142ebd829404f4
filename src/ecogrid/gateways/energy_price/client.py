"""Fetches the well-known URL of any server that follows the draft."""

import asyncio
import hashlib
import ssl
from dataclasses import dataclass
from pathlib import Path

import httpx

from ecogrid.errors import EcoGridError, InputError
from ecogrid.gateways.energy_price import MEDIA_TYPE, PATH
from ecogrid.market.settings import is_loopback
from ecogrid.model.prices import Price, parse_currency
from ecogrid.sources.prices.draft_json import read_price_json

MAX_BYTES = 4 * 2**20
_TRANSIENT = (408, 429)


class UnreachableError(EcoGridError):
    """The server gave no answer, or could not. What it said earlier still holds."""


@dataclass(frozen=True, slots=True)
class Fetched:
    body: bytes
    prices: tuple[Price, ...]
    """Per MWh."""
    etag: str | None = None


def price_url(address: str) -> str:
    """From a host, a host and port, or a URL. One with no path gets the well-known path."""
    address = address.strip()
    try:
        url = httpx.URL(address if "://" in address else f"http://{address}")
        usable = url.scheme in ("http", "https") and bool(url.host)
        usable = usable and (url.port is None or 0 < url.port < 2**16)
    except (httpx.InvalidURL, ValueError):
        usable = False
    if "@" in address.split("://")[-1].partition("/")[0]:
        raise InputError("A price server's URL may not hold a login. Give it with --username.")
    if not usable or "%" in url.host:
        raise InputError(f"{address!r} is not a price server. Write it like https://HOST:8443.")
    return str(url.copy_with(path=PATH) if url.path == "/" else url)


class PriceClient:
    """`currency` is the one expected, and that of a document which names none."""

    def __init__(
        self,
        address: str,
        *,
        login: tuple[str, str] | None = None,
        ca_file: Path | None = None,
        cert_file: Path | None = None,
        key_file: Path | None = None,
        currency: str | None = None,
        timeout: float = 15.0,
    ) -> None:
        self.url = price_url(address)
        source = f"{self.url} {login[0] if login else cert_file}"
        self.source_id = hashlib.sha256(source.encode()).hexdigest()[:16]
        """Stands for whose prices these are: the server, and who it is asked as."""
        url = httpx.URL(self.url)
        if login and url.scheme != "https" and not is_loopback(url.host):
            raise InputError(f"The password would travel in the clear to {url.host}. Use https.")
        if not 0 < timeout < 86_400:
            raise InputError(f"The timeout must be a number of seconds above zero, not {timeout}.")
        self._login, self._timeout = login, timeout
        self._currency = None if currency is None else parse_currency(currency)
        self._tls = _tls_context(ca_file, cert_file, key_file)

    def fetch(self, known: Fetched | None = None) -> Fetched | None:
        """The server's prices, which may be the `known` ones. None if it says that it has none."""
        try:
            # httpx times each read alone, so only this stops a server that trickles.
            reply, body = asyncio.run(asyncio.wait_for(self._get(known), self._timeout))
        except TimeoutError:
            raise UnreachableError(f"{self.url} did not answer in {self._timeout:g} s.") from None
        except (httpx.HTTPError, OSError) as error:
            cause = str(error).rstrip(".") or type(error).__name__
            if "CERTIFICATE_VERIFY_FAILED" in cause:
                raise InputError(
                    f"{self.url} is not trusted ({cause}). Name its CA with --ca-file, and use "
                    "the host name that its certificate has."
                ) from None
            raise UnreachableError(f"{self.url} cannot be reached: {cause}.") from None
        status = reply.status_code
        if status == 200:
            return self.read(body, reply.headers.get("etag"))
        if status == 304 and known:
            return known
        if status in (404, 410):
            return None
        if status >= 500 or status in _TRANSIENT:
            raise UnreachableError(f"{self.url} has no prices to give now (HTTP {status}).")
        mend = "Check the URL."
        if status in (401, 403):
            mend = "Give the login of a household's party, with --username and --password-file."
        elif "location" in reply.headers:
            mend = f"It points to {reply.headers['location'][:200]!r}. Name that if you trust it."
        raise InputError(f"{self.url} answered HTTP {status}. {mend}")

    def read(self, body: bytes, etag: str | None = None) -> Fetched:
        try:
            prices = read_price_json(body, self._currency).prices
        except InputError as error:
            raise InputError(f"{self.url} sent no usable prices. {error}") from None
        return Fetched(body, prices, etag if etag and etag.isascii() else None)

    async def _get(self, known: Fetched | None) -> tuple[httpx.Response, bytes]:
        headers = {"Accept": f"{MEDIA_TYPE}, */*;q=0.1", "Accept-Encoding": "identity"}
        if known and known.etag:
            headers["If-None-Match"] = known.etag
        body = bytearray()
        async with (
            httpx.AsyncClient(verify=self._tls, timeout=None, trust_env=False) as client,
            client.stream("GET", self.url, headers=headers, auth=self._login) as reply,
        ):
            async for chunk in reply.aiter_raw():
                body += chunk
                if len(body) > MAX_BYTES:
                    raise InputError(f"{self.url} sent over {MAX_BYTES:,} bytes. Check the URL.")
        return reply, bytes(body)


def _tls_context(ca: Path | None, certificate: Path | None, key: Path | None) -> ssl.SSLContext:
    if key and not certificate:
        raise InputError("--key-file needs --cert-file.")
    try:
        context = ssl.create_default_context(cafile=ca)
        if certificate:
            context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        files = ", ".join(str(file) for file in (ca, certificate, key) if file)
        raise InputError(f"Cannot use {files} for TLS: {error.strerror}. Name PEM files.") from None
    return context
