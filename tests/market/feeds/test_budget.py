from datetime import timedelta
from functools import partial

import pytest

from ecogrid.clock import SYSTEM_CLOCK
from ecogrid.market.feeds import FeedSchedule, budget
from ecogrid.model.signals import Rule
from ecogrid.sources.feeds.client import FeedError
from support.grid_files import GRID
from support.markets import DAY, HOUR, MINUTE, NOON, run
from support.price_documents import utc

pytestmark = pytest.mark.slow


@pytest.fixture
def waits(clock, monkeypatch):
    """The waits for a service, which pass on the simulated clock."""
    slept = []

    class Time:
        @staticmethod
        def sleep(seconds):
            slept.append(seconds)
            clock.advance(timedelta(seconds=seconds))

    monkeypatch.setattr(budget, "time", Time)
    return slept


def add_two_areas(market, service, start=NOON, **options):
    for area in "DK1", "DK2":
        market.streams.add(area, feed="energinet", feed_area=area)
        service.publish(area, start, [int(area[-1]) * 100] * 4, **options)


def first_prices(market, start=NOON):
    return [market.prices.schedule(area, start)[0].value for area in ("DK1", "DK2")]


def test_prices_fetch_waits_for_the_second_area(open_market, service):
    service.limit = 1, 2
    with open_market(SYSTEM_CLOCK) as market:
        add_two_areas(market, service)
        span = "--from", "2027-01-12T00:00", "--until", "2027-01-13T00:00"
        result = run("--dir", market.directory.root, "prices", "fetch", *span)
        assert (result.code, first_prices(market)) == (0, [746, 1492])
    assert service.refused <= 1


def test_a_command_sits_out_retry_after_and_says_so(market, service, ecogrid, waits):
    add_two_areas(market, service)
    service.answer_next(429, headers={"Retry-After": "45"})
    result = ecogrid("prices fetch")
    assert (result.code, waits, first_prices(market)) == (0, [45], [746, 1492])
    assert "Waiting 45 s" in result.err


def test_refusals_that_name_no_wait_are_tried_three_more_times(market, service, ecogrid, waits):
    market.streams.add("spot", feed="energinet")
    service.answer_next(429, times=9)
    assert "HTTP 429" in ecogrid("prices fetch").err
    assert (waits, len(service.requests)) == ([11, 61, 301], 4)


def test_a_long_wait_holds_for_every_feed_and_process(market, service, clock, ecogrid, waits):
    add_two_areas(market, service)
    market.streams.add("rt", base="DK2", rule=Rule(imbalance=1, charges=(GRID,)))
    service.answer_next(429, headers={"Retry-After": "3600"})
    result = ecogrid("prices fetch")
    assert (result.code, waits, result.err.count("Try again in 3600 s")) == (1, [], 4)
    restarted = FeedSchedule(market.context, market.feeds)
    clock.advance(30 * MINUTE)
    assert "waits, as Energi Data Service has asked" in restarted.step()["energinet/imbalance"]
    assert len(service.requests) == 1
    clock.advance(30 * MINUTE)
    restarted.step()
    assert len(service.requests) == 4


def test_all_feeds_together_make_three_calls_in_ten_seconds(market, service, clock, ecogrid, waits):
    market.streams.add("spot", feed="energinet")
    market.streams.add("rt", base="spot", rule=Rule(imbalance=1, charges=(GRID,)))
    FeedSchedule(market.context, market.feeds).step()
    assert (len(service.requests), waits) == (3, [])
    FeedSchedule(market.context, market.feeds).step()
    assert (len(service.requests), waits) == (3, [])
    assert (ecogrid("prices fetch").code, len(service.requests), waits) == (0, 6, [11])


def test_a_clock_that_was_far_ahead_does_not_silence_a_service(market, service, clock):
    market.streams.add("spot", feed="energinet")
    service.answer_next(429, headers={"Retry-After": "600"})
    for now in NOON + 365 * DAY, NOON:
        clock.set(now)
        FeedSchedule(market.context, market.feeds).step()
    assert len(service.requests) == 2


def test_one_call_of_elspotprices_serves_both_areas(market, service, waits):
    start = utc("2025-01-01T00:00")
    add_two_areas(market, service, start, step=HOUR)
    market.feeds.fetch(start=start, end=start + DAY)
    assert (first_prices(market, start), len(service.requests), waits) == ([746, 1492], 1, [])


def test_the_next_command_waits_five_minutes_for_elspotprices_only(market, service, ecogrid, waits):
    add_two_areas(market, service, utc("2025-01-01T00:00"), step=HOUR)
    market.feeds.fetch(start=utc("2025-01-01T00:00"), end=utc("2025-01-02T00:00"))
    market.feeds.fetch("DK1", NOON, NOON + HOUR)
    assert waits == []
    result = ecogrid("prices fetch --from 2025-01-01 --until 2025-01-03")
    assert (result.code, waits, len(service.requests)) == (0, [301], 3)


def test_a_refusal_of_elspotprices_that_names_no_wait_silences_no_other_feed(market, service):
    impatient, url = budget.Caller(market.context, patient=False), service.energinet_url
    service.answer_next(429)
    ask = partial(impatient.of("energinet"), f"{url}/dataset/Elspotprices", {"offset": "0"})
    assert (ask().status, impatient.wait("energinet")) == (429, 0)
    with pytest.raises(FeedError, match="Try again in 301 s"):
        ask()


def test_entsoes_404_is_an_outage_and_not_the_users_fault(market, service, ecogrid):
    market.streams.add("spot", feed="entsoe", feed_rate="7.46")
    service.answer_next(404)
    said = ecogrid("prices fetch").err
    assert ("outage" in said, "URL" in said, "area" in said) == (True, False, False)
