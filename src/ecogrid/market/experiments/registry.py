"""Planning, applying, looking up and stopping experiments."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from difflib import get_close_matches
from pathlib import Path

from sqlalchemy import Connection, select, update

from ecogrid.errors import InputError, NotFoundError
from ecogrid.market import log, reversals
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.experiments import checks, records
from ecogrid.market.experiments.planning import ExperimentPlan, Planner
from ecogrid.market.experiments.records import Experiment, Participant
from ecogrid.market.households.assigning import Numbers, listed
from ecogrid.market.households.rules import whole_milliseconds
from ecogrid.market.households.timelines import Move, commit_plan, plan_moves
from ecogrid.market.store import tables
from ecogrid.model.membership import install_number
from ecogrid.model.times import format_utc, from_micros


@dataclass(frozen=True, slots=True)
class ExperimentDetails:
    experiment: Experiment
    fingerprint: str
    balance: tuple[checks.Balance, ...]
    """Of the households that have not been withdrawn."""
    off_protocol: tuple[int, ...]
    """The households that a later assignment has moved during the experiment."""
    source: str
    """The text of the design file."""
    participants: tuple[Participant, ...]


class Experiments:
    def __init__(self, context: Context) -> None:
        self._context = context

    def plan(self, design: str | os.PathLike[str]) -> ExperimentPlan:
        """What `apply` would do with a design file. It changes nothing."""
        planner = Planner(Path(design), self._context.settings.market)
        with self._context.store.read() as db:
            return planner.plan(db, self._catalogue(db), self._context.clock.now())

    def apply(
        self, design: str | os.PathLike[str], *, displace: bool = False, reason: str | None = None
    ) -> ExperimentPlan:
        """Allocate the households and plan all of their moves, in one transaction.

        The moves are loans, so afterwards each household is on what it would have had. Other
        planned moves during the experiment are a reason to refuse, unless `displace` is set.
        """
        planner = Planner(Path(design), self._context.settings.market)
        with self._context.store.write() as db:
            catalogue = self._catalogue(db)
            plan = planner.plan(db, catalogue, self._context.clock.now())
            _refuse_clashes(plan.clashes, displace)
            experiment = plan.experiment
            summary = f"{experiment.name}: {experiment.households:,} households"
            change = log.record(db, self._context, "experiment apply", summary, reason)
            planner.store(db, plan, change)
            steps = records.steps(experiment, catalogue)
            moves = [
                Move(each.household, step.start, step.end, step.stream)
                for each in plan.participants
                for step in steps[each.arms]
            ]
            commit_plan(db, plan_moves(db, moves, keep_all=True), change)
        return replace(plan, experiment=replace(experiment, change=change))

    def all(self) -> list[Experiment]:
        """The oldest first."""
        with self._context.store.read() as db:
            return records.read_experiments(db, self._catalogue(db), self._context.clock.now())

    def get(self, name: str) -> Experiment:
        return find_experiment(self.all(), name)

    def details(self, name: str) -> ExperimentDetails:
        with self._context.store.read() as db:
            catalogue, stored = self._catalogue(db), tables.experiments.c
            known = records.read_experiments(db, catalogue, self._context.clock.now())
            experiment = find_experiment(known, name)
            participants = records.read_participants(db, experiment)
            source = select(stored.source).where(stored.change == experiment.change)
            return ExperimentDetails(
                experiment,
                records.fingerprint(participants),
                checks.balance(experiment, [p for p in participants if not p.withdrawn]),
                tuple(checks.off_protocol(db, catalogue, experiment, participants)),
                db.execute(source).scalar_one(),
                tuple(participants),
            )

    def cancel(self, name: str, *, reason: str | None = None) -> reversals.Reversal:
        """Put every household back on what it would have had, from now. The past is kept."""
        with self._context.store.write() as db:
            catalogue, now = self._catalogue(db), whole_milliseconds(self._context.clock.now())
            experiment = _unfinished(db, catalogue, name, from_micros(now))
            change = log.record(db, self._context, "experiment cancel", experiment.name, reason)
            return take_back(db, catalogue, experiment.change, change, now)

    def withdraw(
        self, name: str, households: Numbers, *, reason: str | None = None
    ) -> reversals.Reversal:
        """As `cancel`, for some households. The others stay in their arms."""
        numbers = sorted({install_number(number) for number in listed(households)})
        if not numbers:
            raise InputError("Name at least one household to withdraw.")
        with self._context.store.write() as db:
            catalogue, now = self._catalogue(db), whole_milliseconds(self._context.clock.now())
            experiment = _unfinished(db, catalogue, name, from_micros(now))
            left = {each.household: each.left for each in records.read_participants(db, experiment)}
            for number in numbers:
                if number not in left:
                    raise InputError(f"Household {number} is not in {experiment.name!r}.")
                if when := left[number]:
                    raise InputError(f"Household {number} was withdrawn at {format_utc(when)}.")
            who = f"{len(numbers):,} households" if len(numbers) > 1 else numbers[0]
            summary = f"{experiment.name}: {who}"
            change = log.record(db, self._context, records.WITHDRAW, summary, reason)
            return reversals.reverse(db, catalogue, experiment.change, numbers, change, now)

    def _catalogue(self, db: Connection) -> Catalogue:
        return Catalogue(db, self._context.settings)


def undo(context: Context, number: int, reason: str | None) -> reversals.Reversal:
    """Take back an assignment or an experiment that has not begun."""
    with context.store.write() as db:
        now = whole_milliseconds(context.clock.now())
        undone = reversals.find_undoable(db, number, now)
        summary = f"change {number} ({undone.action}: {undone.summary})"
        change = log.record(db, context, "undo", summary, reason)
        return take_back(db, Catalogue(db, context.settings), number, change, now)


def take_back(
    db: Connection, catalogue: Catalogue, reversed_change: int, change: int, now: int
) -> reversals.Reversal:
    """Reverse a change for all of its households, and cancel the experiment if it applied one."""
    applied = update(tables.experiments).where(tables.experiments.c.change == reversed_change)
    db.execute(applied.values(cancelled=from_micros(now)))
    households = reversals.households_of(db, reversed_change)
    return reversals.reverse(db, catalogue, reversed_change, households, change, now)


def find_experiment(experiments: Sequence[Experiment], name: str) -> Experiment:
    """The newest of that name, in any letter case."""
    by_name = {experiment.name.casefold(): experiment for experiment in experiments}
    if found := by_name.get(name.strip().casefold()):
        return found
    close = get_close_matches(name.casefold(), by_name, n=1)
    mend = (
        f"Did you mean {by_name[close[0]].name!r}?" if close else "See `ecogrid experiment list`."
    )
    raise NotFoundError(f"There is no experiment {name!r}. {mend}")


def _unfinished(db: Connection, catalogue: Catalogue, name: str, now: datetime) -> Experiment:
    experiment = find_experiment(records.read_experiments(db, catalogue, now), name)
    if experiment.state not in ("planned", "running"):
        how = "was cancelled" if experiment.cancelled else "ended"
        raise InputError(
            f"The experiment {experiment.name!r} {how} at "
            f"{format_utc(experiment.cancelled or experiment.end)}, so it has no moves left."
        )
    return experiment


def _refuse_clashes(clashes: Sequence[checks.Clash], displace: bool) -> None:
    if taken := [clash for clash in clashes if clash.experiment is not None]:
        raise InputError(
            f"Some households ({len(taken):,}, such as {taken[0].household}) are in another "
            f"experiment at that time, such as {taken[0].experiment!r}. Choose other times, list "
            "them in `exclude`, or withdraw them there. `experiment plan` shows them."
        )
    if clashes and not displace:
        raise InputError(
            f"Some households ({len(clashes):,}, such as {clashes[0].household}) have other moves "
            "planned during the experiment. `experiment plan` shows them. List them in `exclude`, "
            "or use --displace to put those moves off until the experiment ends."
        )
