"""The members of an announcement as columns, so that millions of them stay cheap."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ecogrid.model.streams import Stream


@dataclass(frozen=True, slots=True, eq=False)
class Members:
    """One row for each listed interval, in any order. Empty intervals are rows too."""

    streams: tuple[Stream, ...]
    household: NDArray[np.int32]
    start: NDArray[np.int64]
    """Microseconds since 1970."""
    end: NDArray[np.int64]
    """Microseconds since 1970, or `FOREVER`."""
    stream: NDArray[np.int32]
    """Positions in `streams`."""

    @classmethod
    def from_rows(cls, streams: Sequence[Stream], rows: Iterable[Sequence[int]]) -> "Members":
        """From rows of household, start, end and position in `streams`."""
        table = np.fromiter(chain.from_iterable(rows), dtype=np.int64).reshape(-1, 4)
        household, start, end, stream = table.T
        return cls(
            tuple(streams),
            household.astype(np.int32),
            start.copy(),
            end.copy(),
            stream.astype(np.int32),
        )

    def take(self, which: NDArray[np.intp] | NDArray[np.bool_]) -> "Members":
        """The rows at these positions, or under this mask."""
        columns = self.household[which], self.start[which], self.end[which], self.stream[which]
        return Members(self.streams, *columns)

    def __len__(self) -> int:
        return len(self.household)
