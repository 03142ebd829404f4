"""When each reading begins and ends, in seconds since 1970."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime, tzinfo

import numpy as np
from numpy.typing import NDArray

from ecogrid.errors import InputError
from ecogrid.sources.readings.blocks import Block
from ecogrid.sources.readings.coding import Coded, Timestamps
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import DateReader

Seconds = NDArray[np.int64]

HOUR = 3600
_YEARS = range(1971, 2105)
"""What 32 bits of seconds hold."""
_CLOCK = re.compile(r"(?i)\d\d?([:.]\d\d){1,2}( ?[ap]m)?(z|[+-]\d\d:?\d\d)?")
_PLAIN, _REPEATED, _SKIPPED, _EMPTY = range(4)


class TimeColumn:
    """Reads each different text once, however many households share it."""

    def __init__(
        self, positions: Sequence[int], dates: DateReader, zone: Callable[[], tzinfo]
    ) -> None:
        """`zone` is asked only if a time names none."""
        self._positions, self._dates, self._zone = positions, dates, zone
        self._numbers: dict[str | int, int] = {}
        self._known = np.zeros((3, 0), np.int64)
        """For each text: the earliest instant, the zone's offset, and what the clocks do."""
        self._stated = np.zeros(0, np.int64)
        """The different instants that came as numbers, and so needed no reading."""

    @property
    def is_time_of_day(self) -> bool:
        """Whether its date stands apart, and so may be the start's even at midnight."""
        return len(self._positions) > 1

    def read(self, block: Block) -> tuple[NDArray[np.int64], NDArray[np.integer]]:
        """The rows of `_known` for the block's different texts, and each row's place in them."""
        texts, codes = joined_times(block, self._positions)
        if isinstance(texts, Timestamps) and texts.zoned:
            self._stated = _different(self._stated, texts.seconds)
            return np.pad(texts.seconds[None], ((0, 2), (0, 0))), codes
        keys = texts.seconds.tolist() if isinstance(texts, Timestamps) else texts
        numbers = list(map(self._numbers.get, keys))
        if None in numbers:
            added = []
            for code, key in enumerate(keys):
                if key not in self._numbers:
                    try:
                        added.append(self._parse(texts[code]))
                    except InputError as error:
                        raise block.refusal(codes == code, error) from None
                    self._numbers[key] = len(self._numbers)
            self._known = np.hstack([self._known, np.array(added).T])
            numbers = list(map(self._numbers.get, keys))
        return self._known[:, np.array(numbers)], codes

    def usual_step(self) -> int | None:
        """The commonest distance between the column's different times."""
        instants = _different(self._stated, self._known[0, self._known[2] != _EMPTY])
        steps, counts = np.unique(np.diff(instants), return_counts=True)
        return int(steps[counts.argmax()]) if len(steps) else None

    def _parse(self, text: str) -> tuple[int, int, int]:
        if not text:
            return 0, 0, _EMPTY
        parsed = self._dates.read(text)
        if parsed.year not in _YEARS:
            raise InputError(f"{quoted(text)} is not from 1971 to 2104. Check its year.")
        if parsed.tzinfo is not None:
            return round(parsed.timestamp()), 0, _PLAIN
        zone, wall = self._zone(), round(parsed.replace(tzinfo=UTC).timestamp())
        first, second = (round(parsed.replace(tzinfo=zone, fold=n).timestamp()) for n in (0, 1))
        if second - first not in (0, HOUR, -HOUR):
            raise InputError(f"The clocks change at {quoted(text)}. Give the times with offsets.")
        return first, wall - first, {0: _PLAIN, HOUR: _REPEATED, -HOUR: _SKIPPED}[second - first]


def _different(*instants: Seconds) -> Seconds:
    """In order. On runs that are sorted already, this is many times as fast as `np.union1d`."""
    merged = np.sort(np.concatenate(instants), kind="stable")
    return merged[np.diff(merged, prepend=-1) > 0]


def spans(
    block: Block, start: TimeColumn, end: TimeColumn | None, wanted: NDArray[np.bool_] | None
) -> tuple[Seconds, Seconds | None, NDArray[np.bool_] | None]:
    """The starts, the ends, and which rows start in the repeated hour, taken as its first.

    Rows that are not `wanted` may have any times. An end of 0 is none.
    """

    def check(rows: NDArray[np.bool_], cause: str) -> None:
        if (rows := rows if wanted is None else rows & wanted).any():
            raise block.refusal(rows, InputError(cause))

    (instants, offsets, changes), codes = start.read(block)
    starts, repeated = instants.take(codes), None
    if changes.any():
        change = changes.astype(np.int8).take(codes)
        check(change == _EMPTY, "The row has no time. Add it, or remove the row.")
        check(
            change == _SKIPPED,
            "The clocks go forward over this time, so the file is not in local time. "
            "Give its zone with --timezone, such as UTC.",
        )
        repeated = change == _REPEATED
    if end is None:
        return starts, None, repeated
    (until, end_offsets, _), end_codes = end.read(block)
    # An end of 00:59:59, or of 00:59, is the last moment inside the interval.
    until = until + np.where(until % 300 == 299, 1, 0)
    ends = until.take(end_codes)
    if repeated is not None and len(rows := np.flatnonzero(repeated & (ends > 0))):
        # By the wall's clock: files write both 02:00-03:00 and 02:00-02:00 for the first hour.
        length = ends[rows] + end_offsets[end_codes[rows]] - starts[rows] - offsets[codes[rows]]
        ends[rows] = starts[rows] + np.where(length > 0, length, length + HOUR)
    if (until % 900 == 840).any():
        ends += np.where((ends % 900 == 840) & ((ends - starts) % 900 == 840), 60, 0)
    if (backwards := ends <= starts).any():
        if end.is_time_of_day:
            midnight = (ends + end_offsets.take(end_codes)) % (24 * HOUR) == 0
            ends += np.where(backwards & midnight & (ends > 0), 24 * HOUR, 0)
        check((ends <= starts) & (ends > 0), "The reading does not end after it starts.")
    return starts, ends, repeated


def joined_times(block: Block, positions: Sequence[int]) -> Coded:
    """One column's texts, or a date's and a time of day's together."""
    if len(positions) == 1:
        return block.texts[positions[0]]
    (days, day_codes), (times, time_codes) = (block.texts[position] for position in positions)
    if not any(
        _CLOCK.fullmatch(time) or (time.isdigit() and len(time) < 3) for time in times[:100]
    ):
        return Coded(times, time_codes)
    pairs, codes = np.unique(day_codes.astype(np.int64) * len(times) + time_codes, False, True)
    texts = [
        f"{re.sub('[T ]00:00:00$', '', days[day])} {times[time]}".strip()
        for day, time in zip(*np.divmod(pairs, len(times)), strict=True)
    ]
    return Coded(texts, codes)


def all_texts(blocks: Callable[[], Iterable[Block]]) -> Iterator[str]:
    """Each different text once. The file is read for them only if they are asked for."""
    seen: set[str] = set()
    for block in blocks():
        for column in block.texts.values():
            yield from (text for text in column.texts if text not in seen)
            seen.update(column.texts)


def seconds(instant: datetime) -> int:
    if instant.year not in _YEARS:
        raise InputError(f"{instant.isoformat()} is not from 1971 to 2104. Check its year.")
    return round(instant.timestamp())
