"""A block's column as its different values and a code for each row, or as numbers."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecogrid.sources.text.numbers import Number

ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?(Z|[+-]\d\d:\d\d)?", re.ASCII)
_QUARTER = 900
_QUARTERS = range(365 * 96, 134 * 365 * 96)
"""Since 1970, and all within the years that a reading may have."""
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class Coded(NamedTuple):
    """A column whose row n holds `texts[codes[n]]`."""

    texts: Sequence[str]
    codes: NDArray[np.integer[Any]]


@dataclass(frozen=True, slots=True, eq=False)
class Timestamps(Sequence[str]):
    """Times that are known as numbers, and are spelled only if someone asks."""

    seconds: NDArray[np.int64]
    """Since 1970, in UTC if they are `zoned`, and otherwise by the wall's clock."""
    zoned: bool

    def __len__(self) -> int:
        return len(self.seconds)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return Timestamps(self.seconds[place], self.zoned)
        wall = str(np.datetime64(int(self.seconds[place]), "s")).replace("T", " ")
        return f"{wall}Z" if self.zoned else wall


def code_cells(cells: Iterable[str]) -> Coded:
    # A workbook's number and the same digits as text may mean different things.
    seen: dict[tuple[type, str], int] = {}
    codes = [seen.setdefault((type(cell), cell), len(seen)) for cell in cells]
    return Coded([text for _, text in seen], np.array(codes, np.int32))


def code_array(column: Any) -> Coded:
    import pyarrow as pa
    from pyarrow import compute

    if pa.types.is_timestamp(column.type) and (found := _code_quarters(column)):
        return found
    if pa.types.is_dictionary(column.type) and column.null_count:
        column = column.dictionary_decode()
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode(null_encoding="encode")
    values = column.dictionary
    if pa.types.is_floating(values.type):
        texts = ["" if v is None or v != v else Number(f"{v:.15g}") for v in values.to_pylist()]
    else:
        if zoned := pa.types.is_timestamp(values.type) and values.type.tz:
            values = values.cast(pa.timestamp(values.type.unit))
        values = compute.utf8_trim_whitespace(values.cast(pa.string()))
        if zoned:
            values = compute.binary_join_element_wise(values, "Z", "")
        texts = values.fill_null("").to_pylist()
    return Coded(texts, column.indices.to_numpy())


def as_numbers(column: Any) -> NDArray[np.float64]:
    import pyarrow as pa

    if column.type == pa.float32():
        # By way of its shortest digits, so that 0.1 does not become 0.10000000149.
        column = column.dictionary_encode()
        column = column.dictionary.cast(pa.string()).cast(pa.float64()).take(column.indices)
    found: NDArray[np.float64] = column.cast(pa.float64(), safe=False).to_numpy(
        zero_copy_only=False
    )
    return found


def code_times(column: Any) -> Coded:
    """Like `code_array`, for strings that are likely to be ISO 8601. Parsing beats hashing."""
    import pyarrow as pa
    from pyarrow import compute

    # pyarrow also takes shorter forms, such as what is left of a line that was cut off.
    shortest, longest = compute.min_max(compute.binary_length(column)).values()
    if shortest == longest and (form := ISO_TIME.fullmatch(column[0].as_py())):
        with suppress(pa.ArrowInvalid):
            if found := _code_quarters(column.cast(pa.timestamp("s", "UTC" if form[1] else None))):
                return found
    return code_array(column)


def _code_quarters(column: Any) -> Coded | None:
    """Timestamps that are all whole quarter-hours get their codes by arithmetic."""
    if column.null_count or not len(column):
        return None
    ticks, step = column.to_numpy().view(np.int64), _QUARTER * _PER_SECOND[column.type.unit]
    codes = ticks // step
    first, last = int(codes.min()), int(codes.max())
    if first not in _QUARTERS or last not in _QUARTERS or (codes * step != ticks).any():
        return None
    codes -= first
    used = np.zeros(last - first + 1, bool)
    used[codes] = True
    if not used.all():
        codes = (np.cumsum(used) - 1).take(codes)
    return Coded(Timestamps((first + np.flatnonzero(used)) * _QUARTER, bool(column.type.tz)), codes)
