"""The prices that each arm was sent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ecogrid.market.analysis.exposures import delivery, finals_during
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.effects.windows import Floats, Span, Windows
from ecogrid.market.experiments.records import Experiment

_MICROS = 1_000_000


@dataclass(frozen=True, slots=True)
class ArmPrices:
    """Each array has a row for each arm, and then the periods and the hours of the day."""

    delivered: Floats
    """The seconds for which the broker had a price."""
    weighted: Floats
    """The sum of those prices, each times its seconds."""
    due: Floats
    """The seconds that have passed in each period."""


def read_prices(context: Context, experiment: Experiment, spans: Sequence[Span]) -> ArmPrices:
    now = int(context.clock.now().timestamp())
    past = [(start, min(end, now)) for start, end in spans]
    windows = Windows.by_hour(past, context.settings.market.zone)
    sums = np.zeros((2, len(experiment.arms), windows.cells))
    with context.store.read() as db:
        catalogue = Catalogue(db, context.settings)
        for number, arm in enumerate(experiment.arms):
            stream = catalogue.find(arm.stream).key
            query = finals_during([stream], spans[0][0] * _MICROS, spans[-1][1] * _MICROS)
            sent = sorted(
                (final.start / _MICROS, final.until / _MICROS, float(final.value))
                for final in db.execute(query)
                if delivery(final.start, final.until, final.delivered) in ("sent", "late")
            )
            if sent:
                start, end, value = np.array(sent).T
                edges = np.column_stack([start, end]).ravel()
                for kind, amounts in enumerate((end - start, (end - start) * value)):
                    running = np.append(0, np.cumsum(amounts).repeat(2))[:-1]
                    at = np.interp([windows.start, windows.end], edges, running)
                    sums[kind, number] = windows.sums(at[1] - at[0])
    delivered, weighted = sums.reshape(2, len(experiment.arms), len(spans), 24)
    return ArmPrices(delivered, weighted, windows.seconds.reshape(-1, 24).sum(axis=1))
