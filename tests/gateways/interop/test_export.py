import pytest

from ecogrid.gateways.interop.export import export_readings
from ecogrid.gateways.interop.node import Node
from ecogrid.market.analysis.pseudonyms import read_key
from ecogrid.model.times import format_utc
from support.experiments import read_csv
from support.markets import MINUTE


@pytest.mark.slow
def test_pseudonyms_leave_no_install_number_in_any_column_or_in_the_order(vtn, tmp_path):
    households, start = range(7_654_321, 7_654_329), format_utc(vtn.market.clock.now() + MINUTE)
    vtn.market.assign(households, "spot")
    for n in households:
        reading = {"start": start, "value": str(n % 10), "resource": f"pump 2 {n} 57131310000001"}
        vtn.party(f"home-{n}", household=n)("EiCreateUsage", readings=[reading])
    (key := tmp_path / "key").write_text("a key that is only for this test")
    with Node.open(vtn.market).read() as call:
        export_readings(call, out := tmp_path / "out.csv", None, None, None, None, key)
    expected = sorted((read_key(key).of(n), str(n % 10), "spot") for n in households)
    assert [(row["household"], row["value"], row["stream"]) for row in read_csv(out)] == expected
    assert all(row["resource"].startswith("pump 2 h") for row in read_csv(out))
    assert "765432" not in out.read_text()
    assert "571313" not in out.read_text()
