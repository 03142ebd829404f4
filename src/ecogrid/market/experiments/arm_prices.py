"""What each arm's stream is known to cost in each period, before the experiment runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal

from sqlalchemy import Connection

from ecogrid.market.catalogue import Catalogue
from ecogrid.market.experiments.records import Experiment
from ecogrid.market.prices import imbalances, plausibility
from ecogrid.market.prices.schedules import Schedules, daily_span
from ecogrid.market.settings import MarketSettings
from ecogrid.model.prices import Price, clip, price_at
from ecogrid.model.signals import Rule
from ecogrid.model.times import MICROSECOND, floor_time

_REACH = timedelta(days=400)
"""How far into an experiment prices are looked up."""


@dataclass(frozen=True, slots=True)
class ArmPrices:
    """The prices of one arm in one period, per MWh. They are None if none is known."""

    arm: str
    period: int
    known: float
    """The share of the period that has a price."""
    lowest: Decimal | None
    mean: Decimal | None
    highest: Decimal | None


def arm_prices(
    db: Connection,
    settings: MarketSettings,
    catalogue: Catalogue,
    experiment: Experiment,
    now: datetime,
) -> tuple[tuple[ArmPrices, ...], list[str]]:
    """The table, and the warnings that it calls for."""
    start, end = experiment.start, min(experiment.end, experiment.start + _REACH)
    names = [*(arm.stream for arm in experiment.arms), *filter(None, [experiment.washout_stream])]
    streams = {name: catalogue.find(name) for name in names}
    schedules = Schedules(db, settings, catalogue, streams.values(), start, end)
    series = {name: schedules.series(stream) for name, stream in streams.items()}
    today = floor_time(now, settings.slot), daily_span(now, settings)[2]
    current = Schedules(db, settings, catalogue, streams.values(), *today)
    control = next(arm for arm in experiment.arms if arm.control)
    table, warnings = [], []
    for arm in experiment.arms:
        stream, own = streams[arm.stream], series[arm.stream]
        rows = [
            _summary(
                arm.name, number, clip(own, period.start, period.end), period.end - period.start
            )
            for number, period in enumerate(experiment.periods, 1)
        ]
        table += rows
        if empty := [str(row.period) for row in rows if not row.known]:
            which = f" in period {', '.join(empty)}" if len(empty) < len(rows) else ""
            source = catalogue.lineage(stream)[-1]
            if source.feed:
                outlook = f"They are to come from the {source.feed} feed, a day ahead."
            elif current.series(stream):
                outlook = f"Keep importing or setting prices for {source.name!r}."
            else:
                outlook = f"{source.name!r} has no flat price, no feed and no price today either."
            warnings.append(f"The arm {arm.name!r} has no prices{which} yet. {outlook}")
        if found := plausibility.outliers(settings, own):
            warnings.append(plausibility.describe(settings, arm.stream, found))
        if arm.stream != control.stream:
            pairs = [*_side_by_side(own, series[control.stream])]
            # What an imbalance adds is known only minutes ahead.
            lineages = [*catalogue.lineage(stream), *catalogue.lineage(streams[control.stream])]
            settled = not any(imbalances.following(lineages))
            if settled and pairs and all(one == other for one, other in pairs):
                warnings.append(
                    f"The arm {arm.name!r} has the same prices as the control, wherever both are "
                    "known."
                )
            elif settled and (gap := _slight_difference(pairs)):
                warnings.append(
                    f"The arm {arm.name!r} differs from the control by at most {gap:f} "
                    f"{settings.currency}/MWh. If its rule is per kWh, edit it with --unit kWh."
                )
            elif _recipe(catalogue, arm.stream, start, end) == _recipe(
                catalogue, control.stream, start, end
            ):
                warnings.append(
                    f"The arm {arm.name!r} will have the same prices as the control: no rule sets "
                    "their streams apart during the experiment."
                )
    if (washout := experiment.washout_stream) and washout not in names[:-1] and not series[washout]:
        warnings.append(f"The washout stream {washout!r} has no prices yet.")
    return tuple(table), warnings


def _summary(arm: str, period: int, series: Sequence[Price], length: timedelta) -> ArmPrices:
    if not series:
        return ArmPrices(arm, period, 0, None, None, None)
    weighted = [(price.value, (price.end - price.start) // MICROSECOND) for price in series]
    known, values = sum(weight for _, weight in weighted), [price.value for price in series]
    mean = round(sum((value * weight for value, weight in weighted), Decimal()) / known, 2)
    return ArmPrices(arm, period, known / (length // MICROSECOND), min(values), mean, max(values))


def _side_by_side(
    one: Sequence[Price], other: Sequence[Price]
) -> Iterator[tuple[Decimal, Decimal]]:
    for start in {price.start for price in (*one, *other)}:
        if (first := price_at(one, start)) and (second := price_at(other, start)):
            yield first.value, second.value


def _slight_difference(pairs: Sequence[tuple[Decimal, Decimal]]) -> Decimal | None:
    """The largest difference, if it is under a hundredth of the highest price."""
    gap = max((abs(one - other) for one, other in pairs), default=None)
    return gap if gap and gap * 100 < max(abs(other) for _, other in pairs) else None


def _recipe(catalogue: Catalogue, name: str, start: datetime, end: datetime) -> list[object]:
    """The stream that one derives from, and the rules that act on it during `[start, end)`."""
    *derived, source = catalogue.lineage(catalogue.find(name))
    rules = [
        replace(
            rule,
            steps=tuple(w for w in rule.steps if w.start < end and start < w.end),
            spikes=tuple(w for w in rule.spikes if w.start < end and start < w.end),
        )
        for stream in derived
        if (rule := stream.rule) is not None
    ]
    return [source.key, *(rule for rule in rules if rule != Rule())]
