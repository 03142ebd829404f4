"""Run by the release: a market with something in every kind of table, and what it answers.

Arguments: a folder, the market's settings as JSON, the last revision to apply, and a SOAP call.
"""

import json
import shutil
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx

from ecogrid import Market, Subscriber, Trust
from ecogrid.cli.main import main
from ecogrid.clock import SimulatedClock, SystemClock
from ecogrid.gateways.app import local_url, serving
from ecogrid.market import households
from ecogrid.market.store.database import MIGRATIONS, Store

DESIGN = """
name = "trial"
seed = 1
start = "2027-01-12T12:05"
duration = "2h"
households = { stream = "spot" }
arms = [{ name = "usual", stream = "spot", control = true }, { name = "dear", stream = "peak" }]
"""

folder, settings = Path(sys.argv[1]), json.loads(sys.argv[2])
revision, soap_call = sys.argv[3:]
clock = SimulatedClock(datetime(2027, 1, 12, 11, 0, tzinfo=UTC))
SystemClock.now = lambda _: clock.now()


def ecogrid(words):
    try:
        main(["--dir", str(folder / "market"), *words.split()])
    except SystemExit as ending:
        if ending.code:
            raise


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


if revision == "0001":
    (first := folder / "first").mkdir()
    shutil.copy(MIGRATIONS / "versions/0001_market.py", first)
    migrate = Store.migrate
    Store.migrate = lambda store, *own: migrate(store, *own or [first])
    households.interrupted = lambda *_: ()

with Market.create(folder / "market", settings, clock=clock) as market:
    ecogrid("stream add spot --flat 500")
    ecogrid("stream add peak --base spot --scale 1.5 --tariff 12-13=100 --max 2000")
    ecogrid("prices set 1.25 --stream spot --from +10m --until +15m")
    market.assign(range(1, 7), "spot")
    market.assign(7, "peak")
    ecogrid("event create --household 7 --from +2h --for 1h")
    login = market.parties.add("pump", household=7)
    (folder / "design.toml").write_text(DESIGN)
    if revision != "0001":
        market.experiments.apply(folder / "design.toml")
        market.undo(market.assign(8, "peak", start=clock.now() + timedelta(hours=1)).change)
    planned = market.assign(9, "peak", start=clock.now() + timedelta(hours=9)).change

    trust, url = Trust.from_file(market.directory.trust), market.settings.broker.url
    reader = Subscriber(url, trust, [7], state_dir=folder / "state", clock=clock, timeout=120)
    with serving(market), reader:
        (folder / "older.xml").write_bytes(market.announce("full"))
        for _ in range(3):
            clock.advance(timedelta(minutes=5))
            wait_until(lambda: reader.price(7))
        market.assign(7, "spot")
        market.announce("full")
        wait_until(lambda: reader.resolve(7).name == "spot" and reader.price(7))
        address = f"{local_url(market.settings)}PSS2WS/PSS2WS"
        httpx.post(address, content=soap_call, auth=("pump", login.password), trust_env=False)

    if revision != "0001":
        ecogrid(f"export slots --out {folder}/slots.csv --until now")
        ecogrid(f"export allocation --experiment trial --out {folder}/allocation.csv")
    if "store" not in settings:
        market.backup(folder / "backup")
    facts = {"now": clock.now().isoformat(), "planned": planned, "password": login.password}
    (folder / "facts.json").write_text(json.dumps(facts))
