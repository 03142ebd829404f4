"""The smallest effect that a design would detect: its own analysis, tried on the past."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import cycle, islice, pairwise

import numpy as np

from ecogrid.errors import InputError
from ecogrid.market.effects.estimation import ALPHA, Allocation, estimate, quantile
from ecogrid.market.effects.results import DetectableEffect, Power
from ecogrid.market.effects.trial import Trial, notes_on
from ecogrid.market.effects.windows import Floats, Hours, Span, mean
from ecogrid.market.experiments.periods import Period
from ecogrid.market.experiments.records import Experiment, Participant
from ecogrid.sources.readings.files import Readings

POWER = 0.8
_TRIES = 4
_DRAWS = 24
_DAY = 86_400
_YEAR, _WEEK = 364, 7
"""In days, so that a shift by either keeps the days of the week."""


def find_power(
    experiment: Experiment,
    participants: Sequence[Participant],
    readings: Readings,
    hours: Hours,
    zone: tzinfo,
) -> Power:
    each = (readings.of(str(participant.household)) for participant in participants)
    reaches = [(series.start[0], series.end[-1]) for series in each if series]
    notes = tuple(notes_on(readings, participants))
    if not reaches:
        cause = "None of the design's households has a reading. Check the files and --meters."
        raise InputError(" ".join([cause, *notes]))
    first, last = (int(edge) for edge in np.quantile(reaches, 0.5, axis=0, method="nearest"))
    past, warnings = (first, min(last, int(experiment.start.timestamp()))), []
    if not _days_each(experiment.periods, past) and last > past[1]:
        past = first, last
        warnings.append(
            "Too few readings are from before the design's start, so later ones are used. If "
            "prices differed between the households then, the smallest effect may be too large."
        )
    if not (tries := _shifted(experiment.periods, past, zone)):
        tries = [spans := _shortened(experiment.periods, past, zone)]
        what = "the design and some days before it" if len(spans) == 1 else "the design"
        warnings.append(
            f"The readings are too short to hold {what}, "
            f"so a period was tried as {round((spans[0][1] - spans[0][0]) / 3600):,} hours. "
            "The trial itself may detect a smaller effect."
        )
    trials = [
        Trial(experiment, participants, s, [0] * len(participants), hours, zone) for s in tries
    ]
    loads = [trial.measure(readings)[0] for trial in trials]
    allocation, during = trials[0].allocation, np.hstack([each.during for each in loads])
    level = mean(during)
    errors, factor = _errors(allocation, [(each.during, each.before[:, 0]) for each in loads])
    plain = errors
    if len(experiment.periods) == 1:
        plain, _ = _errors(allocation, [(each.during, None) for each in loads])
    if without := int(np.isnan(during).all(axis=1).sum()):
        warnings.append(
            f"Households without readings ({without:,}) are taken to have none in the trial either."
        )
    names = [arm.name for arm in experiment.arms if not arm.control]
    effects = tuple(
        DetectableEffect(
            name,
            factor * error,
            100 * factor * error / level if level and level > 0 else None,
            error,
            factor * unadjusted,
        )
        for name, error, unadjusted in zip(names, errors, plain, strict=True)
    )
    return Power(
        experiment=experiment.name,
        design=experiment.design,
        hours=str(hours),
        power=POWER,
        alpha=ALPHA,
        smallest_effect=max(effect.smallest_effect for effect in effects),
        effects=effects,
        households=len(participants),
        without_readings=without,
        mean_load=level or 0.0,
        start=datetime.fromtimestamp(tries[-1][0][0], UTC),
        end=datetime.fromtimestamp(tries[0][-1][1], UTC),
        warnings=tuple(warnings),
        notes=notes,
    )


def _errors(
    allocation: Allocation, tries: Sequence[tuple[Floats, Floats | None]]
) -> tuple[list[float], float]:
    """Each arm's standard error over some new draws, and the multiple of it that is detected."""
    random, variances, degrees = np.random.default_rng(0), [], []
    by_stratum = np.argsort(allocation.strata, kind="stable")
    for loads, before in islice(cycle(tries), _DRAWS):
        arms = np.empty_like(allocation.arms)
        arms[by_stratum] = allocation.arms[
            np.lexsort((random.random(len(arms)), allocation.strata))
        ]
        fit = estimate(replace(allocation, arms=arms), loads, before)
        errors = [effect.std_error**2 for effect in fit.effects if effect.std_error is not None]
        if len(errors) == len(fit.effects):
            variances.append(errors)
            degrees.append(fit.degrees)
    if len(variances) < _DRAWS / _TRIES:
        raise InputError(
            "Too few of the design's households have readings in those hours to compare its arms."
        )
    factor = quantile(min(degrees), 1 - ALPHA / 2) + quantile(min(degrees), POWER)
    return np.sqrt(np.mean(variances, axis=0)).tolist(), factor


def _shifted(periods: Sequence[Period], past: Span, zone: tzinfo) -> list[list[Span]]:
    """The periods in earlier years if they fit there, or else as late as they fit, latest first.

    One week's weather is not another's, so there are several tries where there is room.
    """
    start, end = periods[0].start, periods[-1].end
    length = (end - start).total_seconds()
    earlier = min(max(length, _DAY), _WEEK * _DAY) if len(periods) == 1 else 0
    nearest, furthest = (int(end.timestamp() - edge) // _DAY for edge in past[::-1])
    for step in (_YEAR, _WEEK, 1):
        tries: list[list[Span]] = []
        for days in range(nearest // step * step, furthest + 1, step):
            spans = [(_back(p.start, days, zone), _back(p.end, days, zone)) for p in periods]
            latest = tries[-1][0][0] if tries else past[1]
            if past[0] + earlier <= spans[0][0] and spans[-1][1] <= latest:
                tries.append(spans)
        if tries:
            return tries[:_TRIES]
    return []


def _shortened(periods: Sequence[Period], past: Span, zone: tzinfo) -> list[Span]:
    end = datetime.fromtimestamp(past[1], UTC)
    if not (days := _days_each(periods, past)):
        raise InputError(
            f"This design needs at least {max(len(periods), 2)} days of readings, for most of its "
            "households."
        )
    length = int((periods[0].end - periods[0].start).total_seconds())
    starts = [_back(end, days * number, zone) for number in range(len(periods), -1, -1)]
    return [(a, min(b, a + length)) for a, b in pairwise(starts)]


def _days_each(periods: Sequence[Period], past: Span) -> int:
    """Equal whole days for each period, or for the one period and the time before it."""
    return max(past[1] - past[0] + 3600, 0) // _DAY // max(len(periods), 2)


def _back(instant: datetime, days: int, zone: tzinfo) -> int:
    return int((instant.astimezone(zone) - timedelta(days)).timestamp())
