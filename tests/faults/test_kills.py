"""`kill -9` amid assignments and prices.

ECOGRID_FAULT_KILLS=500 ECOGRID_FAULT_SEED=7 pytest -s tests/faults/test_kills.py

The seed fixes the victims, the pauses and the commands. Where a kill lands is up to the scheduler,
except for those that are aimed between a commit and its answer.
"""

import os
import random
import statistics
import time
from collections import Counter
from contextlib import ExitStack

import pytest

from ecogrid.client.events import MessageRefused
from faults.workload import FLAT, HOUSEHOLDS, STREAMS, Workload
from support.markets import Serve, create_market
from support.serving import SHORT_SLOTS, Wiretap, await_agreement, kill_broker, subscriber

KILLS = int(os.environ.get("ECOGRID_FAULT_KILLS", "4"))
SEED = int(os.environ.get("ECOGRID_FAULT_SEED", "1"))
AGREEMENT_SECONDS = 10
AIMED = "the CLI after its commit"
VICTIMS = ("serve", "the CLI", "the broker", "all three", AIMED)


def victims(chance):
    """Each in turn, in shuffled rounds, so that even a short run has them all."""
    while True:
        yield from chance.sample(VICTIMS, len(VICTIMS))


@pytest.mark.slow
@pytest.mark.timeout(300 + 60 * KILLS)
def test_no_kill_loses_a_change_prices_a_slot_twice_or_reuses_a_sequence(tmp_path, store):
    chance, kills, waits = random.Random(SEED), Counter(), []
    often = {"full_every_seconds": 7, "max_changes": 40}
    with ExitStack() as stack:
        market = stack.enter_context(
            create_market(tmp_path, market=SHORT_SLOTS, announcements=often, store=store)
        )
        for name in STREAMS:
            market.streams.add(name, flat=FLAT)
        workload = stack.enter_context(Workload(market, random.Random(-SEED - 1)))
        serve = Serve(tmp_path)
        stack.callback(lambda: serve.stop())
        serve.wait_for("/readyz")
        wiretap = stack.enter_context(Wiretap(market))
        lasting = [stack.enter_context(subscriber(market, each)) for each in (HOUSEHOLDS, None)]

        for victim in victims(chance):
            with workload.running():
                time.sleep(chance.uniform(0, SHORT_SLOTS["slot_seconds"]))
                if victim in ("the broker", "all three"):
                    kill_broker(serve.process.pid)
                    kills["the broker"] += 1
                if victim in ("serve", "all three"):
                    serve.kill()
                    kills["serve"] += 1
                if victim in ("the CLI", "all three"):
                    workload.kill()
                    kills["the CLI"] += 1
                if victim == AIMED:
                    workload.kill_after_commit()
                    kills[AIMED] += 1
                recovered = time.monotonic()
                if serve.process.poll() is not None:
                    serve = Serve(tmp_path)
                    serve.wait_for("/readyz")
                    recovered = time.monotonic()
            with subscriber(market, HOUSEHOLDS) as late:
                for optimizer in (*lasting, late):
                    await_agreement(optimizer, market, HOUSEHOLDS)
                waits.append(time.monotonic() - recovered)
            for optimizer in lasting:
                while event := optimizer.next_event(0):
                    assert not is_contradiction(event), event
            committed = workload.check_against_store()
            if kills.total() >= KILLS and len(waits) >= len(VICTIMS):
                break

        slots = wiretap.check_against_store()
        acknowledged = sum(command.acknowledged for command in workload.commands)
        print(
            f"\nSeed {SEED}: {kills.total()} kills {dict(kills)}. {acknowledged} commands were "
            f"acknowledged; {len(workload.commands) - acknowledged} were cut off, {committed} of "
            f"them after their commit. {len(wiretap.messages)} messages and {slots} slots were "
            f"heard. Three subscribers agreed with the store {statistics.median(waits):.1f} s "
            f"after recovery at the median, and {max(waits):.1f} s at worst."
        )
        assert acknowledged > 0
        assert committed >= kills[AIMED] > 0
        assert slots > 0
        assert max(waits) < AGREEMENT_SECONDS
        assert "Traceback" not in serve.log()


def is_contradiction(event):
    """With slots this short, a price can expire on its way. Nothing else may be refused."""
    return isinstance(event, MessageRefused) and "expired" not in str(event.error)
