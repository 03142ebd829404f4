"""What `analyze` and `power` return. Loads and effects are in kW, and shares from 0 to 1."""

from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True, slots=True)
class Effect:
    """An arm's load less the control's. The numbers are None if the readings cannot tell."""

    arm: str
    estimate: float | None = None
    std_error: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    percent: float | None = None
    """Of the control arm's mean load."""
    p_value: float | None = None


@dataclass(frozen=True, slots=True)
class ArmSummary:
    """In a crossover, a household counts in every arm that it was there for."""

    arm: str
    control: bool
    allocated: int
    enrolled_late: int
    withdrawn: int
    off_protocol: int
    without_readings: int
    analyzed: int
    coverage: float
    """The share of its households' time that has readings."""
    mean_load: float | None
    load_before: float | None
    prices_delivered: float
    mean_price: float | None
    """Per MWh, of the delivered prices in the chosen hours."""


@dataclass(frozen=True, slots=True)
class Analysis:
    experiment: str
    design: str
    fingerprint: str
    hours: str
    control: str
    effects: tuple[Effect, ...]
    allocated: int
    enrolled_late: int
    withdrawn: int
    off_protocol: int
    without_readings: int
    analyzed: int
    prices_delivered: float
    """The share of the households' time so far for which their arm's price reached the broker."""
    arms: tuple[ArmSummary, ...]
    method: str
    generated: bool
    """Whether any of the readings are labelled as generated."""
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    """What was found in the files of readings."""


@dataclass(frozen=True, slots=True)
class DetectableEffect:
    arm: str
    smallest_effect: float
    percent: float | None
    std_error: float
    without_earlier_readings: float
    """The smallest effect if the analysis is given no readings from before the start."""


@dataclass(frozen=True, slots=True)
class Power:
    experiment: str
    design: str
    hours: str
    power: float
    alpha: float
    smallest_effect: float
    """What every arm would detect."""
    effects: tuple[DetectableEffect, ...]
    households: int
    without_readings: int
    mean_load: float
    start: datetime
    end: datetime
    """The past time that stood in for the trial."""
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
