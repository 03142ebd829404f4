"""Finds the table in a CSV file or workbook: its separator or sheet, its header and its rows."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

from ecogrid.errors import InputError
from ecogrid.sources import limits
from ecogrid.sources.progress import Progress, counted
from ecogrid.sources.text.content import decode, is_workbook, quoted
from ecogrid.sources.text.workbooks import Row, open_sheets, sheet_rows

HeaderScore = Callable[[Sequence[str]], int]
"""How many of a row's cells are column names that the reader knows; 0 if it is no header."""

_SEPARATORS = ";\t|,"
_HEAD_ROWS = 100
_HEAD_CHARACTERS = 2**18
_WORD = re.compile(r"[A-ZÆØÅ]+(?![a-zæøåö])\d*|[^\W\d_][a-zæøåäöü]*\d*|\d+|[€£$]")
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
    sheet: str | None = None


def find_table(
    content: bytes | str, score: HeaderScore, sheet: str | None, progress: Progress | None
) -> Table:
    """The table whose header scores best, or else the file's rows with no header."""
    if isinstance(content, bytes) and is_workbook(content):
        views = _sheet_views(content, sheet)
    else:
        views = _text_views(content if isinstance(content, str) else decode(content))
    scored = [(_best_header(view.head, score), view) for view in views]
    if not any(points for (points, _), _ in scored):
        inner = [(_best_header(view.head, score), view) for view in _unwrapped_views(views)]
        scored = [pair for pair in inner if pair[0][0]] or scored
    (points, position), view = max(scored, key=lambda pair: (pair[0][0], _regularity(pair[1])))
    rivals = dict.fromkeys(other.sheet for (found, _), other in scored if found or not points)
    if view.sheet is not None and len(rivals) > 1:
        raise InputError(
            f"The workbook has several sheets that may hold the table: "
            f"{', '.join(map(quoted, rivals))}. Choose one with --sheet."
        )
    if not points:
        return Table((), _body(view.rows(progress), []), separator=view.separator)
    header = view.head[position][1]
    title = " ".join(cell for _, cells in view.head[:position] for cell in cells)
    rows = _body(islice(view.rows(progress), position + 1, None), header)
    return Table(header, rows, title, view.separator, has_margin=view.separator is None)


def words(name: str) -> list[str]:
    """The words of a column's name, however they are joined: `PriceArea`, `price_area`."""
    name = re.sub(
        r"(?i)([kmg])(?:wh|(?<![a-z][kmg])[ _-]wh)", lambda unit: f" {unit[1].lower()}wh ", name
    )
    return [word.casefold() for word in _WORD.findall(name)]


def find_column(header: Sequence[str], name: str) -> int | None:
    """The column that a person named, in any letter case."""
    found = [i for i, cell in enumerate(header) if cell.casefold() == name.strip().casefold()]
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
    return (min(widths, default=0) > 1 and not decimal_commas, len(widths) == 1)


def _body(rows: Iterator[Row], header: Sequence[str]) -> Iterator[Row]:
    for row in rows:
        cells = row[1]
        if cells[0][:1].isdigit() or not (cells == header or _is_decoration(cells)):
            yield row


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


def _sheet_views(data: bytes, name: str | None) -> list[_View]:
    views = []
    for sheet in open_sheets(data, name):
        if head := list(islice(sheet_rows(sheet, None), _HEAD_ROWS)):
            views.append(_View(head, partial(sheet_rows, sheet), sheet=sheet.title))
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
    if '" ' in text:
        text = re.sub(rf'" +(?=[{re.escape(separator)}\r\n]|\Z)', '"', text)
    # Unless it is strict, one stray quote makes the reader swallow the rows that follow.
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    line = 1
    try:
        for record in counted(reader, lines, progress):
            cells = [cell.strip() for cell in record]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line}: the row cannot be split into cells ({error}). Check its quotes."
        ) from None
