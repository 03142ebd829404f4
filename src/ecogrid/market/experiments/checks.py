"""What to look at before an experiment and during it: balance, clashes and departures."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

from sqlalchemy import Connection, select

from ecogrid.market import log
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.experiments.allocation import Stratum
from ecogrid.market.experiments.records import (
    Experiment,
    Participant,
    read_experiments,
    read_participants,
    steps,
)
from ecogrid.market.households.assigning import Interruption
from ecogrid.market.households.timelines import Plan, read_timelines, stream_at
from ecogrid.market.store import tables
from ecogrid.model.membership import Span, within
from ecogrid.model.times import find_zone, from_micros, to_micros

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
    since: datetime | None = None,
) -> Iterator[int]:
    """The households that are on another stream than the design asks, ever or from `since` on."""
    timelines = read_timelines(db, [each.household for each in participants])
    return _departures(catalogue, experiment, participants, timelines, since)


def departed(
    db: Connection, catalogue: Catalogue, experiment: Experiment, now: datetime
) -> tuple[list[int], list[int]]:
    """Those that are or will be off protocol, and the standing assignments that moved them.

    It reads little while nothing has been assigned since, so it may be asked often.
    """
    moves, changes = tables.moves.c, tables.changes.c
    standing = select(changes.id).where(
        changes.id > experiment.change, changes.action.in_(["assign", "unassign", log.UNDO])
    )
    later = select(moves.household, moves.change).where(
        moves.change.in_(standing),
        moves.until > to_micros(max(now, experiment.start)),
        moves.start < to_micros(experiment.end),
    )
    if experiment.state not in ("planned", "running") or not (rows := db.execute(later).all()):
        return [], []
    moved = {household for household, _ in rows}
    suspects = [each for each in read_participants(db, experiment) if each.household in moved]
    found = set(off_protocol(db, catalogue, experiment, suspects, now))
    causes = {change for household, change in rows if household in found}
    reversals = tables.reversals.c
    undone = select(reversals.reversed, reversals.change).where(
        reversals.change > experiment.change
    )
    causes -= {change for pair in db.execute(undone.distinct()) for change in pair}
    return sorted(found), sorted(causes)


def interrupted(
    db: Connection, catalogue: Catalogue, plan: Plan, now: datetime
) -> Iterator[Interruption]:
    """The experiments in which a plan moves a participant, other than back onto the protocol."""
    for experiment in read_experiments(db, catalogue, now):
        if experiment.state == "cancelled" and experiment.start >= (experiment.cancelled or now):
            continue
        window = to_micros(experiment.start), to_micros(experiment.end)
        # Only a backdated move can reach into an experiment that is over.
        if window[1] <= to_micros(now) and all(move.start >= window[1] for move, _ in plan.moves):
            continue
        moved = [
            each
            for each in read_participants(db, experiment)
            if each.household in plan.after
            and within(plan.before.get(each.household, []), *each.during(*window))
            != within(plan.after[each.household], *each.during(*window))
        ]
        since = min(now, from_micros(min(m.start for m, _ in plan.moves))) if moved else now
        if off := [*_departures(catalogue, experiment, moved, plan.after, since)]:
            yield Interruption(experiment.name, len(off), experiment.locked)


def stream_edits(db: Connection, experiment: Experiment) -> Iterator[log.Change]:
    """The changes to its streams and their bases since it was applied, until it was over."""
    changes = tables.changes.c
    query = select(tables.changes).where(
        changes.id > experiment.change, changes.details.is_not(None)
    )
    for change in (log.Change(*row) for row in db.execute(query.order_by(changes.id))):
        named = experiment.name in (change.details or {}).get("experiments", ())
        if named and change.at <= (experiment.cancelled or experiment.end):
            yield change


def shifted_hours(db: Connection, zone: tzinfo, now: datetime) -> Iterator[tuple[str, str]]:
    """Each experiment whose remaining hours `zone` shifts, with the zone that it was applied in."""
    stored, changes = tables.experiments.c, tables.changes.c
    query = select(stored.name, stored.periods, changes.details).where(
        changes.id == stored.change, stored.cancelled.is_(None), changes.details.is_not(None)
    )
    for name, periods, details in db.execute(query).all():
        start, end = max(now, from_micros(periods[0][0])), from_micros(periods[-1][1])
        if start >= end or (applied := find_zone(details["timezone"])) == zone:
            continue
        days = [*(start + timedelta(days=n) for n in range((end - start).days + 1)), end]
        if any(
            at.astimezone(zone).utcoffset() != at.astimezone(applied).utcoffset() for at in days
        ):
            yield name, details["timezone"]


def _departures(
    catalogue: Catalogue,
    experiment: Experiment,
    participants: Sequence[Participant],
    timelines: Timelines,
    since: datetime | None,
) -> Iterator[int]:
    designed = {
        sequence: [Span(step.start, step.end, step.stream) for step in found]
        for sequence, found in steps(experiment, catalogue).items()
    }
    start = to_micros(max(experiment.start, since or experiment.start))
    for each in participants:
        window = each.during(start, to_micros(experiment.end))
        actual = within(timelines.get(each.household, []), *window)
        if actual != within(designed[each.arms], *window):
            yield each.household
