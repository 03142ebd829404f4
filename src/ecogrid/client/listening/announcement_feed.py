"""The announcements, confirmations and CRLs that a subscriber hears: verified, and remembered."""

import hashlib
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

from ecogrid.client.events import Event, StateNotSaved
from ecogrid.client.freshness import State
from ecogrid.client.listening.inbox import Delivery
from ecogrid.client.listening.refusals import Refusals
from ecogrid.client.ordering import SKEW, runs_ahead
from ecogrid.client.state import OUTLIVED, Record, StateDirectory, StateError
from ecogrid.client.verifier import MAX_WAITING, Applied, Verifier, audience
from ecogrid.clock import Clock
from ecogrid.model.index import Changes, MembershipIndex
from ecogrid.model.messages import Stamp
from ecogrid.model.streams import Update
from ecogrid.wire.announcements import VerifiedAnnouncement
from ecogrid.wire.errors import (
    RollbackError,
    UntrustedSignerError,
    VerificationError,
    WrongMarketError,
)
from ecogrid.wire.trust import Trust

_CONFIRMATION, _CRLS = "confirmation", "crls"


class _ResumedVerifier(Verifier):
    """Also refuses what is older than `floor`, the newest announcement of an earlier run."""

    floor: Record | None = None
    floor_is_revoked = False
    last_read: Stamp | None = None

    @property
    def state(self) -> State:
        return self._state

    def floor_for(self, stamp: Stamp | None) -> int:
        """The least sequence that counts, for announcements like this one."""
        floor = self.floor
        # A wrong clock or a stolen key may have put it beyond the market's reach.
        if floor is None or runs_ahead(floor.sequence, self._clock.now() + SKEW):
            return -1
        # A revoked signer's is better than none only where no confirmation exposes a replay.
        return -1 if self.floor_is_revoked and stamp and stamp.slot_seconds else floor.sequence

    def expect_changes(self) -> None:
        self._state = replace(self._state, needs_changes=True)

    def _content(self, announcement: VerifiedAnnouncement) -> MembershipIndex | Changes:
        stamp = self.last_read = announcement.stamp
        if self.floor:
            _check_floor(stamp, self.floor, self.floor_for(stamp))
        return super()._content(announcement)


def _check_floor(stamp: Stamp | None, floor: Record, least: int) -> None:
    if stamp is None:
        raise RollbackError("The announcement has no sequence, but an earlier one had.")
    if stamp.market != floor.market:
        raise WrongMarketError(
            f"The announcement is from the market {stamp.market!r}, but the state directory "
            f"is that of {floor.market!r}."
        )
    if stamp.sequence < least and stamp.sequence != floor.base:
        raise RollbackError(
            f"The announcement's sequence {stamp.sequence} is older than {floor.sequence}, "
            "which the state directory remembers."
        )


class AnnouncementFeed:
    """One thread calls `take`, `revoke` and `save`, and one `confirm`; any may read."""

    def __init__(
        self,
        trust: Trust,
        refusals: Refusals,
        *,
        legacy: bool,
        clock: Clock,
        market: str | None,
        households: Iterable[int] | None,
        party: str | None,
        on_event: Callable[[Event], None],
    ) -> None:
        self.verifier = _ResumedVerifier(
            trust, legacy=legacy, clock=clock, market=market, households=households, party=party
        )
        self.verifier.expect_changes()
        self.heard: dict[Update, float] = {}
        """When each kind was first accepted from the broker, by `time.monotonic`."""
        self.refusals = refusals
        self.full_bytes = 0
        """The size of the last `full` that was accepted."""
        self.resumed = False
        """Whether the state directory gave a whole membership."""
        self._clock = clock
        self._on_event = on_event
        self._state: StateDirectory | None = None
        self._accepted: dict[str, tuple[int, bytes]] = {}
        self._crls: list[Record] = []
        self._waiting: dict[int | None, bytes] = {}
        self._unsaved: dict[str, list[Record]] = {}

    @property
    def whole(self) -> bool:
        """Whether there is a membership, with no sign that a part of it is missing."""
        state = self.verifier.state
        old = state.withdrawn or state.sequence < self.verifier.floor_for(state.newest)
        expired = state.expires is not None and self._clock.now() >= state.expires
        return state.index is not None and not (old or expired or state.waiting)

    def resume(self, state: StateDirectory) -> None:
        self._state, self._crls = state, state.read(_CRLS)
        for record in self._crls:
            self._load(_CRLS, record, self.verifier.revoke)
        stored = [(update, record) for update in Update for record in state.read(update)]
        if not stored:
            return
        floor = max((record for _, record in stored), key=lambda record: record.sequence)
        market = floor.market
        if self.verifier.market not in (None, market):
            raise StateError(
                f"The state directory {state.path} is that of the market {market!r}, not "
                f"{self.verifier.market!r}. Give each market its own."
            )
        if (party := floor.subject or None) != self.verifier.party:
            raise StateError(
                f"The state directory {state.path} is that of {audience(party)}, not of "
                f"{audience(self.verifier.party)}. Use another."
            )
        standing = [r for update, r in stored if self._load(update, r, self.verifier.apply)]
        self.verifier.floor = floor
        self.verifier.floor_is_revoked = floor not in standing
        for record in state.read(_CONFIRMATION):
            if record.market == market:
                self._load(_CONFIRMATION, record, self.verifier.confirm)
        self.resumed = self.whole

    def take(self, delivery: Delivery) -> None:
        # Every reconnect brings the same full again, and a large one takes seconds to verify.
        withdrawals = self.verifier.state.withdrawals
        seen = withdrawals, hashlib.sha256(delivery.payload).digest()
        if self._accepted.get(delivery.topic) != seen:
            try:
                applied = self.verifier.apply(delivery.payload)
            except VerificationError as error:
                if not (isinstance(error, RollbackError) and self._last_was_superseded()):
                    self.refusals.refuse(delivery, error)
                return
            self._accepted[delivery.topic] = seen
            self.heard.setdefault(applied.update, time.monotonic())
            if applied.update is Update.FULL:
                self.full_bytes = len(delivery.payload)
            self._remember(applied, delivery.payload)
        self.refusals.accept(delivery)

    def confirm(self, delivery: Delivery) -> None:
        try:
            news = self.verifier.confirm(delivery.payload)
        except VerificationError as error:
            self.refusals.refuse(delivery, error)
            return
        self.refusals.accept(delivery)
        if news:
            self._write(
                _CONFIRMATION, [Record(news.market, news.sequence, payload=delivery.payload)]
            )

    def revoke(self, delivery: Delivery) -> None:
        try:
            news = self.verifier.revoke(delivery.payload)
        except VerificationError as error:
            self.refusals.refuse(delivery, error)
            return
        self.refusals.accept(delivery)
        if news:
            self._crls.append(Record("", 0, payload=delivery.payload))
            self._unsaved[_CRLS] = self._crls
            # The floor may be the revoked signer's. What is still in force bars what is older.
            self.verifier.floor_is_revoked = True

    def save(self) -> None:
        """Write what is new. What cannot be written is tried again the next time."""
        # The changes go before their full: should we die in between, they bar all that is older.
        for name in (_CRLS, Update.CHANGES, Update.FULL):
            if name in self._unsaved:
                if not self._write(name, self._unsaved[name]):
                    return
                del self._unsaved[name]

    def _write(self, name: str, records: list[Record]) -> bool:
        try:
            if self._state:
                self._state.write(name, records)
        except StateError as error:
            self._on_event(StateNotSaved(self._clock.now(), str(error)))
            return False
        return True

    def _load(self, name: str, record: Record, take: Callable[[bytes], object]) -> bool:
        """False if its signer has been revoked since."""
        assert self._state
        try:
            if record.payload:
                take(record.payload)
        except OUTLIVED as error:
            return not (isinstance(error, UntrustedSignerError) and error.revoked)
        except VerificationError as error:
            raise self._state.damaged(name, f"its message is refused ({error})") from None
        return True

    def _last_was_superseded(self) -> bool:
        """A topic keeps the changes of an earlier full until the new full's own replace them."""
        stamp, full = self.verifier.last_read, self.verifier.full_stamp
        if stamp is None or stamp.base is None or full is None:
            return False
        return stamp.sequence < full.sequence and self.verifier.changes_stamp is None

    def _remember(self, applied: Applied, payload: bytes) -> None:
        stamp = applied.stamp
        if self._state is None or stamp is None or applied.outcome == "repeat":
            return
        if applied.outcome == "waiting":
            self._waiting[stamp.base] = payload
            if len(self._waiting) > MAX_WAITING:
                del self._waiting[next(iter(self._waiting))]
            return
        self._unsaved[applied.update] = [_record(stamp, payload)]
        if applied.update is Update.FULL:
            waited = self._waiting.pop(stamp.sequence, b"")
            self._waiting = {b: p for b, p in self._waiting.items() if b and b > stamp.sequence}
            if changes := self.verifier.changes_stamp:
                self._unsaved[Update.CHANGES] = [_record(changes, waited)]


def _record(stamp: Stamp, payload: bytes) -> Record:
    return Record(stamp.market, stamp.sequence, stamp.base, stamp.party or "", payload)
