"""Which intervals a portfolio's `full` and `changes` list.

A stream is named only through its members, so an empty interval, which must stand under some
stream, stands under one that the portfolio uses.
"""

from collections.abc import Iterable
from datetime import datetime
from itertools import chain

from sqlalchemy import Connection, bindparam, exists, select

from ecogrid.market.catalogue import Catalogue
from ecogrid.market.issuing import intervals
from ecogrid.market.issuing.intervals import KEPT_AFTER_END, Row
from ecogrid.market.portfolios import HELD, Portfolio
from ecogrid.market.settings import Settings
from ecogrid.market.store import tables
from ecogrid.model.members import Members
from ecogrid.model.times import to_micros

_spans, _moves, _holdings = tables.memberships.c, tables.moves.c, tables.holdings.c
_LISTED = (_spans.household == _holdings.household) & (_spans.until > bindparam("since"))
_SPANS = (
    select(_holdings.household, _spans.start, _spans.until, _spans.stream - 1)
    .select_from(tables.holdings.outerjoin(tables.memberships, _LISTED))
    .where(HELD)
)
_ANY = _SPANS.limit(1)
_ANY_LISTED = _SPANS.where(_spans.stream.is_not(None)).limit(1)
_MOVED = select(_moves.household, _moves.start).where(_moves.change > bindparam("change"))
_AMONG_MOVES = _MOVED.where(exists().where(HELD, _holdings.household == _moves.household))
_AMONG_HELD = _MOVED.where(_moves.household.in_(select(_holdings.household).where(HELD)))
_NOBODY = 0
"""The format needs one member. In an empty portfolio, readers pass over it."""


def moved_since(
    db: Connection, portfolio: Portfolio, change: int, most: int
) -> dict[int, int] | None:
    """Each of its households that has moved after a change, and the earliest start of a move.

    None if there are more than `most` moves.
    """
    few = intervals.count_moves(db, change, portfolio.size + 1) <= portfolio.size
    query = (_AMONG_MOVES if few else _AMONG_HELD).limit(most + 1)
    moves = db.execute(query, {"portfolio": portfolio.key, "change": change}).all()
    if len(moves) > most:
        return None
    since: dict[int, int] = {}
    for household, start in moves:
        since[household] = min(start, since.get(household, start))
    return since


def full_members(
    db: Connection, settings: Settings, catalogue: Catalogue, portfolio: Portfolio, now: datetime
) -> Members:
    """Every household is listed, if only with an empty interval: that is the portfolio's extent."""
    at = _instant(now)
    spans = db.execute(_SPANS, _scope(portfolio, now)).partitions(10_000)
    rows = [
        (household, at, at, 0) if start is None else (household, start, end, stream)
        for household, start, end, stream in chain.from_iterable(spans)
    ]
    return _members(settings, catalogue, rows or [(_NOBODY, at, at, 0)], None)


def changed_members(
    db: Connection,
    settings: Settings,
    catalogue: Catalogue,
    portfolio: Portfolio,
    now: datetime,
    since: dict[int, int],
) -> Members:
    """The timelines of `moved_since`. With none, one timeline is restated, to no effect."""
    scope, at = _scope(portfolio, now), _instant(now)
    sample = db.execute(_ANY_LISTED, scope).first() or db.execute(_ANY, scope).first()
    if sample is None:
        return _members(settings, catalogue, [(_NOBODY, at, at, 0)], None)
    rows = intervals.timelines_from(db, catalogue, since or {sample.household: at})
    return _members(settings, catalogue, rows, sample[-1])


def _members(
    settings: Settings, catalogue: Catalogue, rows: Iterable[Row], used: int | None
) -> Members:
    """`used` is the position of a stream that the portfolio uses, should no row be on one."""
    streams = [*(stream.announced for stream in catalogue), intervals.no_stream(settings)]
    members = Members.from_rows(streams, rows)
    empty = members.start == members.end
    if not empty.all():
        used = members.stream[~empty][0]
    members.stream[empty] = len(streams) - 1 if used is None else used
    return members


def _scope(portfolio: Portfolio, now: datetime) -> dict[str, int]:
    return {"portfolio": portfolio.key, "since": to_micros(now - KEPT_AFTER_END)}


def _instant(now: datetime) -> int:
    return to_micros(now) // 1000 * 1000
