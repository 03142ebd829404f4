import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta

import pytest

from ecogrid import (
    EcoGridError,
    EventsDropped,
    InputError,
    MembershipExpired,
    MembershipRestored,
    MessageRefused,
    PriceChanged,
    PriceUnknown,
    StreamSwitched,
)
from ecogrid.client import verifier
from ecogrid.client.events import ForecastChanged
from ecogrid.client.listening import price_feed
from ecogrid.clock import SYSTEM_CLOCK
from ecogrid.exceptions import (
    ExpiredError,
    MalformedError,
    RollbackError,
    SignatureError,
    UntrustedSignerError,
    WrongMarketError,
    WrongStreamError,
)
from support.environment import wait_until
from support.signing import DAY, HOUR, NOW, SLOT, Publisher, series
from support.subscribing import Stage, await_event, events_until, of_kind, values

TICK = timedelta(microseconds=1)


@pytest.fixture
def a(stage):
    """A stream at 100 now and 110 in the next slot, with household 77777 on it."""
    a = stage.priced("a", 100, 110)
    stage.announce([(77777, a, NOW - DAY, None)])
    return a


@pytest.fixture
def market(stage, a):
    market = stage.subscribe()
    assert await_event(market, PriceChanged).price.value == 100
    return market


def events_before_a_marker(stage, market, topic):
    """A topic keeps its order, so all that was sent on it before has been dealt with."""
    stage.send(topic, b"marker")
    seen = events_until(market, MessageRefused, topic=topic)
    assert type(seen[-1].error) is MalformedError
    return seen[:-1]


def test_a_planned_move_switches_at_its_instant_with_no_message_and_no_gap(stage):
    a, b = stage.priced("a", 100, 110), stage.priced("b", 200, 210)
    stage.announce([(77777, a, NOW, NOW + SLOT), (77777, b, NOW + SLOT, None)])
    market = stage.subscribe()
    assert market.price(77777, at=NOW + SLOT).value == 210
    stage.clock.set(NOW + SLOT - TICK)
    assert (market.resolve(77777), market.price(77777).value) == (a, 100)
    stage.clock.advance(TICK)
    assert (market.resolve(77777), market.price(77777).value) == (b, 210)
    assert events_until(market, PriceChanged, stream=b) == [
        PriceChanged(NOW, a, *series(NOW, [100])),
        StreamSwitched(NOW + SLOT, 77777, a, b),
        PriceChanged(NOW + SLOT, b, *series(NOW + SLOT, [210])),
    ]
    assert [each.stream for each in market.timeline(77777)] == [a, b]


def test_the_real_clock_brings_a_switch_and_never_early(shared_broker):
    with Stage(shared_broker, SYSTEM_CLOCK) as stage:
        a, b = stage.priced("a", 1), stage.priced("b", 2)
        stage.announce([(77777, a, NOW, None)])
        market = stage.subscribe()
        soon = (SYSTEM_CLOCK.now() + timedelta(seconds=1.3)).replace(microsecond=0)
        stage.change([(77777, b, soon, None)])
        assert await_event(market, StreamSwitched, stream=b).at >= soon


def test_a_move_that_was_not_planned_has_its_price_as_soon_as_it_is_known(stage, market, a):
    b = stage.priced("b", 200)
    stage.change([(77777, b, NOW, None)])
    while market.resolve(77777) == a:
        continue
    assert market.price(77777).value == 200
    assert [type(event) for event in events_until(market, PriceChanged, stream=b)] == [
        StreamSwitched,
        PriceChanged,
    ]


def test_the_forecast_is_spliced_across_a_loan_and_a_gap(stage):
    a, b = stage.priced("a", 100), stage.priced("b", 200)
    stage.prices(a, "daily", series(NOW, [1, 2, 3, 4], HOUR))
    stage.prices(b, "daily", series(NOW, [5, 6, 7, 8], HOUR))
    move, back = NOW + HOUR / 2, NOW + 3 * HOUR
    stage.announce(
        [(77777, a, NOW, move), (77777, b, move, NOW + 2 * HOUR), (77777, a, back, None)]
    )
    stage.clock.advance(SLOT / 2)
    market = stage.subscribe()
    assert [(price.start, price.end, price.value) for price in market.forecast(77777)] == [
        (NOW, NOW + SLOT, 100),
        (NOW + SLOT, move, 1),
        (move, NOW + HOUR, 5),
        (NOW + HOUR, NOW + 2 * HOUR, 6),
        (back, back + HOUR, 4),
    ]


def test_a_price_takes_effect_when_its_slot_begins_and_is_unknown_once_it_ends(stage, market, a):
    stage.prices(a, "daily", series(NOW, [5], HOUR))
    assert market.next_event(60) == ForecastChanged(NOW, (77777,))
    stage.clock.advance(SLOT)
    assert market.next_event(60) == PriceChanged(NOW + SLOT, a, *series(NOW + SLOT, [110]))
    stage.clock.advance(SLOT)
    assert market.price(77777) is None
    assert market.next_event(60) == PriceUnknown(NOW + 2 * SLOT, a)
    assert values(wait_until(lambda: market.forecast(77777))) == [5]


def test_a_household_on_no_stream_has_no_price(stage, a):
    market = stage.subscribe([77777, 5])
    assert market.resolve_many([5, 77777]) == [None, a]
    assert (market.price(5), market.forecast(5)) == (None, [])
    with pytest.raises(InputError, match="Household 6 is not followed"):
        market.price(6)


def test_a_clock_that_jumps_gives_the_net_switch_and_one_that_steps_back_undoes_it(stage):
    a, b, c = (stage.priced(name, 1) for name in "abc")
    first, second = NOW + HOUR, NOW + 2 * HOUR
    stage.announce([(77777, a, NOW, first), (77777, b, first, second), (77777, c, second, None)])
    market = stage.subscribe()
    stage.clock.set(second)
    assert await_event(market, StreamSwitched) == StreamSwitched(second, 77777, a, c)
    stage.clock.set(NOW)
    assert await_event(market, StreamSwitched) == StreamSwitched(NOW, 77777, c, a)
    assert await_event(market, PriceChanged, stream=a).price.value == 1


def test_a_stream_is_followed_to_its_new_topics(stage, market, a):
    moved = replace(a, rtm_topic=f"{stage.prefix}.elsewhere")
    stage.prices(moved, "rtm", series(NOW, [101]))
    stage.announce([(77777, moved, NOW, None)])
    assert market.next_event(60) == PriceChanged(NOW, moved, *series(NOW, [101]))


def test_a_new_stream_on_an_old_topic_gets_the_price_that_came_before_it(stage, market, a):
    successor = replace(a, id="id-successor")
    stage.prices(successor, "rtm", series(NOW, [300]))
    await_event(market, MessageRefused)
    stage.announce([(77777, successor, NOW, None)])
    assert await_event(market, PriceChanged, stream=successor).price.value == 300


def test_without_households_the_whole_market_is_followed(stage):
    a, b = stage.priced("a", 1), stage.priced("b", 2)
    stage.announce([(1, a, NOW, None), (2, b, NOW, None), (3, b, NOW, NOW + SLOT / 2)])
    market = stage.subscribe(None)
    assert [market.price(number).value for number in (1, 2, 3)] == [1, 2, 2]
    stage.change([(4, a, NOW, None)])
    assert await_event(market, StreamSwitched) == StreamSwitched(NOW, 4, None, a)
    stage.clock.advance(SLOT / 2)
    assert await_event(market, StreamSwitched) == StreamSwitched(NOW + SLOT / 2, 3, b, None)


def test_answers_raise_from_expiry_until_a_fresh_announcement(stage, market, a):
    stage.clock.advance(DAY)
    for question in (market.resolve, market.price, market.forecast, market.timeline):
        with pytest.raises(ExpiredError):
            question(77777)
    assert market.next_event(60) == MembershipExpired(NOW + DAY)
    stage.announce([(77777, a, NOW, None)])
    assert market.next_event(60) == MembershipRestored(NOW + DAY)
    assert market.resolve(77777) == a


def assert_price_refused(stage, market, topic, payload, kind, message):
    stage.send(topic, payload)
    event = market.next_event(60)
    assert (type(event), event.topic, type(event.error)) == (MessageRefused, topic, kind)
    assert message in str(event.error)
    assert values(market.forecast(77777)) == [100, 110]


def test_a_price_replayed_onto_another_stream_is_refused(stage, market, a):
    payload = stage.signs.prices(stage.stream("b"), "rtm", series(NOW, [1]))
    message = "rtm prices of stream 'id-b', but they came on the topic for the rtm prices of"
    assert_price_refused(stage, market, a.rtm_topic, payload, WrongStreamError, message)


def test_a_forecast_replayed_as_a_final_price_is_refused(stage, market, a):
    payload = stage.signs.prices(a, "daily", series(NOW, [1]))
    assert_price_refused(stage, market, a.rtm_topic, payload, WrongStreamError, "the daily prices")


def test_another_markets_price_is_refused(stage, market, a):
    payload = stage.signs.prices(a, "rtm", series(NOW, [1]), market="other")
    assert_price_refused(stage, market, a.rtm_topic, payload, WrongMarketError, "market 'other'")


def test_an_older_price_is_refused(stage, market, a):
    payload = stage.signs.prices(a, "rtm", series(NOW, [1]), sequence=2)
    message = "sequence 2, but sequence 3 has already been accepted"
    assert_price_refused(stage, market, a.rtm_topic, payload, RollbackError, message)


def test_a_sequence_reused_for_another_price_is_refused(stage, market, a):
    payload = stage.signs.prices(a, "rtm", series(NOW, [1]), sequence=3)
    assert_price_refused(stage, market, a.rtm_topic, payload, RollbackError, "other content")


def test_an_expired_price_is_refused(stage, market, a):
    payload = stage.signs.prices(a, "rtm", series(NOW, [1]), expires=NOW)
    message = "expired at 2026-03-02T12:00:00Z"
    assert_price_refused(stage, market, a.rtm_topic, payload, ExpiredError, message)


def test_an_altered_price_is_refused(stage, market, a):
    payload = stage.signs.prices(a, "rtm", series(NOW, [999])).replace(b">999<", b">1<")
    assert_price_refused(stage, market, a.rtm_topic, payload, SignatureError, "altered")


def test_a_price_of_an_unknown_signer_is_refused(stage, market, a):
    payload = Publisher(keys="other").prices(a, "rtm", series(NOW, [1]), sequence=99)
    assert_price_refused(stage, market, a.rtm_topic, payload, UntrustedSignerError, "other signer")


def test_a_repeated_price_is_quiet(stage, market, a):
    payload = stage.prices(a, "rtm", series(NOW, [101]))
    await_event(market, PriceChanged)
    await_event(market, ForecastChanged)
    stage.send(a.rtm_topic, payload)
    assert events_before_a_marker(stage, market, a.rtm_topic) == []


def test_leaving_a_stream_and_coming_back_forgets_no_sequence(stage, market, a):
    stage.change([(77777, stage.priced("b", 200), NOW, None)])
    await_event(market, PriceChanged)
    stage.prices(a, "rtm", series(NOW, [1]), sequence=2)
    stage.change([(77777, a, NOW, None)])
    assert type(await_event(market, MessageRefused).error) is RollbackError
    assert market.price(77777) is None


def test_a_replayed_announcement_is_an_event_and_changes_nothing(stage, market, a):
    b = stage.priced("b", 200)
    old_full, old_changes = stage.announce([(77777, a, NOW, None)])
    stage.announce([(77777, b, NOW, None)])
    await_event(market, StreamSwitched)
    for topic, old in (stage.full_topic, old_full), (stage.changes_topic, old_changes):
        stage.send(topic, old)
        assert type(await_event(market, MessageRefused, topic=topic).error) is RollbackError
    assert market.resolve(77777) == b


def test_the_last_changes_of_the_previous_full_arriving_late_are_no_attack(stage, market, a):
    b = stage.priced("b", 200)
    overtaken = stage.signs.changes([(77777, a, NOW, None)])
    stage.full([(77777, b, NOW, None)])
    await_event(market, StreamSwitched)
    stage.send(stage.changes_topic, overtaken)
    seen = events_before_a_marker(stage, market, stage.changes_topic)
    assert of_kind(seen, MessageRefused) == []
    assert market.resolve(77777) == b


def test_a_fault_while_reading_one_message_costs_no_other(stage, market, a, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(price_feed, "read_signed_prices", lambda *_, **__: 1 / 0)
        stage.prices(a, "rtm", series(NOW, [1]))
        assert "ZeroDivisionError" in str(await_event(market, MessageRefused).error)
    stage.prices(a, "rtm", series(NOW, [2]))
    assert await_event(market, PriceChanged).price.value == 2


def test_prices_flow_while_an_announcement_is_being_verified(stage, market, a, monkeypatch):
    entered, released, read = threading.Event(), threading.Event(), verifier.read_announcement

    def held_up(*arguments, **options):
        entered.set()
        released.wait()
        return read(*arguments, **options)

    monkeypatch.setattr(verifier, "read_announcement", held_up)
    stage.callback(released.set)
    stage.full([(77777, a, NOW, None)])
    assert entered.wait(60)
    stage.prices(a, "rtm", series(NOW, [101]))
    assert await_event(market, PriceChanged).price.value == 101


def test_a_full_queue_keeps_the_newest_events_and_says_how_many_it_lost(stage):
    a, b = stage.priced("a", 1), stage.priced("b", 2)
    stage.announce([(number, a, NOW, None) for number in range(100)])
    market = stage.subscribe(range(100), max_events=10)
    stage.change([(number, b, NOW, None) for number in range(100)])
    wait_until(lambda: values(market.forecast(0)) == [2])
    market.close()
    dropped, *switches, price, forecast = market
    assert dropped == EventsDropped(NOW, 103 - 10)
    assert [event.household for event in switches] == list(range(92, 100))
    assert (price.price.value, forecast.households) == (2, list(range(100)))


def test_iteration_ends_when_another_thread_closes(market):
    assert market.next_event(0.01) is None
    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(list, market) for _ in range(3)]
        market.close()
        assert [reader.result() for reader in readers] == [[], [], []]
    with pytest.raises(EcoGridError, match="closed"):
        market.start()


def test_readers_on_many_threads_always_get_a_price_while_a_household_is_moved(stage, a):
    b = stage.priced("b", 200)
    stage.announce([(77777, a, NOW, None), (1, a, NOW, None), (2, b, NOW, None)])
    market, done = stage.subscribe([77777, 1, 2]), threading.Event()

    def read():
        seen = set()
        while not done.wait(0.0005):
            seen |= {market.price(77777).value, market.forecast(77777)[0].value}
        return seen

    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(read) for _ in range(3)]
        try:
            for stream in (b, a) * 10:
                stage.change([(77777, stream, NOW, None)])
                await_event(market, StreamSwitched, stream=stream)
        finally:
            done.set()
        assert set().union(*(reader.result() for reader in readers)) == {100, 200}
