"""Where one topic's latest message stands with a broker. No I/O; times are monotonic seconds."""

from dataclasses import dataclass

_ECHO_SECONDS = 3.0
_SLOWEST_BYTES_A_SECOND = 500_000
_REPEATED_BYTES_A_SECOND = 1_000_000
_LONGEST_RETRY = 60.0
_CALM_SECONDS = 120.0


def travel_seconds(payload: bytes) -> float:
    """How long a message may take to come back before it counts as lost."""
    return _ECHO_SECONDS + len(payload) / _SLOWEST_BYTES_A_SECOND


@dataclass(eq=False)
class Delivery:
    """An empty payload stands for a topic that is being cleared."""

    topic: str
    payload: bytes
    order: int = 0
    held: bool = False  # The broker's last word on the topic was this payload.
    reported: bool = False
    replayed: bool = False  # It was also replayed to a fresh subscription.
    sent_at: float = 0.0
    awaited_since: float | None = None
    retry_at: float | None = None
    losses: int = 0
    hang_ups: int = 0
    hang_up_bytes: int = 0
    overwrites: int = 0
    overwritten_at: float = 0.0

    @property
    def is_settled(self) -> bool:
        return self.held and self.awaited_since is None

    @property
    def is_rejected(self) -> bool:
        return self.hang_ups >= 2  # Once may be chance.

    @property
    def is_lost(self) -> bool:
        return self.losses >= 2

    def is_overdue(self, now: float) -> bool:
        since = self.awaited_since
        return since is not None and now - since > travel_seconds(self.payload)

    def may_repeat(self, now: float) -> bool:
        """Large messages are repeated less often, so that they do not fill the line."""
        return now - self.sent_at >= len(self.payload) / _REPEATED_BYTES_A_SECOND

    def is_contested(self, now: float) -> bool:
        return self.overwrites >= 3 and now - self.overwritten_at < _CALM_SECONDS

    def replace(self, payload: bytes, order: int) -> None:
        if payload != self.payload:
            self.payload = payload
            self.held = self.replayed = False
        self.order, self.reported = order, False
        if len(payload) < self.hang_up_bytes:
            self.hang_ups = self.hang_up_bytes = 0
        if not self.is_rejected:
            self.retry_at = None

    def sent(self, now: float) -> None:
        self.sent_at, self.retry_at = now, None
        # The earlier time stands, or a busy topic that never comes back would never be missed.
        self.awaited_since = self.awaited_since or now

    def came_back(self) -> None:
        self.held = True
        self.awaited_since = self.retry_at = None
        self.losses = self.hang_ups = self.hang_up_bytes = 0

    def lost(self, now: float) -> None:
        self.held, self.awaited_since = False, None
        self.retry_at = now + min(_pause(self.losses), _ECHO_SECONDS)
        self.losses += 1

    def hung_up(self, now: float) -> None:
        """The broker closed the connection on this message."""
        self.held, self.awaited_since = False, None
        self.retry_at = now + _pause(self.hang_ups)
        self.hang_ups += 1
        self.hang_up_bytes = len(self.payload)

    def overwritten(self, now: float) -> None:
        """Mend it at once, then ever more slowly, so that two publishers do not race."""
        if now - self.overwritten_at > _CALM_SECONDS:
            self.overwrites = 0
        self.held = self.replayed = False
        self.retry_at = now + _pause(self.overwrites)
        self.overwrites += 1
        self.overwritten_at = now


def _pause(failures: int) -> float:
    return min(2.0 ** min(failures - 1, 10), _LONGEST_RETRY) if failures else 0.0
