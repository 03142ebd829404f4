from datetime import timedelta
from decimal import Decimal
from itertools import accumulate, pairwise
from pathlib import Path
from tempfile import NamedTemporaryFile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecogrid.errors import InputError
from ecogrid.model.prices import Price
from ecogrid.sources.options import PriceOptions
from ecogrid.sources.prices.dr_event import write_dr_event
from ecogrid.sources.prices.files import read_price_file
from support.price_documents import slots, utc

NOW = utc("2026-01-20T00:00")


def read_dr_event(data, currency, timezone=None):
    with NamedTemporaryFile() as file:
        Path(file.name).write_bytes(data)
        return read_price_file(file.name, PriceOptions(currency=currency, timezone=timezone))


def schedule(*values, kind="PRICE_ABSOLUTE", day="2026-01-20", end="23:59:00.0"):
    entries = "".join(
        f"<p:eventInfoValues><p:value>{value}</p:value><p:timeOffset>{offset}</p:timeOffset>"
        "</p:eventInfoValues>"
        for offset, value in values
    )
    return (
        f"<p:drEventData><p:startTime>{day}T00:00:00.0</p:startTime>"
        f"<p:endTime>{day}T{end}</p:endTime><p:eventInfoInstances>"
        f"<p:eventInfoTypeID>{kind}</p:eventInfoTypeID>{entries}</p:eventInfoInstances>"
        "</p:drEventData>"
    ).encode()


def price(first_minute, last_minute, value=1, currency="DKK"):
    start, end = (NOW + timedelta(minutes=minute) for minute in (first_minute, last_minute))
    return Price(start, end, Decimal(value), currency)


@pytest.mark.parametrize("end", ["23:59:00.0", "23:59:59"])
def test_values_are_per_kwh_and_a_days_last_minute_means_midnight(read, end):
    data = schedule((0, "0.25"), (3600, "0.0"), end=end)
    series = read(data, currency="DKK", timezone="Europe/Copenhagen")
    assert slots(series) == ["23:00-00:00 250", "00:00-23:00 0"]


def test_offsets_are_elapsed_seconds_across_a_clock_change():
    data = schedule((0, 1), (24 * 3600, 2), day="2025-10-26")
    assert slots(read_dr_event(data, "DKK", "Europe/Copenhagen"))[1] == "22:00-23:00 2000"


def test_a_schedule_is_found_inside_an_event_state(read):
    data = b'<p:eventState xmlns:p="urn:any">%s</p:eventState>' % schedule((0, 1), end="06:00:00")
    assert slots(read(data, currency="USD", timezone="UTC")) == ["00:00-06:00 1000"]


@pytest.mark.parametrize(
    ("data", "currency", "zone", "cause"),
    [
        (schedule((0, 1)), None, "UTC", "--currency"),
        (schedule((0, 1)), "USD", None, "--timezone"),
        (schedule((0, 1), kind="PRICE_MULTIPLE"), "USD", "UTC", "only PRICE_ABSOLUTE"),
        (schedule((60, 1), (0, 1)), "USD", "UTC", "in order"),
        (schedule((86_400, 1)), "USD", "UTC", "in order"),
        (schedule((-1, 1)), "USD", "UTC", "not a timeOffset"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_doubtful_schedule_is_refused(data, currency, zone, cause):
    with pytest.raises(InputError, match=cause):
        read_dr_event(data, currency, zone)


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(1, 300), st.decimals(-9999, 9999, places=6)), min_size=1))
def test_a_written_schedule_reads_back_exactly(entries):
    minutes = pairwise(accumulate((5 * slots for slots, _ in entries), initial=0))
    prices = tuple(price(*span, value) for span, (_, value) in zip(minutes, entries, strict=True))
    assert read_dr_event(write_dr_event(prices, NOW), "DKK").prices == prices


@pytest.mark.parametrize(
    ("prices", "cause"),
    [
        ([price(0, 15), price(30, 45)], "gap or overlap at 2026-01-20T00:15:00Z"),
        ([price(0, 15), price(15, 30, currency="EUR")], "several currencies"),
        ([price(0, 59)], "last minute"),
        ([], "no prices"),
    ],
)
def test_what_a_schedule_cannot_express_is_not_written(prices, cause):
    with pytest.raises(InputError, match=cause):
        write_dr_event(prices, NOW)
