"""Times that are numbered, that end their slots, that drift, or that run across the page."""

from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pytest

from ecogrid.errors import InputError
from ecogrid.model.times import day_start
from support.price_documents import slots, utc, workbook

ZONE = ZoneInfo("Europe/Copenhagen")
DANISH = {"timezone": "Europe/Copenhagen", "currency": "EUR"}
HOUR, QUARTER = timedelta(hours=1), timedelta(minutes=15)
SPRING, AUTUMN, WINTER = date(2027, 3, 28), date(2027, 10, 31), date(2027, 1, 13)
days = pytest.mark.parametrize("day", [WINTER, SPRING, AUTUMN], ids=str)


def starts(day, step=HOUR):
    first, last = day_start(day, ZONE), day_start(day + timedelta(1), ZONE)
    return [first + n * step for n in range((last - first) // step)]


def whole(day, step=HOUR):
    """What a day is read as, if its prices count up from 100."""
    return [(start, start + step, 100 + n) for n, start in enumerate(starts(day, step))]


def found(series):
    return [(price.start, price.end, price.value) for price in series.prices]


def numbered(name, day, labels):
    rows = (f"\n{day:%d.%m.%Y};{label};{100 + n}" for n, label in enumerate(labels))
    return f"Date;{name};Price" + "".join(rows)


@days
@pytest.mark.parametrize(
    ("name", "step", "first", "label"),
    [
        ("Hour", HOUR, 1, "{}"),
        ("Hour", HOUR, 0, "{:02}"),
        ("Stunde", HOUR, 1, "H{:02}"),
        ("Hour ending", HOUR, 1, "{}"),
        ("Period", HOUR, 1, "{}.0"),
        ("Settlement period", HOUR / 2, 1, "{}"),
        ("Period", QUARTER, 1, "{}"),
        ("Kvarter", QUARTER, 1, "Q{}"),
        ("Quarter", QUARTER, 0, "{}"),
    ],
)
def test_numbers_count_through_a_day_of_any_length(read, day, name, step, first, label):
    labels = [label.format(first + n) for n in range(len(starts(day, step)))]
    assert found(read(numbered(name, day, labels), **DANISH)) == whole(day, step)


@days
@pytest.mark.parametrize("first", [0, 1])
def test_numbers_may_skip_and_repeat_as_the_clocks_do(read, day, first):
    labels = [first + start.astimezone(ZONE).hour for start in starts(day)]
    assert found(read(numbered("Hour", day, labels), **DANISH)) == whole(day)


@days
def test_an_hours_quarters_may_have_a_column_of_their_own(read, day):
    labels = [f"{n // 4 + 1};{n % 4 + 1}" for n in range(len(starts(day, QUARTER)))]
    assert found(read(numbered("Hour;Quarter", day, labels), **DANISH)) == whole(day, QUARTER)


def test_named_hours_find_their_dates_under_any_name(read):
    content = numbered("Hora", WINTER, range(1, 25)).replace("Date", "Fecha")
    assert found(read(content, time_column="Hora", **DANISH)) == whole(WINTER)


def test_numbered_periods_may_go_from_hours_to_quarters_and_stop_short(read):
    counts = {13: 24, 14: 96, 15: 24}
    rows = (f"\n2027-01-{day};{n + 1};1" for day, count in counts.items() for n in range(count))
    prices = read("Date;Period;Price" + "".join(rows), **DANISH).prices
    assert [price.end - price.start for price in prices] == [HOUR] * 24 + [QUARTER] * 120


def test_the_zone_of_numbered_hours_may_head_the_dates(read):
    content = numbered("Hour", WINTER, range(1, 25)).replace("Date", "Date (UTC)")
    assert read(content, **DANISH).prices[0].start == utc("2027-01-13T00:00")


@pytest.mark.parametrize(
    ("day", "labels", "cause"),
    [
        (WINTER, range(1, 26), "Line 26: 2027-01-13 has 24 hours"),
        (SPRING, range(1, 25), "Line 25: 2027-03-28 has 23 hours"),
        (AUTUMN, range(1, 25), "numbers of 2027-10-31 are ambiguous"),
        (AUTUMN, [1, 2, 3, 25, *range(4, 25)], "numbers of 2027-10-31 are ambiguous"),
        (WINTER, range(25), "from 0 or from 1"),
        (WINTER, range(1, 24), "from 0 or from 1"),
        (WINTER, [*range(1, 24), "x"], "Line 25: 'x' is not an hour's number"),
    ],
)
def test_numbers_that_do_not_fit_their_day_are_refused(read, day, labels, cause):
    with pytest.raises(InputError, match=cause):
        read(numbered("Hour", day, labels), **DANISH)


@days
@pytest.mark.parametrize("step", [HOUR, QUARTER])
@pytest.mark.parametrize("clock", ["true", "the start's"])
@pytest.mark.parametrize("name", ["Hour ending", "Hour ended", "Stundenende", "Til"])
def test_times_that_end_their_slots_are_read_as_ends(read, day, step, clock, name):
    ends = [
        (start + step).astimezone(ZONE) if clock == "true" else start.astimezone(ZONE) + step
        for start in starts(day, step)
    ]
    content = f"{name};Price" + "".join(f"\n{e:%F %R};{100 + n}" for n, e in enumerate(ends))
    assert found(read(content, **DANISH)) == whole(day, step)
    assert found(read(content, time_column=name, **DANISH)) == whole(day, step)


@pytest.mark.parametrize("last", ["24:00", "00:00"])
def test_a_days_last_hour_may_end_on_its_own_date(read, last):
    labels = [*(f"{hour:02}:00" for hour in range(1, 24)), last]
    assert found(read(numbered("Hour ending", WINTER, labels), **DANISH)) == whole(WINTER)


def test_a_title_may_say_that_times_are_ends(read):
    content = "All times are hour ending\nTime (UTC);EUR\n2027-01-13 01:00;1\n2027-01-13 02:00;2"
    assert slots(read(content)) == ["00:00-01:00 1", "01:00-02:00 2"]


@days
@pytest.mark.parametrize(
    "form",
    ["{0:%F} Kl. {0:%H}-{1:%H}", "{0:%d.%m.%Y %H}-{1:%H}", "{0:%F %R}-{1:%R}", "{0:%F} kl {0:%R}"],
)
def test_a_cell_may_hold_a_date_and_a_range_of_hours(read, day, form):
    local = [start.astimezone(ZONE) for start in starts(day)]
    rows = (f"\n{form.format(each, each + HOUR)};{100 + n}" for n, each in enumerate(local))
    assert found(read("Tid;Pris" + "".join(rows), **DANISH)) == whole(day)


def test_an_offset_is_no_range(read):
    rows = (f"\n2027-01-13 {hour:02}:00-05:00;{hour}" for hour in (4, 5))
    assert slots(read("Time;EUR" + "".join(rows))) == ["09:00-10:00 4", "10:00-11:00 5"]


@pytest.mark.parametrize("drift", [-5, 5])
def test_drift_may_add_up_to_seconds(read, drift):
    first = datetime.fromisoformat("2027-01-13")
    times = [first + n * (HOUR + timedelta(milliseconds=drift)) for n in range(1000)]
    prices = read("UTC;EUR" + "".join(f"\n{each};1" for each in times)).prices
    assert [p.start for p in prices] == [utc("2027-01-13T00:00") + n * HOUR for n in range(1000)]


def test_slots_of_seconds_are_not_taken_for_drift(read):
    series = read("UTC;EUR" + "".join(f"\n2027-01-13 00:00:{s:02};1" for s in (0, 5, 10)))
    assert [price.start.second for price in series.prices] == [0, 5, 10]


@pytest.mark.parametrize("form", ["{}", "{}.0", "{}000", "{}000000000"])
@pytest.mark.parametrize("header", ["unix_seconds,price\n", "timestamp,price\n", ",0\n", ""])
def test_unix_times_are_in_utc(read, form, header):
    rows = (f"{form.format(1799794800 + 3600 * n)},{n}\n" for n in range(2))
    assert slots(read(header + "".join(rows), currency="EUR")) == ["23:00-00:00 0", "00:00-01:00 1"]


def test_a_wrong_end_date_is_mended_only_where_the_clocks_go_forward(read):
    content = "Start date;End date;Price\nMar 28, 2027 1:45 AM;Mar 27, 2027 2:00 AM;1"
    assert slots(read(content, **DANISH)) == ["00:45-01:00 1"]
    with pytest.raises(InputError, match="Line 2: The price does not end after it starts"):
        read(content.replace("Mar", "Apr"), **DANISH)


@days
@pytest.mark.parametrize("label", ["Hour {}", "H{:02}", "{}", "HE{}", "Time {} (EUR/MWh)"])
def test_numbered_hours_may_run_across_the_page(read, day, label):
    prices = [str(100 + n) for n in range(len(starts(day)))]
    header = ["Dato", *(label.format(n) for n in range(1, 26)), "Average price"]
    row = [f"{day}", *prices, *[""] * (25 - len(prices)), "7"]
    assert found(read(f"{';'.join(header)}\n{';'.join(row)}", **DANISH)) == whole(day)


@days
def test_the_repeated_hour_may_have_a_column_all_year(read, day):
    prices = [100 + n for n in range(len(starts(day)))]
    row = [*prices[:-21], *[None] * (25 - len(prices)), *prices[-21:]]
    header = [f"Hour {n}" for n in (1, 2, "3A", "3B", *range(4, 25))]
    assert found(read(workbook(A=[["Delivery day", *header], [day, *row]]), **DANISH)) == whole(day)


@pytest.mark.parametrize(
    "labels",
    [
        [time(hour) for hour in range(24)],
        [f"{hour + 1:02}:00" for hour in range(24)],
        [f"{hour:02}-{hour + 1:02}" for hour in range(24)],
        list(range(24)),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_times_of_day_may_run_across_the_page_or_down_it(read, labels):
    rows = [[None, *labels], *([WINTER + timedelta(n), *range(100, 124)] for n in range(2))]
    expected = whole(WINTER) + whole(WINTER + timedelta(1))
    assert found(read(workbook(Sheet=rows), **DANISH)) == expected
    turned = [*map(list, zip(*rows, strict=True)), ["Average", 7, 7]]
    turned[0][0] = "Hour ending" if labels[-1] == "24:00" else "Hour"
    assert found(read(workbook(Sheet=turned), **DANISH)) == expected
