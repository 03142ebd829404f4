"""The questions before damage, asked of a real process in a pseudo-terminal."""

import os
import pty
import select
import subprocess
from contextlib import suppress

import pytest

from support.experiments import populate, write_design
from support.markets import ECOGRID, create_market

pytestmark = pytest.mark.slow
QUESTION = "Go ahead? [y/N]"


@pytest.fixture
def market(tmp_path):
    """On the system's clock, with a trial that is planned for tomorrow."""
    with populate(create_market(tmp_path / "market")) as made:
        made.experiments.apply(write_design(tmp_path, start="+1d"))
        yield made


def typed(market, *arguments, answer=None, stderr_too=True):
    """The exit status, and what the terminal showed. Unless `answer` is given, none is asked."""
    ours, theirs = pty.openpty()
    command = [*ECOGRID, "--dir", market.directory.root, *map(str, arguments)]
    errors = theirs if stderr_too else subprocess.DEVNULL
    before, shown = market.log(1), ""
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=errors) as process:
        os.close(theirs)
        try:
            with suppress(OSError):  # How a terminal says that its other end is closed.
                while select.select([ours], [], [], 300)[0] and (piece := os.read(ours, 4096)):
                    shown += piece.decode(errors="replace")
                    if shown.endswith(f"{QUESTION} "):
                        assert answer is not None, shown
                        assert market.log(1) == before
                        os.write(ours, answer.encode())
            process.wait(60)
        finally:
            process.kill()
            os.close(ours)
    assert (QUESTION in shown) == (answer is not None), shown
    return process.returncode, shown


@pytest.mark.parametrize(
    ("command", "damage", "answer"),
    [
        ("assign 1 2 3 4 5 6 --to spot", "3 participants off protocol", "n\n"),
        ("unassign 1", "experiment trial", "\n"),
        ("stream edit high --flat 1200", "flat from 900 to 1200", "\x04"),
        ("prices set 750 --unit kWh --stream spot", "750,000 DKK/MWh", "no\n"),
        ("experiment withdraw trial 2", "cannot rejoin", "n\n"),
    ],
)
def test_damage_is_shown_first_and_only_yes_goes_on(market, command, damage, answer):
    before = market.log()
    code, shown = typed(market, *command.split(), answer=answer)
    assert damage in shown.partition(QUESTION)[0]
    assert (code, market.log()) == (1, before)


def test_retiring_an_emptied_arm_asks_and_so_does_the_undo_that_it_strands(market):
    slip = market.assign(range(1, 7), "spot").change
    code, shown = typed(market, "stream", "retire", "high", answer="n\n")
    assert (code, market.streams.get("high").retired) == (1, None)
    assert "cannot be undone" in shown.partition(QUESTION)[0]
    market.streams.retire("high")
    code, shown = typed(market, "undo", str(slip), answer="n\n")
    assert (code, market.log(1)[0].action) == (1, "stream retire")
    assert "Left on no stream" in shown.partition(QUESTION)[0]


def test_yes_goes_ahead_and_the_warning_is_not_repeated(market):
    code, shown = typed(market, "stream", "edit", "high", "--flat", 1200, answer="Y\n")
    assert (code, shown.count("The experiment trial")) == (0, 1)
    assert market.streams.get("high").flat == 1200


def test_the_flag_skips_the_question_but_not_the_warning(market):
    code, shown = typed(market, "assign", 1, "--to", "low", "--yes")
    assert (code, market.resolve(1).name) == (0, "low")
    assert "experiment trial" in shown


def test_a_harmless_command_asks_nothing(market):
    assert typed(market, "assign", 7, "--to", "spot")[0] == 0


def test_a_question_that_nobody_would_see_is_not_asked(market):
    assert typed(market, "assign", 1, "--to", "low", stderr_too=False)[0] == 0
    assert market.resolve(1).name == "low"
