"""A market's keys and signed messages, for tests that need some without running a market.

market = Publisher()
verifier = Verifier(market.trust, clock=SimulatedClock(NOW))
verifier.apply(market.full([(77777, stream("a"), NOW, None)]))
"""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import cache

from ecogrid.model.members import Members
from ecogrid.model.messages import Confirmation, PortfolioConfirmation, PriceMessage, Stamp
from ecogrid.model.prices import Layer, Price
from ecogrid.model.streams import PriceKind, Stream, Update
from ecogrid.model.times import FOREVER, to_micros
from ecogrid.wire import pki
from ecogrid.wire.announcements import Draft
from ecogrid.wire.confirmations import write_confirmation, write_portfolio_confirmation
from ecogrid.wire.price_messages import write_prices
from ecogrid.wire.signer import Signer
from ecogrid.wire.trust import Trust

NOW = datetime(2026, 3, 2, 12, tzinfo=UTC)
SLOT = timedelta(minutes=5)
HOUR = timedelta(hours=1)
DAY = timedelta(days=1)


@cache
def authority(name="test"):
    """A CA and its signer, valid from 2000 to 2099 so that real and simulated clocks both suit."""
    start = datetime(2000, 1, 2, tzinfo=UTC)
    ca = pki.make_ca(f"{name} CA", start, days=36_500)
    return ca, pki.issue_signer(ca, f"{name} signer", start, days=36_500)


def stream(name, broker_url="mqtt://127.0.0.1:1883"):
    topics = (f"ecogrideu.{name}.{kind}" for kind in PriceKind)
    return Stream(f"id-{name}", name, broker_url, *topics)


def members(rows):
    """From rows of household, stream, start and end (None for until further notice)."""
    streams = list(dict.fromkeys(row[1] for row in rows))
    return Members.from_rows(
        streams,
        [
            (number, to_micros(start), to_micros(end) if end else FOREVER, streams.index(on))
            for number, on, start, end in rows
        ],
    )


def series(start, values, step=SLOT, currency="DKK", layer=Layer.DAY_AHEAD):
    """Consecutive prices per MWh. A value of None leaves a gap."""
    return tuple(
        Price(start + i * step, start + (i + 1) * step, Decimal(str(value)), currency, "MWh", layer)
        for i, value in enumerate(values)
        if value is not None
    )


class Publisher:
    """Numbers and signs messages as a market does. Keywords override fields of the stamp."""

    def __init__(self, market="test-market", *, clock=None, keys="test", sha1=False):
        self.market = market
        self.clock = clock
        self.ca, self.identity = authority(keys)
        self.signer = Signer(self.identity.key, self.identity.certificate, sha1=sha1)
        self.trust_pem = self.ca.certificate_pem()
        self.trust = Trust.from_pem(self.trust_pem)
        self.sequence = 0
        self.base = None

    def stamp(self, **fields):
        now = self.clock.now() if self.clock else NOW
        self.sequence = max(self.sequence + 1, fields.get("sequence", 0))
        usual = {"market": self.market, "sequence": self.sequence, "issued": now}
        return Stamp(**usual | {"expires": now + DAY} | fields)

    def full(self, rows, *, gzip_above=None, **fields):
        stamp = self.stamp(**fields)
        self.base = stamp.sequence
        return Draft(Update.FULL, members(rows), gzip_above=gzip_above).sign(stamp, self.signer)

    def changes(self, rows, *, gzip_above=None, **fields):
        """On the last `full`, unless `base` names another."""
        stamp = self.stamp(**{"base": self.base} | fields)
        return Draft(Update.CHANGES, members(rows), gzip_above=gzip_above).sign(stamp, self.signer)

    def confirmation(self, **fields):
        """Of the last `full` and of the last message, which is taken to be its `changes`."""
        usual = {"full": self.base, "full_bytes": 2000, "changes": self.sequence}
        return write_confirmation(Confirmation(**self._now() | usual | fields), self.signer)

    def portfolio_confirmation(self, *changes, **fields):
        current = PortfolioConfirmation(changes=frozenset(changes), **self._now() | fields)
        return write_portfolio_confirmation(current, self.signer)

    def _now(self):
        now = self.clock.now() if self.clock else NOW
        return {
            "market": self.market,
            "sequence": self.sequence,
            "issued": now,
            "slot_seconds": 300,
        }

    def prices(self, on, kind, prices, *, currency="DKK", **fields):
        stamp = self.stamp(**fields)
        message = PriceMessage(stamp, on.id, PriceKind(kind), currency, "MWh", tuple(prices))
        return write_prices(message, self.signer)
