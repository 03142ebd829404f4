"""The VENs' readings as a table for researchers, each beside the price that it responded to."""

from collections.abc import Collection, Iterator
from datetime import datetime
from functools import cache
from itertools import groupby
from pathlib import Path

from sqlalchemy import ColumnElement, func, select

from ecogrid.gateways.interop import tables
from ecogrid.gateways.interop.node import Call
from ecogrid.market.analysis import exposures
from ecogrid.market.analysis.pseudonyms import Key, Pseudonyms, read_key
from ecogrid.market.analysis.table_files import Cells, Column, write_table
from ecogrid.market.store.database import batches
from ecogrid.model.times import to_micros

_COLUMNS = (
    Column("start_utc", "time"),
    Column("end_utc", "time"),
    Column("ven", "text"),
    Column("resource", "text"),
    Column("measure", "text"),
    Column("value", "number"),
    Column("value_unit", "text"),
    *exposures.COLUMNS,
)
_BATCH = 20_000
_readings = tables.readings.c


def export_readings(
    call: Call,
    out: Path | None,
    start: datetime | None,
    end: datetime | None,
    households: Collection[int] | None,
    format: str | None,
    pseudonymize: Key = None,
) -> int:
    """Write those that start within `[start, end)`, in order of time. Say how many."""
    wanted: list[ColumnElement[bool]] = []
    if start is not None:
        wanted.append(_readings.start >= start)
    if end is not None:
        wanted.append(_readings.start < end)
    if households is not None:
        wanted.append(_readings.household.in_(households))
    naming = read_key(pseudonymize)
    found = _batches(call, wanted, households, naming)
    return write_table(out, (naming.column, *_COLUMNS), found, format)


def _batches(
    call: Call,
    wanted: list[ColumnElement[bool]],
    households: Collection[int] | None,
    naming: Pseudonyms,
) -> Iterator[list[Cells]]:
    bounds = select(func.min(_readings.start), func.max(_readings.start)).where(*wanted)
    first, last = call.db.execute(bounds).one()
    if first is None:
        return
    settings = call.node.market.settings
    told = exposures.Exposures(call.db, settings, to_micros(first), to_micros(last) + 1, households)
    order = _readings.start, _readings.household, _readings.resource, _readings.measure
    query = select(tables.readings).where(*wanted).order_by(*order)
    stored = call.db.execute(query, execution_options={"yield_per": _BATCH})
    name = cache(naming.of)
    ordered = (
        row
        for _, together in groupby(stored, lambda row: row.start)
        for row in sorted(together, key=lambda row: name(row.household))
    )
    for batch in batches(ordered, _BATCH):
        rows = [
            (
                name(row.household),
                to_micros(row.start),
                row.until and to_micros(row.until),
                naming.of_party(row.party_name),
                row.resource and naming.within(row.resource, row.household),
                row.measure,
                row.value,
                row.unit,
            )
            for row in batch
        ]
        yield [Cells(rows), *told.at([row.household for row in batch], [row[1] for row in rows])]
