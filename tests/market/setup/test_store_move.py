import pytest
from sqlalchemy import MetaData, inspect, select, text

from ecogrid.errors import EcoGridError
from ecogrid.gateways.schemas import gateway_schemas
from ecogrid.market.errors import StoreError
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
    with Market.open(root, clock=clock) as grown:
        assert (grown.context.store.on_sqlite, grown.log()) == (False, changes)
        assert grown.assign(9, "spot").change == changes[0].id + 1
        Issuer(grown).run(1)
        report = grown.audit()
        assert report.ok, report.problems


def contents(store):
    schema = MetaData()
    with store.read() as db:
        schema.reflect(db)
        return {t.name: sorted(map(repr, db.execute(select(t)))) for t in schema.sorted_tables}


def fill_empty_tables(market):
    """Give each a full row, and one with all the nulls that it allows."""
    store, schema = market.context.store, MetaData()
    samples = {
        "BIGINT": (2**53 + 1, -1),
        "INTEGER": (2**31 - 9, 0),
        "TEXT": ("tøj\t\\N\n", ""),
        "DOUBLE": (0.1 + 0.2, 5.0),
        "BOOLEAN": (True, False),
        "BLOB": (b"\0\xff\\", b""),
        "JSON": ({"b": ["ø", 1.5], "a": None}, []),
    }
    with store.write() as db:
        schema.reflect(db)
        for table in schema.sorted_tables:
            if db.execute(select(table)).first():
                continue
            for n in range(2):
                row = {}
                for column in table.c:
                    if n and column.nullable:
                        continue
                    row[column.name] = samples[str(column.type)][n]
                    for key in column.foreign_keys:
                        row[column.name] = db.scalars(select(key.column)).all()[-n]
                db.execute(table.insert().values(row))


def test_every_table_arrives_with_its_rows(market, tmp_path, postgres_url):
    populate(market).experiments.apply(write_design(tmp_path))
    for version_table, revisions in gateway_schemas().items():
        market.context.store.migrate(revisions, version_table)
    fill_empty_tables(market)
    before = contents(market.context.store)
    assert all(before.values())
    assert {"portfolios", "imbalances", "charges", "gaps"} < before.keys()
    move(market, postgres_url)
    with Market.open(market.directory.root) as grown:
        assert contents(grown.context.store) == before


def test_a_process_that_holds_the_old_store_is_told_of_the_move(market, postgres_url):
    populate(market)
    with Market.open(market.directory.root, clock=market.clock) as other:
        move(other, postgres_url)
    for use in (market.log, lambda: market.assign(9, "spot")):
        with pytest.raises(StoreError, match="moved to PostgreSQL"):
            use()
    assert not market.directory.database.exists()
    market.directory.former_database.unlink()
    with pytest.raises(StoreError, match="moved to PostgreSQL"):
        market.assign(9, "spot")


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
