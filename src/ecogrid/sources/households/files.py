"""Household files, CSV or xlsx. A file is read whole or refused with all its bad rows."""

from collections.abc import Callable, Collection, Sequence
from datetime import datetime, tzinfo
from itertools import groupby
from pathlib import Path

import numpy as np

from ecogrid.errors import InputError
from ecogrid.sources.households.assignments import Assignments, Integers, Move
from ecogrid.sources.households.columns import SHEET_IN_DESIGN, number_column, open_households
from ecogrid.sources.households.listing import Listing, list_households
from ecogrid.sources.households.rows import Terms, term_columns
from ecogrid.sources.progress import Progress
from ecogrid.sources.text.bulk import collector_paused
from ecogrid.sources.text.content import list_lines, quoted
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


@collector_paused()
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
    skip_hidden: bool = False,
    backdate: bool = False,
) -> Assignments:
    """The file's assignments, each household's in order of time. Identical rows count once.

    `default_stream` is for rows that name none, and `streams` are the names that exist. A start
    of today's date is `now`, unless `backdate` allows its midnight. `warn` is told what was not
    used, and what was used though the sheet hides it.
    """
    table = open_households(path, sheet, progress, "--sheet")
    positions = term_columns(table.header)
    if positions[0] is None and default_stream is None:
        raise InputError("The file has no 'stream' column. Add one, or name the stream with --to.")
    listing = list_households(table, positions, skip_hidden, "give --skip-hidden")
    dates = DateReader(
        (text for cells in listing.kinds for text in cells[1::2] if text), date_order
    )
    terms = Terms(table.header, default_stream, streams, dates, zone, now, backdate)
    if default_stream is not None:
        terms.stream(default_stream)
    readings = [terms.read(cells) for cells in listing.kinds]
    faulty = np.array([bool(reading.faults) for reading in readings], bool)[listing.kind_of]
    problems = listing.problems + [
        (line, fault)
        for line, kind in zip(listing.lines[faulty].tolist(), listing.kind_of[faulty], strict=True)
        for fault in readings[kind].faults
    ]
    moves = [Move(*reading[:3]) for reading in readings]
    kept = _reconcile(listing, np.flatnonzero(listing.readable & ~faulty), moves, now, problems)
    _finish(problems, listing)
    if warn:
        _warn_of_unused(table, positions, warn)
        for warning in listing.warnings:
            warn(warning)
        if today := [kind for kind, reading in enumerate(readings) if reading.from_today]:
            rows = list_lines(listing.lines[np.isin(listing.kind_of, today)].tolist())
            warn(f"A start of today's date is taken as now, since midnight has passed: {rows}.")
    return Assignments(listing.households[kept], listing.kind_of[kept], listing.lines[kept], moves)


@collector_paused()
def read_roster(
    path: Path,
    *,
    columns: Sequence[str] = (),
    sheet: str | None = None,
    progress: Progress | None = None,
    skip_hidden: bool = False,
    warn: Callable[[str], None] | None = None,
    advice: str = "set `skip_hidden = true` under [households] in the design",
    sheet_option: str = SHEET_IN_DESIGN,
) -> dict[int, tuple[str, ...]]:
    """Each install number, in the file's order, with its values in the named columns.

    `advice` and `sheet_option` are how the caller's user skips hidden rows and names a sheet.
    """
    table = open_households(path, sheet, progress, sheet_option)
    positions = [find_column(table.header, name) for name in columns]
    if None in positions:
        raise InputError(
            f"The file has no column {columns[positions.index(None)]!r}. "
            f"It has {', '.join(quoted(name) for name in table.header if name)}."
        )
    listing = list_households(table, positions, skip_hidden, advice)
    kinds = [tuple(map(str, cells)) for cells in listing.kinds]
    problems = list(listing.problems)
    roster: dict[int, tuple[str, ...]] = {}
    arrays = (listing.lines, listing.households, listing.kind_of)
    for line, household, kind in zip(*(a[listing.readable].tolist() for a in arrays), strict=True):
        if roster.setdefault(household, kinds[kind]) != kinds[kind]:
            problems.append((line, f"{household} is listed above with other values. Remove one."))
    _finish(problems, listing)
    if warn:
        for warning in listing.warnings:
            warn(warning)
    return roster


def _warn_of_unused(
    table: Table, positions: Sequence[int | None], warn: Callable[[str], None]
) -> None:
    used = {number_column(table.header), *positions}
    if unused := [quoted(name) for i, name in enumerate(table.header) if name and i not in used]:
        warn(f"These columns were not used: {', '.join(unused)}.")
    if table.title:
        warn(f"{quoted(table.title)} was taken as a title.")


def _finish(problems: Sequence[tuple[int, str]], listing: Listing) -> None:
    if problems:
        raise BadRowsError(problems)
    if not len(listing.households):
        why = " ".join(listing.warnings) or "Check that it was saved whole."
        raise InputError(f"The file has a header but no households. {why}")


def _reconcile(
    listing: Listing,
    rows: Integers,
    moves: Sequence[Move],
    now: datetime,
    problems: list[tuple[int, str]],
) -> Integers:
    """Put each household's rows in order of time, so that none undoes another."""
    ordered = np.sort(listing.households[rows])
    if not (ordered[1:] == ordered[:-1]).any():
        return rows
    _, first, group, counts = np.unique(
        listing.households[rows], return_index=True, return_inverse=True, return_counts=True
    )
    starts = np.array([(move.start or now).timestamp() for move in moves])
    order = np.lexsort((starts[listing.kind_of[rows]], first[group]))
    rows, repeated = rows[order], np.flatnonzero(counts[group][order] > 1)
    arrays = (listing.households, listing.kind_of, listing.lines)
    entries = zip(repeated.tolist(), *(a[rows[repeated]].tolist() for a in arrays), strict=True)
    dropped = []
    for household, its_rows in groupby(entries, key=lambda entry: entry[1]):
        (_, _, kind, last_line), *later = its_rows
        last = moves[kind]
        for place, _, kind, line in later:
            move = moves[kind]
            start = move.start or now
            if move == last:
                dropped.append(place)
            elif start == (last.start or now) or (last.end and start < last.end):
                clash = f"{household} is also on line {last_line} for that time. Remove one."
                problems.append((line, clash))
            else:
                last, last_line = move, line
    return np.delete(rows, dropped)
