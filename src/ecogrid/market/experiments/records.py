"""Experiments and their participants, as values and as rows of the store."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from sqlalchemy import Connection, Select, func, insert, select

from ecogrid.market.catalogue import Catalogue
from ecogrid.market.experiments.allocation import Stratum
from ecogrid.market.experiments.periods import Period
from ecogrid.market.households.timelines import Move
from ecogrid.market.log import UNDO, storable
from ecogrid.market.store import tables
from ecogrid.market.store.database import insert_rows
from ecogrid.model.times import FOREVER, from_micros, to_micros

APPLY, ENROL = "experiment apply", "experiment enrol"
WITHDRAW = "experiment withdraw"
"""The action in the log that tells a withdrawal from a cancellation."""

_participants, _reversals = tables.participants.c, tables.reversals.c
_enrolments = tables.enrolments.c

State = Literal["planned", "running", "ended", "cancelled"]


@dataclass(frozen=True, slots=True)
class Arm:
    name: str
    stream: str
    share: Decimal
    control: bool
    households: int
    """Without those withdrawn. In a crossover, in the current period, or else the nearest."""


@dataclass(frozen=True, slots=True)
class Experiment:
    name: str
    description: str
    design: str
    seed: int
    state: State
    start: datetime
    end: datetime
    cancelled: datetime | None
    periods: tuple[Period, ...]
    period: int | None
    """The one that is running, counted from 1."""
    washout_stream: str | None
    strata: tuple[str, ...]
    arms: tuple[Arm, ...]
    sequences: tuple[tuple[str, ...], ...]
    """The orders in which households go through the arms."""
    households: int
    """As allocated, so with those that have been withdrawn."""
    withdrawn: int
    change: int
    """The number in the log of the change that applied it. In a plan it is 0."""
    locked: bool = False


@dataclass(frozen=True, slots=True)
class Participant:
    household: int
    stratum: Stratum
    arms: tuple[str, ...]
    """Its arm in each period."""
    left: datetime | None = None
    """When it was withdrawn, or the experiment cancelled."""
    withdrawn: bool = False
    enrolled: datetime | None = None
    """If it was enrolled late, when it began to take part."""
    enrolment: int | None = None
    """The number in the log of that change."""

    def during(self, start: int, end: int) -> tuple[int, int]:
        """The part of `[start, end)` in which it takes part, which may be empty."""
        since = start if self.enrolled is None else max(start, to_micros(self.enrolled))
        return since, min(end, FOREVER if self.left is None else to_micros(self.left))


class Step(NamedTuple):
    """A period in one arm or, with no arm, the washout after that period."""

    start: int
    end: int
    stream: int
    period: int
    arm: str | None


def steps(experiment: Experiment, catalogue: Catalogue) -> dict[tuple[str, ...], list[Step]]:
    """What the design asks of a household, for each sequence."""
    streams = {arm.name: catalogue.find(arm.stream).key for arm in experiment.arms}
    edges = [(to_micros(p.start), to_micros(p.end)) for p in experiment.periods]
    found: dict[tuple[str, ...], list[Step]] = {}
    for sequence in experiment.sequences:
        done = found[sequence] = []
        for number, (arm, (start, end)) in enumerate(zip(sequence, edges, strict=True), 1):
            if done and experiment.washout_stream is not None:
                washout = catalogue.find(experiment.washout_stream).key
                done.append(Step(done[-1].end, start, washout, number - 1, None))
            done.append(Step(start, end, streams[arm], number, arm))
    return found


def designed_moves(
    experiment: Experiment, catalogue: Catalogue, participants: Iterable[Participant]
) -> Iterator[Move]:
    """The moves that allocating these participants makes."""
    designed = steps(experiment, catalogue)
    for each in participants:
        since = to_micros(each.enrolled or experiment.start)
        for step in designed[each.arms]:
            if step.end > since:
                yield Move(each.household, max(step.start, since), step.end, step.stream)


def fingerprint(participants: Iterable[Participant]) -> str:
    """The same for the same allocation, so that it can be registered ahead of the experiment.

    Late households are left out, so that it stays the one that was registered.
    """
    pairs = sorted((each.household, each.arms) for each in participants if each.enrolled is None)
    return hashlib.sha256(json.dumps(pairs).encode()).hexdigest()[:16]


def build(
    row: Mapping[Any, Any],
    arms: Sequence[Mapping[Any, Any]],
    staying: Mapping[int, int],
    withdrawn: int,
    catalogue: Catalogue,
    now: datetime,
) -> Experiment:
    """From the rows of `experiments` and `arms`, and the households left in each sequence."""
    periods = tuple(Period(from_micros(start), from_micros(end)) for start, end in row["periods"])
    start, end = periods[0].start, periods[-1].end
    state: State = "planned" if now < start else "running" if now < end else "ended"
    state = "cancelled" if row["cancelled"] else state
    nearest = next((n for n, period in enumerate(periods) if now < period.end), len(periods) - 1)
    sizes: Counter[int] = Counter()
    for sequence, households in staying.items():
        sizes[row["sequences"][sequence][nearest]] += households
    washout = row["washout_stream"]
    return Experiment(
        name=row["name"],
        description=row["description"],
        design=row["design"],
        seed=row["seed"],
        state=state,
        start=start,
        end=end,
        cancelled=row["cancelled"],
        periods=periods,
        period=nearest + 1 if state == "running" and periods[nearest].start <= now else None,
        washout_stream=None if washout is None else catalogue[washout].name,
        strata=tuple(row["strata"]),
        arms=tuple(
            Arm(arm["name"], catalogue[arm["stream"]].name, arm["share"], arm["control"], sizes[n])
            for n, arm in enumerate(arms)
        ),
        sequences=tuple(tuple(arms[n]["name"] for n in order) for order in row["sequences"]),
        households=sum(staying.values()) + withdrawn,
        withdrawn=withdrawn,
        change=row["change"],
        locked=bool(row["locked"]),
    )


def read_experiments(db: Connection, catalogue: Catalogue, now: datetime) -> list[Experiment]:
    """The oldest first."""
    found = []
    rows = db.execute(select(tables.experiments).order_by(tables.experiments.c.change))
    for row in rows.mappings().all():
        own_arms = select(tables.arms).where(tables.arms.c.experiment == row["change"])
        arms = db.execute(own_arms.order_by(tables.arms.c.position)).mappings().all()
        kinds = _participants.sequence, tables.changes.c.action
        staying: Counter[int] = Counter()
        withdrawn = 0
        for sequence, action, households in db.execute(
            _with_reversals(row["change"], *kinds, func.count()).group_by(*kinds)
        ):
            if action == WITHDRAW:
                withdrawn += households
            else:
                staying[sequence] += households
        for late, left in _late_rows(db, row["change"], row["cancelled"]):
            if left:
                withdrawn += 1
            else:
                staying[late.sequence] += 1
        found.append(build(row, arms, staying, withdrawn, catalogue, now))
    return found


def read_participants(db: Connection, experiment: Experiment) -> list[Participant]:
    """In order of install number."""
    columns = _participants.household, _participants.stratum, _participants.sequence
    query = _with_reversals(experiment.change, *columns, _reversals.at, tables.changes.c.action)
    rows = db.execute(query.order_by(_participants.household)).all()
    strata = {text: tuple(json.loads(text)) for text in {row.stratum for row in rows}}
    found = [
        Participant(
            household,
            strata[stratum],
            experiment.sequences[sequence],
            None if left is None else from_micros(left),
            action == WITHDRAW,
        )
        for household, stratum, sequence, left, action in rows
    ]
    found += [
        Participant(
            late.household,
            tuple(json.loads(late.stratum)),
            experiment.sequences[late.sequence],
            None if late.at is None else from_micros(late.at),
            withdrawn,
            from_micros(late.start),
            late.change,
        )
        for late, withdrawn in _late_rows(db, experiment.change, experiment.cancelled)
    ]
    return sorted(found, key=lambda each: each.household)


def experiment_of(
    db: Connection, catalogue: Catalogue, change: int, now: datetime
) -> Experiment | None:
    """The one that a change applied, or enrolled households in."""
    enrolled_in = select(_enrolments.experiment).where(_enrolments.change == change).limit(1)
    applied = db.scalar(enrolled_in) or change
    return next((e for e in read_experiments(db, catalogue, now) if e.change == applied), None)


def enrolments(db: Connection, experiment: int) -> list[int]:
    changes = select(_enrolments.change).where(_enrolments.experiment == experiment)
    return [*db.scalars(changes.distinct())]


def enrolment_start(db: Connection, change: int) -> int:
    starts = select(_enrolments.start).where(_enrolments.change == change)
    return int(db.execute(starts.limit(1)).scalar_one())


def store(
    db: Connection,
    row: Mapping[str, Any],
    arms: Sequence[Mapping[str, Any]],
    sequences: Sequence[tuple[str, ...]],
    participants: Iterable[Participant],
) -> None:
    change, texts = row["change"], {key: storable(row[key]) for key in ("description", "source")}
    db.execute(insert(tables.experiments).values({**row, **texts}))
    db.execute(
        insert(tables.arms),
        [{**arm, "experiment": change, "position": n} for n, arm in enumerate(arms)],
    )
    numbers = {sequence: number for number, sequence in enumerate(sequences)}
    rows = ((change, p.household, json.dumps(p.stratum), numbers[p.arms]) for p in participants)
    insert_rows(db, tables.participants, rows)


def store_enrolment(
    db: Connection, experiment: Experiment, late: Iterable[Participant], change: int, start: int
) -> None:
    numbers = {sequence: number for number, sequence in enumerate(experiment.sequences)}
    rows = (
        (change, p.household, experiment.change, json.dumps(p.stratum), numbers[p.arms], start)
        for p in late
    )
    insert_rows(db, tables.enrolments, rows)


def _late_rows(
    db: Connection, experiment: int, cancelled: datetime | None
) -> Iterator[tuple[Any, bool]]:
    """Each late household's row, and whether it has been withdrawn.

    An enrolment that was undone before it began never happened. Undone later, it is a withdrawal.
    """
    own = (_reversals.reversed == _enrolments.change) & (
        _reversals.household == _enrolments.household
    )
    joined = tables.enrolments.outerjoin(tables.reversals, own).outerjoin(
        tables.changes, tables.changes.c.id == _reversals.change
    )
    query = select(tables.enrolments, _reversals.at, tables.changes.c.action).select_from(joined)
    for row in db.execute(query.where(_enrolments.experiment == experiment)).all():
        undone = row.action == UNDO and from_micros(row.at) != cancelled
        if not (undone and row.at <= row.start):
            yield row, undone or row.action == WITHDRAW


def _with_reversals(change: int, *columns: Any) -> Select[*tuple[Any, ...]]:
    own = (_reversals.reversed == change) & (_reversals.household == _participants.household)
    joined = tables.participants.outerjoin(tables.reversals, own).outerjoin(
        tables.changes, tables.changes.c.id == _reversals.change
    )
    return select(*columns).select_from(joined).where(_participants.experiment == change)
