from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from ecogrid.errors import NotFoundError
from ecogrid.gateways.shared.upcoming_prices import UpcomingPrices, lasting
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.market.issuing.publisher import Publisher
from ecogrid.model.prices import price_at
from ecogrid.model.signals import Rule, Tariff
from support.markets import HOUR, MINUTE, NOON, create_market, series


@pytest.fixture
def upcoming(market):
    market.streams.add("low", flat=100)
    market.streams.add("high", flat=900)
    market.assign(1, "low")
    return UpcomingPrices(market)


def publish(market):
    list(Publisher(market.context, market.keys, Outbox(market.context)).step())


def value(view, at):
    price = price_at(view.prices, at)
    return price and price.value


def test_a_view_runs_from_this_slot_to_the_end_of_tomorrow(upcoming, clock):
    clock.advance(7 * MINUTE)
    prices = upcoming.of_household(1).prices
    assert prices[0].start == NOON + 5 * MINUTE
    assert prices[-1].end == datetime(2027, 1, 13, 23, tzinfo=UTC)


def test_a_view_is_spliced_across_a_loan_and_has_a_gap_where_no_stream_is_followed(
    market, upcoming
):
    market.assign(1, "high", start=NOON + 91 * MINUTE, end=NOON + 2 * HOUR)
    market.unassign(1, start=NOON + 3 * HOUR, end=NOON + 4 * HOUR)
    view = upcoming.of_household(1)
    at = [value(view, NOON + minutes * MINUTE) for minutes in (90, 91, 119, 120, 180, 240)]
    assert at == [100, 900, 900, 100, None, 100]


def test_a_lasting_view_is_renewed_only_by_a_change_that_touches_it(market, upcoming):
    first = lasting(upcoming.of_household(1))
    market.assign(2, "high")
    market.streams.edit("high", flat=950)
    assert lasting(upcoming.of_household(1)) is first
    market.prices.put("low", series(NOON + HOUR, HOUR, 101))
    assert value(lasting(upcoming.of_household(1)), NOON + HOUR) == 101
    market.streams.edit("low", high=50)
    assert lasting(upcoming.of_household(1)).legs[0].stream.high == 50


def test_a_change_shows_at_once(market, upcoming):
    assert value(upcoming.of_household(1), NOON) == 100
    market.streams.edit("low", flat=150)
    assert value(upcoming.of_household(1), NOON) == 150
    market.assign(1, "high")
    assert value(upcoming.of_household(1), NOON) == 900


def test_a_final_price_wins_over_a_later_change(market, upcoming, clock):
    clock.advance(4.5 * MINUTE)
    publish(market)
    market.prices.set("low", 500, start=NOON, end=NOON + HOUR)
    view = upcoming.of_household(1)
    assert [value(view, NOON + n * 5 * MINUTE) for n in range(3)] == [100, 100, 500]


def test_a_slot_has_one_price_though_a_tariff_begins_within_it(tmp_path, clock):
    slots = {"slot_seconds": 3600, "timezone": "Asia/Kolkata"}  # 17:00 there is 11:30 in UTC.
    with create_market(tmp_path, clock, market=slots) as market:
        market.streams.add("spot", flat=100)
        market.streams.add("peak", base="spot", rule=Rule(tariffs=(Tariff(17, 21, Decimal(50)),)))
        view = UpcomingPrices(market).of_stream("peak")
        publish(market)
        assert value(view, NOON + 45 * MINUTE) == market.prices.sent("peak")[0].price.value == 100
        assert value(view, NOON + HOUR) == 150


def test_households_that_move_alike_share_a_view(market, upcoming):
    market.assign([2, 3], "high")
    views = upcoming.of_households([1, 2, 3, 4])
    assert views[2] is views[3]
    assert [value(views[household], NOON) for household in (1, 2, 4)] == [100, 900, None]


def test_only_a_stream_made_public_is_public(market, upcoming):
    assert upcoming.of_public_stream() is None
    market.streams.edit("high", public=True)
    assert value(upcoming.of_public_stream(), NOON) == 900
    market.streams.retire("high")
    assert upcoming.of_public_stream() is None
    with pytest.raises(NotFoundError):
        upcoming.of_stream("none")


def test_a_view_is_steady_since_its_last_price_move_or_gap(market, upcoming):
    market.streams.add("brief")
    market.prices.put("brief", series(NOON, 10 * MINUTE, 1))
    move = NOON + timedelta(seconds=90)
    market.assign(1, "brief", start=move)
    view = upcoming.of_household(1)
    since = [view.steady_since(NOON + minutes * MINUTE) for minutes in (1, 2, 11)]
    assert since == [NOON, move, NOON + 10 * MINUTE]
