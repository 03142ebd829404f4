"""`export slots --step`: a row for each household and step, with time-weighted prices."""

from collections.abc import Iterator, Sequence
from datetime import datetime, time, timedelta, tzinfo
from decimal import Context, Decimal, localcontext
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecogrid.errors import InputError
from ecogrid.market.analysis import exposures
from ecogrid.market.analysis.exposures import Exposures
from ecogrid.market.analysis.pseudonyms import Pseudonyms
from ecogrid.market.analysis.table_files import Batch, Cells, Column
from ecogrid.market.store.database import batches
from ecogrid.model.times import MICROSECOND, day_start, from_micros, parse_duration, to_micros
from ecogrid.sources.progress import Progress

COLUMNS = (
    *exposures.COLUMNS,
    Column("allocated_arm", "text"),
    Column("control_price", "number"),
    Column("priced_share", "number"),
    Column("mixed", "flag"),
    Column("start_local", "text"),
)
_MINUTE, _HOUR, _DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)
_CELLS_AT_ONCE, _STEPS_AT_ONCE = 200_000, 500
_DECIMALS = 12

_Row = Sequence[Any]


def parse_step(given: str | timedelta) -> timedelta:
    step = parse_duration(given) if isinstance(given, str) else given
    if step < _MINUTE or step % _MINUTE or _DAY % step:
        raise InputError("A step is whole minutes, and divides a day. Give one such as 15m or 1h.")
    return step


def in_steps(
    exposed: Exposures,
    households: Sequence[int],
    slots: Sequence[tuple[int, int]],
    step: timedelta,
    zone: tzinfo,
    names: Pseudonyms,
    progress: Progress | None,
) -> Iterator[Batch]:
    """The steps cover the same time as `slots`, so the first and the last may be short."""
    start, end = slots[0][0], slots[-1][1]
    edges = np.array(sorted({start, end, *(e for e in _grid(start, end, step, zone) if e > start)}))
    # Between two cuts, nothing changes for anyone.
    cuts = np.union1d(np.append(edges, [since for since, _ in slots]), exposed.changes)
    places = np.searchsorted(cuts, edges)
    widest = int(np.diff(places).max())
    groups = [
        (np.array(group), [(names.of(household),) for household in group])
        for group in batches(households, max(1, _CELLS_AT_ONCE // widest))
    ]
    at_once = max(1, min(_STEPS_AT_ONCE, _CELLS_AT_ONCE // (widest * max(len(households), 1))))
    for first in range(0, len(edges) - 1, at_once):
        block = places[first : first + at_once + 1]
        spans = [*pairwise(cuts[block].tolist())]
        local = [(from_micros(since).astimezone(zone).isoformat(),) for since, _ in spans]
        for group, named in groups:
            when, who = np.divmod(np.arange(len(spans) * len(group)), len(group))
            summed = _summed(exposed, group, cuts[block[0] : block[-1] + 1], block - block[0])
            yield [Cells(named, who), Cells(spans, when), summed, Cells(local, when)]
        if progress:
            progress(first + len(spans), len(edges) - 1)


def _grid(start: int, end: int, step: timedelta, zone: tzinfo) -> Iterator[int]:
    """By the local clock, from the midnight before `start`. Autumn's repeated hour is kept."""
    day = from_micros(start).astimezone(zone).date()
    while (midnight := to_micros(day_start(day, zone))) < end:
        until = min(end, to_micros(day_start(day + _DAY, zone)))
        if _HOUR % step:
            walls = (datetime.combine(day, time(), zone) + n * step for n in range(_DAY // step))
            yield from (edge for edge in map(to_micros, walls) if edge < until)
        else:
            yield from range(midnight, until, step // MICROSECOND)
        day += _DAY


def _summed(
    exposed: Exposures,
    households: NDArray[np.int64],
    cuts: NDArray[np.int64],
    steps: NDArray[np.intp],
) -> Cells:
    """`steps` are places in `cuts`. Households that fared alike in a step are summed once."""
    who, when = np.repeat(households, len(cuts) - 1), np.tile(cuts[:-1], len(households))
    parts = [*exposed.at(who, when), *exposed.as_allocated(who, when)]
    codes = np.stack([np.asarray(part.picks, np.int32) for part in parts], axis=1)
    codes = codes.reshape(len(households), len(cuts) - 1, len(parts))
    rows: list[_Row] = []
    picks = []
    for first, last in pairwise(steps.tolist()):
        own = np.ascontiguousarray(codes[:, first:last]).reshape(len(households), -1)
        _, examples, kinds = np.unique(own.view(f"V{own[0].nbytes}").ravel(), True, True)
        picks.append(kinds + len(rows))
        lengths = np.diff(cuts[first : last + 1]).tolist()
        for example in examples:
            courses = zip(parts, codes[example, first:last].T.tolist(), strict=True)
            rows.append(_row(lengths, *([p.rows[n] for n in course] for p, course in courses)))
    return Cells(rows, np.concatenate(picks))


def _row(lengths: Sequence[int], *courses: Sequence[_Row]) -> _Row:
    streams, phases, protocol, prices, allocated, controls = courses
    mixed = any(len(set(course)) > 1 for course in (streams, phases, allocated))
    values, currencies, units, layers, statuses = zip(*prices, strict=True)
    priced = [int(value is not None) for value in values]
    if all(priced):
        layer = layers[0] if len(set(layers)) == 1 else "mixed"
        status = "late" if "late" in statuses else "sent"
        price = _mean(values, lengths), currencies[0], units[0], layer, status
    else:
        price = None, None, None, None, "partial" if any(priced) else statuses[0]
    return (
        *(*streams[0], *phases[0], False if (False,) in protocol else protocol[0][0]),
        *(*price, *allocated[0], _mean([control[0] for control in controls], lengths)),
        *(_mean(priced, lengths), mixed),
    )


def _mean(values: Sequence[Any], lengths: Sequence[int]) -> Decimal | None:
    """Unknown if any part is."""
    if None in values:
        return None
    if len(set(values)) == 1:
        return Decimal(values[0])
    with localcontext(Context(prec=100)):
        total = sum(Decimal(value) * n for value, n in zip(values, lengths, strict=True))
        return (round(Decimal(total) / sum(lengths), _DECIMALS) + 0).normalize()
