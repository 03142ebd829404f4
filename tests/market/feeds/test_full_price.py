import json
from datetime import datetime
from decimal import Decimal

import pytest

from ecogrid.market.feeds import FeedSchedule
from ecogrid.model.signals import Rule
from support.environment import public_file
from support.experiments import Issuer
from support.grid_files import GLN, GRID, TAX, charge, charge_file
from support.markets import DAY, HOUR, MINUTE, NOON

REAL = "energinet/eds_datahubpricelist_energinet_radius_2025-2027.json"
ENERGINET = [f"5790000432752:{code}" for code in ("40000", "41000", "EA-001")]
RADIUS = (*ENERGINET, "5790000705689:DT_C_01")


@pytest.fixture(autouse=True)
def spot(market):
    market.streams.add("spot", flat=500)


def price(market, time=NOON, stream="retail"):
    start = datetime.fromisoformat(time) if isinstance(time, str) else time
    found = market.prices.schedule(stream, start, start + 5 * MINUTE)
    return found[0].value if found else None


def full(*charges):
    """From spot and the charges per kWh."""
    return (500 + sum(map(Decimal, charges)) * 1000) * Decimal("1.25")


def alarm(market):
    return {alarm.key: alarm.message for alarm in market.status().alarms}.get("charges:retail")


@pytest.mark.parametrize("source", ["file", "feed"])
def test_real_charges_at_a_change_of_season_of_year_and_of_clocks(market, service, source):
    file, rule = public_file(REAL), Rule(charges=RADIUS, vat=25)
    market.streams.add(
        "retail", base="spot", rule=rule, charges_file=file if source == "file" else None
    )
    service.charges = json.loads(file.read_text())["records"]
    FeedSchedule(market.context, market.feeds).step()
    assert len(service.requests) == (source == "feed")
    of_2025, of_2026 = ("0.061", "0.074", "0.72"), ("0.043", "0.072", "0.008")
    wanted = {
        "2025-09-30T17:00+02:00": full(*of_2025, "0.3808"),
        "2025-09-30T23:55+02:00": full(*of_2025, "0.1465"),
        "2025-10-01T00:00+02:00": full(*of_2025, "0.0976"),
        "2025-10-01T17:00+02:00": full(*of_2025, "0.8788"),
        "2025-10-26T02:30+02:00": full(*of_2025, "0.0976"),
        "2025-10-26T02:30+01:00": full(*of_2025, "0.0976"),
        "2025-10-26T05:55+01:00": full(*of_2025, "0.0976"),
        "2025-10-26T06:00+01:00": full(*of_2025, "0.2929"),
        "2025-12-31T23:55+01:00": full(*of_2025, "0.2929"),
        "2026-01-01T00:00+01:00": full(*of_2026, "0.0976"),
        "2026-03-29T06:00+02:00": full(*of_2026, "0.2929"),
        "2026-03-31T23:55+02:00": full(*of_2026, "0.2929"),
        "2026-04-01T00:00+02:00": full(*of_2026, "0.106175"),
        "2027-04-03T23:55+02:00": full("0.056", "0.049", "0.008", "0.159262"),
        "2027-04-04T00:00+02:00": None,
    }
    assert {time: price(market, time) for time in wanted} == wanted


def test_a_real_rebate_is_taken_off_and_its_rows_of_zeros_are_prices(market, ecogrid):
    file = public_file("energinet/eds_datahubpricelist_N1_rebate_api.json")
    named = "--charge 5790001089030:CD --charge '5790001089030:CD R'"
    assert ecogrid(f"stream add retail --base spot --charges {file} {named} --vat 25").code == 0
    wanted = {
        "2022-10-31T17:00+01:00": None,
        "2022-11-30T17:00+01:00": full("1.015888", "-0.042484"),
        "2022-12-01T17:00+01:00": full(),
        "2023-01-01T17:00+01:00": full("1.05619"),
        "2023-04-01T17:00+02:00": full("0.432225"),
    }
    assert {time: price(market, time) for time in wanted} == wanted


def test_the_repeated_hour_has_its_charge_twice_and_the_skipped_one_none(market, tmp_path):
    file = charge_file(tmp_path, charge(GRID, "2027-01-01", None, *range(24)))
    market.streams.add("retail", base="spot", rule=Rule(charges=(GRID,)), charges_file=file)
    for day, hours in (
        ("2027-10-30T22:00Z", [0, 1, 2, 2, 3]),
        ("2027-03-27T23:00Z", [0, 1, 3, 4, 5]),
    ):
        times = [datetime.fromisoformat(day) + n * HOUR for n in range(5)]
        assert [(price(market, time) - 500) / 1000 for time in times] == hours


def test_vat_comes_before_the_limits_and_show_gives_the_parts(market, ecogrid, tmp_path):
    rows = charge(GRID, "2027-01-01", None, 0.3), charge(TAX, "2027-01-01", None, 0)
    named = f"--charges {charge_file(tmp_path, *rows)} --charge {GRID} --charge {TAX}"
    ecogrid(
        f"stream add retail --base spot {named} --tariff 'oct-mar 12-13=40' --vat 25% --max 1000"
    )

    def parts():
        present = ecogrid("stream show retail --json").json()["present"]
        return {part["name"]: Decimal(part["amount"]) for part in present["parts"]}

    assert parts() == {"base": 500, "tariff": 40, GRID: 300, TAX: 0, "vat": 210, "maximum": -50}
    assert "total" in ecogrid("stream show retail").out
    Issuer(market).step()
    ecogrid("stream edit retail --clear vat")
    assert parts() == {"base": 500, "tariff": 40, GRID: 300, TAX: 0, "other": 160}


def test_a_charge_that_runs_out_is_warned_of_and_then_gives_no_price(
    market, clock, ecogrid, tmp_path
):
    old = charge(GRID, "2027-01-01", "2027-02-01", 0.3)
    ecogrid(f"stream add retail --base spot --charges {charge_file(tmp_path, old)} --charge {GRID}")
    assert alarm(market) is None
    clock.advance(7 * DAY)
    assert "no price from 2027-02-01 00:00" in alarm(market)
    clock.advance(13 * DAY)
    Issuer(market).step()
    assert (market.prices.sent("retail"), "no price now" in alarm(market)) == ([], True)

    newer = charge_file(tmp_path, old, charge(GRID, "2027-02-01", None, 0.4))
    assert ecogrid(f"stream edit retail --charges {newer}").code == 0
    assert (price(market, clock.now()), alarm(market)) == (900, None)
    market.undo(market.log(1)[0].id)
    assert price(market, clock.now()) is None


def test_the_feed_keeps_charges_current_and_leaves_a_files_alone(market, service, clock, tmp_path):
    service.charges = [charge(GRID, "2026-01-01", None, 0.3)]
    rule, file = Rule(charges=(GRID,)), charge_file(tmp_path, *service.charges)
    market.streams.add("filed", base="spot", rule=rule, charges_file=file)
    market.streams.add("retail", base="spot", rule=rule)
    assert (price(market), GRID in alarm(market)) == (None, True)
    schedule, issuer = FeedSchedule(market.context, market.feeds), Issuer(market)
    issuer.step()
    schedule.step()
    issuer.step()
    assert ([sent.price.value for sent in market.prices.sent("retail")], alarm(market)) == (
        [800],
        None,
    )

    service.charges.append(charge(GRID, "2027-01-13", None, 0.4))
    for _ in range(12):
        clock.advance(HOUR / 2)
        schedule.step()
    assert len(service.requests) == 2
    assert (price(market, NOON + DAY), price(market, NOON + DAY, "filed")) == (900, 800)

    service.charges = []
    clock.advance(6 * HOUR)
    schedule.step()
    assert (len(service.requests), price(market, NOON + DAY)) == (3, 900)


def test_prices_fetch_gets_the_charges_and_names_one_that_does_not_exist(market, service, ecogrid):
    service.charges = [charge(GRID, "2026-01-01", None, 0.3)]
    assert "no price now" in ecogrid(f"stream add retail --base spot --charge {GRID}").err
    ecogrid(f"stream add typo --base spot --charge {GLN}:D")
    result = ecogrid("prices fetch")
    assert (result.code, price(market), price(market, stream="typo")) == (0, 800, None)
    assert f"no rows for {GLN}:D" in result.err


def test_vat_or_a_charge_twice_is_warned_of(market, ecogrid):
    ecogrid(f"stream add retail --base spot --charge {GRID} --vat 25")
    said = ecogrid(f"stream add again --base retail --charge {GRID} --vat 25").err
    assert said.count("added twice") == 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--charges {file}", "--charge GLN:CODE"),
        (f"--charges {{file}} --charge {GLN}:c", f"Did you mean {GRID}?"),
        (f"--charges {{file}} --charge {GLN}:ABO", "subscription"),
        (f"--charge {GRID} --charge {GRID}", "named twice"),
        ("--charge 40000", "13 digits"),
        ("--vat 0.25", "in percent"),
        ("--vat -25", "in percent"),
    ],
)
def test_a_slip_is_refused_and_adds_nothing(market, ecogrid, tmp_path, options, cause):
    subscription = charge(f"{GLN}:ABO", "2027-01-01", None, 21, ChargeType="D01")
    file = charge_file(tmp_path, charge(GRID, "2027-01-01", None, 0.3), subscription)
    result = ecogrid(f"stream add retail --base spot {options.format(file=file)}")
    assert (result.code, cause in result.err) == (1, True), result.err
    assert len(market.streams.list()) == len(market.log()) == 1


def test_another_charge_from_a_file_needs_the_file_again(market, ecogrid, tmp_path):
    file = charge_file(tmp_path, *(charge(name, "2027-01-01", None, 0.3) for name in (GRID, TAX)))
    ecogrid(f"stream add retail --base spot --charges {file} --charge {GRID}")
    both = f"stream edit retail --charge {GRID} --charge {TAX}"
    assert ("Give the file again" in ecogrid(both).err, price(market)) == (True, 800)
    assert (ecogrid(f"{both} --charges {file}").code, price(market)) == (0, 1100)
    assert ecogrid("stream edit retail --clear charges --json").json()["rule"] is None
