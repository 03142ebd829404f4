import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import delete, inspect, update
from sqlalchemy.exc import IntegrityError

from ecogrid.market.errors import StoreError
from ecogrid.market.store import tables
from support.experiments import populate, write_design
from support.markets import create_market


def test_the_migrations_make_exactly_the_declared_tables(tmp_path, clock, store):
    with create_market(tmp_path, clock, store=store) as market, market.context.store.read() as db:
        assert compare_metadata(MigrationContext.configure(db), tables.metadata) == []
        for name, table in tables.metadata.tables.items():
            key = inspect(db).get_pk_constraint(name)["constrained_columns"]
            assert key == [column.name for column in table.primary_key]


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
