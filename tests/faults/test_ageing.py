"""A short form of benchmarks/year.py."""

import gc
import sys
import threading
import weakref

import pytest

from ecogrid.wire import price_messages
from support.ageing import Ageing
from support.environment import wait_until
from support.markets import DAY, HOUR
from support.serving import stored_messages


def blocks_in_use():
    """Without two bounded stores that fill slowly: a cache of times, and sqlite3's dead cursors."""
    price_messages._format_once.cache_clear()
    gc.collect()
    cursors = sum(type(each) is weakref.ref and each() is None for each in gc.get_objects())
    return sys.getallocatedblocks() - cursors


@pytest.mark.slow
def test_memory_threads_and_stored_messages_stay_flat_as_the_days_pass(tmp_path):
    with Ageing(tmp_path, HOUR, retention_days=2) as ageing:
        ageing.live(5)
        threads, messages = threading.active_count(), len(stored_messages(ageing.market))
        before = blocks_in_use()
        ageing.live(12)

        # What is under way accounts for some hundreds. Each block kept for a message adds 1,800.
        assert blocks_in_use() - before < 1500
        assert threading.active_count() <= threads
        cutoff = ageing.clock.now() - 2 * DAY - 2 * HOUR
        wait_until(
            lambda: min(m.expires for m in stored_messages(ageing.market)) > cutoff,
            "the pruning, which runs once a minute",
            timeout=120,
        )
        assert len(stored_messages(ageing.market)) < 1.2 * messages
