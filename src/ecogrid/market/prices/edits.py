"""Writing one layer of a stream, and keeping what that did so that it can be undone."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from sqlalchemy import Connection, delete, insert, select, update

from ecogrid.market.prices.schedules import overlapping, stored_price
from ecogrid.market.settings import MarketSettings
from ecogrid.market.store import tables
from ecogrid.market.store.database import insert_rows
from ecogrid.model.prices import Layer, Price, clip, format_value, gaps, overlay
from ecogrid.model.times import ceil_time, floor_time, to_micros

NO_PRICE = Decimal("NaN")
"""The value of a `Price` that stands for a hole in its layer."""

_edits = tables.price_edits.c


@dataclass(frozen=True, slots=True)
class PriceEdit:
    """What a layer had during `[start, end)`, and what it gets. None is no price."""

    start: datetime
    end: datetime
    old: Decimal | None
    new: Decimal | None


def read_layer(
    db: Connection, stream: int, layer: Layer, start: datetime, end: datetime, currency: str
) -> list[Price]:
    """The prices that overlap `[start, end)`, whole."""
    rows = overlapping(db, tables.prices, [stream], start, end)
    return [stored_price(row, currency) for row in rows if row.layer == layer]


def overwritten(old: Sequence[Price], series: Sequence[Price]) -> list[Price]:
    return [price for price in overlay(series, old) if price.value is not NO_PRICE]


def compare(old: Sequence[Price], series: Iterable[Price]) -> Iterator[PriceEdit]:
    """Each part of the series, with what it replaces."""
    for price in series:
        new = None if price.value is NO_PRICE else price.value
        pieces = clip(old, price.start, price.end)
        edits = [PriceEdit(piece.start, piece.end, piece.value, new) for piece in pieces]
        edits += [PriceEdit(*gap, None, new) for gap in gaps(pieces, price.start, price.end)]
        yield from sorted(edits, key=lambda edit: edit.start)


def write_layer(
    db: Connection,
    stream: int,
    layer: Layer,
    old: Sequence[Price],
    new: Sequence[Price],
    change: int,
) -> None:
    """Put `new` in the place of `old`, which `read_layer` gave in this transaction."""
    stored, name = tables.prices.c, str(layer)
    if old:
        during = stored.start.between(old[0].start, old[-1].start)
        db.execute(
            delete(tables.prices).where(stored.stream == stream, stored.layer == name, during)
        )
    rows = (
        (stream, to_micros(p.start), name, to_micros(p.end), format_value(p.value)) for p in new
    )
    insert_rows(db, tables.prices, rows)
    db.execute(update(tables.streams).where(tables.streams.c.key == stream).values(revision=change))


def remember(
    db: Connection,
    stream: int,
    layer: Layer,
    edits: Iterable[PriceEdit],
    change: int,
    now: datetime,
) -> None:
    """Keep the edits of prices that are still to come, and forget those that have passed."""
    db.execute(delete(tables.price_edits).where(_edits.stream == stream, _edits.until <= now))
    same = {"change": change, "stream": stream, "layer": str(layer)}
    rows = [
        {"start": edit.start, "until": edit.end, "old": edit.old, "new": edit.new, **same}
        for edit in edits
        if edit.end > now
    ]
    if rows:
        db.execute(insert(tables.price_edits), rows)


def first_open_slot(
    db: Connection, settings: MarketSettings, stream: int, now: datetime
) -> datetime:
    """The start of the first slot whose price has not been sent as final."""
    slot, finals = floor_time(now, settings.slot), tables.final_prices.c
    ends = select(finals.until).where(finals.stream == stream)
    while (end := db.scalar(ends.where(finals.start == slot))) is not None:
        slot = ceil_time(end, settings.slot)
    return slot


def take_back(
    db: Connection, settings: MarketSettings, undone: int, change: int, now: datetime
) -> tuple[datetime, datetime] | None:
    """Give the slots that are not final what they would have had without a change.

    That is found by replaying the other changes, so they can be undone in any order. Returns the
    span that was put back, unless nothing of the change is still to come.
    """
    own = select(tables.price_edits).where(_edits.change == undone).order_by(_edits.start)
    if not (rows := db.execute(own).all()):
        return None
    stream, layer, end = rows[0].stream, Layer(rows[0].layer), rows[-1].until
    start = max(rows[0].start, first_open_slot(db, settings, stream, now))
    if start >= end:
        return None
    db.execute(update(tables.price_edits).where(_edits.change == undone).values(undone_by=change))
    rivals = select(tables.price_edits).where(
        _edits.stream == stream,
        _edits.layer == str(layer),
        _edits.until > start,
        _edits.start < end,
    )
    olds: defaultdict[int, list[Price]] = defaultdict(list)
    news: defaultdict[int, list[Price]] = defaultdict(list)
    for row in db.execute(rivals.order_by(_edits.change, _edits.start)):
        was, became = (
            Price(
                row.start, row.until, NO_PRICE if v is None else v, settings.currency, layer=layer
            )
            for v in (row.old, row.new)
        )
        olds[row.change].append(was)
        if row.undone_by is None:
            news[row.change].append(became)
    replayed = overlay(*reversed(news.values()), *olds.values())
    wanted = [p for row in rows for p in clip(replayed, max(row.start, start), row.until)]
    old = read_layer(db, stream, layer, start, end, settings.currency)
    write_layer(db, stream, layer, old, overwritten(old, wanted), change)
    return start, end


def undone_by(db: Connection, change: int) -> int | None:
    by: int | None = db.scalar(select(_edits.undone_by).where(_edits.change == change).limit(1))
    return by
