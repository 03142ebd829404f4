from datetime import timedelta
from decimal import Decimal
from itertools import pairwise

import pytest

from ecogrid import Subscriber
from ecogrid.clock import SYSTEM_CLOCK
from ecogrid.market.feeds import FeedSchedule, fetching
from ecogrid.market.prices.auction import auction_day
from support.environment import wait_until
from support.feed_server import QUARTER
from support.markets import DAY, HOUR, MINUTE, NOON, Serve, run, trust_of
from support.price_documents import utc

TODAY, TOMORROW = auction_day(NOON, 0), auction_day(NOON, 1)
DUE = NOON + HOUR


@pytest.fixture
def market(open_market, clock):
    with open_market(clock, market={"currency": "EUR"}) as made:
        yield made


@pytest.fixture
def run_until(market, clock, service):
    """Steps the schedule through simulated time. Returns when it asked; keeps its last alarms."""
    schedule = FeedSchedule(market.context, market.feeds)

    def run_until(end):
        asked = []
        while True:
            before, run_until.alarms = len(service.requests), schedule.step()
            asked += [clock.now()] * (len(service.requests) - before)
            if clock.now() >= end:
                return asked
            clock.advance(MINUTE)

    return run_until


def publish(service, day, value, days=1, area="DK2", **options):
    service.publish(area, day, [value] * 96 * days, **options)


def prices(market, start, end, stream="spot"):
    """The value of every quarter of an hour that has one."""
    held = market.prices.schedule(stream, start, end)
    return [price.value for price in held for _ in range((price.end - price.start) // QUARTER)]


@pytest.mark.parametrize("feed", ["energinet", "entsoe"])
def test_today_is_fetched_at_once_and_tomorrow_when_it_is_due(market, service, run_until, feed):
    market.streams.add("spot", feed=feed)
    publish(service, TODAY, 10)
    assert run_until(DUE - MINUTE) == [NOON]
    publish(service, TOMORROW, -20)
    assert run_until(DUE + 59 * MINUTE) == [DUE]
    assert prices(market, TODAY, TOMORROW + DAY) == [10] * 96 + [-20] * 96
    assert run_until.alarms == {}


def test_late_prices_are_asked_for_ever_less_often_and_then_raise_an_alarm(
    market, service, run_until
):
    market.streams.add("spot", feed="energinet")
    publish(service, TODAY, 10)
    asked = run_until(DUE + 59 * MINUTE)[1:]
    pauses = [(later - earlier) // MINUTE for earlier, later in pairwise(asked)]
    for pause, least in zip(pauses, [1, 2, 4, 8, 15], strict=False):
        assert least <= pause <= least * 1.2 + 1
    assert len(pauses) >= 5
    assert run_until.alarms == {}

    run_until(DUE + HOUR)
    assert "tomorrow's prices are missing" in run_until.alarms["energinet/DK2"]
    assert prices(market, TOMORROW, TOMORROW + DAY) == []
    publish(service, TOMORROW, 20)
    run_until(DUE + HOUR + 19 * MINUTE)
    assert (prices(market, TOMORROW, TOMORROW + DAY), run_until.alarms) == ([20] * 96, {})


def test_a_correction_is_picked_up_and_an_unchanged_day_logs_nothing(market, service, run_until):
    market.streams.add("spot", feed="energinet")
    publish(service, TODAY, 10, days=2)
    run_until(NOON)
    revision = market.streams.catalogue().find("spot").revision
    assert run_until(DUE)
    assert market.streams.catalogue().find("spot").revision == revision
    service.publish("DK2", TOMORROW, [99])
    run_until(DUE + HOUR)
    assert prices(market, TOMORROW, TOMORROW + HOUR) == [99, 10, 10, 10]


@pytest.mark.parametrize("feed", ["energinet", "entsoe"])
def test_the_days_of_a_downtime_are_filled_in(market, service, clock, run_until, feed):
    market.streams.add("spot", feed=feed)
    publish(service, TODAY, 1)
    run_until(NOON)
    publish(service, TOMORROW, 2, days=5)
    service.page_size = 200
    clock.advance(5 * DAY)
    run_until(clock.now())
    assert prices(market, TODAY - DAY, TODAY + 7 * DAY) == [1] * 96 + [2] * 96 * 5


def test_the_back_fill_goes_no_further_than_its_setting(open_market, service, clock):
    with open_market(clock, {"backfill_days": 2}) as market:
        market.streams.add("spot", feed="energinet")
        publish(service, TODAY, 1, days=10)
        clock.advance(9 * DAY)
        assert market.feeds.fetch()[0].series.prices[0].start == TODAY + 7 * DAY


@pytest.mark.parametrize("zone", ["Europe/Helsinki", "Europe/Lisbon"])
def test_the_whole_of_the_markets_own_day_is_fetched(open_market, service, clock, zone):
    with open_market(clock, market={"timezone": zone}) as market:
        market.streams.add("spot", feed="energinet")
        publish(service, TODAY - DAY, 1, days=3)
        market.feeds.fetch()
        midnight = NOON.astimezone(market.settings.market.zone).replace(hour=0)
        assert len(prices(market, midnight, midnight + DAY)) == 96


@pytest.mark.parametrize(("day", "quarters"), [("2027-03-27", 92), ("2027-10-30", 100)])
def test_a_day_of_23_or_25_hours_is_complete(market, service, clock, run_until, day, quarters):
    clock.set(now := utc(f"{day}T14:00"))
    market.streams.add("spot", feed="entsoe")
    service.publish("DK2", auction_day(now, 0), [1] * (96 + quarters))
    assert (run_until(now + 59 * MINUTE), run_until.alarms) == ([now], {})
    assert len(prices(market, auction_day(now, 1), auction_day(now, 2))) == quarters


def test_retry_after_silences_the_service_for_every_area(market, service, run_until):
    market.streams.add("spot", feed="entsoe")
    market.streams.add("west", feed="entsoe", feed_area="DK1")
    publish(service, TODAY, 1)
    publish(service, TODAY, 2, area="DK1")
    service.answer_next(429, headers={"Retry-After": "1800"})
    assert run_until(NOON + 29 * MINUTE) == [NOON]
    assert "HTTP 429" in run_until.alarms["entsoe/DK2"]
    assert (run_until(NOON + 30 * MINUTE), run_until.alarms) == ([NOON + 30 * MINUTE] * 2, {})


def test_energinet_is_asked_once_a_minute_and_once_for_streams_that_share_an_area(
    market, service, run_until
):
    for name, area in ("spot", "DK2"), ("twin", "DK2"), ("west", "DK1"):
        market.streams.add(name, feed="energinet", feed_area=area)
        publish(service, TODAY, area[-1], area=area)
    assert run_until(NOON + 10 * MINUTE) == [NOON, NOON + MINUTE]
    held = [prices(market, NOON, NOON + QUARTER, name) for name in ("spot", "twin", "west")]
    assert held == [[2], [2], [1]]


def test_a_new_stream_or_a_clock_that_steps_back_does_not_wait_for_the_hour(
    market, service, clock, run_until
):
    market.streams.add("spot", feed="entsoe")
    publish(service, TODAY - DAY, 1, days=2)
    run_until(NOON + MINUTE)
    market.streams.add("twin", feed="entsoe")
    assert run_until(clock.now()) == [NOON + MINUTE]
    clock.set(NOON - 3 * HOUR)
    assert run_until(clock.now()) == [NOON - 3 * HOUR]


def test_a_fault_of_our_own_is_an_alarm_and_backs_off_like_any_other(
    market, monkeypatch, run_until
):
    market.streams.add("spot", feed="entsoe")
    calls = []
    monkeypatch.setattr(fetching, "fetch_prices", lambda *a, **k: calls.append(a) or 1 / 0)
    run_until(NOON + 30 * MINUTE)
    assert 3 <= len(calls) <= 6
    assert "ZeroDivisionError" in run_until.alarms["entsoe/DK2"]


def test_an_empty_dkk_column_is_named_in_the_alarm_until_a_rate_is_given(
    open_market, service, clock
):
    with open_market(clock) as market:
        market.streams.add("spot", feed="energinet")
        publish(service, TODAY, 10, dkk=False)
        schedule = FeedSchedule(market.context, market.feeds)
        assert "in EUR alone. To convert those, give --rate" in schedule.step()["energinet/DK2"]
        assert prices(market, TODAY, TOMORROW) == []
        market.streams.edit("spot", feed_rate="7.5")
        clock.advance(MINUTE)
        assert (schedule.step(), prices(market, TODAY, TOMORROW)) == ({}, [75] * 96)


@pytest.mark.parametrize(
    ("token", "cause"), [("", "ECOGRID_ENTSOE_TOKEN"), ("s3cr3t-wrong", "401")]
)
def test_a_bad_token_is_an_alarm_that_does_not_show_it(
    market, monkeypatch, caplog, run_until, token, cause
):
    caplog.set_level("DEBUG")
    monkeypatch.setenv("ECOGRID_ENTSOE_TOKEN", token)
    market.streams.add("spot", feed="entsoe")
    run_until(NOON)
    assert cause in run_until.alarms["entsoe/DK2"]
    assert "s3cr3t" not in f"{run_until.alarms}{caplog.text}"


@pytest.fixture
def ecogrid(open_market):
    """The command, on a market in DKK and the real clock."""
    with open_market(SYSTEM_CLOCK) as market:
        yield lambda line: run("--dir", market.directory.root, *line.split())


SPAN = "--from 2027-01-12T00:00 --until 2027-01-13T00:00"


def test_prices_fetch_stores_once_and_says_what_it_read(ecogrid, service):
    assert "No stream has a feed" in ecogrid("prices fetch").err
    assert ecogrid("stream add spot --feed energinet").code == 0
    assert "No prices" in ecogrid(f"prices fetch {SPAN}").out
    publish(service, TODAY, 100)
    first, second = (ecogrid(f"prices fetch {SPAN}").out for _ in range(2))
    assert "Read 96 prices for DK2 (Energi Data Service)" in first
    assert "had these prices already" in second
    shown = ecogrid(f"prices show --stream spot {SPAN} --json").json()
    assert {Decimal(price["value"]) for price in shown} == {746}


def test_prices_fetch_goes_on_past_a_feed_that_fails(ecogrid, service):
    ecogrid("stream add euros --feed entsoe")
    ecogrid("stream add spot --feed entsoe --rate 7.5")
    publish(service, TODAY, 100)
    result = ecogrid(f"prices fetch {SPAN}")
    assert result.code == 1
    assert "euros: The reply of ENTSO-E was refused. The prices are in EUR, not DKK" in result.err
    assert "Stored them in the day-ahead layer of spot" in result.out


@pytest.mark.slow
def test_serve_sends_its_slots_while_a_feed_hangs_and_then_the_feeds_prices(open_market, service):
    quick = {"slot_seconds": 2, "lead_seconds": 1}
    with open_market(SYSTEM_CLOCK, {"timeout_seconds": 600}, market=quick) as market:
        market.streams.add("spot", feed="energinet", flat=5)
        market.assign([77777], "spot")
        publish(service, auction_day(SYSTEM_CLOCK.now(), -1), 100, days=4)
        service.stall_next()
        url = f"mqtt://127.0.0.1:{market.settings.broker.port}"
        with (
            Serve(market.directory.root),
            Subscriber(url, trust_of(market), [77777], timeout=60) as optimizer,
        ):

            def price(accept):
                return (found := optimizer.price(77777)) and accept(found)

            wait_until(lambda: service.requests, "the request that hangs")
            later = SYSTEM_CLOCK.now() + timedelta(seconds=3)
            wait_until(lambda: price(lambda p: p.start > later and p.value == 5), "later slots")
            service.release()
            wait_until(lambda: price(lambda p: p.value == 746), "the feed's price")
