"""Which intervals a `full` and a `changes` list."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import chain

from sqlalchemy import Connection, bindparam, func, select

from ecogrid.market.catalogue import Catalogue
from ecogrid.market.households.timelines import read_timelines
from ecogrid.market.settings import Settings
from ecogrid.market.store import tables
from ecogrid.model.members import Members
from ecogrid.model.streams import PriceKind, Stream
from ecogrid.model.times import to_micros

KEPT_AFTER_END = timedelta(days=1)
_FILLER_HOUSEHOLD = 0

_spans, _moves = tables.memberships.c, tables.moves.c
_MOVED = select(_moves.household, _moves.start).where(_moves.change > bindparam("change"))
_COUNT_MOVED = select(func.count()).select_from(_MOVED.limit(bindparam("most")).subquery())

Row = tuple[int, int, int, int]


def count_moves(db: Connection, after_change: int, most: int) -> int:
    """How many moves were made after a change, counting no further than `most`."""
    return int(db.execute(_COUNT_MOVED, {"change": after_change, "most": most}).scalar_one())


def full_members(
    db: Connection, settings: Settings, catalogue: Catalogue, now: datetime
) -> Members:
    """Every interval that is current, planned, or ended within the last day."""
    query = select(_spans.household, _spans.start, _spans.until, _spans.stream - 1).where(
        _spans.until > to_micros(now - KEPT_AFTER_END)
    )
    # Keys count from 1 and no stream is ever deleted, so a key less 1 is a position.
    streams = _streams(settings, catalogue)
    result = db.execute(query, execution_options={"yield_per": 10_000})
    members = Members.from_rows(streams, chain.from_iterable(result.partitions()))
    return members if len(members) else Members.from_rows(streams, _filler(db, catalogue, now))


def changed_members(
    db: Connection, settings: Settings, catalogue: Catalogue, now: datetime, after_change: int
) -> Members:
    """The timeline of each household that has moved since a change, from where it moved on."""
    since: dict[int, int] = {}
    for household, start in db.execute(_MOVED, {"change": after_change}):
        since[household] = min(start, since.get(household, start))
    rows = timelines_from(db, catalogue, since) if since else _filler(db, catalogue, now)
    return Members.from_rows(_streams(settings, catalogue), rows)


def timelines_from(db: Connection, catalogue: Catalogue, since: dict[int, int]) -> Iterator[Row]:
    timelines = read_timelines(db, sorted(since))
    any_stream = next((stream.key for stream in catalogue.active), 1)
    for household, start in since.items():
        timeline = timelines.get(household, [])
        listed = [span for span in timeline if span.end > start]
        if not listed or listed[0].start > start:
            # Readers replace a timeline from its earliest `from`, so an empty interval marks it.
            yield household, start, start, (timeline[-1].stream if timeline else any_stream) - 1
        for span in listed:
            yield household, span.start, span.end, span.stream - 1


def _filler(db: Connection, catalogue: Catalogue, now: datetime) -> Iterator[Row]:
    """The format needs one member. Restating one household's timeline changes nothing."""
    return timelines_from(db, catalogue, {_FILLER_HOUSEHOLD: to_micros(now) // 1000 * 1000})


def _streams(settings: Settings, catalogue: Catalogue) -> list[Stream]:
    """The format needs one stream too, so a market that has none yet lists one with no members."""
    return [stream.announced for stream in catalogue] or [no_stream(settings)]


def no_stream(settings: Settings) -> Stream:
    topics = (f"{settings.market.topic_prefix}.none.{kind}" for kind in PriceKind)
    return Stream("none", "none", settings.broker.url, *topics)
