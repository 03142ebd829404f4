"""The announcements that a subscriber hears: verified in turn, and remembered."""

import hashlib
import time
from collections.abc import Callable, Iterable
from datetime import datetime

from ecogrid.client.events import Event, MessageRefused, StateNotSaved
from ecogrid.client.listening.inbox import Delivery
from ecogrid.client.state import OUTLIVED, Record, StateDirectory, StateError
from ecogrid.client.verifier import MAX_WAITING, Applied, Verifier
from ecogrid.clock import Clock
from ecogrid.model.index import Changes, MembershipIndex
from ecogrid.model.messages import Stamp
from ecogrid.model.streams import Update
from ecogrid.wire.announcements import VerifiedAnnouncement
from ecogrid.wire.errors import RollbackError, VerificationError, WrongMarketError
from ecogrid.wire.trust import Trust


class _ResumedVerifier(Verifier):
    """Also refuses what is older than `floor`, the newest announcement of an earlier run."""

    floor: Record | None = None
    last_read: Stamp | None = None

    @property
    def in_force(self) -> tuple[MembershipIndex | None, datetime | None]:
        """The membership and its expiry, both from the same announcements."""
        state = self._state
        return state.index, state.expires

    def _content(self, announcement: VerifiedAnnouncement) -> MembershipIndex | Changes:
        stamp = self.last_read = announcement.stamp
        if self.floor:
            _check_floor(stamp, self.floor)
        return super()._content(announcement)


def _check_floor(stamp: Stamp | None, floor: Record) -> None:
    if stamp is None:
        raise RollbackError("The announcement has no sequence, but an earlier one had.")
    if stamp.market != floor.market:
        raise WrongMarketError(
            f"The announcement is from the market {stamp.market!r}, but the state directory "
            f"is that of {floor.market!r}."
        )
    if stamp.sequence < floor.sequence and stamp.sequence != floor.base:
        raise RollbackError(
            f"The announcement's sequence {stamp.sequence} is older than {floor.sequence}, "
            "which the state directory remembers."
        )


class AnnouncementFeed:
    """One thread calls `take` and `save`; any may read."""

    def __init__(
        self,
        trust: Trust,
        *,
        legacy: bool,
        clock: Clock,
        market: str | None,
        households: Iterable[int] | None,
        on_event: Callable[[Event], None],
    ) -> None:
        self.verifier = _ResumedVerifier(
            trust, legacy=legacy, clock=clock, market=market, households=households
        )
        self.heard: dict[Update, float] = {}
        """When each kind was first accepted from the broker, by `time.monotonic`."""
        self.refusals: dict[str, VerificationError] = {}
        """By topic, where the last message was refused."""
        self.resumed = False
        """Whether the state directory gave a whole membership."""
        self._clock = clock
        self._on_event = on_event
        self._state: StateDirectory | None = None
        self._accepted: dict[str, bytes] = {}
        self._waiting: dict[int | None, bytes] = {}
        self._unsaved: dict[Update, Record] = {}

    @property
    def whole(self) -> bool:
        """Whether there is a membership, with no sign that a part of it is missing."""
        verifier = self.verifier
        newest, floor = verifier.changes_stamp or verifier.full_stamp, verifier.floor
        behind = floor is not None and (newest is None or newest.sequence < floor.sequence)
        expired = verifier.expires is not None and self._clock.now() >= verifier.expires
        return verifier.known and not (behind or expired or verifier.waiting_stamp)

    def resume(self, state: StateDirectory) -> None:
        self._state = state
        stored = [(update, record) for update in Update for record in state.read(update)]
        if not stored:
            return
        floor = max((record for _, record in stored), key=lambda record: record.sequence)
        if self.verifier.market not in (None, floor.market):
            raise StateError(
                f"The state directory {state.path} is that of the market {floor.market!r}, not "
                f"{self.verifier.market!r}. Give each market its own."
            )
        self.verifier.floor = floor
        for update, record in stored:
            try:
                if record.payload:
                    self.verifier.apply(record.payload)
            except OUTLIVED:
                continue
            except VerificationError as error:
                raise state.damaged(update, f"its message is refused ({error})") from None
        self.resumed = self.whole

    def take(self, delivery: Delivery) -> None:
        # Every reconnect brings the same full again, and a large one takes seconds to verify.
        digest = hashlib.sha256(delivery.payload).digest()
        if self._accepted.get(delivery.topic) != digest:
            try:
                applied = self.verifier.apply(delivery.payload)
            except VerificationError as error:
                self._refuse(delivery.topic, error)
                return
            self._accepted[delivery.topic] = digest
            self.heard.setdefault(applied.update, time.monotonic())
            self._remember(applied, delivery.payload)
        self.refusals.pop(delivery.topic, None)

    def save(self) -> None:
        """Write what is new. What cannot be written is tried again the next time."""
        # The changes go first: should we die in between, they still bar all that is older.
        for update in (Update.CHANGES, Update.FULL):
            if self._state and update in self._unsaved:
                try:
                    self._state.write(update, [self._unsaved[update]])
                except StateError as error:
                    self._on_event(StateNotSaved(self._clock.now(), str(error)))
                    return
                del self._unsaved[update]

    def _refuse(self, topic: str, error: VerificationError) -> None:
        if isinstance(error, RollbackError) and self._last_was_superseded():
            return
        # Its traceback would keep the message alive for as long as the event.
        error = type(error)(*error.args)
        self.refusals[topic] = error
        self._on_event(MessageRefused(self._clock.now(), topic, error))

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
        self._unsaved[applied.update] = _record(stamp, payload)
        if applied.update is Update.FULL:
            waited = self._waiting.pop(stamp.sequence, b"")
            self._waiting = {b: p for b, p in self._waiting.items() if b and b > stamp.sequence}
            if changes := self.verifier.changes_stamp:
                self._unsaved[Update.CHANGES] = _record(changes, waited)


def _record(stamp: Stamp, payload: bytes) -> Record:
    return Record(stamp.market, stamp.sequence, stamp.base, payload=payload)
