"""Large files: beside pandas, a bare load and the last release, and as their rows grow."""

import argparse
import gc
import io
import json
import random
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import zipfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import openpyxl
from sqlalchemy import select

from benchmarks.report import print_table, verdict
from ecogrid import Market
from ecogrid.market.store import tables
from ecogrid.model.times import slot_starts
from ecogrid.sources.households.files import read_assignments
from ecogrid.sources.prices.files import read_price_file
from support import markets
from support.environment import ROOT, wait_until

DANISH = ZoneInfo("Europe/Copenhagen")
START = datetime(2026, 1, 1, tzinfo=UTC)
QUARTER = timedelta(minutes=15)
TEN_YEARS = 3650 * 96
HOUSEHOLDS = 1_000_000
MOST = 12
ROUNDS = 3
SLOTS = {"slot_seconds": 5, "lead_seconds": 4}
RELEASE = ROOT / ".peers/release/bin/python"

PANDAS = """
import sys, pandas
table = pandas.read_csv(sys.argv[1], sep=";", decimal=",", parse_dates=["TimeUTC"])
table = table[table.PriceArea == "DK2"].sort_values("TimeUTC")
start = table.TimeUTC
columns = {"start": start, "end": start + pandas.Timedelta("15min")}
columns |= {"price": table.DayAheadPriceEUR, "currency": "EUR", "unit": "MWh"}
pandas.DataFrame(columns).to_csv(sys.stdout, index=False)
"""
NEW_MARKET = """
import sys, ecogrid
with ecogrid.Market.create(sys.argv[1]) as market:
    for number in range(4):
        market.streams.add(f"stream-{number}")
"""
BARE_LOAD = """
import csv, sqlite3, sys
with open(sys.argv[1]) as file:
    rows = csv.reader(file, delimiter=";")
    next(rows)
    rows = sorted((int(number), start, end, stream) for number, stream, start, end in rows)
with sqlite3.connect(sys.argv[2]) as db:
    db.execute("PRAGMA journal_mode = WAL")
    db.execute("CREATE TABLE m (h, start, until, stream, PRIMARY KEY (h, start)) WITHOUT ROWID")
    db.executemany("INSERT INTO m VALUES (?, ?, ?, ?)", rows)
"""


def quarters(rows):
    for number in range(rows):
        yield START + number * QUARTER, f"{number * 7919 % 50_000 / 100 - 20:.2f}"


def energinet_csv(path, rows):
    lines = (
        f"{at:%F %T};{at.astimezone(DANISH):%F %T};DK2;{price};{price}\n".replace(".", ",")
        for at, price in quarters(rows)
    )
    path.write_text("TimeUTC;TimeDK;PriceArea;DayAheadPriceEUR;DayAheadPriceDKK\n" + "".join(lines))


def energinet_json(path, rows):
    records = [
        {"TimeUTC": f"{at:%FT%T}", "PriceArea": "DK2", "DayAheadPriceEUR": float(price)}
        for at, price in quarters(rows)
    ]
    path.write_text(json.dumps({"records": records}))


def entsoe_csv(path, rows):
    def local(at):
        return f"{at.astimezone(DANISH):%d/%m/%Y %T}"

    lines = (f'"{local(at)} - {local(at + QUARTER)}","{price}"\n' for at, price in quarters(rows))
    path.write_text('"MTU (CET/CEST)","Day-ahead Price (EUR/MWh)"\n' + "".join(lines))


def entsoe_xml(path, rows):
    prices, series = list(quarters(rows)), []
    for day in (prices[first : first + 96] for first in range(0, rows, 96)):
        points = "".join(
            f"<Point><position>{position}</position><price.amount>{price}</price.amount></Point>"
            for position, (_, price) in enumerate(day, 1)
        )
        series.append(
            "<TimeSeries><in_Domain.mRID>10YDK-2--------M</in_Domain.mRID>"
            "<currency_Unit.name>EUR</currency_Unit.name>"
            "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><Period><timeInterval>"
            f"<start>{day[0][0]:%FT%RZ}</start><end>{day[-1][0] + QUARTER:%FT%RZ}</end>"
            f"</timeInterval><resolution>PT15M</resolution>{points}</Period></TimeSeries>"
        )
    root = "Publication_MarketDocument"
    path.write_text(f"<{root}><type>A44</type>{''.join(series)}</{root}>")


def write_workbook(path, header, rows):
    """openpyxl's workbook, with the rows written as XML, which takes it a minute to do."""
    book = openpyxl.Workbook()
    book.active.append(header)
    book.active.append([START.replace(tzinfo=None)])  # Style 1 is now that of dates.
    book.save(frame := io.BytesIO())
    body = "".join(f'<row r="{n}">{cells.format(n)}</row>' for n, cells in enumerate(rows, 2))
    with zipfile.ZipFile(frame) as parts, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as saved:
        for name in parts.namelist():
            text = parts.read(name).decode()
            if name.endswith("sheet1.xml"):
                text = re.sub("<dimension[^>]*>", "", text)
                text = text[: text.index('<row r="2"')] + body + text[text.index("</sheetData>") :]
            saved.writestr(name, text, compresslevel=1)


def prices_xlsx(path, rows):
    day_zero = datetime(1899, 12, 30, tzinfo=UTC)
    cells = (
        f'<c r="A{{0}}" s="1"><v>{(at - day_zero) / timedelta(days=1)}</v></c>'
        f'<c r="B{{0}}"><v>{price}</v></c>'
        for at, price in quarters(rows)
    )
    write_workbook(path, ["Time (UTC)", "Price (EUR/MWh)"], cells)


def install_numbers(rows):
    numbers = [number * 2147 + 1 for number in range(rows)]
    random.Random(1).shuffle(numbers)
    return enumerate(numbers)


def households_csv(path, rows):
    lines = (
        f"{number};stream-{row % 4};{row % 28 + 1:02}.04.2090;\n"
        for row, number in install_numbers(rows)
    )
    path.write_text("installationsnummer;stream;fra;til\n" + "".join(lines))


def households_xlsx(path, rows):
    cells = (
        f'<c r="A{{0}}"><v>{number}</v></c>'
        f'<c r="B{{0}}" t="inlineStr"><is><t>stream-{row % 4}</t></is></c>'
        for row, number in install_numbers(rows)
    )
    write_workbook(path, ["Installationsnummer", "Stream"], cells)


def read_prices(path):
    began = time.process_time()
    rows = len(read_price_file(path).prices)
    return rows, time.process_time() - began


def read_households(path):
    began = time.process_time()
    rows = len(read_assignments(path, zone=DANISH, now=START))
    return rows, time.process_time() - began


def into_a_market(counted, *command):
    """The real command on a new market, without the time that the command takes to start."""

    def run(path):
        with tempfile.TemporaryDirectory() as folder:
            with Market.create(folder) as market:
                for number in range(4):
                    market.streams.add(f"stream-{number}")
            began = time.process_time()
            result = markets.run("--dir", folder, *command, path, "--json").json()
            return result[counted], time.process_time() - began

    return run


IMPORT = into_a_market("prices", "prices", "import", "--stream", "stream-0")
ASSIGN = into_a_market("changed", "assign", "--file")
CASES = (
    ("Read Energinet's CSV", energinet_csv, read_prices, TEN_YEARS),
    ("Read Energinet's JSON", energinet_json, read_prices, TEN_YEARS),
    ("Read ENTSO-E's web export, in local time", entsoe_csv, read_prices, TEN_YEARS),
    ("Read ENTSO-E's XML", entsoe_xml, read_prices, TEN_YEARS),
    ("Read prices in xlsx", prices_xlsx, read_prices, TEN_YEARS),
    ("Read households in CSV", households_csv, read_households, HOUSEHOLDS),
    ("Read households in xlsx", households_xlsx, read_households, HOUSEHOLDS),
    ("`prices import`, Energinet's CSV", energinet_csv, IMPORT, TEN_YEARS),
    ("`assign --file`, CSV", households_csv, ASSIGN, HOUSEHOLDS),
)


def seconds(read, rows, path):
    gc.collect()
    found, elapsed = read(path)
    if found != rows:
        raise SystemExit(f"It read {found} of {rows} rows.")
    return elapsed


def growth(file, shrink):
    table = []
    for name, write, read, full in CASES:
        print(name, file=sys.stderr)
        rows = full // shrink
        files = [(size, file(write, size)) for size in (rows // 10, rows)]
        rounds = [[seconds(read, *each) for each in files] for _ in range(ROUNDS)]
        small, large = map(statistics.median, zip(*rounds, strict=True))
        ratio = large / small
        times = (f"{small:.2f} s", f"{large:.2f} s", f"{ratio:.1f}")
        table.append((name, f"{rows:,}", *times, verdict(ratio <= MOST)))
    print(
        "The same kinds of file at full size and at a tenth, without the time that Python takes to "
        f"start. Ten times the rows may take at most {MOST} times as long."
    )
    print_table(("Work", "Rows", "A tenth", "All", "Ratio", "Target"), table)


def process(*command):
    """The processor seconds that a command takes, and what it prints."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run([*map(str, command)], stdout=subprocess.PIPE, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, done.stdout


def printing(rows, *command):
    elapsed, printed = process(*command)
    if (found := printed.count(b"\n") - 1) != rows:
        raise SystemExit(f"It printed {found} of {rows} rows.")
    return elapsed


def assigning(python, path, rows):
    with tempfile.TemporaryDirectory() as folder:
        process(python, "-c", NEW_MARKET, folder)
        elapsed, printed = process(
            python, "-m", "ecogrid", "--dir", folder, "assign", "--file", path, "--json"
        )
    if (found := json.loads(printed)["changed"]) != rows:
        raise SystemExit(f"It assigned {found} of {rows} households.")
    return elapsed


def bare_load(path):
    with tempfile.TemporaryDirectory() as folder:
        return process(sys.executable, "-c", BARE_LOAD, path, Path(folder, "bare.db"))[0]


def side_by_side(file, shrink):
    slots, households = TEN_YEARS // shrink, HOUSEHOLDS // shrink
    prices = file(energinet_csv, slots)
    listed, workbook = file(households_csv, households), file(households_xlsx, households)
    races = [
        (
            f"`prices read`, {slots:,} rows",
            lambda: printing(slots, *markets.ECOGRID, "prices", "read", prices),
            "pandas",
            lambda: printing(slots, sys.executable, "-c", PANDAS, prices),
            3,
            ROUNDS,
        ),
        (
            f"`assign --file`, CSV of {households:,}",
            lambda: assigning(sys.executable, listed, households),
            "a bare sort and insert",
            lambda: bare_load(listed),
            3,
            ROUNDS,
        ),
        (
            f"`assign --file`, xlsx of {households:,}",
            lambda: assigning(sys.executable, workbook, households),
            "the last release",
            lambda: assigning(RELEASE, workbook, households),
            0.25,
            1,
        ),
    ]
    table = []
    for name, ours, rival, theirs, most, rounds in races:
        print(name, file=sys.stderr)
        pairs = [(ours(), theirs()) for _ in range(rounds)]
        own, other = map(statistics.median, zip(*pairs, strict=True))
        times = (f"{own:.2f} s", rival, f"{other:.2f} s", f"{own / other:.2f}")
        table.append((name, *times, f"at most {most}: {verdict(own / other <= most)}"))
    print(
        "Generated files of 15-minute prices, and of households in no order, which go into a new "
        f"SQLite market. Times are processor seconds of whole processes, the median of {ROUNDS} "
        "runs; the workbook is run once. pandas reads, sorts and writes the same columns."
    )
    print_table(("Work", "ecogrid", "Beside", "Its time", "Ratio", "Target"), table)


def while_serving(file, shrink):
    """Assigns under `serve`, and watches the slots until the households have been announced."""
    rows, finals, messages = HOUSEHOLDS // shrink, tables.final_prices.c, tables.messages.c
    path = file(households_csv, rows)
    with tempfile.TemporaryDirectory() as folder:
        market = markets.create_market(Path(folder), market=SLOTS)
        slot = market.settings.market.slot
        streams = len([market.streams.add(f"stream-{n}", flat=500) for n in range(4)])

        def read(query):
            with market.context.store.read() as db:
                return db.execute(query).all()

        with market, markets.Serve(Path(folder)):
            began = market.clock.now()
            _, printed = process(
                *markets.ECOGRID, "--dir", folder, "assign", "--file", path, "--json"
            )
            took = market.clock.now() - began
            announced = select(messages.sequence).where(
                messages.change >= json.loads(printed)["change"]
            )
            wait_until(lambda: read(announced), timeout=300)
            ended = market.clock.now() + slot
            wait_until(lambda: market.clock.now() > ended + slot, timeout=60)
            delivered = read(select(finals.start, finals.delivered))
    starts = list(slot_starts(began + slot, ended, slot))
    ahead = [start - at for start, at in delivered if start in starts and at and at <= start]
    missed = len(starts) * streams - len(ahead)
    print(
        f"`assign --file` while `serve` publishes {streams} streams, with slots of "
        f"{SLOTS['slot_seconds']} s and a lead of {SLOTS['lead_seconds']} s, until the households "
        "have been announced. A price is missed unless the broker has it before its slot begins."
    )
    least = f"{min(ahead).total_seconds():.1f} s" if ahead else "none"
    row = (
        f"{rows:,}",
        f"{took.total_seconds():.1f} s",
        len(starts),
        least,
        missed,
        verdict(not missed),
    )
    print_table(
        ("Households", "Assigning", "Slots", "Least lead", "Prices missed", "Target"), [row]
    )


def main():
    parts = {part.__name__: part for part in (side_by_side, growth, while_serving)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the rows")
    parser.add_argument("--only", choices=parts, help="one part")
    arguments = parser.parse_args()
    print("## Reading and importing files\n")
    with tempfile.TemporaryDirectory() as folder:

        def file(write, rows):
            if not (path := Path(folder, f"{write.__name__}-{rows}")).exists():
                write(path, rows)
            return path

        for part in [parts[arguments.only]] if arguments.only else parts.values():
            part(file, 100 if arguments.quick else 1)


if __name__ == "__main__":
    main()
