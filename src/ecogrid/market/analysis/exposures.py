"""What households were exposed to: the stream, the arm and the price as sent, at given instants."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sqlalchemy import Connection, Select, func, select

from ecogrid.market.analysis.table_files import Cells, Column
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.experiments.records import read_experiments, read_participants, steps
from ecogrid.market.record_faults.gaps import Cause, Gap, recorded_gaps
from ecogrid.market.record_faults.signer_lapses import refused_prices
from ecogrid.market.settings import Settings
from ecogrid.market.store import tables
from ecogrid.model.times import MICROSECOND, from_micros, to_micros

COLUMNS = (
    Column("stream", "text"),
    Column("experiment", "text"),
    Column("period", "integer"),
    Column("phase", "text"),
    Column("arm", "text"),
    Column("on_protocol", "flag"),
    Column("price", "number"),
    Column("currency", "text"),
    Column("unit", "text"),
    Column("layer", "text"),
    Column("status", "text"),
)
LONGEST_SLOT = timedelta(hours=1) // MICROSECOND

_Integers = NDArray[np.int64]
_WITHOUT_PRICE = ("never_sent", "no_stream", "unrecorded", "ambiguous")
_UNPRICED = [(None, None, None, None, status) for status in _WITHOUT_PRICE]
_NO_STREAM, _UNRECORDED, _AMBIGUOUS = range(1, 4)

STORED_FINALS = tables.as_stored(tables.final_prices)
FINALS = STORED_FINALS.c


def finals_during(streams: Iterable[int], start: int, end: int) -> Select[*tuple[Any, ...]]:
    """The final prices that overlap `[start, end)`."""
    return select(*FINALS).where(
        FINALS.stream.in_([*streams]),
        FINALS.start > start - LONGEST_SLOT,
        FINALS.start < end,
        FINALS.until > start,
    )


def delivery(start: int, end: int, delivered: int | None) -> str:
    """Whether the broker had a slot's final price when the slot began."""
    if delivered is None or delivered >= end:
        return "unconfirmed"
    return "sent" if delivered <= start else "late"


class Exposures:
    """It holds the memberships during `[start, end)`, and reads prices as they are asked for."""

    def __init__(
        self,
        db: Connection,
        settings: Settings,
        start: int,
        end: int,
        households: Collection[int] | None = None,
        gaps: Sequence[Gap] | None = None,
        allocated_in: str | None = None,
    ) -> None:
        """`gaps` are by default the recorded ones, and so lack one that is still open.

        `allocated_in` names the only experiment that `as_allocated` speaks of.
        """
        self._span, self._allocated_in = (start, end), allocated_in
        self._gaps = [
            gap
            for gap in (recorded_gaps(db) if gaps is None else gaps)
            if to_micros(gap.start) < end and to_micros(gap.until) >= start
        ]
        self._refused = refused_prices(db)
        self._moved_again: dict[Gap, _Intervals] = {}
        self._db, self._currency = db, settings.market.currency
        catalogue, spans = Catalogue(db, settings), tables.memberships.c
        self._keys = [stream.key for stream in catalogue]
        # Keys count from 1, so 0 is free to mean no stream.
        self._names = [(None,), *((stream.name,) for stream in catalogue)]
        during = select(*spans).where(spans.until > start, spans.start < end)
        rows = db.execute(during, execution_options={"yield_per": 10_000})
        self._streams = _Intervals(r for r in rows if households is None or r[0] in households)

        self._phases: list[tuple[Any, ...]] = [(None, None, None, None)]
        self._after_leaving: list[_Intervals] = []
        designed, controls, in_phases = [0], [0], []
        for experiment in read_experiments(db, catalogue, from_micros(start)):
            if to_micros(experiment.start) >= end or to_micros(experiment.end) <= start:
                continue
            by_sequence, first, after_leaving = steps(experiment, catalogue), {}, []
            control = next(catalogue.find(a.stream).key for a in experiment.arms if a.control)
            for sequence, own in by_sequence.items():
                first[sequence] = len(self._phases)
                for step in own:
                    phase = "washout" if step.arm is None else "treatment"
                    self._phases.append((experiment.name, step.period, phase, step.arm))
                    designed.append(step.stream)
                    controls.append(control)
            for each in read_participants(db, experiment):
                as_drawn = replace(each, left=experiment.cancelled) if each.left else None
                for number, step in enumerate(by_sequence[each.arms], first[each.arms]):
                    since, until = each.during(step.start, step.end)
                    if since < until:
                        in_phases.append((each.household, since, until, number))
                    if (
                        as_drawn
                        and (rest := as_drawn.during(max(since, until), step.end))[0] < rest[1]
                    ):
                        after_leaving.append((each.household, *rest, number))
            if allocated_in in (None, experiment.name):
                self._after_leaving.append(_Intervals(after_leaving))
        self._controls = np.array(controls)
        self._in_phases, self._designed = _Intervals(in_phases), np.array(designed)

    @property
    def households(self) -> _Integers:
        """Those that are on a stream at some time, in order."""
        return self._streams.owners

    @property
    def changes(self) -> _Integers:
        """The instants within the span at which a household's stream, phase or arm changes."""
        parts = self._streams, self._in_phases, *self._after_leaving
        edges = np.unique(np.concatenate([part.edges for part in parts]))
        return edges[(edges > self._span[0]) & (edges < self._span[1])]

    def at(self, households: ArrayLike, instants: ArrayLike) -> list[Cells]:
        """The cells of `COLUMNS` for each pair of a household and an instant in microseconds."""
        numbers, times = np.asarray(households, np.int64), np.asarray(instants, np.int64)
        if not len(times):
            return [Cells([])]
        stream, phase = self._streams.find(numbers, times), self._in_phases.find(numbers, times)
        as_designed = np.where(phase == 0, 0, 1 + (self._designed[phase] == stream))
        return [
            Cells(self._names, stream),
            Cells(self._phases, phase),
            Cells([(None,), (False,), (True,)], as_designed),
            self._prices(stream, times, numbers),
        ]

    def as_allocated(self, households: _Integers, times: _Integers) -> list[Cells]:
        """The allocated arm, and the control arm's price. Both outlast a withdrawal."""
        wanted = np.array([self._allocated_in in (None, row[0]) for row in self._phases])
        phase = self._in_phases.find(households, times)
        phase = np.where(wanted[phase], phase, 0)
        for left in reversed(self._after_leaving):
            phase = np.where(phase == 0, left.find(households, times), phase)
        arms = [row[-1:] for row in self._phases]
        return [Cells(arms, phase), self._prices(self._controls[phase], times, None)]

    def _prices(self, stream: _Integers, times: _Integers, households: _Integers | None) -> Cells:
        query = finals_during(self._keys, int(times.min()), int(times.max()) + 1)
        finals = self._db.execute(query).all()
        priced = _Intervals((*row[:3], n) for n, row in enumerate(finals, len(_UNPRICED)))
        price = np.where(stream == 0, _NO_STREAM, priced.find(stream, times))
        for gap in self._gaps:
            if gap.cause is Cause.RESTORE:
                price[(times > to_micros(gap.start)) & (times < to_micros(gap.until))] = _UNRECORDED
            elif gap.cause is Cause.CLOCK and households is not None:
                price[self._told_twice(gap, finals, households, times)] = _AMBIGUOUS
        return Cells([*_UNPRICED, *map(self._price, finals)], price)

    def _told_twice(
        self, gap: Gap, finals: Sequence[Any], households: _Integers, times: _Integers
    ) -> NDArray[np.bool_]:
        """Where a slot had passed before the clock went back, and a later move covers it."""
        passed = np.zeros(len(times), np.bool_)
        for start, end in {(f.start, f.until) for f in finals if f.sequence <= gap.sequence}:
            if end > to_micros(gap.start):
                passed |= (times >= start) & (times < end)
        if not passed.any():
            return passed
        if gap not in self._moved_again:
            moves, until = tables.moves.c, to_micros(gap.until) + 1
            query = select(moves.household, func.min(moves.start)).group_by(moves.household)
            rows = self._db.execute(query.where(moves.change > gap.change, moves.start < until))
            self._moved_again[gap] = _Intervals((number, since, until, 1) for number, since in rows)
        return passed & (self._moved_again[gap].find(households, times) > 0)

    def _price(self, final: Any) -> tuple[Any, ...]:
        refused = final.sequence in self._refused
        status = "refused" if refused else delivery(final.start, final.until, final.delivered)
        if status in ("refused", "unconfirmed"):
            return None, None, None, None, status
        return final.value, self._currency, "MWh", final.layer, status


class _Intervals:
    """Rows of an owner, a start, an end and a value above 0. One owner's rows do not overlap."""

    def __init__(self, rows: Iterable[Sequence[int]]) -> None:
        table = np.fromiter(chain.from_iterable(rows), np.int64).reshape(-1, 4)
        self._owner, start, self._end, self._value = table[np.lexsort(table.T[1::-1])].T.copy()
        self.owners: _Integers = np.unique(self._owner)
        self._starts = np.unique(start)
        self._keys = self._key(self._owner, start)

    @property
    def edges(self) -> _Integers:
        return np.union1d(self._starts, self._end)

    def find(self, owners: _Integers, instants: _Integers) -> _Integers:
        """The value for each pair of an owner and an instant, or 0."""
        if not len(self._keys):
            return np.zeros(len(owners), np.int64)
        row = np.searchsorted(self._keys, self._key(owners, instants), "right") - 1
        found = (row >= 0) & (self._owner[row] == owners) & (instants < self._end[row])
        return np.where(found, self._value[row], 0)

    def _key(self, owners: _Integers, instants: _Integers) -> _Integers:
        """An owner and a time do not fit in one integer, but an owner and the time's rank do."""
        return owners << 32 | np.searchsorted(self._starts, instants, "right")
