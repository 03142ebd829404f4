"""Many assignments, worked out by cohort, against the same ones worked out one by one."""

import random
from dataclasses import replace

import pytest
from sqlalchemy import select

from ecogrid.errors import InputError
from ecogrid.market.households import assigning, bulk_rows
from ecogrid.market.store import tables
from ecogrid.model.membership import MAX_INSTALL_NUMBER, MIN_INSTALL_NUMBER, Assignment
from support.markets import HOUR, NOON, create_market

STREAMS = ("a", "b", None)
HOUSEHOLDS = [MIN_INSTALL_NUMBER, *range(-100, 300), MAX_INSTALL_NUMBER]


@pytest.fixture
def market(tmp_path, clock, store):
    with create_market(tmp_path / "market", clock, store=store) as market:
        for name in STREAMS[:2]:
            market.streams.add(name)
        yield market


@pytest.fixture
def bulk_writes(monkeypatch):
    """Makes ten assignments many, and lists the changes that are written in bulk."""
    changes = []

    def commit_rows(db, rows, change):
        bulk_rows.commit_rows(db, rows, change)
        changes.append(change)

    monkeypatch.setattr(assigning, "PLANNED_UNDER_LOCK", 10)
    monkeypatch.setattr(assigning, "commit_rows", commit_rows)
    return changes


def stored(market):
    with market.context.store.read() as db:
        summaries = db.scalars(select(tables.changes.c.summary).order_by(tables.changes.c.id))
        return [list(summaries)[1:]] + [
            db.execute(select(table).order_by(*table.primary_key)).all()
            for table in (tables.memberships, tables.moves)
        ]


def some_assignments(chance):
    def request():
        starts = chance.sample([None, *(NOON + n * HOUR for n in (2, 4))], chance.randint(1, 2))
        ends = ((start or NOON) + HOUR if chance.random() < 0.3 else None for start in starts)
        return [(chance.choice(STREAMS), *span) for span in zip(starts, ends, strict=True)]

    requests = [request(), request(), []]
    rows = [Assignment(h, *move) for h in HOUSEHOLDS for move in chance.choice(requests)]
    return chance.sample(rows, len(rows))


@pytest.mark.parametrize("seed", range(3))
def test_cohorts_give_what_single_households_would(market, clock, tmp_path, request, seed):
    chance = random.Random(seed)
    first, second = some_assignments(chance), some_assignments(chance)
    steps = [(first, False), (second, bool(seed % 2)), (second, False), (second, False)]

    def run(market):
        outcomes = [market.apply(rows, only_new=only_new) for rows, only_new in steps]
        return [
            replace(
                outcome,
                displaced=[(m.household, m.stream.name, m.start, m.end) for m in outcome.displaced],
                streams=dict(outcome.streams),
            )
            for outcome in outcomes
        ], stored(market)

    with create_market(tmp_path / "singly", clock) as singly:
        for name in STREAMS[:2]:
            singly.streams.add(name)
        expected = run(singly)
    written = request.getfixturevalue("bulk_writes")
    assert run(market) == expected
    assert written == [outcome.change for outcome in expected[0] if outcome.change]


def test_a_cohorts_problem_is_told_for_each_of_its_lines(market, bulk_writes):
    rows = [Assignment(n, "a", NOON - HOUR if n % 20 == 0 else None, line=n) for n in range(1, 41)]
    with pytest.raises(InputError, match=r"Line 20: .* past.*\nLine 40: .* past"):
        market.apply(rows)
    assert stored(market)[1:] == [[], []]


def test_a_bulk_write_that_fails_leaves_nothing_and_can_be_made_again(
    market, bulk_writes, monkeypatch
):
    def fail_after_the_rows(db, *_):
        raise OSError("power cut")

    rows, before = [Assignment(n, "a") for n in range(40)], stored(market)
    with monkeypatch.context() as patch:
        patch.setattr(bulk_rows._PATTERNS, "drop", fail_after_the_rows)
        with pytest.raises(OSError, match="power cut"):
            market.apply(rows)
    assert stored(market) == before
    assert market.apply(rows).changed == 40
    assert len(bulk_writes) == 1


@pytest.mark.parametrize("alike", [True, False])
@pytest.mark.parametrize("minutes", [1, 150], ids=["briefly", "past a planned start"])
def test_now_is_when_the_store_is_locked_however_long_the_planning_took(
    market, clock, tmp_path, monkeypatch, alike, minutes
):
    chance, waited = random.Random(1), minutes * HOUR / 60
    planned = [Assignment(h, "a", NOON + 2 * HOUR) for h in HOUSEHOLDS[::2]]
    rows = [Assignment(h, chance.choice(STREAMS)) for h in HOUSEHOLDS]
    rows += [Assignment(h, "a", NOON + 5 * HOUR, NOON + 6 * HOUR) for h in HOUSEHOLDS[::3]]
    with create_market(tmp_path / "singly", clock) as singly:
        for name in STREAMS[:2]:
            singly.streams.add(name)
        for each in (market, singly):
            each.assign(HOUSEHOLDS[::5], "b")
            each.apply(planned)
        clock.advance(HOUR / 2)
        with monkeypatch.context() as patch:
            waits = iter([waited])
            patch.setattr(assigning, "PLANNED_UNDER_LOCK", 10)
            patch.setattr(assigning, "LONG_WRITE", 10)
            patch.setattr(
                assigning, "wait_for_room", lambda _: clock.advance(next(waits, 0 * HOUR))
            )
            if not alike:
                patch.setattr(assigning, "find_cohorts", lambda *_: None)
            market.apply(rows)
        singly.apply(rows)
        assert stored(market) == stored(singly)
