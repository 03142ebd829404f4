"""Replays the log of moves, and compares it with the signed announcements and with the store.

An edited timeline differs from the log. A log edited to match it differs from what was signed.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, func, select

from ecogrid.market import log
from ecogrid.market.analysis.findings import AuditReport, when
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.experiments.records import designed_moves, read_experiments, read_participants
from ecogrid.market.households.timelines import moved, stream_at
from ecogrid.market.issuing.intervals import KEPT_AFTER_END
from ecogrid.market.store import tables
from ecogrid.market.store.database import batches
from ecogrid.model.members import Members
from ecogrid.model.membership import Span, first_difference, within
from ecogrid.model.times import EPOCH, MICROSECOND

_moves = tables.moves.c
_MOVES = select(_moves.household, _moves.start, _moves.until, _moves.stream)

Rows = NDArray[np.int64]
"""Household, start, end and the stream's key, in order of household and start."""


class MembershipAudit:
    """Announcements must be given in order of the last change that each reflects."""

    def __init__(self, db: Connection, catalogue: Catalogue, report: AuditReport) -> None:
        self._db, self._catalogue, self._report = db, catalogue, report
        self._keys = {stream.announced.id: stream.key for stream in catalogue}
        self._names = {None: "no stream"} | {stream.key: repr(stream.name) for stream in catalogue}
        self._logged: dict[int, list[Span]] = {}
        self._change = 0
        self._rows: Rows | None = None
        self._reported: set[int] = set()
        self._told = 0
        self.backdated: set[int] = set()
        """The changes that move households in a time before an announcement that lacks them."""

    def compare_full(self, row: Any, members: Members) -> None:
        self._replay(row.change or 0)
        if self._rows is None:
            self._rows = _ordered([(h, *s) for h, spans in self._logged.items() for s in spans])
        self._compare_whole(row, members, self._rows)

    def compare_portfolio(self, row: Any, members: Members, households: Iterable[int]) -> None:
        """A `full` of only these households."""
        self._replay(row.change)
        logged = [(h, *span) for h in households for span in self._logged.get(h, ())]
        self._compare_whole(row, members, _ordered(logged))

    def _compare_whole(self, row: Any, members: Members, rows: Rows) -> None:
        since = row.issued - KEPT_AFTER_END // MICROSECOND
        announced, logged = _from(self._announced(members), since), _from(rows, since)
        if not np.array_equal(announced, logged):
            source = f"the signed announcement {row.sequence}"
            self._compare(_timelines(announced.tolist()), _timelines(logged.tolist()), source)
        self._report.announcements += 1

    def compare_changes(
        self,
        row: Any,
        members: Members,
        base_change: int | None,
        portfolio: Collection[int] | None = None,
    ) -> None:
        """What it lists is as logged, and it lists every household that moved since its `full`."""
        self._replay(row.change or 0)
        self._told = row.issued
        source = f"the signed announcement {row.sequence}"
        listed = _timelines(self._announced(members).tolist())
        since = {household: spans[0].start for household, spans in listed.items()}
        self._compare(
            {household: within(listed[household], start) for household, start in since.items()},
            {h: within(self._logged.get(h, []), start) for h, start in since.items()},
            source,
        )
        if base_change is not None:
            for household, start, *_ in self._moves_after(base_change, portfolio):
                if household not in since or start < since[household]:
                    self._problem(household, f"moves at {when(start)} in the log, not in {source}.")
        self._report.announcements += 1

    def compare_store(self) -> None:
        last = log.last_change(self._db)
        if (kept := self._db.scalar(select(func.count()).select_from(tables.changes))) != last:
            self._report.add_problem(f"There have been {last:,} changes, and the log has {kept:,}.")
        self._replay(max(last, self._db.scalar(select(func.max(_moves.change))) or 0))
        spans = tables.memberships.c
        query = select(*spans).order_by(spans.household, spans.start)
        stored = _timelines(self._db.execute(query, execution_options={"yield_per": 10_000}))
        self._reported.clear()
        self._compare(stored, self._logged, "the table of memberships")
        self._report.households = len(stored.keys() | self._logged.keys())

    def compare_experiments(self) -> None:
        """An allocation must be the one whose moves were logged, and so announced."""
        try:
            for experiment in read_experiments(self._db, self._catalogue, EPOCH):
                participants = read_participants(self._db, experiment)
                allocated = set(designed_moves(experiment, self._catalogue, participants))
                changes = {experiment.change, *(p.enrolment for p in participants if p.enrolment)}
                logged = self._db.execute(_MOVES.where(_moves.change.in_(changes)))
                for household in sorted({m[0] for m in allocated ^ set(map(tuple, logged))}):
                    self._report.add_problem(
                        f"Household {household} has other arms or periods in the experiment "
                        f"{experiment.name!r} than the moves that change {experiment.change} made."
                    )
        except (ArithmeticError, LookupError, TypeError, ValueError):
            self._report.add_problem("The rows of an experiment have been edited: they do not fit.")

    def _moves_after(self, change: int, portfolio: Collection[int] | None) -> Iterator[Any]:
        between = _MOVES.where(_moves.change > change, _moves.change <= self._change)
        if portfolio is None:
            yield from self._db.execute(between)
        elif change < self._change:
            for batch in batches(portfolio, 5000):
                yield from self._db.execute(between.where(_moves.household.in_(batch)))

    def _replay(self, upto: int) -> None:
        if upto <= self._change:
            return
        query = _MOVES.add_columns(_moves.change).order_by(_moves.change, _moves.position)
        for household, start, end, stream, change in self._db.execute(
            query.where(_moves.change > self._change, _moves.change <= upto),
            execution_options={"yield_per": 10_000},
        ):
            self._logged[household] = moved(self._logged.get(household, []), start, end, stream)
            self._rows = None
            if start < self._told:
                self.backdated.add(change)
        self._change = upto

    def _announced(self, members: Members) -> Rows:
        keys = np.array([self._keys.get(stream.id, 0) for stream in members.streams])
        columns = members.household, members.start, members.end, keys[members.stream]
        return _ordered(np.column_stack(columns))

    def _compare(
        self, found: Mapping[int, list[Span]], logged: Mapping[int, list[Span]], source: str
    ) -> None:
        for household in sorted(found.keys() | logged.keys()):
            both = found.get(household, []), logged.get(household, [])
            if (at := first_difference(*both)) is None:
                continue
            one, other = (self._names.get(stream_at(t, at), "an unknown stream") for t in both)
            self._problem(
                household,
                f"is on {one} at {when(at)} in {source}, and on {other} in the log."
                if one != other
                else f"has other intervals from {when(at)} in {source} than in the log.",
            )

    def _problem(self, household: int, problem: str) -> None:
        """Once, since every later announcement would differ in the same way."""
        if household not in self._reported:
            self._reported.add(household)
            self._report.add_problem(f"Household {household} {problem}")


def _ordered(rows: Rows | Sequence[Sequence[int]]) -> Rows:
    table = np.array(rows, np.int64).reshape(-1, 4)
    return table[np.lexsort((table[:, 2], table[:, 1], table[:, 0]))]


def _from(rows: Rows, since: int) -> Rows:
    clipped = rows.copy()
    clipped[:, 1] = np.maximum(clipped[:, 1], since)
    kept: Rows = clipped[clipped[:, 1] < clipped[:, 2]]
    return kept


def _timelines(ordered: Iterable[Sequence[int]]) -> dict[int, list[Span]]:
    timelines: defaultdict[int, list[Span]] = defaultdict(list)
    for household, start, end, stream in ordered:
        timelines[household].append(Span(start, end, stream))
    return dict(timelines)
