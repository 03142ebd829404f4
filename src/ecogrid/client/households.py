"""The households that an event names."""

from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

_SHOWN = 10


class Households(Sequence[int]):
    """Install numbers in ascending order, equal to a tuple or a list of the same.

    An event may name millions, so each takes four bytes, where a tuple would take forty.
    """

    __slots__ = ("_numbers",)

    def __init__(self, numbers: ArrayLike = ()) -> None:
        ordered = np.sort(np.asarray(numbers, np.int32), kind="stable")
        self._numbers = np.delete(ordered, np.flatnonzero(ordered[1:] == ordered[:-1]))

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, place: int) -> int: ...
    @overload
    def __getitem__(self, place: slice) -> tuple[int, ...]: ...
    def __getitem__(self, place: int | slice) -> int | tuple[int, ...]:
        found = self._numbers.data[place]
        return found if isinstance(found, int) else tuple(found)

    def __iter__(self) -> Iterator[int]:
        return iter(self._numbers.data)

    def __contains__(self, household: object) -> bool:
        return isinstance(household, int | np.integer) and household in self._numbers

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Households | tuple | list):
            return NotImplemented
        return tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        more = f" and {len(self) - _SHOWN} more" if len(self) > _SHOWN else ""
        return f"{list(self[:_SHOWN])}{more}"
