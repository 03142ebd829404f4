"""How long work tells its caller how far it has come."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import TypeVar

Progress = Callable[[int, int], None]
"""Called now and then with how much is done, and how much there is in all."""

T = TypeVar("T")
_EVERY = 4096


def stage(progress: Progress | None, first: int, last: int) -> Progress | None:
    """A callback for the part of the work that lies between two percentages of the whole."""
    if progress is None:
        return None
    return lambda done, total: progress(first + (last - first) * done // max(total, done, 1), 100)


def counted(items: Iterable[T], total: int, progress: Progress | None) -> Iterator[T]:
    if progress is None:
        return iter(items)
    return chain.from_iterable(_batches(iter(items), total, progress))


def _batches(items: Iterator[T], total: int, progress: Progress) -> Iterator[Iterable[T]]:
    for number, first in enumerate(items):
        progress(number * _EVERY, total)
        yield (first,)
        yield islice(items, _EVERY - 1)
    progress(total, total)
