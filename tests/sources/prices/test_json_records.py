"""JSON in the shapes that price services and home systems give it. The documents are made up."""

import json

import pytest

from ecogrid.errors import InputError
from support.price_documents import slots

TIMES = [f"2027-01-13T0{hour}:00:00+01:00" for hour in (1, 2, 3)]
UNIX = [1799798400, 1799802000]
TWO_HOURS = ["00:00-01:00 80", "01:00-02:00 90"]
PER_MWH = {"currency": "EUR", "unit": "MWh"}


def records(start, price, values=(80, 90), end=None, **more):
    return [
        {start: TIMES[n], price: value} | ({end: TIMES[n + 1]} if end else {}) | more
        for n, value in enumerate(values)
    ]


def tibber():
    today, tomorrow = records("startsAt", "total", (0.08, 0.09), energy=0.01, currency="EUR")
    info = {"current": today, "today": [today], "tomorrow": [tomorrow]}
    return {"data": {"viewer": {"homes": [{"currentSubscription": {"priceInfo": info}}]}}}


def nord_pool(area, values, **more):
    day = {"market": "DayAhead", "deliveryArea": area, "deliveryDateCET": "2027-01-13"}
    money = {"unit": "EUR/MWh", "currency": "EUR", "averagePrice": 7, "status": "Final"}
    prices = records("deliveryStart", "price", values, "deliveryEnd")
    return day | money | {"prices": prices} | more


def home_assistant(values, **more):
    today, tomorrow = records("start", "value", values, "end")
    attributes = {"unit": "kWh", "currency": "EUR", "country": "Denmark", "region": "DK2"}
    lists = {"today": values[:1], "raw_today": [today], "raw_tomorrow": [tomorrow]}
    return {"state": "1", "last_changed": TIMES[0], "attributes": attributes | lists | more}


SHAPES = {
    "energy-charts": ({"unix_seconds": UNIX, "price": [80, 90], "unit": "EUR / MWh"}, {}),
    "a unit in words": ({"ts": UNIX, "price": [80, 90], "unit": "EUR/megawatt_hour"}, {}),
    "Tibber": (tibber(), {"price_column": "total", "unit": "kWh"}),
    "Nord Pool v2": ([nord_pool("DK1", (1, 2)), nord_pool("DK2", (80, 90))], {"area": "DK2"}),
    "a sensor": (home_assistant((0.08, 0.09)), {"area": "DK2"}),
    "a sensor in cents": (home_assistant((8, 9), price_in_cents=True), {}),
    "a sensor with a forecast": (
        home_assistant((0.08, 0.09), forecast=records("hour", "price")),
        {},
    ),
    "all sensors": ([{"attributes": {"modes": ["a"]}}, home_assistant((0.08, 0.09))], {}),
    "lists by area": (
        {"DK1": records("start", "price", (1, 2)), "DK2": records("start", "price")},
        PER_MWH | {"area": "DK2"},
    ),
    "the draft's names": ({"unit": "EUR/MWh", "prices": records("time", "price")}, {}),
    "records in an envelope": (
        {"unit": "EUR/kWh", "records": records("ts", "price", (0.08, 0.09))},
        {},
    ),
    "nested prices": (
        {
            "a": [
                {"from": t, "price": {"amount": v, "unit": "EUR/MWh"}}
                for t, v in zip(TIMES, (80, 90), strict=False)
            ]
        },
        {},
    ),
    "pairs": ({"meta": {"unit": "EUR/MWh"}, "series": [[UNIX[0], 80], [UNIX[1], 90]]}, {}),
    "keys that are times": ({TIMES[0]: 80, TIMES[1]: 90}, PER_MWH),
    "pandas' columns": ({"DK2": {f"{UNIX[0]}000": 80, f"{UNIX[1]}000": 90}}, PER_MWH),
    "pandas' split": ({"columns": ["price"], "index": UNIX, "data": [[80], [90]]}, PER_MWH),
    "hours under a date": (
        {"date": "2027-01-13", "hours": [{"hour": 0, "price": 80}, {"hour": 1, "price": 90}]},
        PER_MWH | {"timezone": "UTC"},
    ),
    "unknown records": (
        {"a": {"b": [{"c": records("when", "cost", other=1)}]}},
        PER_MWH | {"time_column": "when", "price_column": "cost"},
    ),
    "unknown arrays": (
        {"a": {"axis": {"x": UNIX}, "lines": {"y": [80, 90], "z": [1, 2]}}},
        PER_MWH | {"time_column": "x", "price_column": "y"},
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_records_are_found_wherever_they_are(read, shape):
    document, options = SHAPES[shape]
    series = read(json.dumps(document), **options)
    assert (slots(series), series.currency) == (TWO_HOURS, "EUR")


def test_prices_that_are_not_final_come_with_a_warning(read):
    series = read(json.dumps([nord_pool("DK2", (80, 90), status="Preliminary")]))
    assert "'Preliminary', not final" in series.warnings[0]


def test_ecogrids_own_json_keeps_its_area(read):
    prices = records("start_utc", "price", end="end_utc", currency="EUR", unit="MWh")
    assert read(json.dumps({"format": "any", "area": "DK1", "prices": prices})).area == "DK1"


def test_a_wrapped_empty_list_is_no_data(read):
    assert read('{"object": "list", "data": []}').no_data


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"unix_seconds": UNIX, "price": [80], "unit": "EUR/MWh"}, "2 times .* but 1 prices"),
        ({"data": records("start", "price", currency="EUR")}, "does not name its unit"),
        ([nord_pool("DK1", (1, 2)), nord_pool("DK2", (1, 2))], "several areas: DK1, DK2"),
        ([nord_pool("DK2", (1, 2), market="SIDC_IntradayAuction1")], "day-ahead"),
        ({"errors": [{"message": "no token"}], "data": []}, "no known price format"),
    ],
)
def test_doubtful_records_are_refused(read, document, cause):
    with pytest.raises(InputError, match=cause):
        read(json.dumps(document))
