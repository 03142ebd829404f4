"""What the signed messages say."""

from dataclasses import dataclass
from datetime import datetime

from ecogrid.model.members import Members
from ecogrid.model.prices import Price
from ecogrid.model.streams import PriceKind, Update


@dataclass(frozen=True, slots=True)
class Stamp:
    """What keeps a signed message from being replayed later, or into another market."""

    market: str
    sequence: int
    issued: datetime
    expires: datetime
    base: int | None = None
    """On a `changes`, the sequence of its `full`."""
    slot_seconds: int | None = None
    """On an announcement, the market's promise of a `Confirmation` in each slot of this length."""
    party: str | None = None
    """On a portfolio's announcement, whose it is."""
    households: int | None = None
    """With `party`, how many the portfolio has. Its `full` lists each of them."""


@dataclass(frozen=True, slots=True)
class Confirmation:
    """The market's word that, at `issued`, this `full` and `changes` were all the membership."""

    market: str
    sequence: int
    """Of the last message that the market had issued. A confirmation takes none of its own."""
    issued: datetime
    slot_seconds: int
    full: int
    full_bytes: int
    changes: int

    def names(self, sequence: int) -> bool:
        return sequence == self.changes


@dataclass(frozen=True, slots=True)
class PortfolioConfirmation:
    """A `Confirmation` for all portfolios at once. It names no party and no household."""

    market: str
    sequence: int
    issued: datetime
    slot_seconds: int
    changes: frozenset[int]
    """The sequence of each portfolio's current `changes`."""

    def names(self, sequence: int) -> bool:
        return sequence in self.changes


AnyConfirmation = Confirmation | PortfolioConfirmation


@dataclass(frozen=True, slots=True)
class Announcement:
    """Which households follow which streams. The pilot's announcements have no stamp."""

    update: Update
    members: Members
    stamp: Stamp | None


@dataclass(frozen=True, slots=True)
class PriceMessage:
    """One stream's prices of one kind: a series, possibly empty, in `currency` per `unit`."""

    stamp: Stamp
    stream_id: str
    kind: PriceKind
    currency: str
    unit: str
    prices: tuple[Price, ...]
