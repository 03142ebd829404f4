"""Streams, membership, prices, messages, parties and the log."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "market",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("currency", sa.Text, nullable=False),
        sa.Column("last_change", sa.BigInteger, nullable=False),
        sa.Column("last_sequence", sa.BigInteger, nullable=False),
        sa.Column("leader_epoch", sa.BigInteger, nullable=False),
        sa.Column("leader", sa.Text),
        sa.Column("heartbeat", sa.BigInteger),
    )
    op.create_table(
        "changes",
        sa.Column("id", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("at", sa.BigInteger, nullable=False),
        sa.Column("who", sa.Text, nullable=False),
        sa.Column("action", sa.Text, nullable=False),
        sa.Column("summary", sa.Text, nullable=False),
        sa.Column("reason", sa.Text),
    )
    op.create_table(
        "streams",
        sa.Column("key", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("id", sa.Text, nullable=False, unique=True),
        sa.Column("name", sa.Text, nullable=False, unique=True),
        sa.Column("broker_url", sa.Text),
        sa.Column("rtm_topic", sa.Text, nullable=False),
        sa.Column("hourly_topic", sa.Text, nullable=False),
        sa.Column("daily_topic", sa.Text, nullable=False),
        sa.Column("flat", sa.Text),
        sa.Column("base", sa.Integer, sa.ForeignKey("streams.key")),
        sa.Column("rule", sa.JSON),
        sa.Column("feed", sa.Text),
        sa.Column("feed_area", sa.Text),
        sa.Column("feed_rate", sa.Text),
        sa.Column("moderate", sa.Text),
        sa.Column("high", sa.Text),
        sa.Column("public", sa.Boolean, nullable=False),
        sa.Column("created", sa.BigInteger, nullable=False),
        sa.Column("retired", sa.BigInteger),
        sa.Column("revision", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "memberships",
        sa.Column("household", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("start", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("until", sa.BigInteger, nullable=False),
        sa.Column("stream", sa.Integer, sa.ForeignKey("streams.key"), nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "moves",
        sa.Column("change", sa.BigInteger, sa.ForeignKey("changes.id"), primary_key=True),
        sa.Column("position", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("household", sa.Integer, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("until", sa.BigInteger, nullable=False),
        sa.Column("stream", sa.Integer, sa.ForeignKey("streams.key")),
        sa.Column("replaced", sa.Text),
        sqlite_with_rowid=False,
    )
    op.create_index("moves_by_household", "moves", ["household"])
    op.create_table(
        "prices",
        sa.Column("stream", sa.Integer, sa.ForeignKey("streams.key"), primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        sa.Column("layer", sa.Text, primary_key=True),
        sa.Column("until", sa.BigInteger, nullable=False),
        sa.Column("value", sa.Text, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "final_prices",
        sa.Column("stream", sa.Integer, sa.ForeignKey("streams.key"), primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        sa.Column("until", sa.BigInteger, nullable=False),
        sa.Column("value", sa.Text, nullable=False),
        sa.Column("layer", sa.Text, nullable=False),
        sa.Column("sequence", sa.BigInteger, nullable=False),
        sa.Column("issued", sa.BigInteger, nullable=False),
        sa.Column("delivered", sa.BigInteger),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "messages",
        sa.Column("sequence", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("stream", sa.Integer, sa.ForeignKey("streams.key")),
        sa.Column("issued", sa.BigInteger, nullable=False),
        sa.Column("expires", sa.BigInteger, nullable=False),
        sa.Column("delivered", sa.BigInteger),
        sa.Column("base", sa.BigInteger),
        sa.Column("change", sa.BigInteger),
        sa.Column("streams_digest", sa.Text),
        sa.Column("size", sa.Integer, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
    op.create_index("messages_by_kind", "messages", ["kind", "sequence"])
    op.create_index("messages_by_expiry", "messages", ["expires"])
    op.create_table(
        "parties",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("name", sa.Text, nullable=False, unique=True),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("household", sa.Integer),
        sa.Column("dras", sa.Boolean, nullable=False),
        sa.Column("password_hash", sa.Text, nullable=False),
        sa.Column("password_sha256", sa.Text, nullable=False),
        sa.Column("certificate_sha256", sa.Text, unique=True),
        sa.Column("created", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "alarms",
        sa.Column("key", sa.Text, primary_key=True),
        sa.Column("message", sa.Text, nullable=False),
        sa.Column("since", sa.BigInteger, nullable=False),
    )
    _keep_append_only("changes", "moves")


def _keep_append_only(*tables: str) -> None:
    refusal = "'the log is append-only'"
    if op.get_bind().dialect.name == "sqlite":
        action = f"BEGIN SELECT RAISE(ABORT, {refusal}); END"
    else:
        op.execute(
            "CREATE FUNCTION refuse_rewrite() RETURNS trigger LANGUAGE plpgsql "
            f"AS $$ BEGIN RAISE EXCEPTION {refusal}; END $$"
        )
        action = "FOR EACH ROW EXECUTE FUNCTION refuse_rewrite()"
    for table in tables:
        for verb in ("update", "delete"):
            op.execute(f"CREATE TRIGGER {table}_no_{verb} BEFORE {verb} ON {table} {action}")
