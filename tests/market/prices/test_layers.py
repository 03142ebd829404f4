from decimal import Decimal

import pytest

from ecogrid import InputError
from support.markets import DAY, HOUR, MINUTE, NOON, create_market, series


@pytest.fixture
def market(tmp_path, clock, store):
    with create_market(tmp_path / "market", clock, store=store) as made:
        made.streams.add("spot")
        yield made


def minutes(market, end=NOON + DAY):
    """The schedule, in minutes from noon."""
    return [
        ((p.start - NOON) // MINUTE, (p.end - NOON) // MINUTE, str(p.value))
        for p in market.prices.schedule("spot", NOON, end)
    ]


def test_no_digit_is_lost_in_the_store(market):
    market.prices.set("spot", "0.123456789012345678901", unit="kWh")
    assert minutes(market) == [(0, 5, "123.456789012345678901")]


def test_new_prices_replace_old_ones_only_where_they_have_a_value(market):
    market.prices.put("spot", series(NOON, HOUR, 1, 2))
    market.prices.put("spot", series(NOON + 30 * MINUTE, 15 * MINUTE, 7, None, 8))
    assert minutes(market) == [
        (0, 30, "1"),
        (30, 45, "7"),
        (45, 60, "1"),
        (60, 75, "8"),
        (75, 120, "2"),
    ]


def test_the_same_prices_again_are_no_change(market):
    assert market.prices.put("spot", series(NOON, HOUR, 1)).change is not None
    assert market.prices.put("spot", series(NOON, HOUR, 1)).change is None


def test_a_set_price_covers_every_slot_that_its_span_touches(market):
    market.prices.set("spot", -1, start=NOON + 7 * MINUTE, end=NOON + 11 * MINUTE)
    assert minutes(market) == [(5, 15, "-1")]


def test_a_price_of_many_days_is_found_from_its_middle(market):
    market.prices.set("spot", 5, end=NOON + 30 * DAY)
    (price,) = market.prices.schedule("spot", NOON + 20 * DAY + HOUR, NOON + 20 * DAY + 2 * HOUR)
    assert price.value == Decimal(5)


def test_a_flat_price_fills_what_no_layer_has(market):
    market.streams.edit("spot", flat=9)
    market.prices.set("spot", 0)
    assert minutes(market, NOON + HOUR) == [(0, 5, "0"), (5, 60, "9")]


@pytest.mark.parametrize(
    ("prices", "cause"),
    [
        (series(NOON, HOUR, 1, currency="EUR"), "in EUR, and the market is in DKK"),
        (series(NOON + MINUTE, HOUR, 1), "whole slots"),
        (series(NOON, HOUR, 1) + series(NOON + 30 * MINUTE, HOUR, 2), "overlap"),
        (series(NOON, HOUR, "NaN"), "finite"),
        ([], "no prices"),
    ],
)
def test_bad_prices_change_nothing(market, prices, cause):
    with pytest.raises(InputError, match=cause):
        market.prices.put("spot", prices)
    assert minutes(market) == []


def test_a_derived_stream_takes_no_prices_of_its_own(market):
    market.streams.add("twin", base="spot")
    with pytest.raises(InputError, match="derives from 'spot'"):
        market.prices.set("twin", 1)
