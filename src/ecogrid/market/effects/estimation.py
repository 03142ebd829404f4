"""The regressions. No I/O: mean loads go in, and each arm's effect comes out."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr, stdtrit
from statsmodels.regression.linear_model import OLS

from ecogrid.market.effects.results import Effect
from ecogrid.market.effects.windows import Floats, mean
from ecogrid.market.experiments.records import Experiment, Participant

ALPHA = 0.05
_TINY = 1e-9

Codes = NDArray[np.int64]


@dataclass(frozen=True, slots=True)
class Allocation:
    """What was drawn, with a row for each household."""

    names: tuple[str, ...]
    control: int
    arms: Codes
    """Positions in `names`, with a column for each period."""
    strata: Codes
    cohorts: Codes
    """The households that were enrolled at one time, and so are measured over the same time."""
    pooled: bool
    """Whether the smallest strata count as one."""

    @classmethod
    def of(
        cls, experiment: Experiment, participants: Sequence[Participant], joined: Sequence[int]
    ) -> Self:
        names = tuple(arm.name for arm in experiment.arms)
        strata = _codes(each.stratum for each in participants)
        # A roster's column of names or floor areas would leave nobody to be compared with.
        small = np.bincount(strata)[strata] < len(names)
        pooled = bool(small.mean() > 0.5)
        return cls(
            names,
            next(number for number, arm in enumerate(experiment.arms) if arm.control),
            np.array([[names.index(arm) for arm in each.arms] for each in participants]),
            np.where(small & pooled, -1, strata),
            _cohorts(joined, int(experiment.start.timestamp()), len(names)),
            pooled,
        )


@dataclass(frozen=True, slots=True)
class Fit:
    effects: tuple[Effect, ...]
    degrees: int
    """Of freedom."""
    used: NDArray[np.bool_]
    """For each household and period, whether it counted."""


def estimate(allocation: Allocation, loads: Floats, before: Floats | None = None) -> Fit:
    """`loads` has a column for each period, and `before` none. What is not known is NaN."""
    crossover, arms = loads.shape[1] > 1, allocation.arms
    treated = [arm for arm in range(len(allocation.names)) if arm != allocation.control]
    used = ~np.isnan(loads)
    while True:
        # What has no like to be compared with tells nothing, and has no residual.
        counted = used.copy()
        used &= np.bincount(arms[used], minlength=len(allocation.names))[arms] > 1
        used &= used.sum(axis=1, keepdims=True) > crossover
        if not used[arms == allocation.control].any():
            return Fit(tuple(Effect(allocation.names[arm]) for arm in treated), 0, used & False)
        households, periods = np.nonzero(used)
        outcome, dummies = loads[used], (arms[used][:, None] == treated).astype(float)
        if crossover:
            others = _dummies(allocation.cohorts[households] * loads.shape[1] + periods)
            outcome, dummies, others = (_within(households, x) for x in (outcome, dummies, others))
        else:
            others = _covariates(allocation, before, households)
        basis = _basis(others)
        whole = _basis(np.hstack([basis, dummies]))
        if not crossover:
            used[households[(whole**2).sum(axis=1) > 1 - _TINY]] = False
        if (used == counted).all():
            break

    effects, degrees = {}, 0
    present = dummies.any(axis=0)
    if crossover:
        count = len(np.unique(households))
        degrees = count - 1 if len(outcome) - count > whole.shape[1] else 0
    else:
        degrees = len(outcome) - whole.shape[1]
    # An arm that shares no stratum or period with the others cannot be told from them.
    if degrees > 0 and present.any() and whole.shape[1] == basis.shape[1] + present.sum():
        model = OLS(outcome, np.hstack([dummies[:, present], basis]), hasconst=not crossover)
        if crossover:
            result = model.fit(cov_type="cluster", cov_kwds={"groups": households})
        else:
            result = model.fit(cov_type="HC2")
        control = mean(loads[used & (arms == allocation.control)])
        for arm, value, error in zip(
            np.array(treated)[present], result.params, result.bse, strict=False
        ):
            name = allocation.names[arm]
            effects[arm] = _effect(name, float(value), float(error), degrees, control)
    listed = tuple(effects.get(arm, Effect(allocation.names[arm])) for arm in treated)
    return Fit(listed, degrees, used)


def quantile(degrees: int, share: float) -> float:
    """Of Student's t."""
    return float(stdtrit(degrees, share))


def _effect(arm: str, value: float, error: float, degrees: int, control: float | None) -> Effect:
    margin = quantile(degrees, 1 - ALPHA / 2) * error
    return Effect(
        arm,
        value,
        error,
        value - margin,
        value + margin,
        100 * value / control if control and control > 0 else None,
        float(2 * stdtr(degrees, -abs(value) / error)) if error > _TINY**1.5 else None,
    )


def _cohorts(joined: Sequence[int], start: int, least: int) -> Codes:
    """Late households that came too few at a time to be compared go with the next that came."""
    late = sorted(Counter(instant for instant in joined if instant > start).items())
    numbers, number, size, left = {}, 0, least, sum(count for _, count in late)
    for instant, count in late:
        if size >= least and (left >= least or not number):
            number, size = number + 1, 0
        numbers[instant], size, left = number, size + count, left - count
    return np.array([numbers.get(instant, 0) for instant in joined])


def _covariates(allocation: Allocation, before: Floats | None, households: Codes) -> Floats:
    """Whoever has no earlier readings stays in, with an indicator in place of them."""
    groups = [_dummies(codes[households]) for codes in (allocation.strata, allocation.cohorts)]
    if before is None:
        return np.hstack(groups)
    unknown = np.isnan(earlier := before[households])
    return np.column_stack([*groups, np.where(unknown, 0, earlier), unknown])


def _within(households: Codes, values: Floats) -> Floats:
    """Less each household's mean, which is what an effect for each household does."""
    _, first, places, counts = np.unique(households, True, True, True)
    means = (np.add.reduceat(values, first).T / counts).T
    found: Floats = values - means[places]
    return found


def _basis(columns: Floats) -> Floats:
    """Orthonormal columns that span the same space, so that none is redundant."""
    lengths = np.linalg.norm(columns, axis=0)
    scaled = columns[:, lengths > _TINY] / lengths[lengths > _TINY]
    vectors, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    found: Floats = vectors[:, sizes > _TINY]
    return found


def _dummies(codes: Codes) -> Floats:
    found: Floats = (codes[:, None] == np.unique(codes)).astype(float)
    return found


def _codes(values: Iterable[Hashable]) -> Codes:
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(value, len(seen)) for value in values])
