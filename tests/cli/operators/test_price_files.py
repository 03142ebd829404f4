import json
import re
from zoneinfo import ZoneInfo

import pytest
import typer
from typer.testing import CliRunner

from ecogrid.cli.operators.price_files import describe, read
from ecogrid.cli.progress import progress_bar
from ecogrid.sources.prices.files import read_price_file
from support import markets
from support.environment import public_file, wait_until
from support.price_documents import utc

OWN = """\
start_utc,end_utc,price,currency,unit
2026-01-20T00:00:00Z,2026-01-20T01:00:00Z,1.234,DKK,MWh
2026-01-20T01:15:00Z,2026-01-20T01:30:00Z,-950,DKK,MWh
"""


def run(*arguments):
    app = typer.Typer()
    app.command()(read)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "prices"
    path.write_text(OWN)
    return path


@pytest.mark.slow
def test_every_public_file_gives_exactly_its_expected_series():
    expectations = sorted(public_file("prices/expected").iterdir())
    assert expectations
    for expected in expectations:
        name, area, currency = re.fullmatch(
            r"(.*?\.(?:csv|json|xml))\.([^.]+)(?:\.(DKK))?\.csv", expected.name
        ).groups()
        options = ["--currency", currency] if currency else []
        result = markets.run(
            "prices", "read", public_file(f"prices/{name}"), "--area", area, *options
        )
        assert (result.code, result.out.encode()) == (0, expected.read_bytes()), expected.name


def test_what_is_printed_reads_back_unchanged(file):
    assert run(file).stdout == OWN
    printed = run(file, "--json").stdout
    assert json.loads(printed)["prices"][0]["price"] == "1.234"
    file.write_text(printed)
    assert run(file).stdout == OWN


def test_gaps_are_told_on_stderr(file):
    assert "no DKK price for 2026-01-20T01:00:00Z to 2026-01-20T01:15:00Z" in run(file).stderr


def test_no_data_is_the_header_alone_and_a_note(file):
    file.write_text('{"total":0,"records":[]}')
    result = run(file)
    assert (result.exit_code, result.stdout) == (0, OWN.splitlines(keepends=True)[0])
    assert "No prices" in result.stderr


def test_every_option_reaches_the_reader(file):
    file.write_text("A;B\n03/04/2026 02:00;1.500")
    options = (
        "--time-column A --price-column B --timezone Europe/Copenhagen --unit kWh --decimal . "
        "--date-order mdy --resolution 5m --file-currency EUR --currency DKK --rate 7,5"
    )
    row = run(file, *options.split()).stdout.splitlines()[1]
    assert row == "2026-03-04T01:00:00Z,2026-03-04T01:05:00Z,11250.0,DKK,MWh"


@pytest.mark.parametrize("option", ["--rate", "--resolution"])
def test_an_option_that_is_no_number_is_a_usage_error(file, option):
    assert run(file, option, "plenty").exit_code == 2


def test_a_description_has_span_resolution_gaps_and_extremes(file):
    assert describe(read_price_file(file), ZoneInfo("Europe/Copenhagen")).splitlines() == [
        "Read 2 prices (ecogrid's own table).",
        "  Span:       2026-01-20 01:00+01:00 to 2026-01-20 02:30+01:00",
        "  Resolution: 60, 15 minutes",
        "  Gaps:       2026-01-20 02:00+01:00 to 2026-01-20 02:15+01:00",
        "  Lowest:     -950 DKK/MWh at 2026-01-20 02:15+01:00",
        "  Highest:    1.234 DKK/MWh at 2026-01-20 01:00+01:00",
    ]


def test_the_bar_shows_on_a_terminal_even_for_work_that_counts_no_steps(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar("Reading [b].csv", after=0) as progress:
        wait_until(lambda: "Reading [b].csv" in capsys.readouterr().err, "the bar")
        progress(1, 2)
        wait_until(lambda: "50%" in capsys.readouterr().err, "its percentage")


@pytest.mark.parametrize(("terminal", "after"), [("1", 3600), ("0", 0)])
def test_the_bar_stays_out_of_pipes_and_of_short_work(monkeypatch, capsys, terminal, after):
    monkeypatch.setenv("TTY_COMPATIBLE", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar("Reading", after=after) as progress:
        progress(1, 2)
    assert capsys.readouterr() == ("", "")


def test_prices_of_another_area_are_imported_only_when_it_is_named(market, file):
    file.write_text("HourUTC;PriceArea;SpotPriceDKK\n2090-01-01 05:00;DK1;1,5")
    market.streams.add("spot")
    command = ("--dir", market.directory.root, "prices", "import", file, "--stream", "spot")
    span = utc("2090-01-01T05:00"), utc("2090-01-01T06:00")
    refused = markets.run(*command)
    assert (refused.code, market.prices.schedule("spot", *span)) == (1, [])
    assert "for DK1, but the market's area is DK2" in refused.err
    assert markets.run(*command, "--area", "dk1").code == 0
    assert [price.value for price in market.prices.schedule("spot", *span)] == [1.5]
