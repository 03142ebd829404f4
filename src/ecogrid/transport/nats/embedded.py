"""The embedded broker: a supervised nats-server with its MQTT listener."""

import logging
import re
import shutil
import signal
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from ecogrid.transport.access import Access
from ecogrid.transport.errors import BrokerError
from ecogrid.transport.nats.child import TetheredChild
from ecogrid.transport.nats.config import Login, NatsConfig, ServerTls
from ecogrid.transport.nats.jetstream import api_port
from ecogrid.transport.nats.memory_streams import create_memory_streams
from ecogrid.transport.nats.program import await_free_port, find_nats_server
from ecogrid.transport.urls import is_loopback

__all__ = ["EmbeddedBroker", "Login", "ServerTls"]

log = logging.getLogger(__name__)

_ANSWER_SECONDS = 30.0
_LONGEST_PAUSE = 3.0
_LOG_PREFIX = re.compile(r"^(\[\d+\] )?(\[[A-Z]{3}\] |nats-server: )?")


class EmbeddedBroker:
    """Only `publisher` may publish. Anonymous clients may subscribe on loopback, if `anonymous`.

    Each start is on an empty store, so none is ever damaged: `RetainedTopics` fills it again.
    """

    def __init__(
        self,
        directory: Path,
        *,
        host: str,
        port: int,
        publisher: Access,
        logins: Sequence[Login] = (),
        tls: ServerTls | None = None,
        anonymous: bool = True,
    ) -> None:
        self._directory = directory.absolute()
        self._store = self._directory / "store"
        self._config_file = self._directory / "nats.conf"
        self._host, self._port, self._tls = host, port, tls
        self._publisher = publisher
        self._config = NatsConfig(self._store, host, port, publisher, tls, anonymous)
        self._logins, self._text = tuple(logins), self._config.render(logins)
        self._changed = threading.Condition()
        self._stopping = threading.Event()
        self._supervisor: threading.Thread | None = None
        self._child: TetheredChild | None = None
        self._ready = self._has_run = False
        self._loaded: str | None = None
        self._reloading: str | None = None
        self._problem: str | None = None

    @property
    def problem(self) -> str | None:
        """Why the broker is not serving as it was told to, in a sentence."""
        return self._problem

    @property
    def pid(self) -> int | None:
        child = self._child
        return child.process.pid if child else None

    def start(self) -> None:
        """Return once clients can connect. From then on, a broker that dies is started again."""
        if self._supervisor:
            return
        if self._tls is None and not is_loopback(self._host):
            raise BrokerError(
                f"The embedded broker will not listen on {self._host} without TLS, since "
                "membership is personal data. Give it a certificate and key, or use 127.0.0.1."
            )
        self._stopping.clear()
        self._problem, self._has_run = None, False
        self._supervisor = threading.Thread(target=self._run, name="ecogrid-broker", daemon=True)
        self._supervisor.start()
        with self._changed:
            self._changed.wait_for(lambda: self._has_run or self._problem, _ANSWER_SECONDS)
            if self._has_run:
                return
            problem = self._problem or "The embedded broker did not get ready in time."
        self.stop()
        raise BrokerError(problem)

    def set_logins(self, logins: Sequence[Login]) -> None:
        """Return once these are the parties. Any other is disconnected, and so is one that is
        newly restricted: nats-server goes on feeding a subscription at QoS 1 that it now forbids.
        """
        former = {login.username: login for login in self._logins}
        kept = [each for each in logins if not each.restricts(former.get(each.username, each))]
        if len(kept) < len(logins):
            self._load(kept)
        self._load(logins)

    def _load(self, logins: Sequence[Login]) -> None:
        text = self._config.render(logins)
        with self._changed:
            self._logins, self._text = tuple(logins), text
            self._reload_if_needed()
            self._changed.wait_for(lambda: self._reloading is None, _ANSWER_SECONDS)

    def stop(self) -> None:
        with self._changed:
            self._stopping.set()
            if self._child:
                self._child.process.kill()  # It has nothing worth saving.
        if self._supervisor:
            self._supervisor.join()
            self._supervisor = None

    def _run(self) -> None:
        pause = 0.05
        while not self._stopping.is_set():
            began = time.monotonic()
            try:
                problem = self._run_child()
            except BrokerError as error:
                problem = str(error)
            except OSError as error:
                problem = (
                    f"The embedded broker cannot start in {self._directory}: {error.strerror}."
                )
            with self._changed:
                self._child, self._ready, self._reloading = None, False, None
                self._problem = None if self._stopping.is_set() else problem
                self._changed.notify_all()
            if self._stopping.is_set() or not self._has_run:
                return
            log.warning("%s It is being started again.", problem)
            steady = time.monotonic() - began > _LONGEST_PAUSE
            pause = 0.05 if steady else min(2 * pause, _LONGEST_PAUSE)
            self._stopping.wait(pause)

    def _run_child(self) -> str:
        """Run nats-server until it ends, and say why it did."""
        # First the port: if another broker has it, these files may be that broker's.
        await_free_port(self._host, self._port)
        with self._changed:
            if self._stopping.is_set():
                return ""
            self._loaded = self._config.render(self._logins, held=True)
            self._write_config(self._loaded)
            shutil.rmtree(self._store, ignore_errors=True)
            child = self._child = TetheredChild([find_nats_server(), "-c", str(self._config_file)])
        last_words, port = "", None
        for line in child.output():
            log.debug("nats-server: %s", line)
            port = port or api_port(line)
            # Only whole lines count, since other lines quote what clients send.
            words = _LOG_PREFIX.sub("", line)
            if words == "Server is ready":
                # On a thread, because a server whose log is not read stands still.
                threading.Thread(target=self._open, args=(child, port), daemon=True).start()
            self._hear(words)
            if "[FTL]" in line or not line.startswith("["):
                last_words = last_words or words[:300]
        code = child.process.returncode
        cause = last_words or (f"signal {-code}" if code < 0 else f"exit status {code}")
        return f"The embedded broker stopped ({cause})."

    def _open(self, child: TetheredChild, port: int) -> None:
        """Make the streams that must be in memory, and only then let clients in."""
        create_memory_streams(port, self._publisher, lambda: self._child is child)
        with self._changed:
            if self._child is child:
                self._ready = True
                self._reload_if_needed()
                self._changed.notify_all()

    def _hear(self, words: str) -> None:
        with self._changed:
            if self._reloading and words.startswith("Reloaded server configuration"):
                self._has_run = True
                self._loaded, self._reloading, self._problem = self._reloading, None, None
            elif self._reloading and words.startswith("Failed to reload"):
                self._problem = f"The embedded broker still has its old logins ({words[:300]})."
                self._reloading = None
                self._changed.notify_all()
                return
            else:
                return
            self._reload_if_needed()
            self._changed.notify_all()

    def _reload_if_needed(self) -> None:
        # Before it is ready, nats-server would die of the signal.
        if not (self._child and self._ready) or self._reloading or self._text == self._loaded:
            return
        try:
            self._write_config(self._text)
        except OSError as error:
            self._problem = f"The embedded broker still has its old logins ({error.strerror})."
            return
        self._reloading = self._text
        self._child.process.send_signal(signal.SIGHUP)

    def _write_config(self, text: str) -> None:
        self._directory.mkdir(mode=0o700, exist_ok=True)  # Not its parent, which may have moved.
        draft = self._config_file.with_suffix(".new")
        draft.unlink(missing_ok=True)
        draft.touch(mode=0o600, exist_ok=False)
        draft.write_text(text, encoding="ascii")
        draft.replace(self._config_file)
