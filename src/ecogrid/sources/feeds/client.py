"""One bounded HTTP GET of a price feed, with the token kept out of logs and errors."""

import asyncio
import logging
import re
import ssl
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from urllib.parse import quote, quote_plus

import httpx

from ecogrid.clock import Clock
from ecogrid.errors import EcoGridError
from ecogrid.sources import limits

_LONGEST_WAIT = 86_400.0
_TOKEN_PARAMETER = re.compile(r"(securityToken(?:=|%3D))[^&\s\"']+", re.IGNORECASE)


class FeedError(EcoGridError):
    """A feed gave no usable answer. `retry_after` is how many seconds it asked us to wait."""

    def __init__(self, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.retry_after = retry_after


@dataclass(frozen=True, slots=True)
class Reply:
    status: int
    body: bytes
    retry_after: float | None


Get = Callable[[str, Mapping[str, str]], Reply]


def without_token(text: str, token: str | None = None) -> str:
    for spelling in (token, quote(token, safe=""), quote_plus(token)) if token else ():
        text = text.replace(spelling, "***")
    return _TOKEN_PARAMETER.sub(r"\1***", text)


def _hide_token(record: logging.LogRecord) -> bool:
    message = record.getMessage()
    if _TOKEN_PARAMETER.search(message):
        record.msg, record.args = without_token(message), ()
    return True


# httpx logs every URL at INFO, and httpcore a reply's headers, which may repeat it, at DEBUG.
for _name in ("httpx", "httpcore.http11"):
    logging.getLogger(_name).addFilter(_hide_token)


def get(url: str, query: Mapping[str, str], timeout: float, clock: Clock) -> Reply:
    """`timeout` bounds the whole exchange. This blocks, so call it outside an event loop."""
    # Only cancellation stops a peer that trickles its headers: httpx times each read alone.
    loop = asyncio.new_event_loop()
    try:
        return loop.run_until_complete(asyncio.wait_for(_get(url, query, clock), timeout))
    except TimeoutError:
        problem = f"gave no complete answer within {timeout:g} s. Try again later."
    except (httpx.HTTPError, httpx.InvalidURL, OSError, zlib.error) as error:
        problem = f"could not be read ({error or type(error).__name__}). Check the URL and network."
    finally:
        loop.run_until_complete(loop.shutdown_asyncgens())
        loop.close()
    # Raised out here so that httpx's error, which holds the URL, is not chained to it.
    raise FeedError(problem)


async def _get(url: str, query: Mapping[str, str], clock: Clock) -> Reply:
    headers = {"Accept-Encoding": "gzip", "User-Agent": "ecogrid"}
    async with (
        httpx.AsyncClient(timeout=None, headers=headers, verify=_tls()) as client,
        client.stream("GET", url, params=query) as response,
    ):
        body = bytearray()
        async for chunk in response.aiter_raw():
            body += chunk
            _check_size(len(body))
        gzipped = response.headers.get("Content-Encoding", "").lower() == "gzip"
        content = _inflate(bytes(body)) if gzipped and body else bytes(body)
        return Reply(response.status_code, content, _retry_after(response.headers, clock))


@cache
def _tls() -> ssl.SSLContext:
    """Loading the trusted roots takes far longer than a request."""
    return httpx.create_ssl_context()


def _inflate(body: bytes) -> bytes:
    """httpx would inflate each chunk whole, however large it turned out."""
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 16)
    content = inflater.decompress(body, limits.MAX_REPLY_BYTES + 1)
    _check_size(len(content))
    if not inflater.eof:
        raise zlib.error("the compressed reply is cut short")
    return content


def _check_size(size: int) -> None:
    if size > limits.MAX_REPLY_BYTES:
        raise FeedError(
            f"sent more than the limit of {limits.MAX_REPLY_BYTES // limits.MIB} MiB. "
            "Check the URL."
        )


def _retry_after(headers: httpx.Headers, clock: Clock) -> float | None:
    """Seconds or a date. A date is measured by the server's own clock where it gives that."""
    text = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", text):
        return min(float(text), _LONGEST_WAIT)
    if (then := _http_date(text)) is None:
        return None
    now = _http_date(headers.get("Date", "")) or clock.now()
    return min(max((then - now).total_seconds(), 0.0), _LONGEST_WAIT)


def _http_date(text: str) -> datetime | None:
    try:
        parsed = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)
