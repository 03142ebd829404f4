"""What to look at before an experiment and during it: balance, clashes and departures."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection

from ecogrid.market.catalogue import Catalogue
from ecogrid.market.experiments.allocation import Stratum
from ecogrid.market.experiments.records import (
    Experiment,
    Participant,
    read_experiments,
    read_participants,
    steps,
)
from ecogrid.market.households.timelines import Plan, read_timelines, stream_at
from ecogrid.model.membership import Span, within
from ecogrid.model.times import from_micros, to_micros

Timelines = Mapping[int, Sequence[Span]]


@dataclass(frozen=True, slots=True)
class Balance:
    stratum: Stratum
    households: int
    arms: dict[str, tuple[int, ...]]
    """For each arm, its households in each period."""


@dataclass(frozen=True, slots=True)
class Clash:
    """From `at`, the household is in another experiment, or is planned to move to `stream`."""

    household: int
    at: datetime
    experiment: str | None
    stream: str | None


def balance(experiment: Experiment, participants: Sequence[Participant]) -> tuple[Balance, ...]:
    strata: defaultdict[Stratum, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for participant in participants:
        strata[participant.stratum][participant.arms] += 1
    found = []
    for stratum, sequences in sorted(strata.items()):
        sizes = {arm.name: [0] * len(experiment.periods) for arm in experiment.arms}
        for sequence, households in sequences.items():
            for period, arm in enumerate(sequence):
                sizes[arm][period] += households
        arms = {arm: tuple(counts) for arm, counts in sizes.items()}
        found.append(Balance(stratum, sequences.total(), arms))
    return tuple(found)


def clashes(
    db: Connection,
    catalogue: Catalogue,
    experiment: Experiment,
    others: Sequence[Experiment],
    timelines: Timelines,
) -> tuple[Clash, ...]:
    """The first clash of each household. `timelines` has every participant."""
    found: dict[int, Clash] = {}
    for other in others:
        since, until = max(other.start, experiment.start), min(other.end, experiment.end)
        for each in read_participants(db, other) if since < until else ():
            if each.household in timelines and each.left is None:
                found.setdefault(each.household, Clash(each.household, since, other.name, None))
    start, end = to_micros(experiment.start), to_micros(experiment.end)
    for household, timeline in timelines.items():
        # A move at the very start survives, unless it is a loan that is over by the end.
        hidden = [span.start for span in timeline if span.start == start and span.end <= end]
        hidden += [edge for span in timeline for edge in span[:2] if start < edge < end]
        if hidden and household not in found:
            stream = stream_at(timeline, hidden[0])
            name = None if stream is None else catalogue[stream].name
            found[household] = Clash(household, from_micros(hidden[0]), None, name)
    return tuple(found[household] for household in sorted(found))


def off_protocol(
    db: Connection,
    catalogue: Catalogue,
    experiment: Experiment,
    participants: Sequence[Participant],
) -> Iterator[int]:
    """The households that are, were or will be on another stream than the design asks."""
    timelines = read_timelines(db, [each.household for each in participants])
    designed = {
        sequence: [Span(step.start, step.end, step.stream) for step in found]
        for sequence, found in steps(experiment, catalogue).items()
    }
    for each in participants:
        window = to_micros(experiment.start), to_micros(each.left or experiment.end)
        actual = within(timelines.get(each.household, []), *window)
        if actual != within(designed[each.arms], *window):
            yield each.household


def interrupted(db: Connection, catalogue: Catalogue, plan: Plan, now: datetime) -> Iterator[str]:
    """The experiments during which a plan moves a participant."""
    for experiment in read_experiments(db, catalogue, now):
        window = to_micros(experiment.start), to_micros(experiment.end)
        if experiment.state in ("planned", "running") and any(
            within(plan.before.get(each.household, []), *window)
            != within(plan.after[each.household], *window)
            for each in read_participants(db, experiment)
            if each.household in plan.after and each.left is None
        ):
            yield experiment.name
