"""Adding late households to an experiment, without touching any earlier allocation."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

from sqlalchemy import Connection

from ecogrid.errors import InputError
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.experiments import allocation, checks, population, records
from ecogrid.market.experiments.records import Experiment, Participant
from ecogrid.market.households.timelines import read_timelines, stream_at
from ecogrid.market.settings import MarketSettings
from ecogrid.model.times import ceil_time, format_utc, to_micros


@dataclass(frozen=True, slots=True)
class Enrolment:
    """What enrolling did, or in a dry run would do."""

    change: int | None
    """Its number in the log, unless it was a dry run or nobody was new."""
    start: datetime
    participants: tuple[Participant, ...]
    """The new ones. A dry run does not tell their arms, so that nobody is chosen for an arm."""
    known: int
    """The roster's households that had been allocated already, withdrawn ones too."""
    clashes: tuple[checks.Clash, ...]
    warnings: tuple[str, ...]


def plan_enrolment(
    db: Connection,
    catalogue: Catalogue,
    settings: MarketSettings,
    experiment: Experiment,
    roster: population.Roster,
    excluded: set[int],
    now: datetime,
) -> Enrolment:
    start = max(experiment.start, ceil_time(now, settings.slot))
    if start >= experiment.end:
        raise InputError(f"The experiment {experiment.name!r} is in its last slot.")
    earlier = {each.household: each for each in records.read_participants(db, experiment)}
    strata = population.spelled_as(roster.households, {p.stratum for p in earlier.values()})
    late = {h: stratum for h, stratum in strata.items() if h not in earlier and h not in excluded}
    numbers = {sequence: number for number, sequence in enumerate(experiment.sequences)}
    counts = Counter((each.stratum, numbers[each.arms]) for each in earlier.values())
    if experiment.design == "crossover":
        drawn = allocation.extend_crossover(late, counts, experiment.sequences, experiment.seed)
    else:
        shares = [arm.share for arm in experiment.arms]
        drawn = allocation.extend_parallel(late, counts, shares, experiment.seed)
    assigned = read_timelines(db, sorted(late))
    timelines = {household: assigned.get(household, []) for household in late}
    others = [
        other
        for other in records.read_experiments(db, catalogue, now)
        if other.change != experiment.change
    ]
    return Enrolment(
        change=None,
        start=start,
        participants=tuple(
            Participant(household, late[household], experiment.sequences[number], enrolled=start)
            for household, number in sorted(drawn.items())
        ),
        known=len(strata.keys() & earlier.keys()),
        clashes=checks.clashes(db, catalogue, replace(experiment, start=start), others, timelines),
        warnings=(*roster.warnings, *_warnings(experiment, earlier, strata, timelines, excluded)),
    )


def _warnings(
    experiment: Experiment,
    earlier: dict[int, Participant],
    strata: dict[int, allocation.Stratum],
    late: checks.Timelines,
    excluded: set[int],
) -> Iterator[str]:
    end = to_micros(experiment.end)
    if homeless := [h for h, timeline in late.items() if stream_at(timeline, end) is None]:
        yield (
            f"Some households ({len(homeless):,}, such as {min(homeless)}) have no stream to "
            "return to, so they get no prices after the end. Give them one with `ecogrid assign "
            f"NUMBER... --to STREAM --from {format_utc(experiment.end)}`."
        )
    known = {each.stratum for each in earlier.values()}
    if new := sorted({strata[household] for household in late} - known):
        yield (
            f"Some strata are new to the experiment ({len(new):,}, such as "
            f"{' / '.join(value or '(blank)' for value in new[0])!r}). Check their spelling."
        )
    if moved := [h for h, each in earlier.items() if strata.get(h, each.stratum) != each.stratum]:
        yield (
            f"Some participants ({len(moved):,}, such as {moved[0]}) are in another stratum in "
            "this roster. They keep the one that they were allocated in."
        )
    if left_out := sorted(excluded & strata.keys()):
        yield f"The design excludes some households ({len(left_out):,}, such as {left_out[0]})."
