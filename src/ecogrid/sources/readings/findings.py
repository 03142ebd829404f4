"""What was wrong with the readings, or worth knowing about them."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from numpy.typing import ArrayLike

from ecogrid.model.times import format_utc

_EXAMPLES = 3
_MEANINGS = {
    "gaps": "Gaps, which stay empty",
    "repeats": "Repeated readings, counted once",
    "conflicts": "Readings that disagree about the same time, left out",
    "missing": "Rows with no value (empty, Null or marked as missing), left out",
    "estimated": "Estimated values, kept",
    "replaced": "Estimated values that a measured one replaces",
    "totals": "Totals that overlap shorter readings, left out",
    "unplaced": "Readings in autumn's repeated hour whose order does not tell which, left out",
    "production": "Rows of production, left out",
    "other": "Rows of something else than electricity used in an interval, left out",
    "negative": "Negative values, kept, which may be net of production",
    "rising": "Meters whose values only rise, as a register's do, but are read as consumption",
    "summed": "Households whose meters are added up",
    "partial": "Readings for which another of the household's meters has none, left out",
    "unmapped": "Metering points that the file of meters does not have, left out",
    "failed": "Metering points for which the download failed",
    "generated": "Values that are labelled as generated, not measured",
    "named": "Files that name no meter, and so go by their own name",
    "zone": "Files whose times name no zone, read in the market's",
    "unit": "Files that name no unit, read as kWh",
}


@dataclass(frozen=True, slots=True)
class Finding:
    kind: str
    count: int
    message: str

    @property
    def summary(self) -> str:
        """Without the examples, which name homes."""
        return f"{_MEANINGS[self.kind]}: {self.count:,}."


class Findings:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._examples: defaultdict[str, list[str]] = defaultdict(list)

    def add(self, kind: str, example: str, count: int = 1) -> None:
        self._counts[kind] += count
        if len(self._examples[kind]) < _EXAMPLES and example not in self._examples[kind]:
            self._examples[kind].append(example)

    def add_at(
        self, kind: str, household: str, starts: ArrayLike, ends: ArrayLike | None = None
    ) -> None:
        """One for each of `starts`, which are seconds since 1970."""
        starts = np.asarray(starts)
        if len(starts):
            self._counts[kind] += len(starts)
            for n in range(min(len(starts), _EXAMPLES - len(self._examples[kind]))):
                when = f"at {spelled(starts[n])}"
                if ends is not None:
                    when = f"from {spelled(starts[n])} to {spelled(np.asarray(ends)[n])}"
                self.add(kind, f"{household} {when}", 0)

    def listed(self) -> list[Finding]:
        found = []
        for kind, meaning in _MEANINGS.items():
            if count := self._counts[kind]:
                examples = self._examples[kind]
                shown = ", ".join(examples) + (", ..." if count > len(examples) else "")
                found.append(Finding(kind, count, f"{meaning}: {count:,} ({shown})."))
        return found


def spelled(seconds: int) -> str:
    return format_utc(datetime.fromtimestamp(int(seconds), UTC))
