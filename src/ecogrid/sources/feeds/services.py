"""The public services: their addresses, their limits, and what their refusals mean."""

from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

from ecogrid.errors import InputError
from ecogrid.sources.feeds.client import FeedError, Reply, without_token

BASE_URLS = {
    "energinet": "https://api.energidataservice.dk",
    "entsoe": "https://web-api.tp.entsoe.eu/api",
}
NAMES = {"energinet": "Energi Data Service", "entsoe": "ENTSO-E"}
WINDOW_SECONDS = 11
"""Ten, and one more, since a service counts a call only when it arrives."""
CALLS_IN_WINDOW = {"energinet": 3, "entsoe": 60}
SCARCE_DATASETS = {"Elspotprices": 301}
"""Those with a limit of their own: the seconds between two calls."""


def service_url(service: str, base_url: str | None) -> str:
    url = (base_url or BASE_URLS[service]).rstrip("/")
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or "?" in url:
        raise InputError(f"The feed's base URL is not usable. Write it like {BASE_URLS[service]}.")
    return url


def check_status(service: str, reply: Reply) -> None:
    if reply.status == 200:
        return
    wait = reply.retry_after
    later = "Try again later." if wait is None else f"Try again in {wait:.0f} s."
    if reply.status in (401, 403) and service == "entsoe":
        advice = "Check the token."
    elif reply.status == 404 and service == "entsoe":
        advice = f"It does that during an outage. {later}"
    elif reply.status == 429 or reply.status >= 500:
        advice = later
    else:
        advice = "Check the base URL and the area."
    raise FeedError(f"answered HTTP {reply.status}. {advice}", wait)


@contextmanager
def explained(service: str, token: str | None = None) -> Iterator[None]:
    """What is wrong with a request or its reply becomes a `FeedError` that names the service."""
    try:
        yield
    except FeedError as error:
        problem, retry_after = f"{NAMES[service]} {error}", error.retry_after
    except InputError as error:
        problem, retry_after = f"The reply of {NAMES[service]} was refused. {error}", None
    else:
        return
    refusal = FeedError(without_token(problem, token), retry_after)
    try:
        raise refusal from None
    finally:
        refusal.__context__ = None  # The first error may quote the token.
