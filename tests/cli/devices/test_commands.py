import json
from decimal import Decimal

import pytest
from lxml import etree

from ecogrid.gateways.app import local_url
from support.devices import running
from support.environment import free_port, port_is_open, wait_until
from support.markets import HOUR, MINUTE, NOON, run, series
from support.serving import HOUSEHOLD, stocked_market
from support.web import answering, login

pytestmark = pytest.mark.slow

SPAN = ("--from", "2027-01-12T12:00", "--until", "2027-01-12T13:00")


@pytest.fixture
def export(market):
    market.streams.add("spot")
    market.prices.put("spot", series(NOON, 15 * MINUTE, "412.345678", 0, -7, -7, None, 1))
    return lambda *more: run(
        "--dir", market.directory.root, "prices", "export", "--stream", "spot", *more
    )


@pytest.mark.parametrize("form", ["openadr", "json"])
def test_exported_prices_read_back_exactly(export, tmp_path, form):
    assert export(*SPAN, "--format", form, "--out", tmp_path / "file").code == 0
    lines = run("prices", "read", tmp_path / "file", "--currency", "DKK").out.splitlines()[1:]
    assert [(line[11:16], line[32:37], Decimal(line.split(",")[2])) for line in lines] == [
        ("11:00", "11:15", Decimal("412.345678")),
        ("11:15", "11:30", 0),
        ("11:30", "11:45", -7),
        ("11:45", "12:00", -7),
    ]


def test_a_schedule_has_prices_per_kwh_at_offsets_in_seconds(export):
    event = etree.fromstring(export(*SPAN).out.encode())
    assert etree.QName(event).localname == "drEventData"
    assert event.findtext(".//{*}eventInfoTypeID") == "PRICE_ABSOLUTE"
    values = [(float(value.text), int(at.text)) for value, at in event.iter("{*}eventInfoValues")]
    assert values == [(0.412345678, 0), (0, 900), (-0.007, 1800), (-0.007, 2700)]


@pytest.mark.parametrize("form", ["openadr", "json"])
def test_a_span_with_a_gap_or_no_prices_is_not_exported(export, tmp_path, form):
    for start, cause in ((NOON, "no price from 2027-01-12 13:00"), (NOON + 9 * HOUR, "no prices")):
        result = export("--from", start.isoformat(), "--format", form, "--out", tmp_path / "file")
        assert (result.code, cause in result.err) == (1, True)
    assert not (tmp_path / "file").exists()


def test_poll_reads_a_relay_that_logs_in_to_the_market_over_tls(tmp_path):
    port, password = free_port(), tmp_path / "password"
    with stocked_market(tmp_path / "market", http={"tls": True}) as market, answering(market):
        password.write_text(login(market, "house", household=HOUSEHOLD)[1] + "\n")
        url = local_url(market.settings)
        access = ["--username", "house", "--password-file", password]
        untrusting = run("poll", url, *access)
        access += ["--ca-file", market.directory.tls_ca]
        direct = run("poll", url, *access)
        rule = ["--unit", "kWh", "--scale", "1.25", "--offset", "-0.1", "--tariff", "0-24=0.5"]
        relay = ["relay", "--upstream", url, "--every", 0.1, "--port", port, *access]
        with running(tmp_path / "log", "Serving prices", *relay, *rule, "--max", 2):

            def relayed():
                return Decimal(run("poll", f"127.0.0.1:{port}", "--json").json()["price"]["value"])

            assert relayed() == Decimal("1.3375")
            market.assign(HOUSEHOLD, "peak")
            wait_until(lambda: relayed() == 2, "the move to reach the relay")
        market.unassign(HOUSEHOLD)
        unknown = run("poll", url, *access, "--json")
    assert direct.out.startswith("0.750 DKK/kWh now")
    assert (untrusting.code, "--ca-file" in untrusting.err) == (1, True)
    assert (unknown.code, json.loads(unknown.out)["price"]) == (1, None)
    assert not port_is_open(port)


@pytest.mark.parametrize(
    ("words", "code", "cause"),
    [
        ("relay", 2, "either --broker or --upstream"),
        ("relay --broker mqtt://SERVER", 2, "needs --trust"),
        ("relay --upstream SERVER --household 1", 2, "--trust, --household"),
        ("relay --upstream SERVER --min 5 --max 1", 1, "above the maximum"),
        ("relay --upstream SERVER --every nan", 2, "--every"),
        ("relay --upstream SERVER", 1, "HTTP 401"),
        ("relay --upstream SERVER/none --port PORT", 1, "with --listen or --port"),
        ("poll --lease none --username pump", 2, "A login needs a URL"),
        ("poll SERVER --username pump", 1, "needs --password-file"),
        ("poll SERVER --ca-file none.pem", 1, "Cannot use none.pem"),
        ("poll --lease none", 1, "No such file"),
    ],
)
def test_a_mistake_is_explained(market, monkeypatch, words, code, cause):
    monkeypatch.delenv("ECOGRID_PASSWORD", raising=False)
    monkeypatch.setattr("ecogrid.cli.devices.relay.stop_requests", lambda: None)
    monkeypatch.setattr("ecogrid.cli.devices.relay.start_logging", lambda _: None)
    words = words.replace("SERVER", "127.0.0.1:PORT").replace(
        "PORT", str(market.settings.http.port)
    )
    with answering(market):
        result = run(*words.split())
    assert (result.code, cause in result.err) == (code, True), result.err
