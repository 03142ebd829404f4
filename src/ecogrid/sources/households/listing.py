"""The rows of a household table as arrays, without those that nobody meant as households."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice, repeat
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from ecogrid.errors import InputError
from ecogrid.sources.households.assignments import Integers
from ecogrid.sources.households.columns import number_column
from ecogrid.sources.households.install_numbers import read_install_number, read_install_numbers
from ecogrid.sources.text.content import list_lines, quoted
from ecogrid.sources.text.grids import Row
from ecogrid.sources.text.tables import Table

_BATCH = 1024
_UNREADABLE = 2**62
# What a formula shows for an empty cell: as a number, a time of day or the day before day one.
_NOTHING = re.compile(r"[-0.,: ]*|(00.01|01.00|1/0).1900.*|1899-12-3[01].*|30.12.1899.*")


@dataclass(frozen=True, slots=True, eq=False)
class Listing:
    lines: Integers
    households: Integers
    kind_of: Integers
    """For each row, its place in `kinds`."""
    kinds: list[tuple[str, ...]]
    """Each different combination of the cells that were asked for."""
    problems: list[tuple[int, str]]
    warnings: list[str]

    @property
    def readable(self) -> NDArray[np.bool_]:
        """The rows that have an install number. The others are among the `problems`."""
        return np.not_equal(self.households, _UNREADABLE)


def list_households(
    table: Table, positions: Sequence[int | None], skip_hidden: bool, how_to_skip: str
) -> Listing:
    """Each row's line, its install number and its cells at `positions`."""
    number = number_column(table.header)
    problems: list[tuple[int, str]] = []
    hidden: list[int] = []
    zeros: dict[int, tuple[str, ...]] = {}
    kinds: dict[tuple[str, ...], int] = defaultdict(count().__next__)
    batches = [np.empty((3, 0), np.int64)]
    for lines, rows in _batches(table, hidden, skip_hidden, problems):
        cells = list(map(itemgetter(number), rows))
        households = read_install_numbers(cells) or [
            _household(line, cell, problems) for line, cell in zip(lines, cells, strict=True)
        ]
        if 0 in households:
            found = zip(lines, households, rows, strict=True)
            zeros |= {line: tuple(row) for line, household, row in found if not household}
        columns = [repeat("") if p is None else map(itemgetter(p), rows) for p in positions]
        chosen = islice(zip(*columns, strict=False) if columns else repeat(()), len(rows))
        batches.append(np.array([lines, households, list(map(kinds.__getitem__, chosen))]))
    arrays, used = np.concatenate(batches, axis=1), list(kinds)
    warnings = _of_hidden(table, {number, *positions}, hidden, skip_hidden, how_to_skip)
    if fillers := _fillers(zeros, number, arrays[0]):
        arrays = arrays[:, ~np.isin(arrays[0], fillers)]
        left, arrays[2] = np.unique(arrays[2], return_inverse=True)
        used = [used[kind] for kind in left]
        warnings.append(f"Left out {list_lines(fillers)}, where 0 only fills an empty cell.")
    if real := zeros.keys() - fillers:
        warnings.append(f"The 0 in {list_lines(real)} is taken as household 0.")
    return Listing(arrays[0], arrays[1], arrays[2], used, problems, warnings)


def _batches(
    table: Table, hidden: list[int], skip_hidden: bool, problems: list[tuple[int, str]]
) -> Iterator[tuple[list[int], list[list[str]]]]:
    """Line numbers and rows, each with a cell for every column."""
    while batch := list(islice(table.rows, _BATCH)):
        if table.hidden_rows:
            hidden += [line for line, _ in batch if line in table.hidden_rows]
            if skip_hidden:
                batch = [row for row in batch if row[0] not in table.hidden_rows]
        rows = list(map(itemgetter(1), batch))
        if set(map(len, rows)) != {len(table.header)} or not table.header[-1]:
            batch = list(_fitted(table, batch, problems))
            rows = list(map(itemgetter(1), batch))
        if batch:
            yield list(map(itemgetter(0), batch)), rows


def _fitted(table: Table, rows: Sequence[Row], problems: list[tuple[int, str]]) -> Iterator[Row]:
    for line, cells in rows:
        try:
            yield line, table.fit(cells)
        except InputError as error:
            problems.append((line, str(error)))


def _household(line: int, cell: str, problems: list[tuple[int, str]]) -> int:
    try:
        return read_install_number(cell)
    except InputError as error:
        problems.append((line, str(error)))
        return _UNREADABLE


def _fillers(zeros: dict[int, tuple[str, ...]], number: int, lines: Integers) -> list[int]:
    """The rows of household 0 that say nothing else, or that were filled down."""
    if len(zeros) == 1 and lines[0] in zeros:
        return []  # A list that counts from 0.
    times = Counter(zeros.values())
    return [
        line
        for line, cells in zeros.items()
        if times[cells] > 1 or all(map(_NOTHING.fullmatch, cells[:number] + cells[number + 1 :]))
    ]


def _of_hidden(
    table: Table, used: set[int | None], rows: list[int], skipped: bool, how_to_skip: str
) -> list[str]:
    warnings = []
    if rows and skipped:
        warnings.append(f"Left out {list_lines(rows)}, which the sheet hides or filters out.")
    elif rows:
        warnings.append(
            f"The sheet hides or filters out {list_lines(rows)}. Hidden rows are used like the "
            f"others. To leave them out, {how_to_skip}."
        )
    if columns := sorted(table.hidden_columns & used):
        names = ", ".join(quoted(table.header[position]) for position in columns)
        warnings.append(f"These columns are used, though the sheet hides them: {names}.")
    return warnings
