"""The market's tables. Times are microseconds since 1970; prices are decimal text, per MWh."""

from datetime import datetime
from decimal import Decimal

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Dialect,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    TableClause,
    Text,
    TypeDecorator,
    column,
    table,
)

from ecogrid.model.prices import format_value
from ecogrid.model.times import from_micros, to_micros


class Instant(TypeDecorator[datetime]):
    impl = BigInteger
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> int | None:
        return None if value is None else to_micros(value)

    def process_result_value(self, value: int | None, dialect: Dialect) -> datetime | None:
        return None if value is None else from_micros(value)


class Amount(TypeDecorator[Decimal]):
    """Text, because SQLite would round a number to binary floating point."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: Decimal | None, dialect: Dialect) -> str | None:
        return None if value is None else format_value(value)

    def process_result_value(self, value: str | None, dialect: Dialect) -> Decimal | None:
        return None if value is None else Decimal(value)


def as_stored(typed: Table) -> TableClause:
    """A table whose values come as they are stored: times as integers, prices as text."""
    return table(typed.name, *(column(each.name) for each in typed.c))


metadata = MetaData()

# One row. There is one writer at a time, so its counters rise in the order of the commits.
market = Table(
    "market",
    metadata,
    Column("id", Text, primary_key=True),
    Column("currency", Text, nullable=False),
    Column("last_change", BigInteger, nullable=False),
    Column("last_sequence", BigInteger, nullable=False),
    Column("leader_epoch", BigInteger, nullable=False),
    Column("leader", Text),
    Column("heartbeat", Instant),
)

# The log of who changed what, when and why. Triggers keep it and `moves` append-only.
changes = Table(
    "changes",
    metadata,
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("at", Instant, nullable=False),
    Column("who", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("summary", Text, nullable=False),
    Column("reason", Text),
    # Of a change to a stream: its settings before and after.
    Column("details", JSON(none_as_null=True)),
)

streams = Table(
    "streams",
    metadata,
    Column("key", Integer, primary_key=True, autoincrement=False),
    Column("id", Text, nullable=False, unique=True),
    Column("name", Text, nullable=False, unique=True),
    Column("broker_url", Text),
    Column("rtm_topic", Text, nullable=False),
    Column("hourly_topic", Text, nullable=False),
    Column("daily_topic", Text, nullable=False),
    Column("flat", Amount),
    Column("base", Integer, ForeignKey("streams.key")),
    Column("rule", JSON(none_as_null=True)),
    Column("feed", Text),
    Column("feed_area", Text),
    Column("feed_rate", Amount),
    Column("moderate", Amount),
    Column("high", Amount),
    Column("public", Boolean, nullable=False),
    Column("created", Instant, nullable=False),
    Column("retired", Instant),
    # The last change to the stream or to its prices.
    Column("revision", BigInteger, nullable=False),
)

# Each household's timeline. These two tables hold millions of rows, so their times stay integers.
memberships = Table(
    "memberships",
    metadata,
    Column("household", Integer, primary_key=True, autoincrement=False),
    Column("start", BigInteger, primary_key=True, autoincrement=False),
    Column("until", BigInteger, nullable=False),
    Column("stream", Integer, ForeignKey("streams.key"), nullable=False),
    sqlite_with_rowid=False,
)

# What each change did to each household: `[start, until)` went to `stream`, or to none.
moves = Table(
    "moves",
    metadata,
    Column("change", BigInteger, ForeignKey("changes.id"), primary_key=True),
    Column("position", Integer, primary_key=True, autoincrement=False),
    Column("household", Integer, nullable=False),
    Column("start", BigInteger, nullable=False),
    Column("until", BigInteger, nullable=False),
    Column("stream", Integer, ForeignKey("streams.key")),
    # The spans that were there before, as a JSON list of [start, until, stream].
    Column("replaced", Text),
    Index("moves_by_household", "household"),
    sqlite_with_rowid=False,
)

prices = Table(
    "prices",
    metadata,
    Column("stream", Integer, ForeignKey("streams.key"), primary_key=True),
    Column("start", Instant, primary_key=True),
    Column("layer", Text, primary_key=True),
    Column("until", Instant, nullable=False),
    Column("value", Amount, nullable=False),
    sqlite_with_rowid=False,
)

# The price of each slot as it went out in `rtm`. The key is what makes a slot priced only once.
final_prices = Table(
    "final_prices",
    metadata,
    Column("stream", Integer, ForeignKey("streams.key"), primary_key=True),
    Column("start", Instant, primary_key=True),
    Column("until", Instant, nullable=False),
    Column("value", Amount, nullable=False),
    Column("layer", Text, nullable=False),
    Column("sequence", BigInteger, nullable=False),
    Column("issued", Instant, nullable=False),
    # When the broker first gave the price back; never, if it was down until the slot had passed.
    Column("delivered", Instant),
    sqlite_with_rowid=False,
)

# Every signed message, stored before it is sent.
messages = Table(
    "messages",
    metadata,
    Column("sequence", BigInteger, primary_key=True, autoincrement=False),
    Column("kind", Text, nullable=False),
    Column("stream", Integer, ForeignKey("streams.key")),
    Column("issued", Instant, nullable=False),
    Column("expires", Instant, nullable=False),
    Column("delivered", Instant),
    Column("base", BigInteger),
    # Of an announcement: the last change that it reflects, and a digest of the streams then.
    Column("change", BigInteger),
    Column("streams_digest", Text),
    Column("size", Integer, nullable=False),
    Column("body", LargeBinary, nullable=False),
    Index("messages_by_kind", "kind", "sequence"),
    Index("messages_by_expiry", "expires"),
)

# Stretches of time that the archive cannot speak for, each noted with the first message after it.
gaps = Table(
    "gaps",
    metadata,
    Column("sequence", BigInteger, primary_key=True, autoincrement=False),
    Column("cause", Text, primary_key=True),
    Column("start", Instant, nullable=False),
    Column("until", Instant, nullable=False),
    # The last change that had been announced before it.
    Column("change", BigInteger, nullable=False),
)

parties = Table(
    "parties",
    metadata,
    # Never used again, so that a new party of an old name inherits nothing.
    Column("id", Text, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("role", Text, nullable=False),
    Column("household", Integer),
    Column("dras", Boolean, nullable=False),
    Column("password_hash", Text, nullable=False),
    Column("password_sha256", Text, nullable=False),
    Column("certificate_sha256", Text, unique=True),
    Column("created", Instant, nullable=False),
)

alarms = Table(
    "alarms",
    metadata,
    Column("key", Text, primary_key=True),
    Column("message", Text, nullable=False),
    Column("since", Instant, nullable=False),
)

# From `at` on, the household goes on as if the change `reversed` had never been made.
reversals = Table(
    "reversals",
    metadata,
    Column("reversed", BigInteger, ForeignKey("changes.id"), primary_key=True),
    Column("household", Integer, primary_key=True, autoincrement=False),
    Column("change", BigInteger, ForeignKey("changes.id"), nullable=False),
    Column("at", BigInteger, nullable=False),
    Index("reversals_by_household", "household"),
    sqlite_with_rowid=False,
)

experiments = Table(
    "experiments",
    metadata,
    # The change that applied it. A name is free again if it was cancelled before it began.
    Column("change", BigInteger, ForeignKey("changes.id"), primary_key=True),
    Column("name", Text, nullable=False),
    Column("description", Text, nullable=False),
    Column("design", Text, nullable=False),
    Column("seed", BigInteger, nullable=False),
    # A list of [start, until]. The gaps between them are washouts.
    Column("periods", JSON, nullable=False),
    Column("washout_stream", Integer, ForeignKey("streams.key")),
    # The names of the columns that it is stratified by.
    Column("strata", JSON, nullable=False),
    # Each sequence is a list with the position of an arm for each period.
    Column("sequences", JSON, nullable=False),
    # The text of the design file.
    Column("source", Text, nullable=False),
    Column("cancelled", Instant),
    Column("locked", Boolean),
)

arms = Table(
    "arms",
    metadata,
    Column("experiment", BigInteger, ForeignKey("experiments.change"), primary_key=True),
    Column("position", Integer, primary_key=True, autoincrement=False),
    Column("name", Text, nullable=False),
    Column("stream", Integer, ForeignKey("streams.key"), nullable=False),
    Column("share", Amount, nullable=False),
    Column("control", Boolean, nullable=False),
)

# The allocation, which never changes. A household that has left has a row in `reversals`.
participants = Table(
    "participants",
    metadata,
    Column("experiment", BigInteger, ForeignKey("experiments.change"), primary_key=True),
    Column("household", Integer, primary_key=True, autoincrement=False),
    # Its values in the experiment's strata, as a JSON list.
    Column("stratum", Text, nullable=False),
    Column("sequence", Integer, nullable=False),
    sqlite_with_rowid=False,
)

# Households that were allocated after their experiment was applied, and take part from `start`.
enrolments = Table(
    "enrolments",
    metadata,
    Column("change", BigInteger, ForeignKey("changes.id"), primary_key=True),
    Column("household", Integer, primary_key=True, autoincrement=False),
    Column("experiment", BigInteger, ForeignKey("experiments.change"), nullable=False),
    Column("stratum", Text, nullable=False),
    Column("sequence", Integer, nullable=False),
    Column("start", BigInteger, nullable=False),
    sqlite_with_rowid=False,
)

# What each change did to prices that were still to come, kept until then so that it can be undone.
price_edits = Table(
    "price_edits",
    metadata,
    Column("change", BigInteger, ForeignKey("changes.id"), primary_key=True),
    Column("start", Instant, primary_key=True),
    Column("until", Instant, nullable=False),
    Column("stream", Integer, ForeignKey("streams.key"), nullable=False),
    Column("layer", Text, nullable=False),
    # Either is null where the layer has no price.
    Column("old", Amount),
    Column("new", Amount),
    Column("undone_by", BigInteger, ForeignKey("changes.id")),
    Index("price_edits_by_stream", "stream", "until"),
    sqlite_with_rowid=False,
)

# The households that one party may know of. The row outlasts the party, as its messages do.
portfolios = Table(
    "portfolios",
    metadata,
    Column("key", Integer, primary_key=True, autoincrement=False),
    Column("party", Text, nullable=False, unique=True),
    Column("name", Text, nullable=False),
    Column("size", Integer, nullable=False),
    # The last change to it, and the one that removed its party.
    Column("revision", BigInteger, nullable=False),
    Column("closed", BigInteger),
)

# A household is in a portfolio from the change `added` until the change `removed`.
holdings = Table(
    "holdings",
    metadata,
    Column("portfolio", Integer, ForeignKey("portfolios.key"), primary_key=True),
    Column("household", Integer, primary_key=True, autoincrement=False),
    Column("added", BigInteger, primary_key=True, autoincrement=False),
    Column("removed", BigInteger),
    Index("holdings_by_household", "household", "removed"),
    sqlite_with_rowid=False,
)

# Each portfolio's announcements. They take their sequences from the same counter as `messages`.
portfolio_messages = Table(
    "portfolio_messages",
    metadata,
    Column("sequence", BigInteger, primary_key=True, autoincrement=False),
    Column("portfolio", Integer, ForeignKey("portfolios.key"), nullable=False),
    Column("kind", Text, nullable=False),
    Column("issued", Instant, nullable=False),
    Column("expires", Instant, nullable=False),
    Column("delivered", Instant),
    Column("base", BigInteger),
    # The last change that it reflects, its signer's serial number, and the portfolio's size.
    Column("change", BigInteger, nullable=False),
    Column("signer", Text, nullable=False),
    Column("households", Integer, nullable=False),
    Column("size", Integer, nullable=False),
    Column("body", LargeBinary, nullable=False),
    Index("portfolio_messages_by_kind", "portfolio", "kind", "sequence"),
    Index("portfolio_messages_by_expiry", "expires"),
)


# Each version of each quarter's imbalance price. `source` is an area, or a file that is replayed.
imbalances = Table(
    "imbalances",
    metadata,
    Column("source", Text, primary_key=True),
    Column("start", Instant, primary_key=True),
    Column("change", BigInteger, ForeignKey("changes.id"), primary_key=True),
    Column("known", Instant, nullable=False),
    Column("price_eur", Amount, nullable=False),
    Column("price_dkk", Amount),
    Column("spot_eur", Amount, nullable=False),
    sqlite_with_rowid=False,
)

# The quarters of a file that is replayed. Each is copied to `imbalances` when its time has come.
replays = Table(
    "replays",
    metadata,
    Column("source", Text, primary_key=True),
    Column("start", Instant, primary_key=True),
    Column("price_eur", Amount, nullable=False),
    Column("price_dkk", Amount),
    Column("spot_eur", Amount, nullable=False),
    sqlite_with_rowid=False,
)

# The row of `imbalances` that a final price came from, by the rule of the stream `via`.
price_origins = Table(
    "price_origins",
    metadata,
    Column("stream", Integer, ForeignKey("streams.key"), primary_key=True),
    Column("start", Instant, primary_key=True),
    Column("via", Integer, ForeignKey("streams.key"), primary_key=True),
    Column("source", Text, nullable=False),
    Column("quarter", Instant, nullable=False),
    Column("change", BigInteger, nullable=False),
    Column("gain", Amount, nullable=False),
    Column("max_age_seconds", Integer, nullable=False),
    Column("added", Amount, nullable=False),
    sqlite_with_rowid=False,
)

# The rows of each tariff that a rule names. `source` is the feed, or a file.
charges = Table(
    "charges",
    metadata,
    Column("source", Text, primary_key=True),
    Column("charge", Text, primary_key=True),
    Column("position", Integer, primary_key=True, autoincrement=False),
    Column("start", Instant, nullable=False),
    Column("until", Instant),
    # A price or null for each of the 24 Danish hours.
    Column("prices", JSON, nullable=False),
)

# What has lately been asked of each public service, by any process.
feed_budgets = Table(
    "feed_budgets",
    metadata,
    Column("service", Text, primary_key=True),
    Column("noted", Instant, nullable=False),
    # In seconds from `noted`: the latest calls, and the end of a wait that the service asked for.
    Column("calls", JSON, nullable=False),
    Column("quiet", Integer, nullable=False),
)
