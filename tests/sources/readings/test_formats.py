"""Each format is read as its source means it."""

import json
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from ecogrid.errors import InputError
from support.environment import public_file
from support.markets import run
from support.readings import read

POINT = "571313100000012345"
OLD = "Målepunkt id;Fra dato;Til dato;Mængde;Måleenhed;Kvalitet;Type;"
NEW = "MålepunktsID;Fra_dato;Til_dato;Mængde;Måleenhed;Kvalitet;Type"


@pytest.fixture
def save(tmp_path):
    def write(*lines, name="readings.csv", encoding="utf-8-sig"):
        (tmp_path / name).write_bytes("".join(f"{line}\r\n" for line in lines).encode(encoding))
        return tmp_path / name

    return write


def eloverblik(*rows):
    return [f"{POINT};{start};{end};{kwh};KWH;{rest}" for start, end, kwh, rest in rows]


@pytest.mark.slow
def test_the_london_file_is_read_with_its_repeats_and_its_null_reported():
    path = public_file("readings/lcl_one_std_household_halfhourly.csv")
    stated = {line.split(",")[2]: line.split(",")[3] for line in path.read_text().splitlines()[1:]}
    rows, found = read(path, timezone="Europe/Copenhagen")
    assert found == {"repeats": 4, "missing": 1, "gaps": 1}
    assert rows[0] == ("MAC003718", "2012-10-17T13:00", "2012-10-17T13:30", 0.09)
    assert [row[3] for row in rows] == [float(kwh) for kwh in stated.values() if kwh != "Null"]


@pytest.mark.parametrize("newest_first", [False, True])
def test_the_repeated_autumn_hour_is_kept_and_a_total_is_not_counted_twice(save, newest_first):
    hours = [(1, "0,100"), (2, "0,200"), (2, "0,200"), (3, "0,400")]
    lines = eloverblik(
        *(
            (f"2017-10-29 0{hour}.00", f"2017-10-29 0{hour + 1}.00", kwh, "Målt;Tidsserier;")
            for hour, kwh in hours
        ),
        ("2017-10-01 00.00", "2018-01-01 00.00", "1.796,000", "Målt;Måling;"),
        ("2018-01-01 00.00", "2018-04-01 00.00", "2.001,000", "Målt;Måling;"),
    )
    rows, found = read(save(OLD, *(lines[::-1] if newest_first else lines)))
    assert [row[1:] for row in rows] == [
        ("2017-10-28T23:00", "2017-10-29T00:00", 0.1),
        ("2017-10-29T00:00", "2017-10-29T01:00", 0.2),
        ("2017-10-29T01:00", "2017-10-29T02:00", 0.2),
        ("2017-10-29T02:00", "2017-10-29T03:00", 0.4),
        ("2017-12-31T23:00", "2018-03-31T22:00", 2001),
    ]
    assert found == {"totals": 1, "gaps": 1}


@pytest.mark.parametrize("order", ["time", "reversed", "text"])
@pytest.mark.parametrize("ends", [True, False])
def test_quarters_of_the_repeated_hour_are_told_apart_by_their_order(save, order, ends):
    from ecogrid.model.times import find_zone

    first, quarter = datetime(2026, 10, 24, 20, tzinfo=UTC), timedelta(minutes=15)
    walls = [(first + n * quarter).astimezone(find_zone("Europe/Copenhagen")) for n in range(41)]
    times = [f"{wall:%Y-%m-%d %H:%M}" for wall in walls]
    lines = [f"7,{times[n]},{times[n + 1] if ends else ''},{n % 7}.5" for n in range(40)]
    if order != "time":
        lines = lines[::-1] if order == "reversed" else sorted(lines, key=lambda line: line[:18])
    rows, found = read(save("household,start,end,kWh", *lines), timezone="Europe/Copenhagen")
    assert [row[3] for row in rows] == [n % 7 + 0.5 for n in range(40)]
    assert (rows[0][1], rows[-1][2], found) == ("2026-10-24T20:00", "2026-10-25T06:00", {})


def test_a_lone_row_in_the_repeated_hour_is_not_guessed(save):
    lines = (f"7,2026-10-25 0{hour}:00,1" for hour in range(5))
    rows, found = read(save("household,time,kWh", *lines), timezone="Europe/Copenhagen")
    assert (len(rows), found) == (4, {"unplaced": 1, "gaps": 1})


@pytest.mark.parametrize("end", ["02", "03"])
def test_the_hour_before_the_clocks_go_forward_lasts_an_hour(save, end):
    lines = eloverblik(
        ("29-03-2026 01:00:00", f"29-03-2026 {end}:00:00", "1,250", "Målt;Tidsserie"),
        ("29-03-2026 03:00:00", "29-03-2026 04:00:00", "2,500", "Estimeret;Tidsserie"),
    )
    assert read(save(NEW, *lines)) == (
        [
            (POINT, "2026-03-29T00:00", "2026-03-29T01:00", 1.25),
            (POINT, "2026-03-29T01:00", "2026-03-29T02:00", 2.5),
        ],
        {"estimated": 1},
    )


def test_eloverblik_s_json_gives_consumption_alone_and_names_a_failed_meter(save):
    def result(kind, *points):
        period = {
            "resolution": "PT15M",
            "timeInterval": {"start": "2026-01-01T23:00:00Z", "end": "2026-01-02T23:00:00Z"},
            "Point": [
                {"position": n, "out_Quantity.quantity": kwh, "out_Quantity.quality": quality}
                for n, kwh, quality in points
            ],
        }
        series = {"mRID": POINT, "businessType": kind, "Period": [period]}
        return {"success": True, "MyEnergyData_MarketDocument": {"TimeSeries": [series]}}

    results = [
        result("A04", ("1", "1.234", "A04"), ("2", "0", "A02"), ("4", "0.5", "A03")),
        result("A01", ("1", "9", "A04")),
        {"success": False, "id": "5713", "errorText": "No", "MyEnergyData_MarketDocument": None},
    ]
    assert read(save(json.dumps({"result": results}))) == (
        [
            (POINT, "2026-01-01T23:00", "2026-01-01T23:15", 1.234),
            (POINT, "2026-01-01T23:45", "2026-01-02T00:00", 0.5),
        ],
        {"missing": 1, "estimated": 1, "production": 1, "failed": 1, "gaps": 1},
    )


def test_elhub_s_file_goes_by_its_name_and_its_production_is_left_out(save):
    span = "2026-01-01T00:00:00+01:00;2026-01-01T01:00:00+01:00"
    path = save(
        "Fra;Til;Målenavn;Volum;Enhet;Kvalitet;Registreringstidspunkt",
        f"{span};KWH 60 Forbruk;1,234;kWh;Målt;2026-01-02T03:00:00+01:00",
        f"{span};KWH 60 Produksjon;5,000;kWh;Målt;2026-01-02T03:00:00+01:00",
        name=f"verdier-{POINT}.csv",
    )
    row = "2025-12-31T23:00", "2026-01-01T00:00", 1.234
    assert read(path) == ([(POINT, *row)], {"production": 1, "named": 1})
    assert read(path, household="7")[0] == [("7", *row)]


def test_our_export_gives_the_household_s_energy_and_neither_price_nor_register(save):
    from ecogrid.gateways.interop.export import _COLUMNS

    names = ["household", *(column.name for column in _COLUMNS)]

    def line(resource, measure, value, unit, end="2027-01-12T12:00:00Z"):
        cells = {"household": "7", "start_utc": "2027-01-12T11:00:00Z", "end_utc": end}
        cells |= {"resource": resource, "measure": measure, "value": value, "value_unit": unit}
        cells |= {"price": "500", "unit": "MWh", "status": "sent"}
        return ",".join(cells.get(name, "") for name in names)

    path = save(
        ",".join(names),
        line("", "RealEnergy usage", "1500", "Wh"),
        line("heat pump", "RealEnergy usage", "900", "Wh"),
        line("solar", "RealEnergy usage", "400", "Wh"),
        line("", "RealEnergy reading", "123456", "Wh", end=""),
        line("", "Voltage usage", "230", "V"),
    )
    rows, found = read(path)
    assert rows == [("7", "2027-01-12T11:00", "2027-01-12T12:00", 1.5)]
    assert found == {"other": 3, "production": 1}


@pytest.mark.parametrize(
    "text",
    [
        "household,start,end,kWh|7,2027-01-13 23:00,2027-01-13 23:30,0.5"
        "|7,2027-01-13 23:30,2027-01-14,1",
        "install number;time;Wh|7;13.01.2027 23:00;500|7;13.01.2027 23:30;1000",
        "household,timestamp,load_kw|7,2027-01-13T23:00Z,1|7,2027-01-13T23:30Z,2",
        "id,end,consumption (kWh)|7,2027-01-13 23:30,0.5|7,2027-01-13 24:00,1",
        "Dato;Klokken;Husstand;Forbrug kWh|13-01-2027;23:00;7;0,5|13-01-2027;23:30;7;1",
        "household,date,from,to,kwh|7,2027-01-13,23:00,23:30,0.5|7,2027-01-13,23:30,00:00,1",
        "household,start,end,kWh|7,2027-01-13 23:00,2027-01-13 23:29:59,.5"
        "|7,2027-01-13 23:30,2027-01-13 23:59,1",
        "household,start,production_kwh,consumption_kwh,DKK/kWh|7.0,1799881200,9,0.5,2"
        "|7.0,1799883000,9,1,2",
    ],
)
def test_plain_tables_of_many_shapes_give_the_same_readings(save, text):
    assert read(save(*text.split("|")), timezone="UTC") == (
        [
            ("7", "2027-01-13T23:00", "2027-01-13T23:30", 0.5),
            ("7", "2027-01-13T23:30", "2027-01-14T00:00", 1),
        ],
        {},
    )


@pytest.mark.parametrize("zone", ["Europe/Copenhagen", None])
@pytest.mark.parametrize("number", [pa.float32(), pa.float64(), pa.string()])
def test_parquet_keeps_its_digits_and_its_nulls(tmp_path, zone, number):
    starts = [datetime(2027, 1, 1, hour, tzinfo=UTC) for hour in range(3)]
    columns = {
        "metering_point": [int(POINT)] * 3,
        "start": pa.array(starts, pa.timestamp("ns", zone)),
        "kwh": pa.array([0.1, None, 2.0]).cast(number),
    }
    parquet.write_table(pa.table(columns), tmp_path / "readings")
    rows, found = read(tmp_path / "readings", timezone=None if zone else "UTC")
    assert rows == [
        (POINT, "2027-01-01T00:00", "2027-01-01T01:00", 0.1),
        (POINT, "2027-01-01T02:00", "2027-01-01T03:00", 2),
    ]
    assert found == {"missing": 1, "gaps": 1}


def hourly(*rows):
    return [
        f"{who},2027-01-01T0{hour}:00Z,2027-01-01T0{hour + 1}:00Z,{rest}"
        for who, hour, rest in rows
    ]


def test_a_measured_value_replaces_an_estimate_and_a_disputed_one_is_unknown(save):
    header = "household,start,end,kWh,quality"
    first = save(header, *hourly((7, 0, "1,estimated"), (7, 1, "2,"), (7, 2, "3,")), name="a.csv")
    second = save(header, *hourly((7, 0, "1.5,measured"), (7, 1, "2.5,"), (7, 2, "3,")))
    rows, found = read(first, second)
    assert [row[3] for row in rows] == [1.5, 3]
    assert found == {"replaced": 1, "conflicts": 2, "repeats": 1, "gaps": 1}


def test_meters_side_by_side_are_added_only_where_all_have_readings(save):
    meters = save("metering point,install number", "01,7", "1,7", "2,7", name="meters.csv")
    lines = hourly(("01", 0, 1), ("01", 1, 1), ("01", 2, 1), (1, 0, 10), (2, 2, 20), (3, 0, 5))
    rows, found = read(save("metering point,start,end,kWh", *lines), meters=meters)
    assert [(row[0], row[3]) for row in rows] == [("7", 11), ("7", 21)]
    assert found == {"summed": 1, "partial": 1, "unmapped": 1, "gaps": 1}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize("separator", ";\t,")
@pytest.mark.parametrize("spelling", ["%d-%m-%Y %H:%M:%S", "%d/%m/%y %H.%M", "%d %b %Y %I:%M %p"])
def test_another_encoding_separator_or_date_spelling_changes_nothing(
    save, encoding, separator, spelling
):
    times = [datetime(2026, 2, 1, hour, tzinfo=UTC).strftime(spelling) for hour in (13, 14)]
    table = [NEW.split(";"), [POINT, *times, '"1,250"', "KWH", "Målt", "Tidsserie"]]
    path = save(*map(separator.join, table), encoding=encoding)
    pairs = [["Installationsnummer", "Målepunkt"], ["77777", f"'{POINT}"]]
    meters = save(*map(separator.join, pairs), name="meters.csv", encoding=encoding)
    assert read(path, meters=meters) == (
        [("77777", "2026-02-01T12:00", "2026-02-01T13:00", 1.25)],
        {},
    )


@pytest.mark.parametrize(
    ("text", "cause", "mend"),
    [
        (
            "household,start,kWh|7,2027-01-01 00:00,1|7,2027-01-01 01:00,1",
            "--timezone",
            {"timezone": "UTC"},
        ),
        (
            "household,start,kWh|7,2027-01-01T00:00Z,1",
            "--resolution",
            {"resolution": timedelta(hours=1)},
        ),
        (
            "household,start UTC,kWh|7,01/02/2027 00:00,1|7,01/02/2027 01:00,1",
            "--date-order",
            {"date_order": "dmy"},
        ),
        (
            "household;start;Wh|7;2027-01-01T00:00Z;1.234|7;2027-01-01T01:00Z;900",
            "--decimal",
            {"decimal": ","},
        ),
        (
            "household,start,a|7,2027-01-01T00:00Z,1|7,2027-01-01T01:00Z,1",
            "--value-column",
            {"value_column": "A"},
        ),
        ("household,start,production kWh|7,2027-01-01T00:00Z,1", "No column is known", None),
        (
            "household,start,kWh|7,2027-01-01T00:00Z,1|7,2027-01-01T01:00Z,1O",
            "Line 3: '1O' is not a reading",
            None,
        ),
        (
            "household,start,kWh|7,2027-01-01T00:00Z,1|,2027-01-01T01:00Z,1",
            "Line 3: .* no household",
            None,
        ),
        ("household,start,kWh|7,2027-01-01T00:00Z,0,5", "Line 2: The row has 4 cells", None),
        ("meter;start;kWh|5,71313E+17;2027-01-01T00:00Z;1", "lost digits", None),
        (
            "household,start,end,kWh|7,2027-01-01T01:00Z,2027-01-01T00:00Z,1",
            "does not end after",
            None,
        ),
        ("household,start DK,kWh|7,2026-03-29 02:00,1", "not in local time", None),
        ('{"records": []}', "not a time series", None),
        ("[1]", "not a list of objects", None),
    ],
)
def test_a_doubtful_file_is_refused_and_the_advice_works(save, text, cause, mend):
    path = save(*text.split("|"))
    with pytest.raises(InputError, match=f"readings.csv: .*{cause}"):
        read(path)
    if mend:
        assert read(path, **mend)[0]


def test_hours_are_not_taken_for_quarters_with_gaps_when_the_resolution_changes(save):
    start = datetime(2027, 1, 1, tzinfo=UTC)
    minutes = [*range(0, 1440, 60), *range(1440, 2880, 15)]
    path = save("household,start,kWh", *(f"7,{start + timedelta(minutes=n)},1" for n in minutes))
    with pytest.raises(InputError, match="15 minutes apart, but 60 from 2027-01-01T00:00:00Z"):
        read(path)


def test_a_metering_point_that_a_workbook_holds_as_a_number_is_refused(save, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["metering point", "install number"])
    book.active.append([int(POINT), 7])
    book.save(tmp_path / "meters.xlsx")
    with pytest.raises(InputError, match=r"meters\.xlsx: Line 2: .* lost digits"):
        read(save("meter,start,end,kWh", *hourly((POINT, 0, 1))), meters=tmp_path / "meters.xlsx")


def test_one_meter_cannot_belong_to_two_households(save):
    meters = save("metering point,install number", f"{POINT},7", f"{POINT},8", name="meters.csv")
    with pytest.raises(InputError, match="both 7 and 8"):
        read(save("meter,start,end,kWh", *hourly((POINT, 0, 1))), meters=meters)


def test_the_command_prints_csv_that_it_reads_again_and_needs_no_market(save, tmp_path):
    path = save(
        "household,start,end,Wh", *hourly((7, 0, 300), (7, 2, 0), (7, 2, 0), (7, 3, "0.01"))
    )
    result = run("--dir", tmp_path / "none", "readings", "read", path)
    assert result.out.splitlines() == [
        "household,start_utc,end_utc,kwh",
        "7,2027-01-01T00:00:00Z,2027-01-01T01:00:00Z,0.3",
        "7,2027-01-01T02:00:00Z,2027-01-01T03:00:00Z,0",
        "7,2027-01-01T03:00:00Z,2027-01-01T04:00:00Z,0.00001",
    ]
    assert "1 (7 from 2027-01-01T01:00:00Z to 2027-01-01T02:00:00Z)" in result.err
    assert run("readings", "read", save(result.out, name="again.csv")).out == result.out
    printed = run("readings", "read", path, "--json").json()
    assert [row["kwh"] for row in printed["readings"]] == [0.3, 0, 0.00001]
    assert [finding["kind"] for finding in printed["findings"]] == ["gaps", "repeats"]


@pytest.mark.parametrize(
    ("header", "kwh"),
    [
        *((name, 2) for name in ("k Wh", "energy_k_wh", "kW h", "kW-h", "kW·h", "kilowatt hours")),
        *((name, 0.002) for name in ("watt hours", "week Wh", "W h")),
        ("load k W", 1),
        ("load (MW)", 1000),
    ],
)
def test_a_unit_that_is_spelled_in_parts_is_not_taken_for_one_of_them(save, header, kwh):
    path = save(f"household,start,end,{header}", "1,2027-01-13T00:00Z,2027-01-13T00:30Z,2")
    assert read(path) == ([("1", "2027-01-13T00:00", "2027-01-13T00:30", kwh)], {})


def test_a_metering_point_may_be_grouped_but_not_have_been_a_float(save):
    times = "2027-01-13T00:00Z;2027-01-13T00:30Z;2"
    meters = save("metering point;install number", f"{POINT};7", name="meters.csv")
    for spelled in (f"{int(POINT):,}", f"{int(POINT):,}".replace(",", ".")):
        assert (
            read(save("meter;start;end;kWh", f"{spelled};{times}"), meters=meters)[0][0][0] == "7"
        )
    with pytest.raises(InputError, match="lost digits"):
        read(save("meter;start;end;kWh", f"{float(POINT):.1f};{times}"), meters=meters)


def test_a_full_disk_is_named(save, monkeypatch):
    path = save("household,start,end,kWh", "1,2027-01-13T00:00Z,2027-01-13T00:30Z,2")
    monkeypatch.setattr(tempfile, "SpooledTemporaryFile", lambda _: Path("/dev/full").open("r+b"))  # noqa: SIM115
    with pytest.raises(InputError, match=r"No space left on device\. Set TMPDIR"):
        read(path)
