"""When to ask a broker again for what was lost or refused. No I/O; times are monotonic seconds."""

from datetime import datetime

_LONGEST_PAUSE = 8.0
_SLOWEST_BYTES_A_SECOND = 100_000
_CLOCK_STEP_SECONDS = 2.0


class Backoff:
    """Ever less often, for as long as something is wanted."""

    def __init__(self, first_pause: float) -> None:
        self._since: float | None = None
        self._pause = self._first_pause = first_pause

    def is_due(self, wanted: bool, now: float, size: int = 0) -> bool:
        """A message of `size` bytes gets time to arrive, or its copies would fill a slow line."""
        if not wanted:
            self._since, self._pause = None, self._first_pause
        elif self._since is None:
            self._since = now
        elif now - self._since >= max(self._pause, size / _SLOWEST_BYTES_A_SECOND):
            self._since, self._pause = now, min(2 * self._pause, _LONGEST_PAUSE)
            return True
        return False


class ClockSteps:
    def __init__(self) -> None:
        self._offset: float | None = None

    def has_stepped(self, instant: datetime, now: float) -> bool:
        """Whether the time of day has been set since the last call."""
        before, self._offset = self._offset, instant.timestamp() - now
        return before is not None and abs(self._offset - before) > _CLOCK_STEP_SECONDS
