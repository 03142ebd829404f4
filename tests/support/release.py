"""The last release, which `make test` installs in a virtual environment of its own."""

from support.environment import ROOT, require


def release_python():
    """A Python whose `ecogrid` is the release's. Its command is `-m ecogrid`."""
    python = ROOT / ".peers/release/bin/python"
    return require("the last release of ecogrid", python.exists() and python)
