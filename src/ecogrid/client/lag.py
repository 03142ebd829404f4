"""Whether the announcements in force can be shown to be current. No I/O, no clock."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from ecogrid.client.freshness import State
from ecogrid.client.ordering import Dated, is_postdated
from ecogrid.model.messages import PortfolioConfirmation
from ecogrid.model.times import floor_time, format_utc

SLOTS_ALLOWED = 1.8
"""From the last confirmation until answers stop. The rest of two slots is for noticing."""
USUAL_SLOT = timedelta(minutes=5)
"""Assumed of a market that does not state its slot."""


@dataclass(frozen=True, slots=True)
class Doubt:
    """A sign that the market has gone on without this reader."""

    reason: str
    lacks_full: bool = False
    deadline: datetime | None = None
    """Until when what is missing may still be on its way. None where that time is over."""

    def is_due(self, now: datetime) -> bool:
        return self.deadline is None or now >= self.deadline


def find_doubt(state: State, now: datetime) -> Doubt | None:
    """Silence is no sign: in a complete outage, answers go on until the membership expires."""
    newest, full, confirmation = state.newest, state.full, state.confirmation
    if state.withdrawn:
        return Doubt(state.withdrawn, lacks_full=True)
    if newest is None or full is None:
        return None
    if is_postdated(full.stamp, now):
        return Doubt(f"It is dated {format_utc(full.stamp.issued)}.", lacks_full=True)

    # An announcement was refused by a clock that has since been put right.
    missed = state.missed
    timely = missed is not None and now < missed.expires and not is_postdated(missed, now)
    if missed and timely and missed.sequence > newest.sequence:
        reason = f"The announcement {missed.sequence} came while the clock was wrong."
        return Doubt(reason, lacks_full=missed.base != full.stamp.sequence)

    # A market that confirms also gives every full its changes.
    if state.needs_changes and newest.slot_seconds and state.changes is None:
        return Doubt(f"The changes on the full announcement {newest.sequence} have not come.")

    # How long ago the last confirmation was can no longer be told from the dates.
    if state.set_back:
        return Doubt("The market's clock has gone back, and no confirmation has come since.")

    # The market names other announcements. Only a full is large enough to be given time.
    if (
        confirmation
        and not confirmation.names(newest.sequence)
        and confirmation.sequence >= newest.sequence
    ):
        if isinstance(confirmation, PortfolioConfirmation):
            # It does not say which are ours, so only changes that wait show a full on its way.
            reason = f"The market no longer counts the announcement {newest.sequence} as current."
            return Doubt(reason, True, _deadline(state, confirmation) if state.waiting else None)
        if confirmation.full == full.stamp.sequence:
            return Doubt(f"The changes {confirmation.changes} are current, and have not come.")
        reason = f"The full announcement {confirmation.full} is current, and has not come."
        if confirmation.full < newest.sequence:
            return Doubt(reason, lacks_full=True)
        return Doubt(reason, True, _deadline(state, confirmation))
    if state.waiting:
        waiting = state.waiting[-1].stamp
        reason = f"Changes build on the full announcement {waiting.base}, which has not come."
        return Doubt(reason, True, _deadline(state, waiting))

    # Freeze: prices of another slot have come, and that slot's confirmation has not.
    heard, confirmed, slot = state.prices, state.confirmed or newest, state.slot
    if not (heard and slot and heard.sequence > confirmed.sequence):
        return None
    if floor_time(heard.issued, slot) != floor_time(confirmed.issued, slot):
        since = format_utc(confirmed.issued)
        reason = f"Prices come, and the market's last confirmation is of {since}."
        return Doubt(reason, False, _deadline(state, heard))
    return None


def _deadline(state: State, sign: Dated) -> datetime | None:
    """It is over once either the reader's clock or the market's own dates have reached it."""
    confirmed = state.confirmed or state.newest
    assert confirmed is not None
    allowed = SLOTS_ALLOWED * (state.slot or USUAL_SLOT)
    signs = [each for each in (sign, state.prices) if each and each.sequence > confirmed.sequence]
    if any(abs(each.issued - confirmed.issued) >= allowed for each in signs):
        return None
    return confirmed.issued + allowed
