"""One party's portfolio in a national market, and in a market that has nobody else."""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from sqlalchemy import func, select

from benchmarks.national import PATIENCE, SLOT_SECONDS, in_own_process, load
from benchmarks.report import peak_megabytes, print_table, verdict
from ecogrid import Market, MembershipBehind, Subscriber
from ecogrid.market import log
from ecogrid.market.issuing.portfolio_issuer import serial_of
from ecogrid.market.portfolios import changed_after, edit
from ecogrid.market.store import tables
from support.environment import wait_until
from support.markets import Serve, edit_settings, trust_of

PARTY, HELD = "heatco", 100
STARTS, MOVES = 5, 100
# In a process that has imported nothing else, so that the memory is the subscriber's own.
START = """
import json, re, sys, time
from ecogrid import Subscriber, Trust
url, trust, party, password = json.load(sys.stdin)
began = time.perf_counter()
with Subscriber(url, Trust.from_file(trust), party=party, username=party, password=password) as s:
    while not all(s.price(number) for number in s.portfolio):
        assert s.next_event(60)
    took = time.perf_counter() - began
    print(took, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


@dataclass(frozen=True)
class Figures:
    ready_seconds: float
    megabytes: float
    move_seconds: float
    reissue_seconds: float
    move_seconds_meanwhile: float
    worst_lag: float
    slots: int
    late_slots: int
    times_behind: int
    stored_megabytes: float
    serve_megabytes: float


def share_out(directory, portfolios):
    """Every household is in one portfolio, and each is spread over the whole range of numbers.

    The others are filled in one transaction: each on its own would rewrite 500 pages of an index.
    """
    edit_settings(directory, broker={"anonymous": False})
    with Market.open(directory) as market:
        spans = tables.memberships.c
        with market.context.store.read() as db:
            numbers = [*db.scalars(select(spans.household).distinct().order_by(spans.household))]
        own = numbers[:: len(numbers) // HELD][:HELD]
        others = sorted(set(numbers) - set(own))
        password = market.parties.add(PARTY, portfolio=own).password
        for n in range(portfolios - 1):
            market.parties.add(f"party{n}", portfolio=[])
        with market.context.store.write() as db:
            db.exec_driver_sql("PRAGMA cache_size = -200000")
            change = log.record(db, market.context, "party portfolio", "the others", None)
            for n, empty in enumerate(changed_after(db)[1:]):
                edit(db, empty, others[n :: portfolios - 1], (), change)
        return password


def start(market, password):
    given = [market.settings.broker.url, str(market.directory.trust), PARTY, password]
    command = [sys.executable, "-c", START]
    done = subprocess.run(
        command, input=json.dumps(given), stdout=subprocess.PIPE, text=True, check=True
    )
    seconds, kibibytes = map(float, done.stdout.split())
    return seconds, kibibytes * 1024 / 1e6


def delivered(market):
    """How many messages of the present signer have come back, and the bytes that they take."""
    messages, serial = tables.portfolio_messages.c, serial_of(market.keys.signer())
    query = select(func.count(), func.sum(func.length(messages.body))).where(
        messages.signer == serial, messages.kind == "full", messages.delivered.is_not(None)
    )
    with market.context.store.read() as db:
        return db.execute(query).one()


def move(market, subscriber, number, events):
    """Seconds from the commit until the subscriber resolves it."""
    names = [stream.name for stream in market.streams.list()]
    stream = names[names.index(market.resolve(number).name) - 1]
    market.assign(number, stream)
    committed = time.perf_counter()
    while subscriber.behind or subscriber.resolve(number).name != stream:
        events.append(subscriber.next_event(PATIENCE))
        assert events[-1]
    return time.perf_counter() - committed


def lags(market, began, end):
    """For each final price of that time, how long after it was due it came back, if it did."""
    settings = market.settings.market
    wait_until(lambda: market.clock.now() > end + settings.slot, "the last slot", PATIENCE)
    found = []
    for stream in market.streams.list():
        finals = market.prices.sent(stream.name, began, end)
        found += [f.delivered and f.delivered - (f.price.start - settings.lead) for f in finals]
        found += [None] * ((end - began) // settings.slot - len(finals))
    return found


def all_delivered(market, portfolios):
    while delivered(market)[0] < portfolios:
        time.sleep(0.5)


@contextmanager
def timed(step):
    began = time.perf_counter()
    yield
    print(f"  {step} took {time.perf_counter() - began:.0f} s", file=sys.stderr)


def measure(households, portfolios):
    print(f"{households:,} households in {portfolios:,} portfolios", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        directory, events = Path(folder), []
        with timed("Assigning them"):
            in_own_process(load, directory, households)
        with timed("Sharing them out"):
            password = in_own_process(share_out, directory, portfolios)
        with timed("Serving"), Serve(directory) as serve, Market.open(directory) as market:
            settings, login = market.settings, {"username": PARTY, "password": password}
            first = market.clock.now() + settings.market.slot
            all_delivered(market, portfolios)
            stored = delivered(market)[1] / 1e6
            seconds, megabytes = zip(*(start(market, password) for _ in range(STARTS)), strict=True)
            with Subscriber(settings.broker.url, trust_of(market), party=PARTY, **login) as party:
                own = party.portfolio
                moves = [move(market, party, own[n % HELD], events) for n in range(MOVES)]
                market.keys.rotate()
                began, meanwhile = time.perf_counter(), []
                while not meanwhile or delivered(market)[0] < portfolios:
                    meanwhile.append(move(market, party, own[len(meanwhile) % HELD], events))
                    time.sleep(1)
                reissue = time.perf_counter() - began
                found = lags(market, first, market.clock.now() + settings.market.slot)
                events += iter(lambda: party.next_event(0), None)
            return Figures(
                statistics.median(seconds),
                statistics.median(megabytes),
                statistics.median(moves),
                reissue,
                statistics.median(meanwhile),
                max(filter(None, found)) / timedelta(seconds=1),
                len(found),
                sum(lag is None or lag >= settings.market.lead for lag in found),
                sum(isinstance(event, MembershipBehind) for event in events),
                stored,
                peak_megabytes(serve.process.pid),
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--households", type=int, default=1_000_000)
    parser.add_argument("--portfolios", type=int, default=2000)
    given = parser.parse_args()
    households, portfolios = (5000, 50) if given.quick else (given.households, given.portfolios)
    small, large = measure(HELD, 1), measure(households, portfolios)
    print(
        "## Portfolios\n\n"
        f"A market of {households:,} households, shared out among {portfolios:,} portfolios, with "
        f"20 streams, slots of {SLOT_SECONDS} s and a lead of 1 s. One party holds {HELD} "
        f"households, and is compared with the same party in a market of {HELD}. Ready is from the "
        f"call of `Subscriber` until it has every price, the median of {STARTS} new processes, and "
        f"memory is their peak resident size. It gets {MOVES} moves, one after another. Then a "
        "rotation of the key has the market and every portfolio issued again, with a move every "
        "second. A price is late unless the broker has given it back before its slot begins."
    )

    def twice(label, name, form):
        ours, theirs = getattr(large, name), getattr(small, name)
        result = f"{form.format(ours)}; {form.format(theirs)} in a market of {HELD}"
        return label, result, "at most 2x", verdict(ours <= 2 * theirs)

    felt, meanwhile = 1000 * large.move_seconds, 1000 * large.move_seconds_meanwhile
    late = (
        f"{large.late_slots:,} of {large.slots:,}; the latest came back {large.worst_lag:.2f} s "
        "after it was due"
    )
    print_table(
        ("Measure", "Result", "Target", ""),
        [
            twice("The party is ready", "ready_seconds", "{:.2f} s"),
            twice("Its memory", "megabytes", "{:.0f} MB"),
            ("Commit to resolved, median", f"{felt:.0f} ms", "100 ms", verdict(felt <= 100)),
            ("The same while all are issued again", f"{meanwhile:.0f} ms", "", ""),
            ("Late prices, throughout", late, "none", verdict(not large.late_slots)),
            ("Times that the party was behind", large.times_behind, "", ""),
            ("Issuing all again", f"{large.reissue_seconds:.0f} s", "", ""),
            ("One `full` of each, in the store", f"{large.stored_megabytes:.1f} MB", "", ""),
            ("Memory of `serve`", f"{large.serve_megabytes:,.0f} MB", "", ""),
        ],
    )


if __name__ == "__main__":
    main()
