import json
from decimal import Decimal

import pytest

from ecogrid.errors import InputError
from ecogrid.model.charges import charge_at
from ecogrid.sources.grid.charges import read_charge_file, read_named_charges
from support.environment import public_file
from support.grid_files import GRID, TAX, charge, charge_file
from support.markets import NOON, run

HEADER = "GLN_Number;ChargeType;ChargeTypeCode;ValidFrom;ValidTo;ResolutionDuration;Price1"


def at_noon(folder, *records):
    return charge_at(read_named_charges(charge_file(folder, *records), [GRID])[GRID], NOON)


@pytest.mark.parametrize(
    ("rows", "wanted"),
    [
        ([("2026-01-01", None, 1), ("2027-01-01", None, 2)], 2000),
        ([("2026-01-01", None, 1), ("2027-01-01", "2027-01-12", 2)], 1000),
        ([("2026-01-01", None, 1), ("2027-01-12", "2027-01-12", 2)], 1000),
        ([("2027-01-01", None, 1), ("2027-01-01", "2028-01-01", 1)], 1000),
        ([("2027-01-01", None, 1), ("2027-01-01", "2028-01-01", 2)], None),
        ([("2027-01-01", "9999-12-31", 1)], 1000),
        ([("2027-01-01", None, *range(12))], None),
        ([("2027-01-13", None, 1)], None),
    ],
)
def test_the_latest_start_wins_and_doubt_gives_no_price(tmp_path, rows, wanted):
    assert at_noon(tmp_path, *(charge(GRID, *row) for row in rows)) == wanted


def test_a_subscription_of_the_same_code_and_faults_of_other_charges_play_no_part(tmp_path):
    subscription = charge(GRID, "2027-01-02", None, 21, ChargeType="D01")
    faulty = charge(TAX, "some day", None, "x")
    assert at_noon(tmp_path, charge(GRID, "2027-01-01", None, 1), subscription, faulty) == 1000


def test_a_danish_spreadsheets_file_is_read(tmp_path):
    (file := tmp_path / "a.csv").write_text(
        f"Priser\n{HEADER}\n5.790.000.705.689,00;D03;C;01-01-2027 00:00;;P1D;1,056\n", "utf-16"
    )
    assert charge_at(read_named_charges(file, [GRID])[GRID], NOON) == 1056


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"{HEADER}\n5,79E+12;D03;C;2027-01-01;;P1D;1", "Line 2: The GLN .* lost digits"),
        (f"{HEADER}\n5790000705689;D03;C;01/04/2027;;P1D;1", r"ambiguous.*2027-01-31\.$"),
        (f"{HEADER}\n5790000705689;D03;C;2027-01-01;;P1D;dear", "Line 2: 'dear'"),
        (HEADER.replace("ValidTo", "To") + "\n1;D03;C;2027-01-01;;P1D;1", "no column ValidTo"),
        (HEADER, "no rows"),
        ("time,price\n2027-01-01,1", "DatahubPricelist"),
        (json.dumps({"total": 200, "records": [charge(GRID, "2027-01-01", None, 1)]}), "one page"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, content, cause):
    (file := tmp_path / "a").write_text(content)
    with pytest.raises(InputError, match=cause):
        read_charge_file(file)


def test_the_command_lists_real_files():
    listed = run("charges", public_file("energinet/eds_datahubpricelist_tax_api.json"), "--json")
    (tax,) = listed.json()
    assert (tax["charge"], tax["note"]) == (TAX, "Elafgift")
    assert [{*map(Decimal, row["hours"])} for row in tax["rows"]] == [
        {Decimal("0.008")},
        {Decimal("0.697")},
    ]
    said = run(
        "charges", public_file("energinet/eds_datahubpricelist_energinet_radius_2025-2027.json")
    )
    assert "5790000705689:DT_C_01 2025-10-01 2026-04-01 0.0976 to 0.8788" in " ".join(
        said.out.split()
    )
    assert ("41004" in said.out, "41004" in said.err) == (False, True)
