import random

import pytest

from ecogrid.errors import InputError
from support.markets import HOUR, NOON, series


def values(market, stream):
    found = (
        market.prices.schedule(stream, NOON + n * HOUR, NOON + (n + 1) * HOUR) for n in range(9)
    )
    return [[price.value for price in each] for each in found]


@pytest.mark.slow
def test_changes_undone_in_any_order_leave_what_the_others_alone_would_have_made(market):
    draw = random.Random(13)

    def make(stream, start, prices):
        if prices[0] is None:
            return market.prices.clear(stream, start, start + len(prices) * HOUR, "day-ahead")
        return market.prices.put(stream, series(start, HOUR, *prices))

    for number in range(12):
        undone, direct = (market.streams.add(f"{name}{number}").name for name in "ab")
        made = {}
        for _ in range(5):
            prices = [
                draw.choice([None, 100, 200]),
                *draw.choices([100, 200], k=draw.randint(0, 3)),
            ]
            what = NOON + draw.randint(1, 4) * HOUR, prices
            if change := make(undone, *what).change:
                made[change] = what
        for change in draw.sample([*made], draw.randint(1, len(made))):
            market.undo(change)
            del made[change]
        for what in made.values():
            make(direct, *what)
        assert values(market, undone) == values(market, direct)


def test_a_price_that_has_passed_cannot_be_undone(market, clock):
    market.streams.add("spot")
    change = market.prices.put("spot", series(NOON, HOUR, 100)).change
    clock.advance(HOUR)
    with pytest.raises(InputError, match="nothing left to take back"):
        market.undo(change)
    assert market.log(1)[0].id == change


@pytest.mark.slow
def test_clearing_the_only_layer_warns_of_the_slots_left_without_a_price(market):
    market.streams.add("spot")
    market.prices.put("spot", series(NOON, HOUR, 100, 200))
    cleared = market.prices.clear("spot", NOON + HOUR, NOON + 5 * HOUR, "day-ahead")
    assert "no price in 12 of these slots" in cleared.warnings[0]
    assert values(market, "spot")[:2] == [[100], []]
