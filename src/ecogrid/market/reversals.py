"""Taking a change back: from now on, households go on as if it had never been made.

What they would have had is found by replaying the log without the change. So whatever was
assigned after it still holds, and changes can be taken back in any order.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

from sqlalchemy import Connection, func, select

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
from ecogrid.model.times import FOREVER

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
    warnings: tuple[str, ...] = ()
    prices: tuple[datetime, datetime] | None = None
    """Of a change to prices, the span that was put back."""
    undone: str | None = None
    """Of `undo`, the action and summary of the change."""


def reverse(
    db: Connection,
    catalogue: Catalogue,
    taken_back: Mapping[int, Sequence[int]],
    change: int,
    now: int,
) -> Reversal:
    """Take changes back, each for its households, under the number of another that is logged."""
    rows = ((undone, h, change, now) for undone, own in taken_back.items() for h in own)
    insert_rows(db, tables.reversals, rows)
    households = sorted(household for own in taken_back.values() for household in own)
    moves: list[Move] = []
    stranded, homeless = [], []
    for batch in batches(households, _BATCH):
        present, replayed = read_timelines(db, batch), _replayed(db, batch, now)
        for household in batch:
            wanted = [s for s in replayed[household] if catalogue[s.stream].retired is None]
            if wanted != replayed[household]:
                stranded.append(household)
            elif _lasts(present.get(household, [])) and not _lasts(wanted):
                homeless.append(household)
            moves += _differences(household, present.get(household, []), wanted, now)
    commit_plan(db, plan_moves(db, moves), change)
    warnings = []
    if homeless:
        warnings.append(
            f"Some households ({len(homeless):,}, such as {homeless[0]}) had no stream to stay on "
            "before that change, so they are left with none."
        )
    return Reversal(change, len(households), tuple(stranded), tuple(warnings))


def taken_back_by(db: Connection, change: int) -> int | None:
    """The change that took one back for the last of its households, if that has happened."""
    by = db.scalar(select(func.max(_reversals.change)).where(_reversals.reversed == change))
    return None if by is None or households_of(db, change) else int(by)


def lasts_beyond(db: Connection, change: int, now: int) -> bool:
    own = select(_moves.household).where(_moves.change == change, _moves.until > now)
    return db.scalar(own.limit(1)) is not None


def later_assignments(db: Connection, change: int, now: int) -> list[int]:
    """The changes after one that assign some of its households, and have not been undone."""
    own, changes = select(_moves.household).where(_moves.change == change), tables.changes.c
    assignments = select(changes.id).where(
        changes.id > change,
        changes.action.in_(["assign", "unassign"]),
        changes.id.not_in(select(_reversals.reversed).where(_reversals.reversed > change)),
    )
    later = select(_moves.change).where(
        _moves.change.in_(assignments), _moves.until > now, _moves.household.in_(own)
    )
    return sorted(db.scalars(later.distinct()))


def households_of(db: Connection, change: int) -> list[int]:
    """Those that a change moved, and for which it has not been taken back."""
    gone = select(_reversals.household).where(_reversals.reversed == change)
    return sorted(db.scalars(select(_moves.household).where(_moves.change == change).except_(gone)))


def _lasts(timeline: Sequence[Span]) -> bool:
    return bool(timeline) and timeline[-1].end == FOREVER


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
