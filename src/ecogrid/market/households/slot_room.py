"""Begins a long write just after the prices of a slot, when the next ones are farthest off."""

from datetime import datetime, timedelta
from time import sleep

from sqlalchemy import func, select

from ecogrid.market.context import Context
from ecogrid.market.store import tables

ROOM = timedelta(seconds=15)
"""More than the rows of a million households take to write."""
_POLL = timedelta(milliseconds=50)


def wait_for_room(context: Context) -> None:
    """Let the next slot's prices become final first, if it begins within `ROOM`.

    It returns at once where nothing is being published, and at the latest when that slot begins.
    """
    slot, now = context.settings.market.slot, context.clock.now()
    finals = _finals_since(context, now - slot)
    if not finals:
        return
    streams, last = max(finals.values()), max(finals)
    next_slot = last + slot if finals[last] == streams else last
    if next_slot - now < ROOM:
        for _ in range((next_slot - now) // _POLL):
            sleep(_POLL.total_seconds())
            if _finals_since(context, now).get(next_slot, 0) >= streams:
                return


def _finals_since(context: Context, instant: datetime) -> dict[datetime, int]:
    """How many streams have a final price, for each slot that begins after an instant."""
    finals = tables.final_prices.c
    query = (
        select(finals.start, func.count())
        .where(finals.stream.in_(select(tables.streams.c.key)), finals.start > instant)
        .group_by(finals.start)
    )
    with context.store.read() as db:
        return {row[0]: row[1] for row in db.execute(query)}
