"""The slots as they were, whatever their length is now."""

from collections.abc import Sequence
from itertools import pairwise

from sqlalchemy import Connection, func, select

from ecogrid.market.analysis.exposures import FINALS, LONGEST_SLOT, finals_during


def slots_during(
    db: Connection, streams: Sequence[int], start: int, end: int, present_length: int
) -> list[tuple[int, int]]:
    """The start and end of each slot that overlaps `[start, end)`, in microseconds.

    Final prices mark them out. Where there are none, slots go on as they last were.
    """
    earlier = select(func.max(FINALS.start)).where(FINALS.start <= start - LONGEST_SLOT)
    latest = [db.scalar(earlier.where(FINALS.stream == stream)) for stream in streams]
    since = max((each for each in latest if each is not None), default=start - LONGEST_SLOT)
    query = finals_during(streams, since, end + LONGEST_SLOT)
    query = query.with_only_columns(FINALS.start, FINALS.until).distinct()
    spans = sorted((first, last) for first, last in db.execute(query))
    lengths = (last - first for first, last in spans if _is_whole(first, last))
    length = next(lengths, present_length)

    reached = min([start, *(first for first, _ in spans[:1])])
    reached -= reached % length
    edges = {reached}
    for first, last in spans:
        edges.update(_edges(max(reached, start - LONGEST_SLOT), first, length), (first, last))
        reached = max(reached, last)
        length = last - first if _is_whole(first, last) else length
    edges.update(_edges(max(reached, start - LONGEST_SLOT), end + length, length))
    return [(a, b) for a, b in pairwise(sorted(edges)) if b > start and a < end]


def _is_whole(start: int, end: int) -> bool:
    """Not what a change of length left over."""
    return end > start and not LONGEST_SLOT % (end - start) and not start % (end - start)


def _edges(start: int, end: int, length: int) -> range:
    return range(start + -start % length, end, length)
