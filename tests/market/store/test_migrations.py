import shutil

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import delete, inspect, select, update
from sqlalchemy.exc import IntegrityError

from ecogrid.market.errors import StoreError
from ecogrid.market.market import Market
from ecogrid.market.store import tables
from ecogrid.market.store.database import MIGRATIONS, Store
from support.experiments import Issuer, populate, write_design
from support.markets import HOUR, NOON, create_market


def contents(market):
    with market.context.store.read() as db:
        present = inspect(db).get_table_names()
        return {
            name: db.execute(select(table).order_by(*table.primary_key)).all()
            for name, table in tables.metadata.tables.items()
            if name in present
        }


def test_the_migrations_make_exactly_the_declared_tables(tmp_path, clock, store):
    with create_market(tmp_path, clock, store=store) as market, market.context.store.read() as db:
        assert compare_metadata(MigrationContext.configure(db), tables.metadata) == []
        for name, table in tables.metadata.tables.items():
            key = inspect(db).get_pk_constraint(name)["constrained_columns"]
            assert key == [column.name for column in table.primary_key]


def test_a_store_at_the_first_version_is_upgraded_with_all_its_data(
    tmp_path, clock, store, monkeypatch
):
    first, migrate = tmp_path / "versions", Store.migrate
    first.mkdir()
    shutil.copy(MIGRATIONS / "0001_market.py", first)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(Store, "migrate", lambda self: migrate(self, first))
        earlier_release.setattr("ecogrid.market.market.interrupted", lambda *_: ())
        with create_market(tmp_path / "market", clock, store=store) as old:
            planned = populate(old).assign(1, "low", start=NOON + 9 * HOUR).change
            old.prices.set("spot", "1.25")
            Issuer(old).run(2)
            assert old.context.store.version() == "0001"
            before = contents(old)

    with Market.open(tmp_path / "market", clock=clock) as market:
        added = {name: [] for name in ("reversals", "experiments", "arms", "participants")}
        assert all(before[name] for name in ("moves", "prices", "final_prices", "messages"))
        assert contents(market) == added | before
        assert market.undo(planned).households == 1
        assert market.experiments.apply(write_design(tmp_path)).experiment.households == 6
        assert market.audit().ok


def test_an_allocation_and_a_withdrawal_cannot_be_rewritten(tmp_path, clock, store):
    with create_market(tmp_path / "market", clock, store=store) as market:
        populate(market).experiments.apply(write_design(tmp_path))
        market.experiments.withdraw("trial", 1)
        for statement in (
            update(tables.participants).values(sequence=0),
            update(tables.arms).values(name="other"),
            delete(tables.reversals),
        ):
            with (
                pytest.raises((IntegrityError, StoreError), match="append-only"),
                market.context.store.write() as db,
            ):
                db.execute(statement)
