from datetime import UTC, datetime, timedelta
from decimal import Decimal, localcontext
from fractions import Fraction
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecogrid.errors import InputError
from ecogrid.model.prices import Layer, Price
from ecogrid.model.resampling import QUARTER, resample
from support.markets import HOUR, MINUTE, NOON, series

ZONE = ZoneInfo("Europe/Copenhagen")
SECOND = timedelta(seconds=1)
SPRING, AUTUMN = datetime(2027, 3, 28, 1, tzinfo=UTC), datetime(2027, 10, 31, 1, tzinfo=UTC)

seconds = st.sampled_from([300, 900, 3600]) | st.integers(1, 4000)
amounts = st.decimals(-30_000, 60_000, places=3)
pieces = st.lists(st.tuples(seconds, amounts | amounts | amounts | st.none()), max_size=4)


def naive_means(by_second, now, step, until):
    """Each step is found by what the local clock shows, and not by arithmetic on instants."""
    steps = {}
    for second in range(now, max(by_second) + 1 + step):
        wall = datetime.fromtimestamp(second, ZONE)
        start = second - (wall.minute * 60 + wall.second) % step
        steps.setdefault(start, []).append(by_second.get(second))
    return {
        start: Fraction(sum(values)) / len(values)
        for start, values in steps.items()
        if None not in values and (until is None or max(start, now) < until)
    }


@pytest.mark.slow
@pytest.mark.parametrize("change", [SPRING, AUTUMN], ids=["spring", "autumn"])
@settings(max_examples=60)
@given(
    before=pieces,
    across=st.tuples(st.integers(0, 4000), st.integers(1, 4000), amounts),
    after=pieces,
    now=st.integers(-7200, 900),
    step=st.sampled_from([60, 300, 900, 1800, 3600]),
    until=st.none() | st.integers(-600, 9000),
)
def test_each_step_is_the_mean_of_its_seconds(change, before, across, after, now, step, until):
    zero, (back, on, amount) = int(change.timestamp()), across
    at, prices, by_second = zero - back - sum(length for length, _ in before), [], {}
    for length, value in [*before, (back + on, amount), *after]:
        if value is not None:
            span = (datetime.fromtimestamp(edge, UTC) for edge in (at, at + length))
            prices.append(Price(*span, value, "DKK"))
            by_second |= dict.fromkeys(range(at, at + length), value)
        at += length
    now, until = zero + now, None if until is None else zero + until

    local_now, local_until = (t and datetime.fromtimestamp(t, ZONE) for t in (now, until))
    steps = resample(prices, local_now, step * SECOND, local_until)

    expected = naive_means(by_second, now, step, until)
    assert [each.start.timestamp() for each in steps] == list(expected)
    for each, mean in zip(steps, expected.values(), strict=True):
        assert each.end.timestamp() - each.start.timestamp() == step
        assert abs(Fraction(each.value) - mean) <= Fraction(1, 2 * 10**12)


@pytest.mark.parametrize(("change", "count"), [(SPRING, 92), (AUTUMN, 100)])
def test_a_day_with_a_clock_change_has_its_own_number_of_quarters(change, count):
    midnight = change.astimezone(ZONE).replace(hour=0)
    prices = series(change - 12 * HOUR, 48 * HOUR, 1)
    assert len(resample(prices, midnight, QUARTER, midnight + timedelta(days=1))) == count


def test_the_first_step_keeps_its_place_and_is_the_mean_of_what_is_left():
    prices = series(NOON + 5 * MINUTE, 5 * MINUTE, 100, 400)
    (first,) = resample(prices, NOON + 7.5 * MINUTE, QUARTER)
    assert (first.start, first.end, first.value) == (NOON, NOON + QUARTER, 300)


def test_a_step_is_as_firm_as_its_least_firm_part_and_has_one_currency():
    final = Price(NOON, NOON + MINUTE, Decimal(1), "DKK", layer=Layer.REALTIME)
    ahead = Price(final.end, NOON + QUARTER, Decimal(1), "DKK", layer=Layer.DAY_AHEAD)
    assert resample([final, ahead], NOON, QUARTER)[0].layer is Layer.DAY_AHEAD
    assert (
        resample([final, *series(final.end, 14 * MINUTE, 1, currency="EUR")], NOON, QUARTER) == []
    )


def test_the_callers_decimal_context_has_no_say():
    with localcontext(prec=2):
        (step,) = resample(series(NOON, 5 * MINUTE, 1000, 1000, 1001), NOON, QUARTER)
    assert step.value == Decimal("1000.333333333333")


@pytest.mark.parametrize("step", [15, "15m", timedelta(), -QUARTER, 25 * HOUR])
def test_a_bad_step_is_refused_even_without_prices(step):
    with pytest.raises(InputError, match=r"timedelta\(minutes=15\)"):
        resample([], NOON, step)
