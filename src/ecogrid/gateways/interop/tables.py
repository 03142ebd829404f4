"""The gateway's own tables. A party is known by its id, which is never used again."""

from sqlalchemy import JSON, BigInteger, Boolean, Column, Index, Integer, MetaData, Table, Text

from ecogrid.market.store.tables import Amount, Instant

metadata = MetaData()

# `revision` is drawn from one sequence whenever anything of the party's changes, so that every
# process that serves polls can tell whose answer to work out again.
parties = Table(
    "interop_parties",
    metadata,
    Column("party", Text, primary_key=True),
    Column("revision", BigInteger, nullable=False),
    Column("registration", Text),
    Column("registered", Instant),
    Column("wants_signatures", Boolean, nullable=False),
    Column("last_seen", Instant),
    # When the store was last found to be older than what the party had been sent.
    Column("restored", Instant),
    Index("interop_parties_by_revision", "revision"),
)

# Quotes, tenders, contracts, constraints and the like: small values that are read and written
# whole, and looked up only by who may see them and by whether they are over.
records = Table(
    "interop_records",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("id", Text, primary_key=True),
    Column("party", Text, nullable=False),
    # Another party that may see it, or `*` for all.
    Column("counterparty", Text),
    Column("revision", BigInteger, nullable=False),
    # When it is or was over, and its retention begins.
    Column("ends", Instant),
    Column("body", Text, nullable=False),
    Index("interop_records_by_party", "kind", "party"),
    Index("interop_records_by_counterparty", "kind", "counterparty"),
    Index("interop_records_by_end", "ends"),
)

events = Table(
    "interop_events",
    metadata,
    Column("id", Text, primary_key=True),
    Column("ends", Instant, nullable=False),
    # The keys of the streams that it is aimed at, which outlast a change of name.
    Column("streams", JSON, nullable=False),
    Column("body", Text, nullable=False),
    Index("interop_events_by_end", "ends"),
)

# The last version of each event that a VEN was sent over OpenADR.
deliveries = Table(
    "interop_deliveries",
    metadata,
    Column("party", Text, primary_key=True),
    Column("source", Text, primary_key=True),
    Column("generation", Integer, nullable=False),
    Column("modification", BigInteger, nullable=False),
    Column("source_modification", BigInteger),
    Column("digest", Text),
    Column("start", Instant, nullable=False),
    Column("ends", Instant, nullable=False),
    Column("test", Boolean, nullable=False),
    Column("created", Instant, nullable=False),
    Column("modified", Instant, nullable=False),
    Column("sent", Instant, nullable=False),
    Column("confirmed", Boolean, nullable=False),
)

# The parties that are told of changes over OpenADR 3, and the ids of the events that each may hold.
listeners = Table(
    "interop_listeners",
    metadata,
    Column("party", Text, primary_key=True),
    Column("events", JSON, nullable=False),
)

# They belong to the household, and stay when the party that sent them is removed.
readings = Table(
    "interop_readings",
    metadata,
    Column("party", Text, primary_key=True),
    Column("start", Instant, primary_key=True),
    Column("resource", Text, primary_key=True),
    Column("measure", Text, primary_key=True),
    Column("until", Instant),
    Column("value", Amount, nullable=False),
    Column("unit", Text, nullable=False),
    Column("household", Integer, nullable=False),
    Column("party_name", Text, nullable=False),
    # The id of the usage or of the feedback that it came as.
    Column("source", Text, nullable=False),
    Index("interop_readings_by_source", "source"),
    Index("interop_readings_by_start", "start"),
)

# The reply to each request that changed something, for when it is sent again.
requests = Table(
    "interop_requests",
    metadata,
    Column("party", Text, primary_key=True),
    Column("id", Text, primary_key=True),
    Column("digest", Text, nullable=False),
    Column("reply", Text, nullable=False),
    Column("at", Instant, nullable=False),
    Index("interop_requests_by_time", "at"),
)
