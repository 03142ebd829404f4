import gzip
import logging
import traceback
from datetime import timedelta
from decimal import Decimal

import pytest

from ecogrid.clock import SimulatedClock
from ecogrid.errors import InputError
from ecogrid.sources import limits
from ecogrid.sources.feeds.day_ahead import FeedError, fetch_prices
from support.environment import free_port
from support.feed_server import QUARTERS_BEGAN, FeedServer
from support.price_documents import (
    DK1,
    acknowledgement,
    period,
    publication,
    slots,
    time_series,
    utc,
)

START = utc("2026-01-19T23:00")
HOUR, DAY = timedelta(hours=1), timedelta(days=1)
both_feeds = pytest.mark.parametrize("feed", ["energinet", "entsoe"])


@pytest.fixture
def server():
    with FeedServer() as running:
        yield running


@pytest.fixture
def fetch(server):
    def fetch(feed, start=START, end=START + DAY, *, area="DK2", currency="EUR", **options):
        usual = {"base_url": getattr(server, f"{feed}_url"), "token": server.token, "timeout": 60}
        return fetch_prices(feed, area, currency, start, end, **usual | options)

    return fetch


@both_feeds
def test_only_the_span_and_area_asked_for_come_back_in_one_request(server, fetch, feed):
    server.publish("DK2", START, [1, "0.00", "0.00", "-3.5", 5])
    server.publish("DK1", START, [9] * 5)
    series = fetch(feed, START + HOUR / 4, START + HOUR)
    assert slots(series) == ["23:15-23:30 0.00", "23:30-23:45 0.00", "23:45-00:00 -3.5"]
    assert (series.area, len(server.requests)) == ("DK2", 1)


@both_feeds
def test_late_prices_are_no_data_and_never_a_placeholder(server, fetch, feed):
    server.publish("DK2", START, [1] * 96)
    assert len(fetch(feed, end=START + 2 * DAY).prices) == 96
    tomorrow = fetch(feed, START + DAY, START + 2 * DAY)
    assert tomorrow.prices == ()
    assert tomorrow.no_data


@both_feeds
def test_a_correction_is_what_the_next_fetch_gives(server, fetch, feed):
    for value in (1, 2):
        server.publish("DK2", START, [value])
        assert slots(fetch(feed)) == [f"23:00-23:15 {value}"]


@both_feeds
def test_a_span_may_cross_from_hours_to_quarters(server, fetch, feed):
    server.publish("DE", QUARTERS_BEGAN - HOUR, [1], step=HOUR)
    server.publish("DE", QUARTERS_BEGAN, [2])
    series = fetch(feed, QUARTERS_BEGAN - DAY, QUARTERS_BEGAN + DAY, area="DE-LU")
    assert slots(series) == ["21:00-22:00 1", "22:00-22:15 2"]


@pytest.mark.parametrize("total_counts_page", [False, True])
@pytest.mark.parametrize("page_size", [None, 50, 64])
def test_energinet_is_paged_to_its_end(server, fetch, page_size, total_counts_page):
    server.page_size, server.total_counts_page = page_size, total_counts_page
    server.publish("DK2", START, range(192))
    series = fetch("energinet", end=START + 2 * DAY)
    assert [price.value for price in series.prices] == list(range(192))


def test_a_server_that_ignores_the_offset_is_not_asked_for_ever(server, fetch):
    page = '{"total":9,"records":[{"TimeUTC":"2026-01-20T00:00","PriceArea":"DK2"}]}'
    server.answer_next(200, page, times=2)
    with pytest.raises(FeedError, match="pages without end"):
        fetch("energinet")


@pytest.mark.slow
def test_entsoe_is_asked_a_year_and_a_hundred_series_at_a_time(server, fetch):
    start = utc("2023-01-01T23:00")
    server.publish("DK2", start, range(400 * 24), step=HOUR)
    series = fetch("entsoe", start, start + 400 * DAY)
    assert [price.value for price in series.prices] == list(range(400 * 24))
    assert [request.query["offset"] for request in server.requests] == [
        "0",
        "100",
        "200",
        "300",
        "0",
    ]


def test_slots_that_lack_dkk_are_named_or_converted_at_the_operators_rate(server, fetch):
    server.publish("DK2", START, [1])
    server.publish("DK2", START + HOUR / 4, [2], dkk=False)
    series = fetch("energinet", currency="DKK")
    assert slots(series) == ["23:00-23:15 7.46"]
    assert "no DKK price for 2026-01-19T23:15:00Z" in series.warnings[0]
    assert slots(fetch("energinet", currency="DKK", rate=Decimal(8)))[1] == "23:15-23:30 16"


def test_a_reply_in_another_currency_is_never_relabelled(server, fetch):
    server.publish("DK2", START, [2])
    with pytest.raises(FeedError, match="in EUR, not DKK"):
        fetch("entsoe", currency="DKK")
    assert slots(fetch("entsoe", currency="DKK", rate=Decimal("7.5"))) == ["23:00-23:15 15.0"]


@pytest.mark.parametrize(
    ("feed", "body"),
    [
        ("energinet", '{"records":[{"TimeUTC":"2026-01-20T00:00","PriceArea":"DK1"}]}'),
        (
            "entsoe",
            publication(
                time_series(period("2026-01-20T00:00", "2026-01-20T01:00", "PT60M", [1]), area=DK1)
            ),
        ),
    ],
    ids=["energinet", "entsoe"],
)
def test_a_reply_for_another_area_is_refused(server, fetch, feed, body):
    server.answer_next(200, body)
    with pytest.raises(FeedError, match="no prices for DK2, only for DK1"):
        fetch(feed)


def test_no_data_may_also_come_under_http_400(server, fetch):
    server.answer_next(400, acknowledgement())
    assert "No matching data" in fetch("entsoe").no_data


@both_feeds
@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"Retry-After": "120"}, 120),
        ({"Retry-After": "Mon, 19 Jan 2026 23:05:00 GMT"}, 300),
        ({"Retry-After": "Mon, 19 Jan 2026 23:05:00 GMT", "Date": "19 Jan 2026 23:04:00 GMT"}, 60),
        ({"Retry-After": "Mon, 19 Jan 2026 22:00:00 GMT"}, 0),
        ({"Retry-After": "9" * 400}, 86_400),
        ({"Retry-After": "soon"}, None),
        ({}, None),
    ],
)
def test_retry_after_is_passed_on_in_both_its_forms(server, fetch, feed, headers, seconds):
    server.answer_next(429, headers=headers)
    with pytest.raises(FeedError, match="HTTP 429") as refusal:
        fetch(feed, clock=SimulatedClock(START))
    assert refusal.value.retry_after == seconds


@pytest.mark.parametrize("way", ["silence", "headers", "body"])
def test_the_time_out_bounds_the_whole_exchange(server, fetch, way):
    if way == "silence":
        server.stall_next()
    else:
        server.trickle_next(in_headers=way == "headers")
    with pytest.raises(FeedError, match=r"no complete answer within 0\.5 s"):
        fetch("energinet", timeout=0.5)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_reply_over_the_limit_is_refused(server, fetch, monkeypatch, compressed):
    monkeypatch.setattr(limits, "MAX_REPLY_BYTES", limits.MIB)
    body = b" " * (limits.MIB + 1)
    if compressed:
        server.answer_next(200, gzip.compress(body), headers={"Content-Encoding": "gzip"})
    else:
        server.answer_next(200, body)
    with pytest.raises(FeedError, match="limit of 1 MiB"):
        fetch("energinet")


@both_feeds
@pytest.mark.parametrize(
    ("status", "body", "headers"),
    [
        (200, "<html><body>Maintenance</body></html>", {}),
        (200, "", {}),
        (200, '{"records":[', {"Content-Length": "999"}),
        (200, "not gzip", {"Content-Encoding": "gzip"}),
        (302, "", {"Location": "/elsewhere"}),
        (503, "", {}),
    ],
)
def test_an_unusable_reply_is_a_feed_error(server, fetch, feed, status, body, headers):
    server.answer_next(status, body, headers=headers)
    with pytest.raises(FeedError):
        fetch(feed)
    assert len(server.requests) == 1


def test_the_token_is_in_no_log_and_no_error(server, fetch, caplog):
    caplog.set_level(logging.DEBUG)
    server.answer_next(400, acknowledgement(f"{'x' * 280} {server.token} is unknown"))
    server.answer_next(302, headers={"Location": f"/api?securityToken={server.token}"})
    server.answer_next(401, server.token)
    for url in [server.entsoe_url] * 3 + [f"http://127.0.0.1:{free_port()}/api"]:
        with pytest.raises(FeedError) as refusal:
            fetch("entsoe", base_url=url)
        assert server.token[:8] not in "".join(traceback.format_exception(refusal.value))
    assert "securityToken=***" in caplog.text
    assert server.token[:8] not in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"token": None}, "security token"),
        ({"area": "Bornholm"}, "not a bidding zone"),
        ({"base_url": "127.0.0.1/api"}, "base URL"),
        ({"end": START}, "does not end after"),
    ],
)
def test_a_bad_setting_is_refused_before_any_request(server, fetch, options, cause):
    with pytest.raises(InputError, match=cause):
        fetch("entsoe", **options)
    assert server.requests == []
