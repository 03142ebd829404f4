import pytest

from support.markets import run


@pytest.fixture
def ecogrid(market):
    for name in ("control", "peak"):
        market.streams.add(name)
    return lambda *arguments: run("--dir", market.directory.root, *arguments)


def timeline(ecogrid, number):
    listed = ecogrid("history", number, "--json").json()["timeline"]
    return [(each["stream"], each["start"], each["end"]) for each in listed]


def test_a_time_with_no_offset_is_in_the_market_s_zone(ecogrid):
    span = "--from", "2090-07-01T12:00", "--until", "2090-12-01 12:00"
    assert "Assigned 2 households to peak" in ecogrid("assign", 1, -2, "--to", "peak", *span).out
    assert timeline(ecogrid, -2) == [("peak", "2090-07-01T10:00:00Z", "2090-12-01T11:00:00Z")]


def test_a_displaced_move_is_named(ecogrid):
    ecogrid("assign", 1, "--to", "peak", "--from", "2090-07-01")
    said = ecogrid("unassign", 1, "--from", "+2h").out
    assert "displaced 1 planned move" in said
    assert "2090-07-01 00:00+02:00" in said
    assert timeline(ecogrid, 1) == []


def test_a_dry_run_changes_nothing(ecogrid):
    assert "would assign 1 household" in ecogrid("assign", 1, "--to", "peak", "--dry-run").out
    assert "never been assigned" in ecogrid("history", 1).out


def test_history_shows_a_reason_as_text(ecogrid):
    ecogrid("assign", 1, "--to", "peak", "--reason", "[red]ø[/red] \x1b[2J")
    assert "[red]ø[/red] \\x1b[2J" in ecogrid("history", 1).out


def test_a_file_gives_each_row_its_stream_and_to_fills_the_rest(ecogrid, tmp_path):
    file = tmp_path / "households.csv"
    file.write_text("install number,stream,from\n1,peak,2090-01-01\n2,,2090-01-01\n")
    assert ecogrid("assign", "--file", file, "--to", "control", "--json").json()["changed"] == 2
    assert [timeline(ecogrid, number)[0][0] for number in (1, 2)] == ["peak", "control"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--to", "paek"), "Did you mean 'peak'?"),
        ((2**31, "--to", "peak"), "xsd:int"),
        (("--to", "peak", "--from", "+2h", "--until", "+1h"), "not after the start"),
        (("--to", "peak", "--from", "2090-10-29T02:30"), "ambiguous"),
        (("--to", "peak", "--from", "2090-03-26T02:30"), "does not exist"),
        (("--to", "peak", "--from", "2020-01-01"), "--backdate"),
        (("--to", "peak", "--from", "soon"), "not a time"),
    ],
)
def test_bad_input_gets_a_sentence_and_changes_nothing(ecogrid, arguments, cause):
    refused = ecogrid("assign", 1, *arguments)
    assert (refused.code, refused.out) == (1, "")
    assert cause in refused.err
    assert timeline(ecogrid, 1) == []


@pytest.mark.parametrize("arguments", [(1,), ("--to", "peak"), (1, "--to", "peak", "--dryrun")])
def test_wrong_usage_exits_with_2(ecogrid, arguments):
    assert ecogrid("assign", *arguments).code == 2
    assert timeline(ecogrid, 1) == []
