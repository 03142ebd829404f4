import argparse
import sys
from collections import Counter

from support.simulation.mends import MENDS, without
from support.simulation.run import simulator
from support.simulation.world import Violation

parser = argparse.ArgumentParser(description="Simulate faults. One seed alone tells its story.")
parser.add_argument("first", type=int, help="the first seed")
parser.add_argument("count", type=int, nargs="?", default=1)
parser.add_argument("--without", choices=MENDS, help="a mend to take out")
parser.add_argument("--scratch", help="where to keep the markets, such as /dev/shm")
options = parser.parse_args()

broken = Counter()
with simulator(options.scratch) as run, without(options.without):
    for seed in range(options.first, options.first + options.count):
        try:
            run(seed, *([print] if options.count == 1 else []))
        except Violation as violation:
            broken[violation.kind] += 1
            print(f"seed {seed}: {violation}", flush=True)
        except Exception as error:
            if options.count == 1:
                raise
            broken["crash"] += 1
            print(f"seed {seed}: {error!r}", flush=True)
print(f"{broken.total()} of {options.count} seeds broke a promise. {dict(broken) or ''}")
sys.exit(bool(broken))
