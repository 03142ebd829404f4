from datetime import datetime

import pytest

from ecogrid.errors import InputError
from ecogrid.sources.text.dates import DateReader


def read(text, *others, order=None):
    return DateReader([text, *others], order).read(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2027-04-03", "2027-04-03T00:00"),
        ("2027/4/3 6:05", "2027-04-03T06:05"),
        ("03.04.2027 kl. 18.30", "2027-04-03T18:30"),
        ("03-04-2027", "2027-04-03T00:00"),
        ("3.4.27", "2027-04-03T00:00"),
        ("13/4-2027", "2027-04-13T00:00"),
        ("04/04/2027", "2027-04-04T00:00"),
        ("4/13/2027 12:15 AM", "2027-04-13T00:15"),
        ("lørdag den 1. maj 2027", "2027-05-01T00:00"),
        ("3. marts 2027", "2027-03-03T00:00"),
        ("03-Oct-27 1:00 pm", "2027-10-03T13:00"),
        ("Oct 3, 2027", "2027-10-03T00:00"),
        ("2027-04-03 24:00", "2027-04-04T00:00"),
        ("20270403T1830Z", "2027-04-03T18:30Z"),
        ("2027-04-03T18:30:00.000+0200", "2027-04-03T16:30Z"),
        ("2027-04-03 18:30 UTC-05:30", "2027-04-04T00:00Z"),
        ("31.10.2027 02:30 (CET)", "2027-10-31T01:30Z"),
        ("1800000000000", "2027-01-15T08:00Z"),
    ],
)
def test_common_spellings_are_read(text, expected):
    assert read(text) == datetime.fromisoformat(expected)


def test_another_date_or_the_operator_settles_day_and_month():
    assert read("03/04/2027", "13/04/2027").month == 4
    assert read("03/04/2027", "04/13/2027").month == 3
    assert read("03/04/2027", order="mdy").month == 3
    assert read("27-04-03", order="ymd").year == 2027


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["03/04/2027", "2027-12-24"], "day or the month may come first"),
        (["03/04/2027", "13/04/2027", "04/13/2027"], "some the month"),
        (["27-04-03"], "year may come first or last"),
        (["2027-07-01 12:00 CET"], "CET is not in force"),
        (["46480"], "day number"),
        (["31.02.2027"], "not a date"),
        (["2027-04-03 24:30"], "not a date"),
        (["3 marmalade 2027"], "not a date"),
        (["0001-01-01T00:00+01:00"], "not a date"),
    ],
)
def test_what_is_ambiguous_or_impossible_is_refused(texts, cause):
    with pytest.raises(InputError, match=cause):
        read(*texts)
