from datetime import datetime

import pytest
from sqlalchemy import delete, update
from sqlalchemy.exc import DBAPIError

from ecogrid import EcoGridError, InputError
from ecogrid.market.households import assigning
from ecogrid.market.store import tables
from ecogrid.model.membership import Assignment
from support.markets import DAY, HOUR, NOON, create_market


@pytest.fixture
def market(tmp_path, clock, store):
    with create_market(tmp_path / "market", clock, store=store) as made:
        for name in ("control", "peak", "night"):
            made.streams.add(name)
        made.assign(1, "control")
        yield made


def hours(market, household=1):
    """A timeline, in hours from noon."""
    return [
        (m.stream.name, (m.start - NOON) // HOUR, m.end and (m.end - NOON) // HOUR)
        for m in market.timeline(household)
    ]


def test_after_a_loan_a_household_is_on_what_it_would_have_had(market):
    market.assign(1, "night", start=NOON + 2 * HOUR)
    market.assign(1, "peak", start=NOON + HOUR, end=NOON + 3 * HOUR)
    assert hours(market) == [("control", 0, 1), ("peak", 1, 3), ("night", 3, None)]


def test_an_open_assignment_displaces_planned_moves_and_says_which(market):
    market.assign(1, "night", start=NOON + 2 * HOUR)
    (displaced,) = market.assign(1, "peak", start=NOON + HOUR).displaced
    assert (displaced.stream.name, displaced.start) == ("night", NOON + 2 * HOUR)
    assert hours(market) == [("control", 0, 1), ("peak", 1, None)]


def test_the_past_changes_only_when_backdated(market, clock):
    clock.advance(DAY)
    with pytest.raises(InputError, match="in the past"):
        market.assign(1, "peak", start=NOON + HOUR)
    market.unassign(1)
    assert hours(market) == [("control", 0, 24)]
    market.assign(1, "peak", start=NOON + HOUR, end=NOON + 2 * HOUR, backdate=True)
    assert hours(market) == [("control", 0, 1), ("peak", 1, 2), ("control", 2, 24)]


def test_a_dry_run_and_a_repeat_log_nothing(market):
    before = market.log()
    assert market.assign([1, 2], "peak", dry_run=True).changed == 2
    assert market.assign(1, "control").unchanged == 1
    assert (market.log(), hours(market, 2)) == (before, [])


def test_history_has_who_when_and_why(market, clock):
    clock.advance(HOUR)
    market.unassign(1, reason="Moved house'; DROP TABLE moves; --\0")
    entry = market.history(1)[-1]
    assert (entry.stream, entry.change.who, entry.change.at) == (None, "tester", NOON + HOUR)
    assert entry.change.reason == "Moved house'; DROP TABLE moves; --\\x00"


def test_the_log_is_append_only(market):
    for statement in (update(tables.changes).values(who="x"), delete(tables.moves)):
        with (
            pytest.raises((DBAPIError, EcoGridError), match="append-only"),
            market.context.store.write() as db,
        ):
            db.execute(statement)


def test_a_file_s_moves_apply_in_order_of_time_whatever_their_order(market):
    market.apply(
        [
            Assignment(2, "night", NOON + 5 * HOUR),
            Assignment(2, "peak", NOON + HOUR, NOON + 2 * HOUR),
            Assignment(2, "control"),
        ]
    )
    assert hours(market, 2) == [
        ("control", 0, 1),
        ("peak", 1, 2),
        ("control", 2, 5),
        ("night", 5, None),
    ]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (Assignment(3, "peek"), "Did you mean 'peak'"),
        (Assignment(2**31, "peak"), "xsd:int"),
        (Assignment("3.5", "peak"), "not an install number"),
        (Assignment(3, "peak", NOON + DAY, NOON + HOUR), "not after the start"),
        (Assignment(3, "peak", datetime(2027, 2, 1)), "zone"),  # noqa: DTZ001
        (Assignment(2, "night"), "two streams"),
    ],
)
def test_one_bad_assignment_refuses_them_all(market, bad, cause):
    with pytest.raises(InputError, match=cause):
        market.apply([Assignment(2, "peak"), bad])
    assert hours(market, 2) == []


@pytest.mark.parametrize("rival_moves", [True, False])
def test_many_assignments_are_worked_out_while_others_write(market, monkeypatch, rival_moves):
    plans, plan_moves = [], assigning.plan_moves

    def planning(db, moves):
        plans.append(len(moves))
        if len(plans) == 1:
            market.prices.set("peak", 1)
            if rival_moves:
                market.assign(2, "night", end=NOON + HOUR)
        return plan_moves(db, moves)

    monkeypatch.setattr(assigning, "PLANNED_UNDER_LOCK", 1)
    monkeypatch.setattr(assigning, "plan_moves", planning)
    market.assign([1, 2], "peak", start=NOON + HOUR)
    assert hours(market, 2) == [("night", 0, 1)] * rival_moves + [("peak", 1, None)]
    assert plans == ([2, 1, 2] if rival_moves else [2])
