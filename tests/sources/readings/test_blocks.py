"""A large file, cut into blocks, gives what it would give if it were read whole."""

from datetime import UTC, datetime, timedelta

import pytest

from ecogrid.errors import InputError
from ecogrid.model.times import find_zone
from ecogrid.sources.readings import blocks, spool
from support.readings import read

HEADER = "MålepunktsID;Fra_dato;Til_dato;Mængde;Måleenhed;Kvalitet;Type"
FIRST = datetime(2026, 10, 22, tzinfo=UTC)


def lines():
    zone = find_zone("Europe/Copenhagen")
    times = [f"{(FIRST + timedelta(hours=n)).astimezone(zone):%d-%m-%Y %H:%M}" for n in range(121)]
    return [
        f"57131310000001234{meter};{times[n]};{times[n + 1]};{n % 9},{meter}25;KWH;Målt;Tidsserie"
        for n in range(120)
        for meter in range(3)
    ]


@pytest.fixture(params=["pyarrow", "plain"])
def in_blocks(request, monkeypatch):
    def read_in_blocks(path):
        for name, size in (("HEAD_BYTES", 500), ("LARGE_BYTES", 1000), ("BLOCK_BYTES", 1500)):
            monkeypatch.setattr(blocks, name, size)
        monkeypatch.setattr(spool, "_IN_MEMORY", 1000)
        if request.param == "plain":
            monkeypatch.setattr(blocks, "find_spec", lambda _: None)
        return read(path)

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
