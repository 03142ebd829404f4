"""What the release stored opens, whole."""

import json
import subprocess
from datetime import datetime
from pathlib import Path

import pytest
from sqlalchemy import MetaData, select

from ecogrid import Market, Subscriber
from ecogrid.clock import SimulatedClock
from ecogrid.market.directory import MarketDirectory
from ecogrid.market.settings import load_settings
from ecogrid.market.store.database import Store
from ecogrid.wire.errors import RollbackError
from support.devices import envelope
from support.environment import free_port
from support.experiments import read_csv
from support.markets import run, trust_of
from support.release import release_python
from support.web import answering

pytestmark = pytest.mark.slow


def made_by_the_release(folder, store, revision="0002"):
    settings = {name: {"port": free_port()} for name in ("broker", "http")}
    settings |= {"gateways": {"interop": {"enabled": True}}} | ({"store": store} if store else {})
    poll = envelope("<p:getPrice><double_1>1</double_1></p:getPrice>")
    script = Path(__file__).with_name("make_market.py")
    command = [release_python(), "-I", script, folder, json.dumps(settings), revision, poll]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    facts = json.loads((folder / "facts.json").read_text())
    return facts, SimulatedClock(datetime.fromisoformat(facts["now"]))


def rows(directory, tables):
    """Every row of the tables, which are first read from the store if none are given."""
    store = Store(MarketDirectory(directory), load_settings(directory).store)
    try:
        with store.read() as db:
            if not tables.tables:
                tables.reflect(db)
            return {
                name: db.execute(select(table).order_by(*table.primary_key)).all()
                for name, table in tables.tables.items()
                if not name.endswith("_version")
            }
    finally:
        store.close()


@pytest.mark.parametrize("revision", ["0001", "0002"])
def test_a_market_opens_with_every_row_and_goes_on(tmp_path, store, revision, monkeypatch):
    facts, clock = made_by_the_release(tmp_path, store, revision)
    directory, tables = tmp_path / "market", MetaData()
    before = rows(directory, tables)
    assert all(before[name] for name in ("moves", "prices", "final_prices", "messages"))
    assert any(found for name, found in before.items() if name.startswith("interop"))
    assert any(found for name, found in before.items() if name.startswith("pss2"))

    monkeypatch.setattr("ecogrid.clock.SystemClock.now", lambda _: clock.now())
    with Market.open(directory, clock=clock) as market, answering(market) as client:
        assert rows(directory, tables) == before
        assert market.audit().ok
        assert market.prices.schedule("peak")[0].value == 850
        assert market.prove(7, tmp_path / "proof").stream == "spot"
        assert market.undo(facts["planned"]).households == 1
        login = "pump", facts["password"]
        assert client.get("/.well-known/electricity-price.json", auth=login).status_code == 200
        assert len(run("--dir", directory, "event", "list", "--json").json()) == 1
        if revision == "0001":
            design = (tmp_path / "design.toml").read_text().replace("12:05", "13:00")
            (tmp_path / "design.toml").write_text(design)
            assert market.experiments.apply(tmp_path / "design.toml").experiment.households == 7
            return
    for table, *options in ("slots", "--until", "now"), ("allocation", "--experiment", "trial"):
        run("--dir", directory, "export", table, *options, "--out", tmp_path / "new.csv")
        old, new = read_csv(tmp_path / f"{table}.csv"), read_csv(tmp_path / "new.csv")
        assert [{column: row[column] for column in old[0]} for row in new] == old


def test_a_backup_and_a_state_directory_open(tmp_path):
    _, clock = made_by_the_release(tmp_path, None)
    with Market.open(tmp_path / "backup", clock=clock) as market:
        assert market.audit().ok
        assert market.resolve(7).name == "spot"
        url, trust = market.settings.broker.url, trust_of(market)
    state = tmp_path / "state"
    with Subscriber(url, trust, [7], state_dir=state, clock=clock, timeout=0.1) as reader:
        assert reader.resolve(7).name == "spot"
        assert reader.price(7).value == 500
        with pytest.raises(RollbackError):
            reader._verifier.apply((tmp_path / "older.xml").read_bytes())
