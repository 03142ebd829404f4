import pytest

from ecogrid.gateways.shared.levels import Level, Levels, LevelSpan
from ecogrid.gateways.shared.upcoming_prices import UpcomingPrices
from support.markets import HOUR, NOON, series

NORMAL, MODERATE, HIGH = Level


@pytest.fixture
def hours(market):
    """Household 1's levels, as `(from, until, level)` in hours from now, given events alike."""
    market.streams.add("spot", moderate=200, high=400)
    market.assign(1, "spot")

    def of(*events):
        levels = Levels()
        spans = [LevelSpan(NOON + a * HOUR, NOON + b * HOUR, level) for a, b, level in events]
        levels.raisers.append(lambda household, _: spans if household == 1 else ())
        found = levels.of_household(1, UpcomingPrices(market).of_household(1))
        return [((s.start - NOON) / HOUR, (s.end - NOON) / HOUR, s.level) for s in found]

    return of


def test_a_level_begins_at_its_threshold_and_is_unknown_where_the_price_is(market, hours):
    market.prices.put("spot", series(NOON, HOUR, -5, "199.99", 200, 400, None, 400))
    assert hours() == [(0, 2, NORMAL), (2, 3, MODERATE), (3, 4, HIGH), (5, 6, HIGH)]


def test_each_leg_has_its_own_streams_thresholds(market, hours):
    market.prices.put("spot", series(NOON, HOUR, 500, 500))
    market.streams.add("plain", flat=5000)
    market.assign(1, "plain", start=NOON + HOUR, end=NOON + 2 * HOUR)
    assert hours() == [(0, 1, HIGH), (1, 2, NORMAL)]


def test_an_event_raises_a_level_and_never_lowers_it(market, hours):
    market.prices.put("spot", series(NOON, HOUR, 0, 500, 0, 0))
    raised = hours((-9, -8, HIGH), (-1, 2.5, MODERATE))
    assert raised == [(0, 1, MODERATE), (1, 2, HIGH), (2, 2.5, MODERATE), (2.5, 4, NORMAL)]
