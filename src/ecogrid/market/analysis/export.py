"""The tables that researchers analyse. Each is read from one snapshot of the store."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from sqlalchemy import Connection, Select, func, select

from ecogrid.errors import InputError
from ecogrid.market.analysis import exposures, origins, steps
from ecogrid.market.analysis.exposures import FINALS, Exposures, delivery, finals_during
from ecogrid.market.analysis.pseudonyms import Key, Pseudonyms, read_key
from ecogrid.market.analysis.slot_grid import slots_during
from ecogrid.market.analysis.table_files import Batch, Cells, Column, write_table
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.experiments.records import Experiment, read_experiments, read_participants
from ecogrid.market.experiments.registry import find_experiment
from ecogrid.market.households.assigning import Numbers, listed
from ecogrid.market.record_faults.gaps import read_gaps
from ecogrid.market.record_faults.signer_lapses import refused_prices
from ecogrid.market.store import tables
from ecogrid.market.store.database import batches
from ecogrid.model.membership import install_number
from ecogrid.model.times import FOREVER, MICROSECOND, format_utc, to_micros, to_utc
from ecogrid.sources.progress import Progress

_STREAM = Column("stream", "text")
_SPAN = Column("start_utc", "time"), Column("end_utc", "time")
_PRICES = (
    _STREAM,
    *_SPAN,
    Column("price", "number"),
    *(Column(name, "text") for name in ("currency", "unit", "layer", "status")),
    Column("issued_utc", "time"),
    Column("sent_utc", "time"),
    Column("sequence", "integer"),
)
_ALLOCATION = (
    Column("sequence", "integer"),
    Column("period", "integer"),
    *_SPAN,
    Column("arm", "text"),
    Column("control", "flag"),
    _STREAM,
    Column("withdrawn_utc", "time"),
)
_ROWS_AT_ONCE = 20_000
_SLOT_ROWS_AT_ONCE = 200_000
_SLOTS_AT_ONCE = 2_000
_HOUSEHOLDS_AT_ONCE = 500

File = str | os.PathLike[str] | None


@dataclass(frozen=True, slots=True)
class _Scope:
    catalogue: Catalogue
    start: int | None
    end: int
    experiment: Experiment | None
    households: set[int] | None


class Export:
    """Each method writes CSV or Parquet to `out`, or CSV to stdout, and returns its rows.

    An `experiment` selects its households and streams, and its times unless others are given.
    `pseudonymize` names a file with a key, and replaces install numbers by hashes under it.
    """

    def __init__(self, context: Context) -> None:
        self._context = context

    def memberships(
        self,
        out: File,
        *,
        start: datetime | None = None,
        end: datetime | None = None,
        experiment: str | None = None,
        households: Numbers | None = None,
        format: str | None = None,
        pseudonymize: Key = None,
    ) -> int:
        """Every membership that overlaps the time, whole, and planned ones too."""
        naming = read_key(pseudonymize)
        with self._context.store.read() as db:
            scope, spans = self._scope(db, start, end, experiment, households), tables.memberships.c
            query = select(*spans).where(spans.start < scope.end, spans.until > (scope.start or 0))
            query = query.order_by(spans.household, spans.start)
            found = _by_pseudonym(db, query, naming) if naming.is_keyed else _streamed(db, query)
            names = {stream.key: stream.name for stream in scope.catalogue}
            rows = (
                (naming.of(household), names[stream], since, None if until == FOREVER else until)
                for household, since, until, stream in found
                if scope.households is None or household in scope.households
            )
            return write_table(out, (naming.column, _STREAM, *_SPAN), _in_batches(rows), format)

    def prices(
        self,
        out: File,
        *,
        start: datetime | None = None,
        end: datetime | None = None,
        experiment: str | None = None,
        streams: str | Iterable[str] | None = None,
        format: str | None = None,
        pseudonymize: Key = None,
    ) -> int:
        """Every final price, with its layer and when it was issued and reached the broker."""
        read_key(pseudonymize)  # The table names no household.
        with self._context.store.read() as db:
            scope = self._scope(db, start, end, experiment, None)
            names = _stream_names(scope, streams)
            query = finals_during(names, scope.start or 0, scope.end)
            refused = refused_prices(db)
            found = _streamed(db, query.order_by(FINALS.stream, FINALS.start))
            money = self._context.settings.market.currency, "MWh"
            rows = (
                (
                    *(names[stream], since, until, value, *money, layer),
                    "refused" if sequence in refused else delivery(since, until, delivered),
                    *(issued, delivered, sequence),
                )
                for stream, since, until, value, layer, sequence, issued, delivered in found
            )
            return write_table(out, _PRICES, _in_batches(rows), format)

    def imbalances(
        self,
        out: File,
        *,
        start: datetime | None = None,
        end: datetime | None = None,
        experiment: str | None = None,
        streams: str | Iterable[str] | None = None,
        format: str | None = None,
        pseudonymize: Key = None,
    ) -> int:
        """Every final price that follows the imbalance, with the row that it came from."""
        read_key(pseudonymize)  # The table names no household.
        with self._context.store.read() as db:
            scope = self._scope(db, start, end, experiment, None)
            names, currency = _stream_names(scope, streams), self._context.settings.market.currency
            rows = origins.rows(db, scope.catalogue, names, currency, scope.start or 0, scope.end)
            return write_table(out, origins.COLUMNS, _in_batches(rows), format)

    def slots(
        self,
        out: File,
        *,
        start: datetime | None = None,
        end: datetime | None = None,
        experiment: str | None = None,
        households: Numbers | None = None,
        format: str | None = None,
        progress: Progress | None = None,
        step: str | timedelta | None = None,
        pseudonymize: Key = None,
    ) -> int:
        """A row for each household in each slot that has begun, by default from the first.

        With a `step`, such as `1h`, the rows are of that length and have time-weighted prices.
        """
        naming, length = read_key(pseudonymize), None if step is None else steps.parse_step(step)
        columns = naming.column, *_SPAN, *(steps.COLUMNS if length else exposures.COLUMNS)
        with self._context.store.read() as db:
            scope = self._scope(db, start, end, experiment, households)
            return write_table(
                out, columns, self._slots(db, scope, length, naming, progress), format
            )

    def allocation(
        self, out: File, *, experiment: str, format: str | None = None, pseudonymize: Key = None
    ) -> int:
        """A row for each household in each period of an experiment, with its stratum."""
        naming = read_key(pseudonymize)
        with self._context.store.read() as db:
            known = read_experiments(
                db, Catalogue(db, self._context.settings), self._context.clock.now()
            )
            found = find_experiment(known, experiment)
            participants = read_participants(db, found)
        arms = {arm.name: (arm.name, arm.control, arm.stream) for arm in found.arms}
        periods = [(to_micros(period.start), to_micros(period.end)) for period in found.periods]
        rows = (
            (
                *(found.name, naming.of(each.household), found.sequences.index(each.arms) + 1),
                *(number + 1, each.during(*periods[number])[0], periods[number][1], *arms[arm]),
                to_micros(each.left) if each.left and each.withdrawn else None,
                *(naming.within(value) or None for value in each.stratum),
            )
            for each in sorted(participants, key=lambda each: naming.of(each.household))
            for number, arm in enumerate(each.arms)
            if each.during(*periods[number])[0] < periods[number][1]
        )
        strata = [Column(f"stratum_{name}", "text") for name in found.strata]
        columns = Column("experiment", "text"), naming.column, *_ALLOCATION, *strata
        return write_table(out, columns, _in_batches(rows), format)

    def _slots(
        self,
        db: Connection,
        scope: _Scope,
        step: timedelta | None,
        naming: Pseudonyms,
        progress: Progress | None,
    ) -> Iterator[Batch]:
        slot = self._context.settings.market.slot // MICROSECOND
        start = db.scalar(select(func.min(FINALS.start))) if scope.start is None else scope.start
        end = min(scope.end, to_micros(self._context.clock.now()) + 1)
        if start is None or start >= end:
            return
        slots = slots_during(db, [stream.key for stream in scope.catalogue], start, end, slot)
        settings, gaps = self._context.settings, read_gaps(db, self._context)
        chosen = scope.experiment.name if scope.experiment else None
        exposed = Exposures(
            db, settings, slots[0][0], slots[-1][1] if step else end, scope.households, gaps, chosen
        )
        everyone = exposed.households.tolist() if scope.households is None else scope.households
        ordered = naming.in_order(everyone)
        if step:
            zone = settings.market.zone
            yield from steps.in_steps(exposed, ordered, slots, step, zone, naming, progress)
            return
        groups = [
            (group, [(naming.of(household),) for household in group])
            for group in batches(ordered, _SLOT_ROWS_AT_ONCE)
        ]
        at_once = max(1, min(_SLOTS_AT_ONCE, _SLOT_ROWS_AT_ONCE // max(len(everyone), 1)))
        for first in range(0, len(slots), at_once):
            block = slots[first : first + at_once]
            for group, named in groups:
                when, who = np.divmod(np.arange(len(block) * len(group)), len(group))
                yield [
                    Cells(named, who),
                    Cells(block, when),
                    *exposed.at(np.array(group)[who], np.array(block)[when, 0]),
                ]
            if progress:
                progress(first + len(block), len(slots))

    def _scope(
        self,
        db: Connection,
        start: datetime | None,
        end: datetime | None,
        name: str | None,
        households: Numbers | None,
    ) -> _Scope:
        catalogue, experiment = Catalogue(db, self._context.settings), None
        numbers = None if households is None else {install_number(n) for n in listed(households)}
        since, until = (None if time is None else to_utc(time) for time in (start, end))
        if since and until and until <= since:
            raise InputError(
                f"The end, {format_utc(until)}, is not after the start, {format_utc(since)}. "
                "Give a later end."
            )
        if name is not None:
            known = read_experiments(db, catalogue, self._context.clock.now())
            experiment = find_experiment(known, name)
            since, until = (
                since or experiment.start,
                until or experiment.cancelled or experiment.end,
            )
            members = {each.household for each in read_participants(db, experiment)}
            if outside := (numbers or set()) - members:
                raise InputError(f"Household {min(outside)} is not in {experiment.name!r}.")
            numbers = members if numbers is None else numbers
        first = None if since is None else max(to_micros(since), 0)
        return _Scope(catalogue, first, to_micros(until) if until else FOREVER, experiment, numbers)


def _stream_names(scope: _Scope, streams: str | Iterable[str] | None) -> dict[int, str]:
    if streams is None and (chosen := scope.experiment):
        streams = filter(None, [chosen.washout_stream, *(arm.stream for arm in chosen.arms)])
    wanted = scope.catalogue if streams is None else map(scope.catalogue.find, listed(streams))
    return {stream.key: stream.name for stream in wanted}


def _streamed(db: Connection, query: Select[*tuple[Any, ...]]) -> Iterable[Sequence[Any]]:
    return db.execute(query, execution_options={"yield_per": _ROWS_AT_ONCE})


def _by_pseudonym(
    db: Connection, query: Select[*tuple[Any, ...]], naming: Pseudonyms
) -> Iterator[Sequence[Any]]:
    household = tables.memberships.c.household
    everyone = db.scalars(query.with_only_columns(household).order_by(None).distinct())
    for group in batches(naming.in_order(everyone), _HOUSEHOLDS_AT_ONCE):
        places = {number: place for place, number in enumerate(group)}
        yield from sorted(db.execute(query.where(household.in_(group))), key=lambda r: places[r[0]])


def _in_batches(rows: Iterable[Sequence[Any]]) -> Iterator[Batch]:
    return ([Cells(batch)] for batch in batches(rows, _ROWS_AT_ONCE))
