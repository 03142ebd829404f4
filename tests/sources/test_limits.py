import io
import struct
import zipfile

import pytest

from ecogrid.errors import InputError
from ecogrid.sources import limits
from ecogrid.sources.households.files import read_roster
from ecogrid.sources.prices.files import read_price_file
from support.price_documents import workbook

SHEET = "xl/worksheets/sheet1.xml"


def altered_workbook(change):
    original = zipfile.ZipFile(io.BytesIO(workbook(Sheet=[["household"], [1], [2]])))
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in sorted(original.namelist(), key=SHEET.__eq__):
            part = original.read(name)
            archive.writestr(name, change(part) if name == SHEET else part)
    return saved.getvalue()


@pytest.mark.parametrize("reader", [read_price_file, read_roster])
def test_a_file_over_the_size_limit_is_refused(tmp_path, reader):
    path = tmp_path / "sparse.csv"
    with path.open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 1,024 MiB"):
        reader(path)


def test_too_many_rows_are_refused_before_any_is_read(saved):
    with pytest.raises(InputError, match="limit of 10,000,000 rows"):
        read_roster(saved(b"1\n" * (limits.MAX_ROWS + 1)), progress=pytest.fail)


@pytest.mark.parametrize("name", ["missing.csv", "."])
def test_a_path_that_is_no_file_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="Cannot read"):
        read_price_file(tmp_path / name)


def test_a_small_workbook_that_inflates_hugely_is_refused(saved):
    data = altered_workbook(lambda sheet: sheet + b" " * 20 * limits.MIB)
    assert len(data) < 50_000
    with pytest.raises(InputError, match="unpacks to 20 MiB"):
        read_roster(saved(data))


def test_a_workbook_that_understates_its_size_is_refused(saved):
    data = bytearray(altered_workbook(lambda sheet: sheet + b" " * 20 * limits.MIB))
    entry = data.rindex(b"PK\x01\x02")
    honest = zipfile.ZipFile(io.BytesIO(data)).read(SHEET).rstrip()
    struct.pack_into("<I", data, entry + 16, zipfile.crc32(honest))
    struct.pack_into("<I", data, entry + 24, len(honest))
    with pytest.raises(InputError, match="damaged"):
        read_roster(saved(bytes(data)))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda sheet: b'<!DOCTYPE w [<!ENTITY a "1">]>' + sheet, "DTD"),
        (lambda sheet: sheet.replace(b'<row r="3"', b'<row r="2000000000"'), "rows in a sheet"),
        (lambda sheet: sheet.replace(b'r="A3"', b'r="XFD3"'), "1,000 columns"),
        (lambda sheet: sheet[:-20], "damaged"),
    ],
    ids=["entity", "far row", "far column", "cut short"],
)
def test_an_unsound_sheet_is_refused(saved, change, cause):
    with pytest.raises(InputError, match=cause):
        read_roster(saved(altered_workbook(change)))


def test_rows_beyond_a_sheets_stated_size_are_read(saved):
    understated = b'<dimension ref="A1:A2"/><sheetViews>'
    data = altered_workbook(lambda sheet: sheet.replace(b"<sheetViews>", understated))
    assert understated in zipfile.ZipFile(io.BytesIO(data)).read(SHEET)
    assert list(read_roster(saved(data))) == [1, 2]
