import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from ecogrid.gateways.interop.json_binding import SERVICES
from support.environment import public_file
from support.interop import OPENADR, Party, period
from support.markets import create_market, http_client
from support.web import http_only

pytestmark = pytest.mark.slow

OPERATIONS = [operation.name for service in SERVICES.values() for operation in service]
QUOTE = {"counterparty": "*", "intervals": [period(1, 2, price="1")]}


def test_every_operation_in_the_drafts_tables_is_described_under_its_service(vtn):
    draft = public_file("specs/energy-interoperation-1.0-draft.txt").read_text()
    rows = re.findall(r"^(Ei\w+)\t(Ei\w+)\t", draft, re.MULTILINE)
    paths = vtn.http.get("/openapi.json").json()["paths"]
    assert len(rows) == 41
    for service, name in rows:
        described = paths[f"/interop/{name}"]["post"]
        assert (described["operationId"], described["tags"]) == (name, [service])


def test_every_operation_needs_a_login_even_on_loopback(vtn, home):
    for name in OPERATIONS:
        Party(vtn, "nobody", None).refused(401, "Log in", name)
    Party(vtn, "home", ("home", "wrong")).refused(401, "wrong", "EiRequestStatus")


def test_every_operation_refuses_a_field_that_it_does_not_know(home):
    for name in OPERATIONS:
        home.refused(422, "colour", name, colour="green")


def test_a_request_that_changes_something_needs_a_request_id(home):
    home.refused(422, "requestID", "EiCreateQuote", requestID=None, **QUOTE)
    assert home("EiRequestTender", requestID=None) == []


@pytest.mark.parametrize("text", ["a\0b", "\x1b[2J", "\ufffe", "x" * 501])
def test_text_that_a_database_or_xml_cannot_hold_is_refused(operator, text):
    fields = {"streams": ["spot"], "intervals": [period(1, 2, level=3)], "comment": text}
    operator.refused(422, "comment", "EiCreateEvent", **fields)


def test_a_request_id_cannot_be_used_for_another_request_but_can_by_another_party(home, trader):
    first = trader("EiCreateQuote", requestID="same", **QUOTE)
    trader.refused(409, "another request", "EiCancelQuote", requestID="same", quoteID=first["id"])
    assert home("EiCreateQuote", requestID="same", **QUOTE)["id"] != first["id"]


def test_a_refused_request_may_be_sent_again_once_its_cause_is_mended(vtn):
    party = vtn.party("late", register=False)
    party.refused(403, "not registered", "EiCreateQuote", requestID="q", **QUOTE)
    party("EiRegisterParty")
    assert party("EiCreateQuote", requestID="q", **QUOTE)["party"] == "late"


class TestOnEitherDatabase:
    @pytest.fixture
    def database(self, store):
        return store

    def test_a_retried_request_acts_once_even_at_once_or_after_a_restart(self, vtn, trader):
        def create(_):
            return trader("EiCreateQuote", requestID="again", **QUOTE)

        with ThreadPoolExecutor(6) as threads:
            replies = [*threads.map(create, range(6))]
        vtn.restart()
        assert [*replies, create(None)] == trader("EiRequestQuote") * 7


def test_nothing_is_served_or_stored_until_the_gateway_is_enabled(tmp_path):
    with create_market(tmp_path / "off") as market, http_only(market):
        with http_client(market.directory.root) as http:
            assert http.post("/interop/EiRegisterParty").status_code == 404
            assert http.post(f"{OPENADR}/OadrPoll").status_code == 404
        assert market.context.store.version("interop_version") is None


@pytest.mark.parametrize("role", [{"household": 1}, {"operator": True}], ids=["ven", "operator"])
def test_schemathesis_finds_no_server_error_and_no_undescribed_reply(vtn, tmp_path, role):
    party = vtn.party("fuzzer", **role)
    only = "^/interop/" if "household" in role else "^/interop/.*(Event|Feedback|Registration)"
    command = [sys.executable, "-m", "schemathesis.cli", "run", "--no-color"]
    command += [str(vtn.http.base_url.join("/openapi.json")), "--include-path-regex", only]
    command += [
        "--checks",
        "not_a_server_error,status_code_conformance,response_schema_conformance",
    ]
    command += ["--auth", ":".join(party.login), "--phases", "fuzzing", "--max-examples", "5"]
    command += ["--generation-deterministic", "--suppress-health-check", "all"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(r"Tested: [1-9]", result.stdout)
