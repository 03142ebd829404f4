"""Household files, CSV or xlsx. A file is read whole or refused with all its bad rows."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import datetime, tzinfo
from pathlib import Path

from ecogrid.errors import InputError
from ecogrid.model.membership import Assignment
from ecogrid.sources.households.columns import number_column, open_households
from ecogrid.sources.households.install_numbers import read_install_number
from ecogrid.sources.households.rows import Terms, term_columns
from ecogrid.sources.progress import Progress, counted, stage
from ecogrid.sources.text.content import quoted
from ecogrid.sources.text.dates import DateReader
from ecogrid.sources.text.tables import Table, find_column

_SHOWN = 10_000


class BadRowsError(InputError):
    """Some rows of a file cannot be used. `problems` has them all, by line number."""

    def __init__(self, problems: Sequence[tuple[int, str]]) -> None:
        self.problems = tuple(sorted(problems, key=lambda problem: problem[0]))
        rows = len({line for line, _ in problems})
        lines = [f"The file has {rows:,} bad row{'s' * (rows != 1)}, so none of it was used."]
        lines += [f"Line {line}: {problem}" for line, problem in self.problems[:_SHOWN]]
        if len(problems) > _SHOWN:
            lines.append(f"There are {len(problems) - _SHOWN:,} more problems.")
        super().__init__("\n".join(lines))


def read_assignments(
    path: Path,
    *,
    zone: tzinfo,
    now: datetime,
    default_stream: str | None = None,
    streams: Collection[str] | None = None,
    sheet: str | None = None,
    date_order: str | None = None,
    warn: Callable[[str], None] | None = None,
    progress: Progress | None = None,
) -> list[Assignment]:
    """The file's assignments, each household's in order of time. Identical rows count once.

    `default_stream` is for rows that name none, and `streams` are the names that exist.
    `warn` is told which columns and title lines were not used.
    """
    table = open_households(path, sheet, stage(progress, 0, 50))
    positions = term_columns(table.header)
    if positions[0] is None and default_stream is None:
        raise InputError("The file has no 'stream' column. Add one, or name the stream with --to.")
    problems: list[tuple[int, str]] = []
    rows = list(_numbered_rows(table, positions, problems))
    dates = DateReader((text for row in rows for text in row[2][1::2] if text), date_order)
    terms = Terms(table.header, default_stream, streams, dates, zone, now)
    if default_stream is not None:
        terms.stream(default_stream)
    assignments = []
    for line, household, cells in counted(rows, len(rows), stage(progress, 50, 100)):
        stream, start, end, faults = terms.read(cells)
        if faults:
            problems += [(line, fault) for fault in faults]
        elif household is not None:
            assignments.append(Assignment(household, stream, start, end, line))
    assignments = _reconcile(assignments, now, problems)
    _finish(problems, bool(assignments))
    if warn:
        _warn_of_unused(table, positions, warn)
    return assignments


def read_roster(
    path: Path,
    *,
    columns: Sequence[str] = (),
    sheet: str | None = None,
    progress: Progress | None = None,
) -> dict[int, tuple[str, ...]]:
    """Each install number, in the file's order, with its values in the named columns."""
    table = open_households(path, sheet, progress)
    positions = [find_column(table.header, name) for name in columns]
    if None in positions:
        raise InputError(
            f"The file has no column {columns[positions.index(None)]!r}. "
            f"It has {', '.join(quoted(name) for name in table.header if name)}."
        )
    problems: list[tuple[int, str]] = []
    roster: dict[int, tuple[str, ...]] = {}
    for line, household, cells in _numbered_rows(table, positions, problems):
        values = tuple(map(str, cells))
        if household is not None and roster.setdefault(household, values) != values:
            problems.append((line, f"{household} is listed above with other values. Remove one."))
    _finish(problems, bool(roster))
    return roster


def _numbered_rows(
    table: Table, positions: Sequence[int | None], problems: list[tuple[int, str]]
) -> Iterator[tuple[int, int | None, tuple[str, ...]]]:
    """Each row's line, its install number unless that is bad, and its cells at `positions`."""
    number, columns = number_column(table.header), len(table.header)
    ragged = not table.header[-1]
    # Millions of rows share a few streams and dates, so each combination is kept once.
    shared: dict[tuple[str, ...], tuple[str, ...]] = {}
    for line, cells in table.rows:
        household, chosen = None, None
        try:
            if ragged or len(cells) != columns:
                cells = table.fit(cells)
            chosen = tuple(["" if position is None else cells[position] for position in positions])
            household = read_install_number(cells[number])
        except InputError as error:
            problems.append((line, str(error)))
        if chosen is not None:
            yield line, household, shared.setdefault(chosen, chosen)


def _warn_of_unused(
    table: Table, positions: Sequence[int | None], warn: Callable[[str], None]
) -> None:
    used = {number_column(table.header), *positions}
    if unused := [quoted(name) for i, name in enumerate(table.header) if name and i not in used]:
        warn(f"These columns were not used: {', '.join(unused)}.")
    if table.title:
        warn(f"{quoted(table.title)} was taken as a title.")


def _finish(problems: Sequence[tuple[int, str]], found: bool) -> None:
    if problems:
        raise BadRowsError(problems)
    if not found:
        raise InputError("The file has a header but no households. Check that it was saved whole.")


def _reconcile(
    assignments: list[Assignment], now: datetime, problems: list[tuple[int, str]]
) -> list[Assignment]:
    """Put each household's rows in order of time, so that none undoes another."""
    if len({assignment.household for assignment in assignments}) == len(assignments):
        return assignments
    by_household: dict[int, list[Assignment]] = defaultdict(list)
    for assignment in assignments:
        by_household[assignment.household].append(assignment)
    kept = []
    for rows in by_household.values():
        rows.sort(key=lambda row: row.start or now)
        last = rows[0]
        kept.append(last)
        for row in rows[1:]:
            start = row.start or now
            if (row.stream, row.start, row.end) == (last.stream, last.start, last.end):
                continue
            if start == (last.start or now) or (last.end and start < last.end):
                clash = f"{row.household} is also on line {last.line} for that time. Remove one."
                problems.append((row.line or 0, clash))
            else:
                kept.append(last := row)
    return kept
