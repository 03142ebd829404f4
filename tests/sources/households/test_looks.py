"""Household files as they look on the screen: merged, hidden, filled down and pasted."""

import io
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from ecogrid.errors import InputError
from ecogrid.sources.households.files import read_assignments, read_roster
from support.price_documents import utc

NOW = utc("2027-01-13T11:00")


def sheet(*rows, merged=(), change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    change(book.active)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


@pytest.fixture
def assignments(saved):
    def read(content, **options):
        warnings = []
        usual = {"zone": ZoneInfo("Europe/Copenhagen"), "now": NOW, "default_stream": "spot"}
        rows = read_assignments(saved(content), warn=warnings.append, **usual | options)
        return list(rows), " ".join(warnings)

    return read


def test_a_merged_stratum_is_that_of_all_its_rows_and_a_merged_title_stays_one(saved):
    rows = [["Trial"], ["household", "heating"], [1, "pump"], [2], [3, "oil"], [4]]
    data = sheet(*rows, merged=["A1:B1", "B3:B4"])
    roster = read_roster(saved(data), columns=["heating"])
    assert roster == {1: ("pump",), 2: ("pump",), 3: ("oil",), 4: ("",)}


def test_a_merged_household_has_all_its_rows(assignments):
    rows = [["household", "stream", "from"], [1, "a", "2027-02-01"], [None, "b", "2027-03-01"]]
    found, _ = assignments(sheet(*rows, merged=["A2:A3"]))
    assert [(each.household, each.stream) for each in found] == [(1, "a"), (1, "b")]


@pytest.mark.parametrize(
    "content",
    [
        sheet(
            ["household"], [1], [2], [3], change=lambda s: s.row_dimensions.group(3, 3, hidden=True)
        ),
        sheet(
            ["household"],
            [1],
            [2],
            [3],
            change=lambda s: setattr(s.row_dimensions[3], "height", 0.1),
        ),
        "<table><tr><td>household<tr><td>1<tr style='display: none'><td>2<tr><td>3</table>",
    ],
    ids=["folded away", "of no height", "in a web page"],
)
def test_a_hidden_row_is_named_whether_it_is_used_or_not(assignments, content):
    for skip, households in ((False, [1, 2, 3]), (True, [1, 3])):
        found, warnings = assignments(content, skip_hidden=skip)
        assert [each.household for each in found] == households
        assert "row 3" in warnings


def test_a_hidden_column_that_is_used_is_named(assignments):
    data = sheet(
        ["household", "stream"],
        [1, "a"],
        change=lambda s: s.column_dimensions.group("B", hidden=True),
    )
    assert "hides them: 'stream'" in assignments(data)[1]


def test_a_formulas_error_is_no_empty_cell(assignments):
    with pytest.raises(InputError, match="Line 2: '#REF!' is not a date"):
        assignments(sheet(["household", "from"], [1, "#REF!"]))


@pytest.mark.parametrize(
    ("content", "households", "said"),
    [
        ("household;stream\n7;a\n0;0\n0;0", [7], "Left out rows 3-4"),
        ("household;stream\n7;a\n0;", [7], "Left out row 3"),
        ("household;stream\n7;a\n0;b", [7, 0], "0 in row 3 is taken as household 0"),
        ("0\n1\n2", [0, 1, 2], "0 in row 1 is taken as household 0"),
    ],
)
def test_a_zero_is_a_filler_or_a_household_and_named_either_way(
    assignments, content, households, said
):
    found, warnings = assignments(content)
    assert [each.household for each in found] == households
    assert said in warnings


@pytest.mark.parametrize(
    "cell", ["\xb477777", "\u201977777", "\u202a77777\u202c", "\u206677777\u2069"]
)
@pytest.mark.parametrize("header", ["install number\n", ""])
def test_marks_around_an_install_number_are_dropped(saved, header, cell):
    assert list(read_roster(saved(f"{header}{cell}\n77778"))) == [77777, 77778]


@pytest.mark.parametrize("cell", ["571313100000012345", "5,71313E+17", 571313100000012345])
def test_a_metering_point_is_told_from_an_install_number(saved, cell):
    with pytest.raises(InputError, match="looks like a metering point"):
        read_roster(saved(sheet(["household"], [cell])))


def test_a_start_of_todays_date_is_now_unless_history_is_loaded(assignments):
    content = "household;from\n1;13-01-2027\n2;12-01-2027\n3;13-01-2027 08:00"
    found, warnings = assignments(content)
    assert [each.start for each in found] == [NOW, utc("2027-01-11T23:00"), utc("2027-01-13T07:00")]
    assert "taken as now, since midnight has passed: row 2." in warnings
    found, warnings = assignments(content, backdate=True)
    assert (found[0].start, warnings) == (utc("2027-01-12T23:00"), "")
