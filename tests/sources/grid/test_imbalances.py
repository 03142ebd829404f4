from decimal import Decimal

import pytest

from ecogrid.errors import InputError
from ecogrid.sources.grid.imbalances import read_imbalance_file
from support.feed_server import QUARTER
from support.grid_files import imbalance_file
from support.markets import NOON

HEADER = "TimeUTC;PriceArea;ImbalancePriceEUR;ImbalancePriceDKK;SpotPriceEUR"


def read(folder, *lines):
    (file := folder / "a.csv").write_text("\n".join([HEADER, *lines]))
    return read_imbalance_file(file, "DK2")


def test_a_null_is_no_row_and_zero_is_a_price(tmp_path):
    rows = read_imbalance_file(imbalance_file(tmp_path, NOON, 0, None, -10), "DK2")
    assert [(row.start, row.spread("EUR")) for row in rows] == [
        (NOON, -50),
        (NOON + 2 * QUARTER, -60),
    ]


@pytest.mark.parametrize(
    ("prices", "spread"),
    [("€100;747,00 kr;50", "373.50"), ("0,01;0,07;100,01", "-746.04"), ("150;;50", "746.04")],
)
def test_kroner_are_at_the_rows_rate_where_it_shows_one(tmp_path, prices, spread):
    (row,) = read(tmp_path, f"2027-01-12 11:00;DK2;{prices}", "2027-01-12 11:00;DK1;1;7,46;1")
    assert row.spread("DKK") == Decimal(spread)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("2027-01-12 11:05;DK2;1;7,46;1", "quarter"),
        ("2027-01-12 11:00;DK2;2;14,92;1", "two prices"),
        ("2027-01-12 11:15;DK2;100;74600;1", "cannot be"),
        ("2027-01-12 11:15;;1;7,46;1", "no PriceArea"),
        ("2027-01-12 11:15;<b>DK2</b>;1;7,46;1", "no PriceArea"),
    ],
)
def test_a_doubtful_row_is_refused_by_its_line(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"Line 3: .*{cause}"):
        read(tmp_path, "2027-01-12 11:00;DK2;1;7,46;1", line)
