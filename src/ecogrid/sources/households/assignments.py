"""Many assignments by column, since a million households share a few streams and times."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecogrid.model.membership import Assignment, install_number
from ecogrid.model.times import to_utc

Integers = NDArray[np.int64]


class Move(NamedTuple):
    """What an `Assignment` asks, apart from its household."""

    stream: str | None
    start: datetime | None
    end: datetime | None


@dataclass(frozen=True, slots=True, eq=False)
class Assignments:
    """Row `i` asks `moves[move_of[i]]` for `households[i]`, which is a valid install number.

    A line of 0 is none.
    """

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
            yield Assignment(household, stream, start, end, line or None)

    def only(self, rows: NDArray[np.bool_]) -> "Assignments":
        return Assignments(self.households[rows], self.move_of[rows], self.lines[rows], self.moves)

    def filled(self, start: datetime | None, end: datetime | None, now: datetime) -> "Assignments":
        """With these times where a row has none. A start of `now` is left to the transaction."""
        moves = [
            Move(move.stream, None if move.start == now else move.start or start, move.end or end)
            for move in self.moves
        ]
        return replace(self, moves=moves)


def by_column(assignments: Sequence[Assignment]) -> Assignments:
    """It raises `InputError` at the first bad install number or time."""
    moves: dict[Move, int] = defaultdict(count().__next__)
    rows = [
        (
            install_number(each.household),
            # Two times in one zone compare equal even when only one is in the repeated autumn hour.
            moves[Move(each.stream, _in_utc(each.start), _in_utc(each.end))],
            each.line or 0,
        )
        for each in assignments
    ]
    households, move_of, lines = np.array(rows, np.int64).reshape(-1, 3).T
    return Assignments(households, move_of, lines, list(moves))


def _in_utc(instant: datetime | None) -> datetime | None:
    return None if instant is None else to_utc(instant)
