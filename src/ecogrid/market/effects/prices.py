"""The prices that each arm was sent."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecogrid.market.analysis.exposures import delivery, finals_during
from ecogrid.market.catalogue import Catalogue
from ecogrid.market.context import Context
from ecogrid.market.effects.windows import Floats, Span, Windows
from ecogrid.market.experiments.records import Experiment
from ecogrid.market.prices.schedules import Schedules
from ecogrid.market.record_faults.gaps import Cause, Gap, read_gaps
from ecogrid.market.record_faults.signer_lapses import refused_prices

_MICROS = 1_000_000


class _Sent:
    """A stream's prices, as rows of a start, an end and a value."""

    def __init__(self, rows: Sequence[tuple[float, float, float]]) -> None:
        start, end, value = np.array(sorted(rows) or [(0, 0, 0)]).T
        self._edges = np.column_stack([start, end]).ravel()
        self._running = [
            np.append(0, np.cumsum(amounts).repeat(2))[:-1]
            for amounts in (end - start, (end - start) * value)
        ]

    def between(self, start: ArrayLike, end: ArrayLike) -> list[Floats]:
        """The seconds that had a price, and the sum of the prices, each times its seconds."""
        edges = np.array(np.broadcast_arrays(start, end), float)
        return [np.diff(np.interp(edges, self._edges, each), axis=0)[0] for each in self._running]


@dataclass(frozen=True, slots=True)
class ArmPrices:
    """Each array has a row for each arm, and then the periods and the hours of the day."""

    seconds: Floats
    """That had a price."""
    weighted: Floats
    """The sum of those prices, each times its seconds."""
    sent: Sequence[_Sent]
    past: Sequence[Span]
    """The periods, as far as they have passed."""
    gaps: Sequence[Gap]
    """The restores that lost a part of the periods' record."""

    def delivered_to(
        self, arm: int, joined: NDArray[np.int64], cells: NDArray[np.bool_]
    ) -> tuple[float, float]:
        """The seconds with a price, and all seconds, over these households and periods."""
        start, end = np.array(self.past).T
        since = np.maximum(start, joined[:, None])
        until = np.maximum(end, since)
        priced = self.sent[arm].between(since, until)[0]
        return float(priced[cells].sum()), float((until - since)[cells].sum())


def read_prices(context: Context, experiment: Experiment, spans: Sequence[Span]) -> ArmPrices:
    """Those that reached the broker."""
    now = int(context.clock.now().timestamp())
    past = [(start, min(end, now)) for start, end in spans]
    first, last = spans[0][0], max(end for _, end in spans)
    with context.store.read() as db:
        catalogue, refused, sent = Catalogue(db, context.settings), refused_prices(db), []
        gaps = [
            gap
            for gap in read_gaps(db, context)
            if gap.cause is Cause.RESTORE
            and gap.start.timestamp() < last
            and gap.until.timestamp() > first
        ]
        lost = [(gap.start.timestamp(), gap.until.timestamp()) for gap in gaps]
        for arm in experiment.arms:
            query = finals_during([catalogue.find(arm.stream).key], first * _MICROS, last * _MICROS)
            rows = (
                (final.start / _MICROS, final.until / _MICROS, float(final.value))
                for final in db.execute(query)
                if delivery(final.start, final.until, final.delivered) in ("sent", "late")
                and final.sequence not in refused
            )
            sent.append(_Sent([row for row in rows if not any(a < row[0] < b for a, b in lost)]))
    return _by_hour(sent, past, context.settings.market.zone, gaps)


def scheduled_prices(context: Context, experiment: Experiment, spans: Sequence[Span]) -> ArmPrices:
    """Those that the arms' streams hold now, whether or not they were sent."""
    settings = context.settings.market
    with context.store.read() as db:
        catalogue = Catalogue(db, context.settings)
        streams = [catalogue.find(arm.stream) for arm in experiment.arms]
        schedules = Schedules(db, settings, catalogue, streams, experiment.start, experiment.end)
        held = [
            _Sent([(p.start.timestamp(), p.end.timestamp(), float(p.value)) for p in series])
            for series in map(schedules.series, streams)
        ]
    return _by_hour(held, spans, settings.zone)


def _by_hour(
    sent: Sequence[_Sent], spans: Sequence[Span], zone: tzinfo, gaps: Sequence[Gap] = ()
) -> ArmPrices:
    windows = Windows.by_hour(spans, zone)
    sums = [[*map(windows.sums, each.between(windows.start, windows.end))] for each in sent]
    seconds, weighted = np.array(sums).swapaxes(0, 1).reshape(2, len(sent), len(spans), 24)
    return ArmPrices(seconds, weighted, sent, spans, gaps)
