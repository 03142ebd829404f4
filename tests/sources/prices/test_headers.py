"""Headers of several rows or of none, web pages, and the small units of money."""

from decimal import Decimal

import pytest

from ecogrid.errors import InputError
from support.price_documents import slots

TWO_HOURS = ["00:00-01:00 1", "01:00-02:00 2"]
ONE = "\n2027-01-13 00:00,1\n2027-01-13 01:00,2"
TWO = "\n2027-01-13 00:00,8,1\n2027-01-13 01:00,9,2"


@pytest.mark.parametrize(
    "content",
    [
        ",price" + ONE,
        "Unnamed: 0,DK_2" + ONE,
        "index,Day-ahead" + ONE,
        "Time,\n,Price (EUR/MWh)" + ONE,
        "Date,Day Ahead Auction (DK2)\n,EUR/MWh" + ONE,
        ",DK1,DK2" + TWO,
        ",DK1,DK2\nTime,Price,Price" + TWO,
        "Time,Denmark 1,Denmark 2\n,EUR/MWh,EUR/MWh" + TWO,
        "area,DK1,DK2\nunit,EUR/MWh,EUR/MWh\ntime,," + TWO,
        ",DK2,\nTime,Volume (MWh),Price (EUR/MWh)" + TWO,
        "Time,Intraday Price (EUR/MWh),Day-ahead Price (EUR/MWh)" + TWO,
        "Time,Price A (EUR/MWh),Price B (EUR/MWh)" + ONE.replace(",", ",,"),
        "Time,Price level,Price" + ONE.replace(",", ",CHEAP,"),
        ",time,price\n0,2027-01-13 00:00,1\n1,2027-01-13 01:00,2",
        "Date,Hour,Price\n2027-01-13 00:00,1,1\n2027-01-13 01:00,2,2",
        ",,Price\n13-01-2027,00 - 01,1\n13-01-2027,01 - 02,2",
        "<html><body><h1>Prices</h1><table><tr><td rowspan=2>Date<td rowspan=2>Hours"
        "<td colspan=2>EUR/MWh<tr><td>DK1<td>DK2<tr><td rowspan=2>13-01-2027"
        "<td>00&nbsp;-&nbsp;01<td>8<td>1<tr><td>01&nbsp;-&nbsp;02<td>9<td>2</table></body></html>",
    ],
)
def test_a_header_is_read_as_its_maker_meant_it(read, content):
    assert slots(read(content, area="DK2", currency="EUR", timezone="UTC")) == TWO_HOURS


@pytest.mark.parametrize("name", ["Netto kr", "Netto", "3"])
def test_a_column_is_named_by_either_row_of_its_header_or_by_its_number(read, name):
    content = "Hvornår,Brutto,Netto\n,kr,kr" + TWO
    options = {"currency": "DKK", "timezone": "UTC", "time_column": "Hvornår"}
    assert slots(read(content, price_column=name, **options)) == TWO_HOURS


def test_a_web_page_that_is_cut_short_is_refused(read):
    with pytest.raises(InputError, match="cut short"):
        read("<table><tr><td>UTC<td>EUR<tr><td>2027-01-13 00:00<td>12")


@pytest.mark.parametrize(
    ("name", "options", "currency"),
    [
        ("Price (p/kWh)", {}, "GBP"),
        ("Price (pence per kWh)", {}, "GBP"),
        ("Price (GBp/kWh)", {}, "GBP"),
        ("price_p_kwh", {}, "GBP"),
        ("Preis (Rp./kWh)", {}, "CHF"),
        ("Preis in Eurocent/kWh", {}, "EUR"),
        ("Preis (ct/kWh)", {"currency": "EUR"}, "EUR"),
        ("Pris (öre/kWh)", {"currency": "SEK"}, "SEK"),
        ("Price", {"unit": "p/kWh"}, "GBP"),
        ("Price", {"unit": "øre/kWh", "currency": "DKK"}, "DKK"),
    ],
)
def test_small_coins_are_hundredths(read, name, options, currency):
    series = read(f"UTC,{name}{ONE}", **options)
    assert (series.prices[0].value, series.currency) == (Decimal(10), currency)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("Price (p/kWh)", {"currency": "DKK"}, "in GBP, not DKK"),
        ("Price (DKK/kWh)", {"unit": "øre/kWh"}, "in whole DKK"),
        ("Price (DKK/kWh)", {"unit": "p/kWh"}, "in DKK, not GBP"),
    ],
)
def test_the_unit_option_does_not_overrule_the_file(read, name, options, cause):
    with pytest.raises(InputError, match=cause):
        read(f"UTC,{name}{ONE}", **options)
