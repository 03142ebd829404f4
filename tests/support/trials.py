"""Seeded trials with a planted effect, through the real allocation, power and estimator."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from ecogrid.clock import SimulatedClock
from ecogrid.market.effects.estimation import estimate
from ecogrid.market.effects.power import find_power
from ecogrid.market.effects.trial import Trial
from ecogrid.market.effects.windows import Hours
from ecogrid.sources.readings.cleaning import Series
from support.experiments import populate, write_design
from support.markets import DAY, create_market
from support.readings import skewed_loads

START = datetime(2027, 2, 1, tzinfo=UTC)
DESIGNS = {
    "parallel": {"duration": "7d"},
    "crossover": {"design": "crossover", "duration": None, "period": "3d", "washout": "1d"},
}
PAST_DAYS = 21
HOURS = Hours(17, 21)


class HeldReadings:
    """Hourly loads in memory, in place of files. NaN is a missing reading."""

    def __init__(self, kw, start):
        self.earliest, self._kw = int(start.timestamp()), kw
        self.households = [str(number) for number in range(len(kw))]

    def of(self, household):
        kw = self._kw[int(household)]
        start = self.earliest + 3600 * np.flatnonzero(~np.isnan(kw))
        return Series(start, start + 3600, kw[~np.isnan(kw)], np.zeros(len(start), np.uint8))

    def findings(self):
        return []


@dataclass
class Shares:
    covered: float
    found: float


def simulate(folder, design, trials, households):
    """Each trial has new households. `power` sees their past, and what it names is planted."""
    roster = "".join(f"{n},{'abc'[n % 3]}\n" for n in range(households))
    (folder / "roster.csv").write_text("install number,kind\n" + roster)
    first, covered, found = START - PAST_DAYS * DAY, 0, 0
    with create_market(
        folder / design, SimulatedClock(START), market={"timezone": "UTC"}
    ) as market:
        populate(market, range(households))
        for seed in range(trials):
            settings = {"seed": seed, "start": "now", "households": {"roster": "roster.csv"}}
            plan = market.experiments.plan(write_design(folder, **settings, **DESIGNS[design]))
            random = np.random.default_rng(seed)
            kw = skewed_loads(random, households, 24 * (PAST_DAYS + 7))
            kw *= 1 + 0.3 * (np.arange(households)[:, None] % 3)
            kw[random.random(kw.shape) < 0.02] = np.nan
            past = HeldReadings(kw[:, : 24 * PAST_DAYS], first)
            power = find_power(plan.experiment, plan.participants, past, HOURS, UTC)
            planted = -power.smallest_effect

            periods = plan.experiment.periods
            spans = [(int(p.start.timestamp()), int(p.end.timestamp())) for p in periods]
            for number, span in enumerate(spans):
                dear = [each.arms[number] == "dear" for each in plan.participants]
                kw[dear, slice(*((edge - past.earliest) // 3600 for edge in span))] += planted
            trial = Trial(plan.experiment, plan.participants, spans, [0] * households, HOURS, UTC)
            (loads,) = trial.measure(HeldReadings(kw, first))
            (effect,) = estimate(trial.allocation, loads.during, loads.before[:, 0]).effects
            covered += effect.ci_low <= planted <= effect.ci_high
            found += effect.ci_high < 0
    return Shares(covered / trials, found / trials)
