"""A sheet or a web page's table as a person sees it: with its merged cells and hidden rows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from ecogrid.sources.progress import Progress, counted

Row = tuple[int, list[str]]
"""A line number, and the trimmed cells of that line."""


class Merge(NamedTuple):
    """Cells that show one value, by their rows and columns from 0."""

    rows: range
    columns: range


@dataclass(frozen=True, slots=True)
class Grid:
    name: str
    cells: list[list[str]]
    """Rows of one length, from line 1."""
    hidden_rows: frozenset[int] = frozenset()
    """By line number."""
    hidden_columns: frozenset[int] = frozenset()
    """By position."""
    caption: str = ""

    def rows(self, progress: Progress | None) -> Iterator[Row]:
        numbered = counted(enumerate(self.cells, 1), len(self.cells), progress)
        return (row for row in numbered if any(row[1]))


def spread(cells: list[list[str]], merges: Iterable[Merge]) -> None:
    """Give the value of merged cells to each row and column that they cover.

    Rows and columns with nothing of their own stay empty: there, merging only makes room.
    """

    @cache
    def in_use(column: int) -> bool:
        return any(row[column] for row in cells)

    for rows, columns in merges:
        if rows.start >= len(cells) or columns.start >= len(cells[0]):
            continue
        value, last = cells[rows.start][columns.start], min(columns.stop, len(cells[0]))
        covered = [column for column in range(columns.start, last) if in_use(column)]
        for row in cells[rows.start : rows.stop]:
            if any(row[: columns.start]) or any(row[last:]):
                for column in covered:
                    row[column] = value
