"""Planning, applying, extending, looking up and stopping experiments."""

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
from ecogrid.market.experiments import checks, population, records
from ecogrid.market.experiments.design import Population, stored_design
from ecogrid.market.experiments.enrolment import Enrolment, plan_enrolment
from ecogrid.market.experiments.planning import ExperimentPlan, Planner
from ecogrid.market.experiments.records import Experiment, Participant
from ecogrid.market.households.assigning import Numbers, listed
from ecogrid.market.households.rules import whole_milliseconds
from ecogrid.market.households.timelines import commit_plan, plan_moves
from ecogrid.market.store import tables
from ecogrid.model.membership import install_number
from ecogrid.model.times import format_utc, from_micros, to_micros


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
    edits: tuple[log.Change, ...] = ()
    """The changes to its streams and their bases since it was applied, the oldest first."""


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
            _refuse_clashes(
                plan.clashes, displace, "`experiment plan` shows them. List them in `exclude`"
            )
            experiment = plan.experiment
            summary = f"{experiment.name}: {experiment.households:,} households"
            details = {"timezone": self._context.settings.market.timezone}
            change = log.record(db, self._context, records.APPLY, summary, reason, details)
            planner.store(db, plan, change)
            moves = [*records.designed_moves(experiment, catalogue, plan.participants)]
            commit_plan(db, plan_moves(db, moves), change)
        return replace(plan, experiment=replace(experiment, change=change))

    def enrol(
        self,
        name: str,
        roster: str | os.PathLike[str],
        *,
        sheet: str | None = None,
        skip_hidden: bool = False,
        displace: bool = False,
        dry_run: bool = False,
        reason: str | None = None,
    ) -> Enrolment:
        """Allocate a roster's new households at random, from the next slot on.

        The roster may list the earlier ones too. They keep their arms, and so do those withdrawn.
        """
        context, path = self._context, Path(roster)
        with context.store.read() as db:
            first = _unfinished(db, self._catalogue(db), name, context.clock.now())
            designed = stored_design(_source(db, first)).households
        if sheet is None and designed.roster and Path(designed.roster).name == path.name:
            sheet = designed.sheet
        skip_hidden = skip_hidden or designed.skip_hidden
        wanted = Population(strata=first.strata, sheet=sheet, skip_hidden=skip_hidden)
        read = population.from_file(path, wanted, by_flags=True)
        with context.store.read() if dry_run else context.store.write() as db:
            catalogue, now = self._catalogue(db), context.clock.now()
            experiment = _unfinished(db, catalogue, name, now)
            if experiment.change != first.change:
                raise InputError(f"{name!r} was applied anew meanwhile. Try again.")
            settings, excluded = context.settings.market, set(designed.exclude)
            plan = plan_enrolment(db, catalogue, settings, experiment, read, excluded, now)
            _refuse_clashes(plan.clashes, displace, "Take them out of the roster")
            if dry_run or not (late := plan.participants):
                return replace(
                    plan, participants=tuple(replace(p, arms=()) for p in plan.participants)
                )
            who = f"{len(late):,} households" if len(late) > 1 else late[0].household
            change = log.record(db, context, records.ENROL, f"{experiment.name}: {who}", reason)
            records.store_enrolment(db, experiment, late, change, to_micros(plan.start))
            moves = [*records.designed_moves(experiment, catalogue, late)]
            commit_plan(db, plan_moves(db, moves), change)
        late = tuple(replace(each, enrolment=change) for each in late)
        return replace(plan, change=change, participants=late)

    def all(self) -> list[Experiment]:
        """The oldest first."""
        with self._context.store.read() as db:
            return records.read_experiments(db, self._catalogue(db), self._context.clock.now())

    def get(self, name: str) -> Experiment:
        return find_experiment(self.all(), name)

    def details(self, name: str) -> ExperimentDetails:
        with self._context.store.read() as db:
            catalogue = self._catalogue(db)
            known = records.read_experiments(db, catalogue, self._context.clock.now())
            experiment = find_experiment(known, name)
            participants = records.read_participants(db, experiment)
            return ExperimentDetails(
                experiment,
                records.fingerprint(participants),
                checks.balance(experiment, [p for p in participants if not p.withdrawn]),
                tuple(checks.off_protocol(db, catalogue, experiment, participants)),
                _source(db, experiment),
                tuple(participants),
                tuple(checks.stream_edits(db, experiment)),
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
            known = {each.household: each for each in records.read_participants(db, experiment)}
            by_change: dict[int, list[int]] = {}
            for number in numbers:
                if number not in known:
                    raise InputError(f"Household {number} is not in {experiment.name!r}.")
                if when := known[number].left:
                    raise InputError(f"Household {number} was withdrawn at {format_utc(when)}.")
                by_change.setdefault(known[number].enrolment or experiment.change, []).append(
                    number
                )
            who = f"{len(numbers):,} households" if len(numbers) > 1 else numbers[0]
            summary = f"{experiment.name}: {who}"
            change = log.record(db, self._context, records.WITHDRAW, summary, reason)
            return reversals.reverse(db, catalogue, by_change, change, now)

    def _catalogue(self, db: Connection) -> Catalogue:
        return Catalogue(db, self._context.settings)


def take_back(
    db: Connection, catalogue: Catalogue, experiment: int, change: int, now: int
) -> reversals.Reversal:
    """Cancel the experiment that a change applied, for its late households too."""
    applied = update(tables.experiments).where(tables.experiments.c.change == experiment)
    db.execute(applied.values(cancelled=from_micros(now)))
    changes = experiment, *records.enrolments(db, experiment)
    households = {each: reversals.households_of(db, each) for each in changes}
    return reversals.reverse(db, catalogue, households, change, now)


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


def _source(db: Connection, experiment: Experiment) -> str:
    stored = tables.experiments.c
    return str(db.scalar(select(stored.source).where(stored.change == experiment.change)))


def _refuse_clashes(clashes: Sequence[checks.Clash], displace: bool, leave_out: str) -> None:
    if taken := [clash for clash in clashes if clash.experiment is not None]:
        raise InputError(
            f"Some households ({len(taken):,}, such as {taken[0].household}) are in another "
            f"experiment at that time, such as {taken[0].experiment!r}. {leave_out}, or withdraw "
            "them there."
        )
    if clashes and not displace:
        raise InputError(
            f"Some households ({len(clashes):,}, such as {clashes[0].household}) have other moves "
            f"planned during the experiment. {leave_out}, or use --displace to put those moves "
            "off until the experiment ends."
        )
