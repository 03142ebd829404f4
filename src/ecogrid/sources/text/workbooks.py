"""The cells of an xlsx workbook, as text."""

import io
import posixpath
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from datetime import date, datetime, time, timedelta
from typing import IO, TYPE_CHECKING
from xml.parsers import expat

from ecogrid.errors import InputError
from ecogrid.sources import limits
from ecogrid.sources.progress import Progress, counted
from ecogrid.sources.text import sheet_markup
from ecogrid.sources.text.bulk import Memo, collector_paused
from ecogrid.sources.text.content import quoted, without_invisibles
from ecogrid.sources.text.grids import Grid, Merge, Row, spread
from ecogrid.sources.text.numbers import Number

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

__all__ = ["Row", "SheetTime", "choose_sheet", "read_sheets"]

_ALWAYS_UNPACKED = 8 * limits.MIB
_HALF_SECOND = timedelta(milliseconds=500)
_DAY_ONE = date(1900, 1, 1)
"""What a sheet holds for the time of day 24:00."""


class SheetTime(str):
    """A cell that the spreadsheet holds as a date, in ISO 8601."""

    __slots__ = ()


def read_sheets(data: bytes, name: str | None, progress: Progress | None) -> list[Grid]:
    """The sheet of that name or number, or else every visible one."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with _reading(), collector_paused(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_archive(archive, len(data))
        parts = _sheet_parts(archive)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if name is None:
            titles = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        else:
            titles = [choose_sheet([sheet.name for sheet in sheets], name)]
        return [_grid(book, title, archive.read(parts[title]), progress) for title in titles]


def choose_sheet(titles: list[str], name: str) -> str:
    named = [title for title in titles if title.casefold() == name.casefold()]
    numbered = [title for number, title in enumerate(titles, 1) if str(number) == name]
    if not (named or numbered):
        listed = ", ".join(map(quoted, titles))
        raise InputError(f"The workbook has no sheet {name!r}. Choose one of {listed}.")
    return (named or numbered)[0]


def _grid(book: "CalamineWorkbook", title: str, xml: bytes, progress: Progress | None) -> Grid:
    if not xml[-200:].rstrip().endswith((b"worksheet>", b"/>")):
        raise ValueError("a sheet has no end")
    sheet_markup.check_extent(xml)
    hidden_rows, hidden_columns = sheet_markup.hidden(xml)
    errors = list(sheet_markup.error_cells(xml))
    sheet = book.get_sheet_by_name(title)
    values = sheet.to_python(skip_empty_area=False)
    limits.check_count(len(values), sheet_markup.LAST_ROW, "rows in a sheet")
    texts = Memo[object, str](_text)
    # A spreadsheet shows 15 digits; the rest is the noise of binary fractions.
    cells = [
        [
            texts[value]
            if type(value) is str
            else Number(f"{value:.15g}")
            if type(value) is float
            else _text(value)
            for value in row
        ]
        for row in counted(values, len(values), progress)
    ]
    for row, column, text in errors:
        cells[row][column] = text
    merges = (
        Merge(range(top, bottom + 1), range(left, right + 1))
        for (top, left), (bottom, right) in (b"mergeCell" in xml and sheet.merged_cell_ranges) or ()
    )
    spread(cells, merges)
    return Grid(title, cells, hidden_rows, hidden_columns)


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where in the archive each sheet is."""
    stored = {name.lower().replace("\\", "/"): name for name in archive.namelist()}

    def tags(part: str, name: str) -> list[dict[str, str]]:
        found = []
        parser = expat.ParserCreate()
        parser.StartElementHandler = lambda tag, attributes: found.append((tag, attributes))
        parser.Parse(archive.read(stored[part]), True)
        return [
            {key.rpartition(":")[2]: value for key, value in attributes.items()}
            for tag, attributes in found
            if tag.rpartition(":")[2] == name
        ]

    links = {
        link["Id"]: posixpath.normpath(posixpath.join("/xl", link["Target"]))[1:].lower()
        for link in tags("xl/_rels/workbook.xml.rels", "Relationship")
    }
    return {
        sheet["name"]: stored.get(links.get(sheet.get("id", ""), ""), "")
        for sheet in tags("xl/workbook.xml", "sheet")
    }


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # A damaged part fails in as many ways as there are parsers.
        raise InputError(
            f"The workbook is damaged or cut short ({quoted(error)}). Save it again, or as CSV."
        ) from error


def _check_archive(archive: zipfile.ZipFile, packed: int) -> None:
    parts = archive.infolist()
    size = sum(part.file_size for part in parts)
    allowed = max(_ALWAYS_UNPACKED, packed * limits.MAX_INFLATION)
    if size > min(allowed, limits.MAX_FILE_BYTES):
        raise InputError(
            f"The workbook unpacks to {size // limits.MIB:,} MiB, over the limit of "
            f"{limits.MAX_INFLATION} times its size or {limits.MAX_FILE_BYTES // limits.MIB:,} "
            "MiB. Save the table as CSV."
        )
    if "xl/workbook.xml" not in map(str.lower, archive.namelist()):
        raise InputError(
            "The file is a zip archive but no xlsx workbook. Unpack it, or save it as xlsx."
        )
    for part in parts:
        _check_stated_size(archive, part)
        with archive.open(part) as stream:
            _refuse_dtd(stream)


def _check_stated_size(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> None:
    """Reading a part whole inflates all of it, whatever size it states."""
    if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zipfile.BadZipFile("unknown compression")
    one_more = copy(part)
    one_more.file_size += 1
    size = 0
    with archive.open(one_more) as stream:
        while chunk := stream.read(limits.MIB):
            size += len(chunk)
    if size != part.file_size:
        raise zipfile.BadZipFile("a part misstates its size")


def _refuse_dtd(part: IO[bytes]) -> None:
    def refuse(*_: object) -> None:
        raise InputError("The workbook has a DTD, which is never read. Save it again, or as CSV.")

    elements: list[str] = []
    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = lambda name, _: elements.append(name)
    with suppress(expat.ExpatError):  # Pictures are parts too.
        while not elements and (chunk := part.read(2**16)):
            parser.Parse(chunk)


def _text(value: object) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        return Number(value)
    if isinstance(value, datetime):
        # Times are fractions of a day, and drift a little when a column is filled down.
        return SheetTime((value + _HALF_SECOND).isoformat(timespec="seconds"))
    if isinstance(value, date):
        return "24:00:00" if value == _DAY_ONE else SheetTime(f"{value}T00:00:00")
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.combine(date.min, time())
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return without_invisibles(str(value)).strip()
