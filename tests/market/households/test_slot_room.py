from datetime import timedelta

import pytest

from ecogrid.market.households import assigning, slot_room
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.market.issuing.publisher import Publisher
from support.markets import NOON, create_market


@pytest.mark.parametrize(
    ("slot", "publishing", "at", "written_at"),
    [
        pytest.param(5, "throughout", 0.5, 1, id="just before prices are due"),
        pytest.param(5, "throughout", 3, 6, id="between two slots' prices"),
        pytest.param(300, "throughout", 3, 3, id="long before the next slot"),
        pytest.param(5, "never", 3, 3, id="with no publisher"),
        pytest.param(5, "until now", 3, 10, id="as the publisher stops"),
    ],
)
def test_a_long_write_begins_once_the_next_slots_prices_are_final(
    tmp_path, clock, monkeypatch, slot, publishing, at, written_at
):
    with create_market(tmp_path, clock, market={"slot_seconds": slot, "lead_seconds": 4}) as market:
        market.streams.add("spot", flat=1)
        publisher = Publisher(market.context, market.keys, Outbox(market.context))

        def sleep(seconds):
            clock.advance(timedelta(seconds=seconds))
            if publishing == "throughout":
                list(publisher.step())

        clock.advance(timedelta(seconds=at))
        if publishing != "never":
            list(publisher.step())
        monkeypatch.setattr(slot_room, "sleep", sleep)
        monkeypatch.setattr(assigning, "PLANNED_UNDER_LOCK", 1)
        monkeypatch.setattr(assigning, "LONG_WRITE", 1)
        market.assign([1, 2], "spot")
        assert market.history(1)[0].change.at == NOON + timedelta(seconds=written_at)
