import csv
import hashlib
import hmac
import io
from functools import partial

import numpy as np
import pyarrow.parquet as pq
import pytest

from ecogrid.clock import SimulatedClock
from support.experiments import Issuer, populate, read_csv, write_design
from support.markets import MINUTE, NOON, create_market, run
from support.readings import skewed_loads, write_loads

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


def test_a_metering_point_that_was_named_as_a_stratum_is_hashed_too(market, key, tmp_path):
    lines = "".join(f"{n},57131310000001230{n},{n % 2 + 1}\n" for n in range(1, 7))
    (tmp_path / "roster.csv").write_text("install number,meter,adults\n" + lines)
    households = {"roster": "roster.csv", "strata": ["meter", "adults"]}
    populate(market).experiments.apply(write_design(tmp_path, households=households))
    market.export.allocation(tmp_path / "out.csv", experiment="trial", pseudonymize=key)
    assert "5713131" not in (tmp_path / "out.csv").read_text()
    assert {row["stratum_adults"] for row in read_csv(tmp_path / "out.csv")} == {"1", "2"}


@pytest.mark.slow
def test_postgresql_gives_the_same_tables_and_analysis(postgres_url, key, tmp_path):
    found = []
    for name, store in (("sqlite", {}), ("postgres", {"url": postgres_url})):
        with create_market(tmp_path / name, SimulatedClock(NOON), store=store) as market:
            populate(market, HOUSEHOLDS)
            design = write_design(tmp_path, start="+10m", duration="30m")
            market.experiments.apply(design)
            Issuer(market).run(4)
            market.experiments.withdraw("trial", HOUSEHOLDS[:2])
            Issuer(market).run(5)
            out, export, tables = tmp_path / "out.csv", market.export, []
            in_steps = partial(export.slots, step="15m")
            for table in (in_steps, export.slots, export.memberships, export.allocation):
                assert table(out, experiment="trial", pseudonymize=key) >= len(HOUSEHOLDS)
                tables.append(out.read_text())
            kw = skewed_loads(np.random.default_rng(1), len(HOUSEHOLDS), 24)
            loads = write_loads(tmp_path / "loads.csv", HOUSEHOLDS, NOON, kw, 5 * MINUTE)
            analysis = market.experiments.analyze("trial", loads)
            assert (analysis.withdrawn, analysis.prices_delivered) == (2, 1)
            found.append((tables, analysis))
    assert found[0] == found[1]
