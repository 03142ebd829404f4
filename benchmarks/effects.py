"""A year of quarter-hours through the real `experiment analyze`, and how far its answers hold."""

import argparse
import json
import os
import select
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from multiprocessing import get_context
from pathlib import Path

import duckdb

from benchmarks.report import peak_megabytes, print_table, verdict
from ecogrid.clock import SimulatedClock
from support.experiments import populate, write_design
from support.markets import DAY, ECOGRID, create_market
from support.trials import DESIGNS, PAST_DAYS, simulate

HOUSEHOLDS, SIMULATED = 1900, 200
FIRST = datetime(2026, 1, 1, tzinfo=UTC)
PLANTED = -0.04
SUM = """
import duckdb, sys
duckdb.sql(f"select household, sum(kwh) from '{sys.argv[1]}' group by household").fetchall()
"""


def measure(*command):
    began, memory = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        while not select.select([process.stdout], [], [], 0.02)[0]:
            try:
                memory = peak_megabytes(process.pid)
            except TypeError:
                break  # It has ended.
        printed = process.stdout.read()
    if process.returncode:
        sys.exit(f"{command} failed")
    return time.perf_counter() - began, memory, printed


def write_readings(path, plan, days):
    """Household by household, with the effect planted from the start."""
    dear = [each.household for each in plan.participants if each.arms == ("dear",)]
    begin, start = int(FIRST.timestamp()), int(plan.experiment.start.timestamp())

    def spelled(seconds):
        instant = f"make_timestamp(({seconds}) * 1000000)"
        iso = f"strftime({instant}, '%Y-%m-%dT%H:%M:%SZ')"
        return iso if path.suffix == ".csv" else f"to_timestamp({seconds})"

    duckdb.sql(f"""
        create or replace table times as
        select second, {spelled("second")} as start, {spelled("second + 900")} as "end"
        from range({begin}, {begin + 86_400 * days}, 900) t(second)
    """)
    flags = "".join("1" if household in dear else "0" for household in range(HOUSEHOLDS))
    duckdb.sql(f"""
        copy (
            select household, start, "end",
                round(0.05 + hash(household) % 300 / 1000 + hash(n) % 200 / 1000 + {PLANTED / 4}
                    * (second >= {start})::int * get_bit('{flags}'::bit, household::int), 3) kwh
            from (
                select n, n // {96 * days} household, {begin} + n % {96 * days} * 900 "second"
                from range({HOUSEHOLDS * 96 * days}) t(n)
            ) left join times using (second)
        ) to '{path}'
    """)


def speed(scratch, days, formats):
    rows = []
    with create_market(scratch / "market", SimulatedClock(FIRST)) as market:
        populate(market, range(HOUSEHOLDS))
        times = {"start": FIRST + days // 4 * DAY, "end": FIRST + days * DAY, "duration": None}
        plan = market.experiments.apply(write_design(scratch, **times))
    for name in formats:
        print(name, file=sys.stderr)
        write_readings(path := scratch / f"readings.{name.lower()}", plan, days)
        summed, _, _ = measure(sys.executable, "-c", SUM, path)
        command = "experiment", "analyze", "trial", "--readings", path, "--hours", "17-21", "--json"
        seconds, memory, printed = measure(*ECOGRID, "--dir", scratch / "market", *command)
        (effect,) = json.loads(printed)["effects"]
        if abs(effect["estimate"] - PLANTED) > 5 * effect["std_error"]:
            sys.exit(f"The planted effect of {PLANTED} was not found: {effect}")
        rows.append(
            (
                f"{name}, {path.stat().st_size / 1e6:,.0f} MB",
                *(f"{summed:.1f} s", f"{seconds:.1f} s"),
                f"{seconds / summed:.1f}, {verdict(seconds <= 3 * summed)}",
                f"{memory:.0f} MB, {verdict(memory < 2000)}",
            )
        )
        path.unlink()
    print(
        f"`experiment analyze --hours 17-21` on {days} days of quarter-hours for {HOUSEHOLDS:,} "
        f"households, which is {HOUSEHOLDS * 96 * days:,} generated rows of "
        f"`household,start,end,kwh`. DuckDB {duckdb.__version__} sums `kwh` by household, for "
        "which it decodes no time in Parquet. Each is one run of a new process, start-up included. "
        "The targets are 3 times DuckDB, and 2 GB."
    )
    print_table(("File", "DuckDB", "`analyze`", "Ratio", "Memory"), rows)


def accuracy(scratch, trials):
    rows = []
    print("trials", file=sys.stderr)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Each design has a process, and needs one core.
    with ProcessPoolExecutor(len(DESIGNS), get_context("spawn")) as pool:
        running = {}
        for design in DESIGNS:
            (scratch / design).mkdir()
            running[design] = pool.submit(simulate, scratch / design, design, trials, SIMULATED)
    for design, result in running.items():
        shares = result.result()
        rows.append(
            (
                design,
                f"{shares.covered:.1%}, {verdict(0.93 <= shares.covered <= 0.97)}",
                f"{shares.found:.1%}, {verdict(0.75 <= shares.found <= 0.85)}",
            )
        )
    print(
        f"{trials} seeded trials of each design, each of {SIMULATED} new households in three "
        "strata for a week. Loads are generated: log-normal, autocorrelated over hours and days, "
        f"and 2% missing. `power` sees the {PAST_DAYS} days before, and the effect that it names "
        "is planted. The targets are 93 to 97%, and 75 to 85%."
    )
    print_table(("Design", "The 95% interval covers it", "It is found"), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run")
    parser.add_argument("--only", choices=("CSV", "Parquet", "trials"), help="one part alone")
    arguments = parser.parse_args()
    print("## Effects\n")
    with tempfile.TemporaryDirectory() as scratch:
        if formats := [name for name in ("CSV", "Parquet") if arguments.only in (None, name)]:
            speed(Path(scratch), 20 if arguments.quick else 365, formats)
        if arguments.only in (None, "trials"):
            accuracy(Path(scratch), 20 if arguments.quick else 500)


if __name__ == "__main__":
    main()
