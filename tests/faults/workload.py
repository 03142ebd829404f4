"""An operator who never stops assigning and pricing, and remembers what was acknowledged."""

import json
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from ecogrid.model.times import floor_time
from support.environment import wait_until

STREAMS = ("a", "b", "c")
HOUSEHOLDS = range(1001, 1025)
FLAT = 0


@dataclass
class Command:
    """An assignment if it has `households`, and otherwise a price, of the value `number`."""

    number: int
    stream: str | None
    households: tuple[int, ...] = ()
    start: datetime | None = None
    end: datetime | None = None
    acknowledged: bool = False

    def arguments(self):
        if not self.households:
            span = ["--from", self.start.isoformat(), "--until", self.end.isoformat()]
            what = ["prices", "set", self.number, "--stream", self.stream, *span]
        elif self.stream:
            what = ["assign", *self.households, "--to", self.stream]
        else:
            what = ["unassign", *self.households]
        return [*map(str, what), "--reason", str(self.number)]


class Workload:
    def __init__(self, market, chance):
        self.commands = []
        self._market, self._chance = market, chance
        self._going, self._idle, self._ended = threading.Event(), threading.Event(), False
        self._process, self._killed, self._in_hand = None, set(), None
        self._aimed = False
        self._pool = ThreadPoolExecutor(1)
        self._work = self._pool.submit(self._run)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._ended = True
        self._pool.shutdown()
        self._work.result()

    @contextmanager
    def running(self):
        """Commands are under way throughout the block, and none is after it."""
        self._going.set()
        self._await(lambda: self._in_hand, "a command to begin")
        yield
        self._going.clear()
        self._idle.clear()
        self._await(self._idle.is_set, "the last command to end")

    def kill(self):
        process = self._await(lambda: self._in_hand and self._process, "a command to kill")
        self._killed.add(process)
        process.kill()
        process.wait()

    def kill_after_commit(self):
        """The next command that changes something dies before it can answer."""
        self._aimed = True
        self._await(lambda: not self._aimed, "a command to die after its commit")

    def check_against_store(self):
        """Replay the commands on a plain model. Returns how many cut off had been committed."""
        market = self._market
        logged = {int(c.reason): c.at for c in market.log(10**9) if c.reason}
        done = [c for c in self.commands if c.acknowledged or c.number in logged]
        members = {household: c.stream for c in done for household in c.households}
        for household in HOUSEHOLDS:
            stream = market.resolve(household)
            assert (stream and stream.name) == members.get(household), f"{household} is misplaced"
        prices = [command for command in done if not command.households]
        assert {command.number for command in prices} <= logged.keys()
        for stream in STREAMS:
            own = [command for command in prices if command.stream == stream]
            for final in market.prices.sent(stream, market.clock.now() - timedelta(days=1)):
                covering = [c for c in own if c.start <= final.price.start < c.end]
                # A message's time is rounded down to a millisecond.
                in_time = {
                    max((c.number for c in covering if logged[c.number] < limit), default=FLAT)
                    for limit in (final.issued, final.issued + timedelta(milliseconds=1))
                }
                assert final.price.value in in_time, f"{final} is not the last price that was set"
        return sum(not command.acknowledged for command in done)

    def _await(self, condition, what):
        return wait_until(lambda: self._work.result() if self._work.done() else condition(), what)

    def _run(self):
        while not self._ended:
            loop = [sys.executable, Path(__file__).with_name("command_loop.py")]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            self._idle.set()
            with suppress(BrokenPipeError), subprocess.Popen(loop, **pipes) as self._process:
                assert self._process.stdout.readline() == "ready\n"
                self._feed(self._process)
            self._in_hand = None
            assert self._ended or self._process in self._killed, "the command line crashed"

    def _feed(self, process):
        while not self._ended and process.poll() is None:
            if not self._going.wait(0.01):
                self._idle.set()
                continue
            self.commands.append(command := self._next_command())
            arguments = ["--dir", str(self._market.directory.root), *command.arguments()]
            aimed = self._aimed
            print(json.dumps(["aimed"] * aimed + arguments), file=process.stdin, flush=True)
            self._in_hand = command
            answer = process.stdout.readline()
            self._in_hand = None
            if not answer.endswith("\n"):
                if aimed and process.wait() == -signal.SIGKILL:
                    self._killed.add(process)
                    self._aimed = False
                return
            assert answer == "0\n", f"{arguments} was refused"
            command.acknowledged = True

    def _next_command(self):
        chance, number = self._chance, len(self.commands) + 1
        if chance.random() < 0.5:
            households = tuple(chance.sample(HOUSEHOLDS, chance.randint(1, 8)))
            return Command(number, chance.choice([*STREAMS, *STREAMS, None]), households)
        # It covers the present slot on purpose, though that is final by now.
        slot = self._market.settings.market.slot
        start = floor_time(self._market.clock.now(), slot)
        return Command(number, chance.choice(STREAMS), (), start, start + 3 * slot)
