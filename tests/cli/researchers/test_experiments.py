"""`experiment`, `undo`, `export` and `audit` as they are typed. The tutorial's test runs more."""

import json
import re

import pytest
from sqlalchemy import text
from typer.main import get_command

from ecogrid.cli.researchers.export import export
from support.environment import ROOT
from support.experiments import ARMS, Issuer, populate, write_design
from support.markets import run


@pytest.fixture
def ecogrid(market, clock, monkeypatch):
    populate(market)
    monkeypatch.setattr("ecogrid.clock.SystemClock.now", lambda _: clock.now())
    return lambda *arguments: run("--dir", market.directory.root, *arguments)


def test_every_experiment_command_prints_json(ecogrid, tmp_path):
    path = write_design(tmp_path)
    assert ecogrid("experiment", "list", "--json").json() == []
    plan = ecogrid("experiment", "plan", path, "--json").json()
    assert plan["balance"] == [
        {"stratum": [], "households": 6, "arms": {"control": [3], "dear": [3]}}
    ]
    applied = ecogrid("experiment", "apply", path, "--json").json()
    assert ecogrid("experiment", "list", "--json").json() == [applied["experiment"]]
    assert ecogrid("experiment", "withdraw", "trial", 2, "--json").json()["households"] == 1
    shown = ecogrid("experiment", "show", "trial", "--json").json()
    assert shown["fingerprint"] == plan["fingerprint"]
    assert shown["participants"][1]["left"] == "2027-01-12T11:00:00Z"
    assert ecogrid("undo", applied["experiment"]["change"], "--json").json()["households"] == 5
    ecogrid("experiment", "apply", path)
    assert ecogrid("experiment", "cancel", "trial", "--json").json()["households"] == 6


def test_a_clash_fails_the_plan_and_the_apply(ecogrid, tmp_path):
    ecogrid("assign", 3, "--to", "low", "--from", "+2h")
    plan, refused = (
        ecogrid("experiment", verb, write_design(tmp_path)) for verb in ("plan", "apply")
    )
    assert (plan.code, refused.code) == (1, 1)
    assert "3 2027-01-12 14:00+01:00 moves to low" in " ".join(plan.out.split())
    assert ecogrid("experiment", "apply", write_design(tmp_path), "--displace").code == 0
    assert "trial" in ecogrid("assign", 4, "--to", "low").err
    assert "by another change: 4." in ecogrid("experiment", "show", "trial").out


def test_names_stay_text_on_the_terminal_and_in_a_table(ecogrid, tmp_path):
    arms = [ARMS[0], ARMS[1] | {"name": "=[red]x"}]
    design = write_design(tmp_path, arms=arms, description="\x1b[2J\0", start="now")
    shown = ecogrid("experiment", "apply", design).out
    assert "=[red]x" in shown
    assert "\x1b" not in shown
    assert ",'=[red]x," in ecogrid("export", "slots", "--experiment", "trial").out


def test_a_table_goes_to_stdout_or_to_a_file_that_json_reports_on(ecogrid, tmp_path):
    table = ecogrid("export", "memberships", "--household", "2").out
    assert table == "household,stream,start_utc,end_utc\n2,spot,2027-01-12T11:00:00Z,\n"
    out = tmp_path / "m.parquet"
    assert ecogrid("export", "memberships", "--json", "--out", out).json() == {
        "file": str(out),
        "rows": 6,
    }
    assert ecogrid("export", "memberships", "--json").code == 2
    assert "has no rows" in ecogrid("export", "prices").err


@pytest.mark.slow
def test_audit_exits_with_one_when_a_row_was_edited(ecogrid, market, tmp_path):
    assert "nothing was checked by a signature" in ecogrid("audit").out
    Issuer(market).step()
    assert ecogrid("audit", "--json").json()["ok"] is True
    proof = ecogrid("audit", "--household", 1, "--out", tmp_path / "proof", "--json").json()
    assert (proof["stream"], proof["price"]["value"]) == ("spot", "500")
    assert ecogrid("audit", "--household", 1).code == 2
    with market.context.store.write() as db:
        db.execute(text("UPDATE final_prices SET value = '1' WHERE stream = 2"))
    failed, as_json = ecogrid("audit"), ecogrid("audit", "--json")
    assert (failed.code, as_json.code, json.loads(as_json.out)["ok"]) == (1, 1, False)
    assert "FAILED, with 1 problem." in failed.out


def test_the_manual_lists_the_filters_that_each_export_takes():
    manual = (ROOT / "docs/experiments.md").read_text().partition("| `export` | Filters |")[2]
    rows = [line.split("|")[1:3] for line in manual.partition("\n\n")[0].splitlines()[2:]]
    listed = {
        table: set(re.findall(r"--\w+", flags))
        for tables, flags in rows
        for table in re.findall(r"\w+", tables)
    }
    filters = {"--experiment", "--household", "--stream", "--from", "--until"}
    assert listed == {
        name: filters & {flag for option in command.params for flag in option.opts}
        for name, command in get_command(export).commands.items()
    }
