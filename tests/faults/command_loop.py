"""Runs `ecogrid` commands, a JSON list a line, and answers each with its exit code.

A kill of the plain command would nearly always land in Python's imports. Here it lands in the work.
A command that is led by "aimed" is killed between the commit of its change and its answer.
"""

import contextlib
import io
import json
import os
import signal
import sys

import ecogrid.market.market  # noqa: F401
from ecogrid.cli.main import main
from ecogrid.market.log import recent_changes
from ecogrid.market.store.database import Store


def die_at_the_commit_of(reason):
    @contextlib.contextmanager
    def write(store, *arguments, **options):
        with plain_write(store, *arguments, **options) as db:
            yield db
            logged = any(change.reason == reason for change in recent_changes(db, 1))
        if logged:
            os.kill(os.getpid(), signal.SIGKILL)

    Store.write = write


plain_write = Store.write
print("ready", flush=True)
for line in sys.stdin:
    code, said = 0, io.StringIO()
    arguments = json.loads(line)
    if arguments[0] == "aimed":
        die_at_the_commit_of(arguments[-1])
        del arguments[0]
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            main(arguments)
    except SystemExit as ending:
        code = ending.code or 0
    if code:
        print(said.getvalue(), file=sys.stderr)
    print(code, flush=True)
