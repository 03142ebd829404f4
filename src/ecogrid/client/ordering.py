"""Which of two signed messages of one market is the later, when a clock may have been wrong."""

from datetime import datetime, timedelta
from typing import Protocol

from ecogrid.model.times import format_utc, to_micros
from ecogrid.wire.errors import PostdatedError

SKEW = timedelta(minutes=10)
"""How far two clocks may differ before one of them counts as wrong."""
MOST_AHEAD = timedelta(days=1)
"""A `full` leaves out what ended this long before it, so it cannot speak for an earlier time."""


class Dated(Protocol):
    @property
    def sequence(self) -> int: ...

    @property
    def issued(self) -> datetime: ...


def is_postdated(message: Dated, now: datetime) -> bool:
    return message.issued - now > MOST_AHEAD


def check_date(message: Dated, what: str, now: datetime) -> None:
    if is_postdated(message, now):
        raise PostdatedError(
            f"The {what} is dated {format_utc(message.issued)}, over a day ahead. Check this "
            "machine's clock, and the market's."
        )


def runs_ahead(sequence: int, instant: datetime) -> bool:
    """A market's sequences follow its clock, in milliseconds. This one is beyond `instant`."""
    return sequence > to_micros(instant) // 1000


def starts_over(arrival: Dated, held: Dated, now: datetime) -> bool:
    """Whether `arrival` is the later although its sequence is not the higher.

    That is so when `held` got its sequence from a wrong clock, and the market has since been
    restored from a backup. A replay does not qualify, because it is dated before what is held.
    """
    return (
        arrival.sequence <= held.sequence
        and runs_ahead(held.sequence, arrival.issued)
        and arrival.issued - now <= SKEW
        and (arrival.issued > held.issued or held.issued - now > SKEW)
    )
