"""The report: one HTML file that loads nothing."""

from collections.abc import Iterator
from datetime import datetime
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np

from ecogrid.errors import InputError
from ecogrid.market.effects import charts
from ecogrid.market.effects.charts import Curve, DayChart, Scale
from ecogrid.market.effects.estimation import ALPHA, Allocation, estimate, quantile
from ecogrid.market.effects.prices import ArmPrices
from ecogrid.market.effects.results import Analysis
from ecogrid.market.effects.trial import Loads, Trial
from ecogrid.market.experiments.checks import balance

_COLOURS = "#0b69b7", "#c8500a", "#11845b", "#a8449a", "#8a6d00", "#5b4bc4"
_CONTROL_COLOUR = "#4b5560"
_DASHES = "none", "7 3", "2 2", "9 3 2 3"
"""So that the arms differ in grey print too."""
_STRATA_SHOWN = 40


def write_report(
    path: Path, found: Analysis, trial: Trial, hourly: Loads, prices: ArmPrices, currency: str
) -> None:
    allocation = trial.allocation
    treated = [n for n in range(len(allocation.names)) if n != allocation.control]
    styles = {allocation.control: (_CONTROL_COLOUR, _DASHES[0])} | {
        arm: (_COLOURS[n % len(_COLOURS)], _DASHES[n % 3 + 1]) for n, arm in enumerate(treated)
    }
    seconds = prices.seconds.sum(axis=1)
    means = prices.weighted.sum(axis=1) / np.where(seconds > 1e-3, seconds, np.nan)
    differences = [*_differences(allocation, hourly, treated)]
    bounds = [b for e in found.effects for b in (e.ci_low, e.ci_high) if b is not None]

    def local(instant: datetime) -> str:
        return f"{instant.astimezone(trial.zone):%Y-%m-%d %H:%M}"

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": _number, "local": local}
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        found=found,
        experiment=trial.experiment,
        zone=trial.zone,
        chosen=trial.hours.chosen,
        currency=currency,
        styles=styles,
        treated=treated,
        charts=charts,
        forest=Scale(bounds, 190, charts.RIGHT - 20),
        loads=DayChart([*_loads(allocation, hourly)], 220),
        differences=[DayChart([curve], 160, differences) for curve in differences],
        prices=DayChart([Curve(arm, values) for arm, values in enumerate(means)], 180),
        balance=balance(trial.experiment, trial.participants),
        strata_shown=_STRATA_SHOWN,
        version=version("ecogrid"),
    )
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _loads(allocation: Allocation, hourly: Loads) -> Iterator[Curve]:
    during = hourly.during.reshape(*allocation.arms.shape, 24)
    for arm in range(len(allocation.names)):
        means, margins = np.full((2, 24), np.nan)
        for hour, loads in enumerate(during[allocation.arms == arm].T):
            if (count := len(known := loads[~np.isnan(loads)])) > 1:
                means[hour] = known.mean()
                margins[hour] = quantile(count - 1, 1 - ALPHA / 2) * known.std(ddof=1) / count**0.5
        yield Curve(arm, means, means - margins, means + margins)


def _differences(allocation: Allocation, hourly: Loads, treated: list[int]) -> Iterator[Curve]:
    """The main estimate again, for each hour of the day."""
    during = hourly.during.reshape(*allocation.arms.shape, 24)
    fits = [estimate(allocation, during[..., hour], hourly.before[:, hour]) for hour in range(24)]
    for arm, effects in zip(treated, zip(*(fit.effects for fit in fits), strict=True), strict=True):
        yield Curve(arm, *np.array([(e.estimate, e.ci_low, e.ci_high) for e in effects], float).T)


def _number(value: float | None, form: str = ",") -> str:
    return "\N{EN DASH}" if value is None else format(value, form).replace("-", "\N{MINUS SIGN}")
