"""Where the report's charts have their lines, bands and ticks, in the units of an SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ecogrid.market.effects.windows import Floats

WIDTH, LEFT, RIGHT = 720, 52, 712
_TOP, _BELOW = 10, 24


@dataclass(frozen=True, slots=True)
class Curve:
    """An arm's values in each hour of the day, NaN where there is none."""

    arm: int
    values: Floats
    low: Floats | None = None
    high: Floats | None = None


class Scale:
    """From values to positions, with round ticks that include zero."""

    def __init__(self, values: Sequence[float] | Floats, first: float, last: float) -> None:
        known = [0.0, *(value for value in values if math.isfinite(value))]
        spread = max(max(known) - min(known), 1e-6)
        power = 10 ** math.floor(math.log10(spread / 5))
        step = next(n * power for n in (1, 2, 5, 10) if spread / (n * power) <= 6)
        low, high = math.floor(min(known) / step), math.ceil(max(known) / step)
        high = max(high, low + 1)
        self._from, self._to = (low * step, high * step), (first, last)
        decimals = max(0, -math.floor(math.log10(step)))
        self.ticks = [
            (self.at(n * step), f"{n * step:,.{decimals}f}".replace("-", "\N{MINUS SIGN}"))
            for n in range(low, high + 1)
        ]

    def at(self, value: float) -> float:
        return round(float(np.interp(value, self._from, self._to)), 1)


class DayChart:
    """Values by hour of the day, each drawn as a step over its hour."""

    def __init__(self, curves: Sequence[Curve], height: int, beside: Sequence[Curve] = ()) -> None:
        """Its scale also holds the curves `beside` it, so that their charts can be compared."""
        self.curves, self.height, self.top, self.bottom = curves, height, _TOP, height - _BELOW
        parts = [p for c in (*curves, *beside) for p in (c.values, c.low, c.high) if p is not None]
        self.scale = Scale(np.concatenate(parts), self.bottom, _TOP)
        self.is_empty = all(np.isnan(curve.values).all() for curve in curves)

    @staticmethod
    def x(hour: int) -> float:
        return round(LEFT + (RIGHT - LEFT) * hour / 24, 1)

    def line(self, curve: Curve) -> str:
        """An hour with no value breaks the line."""
        path, drawing = [], False
        for hour, value in enumerate(curve.values):
            if known := not math.isnan(value):
                move = "L" if drawing else "M"
                path.append(f"{move}{self.x(hour)} {self.scale.at(value)}H{self.x(hour + 1)}")
            drawing = known
        return "".join(path)

    def band(self, curve: Curve) -> str:
        if curve.low is None or curve.high is None:
            return ""
        return "".join(
            f"M{self.x(hour)} {self.scale.at(low)}H{self.x(hour + 1)}"
            f"V{self.scale.at(high)}H{self.x(hour)}Z"
            for hour, (low, high) in enumerate(zip(curve.low, curve.high, strict=True))
            if not math.isnan(low)
        )
