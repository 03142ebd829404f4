import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from ecogrid.errors import InputError
from ecogrid.gateways.home.history import History
from ecogrid.gateways.home.sensor import Sensor, attributes, state
from support.markets import DAY, HOUR, MINUTE, NOON, series

ZONE = ZoneInfo("Europe/Copenhagen")
MIDNIGHT = NOON + 12 * HOUR


def shown(past, ahead, now):
    return json.loads(attributes(ahead[0], past, ahead, now, ZONE))


def test_the_days_part_at_local_midnight_and_tomorrow_is_valid_only_when_whole():
    ahead = [*series(NOON, 12 * HOUR, 100), *series(MIDNIGHT, DAY, 200, 300)]
    whole = shown(series(NOON - HOUR, HOUR, 50), ahead, NOON)
    assert [q["value"] for q in whole["raw_today"]] == [0.05] * 4 + [0.1] * 48
    assert [q["value"] for q in whole["raw_tomorrow"]] == [0.2] * 96
    assert (whole["current_price"], whole["tomorrow_valid"]) == (0.1, True)
    assert not shown([], series(NOON, 35 * HOUR, 100), NOON)["tomorrow_valid"]


@pytest.mark.parametrize("value", ["1234.56789", "-28172.123456789", "-123456789.123456"])
def test_the_longest_two_days_fit_the_recorder(value):
    start = datetime(2027, 10, 29, 22, tzinfo=UTC)
    prices = series(start, 49 * HOUR, value)
    text = attributes(prices[0], [], prices, start, ZONE)
    document = json.loads(text)
    assert (len(document["raw_today"]), len(document["raw_tomorrow"])) == (96, 100)
    assert document["raw_today"][0]["value"] == pytest.approx(float(value) / 1000, rel=1e-5)
    assert len(text) <= 16_384 - 512


def test_the_first_two_quarters_are_neighbours_where_the_past_has_a_gap():
    past = series(NOON - HOUR, 15 * MINUTE, 1, None, 2, 3)
    today = shown(past, series(NOON, HOUR, 4), NOON)["raw_today"]
    assert [q["start"][11:16] for q in today[:3]] == ["10:30", "10:45", "11:00"]


def test_the_state_is_plain_digits_per_kwh():
    prices = series(NOON, HOUR, "412.5", "0.01", "-0.0000001")
    assert [state(price) for price in prices] == ["0.4125", "0.00001", "0.0"]


@pytest.mark.parametrize("prefix", ["", "home/#", "home/", "a+b", "$SYS", "a\nb"])
def test_a_prefix_that_is_no_topic_is_refused(prefix):
    with pytest.raises(InputError, match="discovery prefix"):
        Sensor("1", "ecogrid", prefix)


def test_history_follows_a_move_in_mid_slot_and_outlasts_a_restart(tmp_path):
    history, move = History(tmp_path / "shown"), NOON + 2 * MINUTE
    history.note(*series(NOON, 5 * MINUTE, 1), NOON)
    history.note(*series(NOON, 5 * MINUTE, 2), move)
    expected = [*series(NOON, 2 * MINUTE, 1), *series(move, 3 * MINUTE, 2)]
    assert History(tmp_path / "shown").prices == expected
    (tmp_path / "shown").write_text("[[1]]")
    assert History(tmp_path / "shown").prices == []


def test_history_leaves_open_the_time_in_which_the_price_was_unknown():
    history, back = History(), NOON + 40 * MINUTE
    history.note(*series(NOON, HOUR, 1), NOON)
    history.note(None, NOON + 10 * MINUTE)
    history.note(*series(NOON, HOUR, 2), back)
    assert history.prices == [*series(NOON, 10 * MINUTE, 1), *series(back, 20 * MINUTE, 2)]
