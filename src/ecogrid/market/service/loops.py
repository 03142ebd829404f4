"""A job that a thread repeats for as long as the service runs, whatever goes wrong in it."""

import logging
import threading
import time
from collections.abc import Callable

from ecogrid.errors import EcoGridError
from ecogrid.market.alarms import Alarms
from ecogrid.market.errors import FencedError

_RETRY_SECONDS = 1.0

_log = logging.getLogger(__name__)

Job = Callable[[], float | None]
"""It may return how soon it wants to run again, in seconds, if that is sooner than usual."""


class Loop:
    def __init__(self, name: str, every: float, job: Job, alarms: Alarms) -> None:
        self.name = name
        self.succeeding = False
        """Whether the job has run, and its last run ended well."""
        self.fenced = False
        self._every, self._job, self._alarms = every, job, alarms
        self._woken, self._stopping = threading.Event(), threading.Event()
        self._busy_since: float | None = None
        self._failure: str | None = None
        self._thread = threading.Thread(target=self._run, name=f"ecogrid {name}", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def stop(self) -> None:
        self._stopping.set()
        self._woken.set()

    def join(self, deadline: float) -> None:
        if self._thread.is_alive():
            self._thread.join(max(0, deadline - time.monotonic()))

    def busy_seconds(self) -> float:
        since = self._busy_since
        return 0 if since is None else time.monotonic() - since

    def _run(self) -> None:
        while True:
            self._woken.clear()
            if self._stopping.is_set():
                return
            self._busy_since = time.monotonic()
            pause = self._attempt()
            self._busy_since = None
            if self._failure is None:
                self._woken.wait(pause)
            else:
                self._stopping.wait(_RETRY_SECONDS)

    def _attempt(self) -> float:
        sooner, failure = None, None
        try:
            sooner = self._job()
        except FencedError:
            self.fenced = True
            self._stopping.set()
        except EcoGridError as error:
            failure = str(error)
        except Exception as error:
            failure = f"An unexpected {type(error).__name__} is in the log."
            if failure != self._failure:
                _log.exception("The %s failed.", self.name)
        if failure != self._failure and not self._stopping.is_set():
            problems = {"failing": f"The {self.name} is failing. {failure}"} if failure else {}
            self._alarms.report(f"job {self.name}", problems)
        self.succeeding = failure is None and not self.fenced
        self._failure = failure
        return self._every if sooner is None else min(max(sooner, 0), self._every)
