"""The stock openleadr client, against `ecogrid serve` and the commands that an operator types."""

import csv
import io
from functools import partial

import pytest

from support.environment import wait_until
from support.markets import Serve, edit_settings, run
from support.openleadr_peer import OpenleadrVen, valid_message

pytestmark = pytest.mark.slow


def make_market(directory, *options):
    made = run("init", directory, "--broker-port", 0, "--http-port", 0, "--interop", *options)
    assert made.code == 0, made.err
    ecogrid = partial(run, "--dir", directory)
    ecogrid("stream", "add", "spot", "--flat", 750)
    ecogrid("stream", "add", "peak", "--flat", 2500)
    ecogrid("assign", 77777, "--to", "spot")
    return ecogrid


def about(event_id):
    return lambda event: event["event_descriptor"]["event_id"] == event_id


def price(event):
    signal = event["event_signals"][0]
    assert signal["signal_name"] == "ELECTRICITY_PRICE"
    return signal["intervals"][0]["signal_payload"]


def assert_all_was_valid_and_accepted(ven):
    for xml in ven.of("xml"):
        valid_message(xml.encode())
    assert {m["response"]["response_code"] for _, m in ven.of("message") if "response" in m} == {
        200
    }


def test_it_gets_prices_and_events_opts_out_reports_and_outlasts_a_restart(tmp_path):
    directory = tmp_path / "market"
    ecogrid = make_market(directory, "--trust-ven-names")
    ecogrid("party", "add", "heat-pump", "--household", 77777)
    interop = {"enabled": True, "trust_ven_names": True, "poll_seconds": 1}
    edit_settings(directory, gateways={"interop": interop})
    url = ecogrid("event", "vens", "--json").json()["url"]

    def readings():
        rows = csv.DictReader(io.StringIO(ecogrid("export", "readings").out))
        return {(r["household"], r["resource"], r["value"], r["stream"]) for r in rows}

    with (
        Serve(directory) as serve,
        OpenleadrVen(tmp_path / "ven.log", ven_name="heat-pump", vtn_url=url) as ven,
    ):
        assert price(ven.wait_for("event", about("prices-77777"))) == 0.75

        calling = ["--household", 77777, "--from", "+1h", "--for", "2h", "--json"]
        event_id = ecogrid("event", "create", *calling).json()["id"]
        (signal,) = ven.wait_for("event", about(event_id))["event_signals"]
        assert (signal["signal_name"], signal["intervals"][0]["signal_payload"]) == ("SIMPLE", 2)

        def standing():
            (found,) = ecogrid("event", "show", event_id, "--json").json()["vens"]
            return found["answer"], found["outcome"]

        wait_until(lambda: standing() == ("optIn", "committed"))
        opt = {"opt_type": "optOut", "opt_reason": "economic", "targets": []}
        opt_id = ven.call("create_opt", **opt, event_id=event_id, modification_number=0)
        assert standing() == ("optIn", "optedOut")

        first = {("77777", "heat-pump", "1500", "spot"), ("77777", "hall", "21.5", "spot")}
        wait_until(lambda: readings() == first, "both reports")

        ecogrid("assign", 77777, "--to", "peak")
        moved = ven.wait_for("update", lambda e: about("prices-77777")(e) and price(e) == 2.5)

        serve.kill()
        ecogrid("stream", "edit", "peak", "--flat", 100)
        ecogrid("event", "change", event_id, "--level", "moderate")
        with Serve(directory):
            ven.wait_for("update", about(event_id))
            ecogrid("stream", "add", "night", "--flat", 50)
            ecogrid("assign", 77777, "--to", "night")
            later = ven.wait_for("update", lambda e: about("prices-77777")(e) and price(e) == 0.05)
            numbers = [e["event_descriptor"]["modification_number"] for e in (moved, later)]
            assert 0 < numbers[0] < numbers[1]
            wait_until(lambda: ("77777", "heat-pump", "1500", "night") in readings())
            assert standing() == ("optIn", "optedOut")
            assert ven.call("cancel_opt", opt_id=opt_id)
            assert standing() == ("optIn", "committed")
            ecogrid("event", "cancel", event_id)
            ven.wait_for("update", lambda e: e["event_descriptor"]["event_status"] == "cancelled")
    assert [name for name, _ in ven.of("message")].count("oadrCreatedPartyRegistration") == 2
    assert_all_was_valid_and_accepted(ven)


def test_it_is_known_by_its_certificate_and_checks_our_signatures(tmp_path):
    directory = tmp_path / "market"
    ecogrid = make_market(directory)
    ecogrid("keys", "tls", "localhost")
    edit_settings(directory, http={"tls": True})
    ecogrid("keys", "client", "boiler", "--out", tmp_path)
    files = {"cert": tmp_path / "boiler.pem", "key": tmp_path / "boiler.key"}
    ecogrid("party", "add", "boiler", "--household", 77777, "--certificate", files["cert"])
    vtn = ecogrid("event", "vens", "--json").json()
    options = {"vtn_url": vtn["url"], "vtn_fingerprint": vtn["fingerprint"], **files}
    options |= {"ven_name": "any name", "ca_file": directory / "tls-ca.pem"}
    with Serve(directory), OpenleadrVen(tmp_path / "ven.log", **options) as ven:
        assert price(ven.wait_for("event")) == 0.75
        ven.wait_for("running")
        (party,) = ecogrid("event", "vens", "--json").json()["parties"]
        assert party["party_name"] == "boiler"
        assert_all_was_valid_and_accepted(ven)
        ven.call("cancel_party_registration")
        assert ecogrid("event", "vens", "--json").json()["parties"] == []
