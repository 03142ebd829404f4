"""Taking a change back: from now on, households go on as if it had never been made.

What they would have had is found by replaying the log without the change. So whatever was
assigned after it still holds, and changes can be taken back in any order.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from sqlalchemy import Connection, func, select

from ecogrid.errors import InputError, NotFoundError
from ecogrid.market import log
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.households.timelines import (
    Move,
    commit_plan,
    moved,
    plan_moves,
    read_timelines,
    stream_at,
)
from ecogrid.market.store import tables
from ecogrid.market.store.database import batches, insert_rows
from ecogrid.model.membership import Span
from ecogrid.model.times import format_utc, from_micros

_BATCH = 5000
_moves, _reversals = tables.moves.c, tables.reversals.c


@dataclass(frozen=True, slots=True)
class Reversal:
    """What undoing, cancelling or withdrawing did."""

    change: int
    """Its own number in the log."""
    households: int
    stranded: tuple[int, ...]
    """The households left on no stream for a time, because theirs has been retired since."""


def reverse(
    db: Connection,
    catalogue: Catalogue,
    reversed_change: int,
    households: Sequence[int],
    change: int,
    now: int,
) -> Reversal:
    """Take one change back for these households, under the number of another that is logged."""
    insert_rows(db, tables.reversals, ((reversed_change, h, change, now) for h in households))
    moves: list[Move] = []
    stranded = []
    for batch in batches(households, _BATCH):
        present, replayed = read_timelines(db, batch), _replayed(db, batch, now)
        for household in batch:
            wanted = [s for s in replayed[household] if catalogue[s.stream].retired is None]
            if wanted != replayed[household]:
                stranded.append(household)
            moves += _differences(household, present.get(household, []), wanted, now)
    commit_plan(db, plan_moves(db, moves), change)
    return Reversal(change, len(households), tuple(stranded))


def find_undoable(db: Connection, number: int, now: int) -> log.Change:
    """The logged change, if it moves households and none of its moves has begun."""
    if not 0 < number <= log.last_change(db):
        raise NotFoundError(f"There is no change {number}. See `ecogrid log`.")
    change = log.Change(
        *db.execute(select(tables.changes).where(tables.changes.c.id == number)).one()
    )
    what = f"Change {number} ({change.action}: {change.summary})"
    if change.action not in ("assign", "unassign", "experiment apply"):
        raise InputError(
            f"{what} cannot be undone: only `assign`, `unassign` and `experiment apply` can. "
            "Make a new change instead."
        )
    if not households_of(db, number):
        by = db.scalar(select(func.max(_reversals.change)).where(_reversals.reversed == number))
        raise InputError(f"{what} has already been taken back, by change {by}.")
    start = db.execute(select(func.min(_moves.start)).where(_moves.change == number)).scalar_one()
    if start <= now:
        by_experiment = change.action == "experiment apply"
        mend = "`ecogrid experiment cancel`" if by_experiment else "`ecogrid assign`"
        raise InputError(
            f"{what} began at {format_utc(from_micros(start))}, and the past is never rewritten. "
            f"Use {mend} to change what is still to come."
        )
    return change


def households_of(db: Connection, change: int) -> list[int]:
    """Those that a change moved, and for which it has not been taken back."""
    gone = select(_reversals.household).where(_reversals.reversed == change)
    return sorted(db.scalars(select(_moves.household).where(_moves.change == change).except_(gone)))


def _replayed(db: Connection, households: Sequence[int], now: int) -> dict[int, list[Span]]:
    """The timelines from now on, by the moves that are neither taken back nor taking back."""
    skipped = {
        (row.household, change)
        for row in db.execute(select(tables.reversals).where(_reversals.household.in_(households)))
        for change in (row.reversed, row.change)
    }
    query = (
        select(_moves.household, _moves.change, _moves.start, _moves.until, _moves.stream)
        .where(_moves.household.in_(households), _moves.until > now)
        .order_by(_moves.household, _moves.change, _moves.position)
    )
    timelines: defaultdict[int, list[Span]] = defaultdict(list)
    for household, change, start, end, stream in db.execute(query):
        if (household, change) not in skipped:
            timelines[household] = moved(timelines[household], max(start, now), end, stream)
    return timelines


def _differences(
    household: int, present: Sequence[Span], wanted: Sequence[Span], now: int
) -> Iterator[Move]:
    edges = {max(edge, now) for span in (*present, *wanted) for edge in (span.start, span.end)}
    for start, end in pairwise(sorted(edges)):
        if (stream := stream_at(wanted, start)) != stream_at(present, start):
            yield Move(household, start, end, stream)
