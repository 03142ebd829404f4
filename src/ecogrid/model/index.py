"""Who follows which stream when, for millions of households, as sorted arrays."""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ecogrid.errors import InputError
from ecogrid.model.members import Members
from ecogrid.model.membership import Membership, Span
from ecogrid.model.streams import Stream
from ecogrid.model.times import FOREVER, format_utc, from_micros

_Numbers = NDArray[np.int32]
_Rows = NDArray[np.intp]
_Mask = NDArray[np.bool_]

_NO_STREAM = -1
_NOT_LISTED = -2


class OverlapError(InputError):
    """One household is on two streams at one instant."""


@dataclass(frozen=True, slots=True, eq=False)
class Changes:
    """Timelines that replace those of `households`, each from its instant in `since` onward."""

    timelines: Members
    households: _Numbers
    since: NDArray[np.int64]

    @classmethod
    def of(cls, members: Members, keep: _Numbers | None = None) -> "Changes":
        ordered = _ordered(members)
        earliest = _only(ordered.take(_firsts(ordered.household)), keep)
        return cls(_only(_timelines(ordered), keep), earliest.household, earliest.start)


class MembershipIndex:
    """A `full`, and beside it the whole timelines of the households that changed since.

    It never changes. `changed` makes another that shares the `full`, so that it costs what it
    changes and not what the market holds.
    """

    __slots__ = ("_changed", "_full", "streams")

    def __init__(self, streams: tuple[Stream, ...], full: "_Table", changed: "_Table") -> None:
        self.streams = streams
        self._full = full
        self._changed = changed

    @classmethod
    def of(cls, members: Members, keep: _Numbers | None = None) -> "MembershipIndex":
        """From a `full`. All of it is checked for overlaps, even if only some are kept."""
        timelines = _only(_timelines(_ordered(members)), keep)
        return cls(members.streams, _Table(timelines), _Table(Members.from_rows((), ())))

    def changed(self, changes: Changes) -> "MembershipIndex":
        by_id = {stream.id: stream for stream in (*self.streams, *changes.timelines.streams)}
        streams = tuple(by_id.values())
        places = {stream_id: place for place, stream_id in enumerate(by_id)}
        new, earlier = changes.timelines, self._changed.rows
        renumbered = np.array([places[stream.id] for stream in new.streams], np.int32)
        new = Members(streams, new.household, new.start, new.end, renumbered[new.stream])

        first_change = changes.households[~np.isin(changes.households, earlier.household)]
        old = _concatenate(earlier, self._full.select(first_change))
        timelines = _timelines(_ordered(_concatenate(new, _cut(old, changes))))

        # A household that is left with nothing keeps an empty row, which hides the `full`'s.
        emptied = np.setdiff1d(old.household, timelines.household)
        never = np.full(len(emptied), FOREVER)
        markers = Members(streams, emptied, never, never, np.zeros(len(emptied), np.int32))
        changed = _Table(_ordered(_concatenate(timelines, markers)))
        return MembershipIndex(streams, self._full, changed)

    def resolve(self, household: int, instant: int) -> Stream | None:
        place = self._changed.find(household, instant)
        if place == _NOT_LISTED:
            place = self._full.find(household, instant)
        return self.streams[place] if place >= 0 else None

    def resolve_many(self, households: _Numbers, instant: int) -> list[Stream | None]:
        changed = self._changed.find_many(households, instant)
        full = self._full.find_many(households, instant)
        answers = [*self.streams, None, None]  # the last two answer the two negative places
        return [answers[p] for p in np.where(changed == _NOT_LISTED, full, changed).tolist()]

    def timeline(self, household: int) -> list[Membership]:
        spans = self._changed.spans(household) or self._full.spans(household)
        return [s.membership(household, self.streams[s.stream]) for s in spans if s.start < s.end]

    def households_on(self, stream: Stream, instant: int) -> _Numbers:
        """Those that follow one of `streams` at an instant, in any order."""
        place = [each.id for each in self.streams].index(stream.id)

        def following(rows: Members) -> _Numbers:
            rows = rows.take(np.flatnonzero(rows.stream == place))
            return rows.household[(rows.start <= instant) & (instant < rows.end)]

        full, changed = following(self._full.rows), self._changed.rows
        return np.concatenate([full[~np.isin(full, changed.household)], following(changed)])

    def rows(self, households: _Numbers | None = None) -> Members:
        """The timelines of these households, or of all, in order of household and time."""
        full, changed = (
            table.rows if households is None else table.select(households)
            for table in (self._full, self._changed)
        )
        if not len(changed):
            return replace(full, streams=self.streams)
        unchanged = full.take(~np.isin(full.household, changed.household))
        both = _concatenate(changed.take(changed.start < changed.end), unchanged)
        return both.take(np.argsort(both.household, kind="stable"))

    def changed_since(self, before: "MembershipIndex") -> _Numbers | None:
        """The households whose timelines may differ. None where that may be any."""
        if self._full is not before._full:
            return None
        return np.union1d(self._changed.rows.household, before._changed.rows.household)

    @property
    def nbytes(self) -> int:
        return self._full.nbytes + self._changed.nbytes


class _Table:
    """Timelines in order of household and time, with a directory into their numbers.

    Single look-ups go through memoryviews, which give plain ints several times as fast as NumPy.
    """

    def __init__(self, rows: Members) -> None:
        self.rows = rows
        self._household, self._stream = rows.household.data, rows.stream.data
        self._start, self._end = rows.start.data, rows.end.data
        self._lowest = int(rows.household[0]) if len(rows) else 0
        self._highest = int(rows.household[-1]) if len(rows) else -1
        # Buckets of equal width, about one for each row, leave a search of a step or two.
        self._shift = ((self._highest - self._lowest) // max(len(rows), 1)).bit_length()
        buckets = (rows.household.astype(np.int64) - self._lowest) >> self._shift
        self._directory = np.append(0, np.cumsum(np.bincount(buckets))).astype(np.int32).data

    @property
    def nbytes(self) -> int:
        views = self._household, self._start, self._end, self._stream, self._directory
        return sum(view.nbytes for view in views)

    def find(self, household: int, instant: int) -> int:
        """The place of the household's stream, `_NO_STREAM` or `_NOT_LISTED`."""
        if not self._lowest <= household <= self._highest:
            return _NOT_LISTED
        bucket = (household - self._lowest) >> self._shift
        numbers, limit = self._household, self._directory[bucket + 1]
        row = bisect_left(numbers, household, self._directory[bucket], limit)
        answer = _NOT_LISTED
        while row < limit and numbers[row] == household:
            if instant < self._end[row]:
                return self._stream[row] if self._start[row] <= instant else _NO_STREAM
            answer = _NO_STREAM
            row += 1
        return answer

    def find_many(self, households: _Numbers, instant: int) -> _Numbers:
        owners, rows = self._rows_of(households)
        places = np.full(len(households), _NOT_LISTED, np.int32)
        places[owners] = _NO_STREAM
        current = (self.rows.start[rows] <= instant) & (instant < self.rows.end[rows])
        places[owners[current]] = self.rows.stream[rows[current]]
        return places

    def spans(self, household: int) -> list[Span]:
        rows = range(*(bisect_left(self._household, n) for n in (household, household + 1)))
        return [Span(self._start[row], self._end[row], self._stream[row]) for row in rows]

    def select(self, households: _Numbers) -> Members:
        return self.rows.take(self._rows_of(households)[1])

    def _rows_of(self, households: _Numbers) -> tuple[_Rows, _Rows]:
        """For every row of these households: whose it is, as a position, and where it is."""
        order = np.argsort(households)  # searching in order stays in the processor's cache
        firsts = np.searchsorted(self.rows.household, households[order], "left")
        counts = np.searchsorted(self.rows.household, households[order], "right") - firsts
        shifts = np.repeat(firsts - (np.cumsum(counts) - counts), counts)
        return np.repeat(order, counts), np.arange(len(shifts)) + shifts


def by_household(household: _Numbers, start: NDArray[np.int64]) -> _Rows:
    """The order of rows by household and then by start."""
    # Sorting numbers that carry their row in the low half is far quicker than an indirect sort.
    order = household.astype(np.int64) << 32
    order |= np.arange(len(household))
    order.sort()
    order &= 0xFFFF_FFFF
    shared = np.flatnonzero(_has_several(household[order]))
    rows = order[shared]
    order[shared] = rows[np.lexsort((start[rows], household[rows]))]
    return order


def _ordered(members: Members) -> Members:
    return members.take(by_household(members.household, members.start))


def _timelines(ordered: Members) -> Members:
    """Ordered rows without the empty ones, and with those that meet on one stream joined."""
    empty = ordered.start >= ordered.end
    rows = ordered.take(~empty) if empty.any() else ordered
    shared = np.flatnonzero(_has_several(rows.household))
    part = rows.take(shared)
    firsts, reach = _firsts(part.household), _reach(part)
    same_stream = part.stream[1:] == part.stream[:-1]
    clashes = np.flatnonzero(~firsts[1:] & ~same_stream & (part.start[1:] < reach[:-1]))
    if len(clashes):
        row = clashes[0] + 1
        one, other = (rows.streams[place].name for place in part.stream[row - 1 : row + 1])
        raise OverlapError(
            f"Household {part.household[row]} is on both {one[:100]!r} and {other[:100]!r} at "
            f"{format_utc(from_micros(int(part.start[row])))}."
        )
    joins = np.append(False, ~firsts[1:] & same_stream & (part.start[1:] <= reach[:-1]))
    if not joins.any():
        return rows
    end, kept = rows.end.copy(), np.ones(len(rows), np.bool_)
    end[shared[~joins]] = reach[np.append(~joins[1:], True)]
    kept[shared[joins]] = False
    return Members(rows.streams, rows.household, rows.start, end, rows.stream).take(kept)


def _reach(ordered: Members) -> NDArray[np.int64]:
    """For each row, the latest end among it and its household's earlier rows."""
    if (_firsts(ordered.household)[1:] | (ordered.end[1:] >= ordered.end[:-1])).all():
        return ordered.end
    # With the household in the high half, one running maximum starts afresh for each.
    ends, ranks = np.unique(ordered.end, return_inverse=True)
    running = np.maximum.accumulate(ordered.household.astype(np.int64) << 32 | ranks)
    reach: NDArray[np.int64] = ends[running & 0xFFFF_FFFF]
    return reach


def _cut(rows: Members, changes: Changes) -> Members:
    """The rows, ended where `changes` take over."""
    end = rows.end.copy()
    cut = np.flatnonzero(np.isin(rows.household, changes.households))
    since = changes.since[np.searchsorted(changes.households, rows.household[cut])]
    end[cut] = np.minimum(end[cut], since)
    return Members(rows.streams, rows.household, rows.start, end, rows.stream)


def _firsts(households: _Numbers) -> _Mask:
    firsts = np.ones(len(households), np.bool_)
    firsts[1:] = households[1:] != households[:-1]
    return firsts


def _has_several(households: _Numbers) -> _Mask:
    several = ~_firsts(households)
    several[:-1] |= several[1:]
    return several


def _only(rows: Members, keep: _Numbers | None) -> Members:
    return rows if keep is None else rows.take(np.isin(rows.household, keep))


def _concatenate(one: Members, other: Members) -> Members:
    """The rows of both, with the streams of the first."""
    return Members(
        one.streams,
        np.concatenate([one.household, other.household]),
        np.concatenate([one.start, other.start]),
        np.concatenate([one.end, other.end]),
        np.concatenate([one.stream, other.stream]),
    )
