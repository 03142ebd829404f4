from decimal import Decimal

import pytest

from ecogrid.errors import InputError
from ecogrid.sources.areas import EIC_CODES
from support.price_documents import (
    DE_LU,
    DK1,
    acknowledgement,
    period,
    publication,
    slots,
    time_series,
    utc,
)


def hours(points, resolution="PT60M", day="2024-06-01"):
    return period(f"{day}T00:00", f"{day}T02:00", resolution, points)


@pytest.mark.parametrize("version", ["7:0", "7:3", "9:9"])
def test_in_a03_a_price_holds_until_the_next_point_or_the_periods_end(read, version):
    series = read(publication(time_series(hours({1: "5", 3: "-0.10"}, "PT30M")), version=version))
    assert slots(series) == [
        "00:00-00:30 5",
        "00:30-01:00 5",
        "01:00-01:30 -0.10",
        "01:30-02:00 -0.10",
    ]
    assert (series.area, series.currency, series.warnings) == ("DK2", "EUR", ())


@pytest.mark.parametrize(
    ("curve", "points", "expected", "gap"),
    [
        ("A01", {1: 5}, "00:00-01:00 5", "01:00:00Z to 2024-06-01T02:00:00Z"),
        (None, {1: 5}, "00:00-01:00 5", "01:00:00Z to 2024-06-01T02:00:00Z"),
        ("A03", {2: 5}, "01:00-02:00 5", "00:00:00Z to 2024-06-01T01:00:00Z"),
        ("A03", {1: 5, 2: ""}, "00:00-01:00 5", "01:00:00Z to 2024-06-01T02:00:00Z"),
    ],
)
def test_a_slot_that_no_point_covers_is_a_reported_gap(read, curve, points, expected, gap):
    series = read(publication(time_series(hours(points), curve=curve)))
    assert slots(series) == [expected]
    assert gap in series.warnings[0]


def test_a_price_is_not_carried_into_the_next_period(read):
    series = read(publication(time_series(hours({1: 5}), hours({2: 7}, day="2024-06-02"))))
    assert series.prices[-1].start == utc("2024-06-02T01:00")
    assert len(series.prices) == 3


def test_resolution_is_read_for_each_period(read):
    old = period("2025-09-30T21:00", "2025-09-30T22:00", "PT1H", [1])
    new = period("2025-09-30T22:00", "2025-09-30T22:30", "PT15M", [2, 0])
    assert slots(read(publication(time_series(new, old)))) == [
        "21:00-22:00 1",
        "22:00-22:15 2",
        "22:15-22:30 0",
    ]


def test_a_period_may_span_several_days(read):
    days = period("2024-10-25T22:00", "2024-10-27T23:00", "PT60M", {1: 1, 49: 2})
    series = read(publication(time_series(days)))
    assert [price.value for price in series.prices] == [1] * 48 + [2]


@pytest.mark.parametrize("order", [1, -1])
def test_sequence_one_wins_in_either_order(read, order):
    both = [time_series(hours([n, n]), sequence=n) for n in (1, 2)]
    assert slots(read(publication(*both[::order]))) == ["00:00-01:00 1", "01:00-02:00 1"]


def test_sequence_two_alone_is_the_price_where_no_local_auction_is_held(read):
    today = [time_series(hours([n, n]), sequence=n) for n in (1, 2)]
    tomorrow = time_series(hours([8, 9], day="2024-06-02"), sequence=2)
    assert [price.value for price in read(publication(tomorrow)).prices] == [8, 9]
    series = read(publication(*today, tomorrow))
    assert [price.value for price in series.prices] == [1, 1, 8, 9]
    assert "later sequence" in series.warnings[0]


@pytest.mark.parametrize("area", [DE_LU, "10YAT-APG------L"])
def test_sequence_two_alone_means_not_published_yet_in_germany_and_austria(read, area):
    tomorrow = time_series(hours([9, 9], day="2024-06-02"), sequence=2, area=area)
    assert "not published yet" in read(publication(tomorrow)).no_data
    series = read(publication(time_series(hours([1, 2]), sequence=1, area=area), tomorrow))
    assert len(series.prices) == 2
    assert "not published yet for 2024-06-02" in series.warnings[0]


def test_older_german_documents_have_the_coupled_auction_in_hours(read):
    both = [time_series(p, area=DE_LU) for p in (hours({1: 9}, "PT15M"), hours([1, 2]))]
    assert slots(read(publication(*both))) == ["00:00-01:00 1", "01:00-02:00 2"]


def test_intraday_series_are_left_out(read):
    intraday = time_series(hours([9, 9]), contract="A07", sequence=1)
    assert slots(read(publication(intraday, time_series(hours([1, 2])))))[0] == "00:00-01:00 1"
    assert "intraday" in read(publication(intraday)).no_data


def test_identical_duplicates_collapse_and_conflicting_ones_are_refused(read):
    one = time_series(hours([1, 2]))
    assert len(read(publication(one, time_series(hours(["1.0", 2])))).prices) == 2
    with pytest.raises(InputError, match=r"two prices for 2024-06-01T01:00:00Z: 2 .* and 3"):
        read(publication(one, time_series(hours([1, 3]))))


def test_several_areas_need_a_choice(read):
    document = publication(time_series(hours([1, 1]), area=DK1), time_series(hours([2, 2])))
    with pytest.raises(InputError, match="several areas: DK1, DK2"):
        read(document)
    with pytest.raises(InputError, match="no prices for SE4, only for DK1, DK2"):
        read(document, default_area="SE4")
    for spelling in ("dk1", "DK-1", "DK_1", "BZN|DK1", DK1):
        assert read(document, area=spelling, default_area="DK2").prices[0].value == 1
    assert read(document, default_area="DK2").prices[0].value == 2


def test_the_only_area_is_read_with_a_warning_if_it_is_not_the_markets(read):
    document = publication(time_series(hours([1, 1]), area=DK1))
    assert "the market's area is DK2" in read(document, default_area="DK2").warnings[0]
    with pytest.raises(InputError, match="no prices for DK2"):
        read(document, area="DK2")


def test_a_currency_is_never_relabelled_and_is_converted_exactly(read):
    document = publication(time_series(hours(["10.01", "0"])))
    with pytest.raises(InputError, match=r"in EUR, not DKK.*--rate"):
        read(document, currency="DKK")
    series = read(document, currency="dkk", rate=Decimal("7.46038"))
    assert [(p.value, p.currency) for p in series.prices] == [
        (Decimal("74.6784038"), "DKK"),
        (0, "DKK"),
    ]


def test_an_acknowledgement_is_no_data_only_where_it_says_so(read):
    series = read(acknowledgement())
    assert series.prices == ()
    assert "No matching data" in series.no_data
    with pytest.raises(InputError, match="refused the request: The amount"):
        read(acknowledgement("The amount of requested data exceeds allowed limit."))


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (publication(time_series(hours({3: 1}))), "outside its period"),
        (publication(time_series(hours({0: 1}))), "outside its period"),
        (publication(time_series(hours(["1,5"]))), "not a price"),
        (publication(time_series(hours([1], "PT45M"))), "whole number of slots"),
        (publication(time_series(hours([1], "PT0M"))), "whole number of slots"),
        (publication(time_series(hours([1]), curve="A05")), "curve type"),
        (publication(time_series(hours([1]), currency=None)), "no currency_Unit"),
        (publication(time_series(hours([1])), kind="A25"), "not A44"),
        (publication(time_series(hours([1])))[:-40], "cut short"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DTD"),
        ("<!DOCTYPE html><html></html>", "web page"),
        (
            publication(time_series(period("2000-01-01T00:00", "9000-01-01T00:00", "PT1M", [1]))),
            "limit of 2,000,000 prices",
        ),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_a_doubtful_document_is_refused_with_its_cause(read, document, cause):
    with pytest.raises(InputError, match=cause):
        read(document)


def test_a_document_saved_in_another_encoding_than_it_declares_is_read(read):
    document = publication(time_series(hours([1, 2])))
    assert read(document.encode("utf-16")) == read(document)


def test_every_eic_code_has_a_valid_check_character():
    alphabet = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ-"
    for code in EIC_CODES.values():
        weighted = sum(alphabet.index(c) * (16 - i) for i, c in enumerate(code[:15]))
        assert alphabet[36 - (weighted - 1) % 37] == code[15], code
