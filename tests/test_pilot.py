"""docs/pilot.md, followed to the letter on a simulated clock."""

import re
import shlex
import subprocess
import tomllib
from contextlib import ExitStack, chdir
from datetime import UTC, datetime
from pathlib import Path

import pytest

from ecogrid.gateways.app import serving
from ecogrid.market.market import Market
from support.environment import ROOT, free_port, wait_until
from support.experiments import read_csv
from support.markets import HOUR, edit_settings, run

PILOT = (ROOT / "docs/pilot.md").read_text()
STEP = re.compile(
    r"```sh\n(?P<shell>.*?)```"
    r"|Save this as `(?P<name>[^`]+)`:\s*```\w+\n(?P<content>.*?)```"
    r"|under `\[market\]` in `ecogrid.toml`:\s*```toml\n(?P<settings>.*?)```"
    r"|On (?P<day>\d{4}-\d\d-\d\d)",
    re.DOTALL,
)


class Operator:
    def __init__(self, clock, stack):
        self.printed, self.market = "", None
        self._clock, self._stack = clock, stack
        self._serving = ExitStack()

    def follow(self, step):
        if step["name"]:
            Path(step["name"]).write_text(step["content"])
        elif step["settings"]:
            edit_settings(Path(), market=tomllib.loads(step["settings"]))
        elif step["day"]:
            self._serving.close()
            self._clock.set(datetime.fromisoformat(step["day"]).replace(hour=11, tzinfo=UTC))
            if self.market:
                self._serve()
        else:
            for line in step["shell"].splitlines():
                self._type(line)

    def _type(self, line):
        program, *arguments = shlex.split(line, comments=True)
        if program == "cd":
            self._stack.enter_context(chdir(*arguments))
        elif program != "ecogrid":
            subprocess.run(["sh", "-ec", line], check=True)
        elif arguments == ["serve"]:
            edit_settings(Path(), broker={"port": free_port()}, http={"port": free_port()})
            self.market = self._stack.enter_context(Market.open("."))
            self._stack.enter_context(self._serving)
            self._serve()
        else:
            result, refused = run(*arguments), line.endswith("# refused")
            assert result.code == refused, (line, result)
            assert not re.search("Warning: (?!These columns were not used)", result.err), line
            self.printed += result.out

    def _serve(self):
        service = self._serving.enter_context(serving(self.market)).service
        wait_until(service.ready, "the service")
        wait_until(lambda: not self.market.status().alarms, "all to be well")
        wait_until(lambda: any(s.delivered for s in self.market.prices.sent("peak")), "a price")


@pytest.mark.slow
def test_the_pilot_runs_to_its_end_and_no_slip_reaches_the_record(tmp_path, clock, monkeypatch):
    monkeypatch.setattr("ecogrid.clock.SystemClock.now", lambda _: clock.now())
    monkeypatch.delenv("ECOGRID_DIR", raising=False)
    with chdir(tmp_path), ExitStack() as stack:
        operator = Operator(clock, stack)
        for step in STEP.finditer(PILOT):
            operator.follow(step)
        market, evening = operator.market, datetime(2027, 11, 3, 17, tzinfo=UTC)
        assert [p.value for p in market.prices.schedule("peak", evening, evening + HOUR)] == [1250]
        assert {market.resolve(number).name for number in range(70001, 70010)} == {"spot"}

    rows = [row for row in read_csv(tmp_path / "pilot/slots.csv") if row["arm"]]
    assert len({row["household"] for row in rows}) == 9
    assert {(row["arm"], row["stream"], row["on_protocol"]) for row in rows} == {
        ("control", "spot", "true"),
        ("tariff", "peak", "true"),
    }
    lines = {" ".join(line.split()) for line in operator.printed.splitlines()}
    for block in re.findall(r"```text\n(.*?)```", PILOT, re.DOTALL):
        assert {" ".join(line.split()) for line in block.splitlines()} <= lines, operator.printed
