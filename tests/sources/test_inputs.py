"""The made-up files in `inputs/`, each of a kind that was once misread or refused."""

import csv
import io
import random
import re
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

import pytest

from ecogrid.errors import InputError
from support.markets import create_market, run
from support.price_documents import utc, workbook

INPUTS = Path(__file__).with_name("inputs")
HOUR = timedelta(hours=1)
DANISH = {"timezone": "Europe/Copenhagen"}
MIDNIGHT = "2027-01-12T23:00"
OCTOPUS = {"price_column": "value_inc_vat", "currency": "GBP", "unit": "p/kWh"}


def prices(first, values, currency="EUR", step=HOUR):
    times = (utc(first) + n * step for n in range(len(values)))
    return [(t, t + step, Decimal(str(v)), currency) for t, v in zip(times, values, strict=True)]


def rising(first, count):
    return [Decimal(first) + n for n in range(count)]


TABLES = [
    ("smard_areas.csv", DANISH | {"area": "DE-LU"}, prices(MIDNIGHT, rising("100.10", 2))),
    ("smard_areas.csv", DANISH | {"area": "DK2"}, prices(MIDNIGHT, ["72.20", "74.20"])),
    ("country_column.csv", {"area": "Denmark"}, prices("2027-01-13T00:00", rising("70.5", 4))),
    ("pence.csv", {}, prices("2027-01-13T00:00", [125, 135], "GBP", HOUR / 2)),
    ("hour_ending.csv", {}, prices("2027-01-13T00:00", rising(81, 4))),
    (
        "hour_ending.csv",
        {"time_column": "Hour ending (UTC)"},
        prices("2027-01-13T00:00", rising(81, 4)),
    ),
    ("ordinal_25h.csv", DANISH, prices("2027-10-30T22:00", rising(101, 25))),
    ("period_96.csv", DANISH, prices(MIDNIGHT, rising(101, 96), step=HOUR / 4)),
    ("smard_spring_end.csv", DANISH, prices("2027-03-27T23:00", rising("70.10", 3))),
    ("unnamed_date_column.csv", DANISH | {"area": "DK2"}, prices(MIDNIGHT, rising("80.2", 4))),
    (
        "kl_hour_range.csv",
        DANISH | {"area": "NO1", "currency": "NOK", "unit": "kWh"},
        prices(MIDNIGHT, [900, 910, 920, 930], "NOK"),
    ),
    ("drift.csv", {}, prices("2027-01-13T21:00", rising(1, 5))),
    ("two_header_rows.csv", {}, prices(MIDNIGHT, rising("80.5", 4))),
    ("hours_across.csv", DANISH | {"currency": "EUR"}, prices(MIDNIGHT, rising("60.5", 24))),
    ("series_to_csv.csv", {"currency": "EUR"}, prices(MIDNIGHT, rising("80.5", 4))),
]
OTHERS = [
    (
        "period_96.csv",
        DANISH | {"resolution": "15m"},
        prices(MIDNIGHT, rising(101, 96), step=HOUR / 4),
    ),
    ("drift.csv", {"resolution": "1h"}, prices("2027-01-13T21:00", rising(1, 5))),
    ("epoch_records.json", {}, prices(MIDNIGHT, rising("80.5", 3))),
    (
        "octopus.json",
        OCTOPUS,
        prices("2027-01-12T23:30", [84], "GBP", 5 * HOUR)
        + prices("2027-01-13T04:30", [210], "GBP", 19 * HOUR),
    ),
]


def read_command(name, **options):
    flags = (f"--{option.replace('_', '-')}={value}" for option, value in options.items())
    return run("prices", "read", INPUTS / name, *flags)


@pytest.mark.parametrize(("name", "options", "expected"), TABLES + OTHERS)
def test_a_price_file_is_read_right(name, options, expected):
    result = read_command(name, **options)
    assert result.code == 0, result.err
    rows = list(csv.reader(result.out.splitlines()))[1:]
    time = datetime.fromisoformat
    assert [(time(a), time(b), Decimal(v), currency) for a, b, v, currency, _ in rows] == expected


@pytest.mark.parametrize(
    ("name", "options", "code", "said"),
    [
        ("country_column.csv", {}, 1, r"several areas: DK \(Denmark\), ES \(Spain\)"),
        ("smard_spring_end.csv", DANISH, 0, "wrong date in line 3"),
        ("octopus.json", {}, 1, "'value_exc_vat', 'value_inc_vat'.*--price-c.*--currency.*--unit"),
    ],
)
def test_what_is_in_doubt_is_said(name, options, code, said):
    result = read_command(name, **options)
    assert result.code == code
    assert re.search(said, " ".join(result.err.split()))


DATE = re.compile(r"(\d{4}|\d\d)[-./](\d\d)[-./](\d{4}|\d\d)(?![\dT])")
DATES = ("%Y-%m-%d", "%Y/%m/%d", "%d-%m-%Y", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y")
ENCODINGS = ("utf-8-sig", "utf-16", "cp1252", "mac_roman", "cp850", "ascii", "xlsx", "html")


def saved_again(rows, choose):
    encoding, spelling, mark = choose(ENCODINGS), choose(DATES), choose(".,")

    def date(found):
        year, day = sorted(found.group(1, 3), key=len, reverse=True)
        return format(datetime.fromisoformat(f"{year}-{found[2]}-{day}"), spelling)

    def cell(text):
        if not re.fullmatch(r"\d+[.,]\d+", text):
            return DATE.sub(date, text)
        return float(text.replace(",", ".")) if encoding == "xlsx" else re.sub("[.,]", mark, text)

    rows = [[cell(text) for text in row] for row in rows]
    if encoding == "xlsx":
        return workbook(Sheet=rows)
    if encoding == "html":
        return f"<table>{''.join('<tr><td>' + '<td>'.join(row) for row in rows)}</table>"
    csv.writer(text := io.StringIO(), delimiter=choose(",;\t|")).writerows(rows)
    # A code page that has no euro sign spells it out, and loses other signs.
    return (
        text.getvalue()
        .replace("€", choose(["EUR"] + ["€"] * (encoding not in ("cp850", "ascii"))))
        .encode(encoding, "replace")
    )


@pytest.mark.parametrize(("name", "options", "expected"), TABLES)
def test_a_table_gives_the_same_prices_however_it_is_saved(read, name, options, expected):
    text = (INPUTS / name).read_text("utf-8")
    rows = list(csv.reader(text.splitlines(), delimiter=";" if ";" in text else ","))
    choose = random.Random(name).choice
    for _ in range(25):
        content = saved_again(rows, choose)
        try:
            found = read(content, **options).prices
        except InputError as error:
            pytest.fail(f"{error} {content[:300]}")
        assert [(p.start, p.end, p.value, p.currency) for p in found] == expected, content[:300]


@pytest.fixture
def command(tmp_path):
    with create_market(tmp_path / "market", market={"area": "DK2", "currency": "DKK"}) as market:
        market.streams.add("spot", flat=1)
        market.streams.add("peak", flat=2)

    def run_there(*arguments):
        result = run("--dir", tmp_path / "market", *arguments)
        result.err = " ".join(result.err.split())
        return result

    return run_there


def test_another_countrys_prices_are_not_imported(command):
    result = command(
        "prices", "import", INPUTS / "country_other.csv", "--stream=spot", "--rate=7.46"
    )
    assert result.code == 1
    assert "prices are for ES" in result.err


def test_an_import_warns_of_a_currency_that_it_assumes(command):
    arguments = ("prices", "import", INPUTS / "series_to_csv.csv", "--stream=spot", "--unit=MWh")
    assert "DKK, is assumed" in command(*arguments).err
    told = command(*arguments, "--currency=DKK")
    assert (told.code, "assumed" in told.err) == (0, False)


def assigned(command, name, *flags):
    result = command("assign", "--file", INPUTS / name, "--to=spot", "--backdate", *flags)
    assert result.code == 0, result.err
    households = (0, 77777, 77778, 77779)
    timelines = {n: command("history", n, "--json").json()["timeline"] for n in households}
    return result.err, {n: timeline for n, timeline in timelines.items() if timeline}


def test_merged_cells_apply_to_all_their_rows(command):
    _, timelines = assigned(command, "households_merged.xlsx")
    assert {n: [(m["stream"], m["start"]) for m in each] for n, each in timelines.items()} == {
        n: [("peak", "2027-01-31T23:00:00Z")] for n in (77777, 77778, 77779)
    }


@pytest.mark.parametrize(
    ("name", "flags", "said", "households"),
    [
        ("households_filtered.xlsx", [], "row 3.*--skip-hidden", [77777, 77778, 77779]),
        ("households_filtered.xlsx", ["--skip-hidden"], "Left out row 3", [77777, 77779]),
        ("households_zero_rows.xlsx", [], r"Left out rows \d-\d, where 0", [77777, 77778]),
        ("households_acute.csv", [], "", [77777, 77778]),
    ],
)
def test_a_household_file_is_read_as_it_looks(command, name, flags, said, households):
    warnings, timelines = assigned(command, name, *flags)
    assert re.search(said, warnings)
    assert list(timelines) == households


def test_a_rosters_hidden_row_is_named_and_can_be_left_out(command, tmp_path):
    design = INPUTS / "households_filtered.toml"
    assert re.search("row 3.*skip_hidden = true", command("experiment", "plan", design).err)
    text = design.read_text().replace("strata = []", "strata = []\nskip_hidden = true")
    (tmp_path / "design.toml").write_text(text)
    roster = "households_filtered.xlsx"
    (tmp_path / roster).write_bytes((INPUTS / roster).read_bytes())
    result = command("experiment", "plan", tmp_path / "design.toml")
    assert (result.code, "Left out row 3" in result.err) == (0, True)
