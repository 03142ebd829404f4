"""Finds the smallest portfolio whose announcements show what a household was told."""

from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, exists, or_, select

from ecogrid.market.analysis.archive_reader import PORTFOLIO_MESSAGES, PORTFOLIO_ROWS
from ecogrid.market.store import tables
from ecogrid.model.streams import Update
from ecogrid.model.times import to_micros

_holdings, _moves, _changes = tables.holdings.c, tables.moves.c, tables.changes.c


def smallest_portfolio(
    db: Connection, household: int, at: datetime, before: int, announced: int
) -> list[Any]:
    """The rows of its `full` and `changes` in force, with a sequence below `before`, or none.

    `announced` is the last change that the whole market had been told of. A portfolio that lacked
    a move of the household by then, or had lost the household, is passed over.
    """
    left = select(_changes.at).where(_changes.id == _holdings.removed).scalar_subquery()
    stays = select(tables.holdings).where(
        _holdings.household == household, or_(_holdings.removed.is_(None), left > at)
    )
    found = []
    for stay in db.execute(stays).all():
        own = [PORTFOLIO_MESSAGES.portfolio == stay.portfolio, PORTFOLIO_MESSAGES.sequence < before]
        full = _in_force(db, Update.FULL, at, *own)
        if full is None or not stay.added <= full.change < (stay.removed or full.change + 1):
            continue
        changes = _in_force(db, Update.CHANGES, at, *own, PORTFOLIO_MESSAGES.base == full.sequence)
        untold = _moves.change > (changes or full).change, _moves.change <= announced
        if not db.scalar(select(exists().where(_moves.household == household, *untold))):
            found.append([full, changes] if changes else [full])
    return min(found, key=lambda rows: (rows[0].households, rows[0].portfolio), default=[])


def _in_force(db: Connection, kind: Update, at: datetime, *where: ColumnElement[bool]) -> Any:
    """The newest unexpired one that the broker had by then, or else that had been issued."""
    instant, messages = to_micros(at), PORTFOLIO_MESSAGES
    live = PORTFOLIO_ROWS.where(messages.kind == str(kind), messages.expires > instant, *where)
    newest = live.where(messages.issued <= instant).order_by(messages.sequence.desc()).limit(1)
    delivered = db.execute(newest.where(messages.delivered <= instant)).first()
    return delivered or db.execute(newest).first()
