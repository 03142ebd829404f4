"""What a `Subscriber` reports. `at` is when it noticed, by its own clock."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

from ecogrid.errors import EcoGridError
from ecogrid.model.prices import Price
from ecogrid.model.streams import Stream


@dataclass(frozen=True, slots=True)
class Event:
    """The base of every event. Later versions may add kinds, so skip those you do not know."""

    at: datetime


@dataclass(frozen=True, slots=True)
class PriceChanged(Event):
    """A final price took effect on `stream`, or for a household that has just joined it."""

    stream: Stream
    price: Price
    households: Sequence[int] = field(default=(), compare=False)
    """All the followed households that are on `stream` now, in ascending order."""


@dataclass(frozen=True, slots=True)
class ForecastChanged(Event):
    """A price or a move has changed the values that `forecast` gives for these households."""

    households: Sequence[int]


@dataclass(frozen=True, slots=True)
class PriceUnknown(Event):
    """`stream` has no final price for the present slot."""

    stream: Stream


@dataclass(frozen=True, slots=True)
class StreamSwitched(Event):
    """A household left `old` for `stream`. Either is None where it follows no stream."""

    household: int
    old: Stream | None
    stream: Stream | None


@dataclass(frozen=True, slots=True)
class PortfolioChanged(Event):
    """The party has gained or lost households. No `StreamSwitched` is sent for that."""

    added: tuple[int, ...]
    removed: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class MessageRefused(Event):
    """A message failed a check, and changed nothing."""

    topic: str
    error: EcoGridError


@dataclass(frozen=True, slots=True)
class LinkLost(Event):
    """A broker cannot be heard. The subscriber keeps trying."""

    broker: str
    reason: str


@dataclass(frozen=True, slots=True)
class LinkRestored(Event):
    """A broker that was reported lost is connected."""

    broker: str


@dataclass(frozen=True, slots=True)
class MembershipExpired(Event):
    """No fresh announcement came in time. Answers raise `ExpiredError` until one does."""


@dataclass(frozen=True, slots=True)
class MembershipBehind(Event):
    """The market goes on, and the membership cannot be shown to be current.

    Until `MembershipRestored`, `price` is None, `forecast` is empty and `resolve` raises.
    """

    reason: str = ""


@dataclass(frozen=True, slots=True)
class MembershipRestored(Event):
    """Answers can be given again."""


@dataclass(frozen=True, slots=True)
class StateNotSaved(Event):
    """The state directory could not be written. Answers are right, but a restart would forget."""

    reason: str


@dataclass(frozen=True, slots=True)
class EventsDropped(Event):
    """The queue was full, and lost its `count` oldest events. Answers are not affected."""

    count: int
