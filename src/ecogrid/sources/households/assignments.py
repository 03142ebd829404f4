"""Many assignments by column, since a million households share a few streams and times."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecogrid.model.membership import Assignment

Integers = NDArray[np.int64]


class Move(NamedTuple):
    """What an `Assignment` asks, apart from its household."""

    stream: str | None
    start: datetime | None
    end: datetime | None


@dataclass(frozen=True, slots=True, eq=False)
class Assignments:
    """Row `i` asks `moves[move_of[i]]` for `households[i]`, which is a valid install number."""

    households: Integers
    move_of: Integers
    lines: Integers
    moves: Sequence[Move]

    def __len__(self) -> int:
        return len(self.households)

    def __iter__(self) -> Iterator[Assignment]:
        rows = zip(
            self.households.tolist(), self.move_of.tolist(), self.lines.tolist(), strict=True
        )
        for household, move, line in rows:
            stream, start, end = self.moves[move]
            yield Assignment(household, stream, start, end, line)

    def filled(self, start: datetime | None, end: datetime | None, now: datetime) -> "Assignments":
        """With these times where a row has none. A start of `now` is left to the transaction."""
        moves = [
            Move(move.stream, None if move.start == now else move.start or start, move.end or end)
            for move in self.moves
        ]
        return replace(self, moves=moves)
