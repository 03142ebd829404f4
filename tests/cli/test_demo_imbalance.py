import re
import signal

import pytest

from support.grid_files import imbalance_file
from support.markets import DAY, NOON, run


@pytest.mark.slow
def test_the_demo_replays_an_imbalance_file_and_shows_it_fade(tmp_path, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    result = run("demo", "--imbalance", imbalance_file(tmp_path, NOON - 900 * DAY, *[250] * 200))
    assert result.code == 0, result.err
    step = result.out.partition("after the pilot")[2]
    added = [float(amount) for amount in re.findall(r" \+(\d+\.\d\d) ", step)]
    assert "22 minutes" in step
    assert added == sorted(added, reverse=True)
    assert added[0] > 200
    assert added[-1] == 0


def test_a_file_that_is_something_else_stops_the_demo_at_once(tmp_path):
    (file := tmp_path / "a.csv").write_text("time,price\n2027-01-01,1\n")
    result = run("demo", "--imbalance", file)
    assert (result.code, result.out, "ImbalancePrice" in result.err) == (1, "", True)
