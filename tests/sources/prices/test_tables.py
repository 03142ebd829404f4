import csv
import io
from datetime import datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecogrid.errors import InputError
from ecogrid.sources.prices.files import PriceOptions, read_price_file
from support.price_documents import slots, utc, workbook

DANISH = {"timezone": "Europe/Copenhagen"}
QUARTER = timedelta(minutes=15)
ENERGINET = """\
TimeUTC;TimeDK;PriceArea;DayAheadPriceEUR;DayAheadPriceDKK
2026-01-20 00:45:00;2026-01-20 01:45:00;DK2;-1,500000;-11,190000
2026-01-20 00:15:00;2026-01-20 01:15:00;DK2;0,000000;
2026-01-20 00:00:00;2026-01-20 01:00:00;DK2;200,000000;1492,000000
"""
OLD_EXPORT = '"MTU ({})","Day-ahead Price [EUR/MWh]","Currency","BZN|DK1"\n'
NEW_EXPORT = (
    '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)",'
    '"Intraday Period (CET/CEST)","Intraday Price (EUR/MWh)"\n'
)


def old_export(zone, day, *rows):
    lines = (f'"{day} {start} - {day} {end}","{price}","EUR"\n' for start, end, price in rows)
    return OLD_EXPORT.format(zone) + "".join(lines)


def hourly(*values, header="Time (UTC);Price (EUR/MWh)"):
    return header + "".join(f"\n2026-01-20 {hour:02}:00;{v}" for hour, v in enumerate(values))


def values(series):
    return [price.value for price in series.prices]


def test_energinet_is_read_in_eur_unless_asked_and_a_missing_row_stays_a_gap(read):
    series = read(ENERGINET)
    assert slots(series) == [
        "00:00-00:15 200.000000",
        "00:15-00:30 0.000000",
        "00:45-01:00 -1.500000",
    ]
    assert series.summary().gaps == ((utc("2026-01-20T00:30"), utc("2026-01-20T00:45")),)


def test_an_empty_dkk_cell_is_never_zero(read):
    series = read(ENERGINET, currency="DKK")
    assert values(series) == [1492, Decimal("-11.19")]
    assert "no DKK price for 2026-01-20T00:15:00Z to 2026-01-20T00:45:00Z" in series.warnings[0]


def test_a_rate_fills_only_the_empty_dkk_cells(read):
    series = read(ENERGINET.replace("0,000000;\n", "2;\n"), currency="DKK", rate=Decimal(8))
    assert values(series) == [1492, 16, Decimal("-11.19")]


def test_a_rate_from_dkk_is_not_applied_to_the_eur_column(read):
    series = read(ENERGINET, currency="NOK", file_currency="DKK", rate=Decimal(2))
    assert values(series) == [2984, Decimal("-22.38")]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("HourUTC,PriceArea,SpotPriceEUR\n2024-01-01T05:00:00,DK2,1.5", "05:00-06:00 1.5"),
        ("HourDK;SpotPriceDKK\n2024-07-01 05:00;1,5", "03:00-04:00 1.5"),
        ("TimeDK,DayAheadPriceEUR\n2026-01-01 05:00,1.5", "04:00-04:15 1.5"),
        ('[{"HourUTC":"2024-01-01T05:00:00Z","SpotPriceEUR":1.234}]', "05:00-06:00 1.234"),
        (
            '{"result":{"records":[{"HourUTC":"2019-01-01T05:00","SpotPriceEUR":1}]}}',
            "05:00-06:00 1",
        ),
    ],
)
def test_one_row_of_energinet_has_its_datasets_resolution(read, content, expected):
    assert slots(read(content)) == [expected]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "utf-32"]
)
@pytest.mark.parametrize(("separator", "line_end"), [(",", "\n"), (";", "\r\n"), ("\t", "\r")])
def test_a_table_saved_again_gives_the_same_prices(read, encoding, separator, line_end):
    rows = [line.split(";") for line in ENERGINET.splitlines()]
    writer = csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=line_end)
    writer.writerows([["Priser på Bornholm, januar"], [], *rows[:2], [""] * 5, *rows, []])
    assert read(text.getvalue().encode(encoding)) == read(ENERGINET)


def test_a_file_that_a_spreadsheet_wrapped_into_one_column_is_read(read):
    original = old_export("UTC", "01.02.2024", ("00:00", "01:00", "1.50"))
    rows = [[line] for line in original.splitlines()]
    csv.writer(text := io.StringIO()).writerows(rows)
    assert read(text.getvalue()) == read(workbook(Sheet=rows)) == read(original)


@pytest.mark.parametrize(
    ("zone", "hour"), [("UTC", 12), ("CET", 10), ("EET/EEST", 9), ("WET/WEST", 11)]
)
def test_an_exports_own_zone_wins_over_the_option(read, zone, hour):
    series = read(old_export(zone, "01.07.2024", ("12:00", "13:00", 1)), timezone="Asia/Tokyo")
    assert (series.prices[0].start.hour, series.area) == (hour, "DK1")


def test_the_old_export_has_the_autumn_hour_twice(read):
    rows = [
        ("01:00", "02:00", 1),
        ("02:00", "03:00", 2),
        ("02:00", "03:00", 3),
        ("03:00", "04:00", 4),
    ]
    assert slots(read(old_export("CET/CEST", "27.10.2024", *rows))) == [
        "23:00-00:00 1",
        "00:00-01:00 2",
        "01:00-02:00 3",
        "02:00-03:00 4",
    ]


def test_the_hour_that_spring_skips_may_be_listed_but_not_priced(read):
    def export(price):
        rows = [("01:00", "02:00", 1), ("02:00", "03:00", price), ("03:00", "04:00", 2)]
        return old_export("CET/CEST", "31.03.2024", *rows)

    assert slots(read(export(""))) == ["00:00-01:00 1", "01:00-02:00 2"]
    with pytest.raises(InputError, match=r"Line 3: .* does not exist"):
        read(export(5))


@pytest.mark.parametrize("blank", ["", "-", "n/e", "N/A"])
def test_a_mark_for_no_price_is_a_gap(read, blank):
    series = read(old_export("UTC", "01.02.2024", ("00:00", "01:00", 0), ("01:00", "02:00", blank)))
    assert slots(series) == ["00:00-01:00 0"]
    assert "no EUR price for 2024-02-01T01:00:00Z" in series.warnings[0]


def test_the_new_export_gives_sequence_one_of_the_day_ahead_column(read):
    span = "26/10/2025 02:45:00 (CEST) - 26/10/2025 02:00:00 (CET)"
    second, first = (
        f'"{span}","BZN|DE-LU","Sequence Sequence {n}","{n}","x","9"\n' for n in (2, 1)
    )
    assert slots(read(NEW_EXPORT + second + first)) == ["00:45-01:00 1"]
    assert "not published yet" in read(NEW_EXPORT + second).no_data


def test_the_new_exports_dates_have_the_day_first(read):
    row = '"03/04/2026 12:00:00 - 03/04/2026 12:15:00","BZN|FI","Without Sequence","1","",""'
    assert read(NEW_EXPORT + row).prices[0].start == utc("2026-04-03T10:00")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("midnight", "quarters"), [("2025-10-25T22:00", 100), ("2026-03-28T23:00", 92)]
)
def test_local_times_cross_both_clock_changes_in_either_order(read, order, midnight, quarters):
    starts = [utc(midnight) + n * QUARTER for n in range(quarters)]
    local = [start.astimezone(ZoneInfo("Europe/Copenhagen")) for start in starts]
    rows = [f"\n{time:%d-%m-%Y %H:%M};{n}" for n, time in enumerate(local)][::order]
    series = read("Tid;Pris" + "".join(rows), currency="DKK", **DANISH)
    assert [(p.start, p.end, p.value) for p in series.prices] == [
        (start, start + QUARTER, n) for n, start in enumerate(starts)
    ]


@pytest.mark.parametrize("times", ["01:00 02:00 03:00", "01:30 02:00 02:00 02:30 02:30 03:00"])
def test_an_autumn_hour_that_row_order_does_not_settle_is_refused(read, times):
    rows = "".join(f"\n2025-10-26 {time};{n}" for n, time in enumerate(times.split()))
    with pytest.raises(InputError, match=r"Line 3: .* is ambiguous"):
        read("Tid;Pris" + rows, currency="DKK", **DANISH)


def test_a_plain_table_may_go_from_hours_to_quarters(read):
    times = ["00:00", "01:00", "02:00", "03:00", "03:15", "03:30", "04:30"]
    series = read("time,EUR" + "".join(f"\n2026-01-20T{time}Z,1" for time in times))
    assert [(p.end - p.start) / QUARTER for p in series.prices] == [4, 4, 4, 1, 1, 1, 1]


def test_options_name_a_plain_tables_columns_zone_unit_and_currency(read):
    series = read(
        "Hvornår;Netto;Brutto\n2026-01-20 01:00;1,23456;9",
        time_column="hvornår",
        price_column="Netto",
        unit="kwh",
        currency="DKK",
        resolution=timedelta(minutes=5),
        **DANISH,
    )
    assert (slots(series), series.currency) == (["00:00-00:05 1234.56"], "DKK")


@pytest.mark.parametrize(
    ("header", "currency", "per_mwh"),
    [
        ("Time (UTC);Pris (øre/kWh)", "DKK", 125),
        ("Time (UTC);Pris (Øre/K Wh)", "DKK", 125),
        ("Time (UTC);Pris i kr. pr. kWh", "DKK", 12500),
        ("Time (UTC);c€/kWh", "EUR", 125),
        ("Time (UTC);price_ct_per_kwh", "EUR", 125),
        ("Time (UTC);DKK_per_kWh", "DKK", 12500),
        ("Time (UTC);Price [Currency/MWh]", "PLN", "12.5"),
        ("Priser i øre/kWh\nTime (UTC);Pris", "DKK", 125),
        ("Time (UTC);Price\n;EUR/kWh", "EUR", 12500),
    ],
)
def test_a_unit_is_converted_exactly(read, header, currency, per_mwh):
    assert values(read(hourly("12,5", 0, header=header), currency=currency)) == [
        Decimal(per_mwh),
        0,
    ]


def test_a_missing_unit_is_taken_as_mwh_with_a_warning(read):
    assert "taken as per MWh" in read(hourly(1, 2, header="Time (UTC);EUR")).warnings[0]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234,50", "1.234"], ["1234.50", "1234"]),
        (["1,234.50", "1.234"], ["1234.50", "1.234"]),
        (["1 234,5", "\N{MINUS SIGN}2"], ["1234.5", "-2"]),
        (["(2.5)", "2.5-"], ["-2.5", "-2.5"]),
        (["€ 2.5", "1e-05"], ["2.5", "0.00001"]),
        (["1,234", "2,345"], ["1.234", "2.345"]),
    ],
)
def test_numbers_are_read_as_their_column_shows(read, cells, expected):
    assert values(read(hourly(*cells))) == [Decimal(text) for text in expected]


def test_the_decimal_option_settles_an_ambiguous_column(read):
    assert values(read(hourly("1.234", 950), decimal=",")) == [1234, 950]


def test_a_table_with_a_column_for_each_area_needs_a_choice(read):
    rows = [
        ["Delivery Start (CET)", "Delivery End (CET)", "DK1", "DK2"],
        [None, None, "Price (EUR)", "Price (EUR)"],
        ["20.01.2026 01:00:00", "20.01.2026 01:15:00", 1.5, 0.1 + 0.2],
    ]
    assert slots(read(workbook(Prices=rows), area="DK2")) == ["00:00-00:15 0.3"]
    with pytest.raises(InputError, match="several areas: DK1, DK2"):
        read(workbook(Prices=rows))


@pytest.mark.parametrize("hours", ["23:00;00:00", "23:00;24:00", "23 - 00;", "23.00-24.00;"])
def test_dates_and_times_of_day_may_have_columns_of_their_own(read, hours):
    series = read(f"Dato;Fra;Til;DKK/MWh\n20.01.2026;{hours};5", **DANISH)
    assert slots(series) == ["22:00-23:00 5"]


def test_a_workbooks_times_are_rounded_to_the_second(read):
    drifted = datetime.fromisoformat("2026-01-20T00:59:59.999")
    rows = [["HourUTC", "SpotPriceEUR"], [drifted, 1.234], ["Average", 1.234]]
    series = read(workbook(Notes=[["About"]], Data=rows))
    assert slots(series) == ["01:00-02:00 1.234"]
    assert "line 3" in series.warnings[0]


def test_two_columns_need_no_header(read):
    series = read("2026-01-20T00:00Z,1.5\n2026-01-20T01:00Z,2.5\n", currency="EUR")
    assert slots(series) == ["00:00-01:00 1.5", "01:00-02:00 2.5"]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (hourly("1.234", 950), {}, "Line 2: '1.234' is ambiguous"),
        (hourly("1,2E+03", 1), {}, "lost digits"),
        (hourly("#REF!", 1), {}, "Line 2: '#REF!' is not a price"),
        (hourly("$5", 1), {}, "not a price"),
        (hourly("Infinity", 1), {}, "not a price"),
        (hourly(1), {}, "--resolution"),
        (hourly(1, 2), {"unit": "kWh"}, "per MWh, not kWh"),
        (hourly(1, 2), {"rate": Decimal(7)}, "--currency"),
        (hourly(1, 2), {"currency": "DKK", "rate": Decimal(0)}, "not above zero"),
        (hourly(1, 2), {"price_column": "Net"}, "no column 'Net'"),
        (hourly(1, 2, header="Time;EUR"), {}, "--timezone"),
        (hourly(1, 2, header="UTC;Price"), {}, "--currency"),
        (hourly(1, 2, header="UTC;Price"), {"currency": "DKK", "rate": Decimal(7)}, "--file-curr"),
        (hourly(1, 2, header="In EUR\nUTC;Price"), {"currency": "DKK"}, "in EUR, not DKK"),
        (hourly(1, 2, header="UTC;øre/kWh"), {"currency": "EUR"}, "not in EUR"),
        (hourly(1, 2, header="UTC;Price (EUR/100kWh)"), {}, "not a known unit"),
        (hourly(1, 2, header="UTC;Price (mills/kWh)"), {"currency": "USD"}, "not a known unit"),
        (hourly("1;2", "1;2", header="UTC;Price;Tariff EUR"), {}, "--price-column"),
        (hourly("1;PLN", header="UTC;EUR/MWh;Currency"), {}, "currency column says PLN"),
        ("time,EUR\n2026-01-20T00:00Z,12,5", {}, "Line 2: The row has 3 cells"),
        ("time,EUR,\n2026-01-20T00:00Z,12,5", {}, "Line 2: The row has 3 cells"),
        ("Dato;Time;EUR\n20.01.2026;1;5", DANISH, "counted from 0 or from 1"),
        ("HourUTC;SpotPriceEUR\n03/04/2024 00:00;1", {}, "--date-order"),
        ("HourUTC;SpotPriceEUR\n2024-01-01 00:00;66.779.999", {}, "dropped the decimal mark"),
        (ENERGINET.removesuffix("0,000000;1492,000000\n"), {}, "Line 4: the last row is cut short"),
        (ENERGINET + "2026-01-20 00:00;;DK2;7;7", {}, r"two prices .* \(line 4\) and 7 \(line 5\)"),
        ("name;age\nKaren;7", {}, "no known price format"),
        (" \n", {}, "empty"),
        (b"\x1f\x8b\x08", {}, "gzip"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_doubtful_table_is_refused_with_its_cause(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **options)


def test_progress_only_rises_and_ends_at_the_total(saved):
    calls = []
    read_price_file(saved(ENERGINET), progress=lambda *call: calls.append(call))
    assert calls == sorted(calls)
    assert calls[0][0] == 0
    assert calls[-1][0] == calls[-1][1]


@pytest.mark.slow
@given(
    st.sampled_from([ENERGINET, old_export("CET", "27.10.2024", *[("02:00", "03:00", 1)] * 2)]),
    st.lists(
        st.tuples(st.integers(0, 250), st.integers(0, 9), st.text('09;,."-/:\n TZ+é', max_size=4))
    ),
)
def test_a_damaged_table_is_read_or_refused_but_never_crashes(tmp_path_factory, text, edits):
    for position, length, insert in edits:
        text = text[:position] + insert + text[position + length :]
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(text.encode())
    try:
        prices = read_price_file(path, PriceOptions(currency="EUR")).prices
    except InputError:
        return
    times = [time for price in prices for time in (price.start, price.end)]
    assert times == sorted(times)
