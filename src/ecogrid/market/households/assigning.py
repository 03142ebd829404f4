"""Assigning households to streams, and looking up what was assigned."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any, NamedTuple, TypeVar

from sqlalchemy import Connection, select

from ecogrid.errors import InputError
from ecogrid.market import log
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.households.bulk_rows import commit_rows, postponed_rows, prepare_rows
from ecogrid.market.households.cohorts import Cohorts, find_cohorts
from ecogrid.market.households.rules import Checker, whole_milliseconds
from ecogrid.market.households.slot_room import wait_for_room
from ecogrid.market.households.timelines import (
    Move,
    Plan,
    commit_plan,
    holds_until,
    plan_moves,
    postponed,
    read_timelines,
    repeats,
)
from ecogrid.market.store import tables
from ecogrid.model.membership import Assignment, Membership, install_number
from ecogrid.model.times import FOREVER, from_micros, to_micros
from ecogrid.sources.households.assignments import Assignments, by_column
from ecogrid.sources.text.bulk import collector_paused

JUST_NOW = timedelta(seconds=5)
"""A start this recent means now: it was the present when the caller read the clock."""
PLANNED_UNDER_LOCK = 5000
LONG_WRITE = 100_000
"""So many assignments hold the lock for long enough to delay a slot."""
_DRAFTS = 3
"""How often many assignments are planned outside the lock, while others change the store."""

_Own = TypeVar("_Own", Move, Membership)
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
    made: int
    holds_until: int
    commit: Callable[[Connection, int, int], None]
    """Writes them under the number of their change, with a start of now at the instant given."""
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
        store = self._context.store
        earliest = None if backdate else to_micros(self._context.clock.now() - JUST_NOW)
        asked = assignments if isinstance(assignments, Assignments) else list(assignments)
        make_draft = partial(
            self._draft, asked=asked, earliest=earliest, displace=displace, only_new=only_new
        )
        if dry_run:
            with store.read() as db:
                return make_draft(db).outcome

        def commit(db: Connection, draft: _Draft, now: int) -> Outcome:
            if draft.summary is None:
                return draft.outcome
            summary = draft.summary + (", backdated" if backdate else "")
            change = log.record(db, self._context, draft.action, summary, reason)
            draft.commit(db, change, now)
            return replace(draft.outcome, change=change)

        # Working out many takes longer than writing them, and the publisher needs the lock too.
        for _ in range(_DRAFTS if len(asked) > PLANNED_UNDER_LOCK else 0):
            with store.read() as db, collector_paused():
                draft = make_draft(db)
            if len(asked) > LONG_WRITE and draft.summary is not None:
                wait_for_room(self._context)
            with store.write() as db:
                # What has been announced meanwhile stays true: now is when the lock is held.
                now = max(draft.made, whole_milliseconds(self._context.clock.now()))
                holds = now == draft.made or now < draft.holds_until
                if holds and not log.changed_since(db, draft.after_change, besides=log.PRICES):
                    return commit(db, draft, now)
            del draft
        with store.write() as db:
            draft = make_draft(db)
            return commit(db, draft, draft.made)

    def _draft(
        self,
        db: Connection,
        *,
        asked: Assignments | list[Assignment],
        earliest: int | None,
        displace: bool,
        only_new: bool,
    ) -> _Draft:
        catalogue, cohorts = Catalogue(db, self._context.settings), _cohorts(db, asked)
        # Waiting for the lock must neither refuse a start of now nor let it rewrite the past.
        now = whole_milliseconds(self._context.clock.now())
        moves = _checked(Checker(catalogue, now, earliest), asked, cohorts)
        sizes = cohorts.sizes if cohorts else dict.fromkeys((move.household for move in moves), 1)
        if only_new:
            known = read_timelines(db, sorted(sizes))
            moves = [move for move in moves if move.household not in known]
        plan = whole = plan_moves(db, moves)
        displaced: Iterable[Membership] = _displaced(plan, catalogue, now)
        every_move: Iterable[Move] = moves
        if cohorts:
            whole = Plan(plan.moves, cohorts.spread(plan.before), cohorts.spread(plan.after))
            displaced = (replace(each, household=h) for h, each in _of_members(cohorts, displaced))
            every_move = (Move(h, *each[1:]) for h, each in _of_members(cohorts, moves))
        interruptions = [*self._interrupted(db, catalogue, whole, from_micros(now))]
        if not displace and (locked := next((i for i in interruptions if i.locked), None)):
            raise InputError(
                f"The experiment {locked.experiment!r} is locked, and this would move "
                f"{locked.households:,} of its households. Add late ones with `ecogrid assign "
                "--only-new` and `ecogrid experiment enrol`, and take some out with `ecogrid "
                "experiment withdraw`. To move them all the same, use --displace."
            )
        outcome = Outcome(
            change=None,
            changed=len(whole.after),
            unchanged=sum(sizes.values()) - len(whole.after),
            displaced=tuple(displaced),
            interrupted=tuple(each.experiment for each in interruptions),
            off_protocol=sum(each.households for each in interruptions),
            new=sum(sizes[household] for household in plan.after.keys() - plan.before.keys()),
            streams=_by_stream(moves, sizes, catalogue),
        )
        action = "assign" if any(move.stream is not None for move in moves) else "unassign"
        idle = not plan.after and repeats(db, every_move, now)
        summary = None if idle else _summary(plan, sizes, outcome)
        commit, until = _committer(plan, cohorts, now), holds_until(plan, now)
        return _Draft(log.last_change(db), now, until, commit, action, summary, outcome)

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


def _cohorts(db: Connection, asked: Assignments | list[Assignment]) -> Cohorts | None:
    if len(asked) > PLANNED_UNDER_LOCK:
        with suppress(InputError):  # The checker names every bad one.
            return find_cohorts(db, asked if isinstance(asked, Assignments) else by_column(asked))
    return None


def _checked(checker: Checker, asked: Iterable[Assignment], cohorts: Cohorts | None) -> list[Move]:
    """The moves of the leaders, or else of all. A leader's problem is told for each member."""
    if cohorts:
        try:
            return checker.moves(cohorts.assignments)
        except InputError:
            checker.moves(list(asked))
            raise
    return checker.moves(list(asked))


def _of_members(cohorts: Cohorts, of_leaders: Iterable[_Own]) -> Iterator[tuple[int, _Own]]:
    by_leader = defaultdict(list)
    for each in of_leaders:
        by_leader[each.household].append(each)
    yield from cohorts.each(by_leader)


def _committer(
    plan: Plan, cohorts: Cohorts | None, made: int
) -> Callable[[Connection, int, int], None]:
    rows = prepare_rows(plan, cohorts.rows) if cohorts else None
    starts_now = any(move.start == made for move, _ in plan.moves)

    def commit(db: Connection, change: int, now: int) -> None:
        late = starts_now and now != made
        if rows:
            commit_rows(db, postponed_rows(rows, made, now) if late else rows, change)
        else:
            commit_plan(db, postponed(plan, made, now) if late else plan, change)

    return commit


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
    moves: Sequence[Move], sizes: Mapping[int, int], catalogue: Catalogue
) -> tuple[tuple[str | None, int], ...]:
    counts: Counter[int | None] = Counter()
    for household, stream in dict.fromkeys((move.household, move.stream) for move in moves):
        counts[stream] += sizes[household]
    found = counts.most_common()
    return tuple((None if key is None else catalogue[key].name, count) for key, count in found)


def _summary(plan: Plan, sizes: Mapping[int, int], outcome: Outcome) -> str:
    names = sorted(name or "no stream" for name, _ in outcome.streams)
    households = plan.after or {move.household for move, _ in plan.moves}
    count = sum(sizes[household] for household in households)
    who = f"{count:,} households" if count > 1 else str(min(households))
    where = ", ".join(names) if len(names) <= 5 else f"{len(names)} streams"
    return f"{who} to {where}{'' if plan.after else ', as before'}"
