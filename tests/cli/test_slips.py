"""An operator's ordinary slips, made in a script: each is told, and can be taken back."""

import json
from datetime import timedelta

import pytest
from openpyxl import Workbook

from support.experiments import ARMS, CROSSOVER, Issuer, course, populate, read_csv, write_design
from support.markets import DAY, HOUR, MINUTE, NOON, edit_settings, run, series

EVERYONE = range(1, 7)


@pytest.fixture
def ecogrid(market, clock, monkeypatch, tmp_path):
    populate(market)
    monkeypatch.setattr("ecogrid.clock.SystemClock.now", lambda _: clock.now())
    monkeypatch.chdir(tmp_path)
    (tmp_path / "roster.csv").write_text("install_number\n1\n2\n3\n4\n5\n6\n7\n")
    (tmp_path / "day.csv").write_text("time,DKK/MWh\n2027-01-12T13:00,610\n2027-01-12T14:00,620\n")
    return lambda command: run("--dir", market.directory.root, *command.split())


def alarms(ecogrid):
    result = ecogrid("status --json")
    found = {alarm["key"]: alarm["message"] for alarm in json.loads(result.out)["alarms"]}
    assert result.code == bool(found)
    return found


def words(text):
    return " ".join(text.split())


def price_at(market, instant, stream="spot"):
    return market.prices.schedule(stream, instant, instant + MINUTE)[0].value


def test_a_reloaded_roster_is_an_alarm_until_it_is_undone(ecogrid, market, clock, tmp_path):
    market.experiments.apply(write_design(tmp_path, **CROSSOVER))
    designed = {household: course(market, household) for household in EVERYONE}
    reloaded = ecogrid("assign --file roster.csv --to spot --json")
    change = reloaded.json()["change"]
    assert "experiment trial" in reloaded.err
    assert f"ecogrid undo {change}" in reloaded.err
    assert f"`ecogrid undo {change}`" in alarms(ecogrid)["protocol:trial"]
    assert "trial planned 6 6" in words(ecogrid("status").out)
    clock.advance(10 * MINUTE)
    assert "such as 7" in ecogrid(f"undo {change}").err
    assert {household: course(market, household) for household in EVERYONE} == designed
    assert alarms(ecogrid) == {}


@pytest.mark.parametrize("locked", [False, True])
def test_retiring_an_arm_that_a_slip_has_emptied_names_the_experiment(
    ecogrid, market, tmp_path, locked
):
    market.experiments.apply(write_design(tmp_path, locked=locked))
    market.assign(EVERYONE, "spot", displace=True)
    if locked:
        refused = ecogrid("stream retire high")
        assert (refused.code, market.streams.get("high").retired) == (1, None)
        assert "'trial' is locked" in refused.err
    done = ecogrid("stream retire high" + " --displace" * locked)
    assert done.code == 0
    assert "experiment trial" in done.err
    assert [edit.action for edit in market.experiments.details("trial").edits] == ["stream retire"]


def test_what_cannot_be_taken_back_is_said_in_a_script_too(ecogrid, market, clock, tmp_path):
    market.experiments.apply(write_design(tmp_path))
    clock.advance(70 * MINUTE)
    assert "2 cannot rejoin trial" in ecogrid("experiment withdraw trial 2").err
    assert "cannot be resumed" in ecogrid("experiment cancel trial").err


def test_undo_of_a_begun_move_keeps_the_past(ecogrid, market, clock, tmp_path):
    market.experiments.apply(write_design(tmp_path))
    clock.advance(70 * MINUTE)
    change = market.assign(1, "low").change
    clock.advance(10 * MINUTE)
    assert ecogrid(f"undo {change}").code == 0
    assert ("low", 70, 80) in course(market, 1)
    assert course(market, 1)[-1][::2] == ("spot", None)
    assert (alarms(ecogrid), market.experiments.details("trial").off_protocol) == ({}, (1,))
    assert market.audit().ok


@pytest.mark.parametrize("second", [[7, 8], [7]])
def test_a_move_that_changed_nothing_holds_when_an_earlier_one_is_undone(ecogrid, market, second):
    market.assign([7, 8], "spot")
    first = market.assign(7, "high", start=NOON + DAY).change
    market.assign(second, "high", start=NOON + 7 * DAY)
    assert ecogrid(f"undo {first}").code == 0
    assert course(market, 7) == [("spot", 0, 7 * 1440), ("high", 7 * 1440, None)]


def test_an_edit_of_an_arm_is_named_shown_logged_and_undone(ecogrid, market, tmp_path):
    ecogrid("stream add scaled --base low --scale 2")
    market.experiments.apply(write_design(tmp_path, arms=[ARMS[0], ARMS[1] | {"stream": "scaled"}]))
    assert "experiment trial" in ecogrid("stream edit scaled --scale 3").err
    edit = ecogrid("log --json").json()[0]
    assert [edit["details"][when]["rule"]["scale"] for when in ("before", "after")] == ["2", "3"]
    assert "experiment trial" in ecogrid("stream edit low --flat 10").err
    assert ecogrid("stream edit high --flat 10").err == ""
    shown = words(ecogrid("experiment show trial").out)
    assert "scaled: scale from 2 to 3" in shown
    assert "low: flat from" in shown
    assert "high: flat" not in shown
    assert ecogrid(f"undo {edit['id']}").code == 0
    assert price_at(market, NOON + HOUR, "scaled") == 20


@pytest.mark.parametrize(
    "command",
    [
        "assign --file roster.csv --to spot",
        "unassign 1",
        "stream edit scaled --scale 3",
        "stream edit low --flat 1",
    ],
)
def test_a_locked_experiment_needs_displace(ecogrid, market, tmp_path, command):
    ecogrid("stream add scaled --base low --scale 2")
    arms = [ARMS[0], ARMS[1] | {"stream": "scaled"}]
    market.experiments.apply(write_design(tmp_path, arms=arms, locked=True))
    before = market.log()
    refused = ecogrid(f"{command} --yes")
    assert (refused.code, market.log()) == (1, before)
    assert "'trial' is locked" in refused.err
    assert ecogrid(f"{command} --displace").code == 0
    assert len(market.log()) == len(before) + 1


def test_a_late_household_joins_a_locked_trial(ecogrid, market, clock, tmp_path):
    market.experiments.apply(write_design(tmp_path, locked=True))
    before = market.experiments.details("trial")
    clock.advance(92 * MINUTE)
    assert ecogrid("assign --file roster.csv --to spot --only-new --json").json()["changed"] == 1
    assert "would enrol 1 household" in ecogrid("experiment enrol trial roster.csv --dry-run").out
    assert "Enrolled 1 household" in ecogrid("experiment enrol trial roster.csv").out
    assert "Nobody in roster.csv is new" in ecogrid("experiment enrol trial roster.csv").out
    after = market.experiments.details("trial")
    assert (after.participants[:6], after.fingerprint) == (before.participants, before.fingerprint)
    assert (after.off_protocol, alarms(ecogrid)) == ((), {})
    clock.advance(10 * MINUTE)
    ecogrid("export slots --household 7 --from 2027-01-12T13:30 --out slots.csv")
    (arm,) = after.participants[6].arms
    rows = {row["start_utc"][11:16]: row for row in read_csv(tmp_path / "slots.csv")}
    assert (rows["12:35"]["arm"], rows["12:35"]["on_protocol"]) == (arm, "true")
    assert "12:30" not in rows or rows["12:30"]["arm"] == ""
    ecogrid("export allocation --experiment trial --out allocation.csv")
    late = read_csv(tmp_path / "allocation.csv")[-1]
    assert (late["household"], late["arm"], late["start_utc"]) == ("7", arm, "2027-01-12T12:35:00Z")
    report = market.audit()
    assert report.ok, report.problems


def test_a_plan_shows_prices_and_warns_of_an_arm_with_none_or_the_controls(ecogrid, tmp_path):
    ecogrid("stream add empty")
    ecogrid("stream add copy --base spot")
    more = [{"name": name, "stream": name} for name in ("empty", "copy")]
    write_design(tmp_path, arms=[*ARMS, *more])
    plan = ecogrid("experiment plan design.toml")
    assert "dear 1 100% 900 900.00 900 empty 1 none" in words(plan.out)
    assert "'empty' has no prices" in plan.err
    assert "'copy' has the same prices as the control" in plan.err
    assert "dear" not in plan.err


def test_a_price_in_the_wrong_unit_is_a_warning_and_an_alarm_until_undone(ecogrid, market):
    slip = ecogrid("prices set 750 --unit kWh --stream spot --from +1h --json")
    assert "750,000 DKK/MWh" in slip.err
    assert "2027-01-12 13:00+01:00 (12:00 UTC)" in alarms(ecogrid)["implausible:spot"]
    assert ecogrid(f"undo {slip.json()['change']}").code == 0
    assert (alarms(ecogrid), price_at(market, NOON + HOUR)) == ({}, 500)
    assert "--unit kWh" in ecogrid("prices set 0.75 --stream spot").err


@pytest.mark.parametrize("price", [-28_000, 61_000])
def test_real_imbalance_prices_are_plausible(ecogrid, price):
    result = ecogrid(f"prices set {price} --stream spot")
    assert (result.code, result.err, alarms(ecogrid)) == (0, "", {})


ABSURD = [
    "prices set 750000 --stream spot",
    "prices import absurd.csv --stream spot",
    "stream add wild --flat -750000",
    "stream add wild --base spot --scale 1500",
    "stream add wild --base spot --spike +20d/+21d=750000",
    "stream edit spot --flat 750 --unit kWh",
]


@pytest.mark.parametrize("command", ABSURD)
def test_an_absurd_price_from_any_source_is_refused_or_else_told(
    ecogrid, market, tmp_path, command
):
    rows = "2027-01-20T13:00,750000\n2027-01-20T14:00,620\n"
    (tmp_path / "absurd.csv").write_text(f"time,DKK/MWh\n{rows}")
    settings, before = market.directory.settings.read_text(), market.log()
    edit_settings(market.directory.root, market={"min_price": -5000, "max_price": 30000})
    refused = ecogrid(command)
    assert (refused.code, market.log()) == (1, before)
    assert "_price" in refused.err
    market.directory.settings.write_text(settings)
    told = ecogrid(command)
    assert (told.code, "outside the plausible" in told.err) == (0, True)
    assert [key.partition(":")[0] for key in alarms(ecogrid)] == ["implausible"]


def test_an_import_says_what_masks_it_and_how_to_clear_that(ecogrid, market):
    ecogrid("prices set 9000 --stream spot --from 2027-01-12T13:00 --until 2027-01-12T13:30")
    masked = ecogrid("prices import day.csv --stream spot").err
    assert "realtime layer of 'spot' masks 6 of these slots" in masked
    assert price_at(market, NOON + HOUR) == 9000
    assert "Cleared 6 slots" in ecogrid(masked.split("`")[1].removeprefix("ecogrid")).out
    assert price_at(market, NOON + HOUR) == 610


def test_neither_clear_nor_undo_touches_a_final_price(ecogrid, market):
    change = ecogrid("prices set 9000 --stream spot --until +1h --json").json()["change"]
    Issuer(market).step()
    cleared = ecogrid("prices clear --stream spot --from now --until +10m")
    assert "sent as final" in cleared.err
    ecogrid(f"undo {change}")
    assert [price_at(market, NOON + n * 5 * MINUTE) for n in range(3)] == [9000, 500, 500]
    assert "already been taken back" in ecogrid(f"undo {change}").err


def test_a_dry_run_of_an_import_shows_what_would_change(ecogrid, market):
    market.prices.put("spot", series(NOON + HOUR, HOUR, 600))
    before = market.log()
    shown = words(ecogrid("prices import day.csv --stream spot --dry-run").out)
    assert "add prices for 12 slots, and change those of 12 slots" in shown
    assert "2027-01-12 13:00+01:00 2027-01-12 14:00+01:00 600 610" in shown
    assert (market.log(), price_at(market, NOON + HOUR)) == (before, 600)


def test_a_dry_run_of_a_file_counts_by_stream_and_the_new_households(ecogrid, market, tmp_path):
    (tmp_path / "moves.csv").write_text("install_number,stream\n1,high\n2,spot\n8,high\n9,high\n")
    shown = words(ecogrid("assign --file moves.csv --dry-run").out)
    assert "New to the market: 2 households" in shown
    assert shown.endswith("high 3 spot 1")
    found = ecogrid("assign --file moves.csv --dry-run --json").json()
    assert (found["new"], found["streams"], market.timeline(8)) == (2, {"high": 3, "spot": 1}, [])


def test_a_start_of_today_in_a_file_is_now(ecogrid, market, tmp_path):
    (tmp_path / "today.csv").write_text("install_number,stream,from\n8,high,2027-01-12\n")
    result = ecogrid("assign --file today.csv")
    assert (result.code, course(market, 8)) == (0, [("high", 0, None)])
    assert "now" in result.err


@pytest.mark.parametrize(
    ("hour", "left", "warned"),
    [
        (12, 35 * MINUTE, True),
        (9, 5 * HOUR, True),
        (12, 12 * HOUR, False),  # To midnight, before the auction.
        (14, 10 * HOUR, False),
        (16, 8 * HOUR, True),
        (16, 32 * HOUR, False),
    ],
)
def test_prices_that_run_out_are_a_warning_hours_ahead(ecogrid, market, clock, hour, left, warned):
    clock.set(NOON + DAY + (hour - 12) * HOUR)
    market.streams.add("imported")
    market.prices.put("imported", series(clock.now(), left, 600))
    status = ecogrid("status --json").json()
    assert [warning["key"] for warning in status["warnings"]] == ["horizon:imported"] * warned
    assert alarms(ecogrid) == {}
    assert ("WARNING: The prices of 'imported' run out" in ecogrid("status").out) == warned


@pytest.mark.parametrize(("layer", "alarmed"), [("day-ahead", True), ("realtime", False)])
def test_the_last_minutes_of_prices_are_an_alarm_unless_they_come_in_real_time(
    ecogrid, market, layer, alarmed
):
    market.streams.add("short")
    market.prices.put("short", series(NOON, timedelta(minutes=15), 600), layer)
    assert [*alarms(ecogrid)] == ["horizon:short"] * alarmed
    assert len(market.status().warnings) == (not alarmed)


def test_another_timezone_is_an_alarm_while_it_shifts_an_experiment(
    ecogrid, market, clock, tmp_path
):
    experiment = market.experiments.apply(write_design(tmp_path)).experiment
    edit_settings(market.directory.root, market={"timezone": "Europe/Berlin"})
    assert alarms(ecogrid) == {}
    edit_settings(market.directory.root, market={"timezone": "UTC"})
    assert "'trial' was applied in Europe/Copenhagen" in alarms(ecogrid)["settings:timezone"]
    clock.set(experiment.end)
    assert alarms(ecogrid) == {}


def test_an_alarm_gives_utc_beside_local_time(ecogrid):
    ecogrid("prices set 750000 --stream spot")
    assert "ALARM since 2027-01-12 12:00+01:00 (11:00 UTC)" in ecogrid("status").out


def test_a_port_in_quotes_is_the_port_that_is_announced(ecogrid, market):
    edit_settings(market.directory.root, broker={"port": "21000"})
    assert ecogrid("status --json").json()["broker_url"] == "mqtt://127.0.0.1:21000"


def test_a_url_with_another_port_is_an_alarm_unless_it_is_forwarded(ecogrid, market):
    edit_settings(market.directory.root, broker={"port": 21000, "url": "mqtt://127.0.0.1:21001"})
    assert "subscribers get nothing" in alarms(ecogrid)["settings:url"]
    edit_settings(market.directory.root, broker={"forwarded": True})
    assert alarms(ecogrid) == {}


def test_a_mistyped_area_is_refused_by_init_and_an_alarm_afterwards(ecogrid, market, tmp_path):
    assert "Use DK1 or DK2" in ecogrid("init other --area DK3").err
    assert not (tmp_path / "other").exists()
    edit_settings(market.directory.root, market={"area": "DK3"})
    assert "Use DK1 or DK2" in alarms(ecogrid)["settings:area"]


def test_brokers_for_broker_is_explained(ecogrid, market):
    settings = market.directory.settings
    settings.write_text(settings.read_text().replace("[broker]", "[brokers]"))
    assert "write [broker] for the market's own" in ecogrid("status").err


def test_undo_of_the_wrong_number_says_what_it_took_back(ecogrid, market, tmp_path):
    change = market.experiments.apply(write_design(tmp_path)).experiment.change
    result = ecogrid(f"undo {change}")
    assert "cancels the planned experiment trial" in result.err
    assert f"Change {change} was experiment apply: trial" in result.out


def test_a_locked_trial_that_runs_is_not_undone_without_displace(ecogrid, market, clock, tmp_path):
    change = market.experiments.apply(write_design(tmp_path, locked=True)).experiment.change
    clock.advance(70 * MINUTE)
    assert "is locked, and running" in ecogrid(f"undo {change}").err
    assert market.experiments.get("trial").state == "running"
    assert ecogrid(f"undo {change} --displace").code == 0
    assert market.experiments.get("trial").state == "cancelled"


@pytest.mark.slow
def test_a_row_that_the_sheet_hides_is_told_of_or_left_out(ecogrid, market, tmp_path):
    book = Workbook()
    for cell in ("install_number", 1, 8, 2):
        book.active.append([cell])
    book.active.row_dimensions[3].hidden = True
    book.save(tmp_path / "roster.xlsx")
    roster = {"roster": "roster.xlsx"}
    write_design(tmp_path, households=roster)
    assert "skip_hidden = true" in ecogrid("experiment plan design.toml").err
    write_design(tmp_path, households=roster | {"skip_hidden": True})
    assert ecogrid("experiment plan design.toml --json").json()["experiment"]["households"] == 2
    market.experiments.apply(write_design(tmp_path))
    for command in ("assign --only-new --to spot --file", "experiment enrol trial"):
        assert "--skip-hidden" in ecogrid(f"{command} roster.xlsx --dry-run").err
        assert ecogrid(f"{command} roster.xlsx --skip-hidden").code == 0
    assert market.timeline(8) == []


def test_a_plan_warns_of_a_tariff_that_was_meant_per_kwh(ecogrid, tmp_path):
    ecogrid("stream add tiny --base spot --tariff 13-14=0.5")
    write_design(tmp_path, arms=[ARMS[0], ARMS[1] | {"stream": "tiny"}])
    assert "by at most 0.5 DKK/MWh" in ecogrid("experiment plan design.toml").err
    ecogrid("stream edit tiny --tariff 13-14=0.5 --unit kWh")
    assert ecogrid("experiment plan design.toml").err == ""


def test_a_price_set_for_the_wrong_year_is_told(ecogrid, market):
    assert "not be published" in ecogrid("prices set 800 --stream spot --from 2026-01-13").err
    assert "masks every day-ahead" in ecogrid("prices set 800 --stream spot --until 2028-01-13").err
    assert market.log(1)[0].summary.endswith(" at 800")
