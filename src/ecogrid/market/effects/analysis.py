"""From an experiment and its readings to effects, with all that qualifies them."""

from collections.abc import Iterator, Sequence
from datetime import datetime, tzinfo

import numpy as np
from numpy.typing import NDArray

from ecogrid.errors import InputError
from ecogrid.market.effects.estimation import Allocation, Fit, estimate
from ecogrid.market.effects.prices import ArmPrices
from ecogrid.market.effects.results import Analysis, ArmSummary
from ecogrid.market.effects.trial import Loads, Trial, notes_on
from ecogrid.market.effects.windows import Floats, Hours, mean
from ecogrid.market.experiments.registry import ExperimentDetails
from ecogrid.model.times import format_utc
from ecogrid.sources.readings.files import Readings
from ecogrid.sources.readings.findings import spelled

_UNEVEN, _UNEVEN_IF_CLEAR = 0.05, 0.01
_FEW = 30
_MOSTLY, _MANY = 0.95, 0.1
_OUTLYING = 50
"""Times the median load: more than any household's differs, and less than Wh from kWh."""


def trial_of(details: ExperimentDetails, hours: Hours, zone: tzinfo) -> Trial:
    experiment = details.experiment
    end = min(experiment.cancelled or experiment.end, experiment.end)
    if end <= experiment.start:
        raise InputError(f"{experiment.name!r} was cancelled before it began, so it has no effect.")
    spans = [(_seconds(p.start), _seconds(min(p.end, end))) for p in experiment.periods]
    enrolled = (each.enrolled or experiment.start for each in details.participants)
    joined = [_seconds(max(instant, experiment.start)) for instant in enrolled]
    return Trial(experiment, details.participants, spans, joined, hours, zone)


def analyze(
    details: ExperimentDetails, trial: Trial, loads: Loads, prices: ArmPrices, readings: Readings
) -> Analysis:
    experiment, allocation = trial.experiment, trial.allocation
    notes, known = tuple(notes_on(readings, trial.participants)), ~np.isnan(loads.during)
    if not known.any():
        raise InputError(
            " ".join(
                [
                    f"No household of {experiment.name!r} has a reading that lies wholly within "
                    f"the hours {trial.hours}, from {spelled(trial.spans[0][0])} to "
                    f"{spelled(max(end for _, end in trial.spans))}. Check the files and --meters.",
                    *notes,
                ]
            )
        )
    before = loads.before[:, 0]
    fit = estimate(allocation, loads.during, before)
    withdrawn = np.array([each.withdrawn for each in trial.participants])
    moved = np.isin([each.household for each in trial.participants], details.off_protocol)
    late = np.array([each.enrolled is not None for each in trial.participants])
    joined = np.array(trial.joined)
    # No reading is missed from a period before an enrolment, or after a cancellation.
    there = np.column_stack([np.maximum(joined, start) < end for start, end in trial.spans])

    arms, delivered, due = [], 0.0, 0.0
    for number, name in enumerate(allocation.names):
        cells = (allocation.arms == number) & (there | ~there.any(axis=1, keepdims=True))
        members = cells.any(axis=1)
        sent, owed = prices.delivered_to(number, joined, cells)
        delivered, due = delivered + sent, due + owed
        priced = prices.seconds[number][:, trial.hours.chosen].sum()
        paid = prices.weighted[number][:, trial.hours.chosen].sum()
        arms.append(
            ArmSummary(
                arm=name,
                control=number == allocation.control,
                allocated=int(members.sum()),
                enrolled_late=int(late[members].sum()),
                withdrawn=int(withdrawn[members].sum()),
                off_protocol=int(moved[members].sum()),
                without_readings=int((cells & ~known).sum()),
                analyzed=int((cells & fit.used).sum()),
                coverage=_share(loads.seconds[cells].sum(), loads.expected[cells].sum()),
                mean_load=mean(loads.during[cells & (fit.used if fit.used.any() else known)]),
                load_before=mean(before[members]),
                prices_delivered=_share(sent, owed),
                mean_price=float(paid / priced) if priced else None,
            )
        )
    warnings = [
        *_on_the_trial(details, arms),
        *_on_straying(allocation, withdrawn | moved),
        *(f"{gap} Its prices do not count as delivered." for gap in prices.gaps),
        *_on_missing_data(allocation, loads, arms),
        *_on_the_fit(trial, loads, fit),
    ]
    return Analysis(
        experiment=experiment.name,
        design=experiment.design,
        fingerprint=details.fingerprint,
        hours=str(trial.hours),
        control=allocation.names[allocation.control],
        effects=fit.effects,
        allocated=len(known),
        enrolled_late=int(late.sum()),
        withdrawn=int(withdrawn.sum()),
        off_protocol=int(moved.sum()),
        without_readings=int((~known.any(axis=1)).sum()),
        analyzed=int(fit.used.any(axis=1).sum()),
        prices_delivered=_share(delivered, due),
        arms=tuple(arms),
        method=_method(trial, before[fit.used.any(axis=1)]),
        generated=any(finding.kind == "generated" for finding in readings.findings()),
        warnings=tuple(warnings),
        notes=notes,
    )


def _method(trial: Trial, before: Floats) -> str:
    late = trial.allocation.cohorts.any()
    if len(trial.spans) > 1:
        return (
            "Least squares with an effect for each household and each period"
            f"{' of each enrolment' if late else ''}. Standard errors are clustered by household."
        )
    earlier = int((~np.isnan(before)).sum())
    strata = ", ".join(trial.experiment.strata)
    pooling = "; those of fewer households than arms as one" if trial.allocation.pooled else ""
    terms = [
        *([f"strata ({strata}{pooling})"] if strata else []),
        *(["the time of enrolment"] if late else []),
        *([f"the load before the start (known for {earlier:,} households)"] if earlier else []),
    ]
    model = f"Least squares, adjusted for {' and '.join(terms)}"
    return (
        f"{model if terms else 'The difference of the means of the arms'}. "
        "Standard errors are robust (HC2), with one outcome for each household."
    )


def _on_the_trial(details: ExperimentDetails, arms: Sequence[ArmSummary]) -> Iterator[str]:
    experiment = details.experiment
    if experiment.cancelled:
        yield f"It was cancelled at {format_utc(experiment.cancelled)}. What follows is left out."
    elif experiment.state != "ended":
        yield (
            f"The experiment has not {'begun' if experiment.state == 'planned' else 'ended'}. The "
            "intervals hold for one look at the end, not for stopping when they look good."
        )
    for edit in details.edits:
        yield f"A stream of the experiment was changed at {format_utc(edit.at)}: {edit.summary}"
    if not any(arm.prices_delivered for arm in arms):
        yield "The market has no record that any price of this experiment was delivered."
    elif short := [arm for arm in arms if arm.prices_delivered < _MOSTLY]:
        shares = ", ".join(f"{arm.prices_delivered:.1%} in {arm.arm!r}" for arm in short)
        yield f"Not all prices were delivered, which dilutes an effect: {shares}."


def _on_straying(allocation: Allocation, strayed: NDArray[np.bool_]) -> Iterator[str]:
    members = ((allocation.arms == n).any(axis=1) for n in range(len(allocation.names)))
    shares = zip(
        allocation.names, (_share(strayed[m].sum(), m.sum()) for m in members), strict=True
    )
    if many := [f"{share:.0%} in {arm!r}" for arm, share in shares if share > _MANY]:
        yield f"Many withdrew or were off protocol, which dilutes an effect: {', '.join(many)}."


def _on_missing_data(
    allocation: Allocation, loads: Loads, arms: Sequence[ArmSummary]
) -> Iterator[str]:
    shares = loads.seconds / np.where(loads.expected, loads.expected, np.nan)
    each = [shares[(allocation.arms == n) & ~np.isnan(shares)] for n in range(len(arms))]
    control, theirs = arms[allocation.control], each[allocation.control]
    for arm, own in zip(arms, each, strict=True):
        if len(own) and len(theirs):
            gap = abs(own.mean() - theirs.mean())
            error = np.sqrt(own.var() / len(own) + theirs.var() / len(theirs))
            if gap >= _UNEVEN or gap >= max(_UNEVEN_IF_CLEAR, 2 * error):
                yield (
                    f"Data is missing unevenly: readings cover {own.mean():.1%} of the time in "
                    f"{arm.arm!r} and {theirs.mean():.1%} in {control.arm!r}. If the price made "
                    "readings go missing, the estimate is biased."
                )


def _on_the_fit(trial: Trial, loads: Loads, fit: Fit) -> Iterator[str]:
    known, used = ~np.isnan(loads.during), fit.used.any(axis=1)
    if len(trial.spans) > 1 and known.sum(axis=1).max() < 2:
        yield "A crossover compares a household with itself, and none has readings in two periods."
    else:
        for arm in (effect.arm for effect in fit.effects if effect.estimate is None):
            yield f"Too few households have readings to compare {arm!r} with the control."
    if used.any() and (alone := int((known.any(axis=1) & ~used).sum())):
        why = "in one period only" if len(trial.spans) > 1 else "but no like to be compared with"
        yield f"Households that have readings {why} do not count: {alone:,}."
    if 0 < (count := int(used.sum())) < _FEW:
        yield f"With {count} households, the intervals may be too narrow."
    highest, median = np.where(known, loads.during, 0).max(axis=1), np.median(loads.during[known])
    if 0 < _OUTLYING * median < highest.max():
        yield (
            f"Household {trial.participants[highest.argmax()].household} has a mean load of "
            f"{highest.max():,.1f} kW, and the median is {median:.2f}. Check its readings' unit."
        )


def _share(part: float, whole: float) -> float:
    return min(1.0, round(float(part / whole), 9)) if whole else 0.0


def _seconds(instant: datetime) -> int:
    return int(instant.timestamp())
