import csv
import io
from contextlib import closing
from datetime import datetime
from functools import partial

import pytest

from ecogrid.model.times import format_utc
from support.devices import Device
from support.interop import Vtn, interop_market
from support.markets import HOUR, MINUTE, create_market, run


@pytest.fixture
def vtn(tmp_path):
    """Commands go by the machine's clock, so this market does too."""
    with interop_market(tmp_path) as market, closing(Vtn(market)) as made:
        yield made


@pytest.fixture
def ecogrid(vtn, tmp_path):
    return partial(run, "--dir", tmp_path)


def length(event):
    (interval,) = event["intervals"]
    return datetime.fromisoformat(interval["end"]) - datetime.fromisoformat(interval["start"])


@pytest.mark.slow
def test_an_event_is_created_changed_shown_and_cancelled(vtn, ecogrid):
    vtn.party("home", household=1)
    calling = ["--stream", "spot", "--from", "+2h", "--for", "1h", "--notice", "30m", "--json"]
    event = ecogrid("event", "create", *calling).json()
    assert (length(event), event["notice_seconds"]) == (HOUR, 1800)

    changed = ecogrid("event", "change", event["id"], "--for", "90m", "--json").json()
    assert (length(changed), changed["modification_number"]) == (90 * MINUTE, 1)
    assert changed["intervals"][0]["start"] == event["intervals"][0]["start"]
    assert ecogrid("event", "change", event["id"], "--for", "90m").out.startswith("Nothing")
    assert "1 registered VEN, 1 committed" in ecogrid("event", "show", event["id"]).out
    assert "stream spot" in ecogrid("event", "list").out

    assert ecogrid("event", "cancel", event["id"]).out.startswith(f"Cancelled {event['id']}")
    assert [e["status"] for e in ecogrid("event", "list", "--all", "--json").json()] == [
        "cancelled"
    ]


@pytest.mark.slow
def test_an_event_reaches_a_dras_client_until_it_is_cancelled(vtn, ecogrid):
    dras = Device(vtn.http, vtn.party("dras", register=False, household=1, dras=True).login)
    assert (dras.price(), dras.pending()) == (1.0, False)
    ecogrid("event", "create", "--household", 1, "--for", "1h", "--test")
    assert (dras.price(), dras.pending()) == (1.0, False)

    event = ecogrid("event", "create", "--stream", "spot", "--from", "+3h", "--for", "1h", "--json")
    assert (dras.price(), dras.pending()) == (1.0, True)
    ecogrid("event", "change", event.json()["id"], "--from", "now")
    assert dras.price() == 5.0
    ecogrid("event", "cancel", event.json()["id"])
    assert (dras.price(), dras.pending()) == (1.0, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["--stream", "spot"], 2, "when the event ends"),
        (["--stream", "spot", "--for", "1h", "--until", "+2h"], 2, "not both"),
        (["--for", "1h"], 1, "aimed at nobody"),
        (["--stream", "spott", "--for", "1h"], 1, "Did you mean 'spot'"),
        (["--household", 2**31, "--for", "1h"], 1, "2147483648"),
        (["--stream", "spot", "--for", "soon"], 1, "soon"),
        (["--stream", "spot", "--from", "+2h", "--until", "+1h"], 1, "end"),
        (["--stream", "spot", "--for", "1h", "--comment", "a\x1bb"], 1, "comment"),
    ],
)
def test_a_bad_event_is_refused_and_leaves_none(ecogrid, arguments, code, words):
    result = ecogrid("event", "create", *arguments)
    assert result.code == code
    assert words in result.err
    assert ecogrid("event", "list", "--all", "--json").json() == []


def test_a_market_without_the_gateway_says_how_to_turn_it_on(tmp_path):
    create_market(tmp_path).close()
    result = run("--dir", tmp_path, "event", "list")
    assert result.code == 1
    assert "[gateways.interop]" in result.err


@pytest.mark.slow
def test_readings_are_exported_beside_their_stream_and_safe_for_a_spreadsheet(vtn, ecogrid):
    reading = {"start": format_utc(vtn.market.clock.now() + MINUTE), "value": "-12.5"}
    vtn.party("home", household=1)("EiCreateUsage", readings=[reading | {"resource": "=A1"}])
    vtn.party("neighbour", household=2)("EiCreateUsage", readings=[reading])
    (row,) = csv.DictReader(io.StringIO(ecogrid("export", "readings", "--household", 1).out))
    found = [row[name] for name in ("ven", "resource", "value", "stream")]
    assert found == ["home", "'=A1", "-12.5", "spot"]
