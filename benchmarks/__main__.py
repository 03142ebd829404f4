"""Run every benchmark, one after another, and write docs/performance.md."""

import argparse
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

from benchmarks import ROOT

NAMES = (
    "announcements",
    "national",
    "portfolios",
    "slots",
    "files",
    "experiments",
    "effects",
    "page",
    "polling",
    "openadr",
    "takeover",
    "year",
)
PAGE = ROOT / "docs/performance.md"
_SECTION = re.compile(r"<!-- (\w+) -->\n(.*?)(?=\n<!-- |\Z)", re.DOTALL)


def machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{os.cpu_count()} cores ({model[1] if model else platform.machine()}) and "
        f"{memory:.0f} GiB, under Linux and Python {platform.python_version()}"
    )


def section(name, quick):
    print(f"== {name}", file=sys.stderr)
    command = [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * quick]
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True)
    print(done.stdout, flush=True)
    return re.sub(r"\n{3,}", "\n\n", done.stdout.strip()) + "\n"


def write_page(sections):
    PAGE.write_text(
        "# Performance\n\n"
        "`make bench` writes this page; `make bench ARGS=NAME` renews the section of "
        f"`benchmarks/NAME.py` alone. Everything ran on one machine with {machine()}, so servers, "
        "brokers and clients shared its cores.\n"
        + "".join(f"\n<!-- {name} -->\n{sections[name]}" for name in NAMES if name in sections)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="small runs, which write nothing")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {min(unknown)}")
    sections = dict(_SECTION.findall(PAGE.read_text())) if PAGE.exists() else {}
    for name in arguments.names or NAMES:
        sections[name] = section(name, arguments.quick)
        if not arguments.quick:
            write_page(sections)


if __name__ == "__main__":
    main()
