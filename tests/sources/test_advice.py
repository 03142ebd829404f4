"""Every message of the price and household readers that names an option, with its advice taken."""

import ast
import json
import re
from datetime import datetime
from pathlib import Path

import pytest

from ecogrid import sources
from support.markets import create_market, run
from support.price_documents import workbook


def table(header, first="1", second="2"):
    return f"{header}\n2027-01-13 00:00;{first}\n2027-01-13 01:00;{second}"


def dated(first, second):
    return f"UTC;EUR/MWh\n{first};1\n{second};2"


def numbered(name, *numbers, day="2027-01-13"):
    return f"Date;{name};EUR/MWh" + "".join(f"\n{day};{n};{n}" for n in numbers)


def entries(*prices):
    return [{"start": f"2027-01-13T0{n}:00Z", "price": price} for n, price in enumerate(prices)]


SHEET = [["UTC", "EUR/MWh"], ["2027-01-13 00:00", 1], ["2027-01-13 01:00", 2]]
SWAPPED = [SHEET[0], [datetime.fromisoformat("2027-01-12T23:00"), 1], ["13/01/2027 00:00", 2]]
LONG = "Spot price as the exchange published it, before any tariff or tax: "
ONE = "2027-01-13T00:00:00Z,2027-01-13T01:00:00Z,1,EUR"

# The file, the options at first, the options as advised, and a price that then comes out.
PRICES = [
    (table("Time;EUR/MWh"), "", "--timezone=UTC", ONE),
    (table("UTC;DK1 EUR;DK2 EUR", "5;1", "6;2"), "", "--area=DK2", ONE),
    (table("UTC;∅ Anrainer DE/LU [€/MWh]"), "--area=DE", "--area=DE-LU NEIGHBOURS", ONE),
    (table("UTC;Land;EUR", "Spain;1", "Spain;2"), "--area=DK", "--area=ES (Spain)", ONE),
    (table("UTC;Price"), "", "--currency=EUR", ONE),
    (table("UTC;DKK"), "--rate=2", "--rate=2 --currency=EUR", ",2,EUR"),
    (table("UTC;DKK"), "--currency=EUR", "--currency=EUR --rate=2", ",2,EUR"),
    (table("UTC;Price"), "--currency=EUR --rate=2", "+ --file-currency=DKK", ",2,EUR"),
    (table("UTC;EUR"), "--file-currency=DKK", "", ONE),
    (table("UTC;DKK;NOK", "1;5", "2;6"), "", "--currency=NOK", ",5,NOK"),
    (
        table("UTC;DKK;NOK", "1;5", "2;6"),
        "--currency=SEK --rate=2",
        "+ --file-currency=NOK",
        ",10,SEK",
    ),
    (table("UTC;øre/kWh"), "--currency=EUR", "--currency=NOK", ",10,NOK"),
    (
        table("HourUTC;SpotPriceEUR;SpotPriceDKK", "1;", "2;15"),
        "--currency=DKK",
        "+ --rate=7",
        ",7,DKK",
    ),
    (table("UTC;EUR"), "", "--unit=kWh", ",1000,EUR"),
    (table("UTC;EUR/MWh"), "--unit=kWh", "", ONE),
    (table("UTC;EUR/kWh"), "--unit=ct/kWh", "", ",1000,EUR"),
    (table("UTC;EUR/kWh"), "--unit=p/kWh", "", ",1000,EUR"),
    (json.dumps({"currency": "EUR", "data": entries(1, 2)}), "", "--unit=MWh", ONE),
    (table("UTC;EUR/MWh", "1.234", "5"), "", "--decimal=,", ",1234,EUR"),
    (table("UTC;EUR/MWh", "1,5"), "--decimal=.", "--decimal=,", ",1.5,EUR"),
    ("UTC;EUR/MWh\n2027-01-13 00:00;1", "", "--resolution=1h", ONE),
    (numbered("Period", 1, 2), "--timezone=UTC", "+ --resolution=1h", ONE),
    (numbered("Hour", *range(1, 26), day="2027-10-31"), "--timezone=UTC", "--timezone=CET", ",25,"),
    (dated("03/04/2027 00:00", "03/04/2027 01:00"), "", "--date-order=mdy", "2027-03-04T00"),
    (dated("27-01-13 00:00", "27-01-13 01:00"), "", "--date-order=ymd", ONE),
    (workbook(A=SWAPPED), "", "--date-order=dmy", "2027-01-12T23:00:00Z,2027-01-13T00"),
    (workbook(A=[SHEET[0], ["x", 9]], B=SHEET), "", "--sheet=B", ONE),
    (dated("2027-01-12 24:00", "2027-01-13 01:00"), "", "--end-column=UTC", "01:00:00Z,2,EUR"),
    (table("A;B"), "", "--time-column=A --price-column=B --currency=EUR --timezone=UTC", ONE),
    (
        table("Title\nA UTC;X (EUR/MWh);Y (EUR/MWh)\n;net;gross", "5;1", "6;2"),
        "",
        "--price-column=Y (EUR/MWh) gross",
        ONE,
    ),
    (table("", "5;1", "6;2"), "", "--price-column=column 3 --currency=EUR --timezone=UTC", ONE),
    (table("UTC;EUR;EUR", "5;1", "6;2"), "", "--price-column=EUR (column 3)", ONE),
    (
        table(f"UTC;A {LONG};B {LONG}", "5;1", "6;2"),
        "--currency=EUR",
        f"+ --price-column=B {LONG[:58]}...",
        ONE,
    ),
    (
        table("UTC;Price A;Price B", "5;1", "6;2"),
        "",
        "--price-column=Price B --currency=EUR --unit=MWh",
        ONE,
    ),
    (
        json.dumps({"data": [{"t": e["start"], "p": e["price"]} for e in entries(1, 2)]}),
        "",
        "--time-column=t --price-column=p --currency=EUR --unit=MWh",
        ONE,
    ),
    (
        json.dumps({"unit": "EUR/MWh", "buy": entries(5, 6), "sell": entries(1, 2)}),
        "",
        "--price-column=sell.price",
        ONE,
    ),
    (
        table("Time A;Time B;EUR/MWh", "2027-02-01 00:00;1", "2027-02-01 01:00;2"),
        "--timezone=UTC",
        "+ --time-column=Time A",
        ONE,
    ),
    (
        "From;To;Until;EUR/MWh\n2027-01-13T00:00Z;2027-01-13T01:00Z;2028-01-01T00:00Z;1",
        "",
        "--end-column=To",
        ONE,
    ),
]
IMPORTS = [
    (table("UTC;Price"), "--unit=MWh", "+ --currency=EUR --rate=7", "Lowest: 7 DKK"),
    (table("UTC;ct/kWh"), "", "--currency=EUR --rate=7", "Lowest: 70"),
    (table("UTC;EUR/MWh"), "--currency=NOK", "--rate=7", "Lowest: 7 DKK"),
    (table("UTC;Denmark DKK/MWh"), "", "--area=DK", "Lowest: 1 DKK"),
]
HOUSEHOLDS = [
    ("household\n7", "", "--to=spot", "1 household"),
    ("household;stream\n7;", "", "--to=spot", "1 household"),
    ("household;from\n7;03/04/2090", "--to=spot", "+ --date-order=dmy", "1 household"),
    (
        workbook(A=[["household"], [7]], B=[["household"], [8], [9]]),
        "--to=spot",
        "+ --sheet=B",
        "2 h",
    ),
    (
        (Path(__file__).with_name("inputs") / "households_filtered.xlsx").read_bytes(),
        "--to=spot",
        "+ --skip-hidden",
        "2 households",
    ),
]
CASES = [
    *((("prices", "read"), *case) for case in PRICES),
    *((("prices", "import", "--stream=spot"), *case) for case in IMPORTS),
    *((("assign", "--dry-run", "--file"), *case) for case in HOUSEHOLDS),
]


@pytest.fixture(scope="module")
def attempt(tmp_path_factory):
    folder = tmp_path_factory.mktemp("advice")
    with create_market(folder / "market", market={"area": "DK2", "currency": "DKK"}) as market:
        market.streams.add("spot")

    def run_on(command, content, options):
        (folder / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        flags = filter(None, re.split(r" (?=--)", options.strip()))
        result = run("--dir", folder / "market", *command, folder / "file", *flags)
        result.err = " ".join(result.err.split())
        return result

    return run_on


@pytest.mark.parametrize(
    ("command", "content", "first", "advised", "expected"),
    CASES,
    ids=[f"{case[0][1]} {case[2]} then {case[3]}"[:70] for case in CASES],
)
def test_advice_works_when_it_is_followed(attempt, command, content, first, advised, expected):
    advised = advised.replace("+", first, 1) if advised.startswith("+") else advised
    said = attempt(command, content, first).err
    changed = set(first.split(" --")) ^ set(advised.split(" --"))
    assert any(f"--{each.strip(' -').partition('=')[0]}" in said for each in changed if each), said
    result = attempt(command, content, advised)
    assert result.code == 0, result.err
    assert expected in (" ".join(result.out.split()) if "read" not in command else result.out)


@pytest.mark.slow
def test_every_message_that_names_an_option_is_among_those_tried(attempt):
    said = " ".join(attempt(*case[:3]).err for case in CASES)
    root = Path(sources.__file__).parent
    paths = [root / "options.py", root / "series.py"]
    paths += [
        path for name in ("prices", "households", "text") for path in root.glob(f"{name}/*.py")
    ]
    pieces = {
        " ".join(node.value.split())
        for path in paths
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    }
    naming = [piece for piece in pieces if re.search(r"(^| )--([a-z]|$)", piece) and piece != "--"]
    assert len(naming) > 25
    assert [piece for piece in naming if piece not in said] == []
