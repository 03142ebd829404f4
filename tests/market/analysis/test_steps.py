from datetime import UTC, datetime
from decimal import Decimal
from statistics import mean

import pyarrow.parquet as pq
import pytest

from ecogrid.errors import InputError
from ecogrid.market.analysis import steps
from support.experiments import CROSSOVER, Issuer, first_in, populate, read_csv, write_design
from support.markets import DAY, HOUR, MINUTE, NOON, run


@pytest.fixture
def table(market, tmp_path):
    populate(market)

    def exported(columns, **options):
        written = market.export.slots(tmp_path / "out.csv", **options)
        rows = read_csv(tmp_path / "out.csv")
        assert written == len(rows)
        return [",".join(row[column] for column in columns.split()) for row in rows]

    return exported


def test_a_price_is_weighted_by_time_also_across_a_move_within_a_slot(market, table):
    market.prices.set("spot", 200, start=NOON + 20 * MINUTE)
    market.assign(2, "high", start=NOON + 27 * MINUTE, end=NOON + HOUR)
    Issuer(market).run(6)

    columns = "start_local end_utc price layer status mixed"
    assert table(columns, step="15m", start=NOON + 15 * MINUTE, households=[1]) == [
        "2027-01-12T12:15:00+01:00,2027-01-12T11:30:00Z,400,mixed,sent,false",
        "2027-01-12T12:30:00+01:00,2027-01-12T11:35:00Z,500,day-ahead,sent,false",
    ]
    row = table("stream mixed price", step="15m", start=NOON + 15 * MINUTE, households=[2])[0]
    assert row == "spot,true,480"


def test_a_step_that_lacks_a_price_for_a_part_has_none(market, clock, table):
    issuer = Issuer(market)
    issuer.run(2)
    issuer.run(1, delivered=False)
    clock.advance(14 * MINUTE)
    found = table("price status priced_share", step="10m", start=NOON + 10 * MINUTE, households=[1])
    assert found == [",partial,0.5", ",never_sent,0"]


def test_the_allocated_arm_and_the_control_s_price_outlast_a_withdrawal(market, tmp_path, table):
    design = CROSSOVER | {"start": "+10m", "period": "20m", "washout": "10m"}
    plan, issuer = market.experiments.apply(write_design(tmp_path, **design)), Issuer(market)
    household = first_in(plan, "dear", "control")
    issuer.run(4)
    market.experiments.withdraw("trial", household)
    issuer.run(7)
    columns = "arm allocated_arm price control_price"
    assert table(columns, step="10m", households=[household], start=NOON + 5 * MINUTE) == [
        ",,500,",
        "dear,dear,900,500",
        ",dear,500,500",
        ",,500,500",
        ",control,500,500",
        ",control,500,500",
    ]


@pytest.mark.slow
def test_it_is_the_mean_of_the_slots_in_any_batches_and_either_format(
    market, tmp_path, table, monkeypatch
):
    market.experiments.apply(write_design(tmp_path, start="+15m", duration="45m"))
    for number in range(3, 12):
        market.prices.set("high", f"{number**3}.01", start=NOON + 5 * number * MINUTE)
    Issuer(market).run(11)
    slots = [*map(Decimal, table("price", experiment="trial"))]
    whole = table("price", experiment="trial", step="15m")
    means = [mean(slots[18 * step + n :: 6][:3]) for step in range(3) for n in range(6)]
    assert [*map(Decimal, whole)] == [round(each, 12) for each in means]
    for cells in (1, 7, 40):
        monkeypatch.setattr(steps, "_CELLS_AT_ONCE", cells)
        assert table("price", experiment="trial", step="15m") == whole
    market.export.slots(tmp_path / "out.parquet", experiment="trial", step=15 * MINUTE)
    assert pq.read_table(tmp_path / "out.parquet")["price"].to_pylist() == [*map(float, whole)]


def test_steps_follow_the_local_clock_and_keep_the_repeated_hour(clock, table):
    start = datetime(2027, 10, 30, 22, tzinfo=UTC)
    clock.set(start + 2 * DAY)
    day = {"start": start, "end": start + 25 * HOUR, "households": [1]}
    hours = table("start_local", step="1h", **day)
    assert len(hours) == 25
    assert hours[2:4] == ["2027-10-31T02:00:00+02:00", "2027-10-31T02:00:00+01:00"]
    assert table("end_utc", step="1d", **day) == ["2027-10-31T23:00:00Z"]
    assert [int(row[11:13]) for row in table("start_local", step="6h", **day)] == [0, 6, 12, 18]


@pytest.mark.parametrize("step", ["0m", "7h", "90s", "2d"])
def test_a_step_must_divide_a_day(market, tmp_path, step):
    with pytest.raises(InputError, match="divides a day"):
        market.export.slots(tmp_path / "out.csv", step=step)
    assert (
        "divides a day"
        in run("--dir", market.directory.root, "export", "slots", "--step", step).err
    )


def test_a_late_household_is_in_no_arm_before_it_came_or_after_a_cancellation(
    market, tmp_path, table
):
    market.experiments.apply(write_design(tmp_path, start="+5m"))
    issuer = Issuer(market)
    market.assign(7, "spot")
    issuer.run(2)
    (tmp_path / "late.csv").write_text("install number\n7\n")
    (arm,) = market.experiments.enrol("trial", tmp_path / "late.csv").participants[0].arms
    issuer.run(1)
    market.experiments.withdraw("trial", 7)
    issuer.run(1)
    market.experiments.cancel("trial")
    own = {"households": [7], "start": NOON + 5 * MINUTE}
    assert table("arm on_protocol", **own) == [",", f"{arm},true", ",", ","]
    assert table("allocated_arm control_price", step="5m", **own) == [",", *[f"{arm},500"] * 2, ","]
