import json
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from ecogrid.market import archive
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.market.issuing.publisher import Publisher
from ecogrid.model.signals import Rule
from ecogrid.wire.price_messages import read_prices
from support.markets import DAY, HOUR, MINUTE, NOON, create_market, series, trust_of

SLOT = 5 * MINUTE
MIDNIGHT = NOON - 12 * HOUR


class Air:
    """A publisher, and what a reader makes of each of its steps."""

    def __init__(self, market):
        self.market, self.trust = market, trust_of(market)
        self.restart()

    def restart(self):
        context = self.market.context
        self.publisher = Publisher(context, self.market.keys, Outbox(context))

    def step(self, at=None):
        """The signed messages, by the end of their topic. `raw` then has every payload."""
        if at is not None:
            self.market.clock.set(at)
        sent = [*self.publisher.step()]
        self.raw = {m.topic.removeprefix("ecogrideu."): m.payload for m in sent}
        assert len(self.raw) == len(sent)
        return {
            topic: read_prices(payload, self.trust, self.market.clock.now())
            for topic, payload in self.raw.items()
            if payload and not topic.endswith(".json")
        }


def values(message):
    return [price.value for price in message.prices]


@pytest.fixture
def air(market):
    market.streams.add("spot")
    market.prices.put("spot", series(MIDNIGHT, HOUR, *range(24)))
    return Air(market)


def test_all_three_kinds_are_sent_at_start_up_with_json_beside_them(air, market):
    sent = air.step()
    assert values(sent["spot.rtm"]) == [12]
    assert values(sent["spot.hourly"]) == [12] * 11 + [13]
    assert values(sent["spot.daily"]) == [*range(24)]
    assert {m.stream_id for m in sent.values()} == {market.streams.get("spot").announced.id}
    for topic, message in sent.items():
        listed = json.loads(air.raw[f"{topic}.json"], parse_float=Decimal)["prices"]
        assert listed[0]["price"] == message.prices[0].value / 1000
    assert air.step() == {}


def test_rtm_goes_out_a_minute_before_its_slot_and_hourly_as_it_begins(air):
    air.step()
    assert air.publisher.next_due() == NOON + 4 * MINUTE
    assert air.step(NOON + 4 * MINUTE - timedelta.resolution) == {}
    (rtm,) = air.step(NOON + 4 * MINUTE).values()
    assert [price.start for price in rtm.prices] == [NOON, NOON + SLOT]
    assert air.publisher.next_due() == NOON + SLOT
    assert [*air.step(NOON + SLOT)] == ["spot.hourly"]


def test_a_message_is_stored_before_it_is_handed_over(air, market):
    for message in air.publisher.step():
        if message.receipt is not None:
            with market.context.store.read() as db:
                assert archive.body(db, message.receipt.sequence) == message.payload


def test_the_first_layer_with_a_value_wins_and_is_named(air, market):
    market.prices.put("spot", series(NOON + SLOT, SLOT, 0, 0), "forecast")
    market.prices.put("spot", series(NOON + SLOT, SLOT, "-3.5"), "realtime")
    prices = air.step()["spot.hourly"].prices[:3]
    assert [(str(p.value), p.layer) for p in prices] == [
        ("-3.5", "realtime"),
        ("0", "forecast"),
        ("12", "day-ahead"),
    ]


def test_a_change_sends_only_the_kinds_that_it_touches(air, market):
    market.streams.add("other", flat=1)
    air.step()
    market.prices.set("spot", 99, start=NOON + 3 * HOUR)
    assert [*air.step()] == ["spot.daily"]
    market.prices.set("spot", 99)
    assert [*air.step()] == ["spot.hourly", "spot.daily"]


def test_a_final_price_survives_a_correction_and_a_restart(air, market):
    air.step()
    assert market.prices.put("spot", series(NOON, HOUR, 500)).final_slots == 1
    air.restart()
    sent = air.step()
    assert values(sent["spot.rtm"]) == [12]
    assert values(sent["spot.hourly"])[0] == 500
    assert values(sent["spot.daily"])[12:14] == [12, 500]


def test_a_slot_with_no_price_is_left_out_until_it_has_one(market):
    market.streams.add("spot")
    air = Air(market)
    assert values(air.step()["spot.rtm"]) == []
    assert air.publisher.unpriced() == {"spot": [NOON]}
    market.prices.set("spot", 7)
    assert values(air.step(NOON + MINUTE)["spot.rtm"]) == [7]
    assert air.publisher.unpriced() == {}


def test_after_a_pause_only_what_is_current_is_sent(air, market):
    air.step()
    sent = air.step(NOON + 3 * HOUR)
    assert [*sent] == ["spot.rtm", "spot.hourly"]
    starts = [final.price.start for final in market.prices.sent("spot", NOON)]
    assert starts == [NOON, NOON + 3 * HOUR]


def test_a_clock_that_steps_back_repeats_the_final_price_under_a_higher_sequence(air, market):
    air.step()
    later = air.step(NOON + HOUR)["spot.rtm"]
    market.prices.put("spot", series(NOON, HOUR, 500))
    again = air.step(NOON)["spot.rtm"]
    assert values(again) == [12]
    assert again.stamp.sequence > later.stamp.sequence


def test_a_derived_stream_follows_its_base_on_every_layer(air, market):
    market.streams.add("double", base="spot", rule=Rule(scale=2))
    air.step()
    market.prices.set("spot", 50)
    first, second = air.step()["double.hourly"].prices[:2]
    assert (first.value, first.layer) == (100, "realtime")
    assert (second.value, second.layer) == (24, "day-ahead")


def test_topics_that_a_stream_leaves_are_cleared(air, market):
    air.step()
    market.streams.edit("spot", rtm_topic="ecogrideu.now")
    assert values(air.step()["now"]) == [12]
    assert [topic for topic, payload in air.raw.items() if payload is None] == [
        "spot.rtm",
        "spot.rtm.json",
    ]
    market.streams.retire("spot")
    assert air.step() == {}
    assert [*air.raw.values()] == [None] * 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("midnight", "hours"),
    [(datetime(2027, 3, 27, 23, tzinfo=UTC), 23), (datetime(2027, 10, 30, 22, tzinfo=UTC), 25)],
    ids=["spring", "autumn"],
)
def test_each_slot_is_priced_exactly_once_across_a_change_of_daylight_saving(
    tmp_path, clock, midnight, hours
):
    start, end = midnight - HOUR, midnight + (hours + 1) * HOUR
    clock.set(start)
    with create_market(tmp_path, clock) as market:
        market.streams.add("spot")
        market.prices.put("spot", series(midnight - DAY, HOUR, *range(24 + hours + 48)))
        air, rtm, daily = Air(market), defaultdict(list), {}
        while clock.now() < end:
            sent = air.step()
            if "spot.rtm" in sent:
                newest = sent["spot.rtm"].prices[-1]
                rtm[newest.start].append((clock.now(), newest.value))
            if "spot.daily" in sent:
                daily[clock.now()] = len(sent["spot.daily"].prices)
            clock.set(air.publisher.next_due())
        finals = market.prices.sent("spot", start, end + DAY)

    slots = [start + n * SLOT for n in range((hours + 2) * 12 + 1)]
    assert rtm == {
        slot: [(max(start, slot - MINUTE), (slot - (midnight - DAY)) // HOUR)] for slot in slots
    }
    assert [final.price.start for final in finals] == slots
    assert daily == {start: 24 + hours, midnight: hours + 24, midnight + hours * HOUR: 48}
