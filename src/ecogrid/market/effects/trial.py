"""An experiment beside its households' mean loads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from functools import cache

import numpy as np

from ecogrid.errors import InputError
from ecogrid.market.effects.estimation import Allocation
from ecogrid.market.effects.windows import Floats, Hours, Span, Windows, mean_loads
from ecogrid.market.experiments.records import Experiment, Participant
from ecogrid.sources.readings.files import Readings


@dataclass(frozen=True, slots=True)
class Loads:
    """Mean kW, or NaN. There is a row for each household."""

    during: Floats
    """With a column for each period, or for each period and hour of the day."""
    before: Floats
    seconds: Floats
    """That had readings, like `during`."""
    expected: Floats
    """The seconds that could have had readings."""


@dataclass(frozen=True, slots=True)
class Trial:
    experiment: Experiment
    participants: Sequence[Participant]
    spans: Sequence[Span]
    """The periods, as far as they were not cancelled."""
    joined: Sequence[int]
    """When each household's outcome begins."""
    hours: Hours
    zone: tzinfo

    @property
    def allocation(self) -> Allocation:
        return Allocation.of(self.experiment, self.participants, self.joined)

    def measure(self, readings: Readings, *, by_hour: bool = False) -> list[Loads]:
        """The loads in the chosen hours and then, if asked for, in each hour of the day."""
        start = self.spans[0][0]
        past = [(min(readings.earliest - 86_400, start), start)]
        pairs = [[Windows.during(s, self.hours, self.zone) for s in (self.spans, past)]]
        if not pairs[0][0].seconds.any():
            raise InputError(
                f"The experiment has no time in the hours {self.hours}. Check --hours."
            )
        if by_hour:
            pairs.append([Windows.by_hour(s, self.zone) for s in (self.spans, past)])

        @cache
        def windows(joined: int) -> tuple[list[Windows], list[Floats]]:
            own = [each for during, before in pairs for each in (during.since(joined), before)]
            return own, [during.seconds for during in own[::2]]

        count, found = len(self.participants), []
        for during, before in pairs:
            unknown = (np.full((count, each.cells), np.nan) for each in (during, before))
            found.append(Loads(*unknown, *np.zeros((2, count, during.cells))))
        for row, (each, joined) in enumerate(zip(self.participants, self.joined, strict=True)):
            own, expected = windows(joined)
            series = readings.of(str(each.household))
            means = iter(mean_loads(series, own) if series else ())
            for loads, seconds in zip(found, expected, strict=True):
                loads.expected[row] = seconds
                if series:
                    loads.during[row], loads.seconds[row] = next(means)
                    loads.before[row] = next(means)[0]
        return found


def notes_on(
    readings: Readings, participants: Sequence[Participant], *, examples: bool = True
) -> Iterator[str]:
    """What was found in the files. The `examples` name households and metering points."""
    inside = {str(each.household) for each in participants}
    if others := [name for name in readings.households if name not in inside]:
        shown = f" ({', '.join(others[:3])}{', ...' * (len(others) > 3)})" if examples else ""
        yield f"Households that are not in the experiment, left out: {len(others):,}{shown}."
    yield from (each.message if examples else each.summary for each in readings.findings())
