"""Whether memory and the store stay flat while a market lives through a simulated year."""

import argparse
import gc
import os
import re
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

from benchmarks.report import print_table, verdict
from support.ageing import Ageing
from support.serving import broker_pid

RETENTION_DAYS = 30
MOST_GROWTH = 1.1


def resident_megabytes(pid):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 976.5625


def measure(ageing):
    gc.collect()
    context = ageing.market.context
    with context.store.read() as db:
        messages = db.exec_driver_sql("SELECT count(*) FROM messages").scalar_one()
    return {
        "Service and subscriber, MB": resident_megabytes(os.getpid()),
        "Python's memory blocks": sys.getallocatedblocks(),
        "Broker, MB": resident_megabytes(broker_pid(os.getpid())),
        "Open files": len(list(Path("/proc/self/fd").iterdir())),
        "Stored messages": messages,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two weeks in place of a year")
    parser.add_argument(
        "--step", type=int, default=240, choices=[5, 15, 60, 240], help="minutes between prices"
    )
    options = parser.parse_args()
    step = timedelta(minutes=options.step)
    marks, retention = ((7, 10, 14), 2) if options.quick else ((91, 182, 365), RETENTION_DAYS)
    slot, found = min(step, timedelta(hours=1)), []
    with (
        tempfile.TemporaryDirectory() as folder,
        Ageing(Path(folder), slot, retention, max(step, timedelta(hours=1))) as ageing,
    ):
        for day in marks:
            ageing.live(day - ageing.days, step)
            found.append(measure(ageing))
            print(f"day {day}: {found[-1]}", file=sys.stderr)

    print("## A simulated year\n")
    print(
        "The service, the embedded broker and a subscriber run on a simulated clock that moves\n"
        f"{options.step} minutes at a time, {ageing.slots:,} times, each once the price has "
        "reached the subscriber.\nEvery day has new prices and a move. Messages are kept for "
        f"{retention} days. Flat means at most {MOST_GROWTH - 1:.0%}\nabove day {marks[0]}."
    )
    rows = []
    for name in found[0]:
        figures = [each[name] for each in found]
        flat = figures[-1] <= MOST_GROWTH * figures[0]
        rows.append([name, *(f"{figure:,.0f}" for figure in figures), verdict(flat)])
    print_table(["", *(f"Day {day}" for day in marks), "Flat"], rows)


if __name__ == "__main__":
    main()
