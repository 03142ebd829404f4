"""Means of converting a column of cells at once."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Memo(dict[K, V]):
    """Converts each different value once. A look-up costs a fraction of a cached call."""

    def __init__(self, convert: Callable[[K], V]) -> None:
        self._convert = convert

    def __missing__(self, key: K) -> V:
        value = self[key] = self._convert(key)
        return value


@contextmanager
def collector_paused() -> Iterator[None]:
    """Rows hold no cycles, yet searching them for some takes as long as reading them."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()
