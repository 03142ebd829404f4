"""The files in docker/. No engine builds or runs them here, so their commands are run directly."""

import configparser
import json
import re
import shlex
import shutil
import subprocess
import sysconfig
import tomllib

import pytest
import yaml

from ecogrid import Subscriber, Trust
from ecogrid.market.settings import FeedSettings, load_settings
from support.brokers import PARTY, PUBLISHER, ActiveMq
from support.environment import ROOT, free_port, require_program, wait_until
from support.markets import Serve, edit_settings, run

DOCKER = ROOT / "docker"
UNIT = DOCKER / "systemd/ecogrid.service"
DOT_ENV = {
    "ECOGRID_PUBLISHER_PASSWORD": PUBLISHER.password,
    "ECOGRID_PARTY_PASSWORD": PARTY.password,
    "ECOGRID_STORE_PASSWORD": "store-secret",
}


def instructions(dockerfile):
    lines = dockerfile.read_text().replace("\\\n", " ").splitlines()
    return [line.split(None, 1) for line in lines if line and not line.startswith("#")]


def services(name, variables):
    """As compose reads them. A variable with no default must be among `variables`."""

    def value(found):
        return variables.get(found[1], found[3]) if found[2] == "-" else variables[found[1]]

    text = re.sub(r"\$\{(\w+):([-?])([^}]*)\}", value, (DOCKER / name).read_text())
    return yaml.safe_load(text)["services"]


def published(service):
    return {int(mapping.rpartition(":")[2]) for mapping in service["ports"]}


def ecogrid(*arguments):
    result = run(*arguments)
    assert result.code == 0, result.err
    return result


@pytest.fixture
def volume(tmp_path, monkeypatch):
    directory = tmp_path / "market"
    directory.mkdir()
    monkeypatch.setenv("ECOGRID_DIR", str(directory))
    return directory


def assert_serves(volume, command, url, **login):
    """On loopback, the market gives an optimizer its price and passes the image's health check."""
    edit_settings(volume, http={"listen": "127.0.0.1", "port": free_port()})
    ecogrid("stream", "add", "spot", "--flat", 750)
    ecogrid("assign", 77777, "--to", "spot")
    health = dict(instructions(DOCKER / "Dockerfile"))["HEALTHCHECK"].partition(" CMD ")[2]
    program, *health_check = json.loads(health)
    assert (program, command[0]) == ("ecogrid", "serve")
    trust = Trust.from_file(volume / "trust.pem")
    with (
        Serve(volume, *command[1:]),
        Subscriber(url, trust, [77777], timeout=60, **login) as market,
    ):
        assert wait_until(lambda: market.price(77777)).value == 750
        wait_until(lambda: run(*health_check).code == 0, "the health check to pass")
    assert run(*health_check).code == 1


@pytest.mark.slow
def test_the_default_compose_file_serves_parties_over_tls(volume):
    compose = services("compose.yaml", {})
    ecogrid(*compose["init"]["command"])
    settings = load_settings(volume)
    assert published(compose["market"]) == {settings.broker.port, settings.http.port}
    assert (settings.broker.tls, settings.http.tls) == (True, True)

    port = free_port()
    url = f"mqtts://localhost:{port}"
    edit_settings(volume, broker={"listen": "127.0.0.1", "port": port, "url": url})
    party = ecogrid("party", "add", "acme", "--json").json()
    login = {key: party[key] for key in ("username", "password")}
    assert_serves(volume, compose["market"]["command"], url, ca_file=volume / "tls-ca.pem", **login)


@pytest.mark.slow
def test_the_activemq_compose_file_serves_a_market(volume, tmp_path, postgres_url, monkeypatch):
    compose = services("compose.activemq.yaml", DOT_ENV)
    market, broker, store = (compose[name] for name in ("market", "activemq", "postgres"))
    config = (DOCKER / "activemq/activemq.xml").read_text()
    in_force = re.sub(r"<!--.*?-->", "", config, flags=re.S)
    assert set(broker["environment"]) == set(re.findall(r"\$\{(\w+)\}", in_force))
    assert published(broker) == set(map(int, re.findall(r"0\.0\.0\.0:(\d+)", in_force)))
    assert all(mapping.startswith("127.0.0.1:") for mapping in broker["ports"])
    database = store["environment"]
    assert database["POSTGRES_PASSWORD"] == market["environment"]["ECOGRID_STORE_PASSWORD"]

    for name, value in market["environment"].items():
        monkeypatch.setenv(name, value or "")
    activemq = ActiveMq(tmp_path / "activemq")
    copied = dict(instructions(DOCKER / "activemq/Dockerfile"))["COPY"].split()[:-1]
    for name in set(copied) - {"activemq.xml"}:
        shutil.copy(DOCKER / "activemq" / name, activemq.directory)
    with activemq:
        wait_until(lambda: "Connector mqtt started" in activemq.log.read_text(), "ActiveMQ's log")
        command = shlex.join(compose["init"]["command"])
        for shipped, ours in {
            "tcp://activemq:61616": activemq.auto_url,
            "postgresql://{POSTGRES_USER}@postgres:5432/{POSTGRES_DB}".format(**database): (
                postgres_url
            ),
        }.items():
            assert shipped in command
            command = command.replace(shipped, ours)
        ecogrid(*shlex.split(command))
        assert published(market) == {load_settings(volume).http.port}
        login = {"username": PARTY.username, "password": PARTY.password}
        assert_serves(volume, market["command"], activemq.auto_url, **login)


@pytest.mark.parametrize("name", ["compose.yaml", "compose.activemq.yaml"])
def test_what_compose_builds_is_confined_and_not_root(name):
    builds = [each for each in services(name, DOT_ENV).values() if "build" in each]
    assert builds
    for service in builds:
        build = service["build"]
        build = {"context": build, "dockerfile": "Dockerfile"} if isinstance(build, str) else build
        context = DOCKER / build["context"]
        steps = instructions(context / build["dockerfile"])
        assert dict(steps)["USER"].partition(":")[0] not in ("root", "0")
        assert (service["read_only"], service["cap_drop"]) == (True, ["ALL"])
        for verb, words in steps:
            if verb == "COPY" and "--from" not in words:
                assert all((context / source).exists() for source in words.split()[:-1])


@pytest.mark.parametrize("name", ["compose.yaml", "compose.activemq.yaml"])
def test_compose_passes_the_entsoe_token_on(name):
    variable = FeedSettings().entsoe_token_env
    market = services(name, DOT_ENV | {variable: "token"})["market"]
    assert market["environment"][variable] == "token"


def test_the_image_has_the_pg_dump_of_the_compose_files_server():
    steps = instructions(DOCKER / "Dockerfile")
    last = max(number for number, (verb, _) in enumerate(steps) if verb == "FROM")
    assert any("postgresql-client" in words.split() for _, words in steps[last:])
    client = {"bookworm": 15, "trixie": 17}[steps[last][1].rpartition("-")[2]]
    server = services("compose.activemq.yaml", DOT_ENV)["postgres"]["image"]
    assert int(server.partition(":")[2]) <= client


def test_the_manual_says_how_to_install_each_extra():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    manual = (ROOT / "docs/deployment.md").read_text()
    assert set(re.findall(r"pip install .*'\.\[(\w+)\]'", manual)) == set(extras)


def test_the_image_is_given_all_that_the_package_is_built_from():
    steps = instructions(DOCKER / "Dockerfile")
    copies = [words for verb, words in steps if verb == "COPY" and "--from" not in words]
    copied = {source for words in copies for source in words.split()[:-1]}
    ignore = (DOCKER / "Dockerfile.dockerignore").read_text()
    assert copied == set(re.findall(r"^!(.+)$", ignore, re.M))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = [project["project"]["readme"], *project["project"]["license-files"]]
    needed += [*wheel["packages"], *wheel["force-include"]]
    assert {path.split("/")[0] for path in needed} <= copied


@pytest.mark.slow
def test_the_unit_serves_the_market_in_its_state_directory(volume):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(UNIT)
    service = unit["Service"]
    assert service["Environment"] == f"ECOGRID_DIR=/var/lib/{service['StateDirectory']}"
    made = ecogrid("init", "--broker-port", 0, "--json").json()
    assert_serves(volume, service["ExecStart"].split()[1:], made["broker_url"])


def test_systemd_accepts_the_unit_and_finds_it_confined(tmp_path):
    analyze = require_program("systemd-analyze")
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/ecogrid/bin", sysconfig.get_path("scripts")))
    verified = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    assert verified.returncode == 0, verified.stderr
    assert UNIT.name not in verified.stderr  # A misspelt key is only a warning.
    exposure = [analyze, "security", "--offline=true", "--threshold=25", unit]
    assert subprocess.run(exposure, capture_output=True).returncode == 0
