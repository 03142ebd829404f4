import os
import re
import signal
import subprocess

import httpx
import pytest

from ecogrid import Market
from support.markets import ECOGRID, run


@pytest.mark.slow
def test_the_demo_shows_every_step_serves_its_page_and_leaves_nothing(tmp_path):
    command, env = [*ECOGRID, "demo", "--keep-running"], os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as demo:
        try:
            said = ""
            while "Ctrl-C" not in said:
                said += (line := demo.stdout.readline())
                assert line, said
            page = httpx.get(re.search(r"http://\S+", said)[0], trust_env=False)
        finally:
            demo.terminate()
    assert "<html" in page.text
    for words in ("1,900 households on 4 streams", "not real", "has moved 77777", "Every step"):
        assert words in said
    assert "list 3 of 1,900 households" in said
    assert "Asking about any other is an error" in said
    assert said.count("is refused") == 2
    assert (demo.returncode, [*tmp_path.iterdir()]) == (0, [])


@pytest.mark.slow
def test_a_step_that_goes_wrong_fails_the_demo(monkeypatch):
    assign = Market.assign
    monkeypatch.setattr(
        Market, "assign", lambda self, number, *_, **__: assign(self, number, "flat")
    )
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    failed = run("demo")
    assert failed.code == 1
    assert "another move" in failed.err
    assert "Every step passed" not in failed.out


def test_a_file_that_holds_no_prices_fails_the_demo(tmp_path):
    (file := tmp_path / "notes.txt").write_text("Remember the milk\n")
    refused = run("demo", "--prices", file)
    assert (refused.code, refused.out) == (1, "")
    assert "no known price format" in refused.err


def test_a_trial_is_not_made_among_someone_s_files(tmp_path):
    (tmp_path / "roster.csv").write_text("mine")
    result = run("demo", "--trial", tmp_path)
    assert (result.code, "not an empty directory" in result.err) == (1, True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
