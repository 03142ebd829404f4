"""On a terminal, a command that would do damage shows it and asks first. In a script it warns."""

import os
import sys
from collections.abc import Iterable
from typing import Annotated

import typer

from ecogrid.cli.console import note, warn

YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before doing damage.")]
DisplaceOption = Annotated[
    bool, typer.Option("--displace", help="Do it even if it disturbs a locked experiment.")
]


class Caution:
    """One command's warnings. If it `asks`, the command does a dry run first, and then `confirm`s.

    No lock is held during the question, so the real run may find more. It repeats no warning.
    """

    def __init__(self, yes: bool) -> None:
        self.asks = not yes and _on_terminal()
        self._told: set[str] = set()

    def warn(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            warn(text)

    def warn_of(self, texts: Iterable[str]) -> None:
        for text in texts:
            self.warn(text)

    def confirm(self) -> None:
        """If there has been a warning, go on only after a yes."""
        if not (self.asks and self._told):
            return
        sys.stdout.flush()
        print("Go ahead? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            note("Nothing has been changed.")
            raise typer.Exit(1)


def _on_terminal() -> bool:
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        return False
    try:  # A job in the background would be stopped by reading the answer.
        return os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp()
    except OSError:
        return True
