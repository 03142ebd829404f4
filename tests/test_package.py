import subprocess
import sys
import tomllib
from importlib import resources

import pytest

import ecogrid
from ecogrid import exceptions
from ecogrid.client import events
from ecogrid.market.market import Market
from support.environment import ROOT


def test_an_optimizer_loads_no_database_web_server_or_command_line():
    script = "import sys, ecogrid.exceptions; ecogrid.Subscriber; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "ecogrid.client.subscriber" in loaded
    heavy = {"alembic", "fastapi", "httpx", "pydantic", "rich", "sqlalchemy", "typer", "uvicorn"}
    assert not loaded & (heavy | {"ecogrid.market", "ecogrid.transport.nats.embedded"})


def test_every_public_name_can_be_had_and_no_other_is_invented():
    public = {name: getattr(ecogrid, name) for name in ecogrid.__all__}
    assert public["Market"] is Market
    assert set(public) <= set(dir(ecogrid))
    with pytest.raises(AttributeError, match="Markets"):
        _ = ecogrid.Markets


def test_the_version_is_that_of_the_project():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert ecogrid.__version__ == project["version"]


def test_every_kind_of_event_and_of_refusal_is_public_and_documented():
    def family(base):
        members = [each for sub in base.__subclasses__() for each in family(sub)]
        return [base, *(each for each in members if not each.__name__.startswith("_"))]

    manual = (ROOT / "docs/library.md").read_text()
    for module, base in (ecogrid, events.Event), (exceptions, ecogrid.VerificationError):
        for kind in family(base):
            assert kind.__name__ in module.__all__
            assert f"`{kind.__name__}`" in manual


def test_type_checkers_are_told_that_the_package_is_typed():
    assert resources.files(ecogrid).joinpath("py.typed").is_file()
