"""Experiments, and taking a change back."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "reversals",
        sa.Column("reversed", sa.BigInteger, sa.ForeignKey("changes.id"), primary_key=True),
        sa.Column("household", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("change", sa.BigInteger, sa.ForeignKey("changes.id"), nullable=False),
        sa.Column("at", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("reversals_by_household", "reversals", ["household"])
    op.create_table(
        "experiments",
        sa.Column("change", sa.BigInteger, sa.ForeignKey("changes.id"), primary_key=True),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("description", sa.Text, nullable=False),
        sa.Column("design", sa.Text, nullable=False),
        sa.Column("seed", sa.BigInteger, nullable=False),
        sa.Column("periods", sa.JSON, nullable=False),
        sa.Column("washout_stream", sa.Integer, sa.ForeignKey("streams.key")),
        sa.Column("strata", sa.JSON, nullable=False),
        sa.Column("sequences", sa.JSON, nullable=False),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("cancelled", sa.BigInteger),
    )
    experiment = "experiments.change"
    op.create_table(
        "arms",
        sa.Column("experiment", sa.BigInteger, sa.ForeignKey(experiment), primary_key=True),
        sa.Column("position", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("stream", sa.Integer, sa.ForeignKey("streams.key"), nullable=False),
        sa.Column("share", sa.Text, nullable=False),
        sa.Column("control", sa.Boolean, nullable=False),
    )
    op.create_table(
        "participants",
        sa.Column("experiment", sa.BigInteger, sa.ForeignKey(experiment), primary_key=True),
        sa.Column("household", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("stratum", sa.Text, nullable=False),
        sa.Column("sequence", sa.Integer, nullable=False),
        sqlite_with_rowid=False,
    )
    action = (
        "BEGIN SELECT RAISE(ABORT, 'the log is append-only'); END"
        if op.get_bind().dialect.name == "sqlite"
        else "FOR EACH ROW EXECUTE FUNCTION refuse_rewrite()"
    )
    for table in ("reversals", "arms", "participants"):
        for verb in ("update", "delete"):
            op.execute(f"CREATE TRIGGER {table}_no_{verb} BEFORE {verb} ON {table} {action}")
