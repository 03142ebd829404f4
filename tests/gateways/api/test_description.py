"""schemathesis over the whole description, every gateway's routes included."""

import json
import subprocess
import sys

import pytest

from ecogrid.gateways.app import local_url, serving
from support.environment import wait_until
from support.markets import HOUR, NOON, create_market, http_client, series
from support.web import login

pytestmark = pytest.mark.slow

CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_schema_conformance",
)


@pytest.fixture
def market(tmp_path, clock):
    """With the gateway that is off by default."""
    with create_market(tmp_path / "market", clock, gateways={"interop": {"enabled": True}}) as made:
        yield made


def operations(description):
    return [each for path in description["paths"].values() for each in path.values()]


def test_every_route_describes_its_login_and_its_refusals(client):
    description = client.get("/openapi.json").json()
    schemes = description["components"]["securitySchemes"]
    assert [schemes[name]["type"] for way in description["security"] for name in way] == [
        "http",
        "mutualTLS",
    ]
    names = [operation["operationId"] for operation in operations(description)]
    assert len(set(names)) == len(names)
    for operation in operations(description):
        assert {"401", "403", "413", "422", "429", "503"} <= operation["responses"].keys()


def test_schemathesis_finds_no_server_error(market, tmp_path):
    market.streams.add("spot", public=True)
    market.prices.put("spot", series(NOON, HOUR, 100, -5, None, 0))
    market.assign(range(-3, 4), "spot")
    auth, url = login(market, "engine", operator=True), local_url(market.settings)
    # Without a real name among its guesses, it would get no further than "no such stream".
    (tmp_path / "schemathesis.toml").write_text(
        '[dictionaries.streams]\nvalues = ["spot"]\n[parameters]\n'
        '"query.stream" = { dictionary = "streams", probability = 0.8 }\n'
        '"body.stream" = { dictionary = "streams", probability = 0.8 }\n'
    )
    with serving(market), http_client(market.directory.root) as client:
        wait_until(lambda: client.get("/readyz").status_code == 200, "readiness")
        expected = len(operations(client.get("/openapi.json").json()))
        result = subprocess.run(
            [
                *(sys.executable, "-m", "schemathesis.cli", "run", f"{url}openapi.json"),
                *("--url", url, "--auth", ":".join(auth), "--checks", ",".join(CHECKS)),
                *("--phases", "examples,coverage,fuzzing", "--max-examples", "40", "--seed", "1"),
                *("--suppress-health-check", "all", "--request-timeout", "60"),
                *("--report-har-path", "calls.har"),
            ],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            check=False,
        )
    assert result.returncode == 0, result.stdout + result.stderr
    assert f"Tested: {expected}" in result.stdout
    calls = json.loads((tmp_path / "calls.har").read_text())["log"]["entries"]
    statuses = [call["response"]["status"] for call in calls]
    assert statuses.count(200) > 100
    assert statuses.count(429) == 0, "it locked itself out, so it did not reach the routes"
