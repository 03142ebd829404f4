"""docs/tutorial.md, followed to the letter."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support.environment import ROOT

TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text()
STEP = re.compile(r"```sh\n(.*?)```|Save this as `([^`]+)`:\s*```toml\n(.*?)```", re.DOTALL)


@pytest.mark.slow
def test_the_tutorial_runs_from_a_design_to_a_report_and_finds_the_planted_effects(tmp_path):
    steps = STEP.findall(TUTORIAL)
    script = "".join(shell or f"cat > {name} <<'END'\n{text}END\n" for shell, name, text in steps)
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    env.pop("ECOGRID_DIR", None)
    command = ["bash", "-ec", script + "head -1 readings.csv"]
    printed = subprocess.check_output(command, cwd=tmp_path, env=env, text=True)

    lines = {" ".join(line.split()) for line in printed.splitlines()}
    for block in re.findall(r"```text\n(.*?)```", TUTORIAL, re.DOTALL):
        assert {" ".join(line.split()) for line in block.splitlines()} <= lines
    for arm, planted in (("moderate", -0.04), ("steep", -0.10)):
        by_demo, by_command = re.findall(rf"^{arm} +(-0\.\d+) +(0\.\d+)", printed, re.MULTILINE)
        assert by_demo == by_command
        assert [*map(float, by_demo)] == [
            pytest.approx(planted, abs=0.035),
            pytest.approx(0.01, abs=0.002),
        ]
    smallest = re.search(r"Smallest effect.*?moderate +(0\.\d+)", printed, re.DOTALL)[1]
    assert float(smallest) == pytest.approx(0.017, abs=0.003)
    assert "Generated readings." in (tmp_path / "trial" / "report.html").read_text()
