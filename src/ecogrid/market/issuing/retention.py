"""Deletes the messages that are past the retention, whatever the clock may claim."""

from datetime import datetime, timedelta

from sqlalchemy import Connection, delete, exists, select, update

from ecogrid.market.context import Context
from ecogrid.market.issuing import portfolio_archive
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.market.record_faults.signer_lapses import refused_prices
from ecogrid.market.store import tables
from ecogrid.model.streams import Update

_PRUNED_AT_ONCE = 2000
_LATE_FULL = timedelta(hours=1)
_messages = tables.messages.c


def prune(context: Context, outbox: Outbox) -> int:
    """Delete some of the messages that expired before the retention began; say how many.

    A `full` stays for as long as a `changes` on it does. Final prices are never deleted.
    """
    with context.store.read() as db:
        cutoff = _retention_start(db, context)
    if cutoff is None:
        return 0
    return _prune_market(context, outbox, cutoff) + _prune_portfolios(context, outbox, cutoff)


def _prune_portfolios(context: Context, outbox: Outbox, cutoff: datetime) -> int:
    with context.store.read() as db:
        doomed = portfolio_archive.prunable(db, cutoff, _PRUNED_AT_ONCE)
    if doomed:
        with outbox.fenced() as db:
            portfolio_archive.remove(db, doomed)
    return len(doomed)


def _prune_market(context: Context, outbox: Outbox, cutoff: datetime) -> int:
    with context.store.read() as db:
        if not db.scalar(select(exists().where(_messages.expires < cutoff))):
            return 0
        refused = refused_prices(db)
    oldest_needed = (
        select(_messages.base)
        .where(_messages.kind == str(Update.CHANGES), _messages.expires >= cutoff)
        .order_by(_messages.sequence)
        .limit(1)
    )
    with outbox.fenced() as db:
        old = select(_messages.sequence).where(
            _messages.expires < cutoff, _messages.sequence != (db.scalar(oldest_needed) or 0)
        )
        doomed = db.scalars(old.order_by(_messages.expires).limit(_PRUNED_AT_ONCE)).all()
        if lapsed := refused.intersection(doomed):
            # Only its message shows that a price was refused, so from here on it is unconfirmed.
            of_lapsed = tables.final_prices.c.sequence.in_(lapsed)
            db.execute(update(tables.final_prices).where(of_lapsed).values(delivered=None))
        db.execute(delete(tables.messages).where(_messages.sequence.in_(doomed)))
    return len(doomed)


def _retention_start(db: Connection, context: Context) -> datetime | None:
    """Only time that the archive bears out counts: that between one `full` and the next.

    So a clock that leaps, even while nothing is serving, ages nothing. Neither does a long stop.
    """
    settings = context.settings
    retention = timedelta(days=settings.store.retention_days)
    longest = timedelta(seconds=settings.announcements.full_every_seconds) + _LATE_FULL
    fulls = select(_messages.issued).where(_messages.kind == str(Update.FULL))
    later = earliest = context.clock.now()
    lived, by_the_clock = timedelta(), later - retention
    for issued in db.scalars(fulls.order_by(_messages.sequence.desc())).all():
        if timedelta() < later - issued <= longest:
            lived += later - issued
        later, earliest = issued, min(earliest, issued)
        if lived >= retention:
            return min(by_the_clock, earliest + (lived - retention))
    return None
