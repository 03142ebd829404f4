"""Imbalance prices and the final prices that came from them, charges, and the feeds' budgets."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "imbalances",
        sa.Column("source", sa.Text, primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        sa.Column("change", sa.BigInteger, sa.ForeignKey("changes.id"), primary_key=True),
        sa.Column("known", sa.BigInteger, nullable=False),
        sa.Column("price_eur", sa.Text, nullable=False),
        sa.Column("price_dkk", sa.Text),
        sa.Column("spot_eur", sa.Text, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "replays",
        sa.Column("source", sa.Text, primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        sa.Column("price_eur", sa.Text, nullable=False),
        sa.Column("price_dkk", sa.Text),
        sa.Column("spot_eur", sa.Text, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "price_origins",
        sa.Column("stream", sa.Integer, sa.ForeignKey("streams.key"), primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        sa.Column("via", sa.Integer, sa.ForeignKey("streams.key"), primary_key=True),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("quarter", sa.BigInteger, nullable=False),
        sa.Column("change", sa.BigInteger, nullable=False),
        sa.Column("gain", sa.Text, nullable=False),
        sa.Column("max_age_seconds", sa.Integer, nullable=False),
        sa.Column("added", sa.Text, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "charges",
        sa.Column("source", sa.Text, primary_key=True),
        sa.Column("charge", sa.Text, primary_key=True),
        sa.Column("position", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("until", sa.BigInteger),
        sa.Column("prices", sa.JSON, nullable=False),
    )
    op.create_table(
        "feed_budgets",
        sa.Column("service", sa.Text, primary_key=True),
        sa.Column("noted", sa.BigInteger, nullable=False),
        sa.Column("calls", sa.JSON, nullable=False),
        sa.Column("quiet", sa.Integer, nullable=False),
    )
