"""A large file, cut into blocks, gives what it would give if it were read whole."""

from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pytest
from pyarrow import parquet

from ecogrid.errors import InputError
from ecogrid.model.times import find_zone
from ecogrid.sources.readings import blocks, spool
from support.readings import read

HEADER = "MålepunktsID;Fra_dato;Til_dato;Mængde;Måleenhed;Kvalitet;Type"
FIRST = datetime(2026, 10, 22, tzinfo=UTC)
COPENHAGEN = find_zone("Europe/Copenhagen")


def lines():
    hours = [(FIRST + timedelta(hours=n)).astimezone(COPENHAGEN) for n in range(121)]
    times = [f"{hour:%d-%m-%Y %H:%M}" for hour in hours]
    return [
        f"57131310000001234{meter};{times[n]};{times[n + 1]};{n % 9},{meter}25;KWH;Målt;Tidsserie"
        for n in range(120)
        for meter in range(3)
    ]


@pytest.fixture(params=["pyarrow", "plain"])
def in_blocks(request, monkeypatch):
    def read_in_blocks(path, **options):
        for name, size in (("HEAD_BYTES", 500), ("LARGE_BYTES", 1000), ("BLOCK_BYTES", 1500)):
            monkeypatch.setattr(blocks, name, size)
        monkeypatch.setattr(spool, "_IN_MEMORY", 1000)
        if request.param == "plain":
            monkeypatch.setattr(blocks, "find_spec", lambda _: None)
        return read(path, **options)

    return read_in_blocks


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_odd_rows_far_into_a_file_are_read_as_in_a_small_one(
    tmp_path, in_blocks, encoding, newline
):
    rows = lines()
    rows[50] = rows[50].replace(";7,225;", ";1.007,225;")
    rows[90] = rows[90].replace(";3,025;", ";Null;")
    rows[120] = rows[120].replace(";", " ; ")
    for place, odd in (
        (340, ";;;;;;"),
        (300, rows[10]),
        (260, HEADER),
        (180, ""),
        (150, "# a note"),
    ):
        rows.insert(place, odd)
    path = tmp_path / "large.csv"
    path.write_bytes(newline.join(["My readings", "", HEADER, *rows]).encode(encoding))
    whole = read(path)
    assert (len(whole[0]), whole[1]) == (359, {"missing": 1, "gaps": 1, "repeats": 1})
    assert max(row[3] for row in whole[0]) == 1007.225
    assert in_blocks(path) == whole


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        ((",025", ".5"), "decimal mark"),
        (("-10-", "-13-"), "not a date"),
        ((";KWH", ";;KWH"), "8 cells"),
    ],
)
def test_a_fault_far_into_a_file_is_refused_with_its_line(tmp_path, in_blocks, slip, cause):
    rows = lines()
    rows[300] = rows[300].replace(*slip)
    rows.insert(100, "")
    (tmp_path / "large.csv").write_text("\n".join([HEADER, *rows]))
    with pytest.raises(InputError, match=f"Line 303: .*{cause}"):
        in_blocks(tmp_path / "large.csv")


def quarters(spell, count=300):
    """Two households' rows, over the night when the clocks go back."""
    first = datetime(2026, 10, 23, tzinfo=UTC)
    times = [spell(first + timedelta(minutes=15 * n)) for n in range(count + 1)]
    return [[str(h), times[n], times[n + 1], n % 7 / 4] for h in (1, 2) for n in range(count)]


def saved(path, rows, header="household,start,end,kWh"):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


ISO_SPELLINGS = {
    "utc": lambda time: f"{time:%Y-%m-%dT%H:%M:%SZ}",
    "offset": lambda time: time.astimezone(COPENHAGEN).isoformat(),
    "local": lambda time: f"{time.astimezone(COPENHAGEN):%Y-%m-%d %H:%M}",
}


@pytest.mark.parametrize("spelling", ISO_SPELLINGS)
@pytest.mark.parametrize("by_time", [False, True])
def test_iso_times_in_bulk_keep_gaps_repeats_totals_and_the_autumn_hour(
    tmp_path, in_blocks, spelling, by_time
):
    rows = quarters(ISO_SPELLINGS[spelling])
    total = ["1", rows[100][1], rows[103][2], 99]
    if by_time:
        rows = [row for pair in zip(rows[:300], rows[300:], strict=True) for row in pair]
    rows[250][3] = "Null"
    rows[450:452] = [rows[450], rows[20], total]
    path = saved(tmp_path / "large.csv", rows)
    whole = read(path, timezone="Europe/Copenhagen")
    assert (len(whole[0]), whole[1]) == (598, {"gaps": 2, "missing": 1, "repeats": 1, "totals": 1})
    assert in_blocks(path, timezone="Europe/Copenhagen") == whole


@pytest.mark.parametrize(
    "start", ["2026-10-28T10:07:00Z", "2026-10-28T12:07+02:00", "2026-10-28 11:07:00 "]
)
def test_a_time_unlike_the_others_is_read_as_it_is(tmp_path, in_blocks, start):
    rows = quarters(ISO_SPELLINGS["utc"])
    rows.insert(200, ["3", start, "2026-10-28T10:14:59Z", 1])
    found, _ = in_blocks(saved(tmp_path / "large.csv", rows), timezone="Europe/Copenhagen")
    assert found[600:] == [("3", "2026-10-28T10:07", "2026-10-28T10:15", 1)]


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ("2026-02-30 10:00", "not a date"),
        ("2026-10-25 10", "not a date"),
        ("2026-03-29 02:15", "clocks go forward"),
        ("2206-10-25 10:00", "Check its year"),
        ("1970-10-25 10:00", "Check its year"),
        ("", "has no time"),
    ],
)
def test_a_wrong_iso_time_far_into_a_file_is_refused_with_its_line(
    tmp_path, in_blocks, start, cause
):
    rows = quarters(ISO_SPELLINGS["local"])
    rows[400][1] = start
    with pytest.raises(InputError, match=f"Line 402: .*{cause}"):
        in_blocks(saved(tmp_path / "large.csv", rows), timezone="Europe/Copenhagen")


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
@pytest.mark.parametrize("zone", ["Europe/Copenhagen", None])
def test_parquet_timestamps_in_batches_give_what_their_text_gives(
    tmp_path, monkeypatch, unit, zone
):
    rows = quarters(lambda time: time.astimezone(COPENHAGEN))[::4]
    # One reading is too few to show its length, so the others' starts must.
    rows.append(["3", rows[0][1], None, 1.0])
    names, starts, _, values = zip(*rows, strict=True)
    starts = [start if zone else start.replace(tzinfo=None) for start in starts]
    columns = {"household": names, "start": pa.array(starts, pa.timestamp(unit, zone))}
    parquet.write_table(pa.table(columns | {"kWh": values}), tmp_path / "large.parquet")
    monkeypatch.setattr(blocks, "_PARQUET_ROWS", 50)
    found = read(tmp_path / "large.parquet", timezone="Europe/Copenhagen")
    text = saved(tmp_path / "a.csv", zip(names, starts, values, strict=True), "household,start,kWh")
    assert found == read(text, timezone="Europe/Copenhagen")
    assert (len(found[0]), found[1]) == (151, {})
    assert found[0][-1] == ("3", "2026-10-23T00:00", "2026-10-23T01:00", 1)
