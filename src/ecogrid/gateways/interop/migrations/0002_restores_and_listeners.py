"""When a party's record was found to be restored, and who is told of changes over OpenADR 3."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("interop_parties", sa.Column("restored", sa.BigInteger))
    op.create_table(
        "interop_listeners",
        sa.Column("party", sa.Text, primary_key=True),
        sa.Column("events", sa.JSON, nullable=False),
    )
