"""Rows that wait, in a temporary file, until all of a household's have been read."""

import tempfile
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecogrid.errors import InputError

ROW = np.dtype([("start", "u4"), ("end", "u4"), ("kwh", "f8"), ("flags", "u1")])
"""Times are seconds since 1970, and 0 where the file gives none. A missing value is NaN."""
ESTIMATED, GENERATED, REPEATED_HOUR = 1, 2, 4

Rows = NDArray[np.void]

_IN_MEMORY = 2**26


@dataclass(eq=False, slots=True)
class Origin:
    """A file, and what it says about readings that lack a start or an end."""

    name: str
    seconds: int | None = None
    """Their length, if the format or the researcher states it."""
    usual_step: int | None = None
    times_are_ends: bool = False


@dataclass(frozen=True, slots=True)
class Channel:
    """The rows of one kind from one meter in one file."""

    origin: Origin
    household: str
    meter: str = ""
    is_device: bool = False
    """Whether it is a part of what a meter of the whole household measures."""
    kind: str = ""
    is_power: bool = False


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._size = 0
        self.earliest = 2**32
        """No row starts before this."""
        self._pieces: defaultdict[Channel, list[tuple[int, int]]] = defaultdict(list)

    def close(self) -> None:
        with suppress(OSError):  # What could not be written is no longer wanted.
            self._file.close()

    @property
    def channels(self) -> list[Channel]:
        return [*self._pieces]

    def add(
        self, rows: Rows, channels: Sequence[Channel | None], codes: NDArray[np.integer[Any]]
    ) -> None:
        """Row n is of `channels[codes[n]]`, or is dropped if that is None."""
        starts = rows["start"]
        first = int(starts.min()) or int(starts.min(initial=2**32 - 1, where=starts > 0))
        self.earliest = min(self.earliest, first)
        if (codes[1:] < codes[:-1]).any():
            order = np.argsort(codes.astype(np.min_scalar_type(len(channels))), kind="stable")
            rows, codes = rows.take(order), codes.take(order)
        edges = np.searchsorted(codes, np.arange(len(channels) + 1, dtype=codes.dtype)).tolist()
        for channel, first, last in zip(channels, edges, edges[1:], strict=False):
            if channel is not None and first < last:
                self._pieces[channel].append((self._size + first, last - first))
        try:
            self._file.seek(self._size * ROW.itemsize)
            self._file.write(rows.view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"Its rows cannot be kept in a temporary file: {error.strerror}. Set TMPDIR to a "
                f"directory with room for {ROW.itemsize} bytes a row."
            ) from None
        self._size += len(rows)

    def rows(self, channel: Channel) -> Rows:
        """In the order of their file."""
        pieces, filled = self._pieces[channel], 0
        found = np.empty(sum(count for _, count in pieces) * ROW.itemsize, np.uint8)
        for first, count in pieces:
            self._file.seek(first * ROW.itemsize)
            filled += self._file.readinto(found.data[filled : filled + count * ROW.itemsize])
        return found.view(ROW)
