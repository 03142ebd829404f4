"""Notices when the clock is set, and keeps an alarm up for an hour afterwards."""

import time
from collections.abc import Callable
from datetime import datetime, timedelta

from ecogrid.clock import SYSTEM_CLOCK, Clock
from ecogrid.market.record_faults.gaps import STEP_BACK
from ecogrid.model.times import format_utc

_ALARM_LASTS = timedelta(hours=1)
_NOTICED = timedelta(seconds=2)
_LEAP = timedelta(minutes=1)
_SIMULATED_LEAP = timedelta(hours=3)
"""A clock that a program passes in tells the passing of time by leaps."""


class ClockWatch:
    def __init__(self, clock: Clock, last_issued: datetime | None, longest_stop: timedelta) -> None:
        """A step while nothing was serving shows against the last message that was issued."""
        self._clock = clock
        self._leap = _LEAP if clock is SYSTEM_CLOCK else _SIMULATED_LEAP
        self._seen = clock.now(), time.monotonic()
        self._step: tuple[datetime, datetime] | None = None
        self._left = timedelta()
        if last_issued and not -STEP_BACK <= self._seen[0] - last_issued <= longest_stop:
            self._step, self._left = (last_issued, self._seen[0]), _ALARM_LASTS

    def has_stepped(self) -> bool:
        """Whether the clock has moved by more than the time since the last call."""
        (before, then), self._seen = self._seen, (self._clock.now(), time.monotonic())
        moved, passed = self._seen[0] - before, timedelta(seconds=self._seen[1] - then)
        if moved < -STEP_BACK or moved - passed > self._leap:
            self._step, self._left = (before, self._seen[0]), _ALARM_LASTS
        elif self._step:
            self._left -= max(moved, passed)
            self._step = self._step if self._left > timedelta() else None
        return abs(moved - passed) > _NOTICED

    def problems(self, when: Callable[[datetime], str] = format_utc) -> dict[str, str]:
        if self._step is None:
            return {}
        before, after = (when(each.replace(microsecond=0)) for each in self._step)
        return {
            "stepped": (
                f"The clock has stepped from {before} to {after}. If it is wrong, set it right: "
                "nothing has been deleted, and no restore is needed. Then check what was "
                "assigned meanwhile, with `ecogrid log`."
            )
        }
