"""Which verified announcements are in force: the rules against replay, freezing and mixing."""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ecogrid.client.ordering import Dated, check_date, starts_over
from ecogrid.model.index import Changes, MembershipIndex
from ecogrid.model.messages import AnyConfirmation, Stamp
from ecogrid.model.times import floor_time, format_utc
from ecogrid.wire.certificates import Chain
from ecogrid.wire.errors import ExpiredError, RollbackError, TooLargeError, WrongMarketError
from ecogrid.wire.trust import Trust

Outcome = Literal["applied", "repeat", "waiting"]

MAX_WAITING = 32
"""How many `changes` may wait for their `full`."""


@dataclass(frozen=True, slots=True)
class Held:
    """An announcement that is in force, or waiting to be."""

    stamp: Stamp
    digest: bytes
    content: MembershipIndex | Changes
    chain: Chain
    portfolio: NDArray[np.int32] | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class State:
    """All that a verifier knows. It is replaced whole, so readers need no lock."""

    market: str | None
    index: MembershipIndex | None = None
    portfolio: NDArray[np.int32] | None = field(default=None, compare=False)
    """For a party, the only households that `index` speaks for, in rising order."""
    expires: datetime | None = None
    full: Held | None = None
    changes: Held | None = None
    waiting: tuple[Held, ...] = ()
    """The newest `changes` on each `full` that is still to come, oldest first."""
    unstamped_waiting: tuple[Changes, ...] = ()
    unstamped_digest: bytes | None = None
    unstamped_chains: frozenset[Chain] = frozenset()
    confirmation: AnyConfirmation | None = None
    """The latest, whatever it names."""
    confirmation_chain: Chain = ()
    confirmed: AnyConfirmation | None = None
    """The latest that named what is in force."""
    prices: Stamp | None = None
    """Of the latest price message: how far the market is known to have got."""
    set_back: bool = False
    """Whether prices have gone back to an earlier slot since the last word on membership."""
    missed: Stamp | None = None
    """Of the newest announcement that was refused for its dates alone."""
    withdrawn: str | None = None
    """Why `index` no longer counts, until the next `full`."""
    withdrawals: int = 0
    needs_changes: bool = False
    """Whether this reader should hear both topics, so that a `full` alone is a loss."""

    @property
    def held(self) -> list[Held]:
        return [each for each in (self.full, self.changes, *self.waiting) if each]

    @property
    def newest(self) -> Stamp | None:
        """Of the newest announcement in force."""
        newest = self.changes or self.full
        return newest.stamp if newest else None

    @property
    def sequence(self) -> int:
        return newest.sequence if (newest := self.newest) else -1

    @property
    def slot(self) -> timedelta | None:
        """How often the market has promised to confirm, by its latest word."""
        seconds = newest.slot_seconds if (newest := self.newest) else None
        if self.confirmation and self.confirmation.sequence >= self.sequence:
            seconds = self.confirmation.slot_seconds
        return timedelta(seconds=seconds) if seconds else None


def after_stamped(state: State, arrival: Held, now: datetime) -> tuple[State, Outcome]:
    stamp = arrival.stamp
    _check_market(state, stamp.market, "announcement")

    # Freeze: whoever withholds new announcements cannot keep an old one alive.
    if now >= stamp.expires:
        raise ExpiredError(f"The announcement expired at {format_utc(stamp.expires)}.")

    # Fast-forward: a wrong clock or a stolen key cannot bar all that comes after it.
    check_date(stamp, "announcement", now)
    if not any(held.digest == arrival.digest for held in state.held):
        state = _after_starting_over(state, stamp, now)

    # A repeat is harmless, but a sequence stands for one content only.
    for held in state.held:
        if held.stamp.sequence == stamp.sequence:
            if held.digest == arrival.digest:
                return state, "repeat"
            raise RollbackError(
                f"The sequence {stamp.sequence} was already used, for other content."
            )

    # Rollback: nothing older than what is in force.
    if stamp.sequence < state.sequence:
        raise RollbackError(
            f"The announcement's sequence {stamp.sequence} is older than {state.sequence}, "
            "which is in force."
        )

    # A full replaces everything, and lets in the changes that waited for it.
    if stamp.base is None:
        waited = next((w for w in state.waiting if w.stamp.base == stamp.sequence), None)
        return _in_force(state, arrival, waited), "applied"

    # Changes are cumulative, so they go on their full and not on the changes before them.
    if state.full and stamp.base == state.full.stamp.sequence:
        return _in_force(state, state.full, arrival), "applied"
    if stamp.base <= state.sequence:
        raise RollbackError(
            f"The changes build on the full {stamp.base}, which {state.sequence} has superseded."
        )
    return _with_waiting(state, arrival), "waiting"


def after_confirmation(
    state: State, arrival: AnyConfirmation, chain: Chain, now: datetime
) -> tuple[State, Outcome]:
    """An old one is no error: it confirms nothing that is not confirmed already."""
    _check_market(state, arrival.market, "confirmation")
    check_date(arrival, "confirmation", now)
    if arrival == state.confirmation:
        return state, "repeat"
    state = _after_starting_over(state, arrival, now)
    if state.confirmation and arrival.sequence < state.confirmation.sequence:
        return state, "repeat"
    state = replace(state, market=arrival.market, confirmation=arrival, confirmation_chain=chain)
    return _with_confirmed(state), "applied"


def after_prices(state: State, stamp: Stamp, now: datetime) -> State:
    known = state.prices
    later = known is None or stamp.sequence > known.sequence or starts_over(stamp, known, now)
    if not later or stamp.market != state.market:
        return state
    confirmed, slot = state.confirmed or state.newest, state.slot
    unconfirmed = known and confirmed and confirmed.sequence < known.sequence
    if known and slot and unconfirmed and stamp.issued < floor_time(known.issued, slot):
        state = replace(state, set_back=True)
    return replace(state, prices=stamp)


def after_revocation(state: State, trust: Trust) -> State:
    """Without all that a revoked signer said. Prices are a sign again when they next come."""
    state = replace(state, prices=None, missed=None)
    if trust.revokes(state.confirmation_chain):
        state = replace(state, confirmation=None, confirmation_chain=(), confirmed=None)
    in_force = [held.chain for held in (state.full, state.changes) if held]
    if any(map(trust.revokes, [*in_force, *state.unstamped_chains])):
        return _withdrawn(state, "Its signer has been revoked.")
    return replace(state, waiting=tuple(w for w in state.waiting if not trust.revokes(w.chain)))


def _check_market(state: State, market: str, what: str) -> None:
    # Mix and match: one CA may serve several markets.
    if state.market not in (None, market):
        raise WrongMarketError(f"The {what} is from the market {market!r}, not {state.market!r}.")


def _after_starting_over(state: State, arrival: Dated, now: datetime) -> State:
    """Without what `arrival` shows to be of a history that the market has left."""

    def is_left(held: Dated | None) -> bool:
        if held is None:
            return False
        # A confirmation shares its sequence with the message before it.
        shared = isinstance(arrival, AnyConfirmation) or isinstance(held, AnyConfirmation)
        return starts_over(arrival, held, now) and not (
            shared and arrival.sequence == held.sequence
        )

    if is_left(state.confirmation):
        state = replace(state, confirmation=None, confirmation_chain=(), confirmed=None)
    if is_left(state.prices):
        state = replace(state, prices=None)
    if is_left(state.missed):
        state = replace(state, missed=None)
    # Changes are of their own full's history, even if the clock went back between the two.
    kept = [w for w in state.waiting if w.stamp.base == arrival.sequence or not is_left(w.stamp)]
    if len(kept) < len(state.waiting):
        state = replace(state, waiting=tuple(kept), withdrawals=state.withdrawals + 1)
    if is_left(state.newest):
        return _withdrawn(state, "The market has started over, as after a restore.")
    return state


def _withdrawn(state: State, why: str) -> State:
    return replace(
        state,
        full=None,
        changes=None,
        waiting=(),
        confirmed=None,
        unstamped_waiting=(),
        unstamped_digest=None,
        unstamped_chains=frozenset(),
        withdrawn=why,
        withdrawals=state.withdrawals + 1,
    )


def _with_confirmed(state: State) -> State:
    latest = state.confirmation
    return (
        replace(state, confirmed=latest, set_back=False)
        if latest and latest.names(state.sequence)
        else state
    )


def _in_force(state: State, full: Held, changes: Held | None) -> State:
    assert isinstance(full.content, MembershipIndex)
    index, expires = full.content, full.stamp.expires
    if changes:
        assert isinstance(changes.content, Changes)
        index, expires = index.changed(changes.content), min(expires, changes.stamp.expires)
    newest = (changes or full).stamp.sequence
    waiting = tuple(w for w in state.waiting if (w.stamp.base or 0) > newest)
    state = replace(
        state,
        market=full.stamp.market,
        index=index,
        portfolio=full.portfolio,
        expires=expires,
        full=full,
        changes=changes,
        waiting=waiting,
        unstamped_waiting=(),
        unstamped_chains=frozenset(),
        confirmed=None,
        set_back=False,
        withdrawn=None,
    )
    return _with_confirmed(state)


def _with_waiting(state: State, arrival: Held) -> State:
    by_age = sorted([*state.waiting, arrival], key=lambda held: held.stamp.sequence)
    newest_on_base = {held.stamp.base: held for held in by_age}
    waiting = [held for held in by_age if newest_on_base[held.stamp.base] is held][-MAX_WAITING:]
    if not any(held is arrival for held in waiting):
        raise RollbackError(
            f"The changes {arrival.stamp.sequence} are older than those that already wait."
        )
    return replace(state, market=arrival.stamp.market, waiting=tuple(waiting))


def after_unstamped(
    state: State, digest: bytes, content: MembershipIndex | Changes, chain: Chain
) -> tuple[State, Outcome]:
    # Downgrade: a market that numbers its announcements does not stop.
    if state.held:
        raise RollbackError("The announcement has no sequence, but an earlier one had.")

    # With no sequence, the order of arrival is the only order there is.
    if digest == state.unstamped_digest:
        return state, "repeat"
    state = replace(
        state, unstamped_digest=digest, unstamped_chains=state.unstamped_chains | {chain}
    )
    if isinstance(content, MembershipIndex):
        for changes in state.unstamped_waiting:
            content = content.changed(changes)
        chains = state.unstamped_chains if state.unstamped_waiting else frozenset({chain})
        state = replace(state, unstamped_chains=chains, withdrawn=None, expires=None)
        return replace(state, index=content, unstamped_waiting=()), "applied"
    if state.index is not None and not state.withdrawn:
        return replace(state, index=state.index.changed(content)), "applied"
    if len(state.unstamped_waiting) >= MAX_WAITING:
        raise TooLargeError(f"{MAX_WAITING} changes already wait for the first full announcement.")
    return replace(state, unstamped_waiting=(*state.unstamped_waiting, content)), "waiting"
