import csv
import hashlib
import hmac
import io

import pyarrow.parquet as pq
import pytest

from support.experiments import Issuer, populate, write_design
from support.markets import run

HOUSEHOLDS = range(7_654_321, 7_654_341)
KEY = b"a key that is only for this test"


def pseudonym(household):
    return "h" + hmac.new(KEY, str(household).encode(), hashlib.sha256).hexdigest()[:24]


def rows(result):
    return [*csv.DictReader(io.StringIO(result.out))]


@pytest.fixture
def key(tmp_path):
    (tmp_path / "key").write_bytes(KEY + b"\r\n")
    return tmp_path / "key"


@pytest.fixture
def trial(market, tmp_path):
    populate(market, HOUSEHOLDS)
    market.experiments.apply(write_design(tmp_path, start="+5m"))
    Issuer(market).run(3)
    return market


@pytest.mark.parametrize(
    ("table", "options"),
    [("slots", {}), ("slots", {"step": "1h"}), ("memberships", {}), ("allocation", {})],
)
def test_only_the_names_change_and_the_order_does_not_give_them_away(
    trial, key, tmp_path, table, options
):
    export, path = getattr(trial.export, table), tmp_path / "out.parquet"
    export(path, experiment="trial", **options)
    plain = pq.read_table(path).to_pylist()
    export(path, experiment="trial", pseudonymize=key, **options)
    expected = [row | {"household": pseudonym(row["household"])} for row in plain]
    order = ("start_utc", "household") if table == "slots" else ("household", "start_utc")
    assert len(plain) >= len(HOUSEHOLDS)
    assert pq.read_table(path).to_pylist() == sorted(expected, key=lambda r: [r[k] for k in order])


@pytest.mark.parametrize("table", ["slots", "memberships", "allocation", "prices", "imbalances"])
def test_a_missing_or_empty_key_writes_nothing(trial, tmp_path, table):
    key, out = tmp_path / "key", tmp_path / "out.csv"
    command = "--dir", trial.directory.root, "export", table, "--experiment", "trial", "--out", out
    assert "Cannot read the key" in run(*command, "--pseudonymize", key).err
    key.write_text("\n")
    assert "is empty" in run(*command, "--pseudonymize", key).err
    assert not out.exists()
    key.write_text("short")
    assert "can be guessed" in run(*command, "--pseudonymize", key).err
    assert "76543" not in out.read_text().replace("h76543", "")


def test_readings_from_files_get_the_same_pseudonyms(key, tmp_path):
    lines = (f"0{n},2027-01-13T00:00Z,2027-01-13T01:00Z,-1\n" for n in HOUSEHOLDS)
    (path := tmp_path / "readings.csv").write_text("household,start,end,kWh\n" + "".join(lines))
    command = "readings", "read", path, "--pseudonymize", key
    assert [row["household"] for row in rows(run(*command))] == sorted(map(pseudonym, HOUSEHOLDS))
    assert "765432" not in run(*command, "--json").out
