import os
import subprocess
import sys

import pytest
from typer.main import get_command

from ecogrid.cli.commands import COMMANDS
from ecogrid.cli.main import app
from support.markets import run


def every_command(command=None, words=()):
    yield words
    for name, each in getattr(command or get_command(app), "commands", {}).items():
        yield from every_command(each, (*words, name))


def test_the_listing_says_of_each_command_what_its_own_help_says():
    commands = get_command(app).commands
    for panel in COMMANDS.values():
        for name, entry in panel.items():
            assert entry.summary == " ".join(commands[name].help.split("\n\n")[0].split())


@pytest.mark.slow
def test_no_help_shows_a_python_type():
    for words in every_command():
        said = run(*words, "--help")
        assert (said.code, "Usage:" in said.out) == (0, True)
        for shown in ("<bool", "<str", "<int", "<float", "<path", "<list"):
            assert shown not in said.out, words


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_load_no_command(flag):
    script = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr)); "
        "from ecogrid.cli.main import main; main()"
    )
    done = subprocess.run([sys.executable, "-c", script, flag], capture_output=True, text=True)
    loaded = set(done.stderr.split())
    assert (done.returncode, "ecogrid.cli.main" in loaded) == (0, True)
    assert not loaded & {"numpy", "cryptography", "sqlalchemy", "ecogrid.cli.operators"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "offered"),
    [("hist", "history"), ("stream ret", "retire"), ("assign --dry", "--dry-run")],
)
def test_a_shell_completes_commands_and_flags(typed, offered):
    asked = {
        "_ECOGRID_COMPLETE": "complete_bash",
        "COMP_WORDS": f"ecogrid {typed}",
        "COMP_CWORD": str(len(typed.split())),
    }
    said = subprocess.check_output([sys.executable, "-m", "ecogrid"], env=os.environ | asked)
    assert said.decode().split() == [offered]


def test_a_misspelt_command_is_a_usage_error():
    result = run("asign")
    assert (result.code, "No such command" in result.err) == (2, True)
