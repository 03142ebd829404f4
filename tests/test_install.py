"""The project as a new user gets it: built, and installed away from the checkout."""

import os
import shutil
import subprocess
import sys
import tomllib
import venv

import pytest

from support.environment import ROOT, public_file, require_program

PRICES = "prices/eds_dayaheadprices_DK2_15min_25h_2025-10-26.csv"
INHERITED = {"PYTHONPATH", "MAKEFLAGS", "ARGS"}

pytestmark = [pytest.mark.timeout(900), pytest.mark.slow]


def call(*command, cwd):
    env = {name: value for name, value in os.environ.items() if name not in INHERITED}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(tmp_path):
    """Built from the source distribution, so that it is complete too."""
    call(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    return next(tmp_path.glob("*.whl"))


def new_checkout(tmp_path):
    ignored = shutil.ignore_patterns(".*", "__pycache__", "build")
    return shutil.copytree(ROOT, tmp_path / "checkout", ignore=ignored)


def git_url(tmp_path):
    git, copy = require_program("git"), new_checkout(tmp_path)
    author = "-c", "user.name=test", "-c", "user.email=test@example.org"
    for command in ("init",), ("add", "."), (*author, "commit", "--message", "Copy"):
        call(git, *command, cwd=copy)
    return f"git+{copy.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_demo_replays_real_prices_in_a_new_environment(tmp_path, source):
    prices, environment = public_file(PRICES), tmp_path / "environment"
    venv.create(environment, with_pip=True)
    install = "install", "--no-compile", "--constraint", ROOT / "constraints.txt", source(tmp_path)
    call(environment / "bin/pip", *install, cwd=tmp_path)
    said = call(environment / "bin/ecogrid", "demo", "--prices", prices, cwd=tmp_path)
    assert f"Prices: {prices.name}" in said
    assert "Every step passed." in said
    assert [*environment.glob("lib/*/site-packages/ecogrid/py.typed")]


def test_the_lowest_allowed_dependencies_run_the_demo_and_explain_a_usage_error(tmp_path):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest = [need.replace(">=", "==") for need in needs]
    environment = tmp_path / "environment"
    venv.create(environment, with_pip=True)
    install = "install", "--no-compile", *lowest, new_checkout(tmp_path)
    call(environment / "bin/pip", *install, cwd=tmp_path)
    ecogrid = environment / "bin/ecogrid"
    assert "Every step passed." in call(ecogrid, "demo", cwd=tmp_path)
    assert "--dry-run" in call(ecogrid, "assign", "--help", cwd=tmp_path)
    for words, cause in ("history", "Missing argument"), ("stream lst", "No such command"):
        done = subprocess.run([ecogrid, *words.split()], capture_output=True, text=True)
        assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
        assert "Traceback" not in done.stderr


def test_make_demo_needs_nothing_but_a_checkout(tmp_path):
    make = require_program("make"), "demo", f"PYTHON={sys.executable}"
    assert "Every step passed." in call(*make, cwd=new_checkout(tmp_path))
