import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecogrid.client.events import (
    EventsDropped,
    ForecastChanged,
    MembershipExpired,
    PriceChanged,
    StreamSwitched,
)
from ecogrid.client.forecast_changes import Knowledge, changed_forecasts
from ecogrid.client.households import Households
from ecogrid.client.listening.event_queue import EventQueue
from ecogrid.client.price_book import PriceBook
from ecogrid.model.index import Changes, MembershipIndex
from ecogrid.model.messages import PriceMessage
from ecogrid.model.prices import price_at
from ecogrid.model.streams import PriceKind
from ecogrid.model.times import to_micros
from support.environment import wait_until
from support.signing import DAY, HOUR, NOW, SLOT, Publisher, members, series, stream
from support.subscribing import await_event, events_until, of_kind, values

STREAMS, HOURS, HOUSEHOLDS = [stream(name) for name in "abc"], 5, [1, 2, 3]


def by_hour(choices):
    return st.lists(st.sampled_from(choices), min_size=HOURS, max_size=HOURS)


timelines = st.dictionaries(st.sampled_from(HOUSEHOLDS), by_hour([*STREAMS, None]))
price_lists = st.dictionaries(st.sampled_from(STREAMS), by_hour([1, 2, None]))


def rows(plans):
    """The last hour's stream is until further notice, and an empty row is no stream."""
    listed = []
    for household, plan in plans.items():
        for hour, on in enumerate(plan):
            start = NOW + hour * HOUR
            end = start if on is None else None if hour == HOURS - 1 else start + HOUR
            listed.append((household, on or STREAMS[0], start, end))
    return members(listed)


def enter(book, prices, publisher):
    for on, hours in prices.items():
        day = series(NOW, hours, HOUR)
        message = PriceMessage(publisher.stamp(), on.id, PriceKind.DAILY, "DKK", "MWh", day)
        book.accept(message, None, [(on.id, PriceKind.DAILY)], NOW)
    return book


def naive(known, household, now):
    def value(at):
        on = known.index.resolve(household, to_micros(at))
        price = on and price_at(known.book.forecast(on.id, now), at)
        return price and price.value

    return [value(now + n * HOUR) for n in range(HOURS)]


@pytest.mark.slow
@settings(max_examples=300)
@given(timelines, timelines, timelines, st.booleans(), price_lists, price_lists, st.integers(0, 9))
def test_just_those_are_named_whose_hours_differ(full, early, late, anew, old, new, halves):
    base, publisher, now = MembershipIndex.of(rows(full)), Publisher(), NOW + halves * HOUR / 2
    before = Knowledge(base.changed(Changes.of(rows(early))), enter(PriceBook(), old, publisher))
    index = before.index
    if late:
        index = (
            MembershipIndex.of(rows(full | late)) if anew else base.changed(Changes.of(rows(late)))
        )
    after = Knowledge(index, enter(before.book.copy(), new, publisher))

    differ = [h for h in HOUSEHOLDS if naive(before, h, now) != naive(after, h, now)]
    assert Households(changed_forecasts(before, after, now)) == differ
    priced = [h for h in HOUSEHOLDS if any(naive(after, h, now))]
    assert Households(changed_forecasts(None, after, now)) == priced
    for on in index.streams:
        following = [h for h in HOUSEHOLDS if index.resolve(h, to_micros(now)) == on]
        assert Households(index.households_on(on, to_micros(now))) == following


@pytest.fixture
def streams(stage):
    """Households 1 and 2 are on the first, and 3 on the second."""
    a, b = stage.priced("a", 100), stage.priced("b", 200)
    stage.prices(a, "daily", series(NOW, [100] * 4, HOUR))
    stage.prices(b, "daily", series(NOW, [200] * 4, HOUR))
    stage.announce([(1, a, NOW, None), (2, a, NOW, None), (3, b, NOW, None)])
    return a, b


@pytest.mark.parametrize("followed", [[1, 2, 3], None])
def test_prices_and_planned_moves_are_reported_and_passing_time_is_not(stage, streams, followed):
    (a, b), market = streams, stage.subscribe(followed)
    assert await_event(market, PriceChanged, stream=a).households == (1, 2)

    stage.change([(2, b, NOW + HOUR, None)])
    assert await_event(market, ForecastChanged).households == (2,)
    stage.prices(a, "daily", series(NOW, [100, 100, 100, 150], HOUR))
    assert await_event(market, ForecastChanged).households == (1,)

    # The move takes effect, a slot becomes final as forecast, and the same is announced anew.
    stage.clock.advance(HOUR)
    seen = events_until(market, StreamSwitched)
    stage.announce([(3, b, NOW, None), (2, b, NOW + HOUR, None), (1, a, NOW, None)])
    stage.prices(b, "rtm", series(NOW + HOUR, [200]))
    seen += events_until(market, PriceChanged, stream=b)
    assert (of_kind(seen, ForecastChanged), seen[-1].households) == ([], (2, 3))

    stage.prices(b, "rtm", series(NOW + HOUR, [200, 900]))
    assert await_event(market, ForecastChanged).households == (2, 3)
    assert values(market.forecast(2, 3 * SLOT, NOW + HOUR + 4 * SLOT))[1:] == [200]
    assert round(market.forecast(2, step=3 * SLOT)[0].value) == 433


def test_a_move_to_a_stream_not_yet_heard_is_reported_with_its_prices(stage, streams):
    market = stage.subscribe([1])
    stage.change([(1, streams[1], NOW + 2 * HOUR, None)])
    assert await_event(market, ForecastChanged).households == (1,)
    assert values(market.forecast(1, HOUR)) == [100, 100, 200, 200]


def test_every_forecast_is_news_once_the_membership_is_back(stage, streams):
    a, market = streams[0], stage.subscribe([1])
    stage.prices(a, "daily", series(NOW, [100] * 3, DAY), expires=NOW + 3 * DAY)
    wait_until(lambda: market.forecast(1)[-1].end > NOW + DAY)
    stage.clock.advance(DAY)
    await_event(market, MembershipExpired)
    stage.announce([(1, a, NOW, None)])
    assert await_event(market, ForecastChanged).households == (1,)


def test_households_are_a_sequence_of_plain_numbers():
    named = Households([5, 3, 5, 9])
    assert (named, named[-1], named[:2], type(named[0])) == ([3, 5, 9], 9, (3, 5), int)
    assert [each in named for each in (5, 4, "5", 2**70)] == [True, False, False, False]
    assert {pickle.loads(pickle.dumps(named))} == {(3, 5, 9)}


def test_unread_events_that_name_millions_are_dropped_before_they_fill_the_memory(clock):
    queue = EventQueue(10_000, clock)
    for _ in range(7):
        queue.put(ForecastChanged(NOW, range(5_000_000)))
    assert queue.get(0) == EventsDropped(clock.now(), 2)
