"""How the time to read or import a file grows with its rows."""

import argparse
import gc
import json
import statistics
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import openpyxl

from benchmarks.report import print_table, verdict
from ecogrid import Market
from ecogrid.sources.households.files import read_assignments
from ecogrid.sources.prices.files import read_price_file
from support import markets

DANISH = ZoneInfo("Europe/Copenhagen")
START = datetime(2026, 1, 1, tzinfo=UTC)
QUARTER = timedelta(minutes=15)
TEN_YEARS = 3650 * 96
HOUSEHOLDS = 1_000_000
MOST = 13
ROUNDS = 3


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


def prices_xlsx(path, rows):
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["Time (UTC)", "Price (EUR/MWh)"])
    for at, price in quarters(rows):
        sheet.append([at.replace(tzinfo=None), float(price)])
    book.save(path)


def households_csv(path, rows):
    lines = (
        f"{number * 2147 + 1};stream-{number % 4};{number % 28 + 1:02}.04.2090;\n"
        for number in range(rows)
    )
    path.write_text("installationsnummer;stream;fra;til\n" + "".join(lines))


def households_xlsx(path, rows):
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["Installationsnummer", "Stream"])
    for number in range(rows):
        sheet.append([number * 2147 + 1, f"stream-{number % 4}"])
    book.save(path)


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the rows")
    shrink = 100 if parser.parse_args().quick else 1
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for name, write, read, full in CASES:
            print(name, file=sys.stderr)
            rows = full // shrink
            files = [(size, Path(folder, str(size))) for size in (rows // 10, rows)]
            for size, path in files:
                write(path, size)
            rounds = [[seconds(read, *file) for file in files] for _ in range(ROUNDS)]
            small, large = map(statistics.median, zip(*rounds, strict=True))
            ratio = large / small
            times = (f"{small:.2f} s", f"{large:.2f} s", f"{ratio:.1f}")
            table.append((name, f"{rows:,}", *times, verdict(ratio <= MOST)))
    print("## Reading and importing files\n")
    print(
        "Generated files of 15-minute prices and of households, at full size and at a tenth. "
        "Commands also store them in a new SQLite market. Times are processor seconds, the median "
        f"of {ROUNDS} runs. "
        f"Ten times the rows should take about ten times as long, here taken as at most {MOST}."
    )
    print_table(("Work", "Rows", "A tenth", "All", "Ratio", "Target"), table)


if __name__ == "__main__":
    main()
