import shlex

import pytest

from support.markets import run


@pytest.fixture
def ecogrid(market):
    return lambda line: run("--dir", market.directory.root, *shlex.split(line))


def test_a_test_signal_is_made_and_edited_from_options(ecogrid):
    def prices():
        day = "--from 2090-01-02 --until 2090-01-03"  # A Monday.
        shown = ecogrid(f"prices show --stream peak {day} --json").json()
        return {price["start"][11:13]: float(price["value"]) for price in shown}

    ecogrid("stream add spot --flat 0.5 --unit kWh")
    spike = "--spike 2090-01-02T03:00/2090-01-02T04:00=5000"
    ecogrid(
        f"stream add peak --base spot --scale 2 --tariff 'mon-fri 17-21=300' {spike} --max 2000"
    )
    assert [prices()[utc] for utc in ("02", "15", "16", "20")] == [2000, 1000, 1300, 1000]
    ecogrid("stream edit peak --scale 1")
    assert [prices()[utc] for utc in ("02", "15", "16")] == [2000, 500, 800]
    ecogrid("stream edit peak --clear rule")
    assert set(prices().values()) == {500}


def test_a_rule_is_data_and_never_code(ecogrid):
    ecogrid("stream add spot")
    refused = ecogrid("stream add peak --base spot --scale '2*3'")
    assert refused.code == 1
    assert "'2*3'" in refused.err


def test_a_retired_stream_is_listed_only_on_request(ecogrid):
    ecogrid("stream add '[bold]old'")
    assert "[bold]old" in ecogrid("stream list").out
    ecogrid("stream retire '[bold]old'")
    assert ecogrid("stream list --json").json() == []
    assert ecogrid("stream list --all --json").json()[0]["retired"]
