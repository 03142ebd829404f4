import pytest

from support.markets import run

DAY = "--from", "2090-01-01T00:00Z", "--until", "2090-01-02T00:00Z"


@pytest.fixture
def ecogrid(market):
    market.streams.add("spot")
    return lambda *arguments: run("--dir", market.directory.root, "prices", *arguments)


def shown(ecogrid, *options):
    prices = ecogrid("show", "--stream", "spot", *DAY, *options, "--json").json()
    return [(price["value"], price["layer"]) for price in prices]


def test_a_negative_price_per_kwh_is_set_exactly(ecogrid):
    assert ecogrid("set", "-0.0125", "--unit", "kWh", "--stream", "spot", *DAY).code == 0
    assert shown(ecogrid) == [("-12.5", "realtime")]
    assert shown(ecogrid, "--unit", "kwh") == [("-0.0125", "realtime")]


def test_what_prices_read_prints_can_be_imported(ecogrid, tmp_path):
    file = tmp_path / "prices.csv"
    file.write_text(
        "start_utc,end_utc,price,currency,unit\n"
        "2090-01-01T00:00:00Z,2090-01-01T01:00:00Z,0,DKK,MWh\n"
        "2090-01-01T02:00:00Z,2090-01-01T03:00:00Z,412.5,DKK,MWh\n"
    )
    assert ecogrid("read", file).out == file.read_text()
    said = ecogrid("import", file, "--stream", "spot", "--layer", "forecast").out
    assert all(fact in said for fact in ("Span", "Resolution", "Gaps", "Lowest", "Highest"))
    assert shown(ecogrid) == [("0", "forecast"), ("412.5", "forecast")]


def test_another_currency_is_imported_only_at_a_given_rate(ecogrid, tmp_path):
    file = tmp_path / "prices.csv"
    file.write_text(
        "start_utc,end_utc,price,currency,unit\n2090-01-01T00:00Z,2090-01-01T01:00Z,10,EUR,MWh\n"
    )
    refused = ecogrid("import", file, "--stream", "spot")
    assert (refused.code, shown(ecogrid)) == (1, [])
    assert "--rate" in refused.err
    ecogrid("import", file, "--stream", "spot", "--rate", "7.46")
    assert [float(value) for value, _ in shown(ecogrid)] == [74.6]


@pytest.mark.parametrize("price", ["abc", "nan", "1e99", "1,5"])
def test_what_is_no_price_is_refused(ecogrid, price):
    refused = ecogrid("set", price, "--stream", "spot", *DAY)
    assert (refused.code, shown(ecogrid)) == (1, [])
    assert price in refused.err
