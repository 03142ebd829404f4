"""Demand-response levels: from a stream's thresholds, raised by whatever events apply."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise

from ecogrid.gateways.shared.upcoming_prices import View
from ecogrid.market.catalogue import MarketStream


class Level(IntEnum):
    NORMAL = 0
    MODERATE = 1
    HIGH = 2


@dataclass(frozen=True, slots=True)
class LevelSpan:
    start: datetime
    end: datetime
    level: Level


Raiser = Callable[[int, View], Iterable[LevelSpan]]
"""Given a household and its view, the spans during which something sets a floor to its level."""


def level_of(value: Decimal, stream: MarketStream) -> Level:
    """A level begins at its threshold. A stream with no thresholds is always normal."""
    if stream.high is not None and value >= stream.high:
        return Level.HIGH
    if stream.moderate is not None and value >= stream.moderate:
        return Level.MODERATE
    return Level.NORMAL


def price_levels(view: View) -> list[LevelSpan]:
    """The levels that the prices alone give. Where the price is unknown, so is the level."""
    return _joined(
        LevelSpan(price.start, price.end, level_of(price.value, leg.stream))
        for leg in view.legs
        for price in leg.prices
    )


class Levels:
    def __init__(self) -> None:
        self.raisers: list[Raiser] = []
        """A gateway that has events adds to this as it is installed."""
        self._price_levels = lru_cache(maxsize=512)(price_levels)

    def of_household(self, household: int, view: View) -> list[LevelSpan]:
        """In order, with neighbours of one level joined. Where several apply, the highest wins."""
        spans = self._price_levels(view)
        raised = [span for raiser in self.raisers for span in raiser(household, view)]
        return _highest([*spans, *raised], view.start) if raised else [*spans]


def _highest(spans: Sequence[LevelSpan], since: datetime) -> list[LevelSpan]:
    edges = sorted({max(edge, since) for span in spans for edge in (span.start, span.end)})
    return _joined(
        LevelSpan(start, end, max(levels))
        for start, end in pairwise(edges)
        if (levels := [span.level for span in spans if span.start <= start < span.end])
    )


def _joined(spans: Iterable[LevelSpan]) -> list[LevelSpan]:
    joined: list[LevelSpan] = []
    for span in spans:
        if joined and joined[-1].end == span.start and joined[-1].level == span.level:
            joined[-1] = LevelSpan(joined[-1].start, span.end, span.level)
        else:
            joined.append(span)
    return joined
