"""Finds the table in a CSV file, workbook or web page: its separator or sheet, header and rows."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count, islice, repeat

from ecogrid.errors import InputError
from ecogrid.sources import limits
from ecogrid.sources.progress import Progress, counted, stage
from ecogrid.sources.text.content import decode, is_workbook, quoted
from ecogrid.sources.text.grids import Grid, Row
from ecogrid.sources.text.web_tables import has_web_table, read_web_tables
from ecogrid.sources.text.workbooks import choose_sheet, read_sheets

HeaderScore = Callable[[Sequence[str]], int]
"""How many of a row's cells are column names that the reader knows; 0 if it is no header."""

_SEPARATORS = ";\t|,"
_ODD_SPACES = [
    space for space in map(chr, range(0x3001)) if space.isspace() and space not in " \r\n"
]
_HEAD_ROWS = 100
_HEAD_CHARACTERS = 2**18
_WORD = re.compile(r"[A-ZÆØÅ]+(?![a-zæøåöč])\d*|[^\W\d_][a-zæøåäöüßłč]*\d*|\d+|[€£$¢]")
_DATA = re.compile(r"""['="+-]*[0-9][0-9\W_TZEe]*""")


@dataclass(frozen=True, slots=True)
class Table:
    header: Sequence[str]
    """Empty where no row names the columns."""
    rows: Iterator[Row]
    """What follows the header, without empty rows, comments and repeats of the header."""
    title: str = ""
    separator: str | None = None
    has_margin: bool = False
    """Whether cells to the right of the header are notes, as they can be in a sheet."""
    above: Sequence[str] = ()
    """The row above the header, which may be its upper half."""
    hidden_rows: frozenset[int] = frozenset()
    """The lines that a sheet hides or filters out. They are among the `rows`."""
    hidden_columns: frozenset[int] = frozenset()

    def fit(self, cells: list[str]) -> list[str]:
        """A row with a cell for every column. One with more was split in the wrong place."""
        # A decimal comma could spill into the empty cell that a trailing comma leaves.
        columns = width(self.header) if self.separator == "," else len(self.header)
        if any(cells[columns:]) and not self.has_margin:
            raise InputError(
                f"The row has {width(cells)} cells, but the table has {columns} columns. Name "
                "every column, and put quotes around values that hold the separator."
            )
        return cells + [""] * (len(self.header) - len(cells))


@dataclass(frozen=True, slots=True)
class _View:
    """One way to cut a file into cells: by one separator, or as one of its sheets."""

    head: list[Row]
    rows: Callable[[Progress | None], Iterator[Row]]
    separator: str | None = None
    sheet: Grid | None = None


def find_table(
    content: bytes | str,
    score: HeaderScore,
    sheet: str | None,
    progress: Progress | None,
    sheet_option: str = "--sheet",
) -> Table:
    """The table whose header scores best, or else the file's rows with no header."""
    if isinstance(content, bytes) and is_workbook(content):
        views = _sheet_views(read_sheets(content, sheet, stage(progress, 0, 70)))
        progress = stage(progress, 70, 100)
    elif has_web_table(text := content if isinstance(content, str) else decode(content)):
        grids = {grid.name: grid for grid in read_web_tables(text)}
        names = [choose_sheet(list(grids), sheet)] if sheet else grids
        views = _sheet_views([grids[name] for name in names])
    else:
        views = _text_views(text)
    scored = [(_best_header(view.head, score), view) for view in views]
    if not any(points for (points, _), _ in scored):
        inner = [(_best_header(view.head, score), view) for view in _unwrapped_views(views)]
        scored = [pair for pair in inner if pair[0][0]] or scored
    (points, position), view = max(scored, key=lambda pair: (pair[0][0], _regularity(pair[1])))
    rivals = {
        other.sheet.name: 0 for (found, _), other in scored if other.sheet and found >= bool(points)
    }
    if len(rivals) > 1:
        raise InputError(
            f"The workbook has several sheets that may hold the table: "
            f"{', '.join(map(quoted, rivals))}. Choose one with {sheet_option}."
        )
    grid = view.sheet or Grid("", [])
    header = view.head[position][1] if points else []
    above = [cells for _, cells in view.head[:position]]
    return Table(
        header,
        _body(islice(view.rows(progress), position + 1 if points else 0, None), header),
        " ".join(filter(None, [grid.caption, *(cell for cells in above for cell in cells)])),
        view.separator,
        has_margin=bool(points) and view.separator is None,
        above=above[-1] if above else (),
        hidden_rows=grid.hidden_rows,
        hidden_columns=grid.hidden_columns,
    )


def words(name: str) -> list[str]:
    """The words of a column's name, however they are joined: `PriceArea`, `price_area`."""
    name = re.sub(
        r"(?i)([kmg])(?:wh|(?<![a-z][kmg])[ _-]wh)", lambda unit: f" {unit[1].lower()}wh ", name
    )
    return [word.casefold() for word in _WORD.findall(name)]


def find_column(header: Sequence[str], name: str) -> int | None:
    """The column that a person named, in any letter case."""
    wanted = name.casefold().split()
    found = [i for i, cell in enumerate(header) if cell.casefold().split() == wanted]
    if len(found) > 1:
        raise InputError(f"Two columns are called {name!r}. Rename one.")
    return found[0] if found else None


def width(cells: Sequence[str]) -> int:
    """The number of cells, not counting empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def at_line(line: int, error: InputError) -> InputError:
    return InputError(f"Line {line}: {error}")


def _best_header(head: Sequence[Row], score: HeaderScore) -> tuple[int, int]:
    """The score and position of the header. A title may look like one, but stands higher up."""
    best = (0, 0)
    for position, (_, cells) in enumerate(head):
        if points := score(cells):
            best = max(best, (points, position))
        elif best[0] and any(_DATA.fullmatch(cell) for cell in cells):
            break
    # A header that comes after data would have that data dropped as a title.
    above = [cells for _, cells in head[: best[1]]]
    return (0, 0) if any(_DATA.fullmatch(c[0]) and _is_record(c) for c in above) else best


def _is_record(cells: Sequence[str]) -> bool:
    """Whether a row that begins with digits is more than the date or year of a title."""
    if re.match(r"\d+([-./])\d+\1\d", cells[0]):
        return any(re.match(r"\W*\d", cell) for cell in cells[1:])
    return width(cells) > 1 or (cells[0].isdigit() and not re.fullmatch(r"20\d\d", cells[0]))


def _regularity(view: _View) -> tuple[bool, bool]:
    """Whether the separator splits the rows, and whether it splits them all alike."""
    rows = [cells for _, cells in view.head[len(view.head) // 2 :]]
    widths = set(map(len, rows))
    decimal_commas = view.separator == "," and all("".join(cells).isdigit() for cells in rows)
    # Or they are Unix times beside whole prices.
    decimal_commas &= not any(len(cells[0]) >= 10 and cells[-1].strip("0") for cells in rows)
    return (min(widths, default=0) > 1 and not decimal_commas, len(widths) == 1)


def _body(rows: Iterator[Row], header: Sequence[str]) -> Iterator[Row]:
    return (
        row
        for row in rows
        if "0" <= row[1][0] < ":" or not (row[1] == header or _is_decoration(row[1]))
    )


def _is_decoration(cells: Sequence[str]) -> bool:
    """A comment or a ruled line. A spreadsheet's errors, such as #REF! and ####, are neither."""
    return cells[0].startswith("# ") or not any(cell.strip("-=_`") for cell in cells)


def _unwrapped_views(views: Sequence[_View]) -> Iterator[_View]:
    """A spreadsheet that expects another separator puts each whole line into one cell."""
    for view in views:
        if all(width(cells) == 1 for _, cells in view.head):
            for separator in _SEPARATORS:
                rows = partial(_unwrapped_rows, view, separator)
                with suppress(InputError):
                    yield _View(list(islice(rows(None), _HEAD_ROWS)), rows, separator, view.sheet)


def _unwrapped_rows(view: _View, separator: str, progress: Progress | None) -> Iterator[Row]:
    for line, cells in view.rows(progress):
        if width(cells) > 1 or "\n" in cells[0]:
            raise InputError(f"Line {line}: the row is split unlike the others. Save it again.")
        try:
            yield from ((line, inner) for _, inner in _text_rows(cells[0], separator, 1, None))
        except InputError:
            raise InputError(f"Line {line}: the row cannot be split. Check its quotes.") from None


def _sheet_views(grids: Sequence[Grid]) -> list[_View]:
    views = []
    for grid in grids:
        if head := list(islice(grid.rows(None), _HEAD_ROWS)):
            views.append(_View(head, grid.rows, sheet=grid))
    if not views:
        raise InputError("The workbook is empty. Check that it was saved whole.")
    return views


def _text_views(text: str) -> list[_View]:
    lines = max(text.count("\n"), text.count("\r"))
    limits.check_count(lines, limits.MAX_ROWS, "rows")
    separators = _SEPARATORS
    if hint := re.match(r'"?sep=([^\r\n"])[^\r\n]*', text, re.IGNORECASE):
        text, separators = text[hint.end() :], hint[1]
    views = []
    for separator in separators:
        head: list[Row] = []
        # The wrong separator trips over quotes; the right one's faults show when it is read.
        with suppress(InputError):
            rows = _text_rows(text[:_HEAD_CHARACTERS], separator, lines, None)
            head.extend(islice(rows, _HEAD_ROWS))
        views.append(_View(head, partial(_text_rows, text, separator, lines), separator))
    return views


def _text_rows(text: str, separator: str, lines: int, progress: Progress | None) -> Iterator[Row]:
    if plain := _plain_lines(text, separator):
        cells = map(str.split, plain, repeat(separator))
        return counted(zip(count(1), cells), len(plain), progress)
    return _parsed_rows(text, separator, lines, progress)


def _plain_lines(text: str, separator: str) -> list[str] | None:
    """The lines of a file in which nothing needs to be unquoted, trimmed or passed over."""
    if '"' in text or any(space in text for space in _ODD_SPACES if space != separator):
        return None
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    text = text.rstrip("\n")
    edges = (f" {separator}", f"{separator} ", " \n", "\n ")
    if " " in text and (text.strip(" ") != text or any(edge in text for edge in edges)):
        return None
    lines = text.split("\n")
    return lines if all(map(str.strip, lines, repeat(separator))) else None


def _parsed_rows(text: str, separator: str, lines: int, progress: Progress | None) -> Iterator[Row]:
    if '" ' in text:
        text = re.sub(rf'" +(?=[{re.escape(separator)}\r\n]|\Z)', '"', text)
    # Unless it is strict, one stray quote makes the reader swallow the rows that follow.
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    line = 1
    try:
        for record in counted(reader, lines, progress):
            cells = list(map(str.strip, record))
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line}: the row cannot be split into cells ({error}). Check its quotes."
        ) from None
