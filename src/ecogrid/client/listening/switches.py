"""Which households changed stream between two looks at the membership. No I/O, no clock.

All of it is work on arrays, and only a new `full` or a clock that stepped back touches them all.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ecogrid.model.index import MembershipIndex
from ecogrid.model.members import Members
from ecogrid.model.streams import Stream
from ecogrid.model.times import FOREVER

_Numbers = NDArray[np.int32]


@dataclass(frozen=True, slots=True)
class Switches:
    """Row by row: a household, the stream that it left and the one that it joined."""

    households: list[int]
    old: list[Stream | None]
    new: list[Stream | None]
    unlisted: int
    """How many more there were than the caller had room for."""
    joined: set[str]
    """The ids of the streams that gained a household, listed or not."""


class MembershipSnapshot:
    """The membership as it stood at one instant, in microseconds."""

    def __init__(
        self, index: MembershipIndex, instant: int, before: "MembershipSnapshot | None"
    ) -> None:
        self.index = index
        self.instant = instant
        self._full, self._changed = index._full, index._changed
        reusable = before._edges if before and before.instant <= instant else ()
        self._edges: tuple[_Edges, ...] = tuple(
            next((edges for edges in reusable if edges.rows is rows), None) or _Edges(rows, instant)
            for rows in (self._full.rows, self._changed.rows)
        )

    def next_edge(self) -> int:
        """The next instant at which an interval starts or ends, or `FOREVER`."""
        return min(edges.first_after(self.instant) for edges in self._edges)

    def streams(self, *, planned: bool) -> list[Stream]:
        """Those that have a household now or, with `planned`, will have one."""
        full, changed = self._full.rows, self._changed.rows
        places: set[int] = set()
        for rows, valid in (full, ~np.isin(full.household, changed.household)), (changed, True):
            begins = rows.start < (rows.end if planned else self.instant + 1)
            used = rows.stream[valid & begins & (rows.end > self.instant)]
            places.update(np.flatnonzero(np.bincount(used)).tolist())
        return [self.index.streams[place] for place in sorted(places)]

    def switches_since(self, before: "MembershipSnapshot", room: int) -> Switches:
        ids = dict.fromkeys(stream.id for stream in (*self.index.streams, *before.index.streams))
        codes = {stream_id: code for code, stream_id in enumerate(ids)}
        suspects = self._suspects(before, codes)
        old, new = before._codes_of(suspects, codes), self._codes_of(suspects, codes)
        moved = suspects[old != new]
        listed = moved[max(0, len(moved) - room) :]
        joined = np.unique(new[(old != new) & (new >= 0)])
        return Switches(
            listed.tolist(),
            before.index.resolve_many(listed, before.instant),
            self.index.resolve_many(listed, self.instant),
            len(moved) - len(listed),
            {self.index.streams[code].id for code in joined},
        )

    def _suspects(self, before: "MembershipSnapshot", codes: dict[str, int]) -> _Numbers:
        """Every household that switched, and few that did not."""
        steady = self._full is before._full and self.instant >= before.instant
        if steady:
            suspects = [edges.between(before.instant, self.instant) for edges in before._edges]
        else:
            pairs = np.setxor1d(before._pairs(codes), self._pairs(codes), assume_unique=True)
            suspects = [(pairs >> 32).astype(np.int32)]
        if not steady or self._changed is not before._changed:
            suspects += [before._changed.rows.household, self._changed.rows.household]
        ordered = np.sort(np.concatenate(suspects))
        return np.delete(ordered, np.flatnonzero(ordered[1:] == ordered[:-1]))

    def _pairs(self, codes: dict[str, int]) -> NDArray[np.int64]:
        """Each household of the `full` in the high half of a number, and its stream in the low."""
        rows = self._full.rows
        current = (rows.start <= self.instant) & (self.instant < rows.end)
        streams = self._translation(codes)[rows.stream[current]]
        return rows.household[current].astype(np.int64) << 32 | streams

    def _codes_of(self, households: _Numbers, codes: dict[str, int]) -> _Numbers:
        places = np.where(
            np.isin(households, self._changed.rows.household),
            self._changed.find_many(households, self.instant),
            self._full.find_many(households, self.instant),
        )
        return self._translation(codes)[np.maximum(places, -1)]

    def _translation(self, codes: dict[str, int]) -> _Numbers:
        """Two announcements may list the streams in different orders. The last entry is none."""
        return np.array([*(codes[stream.id] for stream in self.index.streams), -1], np.int32)


class _Edges:
    """The starts and ends of intervals that are still to come, in order of time."""

    def __init__(self, rows: Members, since: int) -> None:
        self.rows = rows
        starting, ending = ((since < at) & (at < FOREVER) for at in (rows.start, rows.end))
        times = np.concatenate([rows.start[starting], rows.end[ending]])
        order = np.argsort(times)
        self._times = np.append(times[order], FOREVER)
        self._households = np.concatenate([rows.household[starting], rows.household[ending]])[order]

    def between(self, after: int, until: int) -> _Numbers:
        first, last = np.searchsorted(self._times, [after, until], "right")
        return self._households[first:last]

    def first_after(self, instant: int) -> int:
        return int(self._times[np.searchsorted(self._times, instant, "right")])
