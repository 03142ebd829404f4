"""Deletes what has passed its retention, a little at a time, so that no write waits long."""

from datetime import timedelta

from sqlalchemy import ColumnElement, Table, delete, func, select, tuple_, update

from ecogrid.gateways.interop import tables
from ecogrid.gateways.interop.node import LAST_REVISION, Call, Node
from ecogrid.market.store import tables as market_tables

REQUESTS_KEPT_FOR = timedelta(days=7)
REQUESTS_KEPT = 10_000
"""For one party."""
_AT_ONCE = 2000


def prune(node: Node) -> float | None:
    """A job of the service. It asks to run again soon if there is more to delete."""
    with node.write() as call:
        ended = call.now - timedelta(days=node.market.settings.store.retention_days)
        read = call.now - timedelta(days=node.settings.reading_retention_days)
        _forget_removed_parties(call)
        _bound_requests(call)
        counts = [
            _delete_some(call, tables.records, tables.records.c.ends < ended),
            _delete_some(call, tables.events, tables.events.c.ends < ended),
            _delete_some(call, tables.deliveries, tables.deliveries.c.ends < ended),
            _delete_some(call, tables.readings, tables.readings.c.start < read),
            _delete_some(
                call, tables.requests, tables.requests.c.at < call.now - REQUESTS_KEPT_FOR
            ),
        ]
    return 1 if _AT_ONCE in counts else None


def _delete_some(call: Call, table: Table, old: ColumnElement[bool]) -> int:
    key = table.primary_key.columns
    some = select(*key).where(old).limit(_AT_ONCE)
    return call.db.execute(delete(table).where(tuple_(*key).in_(some))).rowcount


def _forget_removed_parties(call: Call) -> None:
    existing, records, parties = select(market_tables.parties.c.id), tables.records, tables.parties
    endless = update(records).where(records.c.ends.is_(None), records.c.party.not_in(existing))
    call.db.execute(endless.values(ends=call.now))
    call.db.execute(delete(tables.listeners).where(tables.listeners.c.party.not_in(existing)))
    # The row with the last revision stays, so that the sequence never goes back.
    last = call.db.scalar(LAST_REVISION)
    call.db.execute(
        delete(parties).where(parties.c.party.not_in(existing), parties.c.revision < last)
    )


def _bound_requests(call: Call) -> None:
    requests = tables.requests.c
    busy = select(requests.party).group_by(requests.party).having(func.count() > REQUESTS_KEPT)
    for party in call.db.scalars(busy).all():
        newest_first = select(requests.at).filter_by(party=party).order_by(requests.at.desc())
        oldest_kept = call.db.scalar(newest_first.offset(REQUESTS_KEPT - 1).limit(1))
        call.db.execute(
            delete(tables.requests).filter_by(party=party).where(requests.at < oldest_kept)
        )
