import json
import os
import signal
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from ecogrid.cli.main import main
from ecogrid.cli.optimizers import commands
from ecogrid.clock import SYSTEM_CLOCK
from ecogrid.model.streams import Update
from ecogrid.wire import pki
from ecogrid.wire.announcements import Draft
from support.brokers import PARTY, Embedded
from support.environment import free_port
from support.signing import DAY, NOW, Publisher, members, series, stream
from support.subscribing import Stage

A, B = stream("a"), stream("b")
MOVE = datetime(2090, 1, 10, 12, tzinfo=UTC)


@pytest.fixture
def signs(tmp_path, monkeypatch):
    """Works in a folder with trust.pem, a full with 77777 on a, and changes that move it to b."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ECOGRID_DIR", raising=False)
    signs = Publisher(clock=SYSTEM_CLOCK)
    Path("trust.pem").write_bytes(signs.trust_pem)
    Path("full.xml").write_bytes(signs.full([(77777, A, NOW, None)], gzip_above=0))
    Path("changes.xml").write_bytes(signs.changes([(77777, B, MOVE, None)]))
    return signs


@pytest.fixture
def run(signs, capsys):
    def run(line, code=0):
        with pytest.raises(SystemExit) as ended:
            main(line.split())
        printed = capsys.readouterr()
        assert ended.value.code == code, printed
        return printed

    return run


def test_verify_applies_announcements_and_prices_in_order(run, signs):
    Path("rtm.xml").write_bytes(signs.prices(A, "rtm", series(NOW, [1])))
    files = "changes.xml full.xml full.xml rtm.xml rtm.xml --trust trust.pem"
    assert [(r["kind"], r["outcome"]) for r in json.loads(run(f"verify {files} --json").out)] == [
        ("changes", "waiting"),
        ("full", "applied"),
        ("full", "repeat"),
        ("rtm", "applied"),
        ("rtm", "repeat"),
    ]
    assert "full.xml: verified, full, market test-market, sequence 1," in run(f"verify {files}").out


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: s.full([(1, A, NOW, None)]).replace(b'r="1"', b'r="2"'), "was altered"),
        (lambda s: s.full([(1, A, NOW, None)], sequence=0), "is older than 2"),
        (lambda s: Draft(Update.FULL, members([(1, A, NOW, None)])).unsigned(), "not signed"),
        (lambda s: s.prices(A, "rtm", [], market="other"), "from market 'other'"),
        (lambda s: s.prices(A, "rtm", [], issued=NOW, expires=NOW + DAY), "expired"),
        (lambda s: b"", "not well-formed"),
    ],
)
def test_verify_names_the_file_that_it_refuses_and_why(run, signs, make, message):
    Path("bad.xml").write_bytes(make(signs))
    error = run("verify full.xml changes.xml bad.xml --trust trust.pem", code=1).err
    assert "bad.xml: " in error
    assert message in error


def test_verify_names_a_file_that_is_missing(run):
    assert "Cannot read gone.xml" in run("verify gone.xml --trust trust.pem", code=1).err


def test_verify_takes_sha1_only_in_legacy_mode(run):
    Path("old.xml").write_bytes(Publisher(clock=SYSTEM_CLOCK, sha1=True).full([(1, A, NOW, None)]))
    assert "SHA-1" in run("verify old.xml --trust trust.pem", code=1).err
    assert "verified" in run("verify old.xml --trust trust.pem --legacy").out


def test_verify_refuses_a_revoked_signer(run, signs):
    serial = signs.identity.certificate.serial_number
    Path("crl.pem").write_bytes(pki.make_crl(signs.ca, [serial], NOW))
    assert "revoked" in run("verify full.xml --trust trust.pem --crl crl.pem", code=1).err


def test_messages_that_have_expired_can_be_checked_as_of_their_time(run, signs):
    then = {"issued": NOW, "expires": NOW + DAY}
    Path("old.xml").write_bytes(signs.full([(7, A, NOW, NOW + DAY)], **then))
    Path("rtm.xml").write_bytes(signs.prices(A, "rtm", series(NOW, [1]), **then))
    files = "old.xml rtm.xml --trust trust.pem"
    assert run(f"verify {files} --as-of {NOW.isoformat()}").out.count("verified") == 2
    assert "follows a" in run(f"resolve 7 {files} --as-of {NOW.isoformat()}").out
    assert "expired" in run(f"verify {files} --as-of {(NOW + DAY).isoformat()}", code=1).err


def resolved(run, options, number=77777, before=""):
    line = f"{before} resolve {number} full.xml changes.xml --trust trust.pem --json {options}"
    return json.loads(run(line).out)


def test_resolve_gives_the_stream_at_an_instant_or_null(run):
    now = resolved(run, "")
    assert (now["stream"], now["rtm_topic"]) == ("a", "ecogrideu.a.rtm")
    assert now["until"] == "2090-01-10T12:00:00Z"
    assert resolved(run, "--at 2090-01-10T12:00Z")["stream"] == "b"
    nobody = resolved(run, "", number=5)
    assert (nobody["stream"], nobody.keys()) == (None, now.keys())


def test_resolve_speaks_to_people_in_local_time(run):
    said = run("resolve 77777 full.xml changes.xml --trust trust.pem").out
    assert "Household 77777 follows a at" in said
    assert "2090-01-10 13:00+01:00" in said
    assert "follows no stream" in run("resolve 5 full.xml --trust trust.pem").out


def test_a_time_without_an_offset_is_in_the_given_zone_or_the_markets_or_copenhagen(run):
    run("init tokyo --timezone Asia/Tokyo")
    at = "--at 2090-01-10T12:00"
    assert resolved(run, at)["at"] == "2090-01-10T11:00:00Z"
    assert resolved(run, at, before="--dir tokyo")["at"] == "2090-01-10T03:00:00Z"
    assert resolved(run, f"{at} --timezone UTC", before="--dir tokyo")["at"].endswith("12:00:00Z")


def test_resolve_does_not_guess_without_a_full(run):
    assert "unknown" in run("resolve 77777 changes.xml --trust trust.pem", code=1).err


def test_resolve_warns_of_changes_that_belong_to_a_later_full(run, signs):
    signs.full([(77777, B, NOW, None)])
    Path("later.xml").write_bytes(signs.changes([(77777, B, NOW, None)]))
    assert "were not applied" in run("resolve 77777 full.xml later.xml --trust trust.pem").err


def test_resolve_refuses_what_is_no_install_number(run):
    assert "not an install number" in run("resolve x full.xml --trust trust.pem", code=1).err


@pytest.fixture
def stage(signs, tmp_path):
    with Embedded(tmp_path / "broker") as broker, Stage(broker, SYSTEM_CLOCK) as stage:
        yield stage


def watch(stage, options, **variables):
    line = f"watch 77777 --broker {stage.broker.url} --trust trust.pem --timeout 60 {options}"
    process = subprocess.Popen(
        [
            *(sys.executable, "-c", "from ecogrid.cli.main import main; main()"),
            *line.split(),
            *("--topic-prefix", stage.prefix),
        ],
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    stage.enter_context(process)
    stage.callback(process.kill)
    return process


@pytest.mark.slow
def test_watch_prints_json_lines_as_things_happen_and_ends_cleanly_on_sigterm(stage):
    announced = f"tcp://127.0.0.1:{free_port()}?a=b"
    a, b = stage.priced("a", *[1] * 3, url=announced), stage.priced("b", *[2] * 3)
    stage.announce([(77777, a, NOW, None)])
    options = f"--json --username party --state-dir state --map {announced}={stage.broker.url}"
    process = watch(stage, options, ECOGRID_PASSWORD=PARTY.password)
    lines = map(json.loads, process.stdout)

    state = next(lines)
    assert (state["event"], state["stream"], state["price"]["value"]) == ("state", "a", "1")
    stage.change([(77777, b, NOW, None)])
    switch = next(line for line in lines if line["event"] == "stream_switched")
    assert (switch["household"], switch["old"], switch["stream"]) == (77777, "a", "b")
    stage.send(b.rtm_topic, b"nonsense")
    refusal = next(line for line in lines if line["event"] == "message_refused")
    assert "not well-formed" in refusal["error"]

    process.terminate()
    assert (process.wait(), process.stderr.read()) == (0, "")
    assert Path("state/full.state").exists()


@pytest.mark.slow
def test_watch_prints_sentences_and_ends_cleanly_on_sigint(stage):
    stage.announce([(77777, stage.priced("a", *["412.50"] * 3), NOW, None)])
    Path("password").write_text(f"{PARTY.password}\r\n", "utf-8-sig")
    process = watch(stage, "--username party --password-file password")
    assert "Household 77777 follows a: 412.50 DKK/MWh until" in process.stdout.readline()
    stage.change([(77777, stage.priced("b", 2), NOW, None)])
    assert any("Household 77777 switched from a to b" in line for line in process.stdout)
    process.send_signal(signal.SIGINT)
    assert (process.wait(), process.stderr.read()) == (0, "")


def test_watch_names_a_refused_login(run, stage, monkeypatch):
    monkeypatch.setenv("ECOGRID_PASSWORD", "not-the-secret")
    error = run(f"watch 1 --broker {stage.broker.url} --trust trust.pem --username party", 1).err
    assert "login" in error
    assert "not-the-secret" not in error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--map tcp://a:1", "ANNOUNCED=URL"),
        ("--password-file trust.pem", "needs --username"),
        ("--username me --password-file gone", "Cannot read the password file gone"),
    ],
)
def test_watch_refuses_a_bad_option_before_it_dials(run, options, message):
    assert message in run(f"watch 1 --broker mqtt://127.0.0.1:1 --trust trust.pem {options}", 1).err


@pytest.fixture
def inspect(signs):
    app = typer.Typer()
    app.command()(commands.inspect)
    return lambda *arguments: CliRunner().invoke(app, arguments)


def test_inspect_shows_an_unsigned_announcement_and_says_that_it_is_not_verified(inspect):
    rows = [(1, A, NOW, MOVE), (1, A, MOVE + DAY, None), (2, B, NOW, None)]
    Path("plain.xml").write_bytes(Draft(Update.FULL, members(rows)).unsigned())
    lines = inspect("plain.xml").stdout.splitlines()
    assert lines[0].startswith("NOT VERIFIED: it has no signature")
    assert [line.split()[:3] for line in lines[-2:]] == [["a", "1", "2"], ["b", "1", "1"]]


def test_inspect_never_calls_a_signed_announcement_verified(inspect):
    shown = json.loads(inspect("full.xml", "--json").stdout)
    assert (shown["verified"], shown["has_signature"]) == (False, True)
    assert (shown["stamp"]["sequence"], shown["streams"][0]["stream"]["name"]) == (1, "a")


def test_inspect_refuses_what_is_no_announcement(inspect):
    Path("page.xml").write_text("<html/>")
    assert "page.xml: The message is not a membership" in str(inspect("page.xml").exception)
