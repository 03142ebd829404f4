from sqlalchemy import text

from ecogrid.market.market import Market
from ecogrid.market.store.database import MIGRATIONS
from support.markets import create_market


def test_a_household_s_party_from_before_portfolios_gets_one(tmp_path, clock, store):
    with create_market(tmp_path / "market", clock, store=store) as market:
        for name, household in (("home", 7), ("heatco", None), ("other", 8)):
            market.parties.add(name, household=household)
        old = tmp_path / "revisions"
        old.mkdir()
        for path in MIGRATIONS.glob("000[1-5]_*.py"):
            (old / path.name).write_bytes(path.read_bytes())
        with market.context.store.write() as db:
            for table in ("portfolio_messages", "holdings", "portfolios"):
                db.execute(text(f"DROP TABLE {table}"))
            db.execute(text("CREATE TABLE earlier (version_num varchar(32) PRIMARY KEY)"))
            db.execute(text("INSERT INTO earlier VALUES ('0004')"))
        market.context.store.migrate(old, "earlier")
    with Market.open(tmp_path / "market", clock=clock) as market:
        held = [market.parties.portfolio(name) for name in ("home", "heatco", "other")]
        assert held == [(7,), None, (8,)]
        market.announce("full")
        report = market.audit()
        assert (report.problems, report.messages) == ([], 6)
