import pytest
from sqlalchemy import inspect, text
from sqlalchemy.exc import IntegrityError

from ecogrid.errors import EcoGridError
from ecogrid.gateways.schemas import gateway_schemas
from ecogrid.market.market import Market
from ecogrid.market.service import Service
from ecogrid.market.setup import store_move
from support.experiments import CROSSOVER, Issuer, populate, write_design
from support.markets import HOUR, NOON, create_market, run, series
from support.serving import HOUSEHOLD, await_agreement, stocked_market, subscriber

pytestmark = pytest.mark.slow


def move(market, url):
    return store_move.move_store(market.context, url, gateway_schemas())


def exports(directory):
    tables = ("slots", "prices", "memberships", "allocation")
    return [run("--dir", directory, "export", t, "--experiment", "trial").out for t in tables]


def test_the_moved_market_has_the_same_record_and_goes_on(
    market, clock, tmp_path, postgres_url, monkeypatch
):
    monkeypatch.setattr("ecogrid.clock.SystemClock.now", lambda _: clock.now())
    populate(market)
    market.streams.add("tøj \\N", base="spot", reason="two\n\tlines")
    market.prices.put("spot", series(NOON, HOUR, "0.10", "-3"))
    market.experiments.apply(write_design(tmp_path, **CROSSOVER, start="now", locked=True))
    Issuer(market).run(3)
    market.experiments.withdraw("trial", 2)
    store, root = market.context.store, market.directory.root
    for version_table, revisions in gateway_schemas().items():
        store.migrate(revisions, version_table)
    before, changes = exports(root), market.log()
    assert all(table.count("\n") > 3 for table in before)
    with store.read() as db:
        names = set(inspect(db).get_table_names())

    moved = run("--dir", root, "move-store", postgres_url, "--json").json()
    assert {name for name in names if not name.endswith("_version")} == moved["tables"].keys()
    assert not market.directory.database.exists()
    assert exports(root) == before
    with pytest.raises(IntegrityError, match="moved to PostgreSQL"):
        market.assign(9, "spot")
    with Market.open(root, clock=clock) as grown:
        assert (grown.context.store.on_sqlite, grown.log()) == (False, changes)
        assert grown.assign(9, "spot").change == changes[0].id + 1
        Issuer(grown).run(1)
        report = grown.audit()
        assert report.ok, report.problems


def test_a_running_subscriber_goes_on(tmp_path, postgres_url):
    with stocked_market(tmp_path / "market") as market:
        service = Service(market)
        service.start()
        with subscriber(market) as optimizer:
            try:
                await_agreement(optimizer, market)
                with pytest.raises(EcoGridError, match="Stop `ecogrid serve`"):
                    move(market, postgres_url)
            finally:
                service.stop()
            move(market, postgres_url)
            with Market.open(tmp_path / "market") as grown, Service(grown):
                grown.assign(HOUSEHOLD, "peak")
                await_agreement(optimizer, grown)
                assert optimizer.price(HOUSEHOLD).value == 2000


def test_a_copy_that_differs_moves_nothing_and_can_be_tried_again(
    market, postgres_url, monkeypatch
):
    populate(market)
    fill, settings = store_move._fill, market.directory.settings.read_text()

    def lossy(old, new, table):
        fill(old, new, table)
        if table.name == "memberships":
            new.execute(text("UPDATE memberships SET stream = 2 WHERE household = 3"))

    with monkeypatch.context() as patched:
        patched.setattr(store_move, "_fill", lossy)
        with pytest.raises(EcoGridError, match="table memberships differs"):
            move(market, postgres_url)
    assert market.directory.settings.read_text() == settings
    market.assign(7, "spot")
    assert move(market, postgres_url)["memberships"] == 7


def test_a_database_of_another_market_and_a_table_that_would_be_lost_are_refused(
    market, tmp_path, postgres
):
    taken = postgres.new_database()
    create_market(tmp_path / "other", store={"url": taken}).close()
    with pytest.raises(EcoGridError, match="holds another market"):
        move(market, taken)
    with market.context.store.write() as db:
        db.execute(text("CREATE TABLE notes (line TEXT)"))
    with pytest.raises(EcoGridError, match="does not know: notes"):
        move(market, postgres.new_database())


def test_slips_made_before_the_move_are_alarms_and_are_undone_after_it(
    market, clock, tmp_path, postgres_url
):
    populate(market).experiments.apply(write_design(tmp_path))
    slips = [
        market.prices.set("spot", 750_000, start=NOON + 100 * HOUR).change,
        market.assign(1, "low").change,
    ]
    market.streams.edit("high", flat=1)
    move(market, postgres_url)
    with Market.open(market.directory.root, clock=clock) as grown:
        assert {alarm.key for alarm in grown.status().alarms} == {
            "implausible:spot",
            "protocol:trial",
        }
        (edit,) = grown.experiments.details("trial").edits
        for change in (*slips, edit.id):
            grown.undo(change)
        assert (grown.status().alarms, grown.streams.get("high").flat) == ((), 900)
