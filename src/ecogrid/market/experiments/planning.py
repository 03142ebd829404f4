"""From a design file to a plan: who goes where and when, and what stands in the way."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

from sqlalchemy import Connection

from ecogrid.errors import InputError
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.experiments import allocation, checks, population, records
from ecogrid.market.experiments.arm_prices import ArmPrices, arm_prices
from ecogrid.market.experiments.design import read_design, refusal
from ecogrid.market.experiments.periods import Period, lay_out
from ecogrid.market.experiments.records import Experiment, Participant
from ecogrid.market.households.timelines import read_timelines, stream_at
from ecogrid.market.settings import MarketSettings
from ecogrid.model.times import to_micros


@dataclass(frozen=True, slots=True)
class ExperimentPlan:
    experiment: Experiment
    fingerprint: str
    balance: tuple[checks.Balance, ...]
    clashes: tuple[checks.Clash, ...]
    warnings: tuple[str, ...]
    participants: tuple[Participant, ...]
    prices: tuple[ArmPrices, ...] = ()


class Planner:
    """It reads the files when it is made, so that the store is not locked meanwhile."""

    def __init__(self, path: Path, settings: MarketSettings) -> None:
        self._path, self._settings = path, settings
        self._design, self._source = read_design(path)
        wanted = self._design.households
        self._roster = None
        if wanted.roster is not None:
            self._roster = population.from_file(path.parent / wanted.roster, wanted)
        self._row: dict[str, Any] = {}
        self._arms: list[dict[str, Any]] = []

    def plan(self, db: Connection, catalogue: Catalogue, now: datetime) -> ExperimentPlan:
        others = records.read_experiments(db, catalogue, now)
        periods = self._checked_periods(catalogue, others, now)
        roster = self._households(db, catalogue, periods)
        experiment, participants = self._draw(catalogue, periods, roster, now)
        households = [each.household for each in participants]
        assigned = read_timelines(db, households)
        timelines = {household: assigned.get(household, []) for household in households}
        balance = checks.balance(experiment, participants)
        unknown = sorted(set(self._design.households.exclude) - roster.households.keys())
        prices, of_prices = arm_prices(db, self._settings, catalogue, experiment, now)
        return ExperimentPlan(
            experiment,
            records.fingerprint(participants),
            balance,
            checks.clashes(db, catalogue, experiment, others, timelines),
            (*roster.warnings, *_warnings(experiment, balance, timelines, unknown), *of_prices),
            participants,
            prices,
        )

    def suppose(
        self, db: Connection, catalogue: Catalogue, now: datetime
    ) -> tuple[Experiment, tuple[Participant, ...]]:
        """The allocation alone, also of a design that is applied already or lies in the past."""
        periods = self._checked_periods(catalogue, (), now, supposed=True)
        roster = self._households(db, catalogue, periods)
        for other in records.read_experiments(db, catalogue, now):
            if self._roster is None and self._is_named_as(other):
                # It has itself moved them off the stream that they were chosen by.
                members = (each.household for each in records.read_participants(db, other))
                roster = population.Roster((), dict.fromkeys(members, ()))
        return self._draw(catalogue, periods, roster, now)

    def store(self, db: Connection, plan: ExperimentPlan, change: int) -> None:
        """Store the plan that was last made."""
        row = self._row | {"change": change}
        records.store(db, row, self._arms, plan.experiment.sequences, plan.participants)

    def _households(
        self, db: Connection, catalogue: Catalogue, periods: Sequence[Period]
    ) -> population.Roster:
        stream, start = self._design.households.stream or "", to_micros(periods[0].start)
        return self._roster or population.from_stream(db, catalogue.find(stream).key, start)

    def _draw(
        self,
        catalogue: Catalogue,
        periods: Sequence[Period],
        roster: population.Roster,
        now: datetime,
    ) -> tuple[Experiment, tuple[Participant, ...]]:
        design = self._design
        excluded = set(design.households.exclude)
        strata = {h: stratum for h, stratum in roster.households.items() if h not in excluded}
        if len(strata) < len(design.arms):
            problem = f"There are {len(design.arms)} arms and only {len(strata)} households"
            when = "" if self._roster else f" on {design.households.stream!r} at the start"
            raise refusal(self._path, [f"{problem}{when}. Add households, or drop an arm."])

        orders, allocated = self._allocate(strata)
        self._make_rows(catalogue, periods, roster.strata, orders)
        numbers = {order: number for number, order in enumerate(orders)}
        sizes = Counter(numbers[order] for order in allocated.values())
        experiment = records.build(self._row, self._arms, sizes, 0, catalogue, now)
        return experiment, tuple(
            Participant(household, strata[household], experiment.sequences[numbers[order]])
            for household, order in sorted(allocated.items())
        )

    def _is_named_as(self, other: Experiment) -> bool:
        never_ran = other.cancelled is not None and other.cancelled <= other.start
        return other.name.casefold() == self._design.name.casefold() and not never_ran

    def _checked_periods(
        self,
        catalogue: Catalogue,
        others: Sequence[Experiment],
        now: datetime,
        *,
        supposed: bool = False,
    ) -> tuple[Period, ...]:
        """Check everything that depends on the market, and name all that is wrong at once."""
        design, problems = self._design, []
        for other in others:
            if self._is_named_as(other):
                problems.append(
                    f"There is already an experiment {other.name!r}, which is {other.state}. "
                    + ("Cancel it first, or choose" if other.state == "planned" else "Choose")
                    + " another name."
                )
        streams = {f"Arm {arm.name!r}": arm.stream for arm in design.arms}
        others_named = {
            "`washout_stream`": design.washout_stream,
            "[households]": design.households.stream,
        }
        for where, name in (streams | others_named).items():
            try:
                if name is not None:
                    (catalogue.find if supposed else catalogue.find_active)(name)
            except InputError as error:
                problems.append(f"{where}: {error}")
        try:
            periods = lay_out(design, self._settings, now, past_too=supposed)
        except InputError as error:
            problems.append(str(error))
        if problems:
            raise refusal(self._path, problems)
        return periods

    def _allocate(
        self, strata: dict[int, allocation.Stratum]
    ) -> tuple[list[allocation.ArmOrder], dict[int, allocation.ArmOrder]]:
        arms, seed = self._design.arms, self._design.seed
        if self._design.design == "crossover":
            orders = [row for square in allocation.williams_squares(len(arms)) for row in square]
            return orders, allocation.crossover(strata, len(arms), seed)
        shares = [arm.share or Decimal(1) for arm in arms]
        return [(arm,) for arm in range(len(arms))], allocation.parallel(strata, shares, seed)

    def _make_rows(
        self,
        catalogue: Catalogue,
        periods: Sequence[Period],
        strata: Sequence[str],
        orders: Sequence[allocation.ArmOrder],
    ) -> None:
        design = self._design
        washout = design.washout_stream or next(arm.stream for arm in design.arms if arm.control)
        self._row = design.model_dump(
            include={"name", "description", "design", "seed", "locked"}
        ) | {
            "change": 0,
            "periods": [[to_micros(period.start), to_micros(period.end)] for period in periods],
            "washout_stream": catalogue.find(washout).key if design.washout else None,
            "strata": strata,
            "sequences": orders,
            "source": self._source,
            "cancelled": None,
        }
        self._arms = [
            arm.model_dump()
            | {"stream": catalogue.find(arm.stream).key, "share": arm.share or Decimal(1)}
            for arm in design.arms
        ]


def _warnings(
    experiment: Experiment,
    balance: Sequence[checks.Balance],
    timelines: checks.Timelines,
    excluded_unknown: Sequence[int],
) -> Iterator[str]:
    arms, end = experiment.arms, to_micros(experiment.end)
    if homeless := [h for h, timeline in timelines.items() if stream_at(timeline, end) is None]:
        yield (
            f"Some households ({len(homeless):,}, such as {min(homeless)}) have no stream to "
            "return to, so they get no prices after the end. Assign them before you apply this."
        )
    in_small = sum(stratum.households for stratum in balance if stratum.households < len(arms))
    if in_small * 2 > experiment.households:
        yield (
            "Most households are in strata with fewer households than there are arms, where "
            "stratifying does little. Name fewer or coarser columns in `strata`."
        )
    for position, name in enumerate(experiment.strata):
        if blank := sum(each.households for each in balance if not each.stratum[position]):
            yield f"Households with no {name!r} ({blank:,}) form strata of their own."
    for arm in arms:
        if not arm.households and experiment.design == "parallel":
            yield f"The arm {arm.name!r} gets no household. Raise its share."
    for stream, count in Counter(arm.stream for arm in arms).items():
        if count > 1:
            yield f"{count} arms are on the stream {stream!r}, so they get the same prices."
    if excluded_unknown:
        yield f"`exclude` lists {', '.join(map(str, excluded_unknown))}, not among the households."
