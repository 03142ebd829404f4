"""Announcements in, answers out. No network and no files."""

import threading
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from ecogrid.client.freshness import (
    MAX_WAITING,
    Held,
    Outcome,
    State,
    after_confirmation,
    after_prices,
    after_revocation,
    after_stamped,
    after_unstamped,
)
from ecogrid.client.lag import find_doubt
from ecogrid.clock import SYSTEM_CLOCK, Clock
from ecogrid.errors import EcoGridError, InputError, NotFoundError
from ecogrid.model.index import Changes, MembershipIndex, OverlapError
from ecogrid.model.membership import (
    MAX_INSTALL_NUMBER,
    MIN_INSTALL_NUMBER,
    Membership,
    install_number,
)
from ecogrid.model.messages import AnyConfirmation, Stamp
from ecogrid.model.streams import Stream, Update
from ecogrid.model.times import format_utc, to_micros, to_utc
from ecogrid.wire.announcements import VerifiedAnnouncement, read_announcement
from ecogrid.wire.certificates import Chain
from ecogrid.wire.confirmations import read_confirmation, read_portfolio_confirmation
from ecogrid.wire.errors import ConflictError, ExpiredError, PostdatedError, WrongPartyError
from ecogrid.wire.trust import Trust

__all__ = [
    "MAX_WAITING",
    "Applied",
    "MembershipBehindError",
    "MembershipUnknownError",
    "OutsidePortfolioError",
    "Verifier",
]


class MembershipUnknownError(EcoGridError):
    """No `full` has been applied yet, so there is no answer."""


class MembershipBehindError(MembershipUnknownError):
    """The market has gone on, and the membership cannot be shown to be current."""


class OutsidePortfolioError(NotFoundError):
    """The household is not one of the party's, so the party is not told what it follows."""


@dataclass(frozen=True, slots=True)
class Applied:
    """What became of an announcement that was not refused."""

    update: Update
    stamp: Stamp | None
    outcome: Outcome


class Verifier:
    """Knows which stream each household follows, from the announcements that it is given.

    `legacy` also takes SHA-1 and announcements without a sequence. `market` names the only market
    to accept; without it, that is the first one heard. `households` keeps only those in memory.
    With `party` it takes that party's own announcements, and without it the whole market's.
    Any thread may call any method.
    """

    def __init__(
        self,
        trust: Trust,
        *,
        legacy: bool = False,
        clock: Clock = SYSTEM_CLOCK,
        market: str | None = None,
        households: Iterable[int] | None = None,
        party: str | None = None,
    ) -> None:
        if party is not None and not (isinstance(party, str) and party):
            raise InputError(f"A party is named by a text, such as 'heatco', not {party!r}.")
        if not isinstance(trust, Trust):
            raise InputError('A verifier needs a Trust, such as Trust.from_file("trust.pem").')
        self._trust = trust
        self._legacy = legacy
        self._party = party
        self._clock = clock
        self._keep = None if households is None else _install_numbers(households)
        self._kept = None if self._keep is None else frozenset(self._keep.tolist())
        self._state = State(market)
        self._undoubted: tuple[State | None, datetime] = None, clock.now()
        self._applying = threading.Lock()

    def apply(self, data: bytes) -> Applied:
        """Take in one announcement, or raise a `VerificationError` and change nothing."""
        now = self._clock.now()

        # Signed by someone we trust, unaltered, within the limits and in the format.
        announcement = read_announcement(data, self._trust, now, legacy=self._legacy)
        update, stamp = announcement.update, announcement.stamp
        digest, chain = announcement.digest, announcement.chain

        # A portfolio says nothing of other households, so it stands for no one else's.
        if (whose := stamp.party if stamp else None) != self._party:
            raise WrongPartyError(
                f"The announcement is for {audience(whose)}, not for {audience(self._party)}."
            )

        # No household is on two streams at once.
        content = self._content(announcement)

        # Of our market, not expired, and newer than what is in force.
        with self._applying:
            self._trust_still(chain, now)
            if stamp is None:
                self._state, outcome = after_unstamped(self._state, digest, content, chain)
                return Applied(update, stamp, outcome)
            try:
                arrival = Held(stamp, digest, content, chain, announcement.portfolio)
                self._state, outcome = after_stamped(self._state, arrival, now)
            except (ExpiredError, PostdatedError):
                # Should the clock prove to have been wrong, this one is known to be missing.
                missed = self._state.missed
                if missed is None or missed.sequence < stamp.sequence:
                    self._state = replace(self._state, missed=stamp)
                raise
        return Applied(update, stamp, outcome)

    def confirm(self, data: bytes) -> AnyConfirmation | None:
        """Take in the market's word on what is current. None if a later one is known."""
        now = self._clock.now()
        read = read_confirmation if self._party is None else read_portfolio_confirmation
        confirmation, chain = read(data, self._trust, now, legacy=self._legacy)
        with self._applying:
            self._trust_still(chain, now)
            self._state, outcome = after_confirmation(self._state, confirmation, chain, now)
        return confirmation if outcome == "applied" else None

    def heard_prices(self, stamp: Stamp) -> None:
        """Note a verified price message: a market that sends prices also owes confirmations."""
        with self._applying:
            self._state = after_prices(self._state, stamp, self._clock.now())

    def revoke(self, crl: bytes) -> bool:
        """Take in a CRL in PEM, and drop all that its signers said. False if it adds nothing."""
        with self._applying:
            trust = self._trust.with_crl(crl)
            if trust is self._trust:
                return False
            self._trust, self._state = trust, after_revocation(self._state, trust)
        return True

    def resolve(self, household: int, at: datetime | None = None) -> Stream | None:
        """The stream that a household follows at an instant, by default now."""
        now = self._clock.now()
        instant = to_micros(now if at is None else to_utc(at))
        index, number = self._index_of(household, now)
        return index.resolve(number, instant)

    def resolve_many(
        self, households: Iterable[int], at: datetime | None = None
    ) -> list[Stream | None]:
        """`resolve` for a fleet, in the order given, all from the same announcements."""
        now = self._clock.now()
        instant = to_micros(now if at is None else to_utc(at))
        numbers = _install_numbers(households)
        if self._keep is not None and len(others := numbers[~np.isin(numbers, self._keep)]):
            raise _not_kept(others[0])
        state = self._state
        index, portfolio = self._index(state, now), state.portfolio
        if portfolio is not None and len(others := numbers[~np.isin(numbers, portfolio)]):
            raise self._outside(others[0])
        return index.resolve_many(numbers, instant)

    def timeline(self, household: int) -> list[Membership]:
        """A household's announced memberships, in order of time."""
        index, number = self._index_of(household, self._clock.now())
        return index.timeline(number)

    @property
    def streams(self) -> tuple[Stream, ...]:
        """The streams last announced: none before the first `full`, and still there past expiry."""
        index = self._state.index
        return index.streams if index else ()

    @property
    def market(self) -> str | None:
        return self._state.market

    @property
    def party(self) -> str | None:
        return self._party

    @property
    def portfolio(self) -> tuple[int, ...] | None:
        """The party's households as last announced. None for the whole market, or before that."""
        portfolio = self._state.portfolio
        return None if portfolio is None else tuple(portfolio.tolist())

    @property
    def known(self) -> bool:
        """Whether a `full` has been applied."""
        return self._state.index is not None

    @property
    def behind(self) -> bool:
        """Whether answers have stopped, because the market has gone on without this verifier."""
        return self._why_behind(self._state, self._clock.now()) is not None

    @property
    def trust(self) -> Trust:
        """What it was given, and the revocations that it has taken in since."""
        return self._trust

    @property
    def expires(self) -> datetime | None:
        """When answers stop, unless newer announcements come. Unstamped ones never expire."""
        return self._state.expires

    @property
    def full_stamp(self) -> Stamp | None:
        full = self._state.full
        return full.stamp if full else None

    @property
    def changes_stamp(self) -> Stamp | None:
        changes = self._state.changes
        return changes.stamp if changes else None

    @property
    def waiting_stamp(self) -> Stamp | None:
        """Of the newest `changes` that waits for its `full`: a sign that answers are behind."""
        waiting = self._state.waiting
        return waiting[-1].stamp if waiting else None

    def _trust_still(self, chain: Chain, now: datetime) -> None:
        """Another thread may have revoked the signer while its message was being read."""
        if self._trust.revokes(chain):
            self._trust.check(chain[0], chain, now)

    def _content(self, announcement: VerifiedAnnouncement) -> MembershipIndex | Changes:
        kind = MembershipIndex if announcement.update is Update.FULL else Changes
        try:
            return kind.of(announcement.members, self._keep)
        except OverlapError as error:
            raise ConflictError(str(error)) from None

    def _why_behind(self, state: State, now: datetime) -> str | None:
        undoubted, since = self._undoubted
        if state is undoubted and now >= since:
            return None
        doubt = find_doubt(state, now)
        # Passing time makes a doubt due, but raises none unless an announcement was missed.
        if doubt is None and state.missed is None:
            self._undoubted = state, now
        return doubt.reason if doubt and doubt.is_due(now) else None

    def _index(self, state: State, now: datetime) -> MembershipIndex:
        if state.index is None:
            raise MembershipUnknownError("Membership is unknown until a full announcement comes.")
        if state.expires is not None and now >= state.expires:
            raise ExpiredError(
                f"The membership expired at {format_utc(state.expires)}, and no newer "
                "announcement has come. Check the link to the market, and this machine's clock."
            )
        if reason := self._why_behind(state, now):
            raise MembershipBehindError(f"The membership is behind. {reason}")
        return state.index

    def _index_of(self, household: int, now: datetime) -> tuple[MembershipIndex, int]:
        """The index that speaks for a household, and its install number."""
        state = self._state
        index = self._index(state, now)
        if type(household) is not int or not MIN_INSTALL_NUMBER <= household <= MAX_INSTALL_NUMBER:
            household = install_number(household)
        if state.portfolio is not None:
            numbers = state.portfolio.data
            place = bisect_left(numbers, household)
            if place == len(numbers) or numbers[place] != household:
                raise self._outside(household)
        if self._kept is not None and household not in self._kept:
            raise _not_kept(household)
        return index, household

    def _outside(self, household: int) -> OutsidePortfolioError:
        return OutsidePortfolioError(
            f"Household {household} is not in the portfolio of {self._party!r}. The market's "
            "operator can add it."
        )


def audience(party: str | None) -> str:
    return "the whole market" if party is None else f"the party {party!r}"


def _install_numbers(households: Iterable[int]) -> NDArray[np.int32]:
    if isinstance(households, str | bytes) or not isinstance(households, Iterable):
        raise InputError(f"Pass a list of install numbers, such as [77777], not {households!r}.")
    numbers = households.tolist() if isinstance(households, np.ndarray) else list(households)
    plain = set(map(type, numbers)) == {int}
    if not (plain and min(numbers) >= MIN_INSTALL_NUMBER and max(numbers) <= MAX_INSTALL_NUMBER):
        numbers = [install_number(number) for number in numbers]
    return np.array(numbers, np.int32)


def _not_kept(household: int) -> InputError:
    return InputError(f"Household {household} is not followed here. Add it to `households`.")
