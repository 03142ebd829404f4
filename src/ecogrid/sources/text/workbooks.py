"""The cells of an xlsx workbook, as text."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from datetime import date, datetime, time, timedelta
from typing import IO, Any
from xml.parsers import expat

from ecogrid.errors import InputError
from ecogrid.sources import limits
from ecogrid.sources.progress import Progress, counted
from ecogrid.sources.text.content import quoted, without_invisibles
from ecogrid.sources.text.numbers import Number

Row = tuple[int, list[str]]
"""A line number, and the trimmed cells of that line."""

_ALWAYS_UNPACKED = 8 * limits.MIB
_LAST_ROW = 2**20
_HALF_SECOND = timedelta(milliseconds=500)


class SheetTime(str):
    """A cell that the spreadsheet holds as a date, in ISO 8601."""

    __slots__ = ()


def open_sheets(data: bytes, name: str | None) -> list[Any]:
    """The sheet of that name or number, or else every visible one."""
    import openpyxl  # Slow to load, and most files are CSV.

    # Its warnings are about styles and extensions, which play no part here.
    warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")
    with _reading():
        _check_archive(data)
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
    sheets: list[Any] = list(book.worksheets)
    if name is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    named = [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]
    numbered = [sheet for number, sheet in enumerate(sheets, 1) if str(number) == name]
    if not (named or numbered):
        titles = ", ".join(quoted(sheet.title) for sheet in sheets)
        raise InputError(f"The workbook has no sheet {name!r}. Choose one of {titles}.")
    return named or numbered


def sheet_rows(sheet: Any, progress: Progress | None) -> Iterator[Row]:
    with _reading():
        total = sheet.max_row or _LAST_ROW
        # Some programs state a size that is too small, and rows would be lost by trusting it.
        unbounded = copy(sheet)
        unbounded.reset_dimensions()
        rows = counted(unbounded.iter_rows(values_only=True), total, progress)
        for line, values in enumerate(rows, 1):
            limits.check_count(line, _LAST_ROW, "rows in a sheet")
            # Formatting alone can make a row as wide as the sheet.
            if any(values[limits.MAX_COLUMNS :]):
                limits.check_count(len(values), limits.MAX_COLUMNS, "columns")
            cells = [_text(value) for value in values[: limits.MAX_COLUMNS]]
            if any(cells):
                yield line, cells


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged part.
        raise InputError(
            f"The workbook is damaged or cut short ({quoted(error)}). Save it again, or as CSV."
        ) from error


def _check_archive(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        size = sum(part.file_size for part in parts)
        allowed = max(_ALWAYS_UNPACKED, len(data) * limits.MAX_INFLATION)
        if size > min(allowed, limits.MAX_FILE_BYTES):
            raise InputError(
                f"The workbook unpacks to {size // limits.MIB:,} MiB, over the limit of "
                f"{limits.MAX_INFLATION} times its size or {limits.MAX_FILE_BYTES // limits.MIB:,} "
                "MiB. Save the table as CSV."
            )
        if "[Content_Types].xml" not in archive.namelist():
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
    if value is None:
        return ""
    if isinstance(value, float):
        # A spreadsheet shows 15 digits; the rest is the noise of binary fractions.
        return Number(f"{value:.15g}")
    if isinstance(value, int) and not isinstance(value, bool):
        return Number(value)
    if isinstance(value, datetime):
        # Times are fractions of a day, and drift a little when a column is filled down.
        return SheetTime((value + _HALF_SECOND).isoformat(timespec="seconds"))
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.combine(date.min, time())
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return without_invisibles(str(value)).strip()
