"""Registrations, records, events, deliveries, readings and remembered requests."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "interop_parties",
        sa.Column("party", sa.Text, primary_key=True),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("registration", sa.Text),
        sa.Column("registered", sa.BigInteger),
        sa.Column("wants_signatures", sa.Boolean, nullable=False),
        sa.Column("last_seen", sa.BigInteger),
    )
    op.create_index("interop_parties_by_revision", "interop_parties", ["revision"])
    op.create_table(
        "interop_records",
        sa.Column("kind", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("party", sa.Text, nullable=False),
        sa.Column("counterparty", sa.Text),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("ends", sa.BigInteger),
        sa.Column("body", sa.Text, nullable=False),
    )
    op.create_index("interop_records_by_counterparty", "interop_records", ["kind", "counterparty"])
    op.create_index("interop_records_by_end", "interop_records", ["ends"])
    op.create_index("interop_records_by_party", "interop_records", ["kind", "party"])
    op.create_table(
        "interop_events",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("ends", sa.BigInteger, nullable=False),
        sa.Column("streams", sa.JSON, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
    )
    op.create_index("interop_events_by_end", "interop_events", ["ends"])
    op.create_table(
        "interop_deliveries",
        sa.Column("party", sa.Text, primary_key=True),
        sa.Column("source", sa.Text, primary_key=True),
        sa.Column("generation", sa.Integer, nullable=False),
        sa.Column("modification", sa.BigInteger, nullable=False),
        sa.Column("source_modification", sa.BigInteger),
        sa.Column("digest", sa.Text),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("ends", sa.BigInteger, nullable=False),
        sa.Column("test", sa.Boolean, nullable=False),
        sa.Column("created", sa.BigInteger, nullable=False),
        sa.Column("modified", sa.BigInteger, nullable=False),
        sa.Column("sent", sa.BigInteger, nullable=False),
        sa.Column("confirmed", sa.Boolean, nullable=False),
    )
    op.create_table(
        "interop_readings",
        sa.Column("party", sa.Text, primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        sa.Column("resource", sa.Text, primary_key=True),
        sa.Column("measure", sa.Text, primary_key=True),
        sa.Column("until", sa.BigInteger),
        sa.Column("value", sa.Text, nullable=False),
        sa.Column("unit", sa.Text, nullable=False),
        sa.Column("household", sa.Integer, nullable=False),
        sa.Column("party_name", sa.Text, nullable=False),
        sa.Column("source", sa.Text, nullable=False),
    )
    op.create_index("interop_readings_by_source", "interop_readings", ["source"])
    op.create_index("interop_readings_by_start", "interop_readings", ["start"])
    op.create_table(
        "interop_requests",
        sa.Column("party", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("reply", sa.Text, nullable=False),
        sa.Column("at", sa.BigInteger, nullable=False),
    )
    op.create_index("interop_requests_by_time", "interop_requests", ["at"])
