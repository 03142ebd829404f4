"""A child process that cannot outlive this one."""

import os
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

# The shell becomes the program, leaving behind a watcher that waits on a pipe from us. However we
# die, the kernel closes that pipe, and the watcher kills the program; a line tells it to leave
# instead. Linux's parent-death signal would fire when the spawning thread ends, and macOS has none.
_TETHER = 'exec 3<&0; (read -r line <&3 || kill -9 $$) >/dev/null 2>&1 & exec "$@" 3<&- </dev/null'
_lifelines: set[int] = set()


def _let_go_in_fork() -> None:
    """A forked worker that kept the pipes open would keep the children alive."""
    while _lifelines:
        os.close(_lifelines.pop())


os.register_at_fork(after_in_child=_let_go_in_fork)


class TetheredChild:
    """Runs in its own session, so that Ctrl-C reaches only us and we choose when it stops."""

    def __init__(self, command: Sequence[str], variables: Mapping[str, str] | None = None) -> None:
        watched, self._lifeline = os.pipe()
        _lifelines.add(self._lifeline)
        try:
            self.process = subprocess.Popen(
                ["/bin/sh", "-c", _TETHER, "sh", *command],
                env={**os.environ, **(variables or {})},
                stdin=watched,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                encoding="utf-8",
                errors="replace",
                umask=0o077,
            )
        except OSError:
            self._release()
            raise
        finally:
            os.close(watched)

    def output(self) -> Iterator[str]:
        """Each line that the child prints. When they end, it has exited and is reaped."""
        assert self.process.stdout
        with self.process.stdout as lines:
            for line in lines:
                yield line.rstrip()
        self._release()
        self.process.wait()

    def _release(self) -> None:
        with suppress(OSError):
            os.write(self._lifeline, b"\n")
        _lifelines.discard(self._lifeline)
        os.close(self._lifeline)
