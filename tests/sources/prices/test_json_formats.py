import json
from decimal import Decimal

import pytest

from ecogrid.errors import InputError
from ecogrid.sources.prices.draft_json import read_price_json
from ecogrid.wire.price_json import write_price_json
from support.price_documents import slots, utc

HOUR = {"deliveryStart": "2026-01-20T00:00:00Z", "deliveryEnd": "2026-01-20T01:00:00Z"}


def nord_pool(name="multiAreaEntries", **fields):
    entries = [HOUR | {"entryPerArea": {"DK2": 1.5, "GER": -2, "FI": None}}]
    return {"market": "DayAhead", "currency": "NOK", name: entries} | fields


def draft(*prices, **fields):
    entries = [{"time": f"2026-01-20T{time}:00Z", "price": price} for time, price in prices]
    return json.dumps({"prices": entries} | fields).encode()


def test_json_numbers_keep_every_digit(read):
    digits = "0.12345678901234567890"
    series = read(f'[{{"TimeUTC":"2026-01-20T00:00:00","DayAheadPriceEUR":{digits}}}]')
    assert slots(series) == [f"00:00-00:15 {digits}"]


@pytest.mark.parametrize("content", ["[]", '{"total":0,"records":[]}', '{"multiIndexEntries":[]}'])
def test_an_empty_reply_is_reported_as_no_data(read, content):
    series = read(content, area="DK2")
    assert series.no_data
    assert (series.prices, series.summary()) == ((), None)


def test_one_page_of_a_longer_reply_is_said_to_be_one(read):
    series = read('{"total":96,"records":[{"HourUTC":"2024-01-01T00:00","SpotPriceEUR":1}]}')
    assert series.warnings == ("The reply is one page: 1 of 96 records.",)


@pytest.mark.parametrize("name", ["multiAreaEntries", "multiIndexEntries"])
def test_nord_pool_keeps_its_own_currency_and_area_names(read, name):
    series = read(json.dumps(nord_pool(name)), area="DE-LU")
    assert (slots(series), series.currency) == (["00:00-01:00 -2"], "NOK")
    assert read(json.dumps(nord_pool(name)), area="FI").no_data


def test_nord_pools_system_price_is_an_area(read):
    document = {"currency": "EUR", "multiDataEntries": [HOUR | {"price": 3, "turnover": 40}]}
    assert slots(read(json.dumps([document, document]), area="SYSTEM")) == ["00:00-01:00 3"]


def test_preliminary_prices_come_with_a_warning(read):
    text = json.dumps(nord_pool(areaStates=[{"state": "Preliminary", "areas": ["DK2"]}]))
    assert "Preliminary" in read(text, area="DK2").warnings[0]
    assert read(text, area="GER").warnings == ()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (json.dumps(nord_pool()), "in NOK, not DKK"),
        (json.dumps(nord_pool(market="SIDC_IntradayAuction1")), "day-ahead"),
        (json.dumps(nord_pool(currency=None)), "no currency"),
        ('{"multiAreaEntries":[1]}', "not a list of objects"),
        ('[{"HourUTC":"2024-01-01T00:00","SpotPriceDKK":true}]', "Record 1: 'True' is not a price"),
        ('[{"SpotPriceDKK":1,"SpotPriceDKK":2}]', "two values"),
        ('{"records":[{"Minutes5UTC":"2024-01-01T00:00","CO2":1}]}', "no times and prices"),
        ('{"records":[', "cut short"),
        ('{"error":"busy"}', "no known price format"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_doubtful_json_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content, area="DK2", currency="DKK")


def test_the_drafts_prices_are_per_kwh_and_the_last_entry_only_closes(read):
    data = draft(("00:00", 0.028), ("02:00", -0.0251), ("03:00", 99), currency="USD")
    assert slots(read_price_json(data, None)) == ["00:00-02:00 28", "02:00-03:00 -25.1"]
    assert read(data) == read_price_json(data, "USD")


def test_no_price_outlasts_valid_till():
    data = draft(("00:00", 1), ("02:00", 2), ("03:00", 2), validTill="2026-01-20T01:30:00Z")
    assert slots(read_price_json(data, "DKK")) == ["00:00-01:30 1000"]


def test_a_lone_entry_has_no_price():
    assert read_price_json(draft(("00:00", 1)), "DKK").no_data


@pytest.mark.parametrize(
    ("data", "currency", "cause"),
    [
        (draft(("00:00", 1), ("01:00", 1)), None, "does not name its currency"),
        (draft(("00:00", 1), ("01:00", 1), currency="EUR"), "DKK", "in EUR, not DKK"),
        (draft(("01:00", 1), ("00:00", 1)), "DKK", "in order"),
        (draft(("00:00", "cheap"), ("01:00", 1)), "DKK", "Entry 1: 'cheap' is not a price"),
        (draft(), "DKK", "empty"),
        (b"7", "DKK", "not an object"),
    ],
)
def test_a_doubtful_draft_document_is_refused(data, currency, cause):
    with pytest.raises(InputError, match=cause):
        read_price_json(data, currency)


def test_the_json_that_a_market_sends_reads_back_exactly():
    prices = read_price_json(draft(("00:00", 0.4125), ("01:00", 0)), "DKK").prices
    assert prices[0].value == Decimal("412.5")
    sent = write_price_json(prices, "DKK", utc("2026-01-20T00:00"))
    assert read_price_json(sent, None).prices == prices
