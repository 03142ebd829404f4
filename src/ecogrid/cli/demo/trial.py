"""A finished trial, run on a simulated clock, with generated readings and a planted effect."""

import shlex
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np

from ecogrid.cli.console import say
from ecogrid.cli.demo import scenario
from ecogrid.cli.demo.scenario import AREA, HOUSEHOLDS, ZONE
from ecogrid.cli.progress import progress_bar
from ecogrid.cli.researchers.effects import show_analysis
from ecogrid.clock import SYSTEM_CLOCK, SimulatedClock
from ecogrid.errors import InputError
from ecogrid.market.effects.experiments import require_extra
from ecogrid.market.experiments.planning import ExperimentPlan
from ecogrid.market.issuing.announcer import Announcer
from ecogrid.market.issuing.outbox import Outbox
from ecogrid.market.issuing.publisher import Publisher
from ecogrid.market.market import Market
from ecogrid.model.signals import Rule, Tariff
from ecogrid.model.times import day_start, format_utc, slot_starts

NAME = "evening"
PLANTED = {"moderate": -0.04, "steep": -0.10}
"""Each arm's effect in kW during the dear hours. Half of it comes back in the next two."""
_TARIFFS = {"moderate": 500, "steep": 1500}
_DEAR, _REBOUND = range(17, 21), range(21, 23)
_DAYS = 7
_HOUR = timedelta(hours=1)
_WITHDRAWN, _MOVED, _UNMETERED = HOUSEHOLDS[10:22], HOUSEHOLDS[30:34], HOUSEHOLDS[50::100]
_DESIGN = """\
name = "{name}"
description = "A demo: the clock was simulated, no broker ran, and the readings are generated."
seed = 2027
start = "{start}"
duration = "{days}d"

[households]
roster = "roster.csv"
strata = ["heating"]

[[arms]]
name = "control"
stream = "spot"
control = true

[[arms]]
name = "moderate"
stream = "moderate"

[[arms]]
name = "steep"
stream = "steep"
"""


def run(directory: Path) -> None:
    require_extra()
    if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
        raise InputError(f"{directory} is not an empty directory. Name a new one.")
    today = SYSTEM_CLOCK.now().astimezone(ZONE).date()
    first, start = (day_start(today - timedelta(n * _DAYS + 1), ZONE) for n in (2, 1))
    clock = SimulatedClock(start - _HOUR)
    settings = {"area": AREA, "timezone": ZONE.key, "slot_seconds": 3600}
    say(
        f"Running a trial of {len(HOUSEHOLDS):,} households for {_DAYS} days, on a simulated clock."
    )
    with Market.create(directory, {"market": settings}, clock=clock, who="demo") as market:
        plan = _set_up(market, directory, start)
        _publish(market, clock, plan)
        hours = [*slot_starts(first, plan.experiment.end, _HOUR)]
        _write_readings(directory, plan, hours)
        found = market.experiments.analyze(
            NAME,
            [directory / "generated-before.csv", directory / "generated-during.csv"],
            meters=directory / "meters.csv",
            hours=(_DEAR.start, _DEAR.stop),
            report=directory / "report.html",
        )
    planted = " and ".join(f"{effect:+.2f} kW in {arm}" for arm, effect in PLANTED.items())
    say(f"The readings are generated, not real. The planted effects are {planted}.\n")
    show_analysis(found)
    say(f"\nOpen {directory / 'report.html'} in a browser. To analyze it again:\n")
    say(f"  cd {shlex.quote(str(directory))}")
    say(
        f"  ecogrid experiment analyze {NAME} --readings generated-*.csv --meters meters.csv "
        f"--hours {found.hours}"
    )


def _set_up(market: Market, directory: Path, start: datetime) -> ExperimentPlan:
    market.streams.add("spot")
    prices = scenario.generated_prices(start, _DAYS + 60, _HOUR)
    market.prices.put("spot", prices, reason="Generated for this demo, not real")
    for name, amount in _TARIFFS.items():
        tariff = Tariff(_DEAR.start, _DEAR.stop, Decimal(amount))
        market.streams.add(name, base="spot", rule=Rule(tariffs=(tariff,)))
    market.assign(HOUSEHOLDS, "spot", reason="Enrolled")
    roster = (f"{n},{'heat pump' if n % 7 < 3 else 'electric'}\n" for n in HOUSEHOLDS)
    (directory / "roster.csv").write_text("install number,heating\n" + "".join(roster))
    meters = (f"{_metering_point(n)},{n}\n" for n in HOUSEHOLDS)
    (directory / "meters.csv").write_text("metering point,install number\n" + "".join(meters))
    design = directory / f"{NAME}.toml"
    design.write_text(_DESIGN.format(name=NAME, start=start.astimezone(ZONE).date(), days=_DAYS))
    return market.experiments.apply(design, reason="The demo's trial")


def _publish(market: Market, clock: SimulatedClock, plan: ExperimentPlan) -> None:
    """Sign and archive every slot's messages as `serve` does, and note them as delivered."""
    outbox, experiment = Outbox(market.context), plan.experiment
    announcer = Announcer(market.context, market.keys, outbox)
    publisher = Publisher(market.context, market.keys, outbox)
    slots = [*slot_starts(experiment.start, experiment.end, _HOUR)]
    with progress_bar("Publishing") as progress:
        for number, slot in enumerate(slots):
            clock.set(slot - market.settings.market.lead)
            if number == 48:
                market.experiments.withdraw(NAME, _WITHDRAWN, reason="Asked to leave")
            if number == 72:
                market.assign(_MOVED, "spot", reason="Optimizer out of order")
            messages = [*announcer.step(), *publisher.step()]
            outbox.record_deliveries([(m.receipt, clock.now()) for m in messages if m.receipt])
            progress(number + 1, len(slots))
    clock.set(experiment.end)


def _write_readings(directory: Path, plan: ExperimentPlan, hours: Sequence[datetime]) -> None:
    """Skewed levels, two daily peaks, shared weather, and noise that lingers from hour to hour."""
    random, count = np.random.default_rng(2027), len(plan.participants)
    hour = np.array([instant.astimezone(ZONE).hour for instant in hours])
    shape = 0.7 + 0.4 * np.exp(-((hour - 7.5) ** 2) / 4) + 0.8 * np.exp(-((hour - 18) ** 2) / 7)
    level = random.lognormal(0, 0.4, count)
    level *= [1.2 if each.stratum == ("electric",) else 0.9 for each in plan.participants]
    noise = random.normal(0, 0.17, (len(hours), count))
    for n in range(1, len(hours)):
        noise[n] += 0.7 * noise[n - 1]
    weather = 1 + 0.1 * np.sin(np.arange(len(hours)) / 30)
    kwh = (shape * weather)[:, None] * level * np.exp(noise)

    during = np.array([instant >= plan.experiment.start for instant in hours])
    response = during * (np.isin(hour, _DEAR) * 1.0 - np.isin(hour, _REBOUND))
    effects = np.array([PLANTED.get(each.arms[0], 0) for each in plan.participants])
    kwh = np.maximum(kwh + response[:, None] * effects, 0)

    times = [f"{format_utc(instant)},{format_utc(instant + _HOUR)}" for instant in hours]
    for name, wanted in (("before", ~during), ("during", during)):
        rows = np.flatnonzero(wanted).tolist()
        with (directory / f"generated-{name}.csv").open("w") as file:
            file.write("metering point,start,end,kWh,quality\n")
            for each, values in zip(plan.participants, kwh.T, strict=True):
                if each.household not in _UNMETERED:
                    point, own = _metering_point(each.household), values.tolist()
                    file.writelines(f"{point},{times[n]},{own[n]:.3f},generated\n" for n in rows)


def _metering_point(household: int) -> str:
    """Eighteen digits, under a prefix that GS1 keeps for use inside a company."""
    return f"20{household:016}"
