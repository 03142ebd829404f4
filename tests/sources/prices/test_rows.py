"""Plain tables as people make them, and what spreadsheets do to them."""

from datetime import date, datetime, timedelta
from decimal import Decimal

import pytest

from ecogrid.errors import InputError
from support.price_documents import slots, utc, workbook

DANISH = {"timezone": "Europe/Copenhagen", "currency": "DKK"}
TWO_HOURS = ["00:00-01:00 1", "01:00-02:00 2"]


@pytest.mark.parametrize(
    "content",
    [
        "Start;Pris\n13.01.2027 - 01:00;1\n13.01.2027 - 02:00;2",
        "Dato;Kl.;Pris\n13-01-2027;01:00;1\n;02:00;2",
        "Fra;Til;Pris\n2027-01-13 01:00;2027-01-13 01:59;1\n2027-01-13 02:00;2027-01-13 02:59:59;2",
        ",0\n2027-01-13 01:00:00+01:00,1\n2027-01-13 02:00:00+01:00,2",
        ",DK_2\n2027-01-13 01:00:00+01:00,1\n2027-01-13 02:00:00+01:00,2",
        "13-01-2027;Udtræk\nTid;Pris\n2027-01-13 01:00;1\n2027-01-13 02:00;2",
        "All times are in UTC\nTime;Price\n2027-01-13 00:00;1\n2027-01-13 01:00;2",
        "Exported 10:00 UTC\nTime;Price\n2027-01-13 01:00;1\n2027-01-13 02:00;2",
        "Time;Time zone;Price\n2027-01-13 00:00;UTC;1\n2027-01-13 01:00;UTC;2",
        "Time;TZ;Price\n2027-10-31 02:00;CEST;1\n2027-10-31 02:00;CET;2",
        "Time;UTC offset;Price\n2027-01-13 03:00;+03:00;1\n2027-01-13 04:00;+03:00;2",
        "Time;Price\n2027-01-13 01:00;1 DKK/MWh\n2027-01-13 02:00;2 DKK/MWh",
        "Tid;Pris (kr/MWh)\n2027-01-13 01:00;1 kr.\n2027-01-13 02:00;2 kr.",
    ],
)
def test_a_table_is_read_as_its_maker_meant_it(read, content):
    assert slots(read(content, **DANISH)) == TWO_HOURS


def test_a_sheet_may_have_a_margin_a_total_and_times_as_durations(read):
    hours = [timedelta(hours=hour) for hour in (22, 23, 24)]
    rows = [
        [None, "Dato", "Fra", "Til", "Pris"],
        [None, date(2027, 1, 13), *hours[:2], 1],
        [None, None, *hours[1:], 2],
        [None, "Gennemsnit", None, None, 1.5],
    ]
    assert slots(read(workbook(Ark=rows), **DANISH)) == ["21:00-22:00 1", "22:00-23:00 2"]


@pytest.mark.parametrize("first", [0, 1])
def test_a_whole_day_shows_whether_its_hours_count_from_0_or_1(read, first):
    rows = "".join(f"\n13.01.2027;{first + hour};{hour}" for hour in range(24))
    prices = read("Dato;Time;Pris" + rows, **DANISH).prices
    assert (len(prices), prices[0].start, prices[0].value) == (24, utc("2027-01-12T23:00"), 0)


def test_a_daily_price_lasts_as_long_as_its_day(read):
    series = read("Dato;Pris\n2027-03-27;1\n2027-03-28;2\n2027-03-29;3\n2027-10-31;4", **DANISH)
    assert [(p.end - p.start) / timedelta(hours=1) for p in series.prices] == [24, 23, 24, 25]


@pytest.mark.parametrize("encoding", ["cp1252", "mac_roman", "cp850", "garbled"])
@pytest.mark.parametrize(("name", "label"), [("Pris i øre", ""), ("Pris", " øre/kWh")])
def test_oere_are_never_taken_for_kroner(read, encoding, name, label):
    text = f"Tid;Område;{name}\n2027-01-13 01:00;DK2;125,5{label}\n2027-01-13 02:00;DK2;0{label}"
    data = text.encode().decode("cp1252") if encoding == "garbled" else text.encode(encoding)
    series = read(data, unit="kWh", **DANISH)
    assert (series.prices[0].value, series.area) == (Decimal(1255), "DK2")


@pytest.mark.parametrize(
    "content",
    [
        "MTU (UTC),Price [EUR/MWh]\n03/01/2024 23:00 - 03/02/2024 00:00,1",
        "MTU (UTC),Price [EUR/MWh]\n01/03/2024 23:00 - 02/03/2024 00:00,1",
        "HourUTC,SpotPriceEUR\n3/1/2024 23:00,1\n3/2/2024 0:00,2",
        "HourUTC,SpotPriceEUR\n01-03-24 23:00,1\n02-03-24 00:00,2",
    ],
)
def test_an_exchanges_dates_are_read_in_the_order_that_runs_from_day_to_day(read, content):
    first = read(content).prices[0]
    assert (first.start, first.end) == (utc("2024-03-01T23:00"), utc("2024-03-02T00:00"))


def test_dates_that_a_spreadsheet_converted_only_up_to_the_12th_are_refused(read):
    def sheet(converted):
        rows = [[datetime.fromisoformat(converted), 1], ["13/01/2027 00:00", 2]]
        return workbook(Sheet=[["HourUTC", "SpotPriceEUR"], *rows])

    with pytest.raises(InputError, match="swapped their day and month"):
        read(sheet("2027-12-01T23:00"))
    assert len(read(sheet("2027-01-12T23:00"), date_order="dmy").prices) == 2
    assert len(read(sheet("2027-01-14T23:00")).prices) == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            "HourUTC;PriceArea;SpotPriceDKK;SpotPriceEUR\n2025-09-30 21:00;DK2;746;100\n"
            "TimeUTC;PriceArea;DayAheadPriceEUR;DayAheadPriceDKK\n2025-09-30 22:00;DK2;100;746",
            "Line 3: another table begins",
        ),
        ("Dato;Tid;Pris\n2027-01-13;23:00;1\n2027-01-13;24:00;2", "may be when the prices end"),
        ("time;DK2\n;MWh\n2026-01-01T00:00Z;25", "no columns of times and prices .* 'DK2 MWh'"),
        ("time;DK2\n;(Intraday)\n2026-01-01T00:00Z;25", "no columns of times and prices"),
        ("Spotpriser DK1\nTid;Pris\n2027-01-13 01:00;1", "only for DK1"),
        ("Tid;Region;Pris\n2027-01-13 01:00;DK1;1", "only for DK1"),
        ("Tid;øre/kWh\n2027-01-13 01:00;1 kr/kWh\n2027-01-13 02:00;2 kr/kWh", "not a price"),
        ("Tid;Pris\n2027-01-13 01:00;1 kr/kWh\n2027-01-13 02:00;2 kr/MWh", "not a price"),
        ("Tid;Tidszone;Pris\n2027-01-13 01:00;Pacific;1", "not a date or time"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content, area="DK2", **DANISH)
