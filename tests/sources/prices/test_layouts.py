"""Columns whose names alone would mislead, or say nothing."""

import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from ecogrid.errors import InputError
from support.price_documents import slots

DANISH = {"timezone": "Europe/Copenhagen", "currency": "EUR", "unit": "MWh"}
TWO_ROWS = "\n2027-01-13T01:00Z,80\n2027-01-13T02:00Z,90"
RECORDS = [{"time": "2027-01-13T00:00Z", "price": 80}, {"time": "2027-01-13T01:00Z", "price": 90}]
CHART = {
    "x": [record["time"] for record in RECORDS],
    "series": [{"name": "Load", "data": [1, 2]}, {"name": "Price", "data": [80, 90]}],
}
TWO_HOURS = ["00:00-01:00 80", "01:00-02:00 90"]


def drifting(hour):
    shown = datetime(2027, 10, 31, hour - (hour > 2), tzinfo=UTC)
    return f"{shown - hour * timedelta(milliseconds=5):%F %T.%f}"


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("Year,Month,Day,Hour,Price", lambda n: f"2027,10,31,{n + 1}", {}),
        ("Tag,Monat,Jahr,Stunde,Minute,Preis", lambda n: f"31,10,2027,{n - (n > 2)},0", {}),
        ("Day,Date,Hour,Price", lambda n: f"Sun,2027-10-31,{n + 1}", {}),
        ("Date,Hour ending,Repeated hour,Price", lambda n: f"2027-10-31,{n + 1},N", {}),
        ("Date,Position,Price", lambda n: f"2027-10-31,{n + 1}", {}),
        ("Data,Ora,Price", lambda n: f"31/10/2027,{n + 1}", {"time_column": "Data"}),
        (",Date,Hour,0", lambda n: f"{n},2027-10-31,{n + 1}", {}),
        ("Time,Price", drifting, {}),
    ],
)
def test_the_day_of_25_hours_is_read_whole(read, header, row, options):
    content = header + "".join(f"\n{row(n)},{100 + n}" for n in range(25))
    first, hour = datetime(2027, 10, 30, 22, tzinfo=UTC), timedelta(hours=1)
    assert [(p.start, p.end, p.value) for p in read(content, **DANISH, **options).prices] == [
        (first + n * hour, first + (n + 1) * hour, 100 + n) for n in range(25)
    ]


@pytest.mark.parametrize(
    ("header", "first"),
    [
        ("Stunde endend,Preis", 0),
        ("Zeitstempel (Intervallende),Preis", 0),
        ("Time (afsluttet),Pris", 0),
        ("Time,Hour-ending price", 0),
        ("# Timestamps mark the end of each hour\nTime,Price", 0),
        ("Prices for the period ending 31 January 2027\nTime,Price", 1),
        ("# Timestamps mark the start and not the end of each hour\nTime,Price", 1),
        ("Hour-ending prices\nStart,Price", 1),
    ],
)
def test_times_are_ends_where_the_file_says_so(read, header, first):
    assert read(header + TWO_ROWS, **DANISH).prices[0].start.hour == first


@pytest.mark.parametrize(
    ("name", "suffix", "currency"),
    [
        ("Price (p)", "", "GBP"),
        ("Price in p", "", "GBP"),
        ("Price (ppkwh)", "", "GBP"),
        ("Price", "p", "GBP"),
        ("Hinta (snt/kWh)", "", "EUR"),
    ],
)
def test_small_coins_are_hundredths(read, name, suffix, currency):
    content = f"Time,{name}" + TWO_ROWS.replace(",80", f",80{suffix}") + suffix
    first = read(content, unit="kWh").prices[0]
    assert (first.value, first.currency) == (Decimal(800), currency)


@pytest.mark.parametrize(("name", "currency"), [("Kč/MWh", "CZK"), ("Price (GR) EUR/MWh", "EUR")])
def test_other_short_words_are_no_hundredths(read, name, currency):
    first = read(f"Time,{name}" + TWO_ROWS).prices[0]
    assert (first.value, first.currency) == (80, currency)


@pytest.mark.parametrize(
    "content",
    [
        "Time,German day-ahead price" + TWO_ROWS,
        "Time,Tysk elpris" + TWO_ROWS,
        json.dumps({"meta": {"country": "DE"}, "data": RECORDS}),
        json.dumps({"de": RECORDS}),
    ],
)
def test_another_countrys_prices_are_refused(read, content):
    with pytest.raises(InputError, match="no prices for DK2, only for DE-LU"):
        read(content, area="DK2", **DANISH)


@pytest.mark.parametrize(
    ("document", "options"),
    [
        ([RECORDS], {"unit": "MWh"}),
        ({"data": {"ee": RECORDS[:1], "fi": RECORDS}}, {"area": "FI", "unit": "MWh"}),
        ({"units": {"price": "EUR/MWh"}, "data": RECORDS}, {}),
        (CHART, {"unit": "MWh", "time_column": "x", "price_column": "Price.data"}),
        ({"a": {"b": RECORDS}}, {"time_column": "time", "price_column": "price"}),
    ],
)
def test_wrapped_records_are_found(read, document, options):
    assert slots(read(json.dumps(document), currency="EUR", **options)) == TWO_HOURS


def test_naming_the_columns_does_not_make_small_prices_per_mwh(read):
    document = {"data": [record | {"price": 0.25} for record in RECORDS]}
    with pytest.raises(InputError, match="--unit"):
        read(json.dumps(document), currency="EUR", time_column="time", price_column="price")
