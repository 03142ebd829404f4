"""Households' timelines in the store: reading them, and moving households within a transaction."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, select

from ecogrid.market.record_faults.gaps import note_time_of_change
from ecogrid.market.store import tables
from ecogrid.market.store.database import batches, insert_rows
from ecogrid.model.membership import Span, splice, within
from ecogrid.model.times import FOREVER

_spans = tables.memberships.c
_OF_HOUSEHOLDS = _spans.household.in_(bindparam("households", expanding=True))
_TIMELINES = (
    select(_spans.household, _spans.start, _spans.until, _spans.stream)
    .where(_OF_HOUSEHOLDS)
    .order_by(_spans.household, _spans.start)
)
_BATCH = 5000


class Move(NamedTuple):
    """Puts `[start, end)` of a household on a stream, by its key, or on none."""

    household: int
    start: int
    end: int
    stream: int | None


@dataclass(frozen=True, slots=True)
class Plan:
    """What some moves would do."""

    moves: list[tuple[Move, Sequence[Span]]]
    """Each with the spans that it replaces. One that changes nothing is kept too, so that it
    holds if an earlier change is undone."""
    before: dict[int, list[Span]]
    """The timelines as they are. A household that has none is absent."""
    after: dict[int, list[Span]]
    """The new timelines of the households for which the moves change something."""


def read_timelines(db: Connection, households: Iterable[int]) -> dict[int, list[Span]]:
    """A household that has never been assigned is absent."""
    timelines: defaultdict[int, list[Span]] = defaultdict(list)
    for batch in batches(households, _BATCH):
        for household, start, end, stream in db.execute(_TIMELINES, {"households": batch}):
            timelines[household].append(Span(start, end, stream))
    return dict(timelines)


def plan_moves(db: Connection, moves: Sequence[Move]) -> Plan:
    """Work out the moves, one after another, and write nothing."""
    plan = Plan([], read_timelines(db, sorted({move.household for move in moves})), {})
    for move in moves:
        household, start, end, stream = move
        wanted = [] if stream is None else [Span(start, end, stream)]
        timeline = plan.after.get(household, plan.before.get(household))
        replaced = within(timeline, start, end) if timeline else []
        if replaced != wanted:
            plan.after[household] = splice(timeline, start, end, wanted) if timeline else wanted
        plan.moves.append((move, replaced or ()))
    return plan


def holds_until(plan: Plan, now: int) -> int:
    """From when a plan that was made at `now` is out of date, even if it is `postponed`."""
    moves = {move[1:3] for move, _ in plan.moves}
    edges = {start for start, _ in moves}
    if now in edges:
        edges.remove(now)
        edges.update(end for _, end in moves)
        edges.update(edge for spans in plan.before.values() for span in spans for edge in span[:2])
    return min((edge for edge in edges if edge >= now), default=FOREVER)


def postponed(plan: Plan, old: int, new: int) -> Plan:
    """The plan with the moves that start at `old` starting at `new`, up to `holds_until`."""

    def later(instant: int) -> int:
        return new if instant == old else instant

    def spans(timeline: Sequence[Span]) -> list[Span]:
        return [Span(later(start), later(end), stream) for start, end, stream in timeline]

    return Plan(
        [(move._replace(start=later(move.start)), spans(was)) for move, was in plan.moves],
        plan.before,
        {household: spans(timeline) for household, timeline in plan.after.items()},
    )


def repeats(db: Connection, moves: Iterable[Move], now: int) -> bool:
    """Whether the last change to each household said just this, or there has been none."""
    logged, reversals = tables.moves.c, tables.reversals.c
    undone = select(reversals.change).where(
        reversals.reversed == logged.change, reversals.household == logged.household
    )
    query = select(logged.change, logged.household, logged.start, logged.until, logged.stream)
    for batch in batches(moves, _BATCH):
        last: dict[int, int] = {}
        said = set()
        own = query.where(logged.household.in_({m.household for m in batch}), ~undone.exists())
        for change, household, start, end, stream in db.execute(own.order_by(logged.change.desc())):
            if last.setdefault(household, change) == change:
                said.add((household, max(start, now), end, stream))
        for household, start, end, stream in batch:
            if household in last and (household, max(start, now), end, stream) not in said:
                return False
    return True


def commit_plan(db: Connection, plan: Plan, change: int) -> None:
    """Write a plan that was made in this transaction, under the number of its logged change."""
    note_time_of_change(db, change)
    touched = sorted(plan.after)
    for batch in batches((household for household in touched if household in plan.before), _BATCH):
        db.execute(delete(tables.memberships).where(_OF_HOUSEHOLDS), {"households": batch})
    insert_rows(db, tables.memberships, ((h, *span) for h in touched for span in plan.after[h]))
    # In order of household, which fills the index far faster; a household's own order is kept.
    in_order = sorted(plan.moves, key=lambda entry: entry[0].household)
    insert_rows(
        db,
        tables.moves,
        (
            (change, position, *move, json.dumps(replaced) if replaced else None)
            for position, (move, replaced) in enumerate(in_order)
        ),
    )


def moved(timeline: Sequence[Span], start: int, end: int, stream: int | None) -> list[Span]:
    """The timeline after one move."""
    return splice(timeline, start, end, [] if stream is None else [Span(start, end, stream)])


def stream_at(timeline: Iterable[Span], instant: int) -> int | None:
    return next((span.stream for span in timeline if span.start <= instant < span.end), None)
