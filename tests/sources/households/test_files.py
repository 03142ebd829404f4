from datetime import date
from zoneinfo import ZoneInfo

import pytest

from ecogrid.errors import InputError
from ecogrid.model.membership import Assignment
from ecogrid.sources.households.files import BadRowsError, read_assignments, read_roster
from support.price_documents import utc, workbook

NOW = utc("2027-01-01T00:00")


@pytest.fixture
def assignments(saved):
    def read(content, **options):
        usual = {"zone": ZoneInfo("Europe/Copenhagen"), "now": NOW, "streams": ["rtm", "flat"]}
        return list(read_assignments(saved(content), **usual | options))

    return read


@pytest.fixture
def numbers(assignments):
    return lambda content: [row.household for row in assignments(content, default_stream="rtm")]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "mac-roman", "cp850"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_danish_file_is_read_however_it_was_saved(assignments, encoding, separator):
    text = (
        "Husstande\r\n\r\nNavn;INSTALLATIONSNUMMER;Prisstrøm;Gyldig fra;Til dato\r\n"
        ";;;;\r\nSøren;077777; RTM ;03.04.2027;04-04-2027 18:00\r\n"
    )
    assert assignments(text.replace(";", separator).encode(encoding)) == [
        Assignment(77777, "rtm", utc("2027-04-02T22:00"), utc("2027-04-04T16:00"), 5)
    ]


def test_a_workbook_is_read_with_its_dates_and_notes(assignments):
    rows = [["Group A"], [], ["install_number", "stream", "from"]]
    rows += [[77777.0, "flat", date(2027, 4, 3), None, "ring first"], ["42", "rtm"]]
    assert assignments(workbook(Notes=[["Read me"]], Data=rows)) == [
        Assignment(77777, "flat", utc("2027-04-02T22:00"), None, 4),
        Assignment(42, "rtm", None, None, 5),
    ]


def test_several_possible_sheets_need_a_choice(assignments):
    book = workbook(A=[["household"], [1]], B=[["household"], [2]])
    with pytest.raises(InputError, match=r"'A', 'B'.*--sheet"):
        assignments(book, default_stream="rtm")
    assert assignments(book, default_stream="rtm", sheet="b")[0].household == 2


@pytest.mark.parametrize(
    "content",
    [
        "77777\n\n77778",
        "Pilot 2027\n77777\n77778\n",
        "77777,0\n77778,0\n",
        "77777,\n77778,\n",
        "77777, 77778",
        "77777 77778",
        "77777;77778",
        "77777,rtm\n77778,flat",
        "sep=;\nNr;Installationsnr.\n1;77777\n2;77778",
        workbook(Sheet=[[None, 77777], [None, 77778]]),
    ],
    ids=lambda content: content if isinstance(content, str) else "xlsx",
)
def test_a_bare_list_is_read(numbers, content):
    assert numbers(content) == [77777, 77778]


@pytest.mark.parametrize(
    "cell",
    ["77777.0", "77777,00", "077777", "'77777", '="077777"', "77.777", "77 777", "7.7777E+04"],
)
def test_a_mangled_number_that_is_still_whole_is_read(numbers, cell):
    assert numbers(f"household;note\n{cell};x") == [77777]


def test_all_bad_rows_are_reported_at_once_with_their_lines(assignments):
    rows = {
        "1.23457E+08;rtm": "lost digits to scientific notation",
        "77.000;rtm": "may be 77 or 77000",
        "77777.5;rtm": "not an install number",
        "2147483648;rtm": "out of range",
        ";rtm": "no install number",
        "1;flta": "Did you mean 'flat'",
        "2;": "There is no stream",
        "3;rtm;03/04/2027": "is ambiguous",
        "4;rtm;2027-10-31 02:30": "comes twice",
        "5;rtm;2027-03-28 02:30": "does not exist",
        "6;rtm;2027-02-01;2027-02-01": "not after the start",
        "7;rtm;;;extra": "5 cells",
        "8;flat": "also on line 2",
    }
    with pytest.raises(BadRowsError, match="13 bad rows") as refusal:
        assignments("install number;stream;from;to\n8;rtm\n" + "\n".join(rows))
    reported = str(refusal.value).splitlines()[1:]
    for line, (message, cause) in enumerate(zip(reported, rows.values(), strict=True), 3):
        assert message.startswith(f"Line {line}: ")
        assert cause in message


def test_a_later_date_settles_an_earlier_one(assignments):
    rows = assignments("household,stream,from\n1,rtm,03/04/2027\n2,rtm,04/13/2027")
    assert rows[0].start == utc("2027-03-03T23:00")


def test_a_header_may_name_the_zone_and_a_time_may_be_relative(assignments):
    (row,) = assignments("household,stream,from,to (UTC)\n1,rtm,+2h,2027-06-01")
    assert (row.start, row.end) == (utc("2027-01-01T02:00"), utc("2027-06-01T00:00"))


def test_a_households_rows_apply_in_order_of_time_and_repeats_count_once(assignments):
    rows = assignments("household,stream,from\n1,rtm,2027-06-01\n1,flat,\n1,rtm,2027-06-01")
    assert [(row.stream, row.line) for row in rows] == [("flat", 3), ("rtm", 2)]


def test_overlapping_loans_are_refused(assignments):
    with pytest.raises(BadRowsError, match="Line 3: 1 is also on line 2"):
        assignments("household,stream,from,to\n1,rtm,,2027-06-01\n1,flat,2027-05-01,2027-07-01")


def test_the_default_stream_is_only_for_rows_that_name_none(assignments):
    rows = assignments("household,stream\n1,flat\n2,", default_stream="rtm")
    assert [row.stream for row in rows] == ["flat", "rtm"]


def test_what_was_passed_over_is_said(assignments):
    warnings = []
    assignments("Pilot\nhousehold,stream,moved in\n1,rtm,2020-01-01", warn=warnings.append)
    assert warnings == ["These columns were not used: 'moved in'.", "'Pilot' was taken as a title."]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Nr;Måler\n1;77777\n2;77778", "No column is headed"),
        ("1;77777\n2;77778", "No column is headed"),
        ("101,102,103", "one install number or several"),
        ("7777a\n77778", "Line 1: '7777a'"),
        ("about 77777\n77778", "Line 1: 'about 77777'"),
        ("77777\nhousehold\n77778", "Line 2: 'household'"),
        ("household,from,start\n1,,", "may both be 'from'"),
        ('household,name\n1,"Anna\n2,Bo\n3,"Carl\n', "Line 2: .* quotes"),
        ("household\n", "no households"),
        (workbook(Sheet=[[77.777]]), "not an install number"),
        (workbook(Sheet=[[77777], [77778, 77779]]), "Line 2: The row has 2 cells"),
    ],
    ids=lambda value: value if isinstance(value, str) else "xlsx",
)
def test_no_household_is_guessed_or_dropped(numbers, content, cause):
    with pytest.raises(InputError, match=cause):
        numbers(content)


def test_a_file_without_streams_needs_a_default_that_exists(assignments):
    with pytest.raises(InputError, match="--to"):
        assignments("77777")
    with pytest.raises(InputError, match=r"^There is no stream 'rmt'"):
        assignments("77777", default_stream="rmt")


def test_a_roster_has_the_named_columns(saved):
    path = saved("household;Varme;Post\n2;pumpe;3700\n1;fjernvarme;3730\n2;pumpe;3700")
    assert read_roster(path, columns=["post", "VARME"]) == {
        2: ("3700", "pumpe"),
        1: ("3730", "fjernvarme"),
    }
    with pytest.raises(InputError, match="no column 'size'"):
        read_roster(path, columns=["size"])


def test_a_roster_refuses_a_household_with_two_values(saved):
    with pytest.raises(BadRowsError, match="Line 3: 1 is listed above"):
        read_roster(saved("household;heat\n1;pump\n1;oil"), columns=["heat"])


@pytest.mark.parametrize(
    ("header", "cells", "start", "end"),
    [
        ("Fra og med;Til og med", "13-01-2027;31-01-2027", "01-12T23:00", "01-31T23:00"),
        ("From;To (not inclusive)", "2027-01-13;2027-01-31", "01-12T23:00", "01-30T23:00"),
        ("Since;Stop (UTC)", "2027-01-13;2027-01-31", "01-12T23:00", "01-31T00:00"),
        ("Fra;Kl.;Til;Kl.", "13-01-2027;12.30;14-01-2027;6", "01-13T11:30", "01-14T05:00"),
        ("Start time;Start date;End", "12:00;2027-01-13;", "01-13T11:00", None),
        ("Fra;Til", "nu;indtil videre", "01-01T00:00", None),
        ("Fra;Udløb", "13-01-2027;31-12-9999", "01-12T23:00", None),
    ],
)
def test_starts_and_ends_are_read_as_their_headers_say(assignments, header, cells, start, end):
    (row,) = assignments(f"installationsnummer;{header}\n7;{cells}", default_stream="rtm")
    assert (row.start, row.end) == (utc(f"2027-{start}"), end and utc(f"2027-{end}"))


def test_a_time_of_day_without_its_date_is_a_bad_row(assignments):
    with pytest.raises(BadRowsError, match="Line 2: '12:00' is not a date"):
        assignments("installationsnummer;fra;kl\n7;;12:00", default_stream="rtm")


def test_metering_points_under_their_own_header_are_told_what_they_are(saved):
    with pytest.raises(InputError, match=r"No column is headed .* Line 2: .* metering point"):
        read_roster(saved("Målepunkt;stream\n571313100012345678;peak"))
