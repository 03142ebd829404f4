"""Portfolios and their announcements. A household's party gets a portfolio of one."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

_MOST_OF_ONE = 2500


def upgrade() -> None:
    op.create_table(
        "portfolios",
        sa.Column("key", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("party", sa.Text, nullable=False, unique=True),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("size", sa.Integer, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("closed", sa.BigInteger),
    )
    op.create_table(
        "holdings",
        sa.Column("portfolio", sa.Integer, sa.ForeignKey("portfolios.key"), primary_key=True),
        sa.Column("household", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("added", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("removed", sa.BigInteger),
        sqlite_with_rowid=False,
    )
    op.create_index("holdings_by_household", "holdings", ["household", "removed"])
    op.create_table(
        "portfolio_messages",
        sa.Column("sequence", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("portfolio", sa.Integer, sa.ForeignKey("portfolios.key"), nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("issued", sa.BigInteger, nullable=False),
        sa.Column("expires", sa.BigInteger, nullable=False),
        sa.Column("delivered", sa.BigInteger),
        sa.Column("base", sa.BigInteger),
        sa.Column("change", sa.BigInteger, nullable=False),
        sa.Column("signer", sa.Text, nullable=False),
        sa.Column("households", sa.Integer, nullable=False),
        sa.Column("size", sa.Integer, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
    op.create_index(
        "portfolio_messages_by_kind", "portfolio_messages", ["portfolio", "kind", "sequence"]
    )
    op.create_index("portfolio_messages_by_expiry", "portfolio_messages", ["expires"])
    op.execute(
        "INSERT INTO portfolios (key, party, name, size, revision) "
        "SELECT row_number() OVER (ORDER BY created, name), id, name, 1, 0 FROM parties "
        f"WHERE household IS NOT NULL ORDER BY created, name LIMIT {_MOST_OF_ONE}"
    )
    op.execute(
        "INSERT INTO holdings (portfolio, household, added) "
        "SELECT key, household, 0 FROM portfolios JOIN parties ON parties.id = portfolios.party"
    )
