"""Locked experiments, late enrolment, and what is needed to undo changes to streams and prices."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("changes", sa.Column("details", sa.JSON))
    op.add_column("experiments", sa.Column("locked", sa.Boolean))
    op.create_table(
        "enrolments",
        sa.Column("change", sa.BigInteger, sa.ForeignKey("changes.id"), primary_key=True),
        sa.Column("household", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("experiment", sa.BigInteger, sa.ForeignKey("experiments.change"), nullable=False),
        sa.Column("stratum", sa.Text, nullable=False),
        sa.Column("sequence", sa.Integer, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    action = (
        "BEGIN SELECT RAISE(ABORT, 'the log is append-only'); END"
        if op.get_bind().dialect.name == "sqlite"
        else "FOR EACH ROW EXECUTE FUNCTION refuse_rewrite()"
    )
    for verb in ("update", "delete"):
        op.execute(f"CREATE TRIGGER enrolments_no_{verb} BEFORE {verb} ON enrolments {action}")
    op.create_table(
        "price_edits",
        sa.Column("change", sa.BigInteger, sa.ForeignKey("changes.id"), primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("until", sa.BigInteger, nullable=False),
        sa.Column("stream", sa.Integer, sa.ForeignKey("streams.key"), nullable=False),
        sa.Column("layer", sa.Text, nullable=False),
        sa.Column("old", sa.Text),
        sa.Column("new", sa.Text),
        sa.Column("undone_by", sa.BigInteger, sa.ForeignKey("changes.id")),
        sqlite_with_rowid=False,
    )
    op.create_index("price_edits_by_stream", "price_edits", ["stream", "until"])
