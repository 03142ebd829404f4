"""A crossover that is really served, on a simulated clock, beside a real subscriber."""

import re
import shlex
import subprocess
from collections import Counter
from contextlib import ExitStack, chdir
from pathlib import Path

import pytest

from ecogrid import Subscriber
from ecogrid.market.market import Market
from ecogrid.market.service import Service
from ecogrid.model.times import format_utc
from support.environment import ROOT, free_port, wait_until
from support.experiments import read_csv
from support.markets import MINUTE, NOON, edit_settings, run, trust_of

SCRIPT = (ROOT / "tests" / "served_trial.md").read_text()
STEP = re.compile(
    r"```sh\n(?P<shell>.*?)```"
    r"|Save this as `(?P<name>[^`]+)`:\s*```toml\n(?P<content>.*?)```"
    r"|Wait (?P<minutes>\d+) minutes",
    re.DOTALL,
)
HOUSEHOLDS = range(70001, 71901)
OUTAGE = [NOON + 40 * MINUTE, NOON + 45 * MINUTE]


class Reader:
    """Does as the script says, and notes what a subscriber resolves in every slot."""

    def __init__(self, clock, stack):
        self.printed, self.resolved = "", {}
        self._clock, self._stack = clock, stack
        self._service = self._subscriber = None

    def follow(self, step):
        if step["name"]:
            Path(step["name"]).write_text(step["content"])
        elif step["minutes"]:
            self._wait(int(step["minutes"]))
        elif not step["shell"].startswith("ecogrid"):
            subprocess.run(["sh", "-ec", step["shell"]], check=True)
        else:
            for line in step["shell"].splitlines():
                self._type(*shlex.split(line))

    def _type(self, program, *arguments):
        if program == "cd":
            self._stack.enter_context(chdir(*arguments))
        elif arguments == ("serve",):
            port = free_port()
            edit_settings(Path(), broker={"port": port, "url": f"mqtt://127.0.0.1:{port}"})
            self._market = self._stack.enter_context(Market.open("."))
            self._serving = self._stack.enter_context(ExitStack())
            self._serving.enter_context(Service(self._market))
            url, trust = self._market.settings.broker.url, trust_of(self._market)
            self._subscriber = self._stack.enter_context(Subscriber(url, trust, timeout=60))
        else:
            result = run(*arguments)
            assert result.code == 0, result
            self.printed += result.out

    def _wait(self, minutes):
        market, subscriber = self._market, self._subscriber
        wait_until(lambda: subscriber.timeline(70002) == market.timeline(70002), "the last moves")
        for _ in range(minutes // 5):
            slot = self._clock.now() + 5 * MINUTE
            if slot == OUTAGE[0]:
                self._serving.close()
            self._clock.set(slot - MINUTE)
            if slot == OUTAGE[-1] + 5 * MINUTE:
                self._serving.enter_context(Service(market))
            if slot not in OUTAGE:
                wait_until(lambda slot=slot: self._has_prices(slot), f"the prices of {slot}")
            if slot == OUTAGE[-1] + 5 * MINUTE:
                # The restart sent the current slot's price, for its last minute.
                self._note(OUTAGE[-1])
            self._clock.set(slot)
            self._note(slot)

    def _has_prices(self, slot):
        streams = self._subscriber.resolve_many(HOUSEHOLDS, slot)
        return all(
            self._subscriber.price(household, slot)
            and all(sent.delivered for sent in self._market.prices.sent(stream.name, slot))
            for stream, household in dict(zip(streams, HOUSEHOLDS, strict=True)).items()
        )

    def _note(self, slot):
        for household in HOUSEHOLDS:
            stream, price = self._subscriber.resolve(household), self._subscriber.price(household)
            told = (str(price.value), price.layer) if price else ("", "")
            self.resolved[str(household), format_utc(slot)] = stream.name, *told


@pytest.mark.slow
def test_the_export_agrees_with_a_subscriber_for_every_household_and_slot(
    tmp_path, clock, monkeypatch
):
    monkeypatch.setattr("ecogrid.clock.SystemClock.now", lambda _: clock.now())
    monkeypatch.delenv("ECOGRID_DIR", raising=False)
    with chdir(tmp_path), ExitStack() as stack:
        reader = Reader(clock, stack)
        for step in STEP.finditer(SCRIPT):
            reader.follow(step)

    rows = read_csv(tmp_path / "trial" / "slots.csv")
    exported = {
        (r["household"], r["start_utc"]): (r["stream"], r["price"], r["layer"]) for r in rows
    }
    assert len(rows) == len(exported) == 1900 * (3 * 12 + 2 * 3)
    assert [key for key, row in exported.items() if row != reader.resolved[key]] == []
    assert {row["price"] for row in rows} == {"", "600", "900", "1000", "1200", "1300"}
    statuses = Counter(row["status"] for row in rows)
    assert statuses == {"sent": 1900 * 40, "never_sent": 1900, "late": 1900}

    stayers = [row for row in rows if row["household"] != "70002" and row["arm"]]
    in_arms = Counter((row["household"], row["arm"], row["stream"]) for row in stayers)
    assert (len(in_arms), set(in_arms.values())) == (1899 * 3, {12})
    assert {arm[1:] for arm in in_arms} == {("control", "spot"), ("amplified",) * 2, ("peak",) * 2}
    after = format_utc(clock.now())
    assert {reader.resolved[str(household), after][0] for household in HOUSEHOLDS} == {"spot"}

    shown = reader.printed + (tmp_path / "trial" / "slots.csv").read_text()[:1000]
    lines = {" ".join(line.split()) for line in shown.splitlines()}
    for block in re.findall(r"```text\n(.*?)```", SCRIPT, re.DOTALL):
        assert {" ".join(line.split()) for line in block.splitlines()} <= lines
