import json
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest

from ecogrid.errors import InputError
from ecogrid.model.prices import Layer
from ecogrid.model.signals import Rule, Tariff, Window
from ecogrid.model.times import day_start, find_zone
from support.signing import DAY, HOUR, NOW, SLOT, series

COPENHAGEN = find_zone("Europe/Copenhagen")


def derived(rule, base, zone=UTC):
    """Each price as its hours after the base's start, and its value."""
    start = base[0].start
    return [
        ((p.start - start) / HOUR, (p.end - start) / HOUR, p.value) for p in rule.apply(base, zone)
    ]


def test_a_rule_scales_then_adds_then_replaces_then_clamps():
    rule = Rule(
        scale=2,
        offset=1,
        tariffs=[Tariff.parse("13-14=10")],
        steps=[Window(NOW + HOUR, NOW + 3 * HOUR, 100)],
        spikes=[Window(NOW + 2 * HOUR, NOW + 3 * HOUR, 900)],
        minimum=-5,
        maximum=500,
    )
    values = [price.value for price in rule.apply(series(NOW, [3, 3, 3, -50], HOUR), UTC)]
    assert values == [7, 117, 500, -5]


def test_a_derived_series_keeps_the_layers_and_gaps_of_its_base():
    base = series(NOW, [1, None, 1], layer=Layer.FORECAST)
    assert Rule().apply(base, UTC) == list(base)
    spiked = Rule(spikes=[Window(NOW, NOW + HOUR, 9)]).apply(base, UTC)
    assert spiked == list(series(NOW, [9, None, 9], layer=Layer.FORECAST))


def test_a_window_cuts_a_longer_price_at_its_edges():
    rule = Rule(steps=[Window(NOW + 3 * SLOT, NOW + 6 * SLOT, 5)])
    assert derived(rule, series(NOW, [1], HOUR)) == [(0, 0.25, 1), (0.25, 0.5, 6), (0.5, 1, 1)]


@pytest.mark.parametrize(
    ("day", "expected"),
    [
        (date(2026, 3, 29), [(0, 6, 0)]),
        (date(2026, 6, 1), [(0, 2, 0), (2, 3, 5), (3, 6, 0)]),
        (date(2026, 10, 25), [(0, 2, 0), (2, 4, 5), (4, 6, 0)]),
    ],
)
def test_a_tariff_follows_the_local_clock_through_its_changes(day, expected):
    night = series(day_start(day, COPENHAGEN), [0], 6 * HOUR)
    assert derived(Rule(tariffs=[Tariff.parse("2-3=5")]), night, COPENHAGEN) == expected


def test_a_tariff_starts_on_the_local_hour_where_that_is_not_on_the_utc_hour():
    rule, zone = Rule(tariffs=[Tariff.parse("18-19=5")]), find_zone("Asia/Kathmandu")
    assert derived(rule, series(NOW, [0], HOUR), zone) == [(0, 0.25, 0), (0.25, 1, 5)]


def test_a_tariff_over_midnight_takes_the_weekday_of_each_hour():
    sunday_and_monday = series(datetime(2026, 3, 1, tzinfo=UTC), [0], 2 * DAY)
    hours = derived(Rule(tariffs=[Tariff.parse("Fri-Sun 22-6=1")]), sunday_and_monday)
    assert hours == [(0, 6, 1), (6, 22, 0), (22, 24, 1), (24, 48, 0)]


def test_a_result_is_rounded_half_to_even_and_left_out_if_it_is_too_large():
    tiny = Rule(scale="0.5").apply(series(NOW, ["1e-12", "3e-12"]), UTC)
    assert [price.value for price in tiny] == [0, Decimal("2e-12")]
    assert derived(Rule(scale=10**11), series(NOW, [10, 1], HOUR)) == [(1, 2, 10**11)]


def test_a_rule_survives_json():
    window = Window.parse("2026-03-02T13:00/+2h=-0.50", COPENHAGEN, NOW)
    assert window == Window(NOW, NOW + 2 * HOUR, "-0.5")
    tariffs = [Tariff.parse("mon-wed,sat 17-21=500"), Tariff.parse("0-24=1")]
    rule = Rule("1.5", -3, tariffs, [window], [window], 0, 1000)
    assert Rule.from_data(json.loads(json.dumps(rule.to_data())), UTC, NOW + DAY) == rule
    assert Rule().to_data() == {}


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ({"tariffs": ["17-21"]}, "not a tariff"),
        ({"tariffs": ["5-5=1"]}, "two different hours"),
        ({"tariffs": ["5-25=1"]}, "two different hours"),
        ({"tariffs": ["weekdays 5-6=1"]}, "not a weekday"),
        ({"steps": ["now=1"]}, "not a window"),
        ({"steps": ["+1h/now=1"]}, "must end after it starts"),
        ({"spikes": ["now/+2h=1", "+1h/+3h=2"]}, "overlap"),
        ({"minimum": "2", "maximum": "1"}, "above the maximum"),
        ({"scale": "NaN"}, "finite"),
    ],
)
def test_a_rule_that_makes_no_sense_is_refused(data, reason):
    with pytest.raises(InputError, match=reason):
        Rule.from_data(data, UTC, NOW)


@pytest.mark.parametrize("text", ["oct-mar mon-fri 17-21=500", "Mon-Fri jan-mar,oct-dec 17-21=500"])
def test_a_tariff_takes_months_in_either_place(text):
    tariff = Tariff.parse(text)
    assert (
        tariff == Tariff(17, 21, 500, range(5), {10, 11, 12, 1, 2, 3}) == Tariff.parse(str(tariff))
    )
    days = [datetime(2027, *day, 17, tzinfo=COPENHAGEN) for day in ((3, 31), (4, 1), (10, 1))]
    assert [*map(tariff.applies, days)] == [True, False, True]


@pytest.mark.parametrize("text", ["jan feb 1-2=3", "mon tue 1-2=3", "okt 1-2=3", "jan-fri 1-2=3"])
def test_months_that_cannot_be_read_are_refused(text):
    with pytest.raises(InputError, match="oct-mar"):
        Tariff.parse(text)
