"""Lets one process at a time commit to SQLite, the checkpoint that may follow included.

SQLite's own lock ends before its automatic checkpoint begins. Up to 3.51.2, a commit on one
connection during a checkpoint on another can damage the database ("the WAL-reset bug"). Every
checkpoint runs within a commit, or on the last connection as it closes, so none can meet a write.
"""

import fcntl
import os
import time
from pathlib import Path

from ecogrid.market.errors import StoreError

_PAUSE_SECONDS = 0.001
_LONGEST_PAUSE_SECONDS = 0.005


class WriteLock:
    """On the directory, since closing a descriptor of the database would drop SQLite's own locks.

    For one thread at a time. The kernel frees it when the process ends, however it ends.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._descriptor: int | None = None

    def acquire(self, timeout: float) -> bool:
        deadline, pause = time.monotonic() + timeout, _PAUSE_SECONDS
        while not self._try():
            if time.monotonic() >= deadline:
                return False
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        return True

    def release(self) -> None:
        if self._descriptor is not None:
            descriptor, self._descriptor = self._descriptor, None
            fcntl.flock(descriptor, fcntl.LOCK_UN)  # A forked child may share the descriptor.
            os.close(descriptor)

    def _try(self) -> bool:
        try:
            descriptor = os.open(self._directory, os.O_RDONLY | os.O_DIRECTORY)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                os.close(descriptor)
                raise
        except BlockingIOError:
            return False
        except OSError as error:
            raise StoreError(f"Cannot lock {self._directory}: {error.strerror}.") from None
        self._descriptor = descriptor
        return True
