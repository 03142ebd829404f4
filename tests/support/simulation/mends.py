"""Takes one mend out of the product, to show that the simulation would notice."""

from contextlib import ExitStack, contextmanager
from datetime import timedelta
from unittest.mock import patch

from ecogrid.client import freshness, price_book, verifier
from ecogrid.client.listening import announcement_feed, follower, listener
from ecogrid.market.issuing import outbox, publisher, retention
from ecogrid.market.prices.schedules import Schedules
from ecogrid.model.prices import Price, price_at
from ecogrid.model.times import slot_starts, to_micros


def _by_the_clock(_db, context):
    return context.clock.now() - timedelta(days=context.settings.store.retention_days)


def _present_slots(self, stream, start, end):
    series, slot = self.series(stream), self._settings.slot
    return [
        Price(first, first + slot, price.value, price.currency, price.unit, price.layer)
        for first in slot_starts(start, end, slot)
        if (price := price_at(series, first))
    ]


def _new_starts(batch, stream, prices, known, rows_for=publisher._new_finals):
    return rows_for(batch, stream, [p for p in prices if not price_at(known, p.start)], known)


def _nothing(*_):
    return None


MENDS = {
    "doubt": [(module, "find_doubt", _nothing) for module in (verifier, follower, listener)],
    "retention": [(retention, "_retention_start", _by_the_clock)],
    "fast-forward": [
        (outbox.Outbox, "_least_sequence", lambda _, now, *__: to_micros(now) // 1000),
        *((module, "starts_over", _nothing) for module in (freshness, price_book)),
        *((module, "check_date", _nothing) for module in (freshness, price_book)),
        *((module, "runs_ahead", _nothing) for module in (announcement_feed, price_book)),
    ],
    "slot-length": [(Schedules, "slots", _present_slots), (publisher, "_new_finals", _new_starts)],
}


@contextmanager
def without(mend):
    with ExitStack() as stack:
        for target, name, replacement in MENDS[mend] if mend else ():
            stack.enter_context(patch.object(target, name, replacement))
        yield
