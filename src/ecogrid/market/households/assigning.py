"""Assigning households to streams, and looking up what was assigned."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Connection, select

from ecogrid.errors import InputError
from ecogrid.market import log
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.households.rules import Checker, whole_milliseconds
from ecogrid.market.households.timelines import (
    Move,
    Plan,
    commit_plan,
    plan_moves,
    read_timelines,
    repeats,
)
from ecogrid.market.store import tables
from ecogrid.model.membership import Assignment, Membership, install_number
from ecogrid.model.times import FOREVER, from_micros, to_micros

JUST_NOW = timedelta(seconds=5)
"""A start this recent means now: it was the present when the caller read the clock."""
PLANNED_UNDER_LOCK = 5000

Numbers = int | str | Iterable[int | str]


class Interruption(NamedTuple):
    experiment: str
    households: int
    """The participants that are taken off its protocol."""
    locked: bool


Interrupted = Callable[[Connection, Catalogue, Plan, datetime], Iterable[Interruption]]
"""Finds the experiments that a plan would disturb. It is passed in, as they build on this."""


@dataclass(frozen=True, slots=True)
class Outcome:
    """What an assignment did, or in a dry run would do."""

    change: int | None
    """Its number in the log, unless it was a dry run or only repeated the last assignment."""
    changed: int
    unchanged: int
    displaced: tuple[Membership, ...]
    """The planned moves that it replaced."""
    interrupted: tuple[str, ...]
    """The experiments during which it moves a participant."""
    off_protocol: int = 0
    """How many participants it moves."""
    new: int = 0
    """The households that had never been on a stream."""
    streams: tuple[tuple[str | None, int], ...] = ()
    """Each stream that was asked for, and for how many households."""


@dataclass(frozen=True, slots=True)
class HistoryEntry:
    """One logged change to one household."""

    change: log.Change
    stream: str | None
    start: datetime
    end: datetime | None


@dataclass(frozen=True, slots=True)
class _Draft:
    """Assignments as worked out on the store after one change, and not yet written."""

    after_change: int
    plan: Plan
    action: str
    summary: str | None
    """None if there is nothing to log."""
    outcome: Outcome


class Households:
    def __init__(self, context: Context, interrupted: Interrupted) -> None:
        self._context = context
        self._interrupted = interrupted

    def apply(
        self,
        assignments: Iterable[Assignment],
        *,
        reason: str | None = None,
        backdate: bool = False,
        dry_run: bool = False,
        displace: bool = False,
        only_new: bool = False,
    ) -> Outcome:
        """Make all of the assignments in one transaction, or none of them."""
        store, assignments = self._context.store, list(assignments)
        earliest = None if backdate else to_micros(self._context.clock.now() - JUST_NOW)
        draft = change = None
        # Working out many takes longer than writing them, and the publisher needs the lock too.
        if dry_run or len(assignments) > PLANNED_UNDER_LOCK:
            with store.read() as db:
                draft = self._draft(db, assignments, earliest, displace, only_new)
            if dry_run:
                return draft.outcome
        with store.write() as db:
            if draft is None or log.changed_since(db, draft.after_change, besides=log.PRICES):
                del draft
                draft = self._draft(db, assignments, earliest, displace, only_new)
            if draft.summary is not None:
                summary = draft.summary + (", backdated" if backdate else "")
                change = log.record(db, self._context, draft.action, summary, reason)
                commit_plan(db, draft.plan, change)
        return replace(draft.outcome, change=change)

    def _draft(
        self,
        db: Connection,
        assignments: Sequence[Assignment],
        earliest: int | None,
        displace: bool,
        only_new: bool,
    ) -> _Draft:
        catalogue = Catalogue(db, self._context.settings)
        # Waiting for the lock must neither refuse a start of now nor let it rewrite the past.
        now = whole_milliseconds(self._context.clock.now())
        moves = Checker(catalogue, now, earliest).moves(assignments)
        households = {move.household for move in moves}
        if only_new:
            known = read_timelines(db, sorted(households))
            moves = [move for move in moves if move.household not in known]
        plan = plan_moves(db, moves)
        interruptions = [*self._interrupted(db, catalogue, plan, from_micros(now))]
        if not displace and (locked := next((i for i in interruptions if i.locked), None)):
            raise InputError(
                f"The experiment {locked.experiment!r} is locked, and this would move "
                f"{locked.households:,} of its households. Add late ones with `ecogrid assign "
                "--only-new` and `ecogrid experiment enrol`, and take some out with `ecogrid "
                "experiment withdraw`. To move them all the same, use --displace."
            )
        outcome = Outcome(
            change=None,
            changed=len(plan.after),
            unchanged=len(households) - len(plan.after),
            displaced=tuple(_displaced(plan, catalogue, now)),
            interrupted=tuple(each.experiment for each in interruptions),
            off_protocol=sum(each.households for each in interruptions),
            new=len(plan.after.keys() - plan.before.keys()),
            streams=_by_stream(moves, len(households), catalogue),
        )
        action = "assign" if any(move.stream is not None for move in moves) else "unassign"
        summary = None if not plan.after and repeats(db, moves, now) else _summary(plan, outcome)
        return _Draft(log.last_change(db), plan, action, summary, outcome)

    def timeline(self, household: int) -> list[Membership]:
        household = install_number(household)
        with self._context.store.read() as db:
            catalogue = Catalogue(db, self._context.settings)
            spans = read_timelines(db, [household]).get(household, [])
        return [span.membership(household, catalogue[span.stream].announced) for span in spans]

    def history(self, household: int) -> list[HistoryEntry]:
        """Every change that touched the household, the oldest first."""
        moves = tables.moves.c
        query = (
            select(tables.streams.c.name, moves.start, moves.until, tables.changes)
            .select_from(tables.moves.join(tables.changes).outerjoin(tables.streams))
            .where(moves.household == install_number(household))
            .order_by(moves.change, moves.position)
        )
        with self._context.store.read() as db:
            return [
                HistoryEntry(
                    log.Change(*change),
                    stream,
                    from_micros(start),
                    None if end == FOREVER else from_micros(end),
                )
                for stream, start, end, *change in db.execute(query)
            ]


def listed(households: Numbers) -> list[Any]:
    """One install number, or several, as a list."""
    if isinstance(households, Iterable) and not isinstance(households, str):
        return [*households]
    return [households]


def _displaced(plan: Plan, catalogue: Catalogue, now: int) -> Iterator[Membership]:
    """Planned moves whose beginning no longer happens."""
    for household, before in plan.before.items():
        after = plan.after.get(household, before)
        for span in before:
            if span.start > now and not any(
                kept.stream == span.stream and kept.start <= span.start < kept.end for kept in after
            ):
                yield span.membership(household, catalogue[span.stream].announced)


def _by_stream(
    moves: Sequence[Move], households: int, catalogue: Catalogue
) -> tuple[tuple[str | None, int], ...]:
    if len(moves) != households:
        moves = [*{(move.household, move.stream): move for move in moves}.values()]
    counts = Counter(move.stream for move in moves).most_common()
    return tuple((None if key is None else catalogue[key].name, count) for key, count in counts)


def _summary(plan: Plan, outcome: Outcome) -> str:
    names = sorted(name or "no stream" for name, _ in outcome.streams)
    households = plan.after or {move.household for move, _ in plan.moves}
    who = f"{len(households):,} households" if len(households) > 1 else str(min(households))
    where = ", ".join(names) if len(names) <= 5 else f"{len(names)} streams"
    return f"{who} to {where}{'' if plan.after else ', as before'}"
