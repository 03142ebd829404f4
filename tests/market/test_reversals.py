import random

import pytest

from ecogrid.errors import InputError
from support.experiments import course, populate
from support.markets import HOUR, NOON


@pytest.fixture(autouse=True)
def _populated(market):
    populate(market)


def test_undo_brings_back_the_moves_that_a_change_displaced(market):
    market.assign(1, "low", start=NOON + 2 * HOUR, end=NOON + 3 * HOUR)
    before = course(market, 1)
    done = market.undo(market.unassign([1, 2], start=NOON + HOUR).change, reason="slip")
    assert (course(market, 1), course(market, 2)) == (before, [("spot", 0, None)])
    last = market.history(1)[-1].change
    assert (last.id, last.action, last.reason) == (done.change, "undo", "slip")


def test_only_what_is_still_to_come_can_be_undone_and_only_once(market, clock):
    over = market.assign(1, "low", end=NOON + HOUR).change
    undone = market.assign(2, "low", start=NOON + 2 * HOUR).change
    undoing = market.undo(undone).change
    clock.advance(HOUR)
    for change, message in [
        (over, "has nothing left to take back"),
        (undone, f"already been taken back, by change {undoing}"),
        (undoing, "cannot be undone"),
        (1, r"\(stream add: spot\) cannot be undone"),
        (10**30, "There is no change"),
    ]:
        with pytest.raises(InputError, match=message):
            market.undo(change)
    assert market.log(1)[0].id == undoing


def test_nobody_is_put_back_on_a_stream_that_has_been_retired(market):
    market.assign(1, "low", start=NOON + HOUR, end=NOON + 2 * HOUR)
    covering = market.assign(1, "high", start=NOON + HOUR).change
    market.streams.retire("low")
    assert market.undo(covering).stranded == (1,)
    assert course(market, 1) == [("spot", 0, 60), ("spot", 120, None)]


@pytest.mark.slow
def test_changes_undone_in_any_order_leave_what_the_others_alone_would_have_made(market):
    draw = random.Random(6)
    for household in range(100, 125):
        made = {}
        for _ in range(5):
            start = NOON + draw.randint(1, 6) * HOUR
            span = {"start": start, "end": draw.choice([None, start + draw.randint(1, 4) * HOUR])}
            stream = draw.choice(["spot", "high", "low"])
            if change := market.assign(household, stream, **span).change:
                made[change] = stream, span
        for change in draw.sample([*made], draw.randint(1, len(made))):
            market.undo(change)
            del made[change]
        for stream, span in made.values():
            market.assign(-household, stream, **span)
        assert course(market, household) == course(market, -household)
    assert market.audit().ok
