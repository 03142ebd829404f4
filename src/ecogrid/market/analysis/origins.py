"""Which imbalance row each final price came from: as a table, and checked."""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from itertools import chain
from typing import Any

from sqlalchemy import Connection, Row, and_, select

from ecogrid.errors import InputError
from ecogrid.market.analysis.findings import AuditReport, when
from ecogrid.market.analysis.table_files import Column
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.settings import Settings
from ecogrid.market.store import tables
from ecogrid.model.imbalances import QUARTER, Imbalance
from ecogrid.model.prices import parse_value
from ecogrid.model.times import MICROSECOND, floor_time, from_micros

COLUMNS = (
    Column("stream", "text"),
    Column("start_utc", "time"),
    Column("end_utc", "time"),
    Column("price", "number"),
    Column("added", "number"),
    *(Column(name, "text") for name in ("currency", "unit", "added_by", "source")),
    Column("quarter_utc", "time"),
    Column("known_utc", "time"),
    *(Column(name, "number") for name in ("imbalance_eur", "imbalance_dkk", "spot_eur", "gain")),
    Column("max_age_seconds", "integer"),
    Column("change", "integer"),
)

_SLOTS = [timedelta(seconds=n) for n in range(1, 3601) if 3600 % n == 0]
_origins, _finals, _rows = map(
    tables.as_stored, (tables.price_origins, tables.final_prices, tables.imbalances)
)
_o, _f, _r = _origins.c, _finals.c, _rows.c
_JOINED = (
    select(*_o, _f.until, _f.value, _f.issued, _r.known, _r.price_eur, _r.price_dkk, _r.spot_eur)
    .select_from(_origins)
    .outerjoin(_finals, and_(_f.stream == _o.stream, _f.start == _o.start))
    .outerjoin(_rows, and_(_r.source == _o.source, _r.start == _o.quarter, _r.change == _o.change))
    .order_by(_o.stream, _o.start, _o.via)
    .execution_options(yield_per=10_000)
)


def rows(
    db: Connection,
    catalogue: Catalogue,
    names: Mapping[int, str],
    currency: str,
    start: int,
    end: int,
) -> Iterator[tuple[Any, ...]]:
    """The cells of `COLUMNS`, for the final prices of some streams that overlap `[start, end)`."""
    for row in db.execute(_JOINED.where(_o.stream.in_(names), _f.until > start, _o.start < end)):
        yield (
            *(names[row.stream], row.start, row.until, row.value, row.added, currency, "MWh"),
            *(catalogue[row.via].name, row.source, row.quarter, row.known),
            *(row.price_eur, row.price_dkk, row.spot_eur, row.gain),
            *(row.max_age_seconds, row.change),
        )


def audit_origins(
    db: Connection, settings: Settings, report: AuditReport, start: int, end: int
) -> None:
    """No signature covers an origin, so this checks that the record agrees with itself."""
    names = {stream.key: stream.name for stream in Catalogue(db, settings)}
    issued = _f.issued.is_(None) | ((_f.issued >= start) & (_f.issued < end))
    for row in db.execute(_JOINED.where(issued)):
        try:
            problem = _problem(row, settings.market.currency)
        except (ArithmeticError, InputError, TypeError):
            problem = "has an origin whose numbers cannot be read"
        if problem:
            name = names.get(row.stream, row.stream)
            report.add_problem(f"The final price of {name!r} at {when(row.start)} {problem}.")


def _problem(row: Row[*tuple[Any, ...]], currency: str) -> str | None:
    if row.issued is None:
        return "is missing, though its imbalance row is recorded"
    used = f"the imbalance price of {row.source} for {when(row.quarter)}"
    if row.known is None:
        return f"came from {used}, which is missing"
    # Not compared with the time of issue, since the clock may have gone back in between.
    if row.known >= row.until or row.quarter + QUARTER // MICROSECOND > row.start:
        return f"came from {used}, which was not known by then"
    kroner = None if row.price_dkk is None else parse_value(row.price_dkk)
    imbalance = Imbalance(
        from_micros(row.quarter), parse_value(row.price_eur), kroner, parse_value(row.spot_eur)
    )
    age, length = timedelta(seconds=row.max_age_seconds), (row.until - row.start) / 1e6
    start, gain = from_micros(row.start), parse_value(row.gain)
    # After a change of slot length, a final price can be the rest of a slot that began earlier.
    began = (floor_time(start, slot) for slot in _SLOTS if slot.seconds > length)
    possible = (imbalance.added(at, gain, age, currency) for at in chain([start], began))
    if parse_value(row.added) not in possible:
        added = imbalance.added(start, gain, age, currency)
        return f"has {row.added} added, and {used} gives {added}"
    return None
